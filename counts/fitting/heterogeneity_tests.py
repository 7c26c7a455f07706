"""Tests between nested kinds of heterogeneity.

A variance of zero is on the boundary of the parameter space, so the statistics follow mixtures of
chi-squared distributions (Self and Liang 1987).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from counts.fitting import boundary
from counts.fitting.constraints import check_shocks_identified
from counts.fitting.search import Point, Search
from counts.likelihood.objective import Objective
from counts.likelihood.transition import Evaluation
from counts.panel.transitions import Transitions
from counts.process.draws import draw_paths
from counts.process.shocks import KINDS, Heterogeneity
from twopart.base.data.limits import MOST_REPS
from twopart.base.data.sample import Census
from twopart.base.exceptions import SpecificationError, check_choice, check_count
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.numerics.parallel import replicate
from twopart.base.report.tables import paragraphs
from twopart.base.types import Array, Seed
from twopart.base.vcov.options import CovSpec

Asymptotic = Literal["lr", "score"]
TestMethod = Literal[Asymptotic, "bootstrap"]
METHODS = {
    "lr": "Likelihood-ratio",
    "score": "Robust score",
    "bootstrap": "Bootstrap likelihood-ratio",
}
PAIRS: tuple[tuple[Heterogeneity, Heterogeneity], ...] = (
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

    null: Heterogeneity
    alternative: Heterogeneity
    method: TestMethod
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
    """The chi-bar-squared weights, by degrees of freedom, when `names` are tested at zero.

    One variance gives (1/2, 1/2) on 0 and 1. Two give (1/2 - q, 1/2, q) on 0, 1 and 2, where q =
    arccos(rho) / (2 pi) and rho is the correlation in `information`. tau adds one degree.
    """
    free = int("tau" in names)
    variances = sum(name != "tau" for name in names)
    if variances < 2:
        return {free: 0.5, free + 1: 0.5} if variances else {free: 1.0}
    scale = np.sqrt(information[0, 0] * information[1, 1]) or 1.0
    both = float(np.arccos(np.clip(information[0, 1] / scale, -1.0, 1.0)) / (2 * np.pi))
    return {0: 0.5 - both, 1: 0.5, 2: both}


def mixture_pvalue(statistic: float, weights: dict[int, float]) -> float:
    """The sum over df of weights[df] P(chi2(df) > statistic), or 1 if the statistic is 0."""
    if statistic <= 0:
        return 1.0
    return float(sum(w * stats.chi2.sf(statistic, df) for df, w in weights.items() if df))


def one_sided_score(names: Sequence[str], score: Array, information: Array) -> float:
    """The one-sided score statistic: the maximum of 2 s'd - d' I d over steps d.

    No variance may step below zero. The score s is (m,) and the information I is (m, m).
    """
    best = 0.0
    signed = np.array([name != "tau" for name in names])
    for choice in itertools.product([False, True], repeat=len(names)):
        free = np.array(choice) | ~signed
        if free.any():
            step = pseudo_inverse(information[np.ix_(free, free)]) @ score[free]
            if (step[signed[free]] >= 0).all():
                best = max(best, float(score[free] @ step))
    return best


def pairs_within(widest: Heterogeneity) -> list[tuple[Heterogeneity, Heterogeneity]]:
    return [pair for pair in PAIRS if set(KINDS[pair[1]]) <= set(KINDS[widest])]


def pair_of(
    fitted: Heterogeneity, other: Heterogeneity | None, widest: Heterogeneity
) -> tuple[Heterogeneity, Heterogeneity]:
    """The null and the alternative, which can be no wider than `widest`."""
    usual: Heterogeneity = "independent" if widest == "correlated" else widest
    other = other or (usual if fitted in ("none", "correlated") else "none")
    check_choice("other", other, Heterogeneity)
    check_shocks_identified(other, widest)
    null, alternative = sorted((fitted, other), key=lambda kind: len(KINDS[kind]))
    if not set(KINDS[null]) < set(KINDS[alternative]):
        raise SpecificationError(
            f"Neither of {fitted!r} and {other!r} is a special case of the other. Compare their "
            "aic, or test each against 'independent'."
        )
    return null, alternative


class _Solution(NamedTuple):
    objective: Objective
    params: Array
    evaluation: Evaluation
    edge: boundary.Boundary


class NestedFits:
    """Fits of several kinds to one sample, made as they are needed."""

    def __init__(
        self,
        objective: Objective,
        params: Array,
        transitions: Transitions,
        spec: CovSpec | None,
        census: Census,
        lagged: bool,
    ) -> None:
        if objective.totals is not None:
            raise SpecificationError(
                "A fit with total_exits= or total_entries= has no exact likelihood, so there is no "
                "test between kinds of heterogeneity. Use 'correlated' and read its table."
            )
        self.census = census
        self.lagged = lagged
        self.objective = objective
        self.transitions = transitions
        self.spec = spec
        self._search = Search(objective)
        self._params = {objective.kind: params}
        self._fits: dict[Heterogeneity, _Solution] = {}

    def _fit(self, kind: Heterogeneity) -> _Solution:
        if kind not in self._fits:
            objective = replace(self.objective, kind=kind)
            params = self._params[kind] if kind in self._params else self._search.run(kind)
            evaluation = objective.evaluate(params)
            edge = boundary.examine(objective, params, evaluation)
            self._fits[kind] = _Solution(objective, params, evaluation, edge)
        return self._fits[kind]

    def _ratio(self, null: Heterogeneity, alternative: Heterogeneity) -> float:
        if self.census.surveyed or (self.census.weighted and np.ptp(self.objective.weights) > 0):
            raise SpecificationError(
                "With sampling weights a likelihood ratio has no known distribution. Use "
                "method='score'."
            )
        wide = self._fit(alternative)
        if Point(wide.params, wide.objective.shocks(wide.params)).belongs_to(null):
            return 0.0  # whichever local maximum the null's own fit reached
        gains = wide.evaluation.log_p - self._fit(null).evaluation.log_p
        gain = self.objective.weights @ gains
        return 2 * float(gain) if gain > 1e-6 else 0.0

    def _score_variance(self, scores: Array) -> Array:
        """The variance of the summed scores, (m, m), clustered as the fit's covariance is."""
        total = np.zeros((scores.shape[1],) * 2)
        for partition in self.spec.partitions if self.spec else ():
            deviations = partition.row_deviations(scores)
            total += partition.sign * deviations.T @ deviations
        return total if self.spec else scores.T @ scores

    def test(
        self, null: Heterogeneity, alternative: Heterogeneity, method: Asymptotic
    ) -> HeterogeneityTest:
        """Test `null` against `alternative`, which must contain it.

        The statistic is 2 (llf1 - llf0) for "lr", and `one_sided_score` of the efficient scores for
        "score". Both are compared with the `mixture`.
        """
        names = [name for name in KINDS[alternative] if name not in KINDS[null]]
        if {"sigma2_v", "tau"} <= set(names):
            raise SpecificationError(
                f"tau is not identified under heterogeneity={null!r}, so no chi-squared mixture "
                f"applies. Use method='bootstrap', or test {null!r} against 'independent' and that "
                "against 'correlated'."
            )
        objective, params, evaluation, edge = self._fit(null)
        fitted, _ = boundary.equations(objective, evaluation, edge.held)
        scores, _ = boundary.efficient_scores(objective, evaluation, names, fitted)
        if method == "score":
            information = self._score_variance(scores)
            statistic = one_sided_score(names, scores.sum(axis=0), information)
        else:
            information = scores.T @ (scores / objective.weights[:, None].clip(1e-300))
            statistic = self._ratio(null, alternative)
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
        distribution = distribution.removeprefix("1.00 ")
        return HeterogeneityTest(
            null, alternative, method, statistic, pvalue, distribution, (*notes,)
        )

    def _failures(self, kinds: Sequence[Heterogeneity]) -> list[str]:
        return [
            f"The {k!r} fit did not converge." for k in kinds if not self._fit(k).edge.at_maximum
        ]

    def bootstrap(
        self,
        null: Heterogeneity,
        alternative: Heterogeneity,
        reps: int,
        seed: Seed,
        n_jobs: int | None,
        progress: bool | None,
    ) -> HeterogeneityTest:
        """The likelihood ratio against its distribution in panels simulated under `null`.

        The p-value is (1 + the number of draws at or above the statistic) / (reps + 1).
        """
        check_count("reps", reps, 1, MOST_REPS)
        if self.census.repeated:
            raise SpecificationError(
                "method='bootstrap' does not take freq_weights. Use 'lr' or 'score', or repeat the "
                "entities in the data."
            )
        statistic = self._ratio(null, alternative)
        order, first = self.transitions.spells()
        first = first | self.lagged  # with a lag in the design, condition on each observed lag
        objective, params, *_ = self._fit(null)
        task = _NullDraw(objective.take(order), params, first, alternative)
        draws = np.array(
            replicate(
                task, range(reps), label="Bootstrap", seed=seed, n_jobs=n_jobs, progress=progress
            )
        )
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
    alternative: Heterogeneity

    def __call__(self, _: int, rng: np.random.Generator) -> float:
        null = self.objective
        rates = null.rates(self.params)
        shocks = null.shocks(self.params)
        counts, entrants = draw_paths(self.first, null.previous, *rates, shocks, rng)
        previous = np.where(self.first, null.previous, np.roll(counts, 1))
        if (counts == previous).all():
            return 0.0
        recorded = None if null.recorded is None else np.where(null.recorded < 0, -1, entrants)
        drawn = replace(null, counts=counts, previous=previous, recorded=recorded)
        search = Search(drawn)
        high, low = (
            replace(drawn, kind=kind).evaluate(search.run(kind, widen=False)).log_p.sum()
            for kind in (self.alternative, null.kind)
        )
        return max(2 * float(high - low), 0.0)
