"""Exact relations between columns of data: functions of one or two others, and exclusive dummies.

Candidates come from a few hundred rows and are then confirmed on all of them. "Exact" allows for
single precision, in which Stata stores what it generates.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from twopart.base.types import Array

_SCREEN_ROWS = 300
_SCREEN_MISFIT = 1e-7  # the share of a column's variance that a candidate may leave unexplained
_CHANCE = 1e-3  # of taking any independent dummies for an exclusive set
_CURVES: dict[str, Callable[[Array], Array]] = {
    "{}": np.positive,
    "{}**2": np.square,
    "{}**3": lambda x: x**3,
    "{}**4": lambda x: x**4,
    "np.log({})": np.log,
    "np.log({0} + ({0} == 0))": lambda x: np.log(x + (x == 0)),
    "np.log1p({})": np.log1p,
    "np.sqrt({})": np.sqrt,
    "np.cbrt({})": np.cbrt,
    "{}**1.5": lambda x: x**1.5,
    "{}**-1": np.reciprocal,
}


@dataclass(frozen=True)
class ColumnTerm:
    """Numbers that are read from one data column, and how a formula spells them.

    A `plain` term is the column itself; the others are such as its log, or one of its levels.
    """

    column: Hashable
    spelling: str
    read: Callable[[pd.DataFrame], Array]
    plain: bool = True


@dataclass(frozen=True)
class Relation:
    """`made` is `rule` of the `sources`, within `tolerance`. A formula spells that `spelling`."""

    made: ColumnTerm
    sources: tuple[ColumnTerm, ...]
    rule: Callable[..., Array]
    spelling: str
    tolerance: float

    def holds(self, frame: pd.DataFrame) -> bool:
        """Whether it is true of every row that has the values."""
        made = self.made.read(frame)
        sources = [source.read(frame) for source in self.sources]
        with np.errstate(all="ignore"):
            close = np.abs(made - self.rule(*sources)) <= self.tolerance
        return bool(close.all() or (close | np.isnan(sum(sources, made))).all())


def screening_rows(columns: Sequence[Array]) -> Array:
    """A few hundred complete rows, with each column's extremes and some of its rare values."""
    complete = np.logical_and.reduce([np.isfinite(column) for column in columns])
    usable = np.flatnonzero(complete)
    if len(usable) <= _SCREEN_ROWS:
        return usable
    # Multiples of the golden ratio spread evenly, and fall in step with no panel's period.
    spread = usable[(np.arange(_SCREEN_ROWS) * 0.6180339887498949 % 1 * len(usable)).astype(int)]
    rows = [spread]
    for column in columns:
        values = column if len(usable) == len(column) else column[usable]
        rows.append(usable[[values.argmin(), values.argmax()]])
        usual = np.sort(column[spread])[_SCREEN_ROWS // 2]
        if (column[spread] != usual).sum() < 12:
            rare = usable[values != usual]
            rows.append(rare[:: len(rare) // 12 + 1])
    return np.unique(np.concatenate(rows))


def _standardized(x: Array) -> Array:
    """Columns of mean 0 and length 1; zeros for those that are constant or undefined."""
    with np.errstate(all="ignore"):
        centred = x - x.mean(axis=0)
        length = np.linalg.norm(centred, axis=0)
        varies = length > 1e-12 * np.abs(x).max(axis=0)
        return np.where(varies, centred / length, 0.0)


def _without(x: Array, direction: Array) -> Array:
    """The columns of `x`, less their parts along the matching unit columns of `direction`."""
    return x - direction * (x * direction).sum(axis=0)


def _unit(x: Array) -> Array:
    """What is left of unit columns, at length 1 again; zeros if it is only rounding."""
    length = np.linalg.norm(x, axis=0)
    return x / np.where(length > 1e-6, length, np.inf)


def _tolerance(made: Array) -> float:
    return float(min(1e-5 * np.abs(made).max(), 1e-3 * made.std()))


def _coefficients(made: Array, *columns: Array) -> Array:
    """Least squares on a constant and `columns`."""
    x = np.column_stack(columns)
    centre = x.mean(axis=0)
    scale = np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
    slopes = np.linalg.lstsq((x - centre) / scale, made - made.mean(), rcond=None)[0] / scale
    return np.concatenate([[made.mean() - centre @ slopes], slopes])


def _plus(text: str, constant: float, negligible: float) -> str:
    if abs(constant) <= negligible:
        return text
    return f"{text} {'-' if constant < 0 else '+'} {abs(constant):.6g}"


def _centred(term: ColumnTerm, values: Array, shift: float) -> str:
    text = _plus(term.spelling, shift, 1e-4 * values.std())
    return text if text == term.spelling else f"({text})"


def _spelled(core: str, scale: float, constant: float, tolerance: float) -> str:
    """scale * core + constant, as a term of a formula."""
    if f"{scale:.5g}" == "1":
        text = core
    elif f"{scale:.5g}" == "-1":
        text = f"-{core}"
    elif abs(scale) < 1 and float(f"{1 / scale:.5g}").is_integer():
        text = f"{core} / {1 / scale:.5g}"
    else:
        text = f"{scale:.6g} * {core}"
    text = _plus(text, constant, tolerance)
    is_call = text == core and core.startswith("np.") and core.endswith(")") and " " not in core
    return text if is_call else f"I({text})"


def _curve(curve: Callable[[Array], Array], constant: float, scale: float, x: Array) -> Array:
    return constant + scale * curve(x)


def _shifted_power(power: int, shift: float, x: Array) -> Array:
    return (x + shift) ** power


def _product(coefficients: Array, x: Array, w: Array) -> Array:
    return coefficients[0] + coefficients[1] * x + (coefficients[2] + coefficients[3] * x) * w


def _of_one(terms: Sequence[ColumnTerm], x: Array, j: int) -> Iterator[Relation]:
    """Candidates among the transformations in `_CURVES`, and the centred powers, of term `j`."""
    source = x[:, j]
    distinct = len(np.unique(source))
    unit = _standardized(x)
    with np.errstate(all="ignore"):
        curves = np.column_stack([curve(source) for curve in _CURVES.values()])
    misfit = 1 - (_standardized(curves).T @ unit) ** 2
    if distinct < 3:  # every curve is then a line, and any two market-level columns would match
        dummies: Array = np.asarray(np.isin(x, (0, 1)).all(axis=0))
        misfit[1:] = 1.0
        misfit[0, ~(dummies & dummies[j])] = 1.0
    for i in np.flatnonzero(misfit.min(axis=0) < _SCREEN_MISFIT).tolist():
        best = np.maximum(misfit[:, i], 1e-14).argmin()  # the first, of those that are exact
        pattern, curve = list(_CURVES.items())[best]
        constant, scale = _coefficients(x[:, i], curves[:, best])
        tolerance = _tolerance(x[:, i])
        if distinct == 3 and abs(constant) > tolerance:  # three points are too easily met
            continue
        spelling = _spelled(pattern.format(terms[j].spelling), scale, constant, tolerance)
        rule = partial(_curve, curve, constant, scale)
        yield Relation(terms[i], (terms[j],), rule, spelling, tolerance)
    centred = source - source.mean()
    for power in range(2, min(4, distinct - 3) + 1):
        powers = centred[:, None] ** np.arange(1, power + 1)
        basis = np.linalg.qr(_standardized(powers))[0]
        explained = np.cumsum((basis.T @ unit) ** 2, axis=0)
        needed = explained[-2] < 1 - _SCREEN_MISFIT
        for i in np.flatnonzero(needed & (explained[-1] > 1 - _SCREEN_MISFIT)).tolist():
            *_, lower, scale = _coefficients(x[:, i], *powers.T)
            shift = lower / (power * scale) - source.mean()
            curve = partial(_shifted_power, power, shift)
            constant = np.mean(x[:, i] - scale * curve(source))
            tolerance = _tolerance(x[:, i])
            core = f"{_centred(terms[j], source, shift)}**{power}"
            rule = partial(_curve, curve, constant, scale)
            spelling = _spelled(core, scale, constant, tolerance)
            yield Relation(terms[i], (terms[j],), rule, spelling, tolerance)


def _as_product(terms: Sequence[ColumnTerm], x: Array, i: int, j: int, k: int) -> Relation | None:
    """Term `i` as a product of terms `j` and `k`, perhaps centred, unless chance explains it."""
    made, first, second = x[:, [i, j, k]].T
    if (made != np.median(made)).sum() < 4:
        return None
    tolerance = _tolerance(made)
    fitted = _coefficients(made, first, second, first * second)
    scale = fitted[3]
    constant = fitted[0] - fitted[1] * fitted[2] / scale
    left = _centred(terms[j], first, fitted[2] / scale)
    right = _centred(terms[k], second, fitted[1] / scale)
    bare = (left, right) == (terms[j].spelling, terms[k].spelling) and abs(constant) <= tolerance
    # Four coefficients fit anything that takes few values, such as a price by state and year.
    if not (bare or len(np.unique(made)) > 6 or np.isin(x[:, [i, j, k]], (0, 1)).all()):
        return None
    spelling = _spelled(f"{left} * {right}", scale, constant, tolerance)
    if spelling == f"I({left} * {right})" and bare and terms[j].plain and terms[k].plain:
        spelling = f"{left}:{right}"
    return Relation(terms[i], (terms[j], terms[k]), partial(_product, fitted), spelling, tolerance)


def _of_two(terms: Sequence[ColumnTerm], x: Array, wanted: Array) -> Iterator[Relation]:
    """Candidates among the products of two terms, where one of the three is `wanted`."""
    unit = _standardized(x)
    plain = np.array([term.plain for term in terms])
    for j in range(len(terms)):
        partners = np.flatnonzero(~wanted | (wanted[j] & (np.arange(len(terms)) > j)))
        partners = partners if wanted[j] else partners[partners > j]
        targets = np.flatnonzero(plain if wanted[j] else plain & wanted)
        column = unit[:, [j]]
        main = _unit(_without(unit[:, partners], column))
        joint = _unit(_without(_without(_standardized(column * unit[:, partners]), column), main))
        rest = _unit(_without(unit[:, targets], column))
        through_joint = (joint.T @ rest) ** 2
        explained = (main.T @ rest) ** 2 + through_joint
        candidates = (explained > 1 - 100 * _SCREEN_MISFIT) & (through_joint > 100 * _SCREEN_MISFIT)
        for k, i in np.argwhere(candidates):
            first, second = sorted((j, partners[k]))
            if relation := _as_product(terms, x, targets[i], first, second):
                yield relation


def _preference_key(relation: Relation, terms: Sequence[ColumnTerm]) -> tuple[int, int, bool, int]:
    """Sorts first the simplest relations, and of x = sqrt(z) and z = x**2 the one that was meant.

    A made column tends to have its source in its name, and to follow it in the formula.
    """
    name = str(relation.made.column)
    named = sum(str(source.column) in name for source in relation.sources)
    derived = not all(source.plain for source in relation.sources)
    return len(relation.sources), -named, derived, max(map(terms.index, relation.sources))


def find_relations(
    terms: Sequence[ColumnTerm], frame: pd.DataFrame, rows: Array, about: Collection[Hashable]
) -> list[Relation]:
    """The columns that are functions of other terms, where a column in `about` takes part.

    `rows` are the `screening_rows`.
    """
    screen = frame.iloc[rows]
    x = np.column_stack([term.read(screen) for term in terms])
    wanted = np.array([term.column in about for term in terms])
    candidates = list(_of_two(terms, x, wanted))
    for j in range(len(terms)):
        kept = np.flatnonzero(wanted | wanted[j] | (np.arange(len(terms)) == j))
        candidates += _of_one(
            [terms[i] for i in kept.tolist()], x[:, kept], int(np.searchsorted(kept, j))
        )
    relations: dict[Hashable, Relation] = {}

    def rests_on(term: ColumnTerm, column: Hashable) -> bool:
        sources = relations[term.column].sources if term.column in relations else ()
        return term.column == column or any(rests_on(source, column) for source in sources)

    for relation in sorted(candidates, key=lambda r: _preference_key(r, terms)):
        made = relation.made
        new = made.plain and made.column not in relations
        circular = any(rests_on(source, made.column) for source in relation.sources)
        if new and not circular and relation.holds(frame):
            relations[made.column] = relation
    return list(relations.values())


def _log_chance_of_missing(counts: Array, nobs: int) -> Array:
    """For each of some disjoint dummies, the log chance that random rows miss all the others.

    For a dummy with c ones, where the others have o in all, it is log(C(n - o, c) / C(n, c)).
    """
    free = nobs - counts.sum()
    arranged = special.gammaln(free + counts + 1) - special.gammaln(free + 1)
    return arranged - special.gammaln(nobs + 1) + special.gammaln(nobs - counts + 1)


def exclusive_sets(dummies: Sequence[Array], about: Collection[int]) -> list[list[int]]:
    """Sets of boolean columns that are never true together, each with a position in `about`.

    Rare dummies can be disjoint by chance, so for every member that chance must be very small.
    """
    counts = np.array([np.count_nonzero(dummy) for dummy in dummies])
    bits = [np.packbits(dummy) for dummy in dummies]
    threshold = np.log(_CHANCE / max(10, len(dummies) ** 2))
    sets: list[list[int]] = []
    for seed in about:
        if any(seed in members for members in sets):
            continue
        # Neighbours in the formula are the likeliest members; failing that, the commonest dummies.
        for order in (np.abs(np.arange(len(dummies)) - seed), -counts):
            members = [seed]
            taken = bits[seed]
            for j in np.argsort(order, kind="stable"):
                if j != seed and not (bits[j] & taken).any():
                    members.append(int(j))
                    taken = taken | bits[j]
            while len(members) > 1:
                chances = _log_chance_of_missing(counts[members], len(dummies[0]))
                if chances.max() < threshold:
                    break
                del members[chances.argmax()]
            if len(members) > 1 and seed in members:
                sets.append(sorted(members))
                break
    return sets


def _labels_by_unit(labels: Array, column: pd.Series) -> Array | None:
    """One of `labels` for each value of `column`, if its rows agree and it makes real groups."""
    codes = pd.factorize(column, use_na_sentinel=False)[0]
    units = np.zeros(codes.max() + 1, labels.dtype)
    units[codes] = labels
    grouped = 10 <= len(units) <= 0.75 * len(labels)
    return units if grouped and (units[codes] == labels).all() else None


def apart_by_chance(dummies: Sequence[Array], data: pd.DataFrame, positions: Array) -> bool:
    """Whether rare disjoint dummies belong to states or persons, too few to rule chance out.

    The dummies are for the rows `positions` of `data`, any column of which may name such units.
    """
    labels = np.column_stack(dummies) @ np.arange(1, len(dummies) + 1)
    if np.count_nonzero(labels) > len(labels) / 3:
        return False
    some = np.union1d(
        np.arange(len(labels))[:1000], np.arange(0, len(labels), len(labels) // 1000 + 1)
    )
    chance = False
    for _, column in data.items():
        try:
            likely = _labels_by_unit(labels[some], column.iloc[positions[some]]) is not None
            units = _labels_by_unit(labels, column.iloc[positions]) if likely else None
        except TypeError:  # lists and the like name no units
            continue
        if units is not None:
            counts = np.bincount(units)[1:]
            if counts.max() == 1:  # they are levels of this column
                return False
            chance |= bool(_log_chance_of_missing(counts, len(units)).min() > np.log(_CHANCE / 10))
    return chance
