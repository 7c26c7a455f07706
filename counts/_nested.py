"""Tests between nested kinds of heterogeneity.

A variance of zero is on the edge of the parameter space, so the statistics follow mixtures of
chi-squared distributions (Self and Liang 1987).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from counts import _boundary as boundary
from counts._draws import draw_paths
from counts._heterogeneity import KINDS
from counts._objective import Objective
from counts._sample import Transitions
from counts._search import Search
from twopart.base.clusters import CovSpec
from twopart.base.exceptions import SpecificationError, check_choice, check_count
from twopart.base.linalg import Array, group_sums, pseudo_inverse
from twopart.base.replication import replicate
from twopart.base.tables import paragraphs

MOST_REPS = 100_000
METHODS = {
    "lr": "Likelihood-ratio",
    "score": "Robust score",
    "bootstrap": "Bootstrap likelihood-ratio",
}
PAIRS = (
    ("none", "entry"),
    ("none", "exit"),
    ("none", "independent"),
    ("entry", "independent"),
    ("exit", "independent"),
    ("independent", "correlated"),
)


@dataclass(frozen=True)
class HeterogeneityTest:
    """A test of one kind of heterogeneity against a wider one.

    Attributes
    ----------
    null, alternative : str
    method : str
    statistic, pvalue : float
    distribution : str
        What the statistic is compared with.
    notes : tuple of str
    """

    null: str
    alternative: str
    method: str
    statistic: float
    pvalue: float
    distribution: str
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [
            f"{METHODS[self.method]} test of heterogeneity={self.null!r} "
            f"against {self.alternative!r}",
            f"statistic {self.statistic:,.3f}, p-value {self.pvalue:.3g}, from {self.distribution}",
        ]
        return "\n".join([*lines, *paragraphs(self.notes, "simple")])


def mixture(names: Sequence[str], information: Array) -> dict[int, float]:
    """The weight of each chi-squared's degrees of freedom, when `names` are tested at zero."""
    free, variances = int("tau" in names), sum(name != "tau" for name in names)
    if variances < 2:
        return {free: 0.5, free + 1: 0.5} if variances else {free: 1.0}
    scale = np.sqrt(information[0, 0] * information[1, 1]) or 1.0
    both = float(np.arccos(np.clip(information[0, 1] / scale, -1.0, 1.0)) / (2 * np.pi))
    return {0: 0.5 - both, 1: 0.5, 2: both}


def mixture_pvalue(statistic: float, weights: dict[int, float]) -> float:
    if statistic <= 0:
        return 1.0
    return float(sum(w * stats.chi2.sf(statistic, df) for df, w in weights.items() if df))


def one_sided_score(names: Sequence[str], score: Array, information: Array) -> float:
    """The largest score statistic over the directions in which no variance goes negative."""
    best = 0.0
    signed = np.array([name != "tau" for name in names])
    for choice in itertools.product([False, True], repeat=len(names)):
        free = np.array(choice) | ~signed
        if free.any():
            step = pseudo_inverse(information[np.ix_(free, free)]) @ score[free]
            if (step[signed[free]] >= 0).all():
                best = max(best, float(score[free] @ step))
    return best


class Comparison:
    """Fits of several kinds to one sample, made as they are needed."""

    def __init__(
        self, objective: Objective, params: Array, transitions: Transitions, spec: CovSpec | None
    ) -> None:
        self.objective, self.transitions, self.spec = objective, transitions, spec
        self._search = Search(objective, 100)
        self._params = {objective.kind: params}
        self._fits: dict[str, Any] = {}

    def _fit(self, kind: str) -> tuple[Objective, Array, Any, boundary.Boundary]:
        if kind not in self._fits:
            objective = replace(self.objective, kind=kind)
            params = self._params[kind] if kind in self._params else self._search.run(kind)
            found = objective.evaluate(params)
            self._fits[kind] = objective, params, found, boundary.examine(objective, params, found)
        return self._fits[kind]

    def _ratio(self, null: str, alternative: str) -> float:
        gain = self.objective.weights @ (self._fit(alternative)[2].log_p - self._fit(null)[2].log_p)
        return 2 * float(gain) if gain > 1e-6 else 0.0

    def _score_variance(self, scores: Array) -> Array:
        """The variance of the summed scores, on the units of the fit's covariance."""
        total = np.zeros((scores.shape[1],) * 2)
        for partition in self.spec.partitions if self.spec else ():
            groups = partition.groups
            sums = scores if groups is None else group_sums(scores, groups.codes, partition.count)
            deviations = partition.deviations(sums)
            total += partition.sign * deviations.T @ deviations
        return total if self.spec else scores.T @ scores

    def test(
        self, null: str, alternative: str, method: str, **resampling: Any
    ) -> HeterogeneityTest:
        """Test `null` against `alternative`, which must contain it."""
        check_choice("method", method, METHODS)
        names = [name for name in KINDS[alternative] if name not in KINDS[null]]
        if method != "score" and np.ptp(self.objective.weights) > 0:
            raise SpecificationError(
                "With sampling weights a likelihood ratio has no known distribution. Use "
                "method='score'."
            )
        if method == "bootstrap":
            return self._bootstrap(null, alternative, **resampling)
        if {"sigma2_v", "tau"} <= set(names):
            raise SpecificationError(
                f"tau is not identified under heterogeneity={null!r}, so no chi-squared mixture "
                f"applies. Use method='bootstrap', or test {null!r} against 'independent' and that "
                "against 'correlated'."
            )
        objective, params, found, edge = self._fit(null)
        fitted = boundary.equations(objective, found, edge.held)
        scores = boundary.efficient_scores(found, names, fitted)[0]
        if method == "score":
            information = self._score_variance(scores)
            statistic = one_sided_score(names, scores.sum(axis=0), information)
        else:
            information, statistic = scores.T @ scores, self._ratio(null, alternative)
        weights = mixture(names, information)
        distribution = " + ".join(f"{w:.2f} chi2({df})" for df, w in weights.items())

        notes = []
        if "tau" in names and not objective.shocks(params).exit_varies:
            notes.append("sigma2_v is zero under the null, so tau is not identified.")
        elif edge.held.any():
            notes.append("Another parameter is on its boundary under the null.")
        if notes:
            notes.append("The p-value is only a rough guide; method='bootstrap' allows for this.")
        kinds = (null,) if method == "score" else (null, alternative)
        notes += self._failures(kinds)
        pvalue = mixture_pvalue(statistic, weights)
        return HeterogeneityTest(
            null,
            alternative,
            method,
            statistic,
            pvalue,
            distribution.removeprefix("1.00 "),
            (*notes,),
        )

    def _failures(self, kinds: Sequence[str]) -> list[str]:
        return [f"The {k!r} fit did not converge." for k in kinds if not self._fit(k)[3].at_maximum]

    def _bootstrap(
        self, null: str, alternative: str, reps: int, **options: Any
    ) -> HeterogeneityTest:
        check_count("reps", reps, 1, MOST_REPS)
        statistic = self._ratio(null, alternative)
        order, first = self.transitions.spells()
        objective, params = self._fit(null)[:2]
        task = _NullDraw(objective.take(order), params, first, alternative)
        draws = np.array(replicate(task, range(reps), label="Bootstrap", **options))
        pvalue = (1 + int((draws >= statistic - 1e-5).sum())) / (reps + 1)
        distribution = f"{reps:,} panels simulated under the null"
        notes = tuple(self._failures((null, alternative)))
        return HeterogeneityTest(
            null, alternative, "bootstrap", statistic, pvalue, distribution, notes
        )


@dataclass(frozen=True)
class _NullDraw:
    """The likelihood ratio in one panel simulated from the null fit, whose rows are in order."""

    objective: Objective
    params: Array
    first: Array
    alternative: str

    def __call__(self, _: Any, rng: np.random.Generator) -> float:
        null = self.objective
        rates = null.rates(self.params)
        counts = draw_paths(self.first, null.previous, *rates, null.shocks(self.params), rng)[0]
        previous = np.where(self.first, null.previous, np.roll(counts, 1))
        if (counts == previous).all():
            return 0.0
        drawn = replace(null, counts=counts, previous=previous)
        search = Search(drawn, 100)
        low, high = (
            replace(drawn, kind=kind).evaluate(search.run(kind)).log_p.sum()
            for kind in (null.kind, self.alternative)
        )
        return max(2 * float(high - low), 0.0)


def overdispersion_ratio(objective: Objective, params: Array) -> float:
    """The likelihood ratio of a fit without heterogeneity against one with entry shocks."""
    wider = replace(objective, kind="entry")
    better = Search(wider, 30).run("entry", np.append(params, 0.05))
    gain = objective.weights @ (wider.evaluate(better).log_p - objective.evaluate(params).log_p)
    return max(2 * float(gain), 0.0)
