"""`Estimates`: derived quantities with their joint uncertainty."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from twopart.base.exceptions import SpecificationError, listing
from twopart.base.inference.anderson_rubin import Ratio
from twopart.base.inference.functions import Named, UserFunction
from twopart.base.inference.hypotheses import check_testable, joint_test, restrictions, wald
from twopart.base.inference.lineage import Lineage
from twopart.base.inference.table import RowDraws, Table
from twopart.base.report.names import Patterns, Place, picked
from twopart.base.types import Array, Hypothesis, Label
from twopart.base.vcov.influence import complex_step


class Estimates(Table):
    """Named estimates with a joint covariance: what every derived quantity is returned as.

    They keep their fit in memory, so that `stack` can join them. A pickle leaves it out.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        One entry per row.
    estimate, se, pvalue : float
        Those of the first row.
    df : ndarray or None
        Each row's degrees of freedom, where tests and intervals use the t distribution.
    draws : DataFrame or None
        Bootstrap or posterior draws. If there are any, intervals are their percentiles.
    failed : int
        The number of bootstrap replicates that could not be used.
    notes : list of str
        What was estimated and how. They are printed under the table.
    outcome : str
        The name of the model's outcome.
    nobs : int or None
        The number of rows of data behind the estimates.
    """

    lineage: Lineage | None = None
    ratio: Ratio | None = None

    def _restrictions(self, r_matrix: Hypothesis | None) -> tuple[Array, Array]:
        if r_matrix is not None:
            return restrictions(r_matrix, [str(name) for name in self.params.index])
        r = np.eye(len(self))[((self.params != 0) | (self.bse != 0)).to_numpy()]
        if not len(r):
            raise SpecificationError("Every row is zero by construction. Select other rows.")
        return r, np.zeros(len(r))

    def robust_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """The 1 - `alpha` set for the first row that holds however weak the instruments are.

        It is a list of (low, high): one interval, two rays or the whole line. With several
        instruments that disagree it can be empty.
        """
        if self.ratio is None:
            raise SpecificationError(
                "These estimates have no set that is robust to weak instruments. One exists for "
                "the point elasticity of a price that is instrumented and enters once."
            )
        return self.ratio.accepted(alpha)

    def t_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear hypotheses about the rows, such as ``"extensive = intensive"``."""
        r, q = self._restrictions(r_matrix)
        combinations = linear(self, r)
        effect = combinations.params.to_numpy()
        sd = combinations.bse.to_numpy()
        statistic = (effect - q) / np.where(sd > 0, sd, np.nan)
        if combinations.df is None:
            return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=combinations.df.min())

    def wald_test(
        self, r_matrix: Hypothesis | None = None, *, use_f: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses jointly, such as ``"a = b, c = 0"``; by default that all are 0.

        Under clusters or a design it is the adjusted F, and otherwise or with ``use_f=False``
        chi-squared. Draws are treated as normal.
        """
        r, q = self._restrictions(r_matrix)
        combinations = linear(self, r)
        df = None if combinations.df is None else float(combinations.df.min())
        use_f = df is not None if use_f is None else use_f
        check_testable(r, df if use_f else None)
        value, rank = wald(combinations.params.to_numpy() - q, combinations.cov_params().to_numpy())
        return joint_test(value, rank, df, use_f=use_f)

    def transform(self, function: Callable[[pd.Series], Named]) -> Estimates:
        """A smooth function of the rows, by the delta method or else draw by draw.

        `function` takes the estimates as a Series and returns a dict, a Series or a number, as
        ``lambda p: {"ratio": p["a"] / p["b"]}`` does.
        """
        user_function = UserFunction(function, self.params)
        title = f"Derived from: {self.title}" if self.title else ""
        if self.draws is not None:
            return transformed(
                self, user_function, list(user_function.value.index), title=title, notes=self.notes
            )
        out = linear(self, user_function.jacobian(self.bse.to_numpy()), user_function.value)
        out.title = title
        return out

    def select(self, keep: Patterns = None, drop: Patterns = None) -> Estimates:
        """The rows that match `keep` and not `drop`, each a pattern or a list of them.

        A pattern is whole words of a name, such as "price" or "C(state)". If no name has those
        words it is a regular expression.
        """
        return self._take(picked(list(self.params.index), keep, drop))

    def rename(self, names: Mapping[str, str] | Callable[[str], str]) -> Estimates:
        """The same estimates under other names, from a dict or a function of the name.

        A name without its group stands for that row in every group.
        """
        stems = [replace(place, by=None).label for place in self.places]
        names = {stem: names(stem) for stem in stems} if callable(names) else names
        if odd := [old for old in names if old not in stems and old not in self.params.index]:
            raise SpecificationError(f"There is no row {listing(odd)}, only {listing(stems, 12)}.")
        places = []
        for place, stem, label in zip(self.places, stems, self.params.index, strict=True):
            if stem in names:
                place = _renamed(place, names[stem])
            elif label in names:
                place = replace(place, name=names[label], keys=(), by=None)
            places.append(place)
        return self._take(np.arange(len(self)), places)

    def unstack(self) -> dict[str, Estimates]:
        """The estimates of each `by=` group, or else each block of a stack: a table's columns."""
        places = self.places
        if all(place.by is not None for place in places):
            keys = [str(place.group) for place in places]
            places = [replace(place, by=None, group=None) for place in places]
        elif all(place.keys for place in places):
            keys = [place.keys[0] for place in places]
            places = [replace(place, keys=place.keys[1:]) for place in places]
        else:
            raise SpecificationError("unstack needs estimates with by=, or from stack().")
        rows = {key: np.flatnonzero(np.array(keys) == key) for key in dict.fromkeys(keys)}
        return {
            key: self._take(values, [places[j] for j in values]) for key, values in rows.items()
        }

    def _take(self, rows: Array, places: Sequence[Place] | None = None) -> Estimates:
        """Some rows exactly as they were; with `places`, under the names that those give."""
        names = self.params.index[rows] if places is None else pd.Index([p.label for p in places])
        if names.has_duplicates and places is not None:
            raise SpecificationError(f"Two rows would be {listing(names[names.duplicated()])}.")
        out = Estimates(
            self.params.to_numpy()[rows],
            self.cov_params().to_numpy()[np.ix_(rows, rows)],
            names,
            df=None if self.df is None else self.df[rows],
            title=self.title,
            notes=self.notes,
            extra=None if self._extra is None else self._extra.iloc[rows],
        )
        out.is_share = shares_of([self])[rows]
        if self.draws is not None:
            out.draws = self.draws.iloc[:, rows].set_axis(names, axis=1)
        if self._row_draws is not None:
            out._row_draws = [self._row_draws[j] for j in rows]
        out.failed = self.failed
        out.ratio = self.ratio if rows[0] == 0 else None
        out._posterior = self._posterior
        everywhere = self.places
        out.places = [everywhere[j] for j in rows] if places is None else places
        counts = {place.nobs for place in out.places}
        out.nobs = counts.pop() if len(counts) == 1 and len(rows) < len(self) else self.nobs
        out.lineage = self.lineage and self.lineage.then(lambda values: values[..., rows])
        return out

    def _adopt(self, blocks: Sequence[Estimates], draws: Array | None) -> None:
        if any(block.draws is not None or block._row_draws for block in blocks):
            self._row_draws = [row for b in blocks for row in b._each_row()]
        self._posterior = all(block._posterior for block in blocks)
        self.failed = max(block.failed for block in blocks)
        if draws is not None:
            self.draws = pd.DataFrame(draws, columns=self.params.index)

    def _set_covariance(self, cov: Array) -> None:
        self._cov = cov

    def _each_row(self) -> Sequence[RowDraws | None]:
        return self._drawn() or [None] * len(self)


def _renamed(place: Place, name: str) -> Place:
    """A row keeps the keys of its stacks as far as the new name still starts with them."""
    keys = []
    for key in place.keys:
        if not name.startswith(f"{key}."):
            break
        keys.append(key)
        name = name.removeprefix(f"{key}.")
    return replace(place, name=name, keys=tuple(keys))


def side_by_side(out: Estimates, blocks: Sequence[Estimates], draws: Array | None) -> Estimates:
    """`out`, whose rows are those of `blocks`, with the intervals that they had and joint draws."""
    out._adopt(blocks, draws)
    return out


def shares_of(parts: Sequence[Estimates]) -> Array:
    """Whether each row of some estimates, one after another, is a share."""
    return np.concatenate([np.broadcast_to(part.is_share, len(part)) for part in parts])


def from_draws(
    draws: Array,
    names: Sequence[Label],
    params: Array | None = None,
    *,
    df: Array | float | None = None,
    title: str = "",
    notes: Sequence[str] = (),
    gaps: bool = False,
) -> Estimates:
    """Bootstrap draws around the estimate `params`, or posterior draws if that is None.

    `draws` is (draws, estimates). With `gaps` it may hold NaN, and covariances are pairwise.
    """
    centre = draws.mean(axis=0) if params is None else params
    cov = np.atleast_2d(pd.DataFrame(draws).cov() if gaps else np.cov(draws, rowvar=False))
    out = Estimates(centre, cov, names, df=df, title=title, notes=notes)
    out.draws = pd.DataFrame(draws, columns=out.params.index)
    out._posterior = params is None
    return out


def _derived(out: Estimates, source: Estimates, function: Callable[[Array], Array]) -> Estimates:
    """`out`, remembered as a function of `source`."""
    outcome = source.outcome
    out.nobs = source.nobs
    out.places = [replace(place, outcome=outcome) for place in out.places]
    out.lineage = source.lineage and source.lineage.then(function)
    return out


def linear(source: Estimates, jacobian: Array, value: pd.Series | None = None) -> Estimates:
    """Linear combinations of the rows, or with `value` the delta method for it.

    The covariance is J V J', for a `jacobian` J (results, rows). Each result has the fewest degrees
    of freedom of the rows that it uses, and a standard error only if they all have one.
    """
    used = jacobian != 0
    if value is None:
        value = pd.Series((jacobian * np.where(used, source.params.to_numpy(), 0.0)).sum(axis=1))
    covariance = source.cov_params().to_numpy()
    cov = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    rounding = np.abs(np.diag(cov)) < 1e-14 * (jacobian**2 @ np.nan_to_num(np.diag(covariance)))
    cov[rounding] = cov[:, rounding] = 0.0
    unknown = used[:, np.isnan(np.diag(covariance))].any(axis=1)
    cov[unknown] = cov[:, unknown] = np.nan
    df = None if source.df is None else np.where(used, source.df, source.df.max()).min(axis=1)
    df = None if df is None or np.isinf(df).all() else df
    out = Estimates(value.to_numpy(), cov, value.index, df=df, notes=source.notes)
    return _derived(out, source, lambda values: values @ jacobian.T)


def transformed(
    source: Estimates,
    function: Callable[[Array], Array],
    names: Sequence[str],
    *,
    title: str,
    notes: Sequence[str],
    df: Array | None = None,
) -> Estimates:
    """An analytic function of the last axis: by the delta method, or draw by draw."""
    point = source.params.to_numpy()
    if df is None and source.df is not None:
        df = source.df.min()
    with np.errstate(all="ignore"):
        value = function(point)
        if source.draws is not None:
            draws = function(source.draws.to_numpy())
            centre = None if source._posterior else value
            out = from_draws(draws, names, centre, df=df, title=title, notes=notes)
            return _derived(out, source, function)
    jacobian = complex_step(function, point)
    cov = linear(source, jacobian).cov_params().to_numpy()
    out = Estimates(value, cov, names, df=df, title=title, notes=notes)
    return _derived(out, source, lambda values: values @ jacobian.T)


def with_covariance(source: Estimates, cov: Array) -> Estimates:
    """The same estimates with another covariance."""
    out = copy.copy(source)
    out._set_covariance(cov)
    return out


class Fitted(Protocol):
    """Results, whose parameters can stand as estimates."""

    def to_estimates(self) -> Estimates: ...
    def conf_int(self, alpha: float = ...) -> Array: ...


Estimable: TypeAlias = Estimates | Fitted


def estimates_of(value: Estimable, role: str) -> Estimates:
    """Estimates as they are, or the parameters of results."""
    if isinstance(value, Estimates):
        return value
    if not hasattr(value, "to_estimates"):
        raise SpecificationError(
            f"{role} is of type {type(value).__name__}. Give Estimates, or the results of fit()."
        )
    return value.to_estimates()
