"""Marginal effects of data variables, through whatever terms the formulas make of them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twopart.base.data.frames import categories_of, with_columns
from twopart.base.data.limits import check_grid
from twopart.base.data.sample import Groups, Sample
from twopart.base.effects.counterfactual import changed_frame, check_movable, check_used, like
from twopart.base.effects.derived_columns import by_notes, derived_column_notes
from twopart.base.effects.extrapolation import grid_notes
from twopart.base.effects.surface import Collapse, Patch, Slopes, Surface
from twopart.base.exceptions import (
    CollinearityError,
    SpecificationError,
    SpecificationWarning,
    check_choice,
    listing,
    warn,
)
from twopart.base.formulas.derivative import factor_derivative
from twopart.base.numerics.matrix import Matrix
from twopart.base.report.names import without_functions
from twopart.base.types import (
    Array,
    Changes,
    Column,
    Columns,
    EffectMethod,
    EffectPlace,
    Label,
    is_vector,
)
from twopart.base.vcov.influence import RowValues, Statistic

METHODS = {
    "dydx": "dy/dx",
    "eyex": "d log y / d log x",
    "dyex": "dy / d log x",
    "eydx": "d log y / dx",
}
PLACES = {"overall": "averaged over the sample", "mean": "at the means", "median": "at the medians"}
_KEPT_ROWS = 500_000


@dataclass(frozen=True)
class Variable:
    """How a data column is varied: from its first level to each other one, or continuously.

    `steps` names the terms, such as I(age > 65), that are step functions of a continuous variable.
    `flat` says that it enters through no other terms, so that it has no derivative.
    `partial` says that some levels were left out.
    """

    name: Label
    levels: list[Label] | None = None
    span: tuple[float, float] = (0.0, 0.0)
    steps: tuple[str, ...] = ()
    flat: bool = False
    partial: bool = False

    @property
    def labels(self) -> list[str]:
        if self.levels is None or (self.levels == [0, 1] and not self.partial):
            return [str(self.name)]
        return [f"{self.name}[T.{level}]" for level in self.levels[1:]]


def classify(name: Label, surface: Surface) -> Variable:
    """Categorical and 0/1 columns are discrete; other numbers are continuous."""
    column = surface.frame[name]
    factors = [factor for design in surface.designs for factor in design.factors_of(name)]
    declared = [factor for factor in factors if factor.is_plain_category]
    if declared or column.dtype.kind in "Ob":
        levels = categories_of(column)[1]
        # The base is the level that the coding gives a row of zeros, if there is one.
        for design in surface.designs:
            for product, factor in itertools.product(design.products, declared):
                if factor.name in product.contrasts and factor.levels:
                    zero = np.flatnonzero(~product.contrasts[factor.name].any(axis=1))
                    if len(zero) == 1:
                        base = factor.levels[zero[0]]
                        return Variable(name, [base, *(v for v in factor.levels if v != base)])
        return Variable(name, levels)
    steps = tuple(dict.fromkeys(factor.name for factor in factors if factor.levels is not None))
    names = tuple(dict.fromkeys(factor.name for factor in factors))
    if column.dtype.kind not in "iuf":
        return Variable(name, steps=names, flat=True)
    values = column.to_numpy()
    span = (float(values.min()), float(values.max()))
    if span == (0, 1) and ((values == 0) | (values == 1)).all():
        return Variable(name, np.array([0, 1], values.dtype).tolist())
    frame = surface.frame
    sloped = any(
        factor_derivative(factor, rows, name, span).any()
        for rows in (frame.iloc[:: len(frame) // 100 + 1], frame)
        for factor in factors
        if factor.levels is None
    )
    return Variable(name, None, span, steps if sloped else names, not sloped)


def _no_slope(variable: Variable) -> str:
    terms = f" ({listing(variable.steps)})" if variable.steps else ""
    return (
        f"{variable.name!r} enters the model only through steps{terms}, so it has no slope. Use "
        "counterfactual() for a finite change in it."
    )


@dataclass(frozen=True)
class _Place:
    """Where effects are evaluated: the rows' data with `fixed` set, perhaps averaged by group."""

    surface: Surface
    fixed: list[Label]
    collapse: Collapse | None

    def settled(self, surface: Surface) -> Surface:
        return surface if self.collapse is None else surface.collapsed(self.collapse)

    def at_level(self, name: Label, level: Label) -> Surface:
        frame = self.surface.frame
        column = like(frame[name], pd.Series(level, index=frame.index))
        changed = self.surface.changed(with_columns(frame, {name: column}), [*self.fixed, name])
        return self.settled(changed)

    def direction(self, variable: Variable, proportional: bool) -> list[Patch | None]:
        direction = self.surface.direction(variable.name, variable.span)
        x = self.surface.frame[variable.name].to_numpy(float)
        done: dict[int, Patch] = {}
        for patch in direction:
            if patch is not None and id(patch) not in done:
                scaled = patch.scaled(x) if proportional else patch
                done[id(patch)] = scaled.mapped(self.collapse) if self.collapse else scaled
        return [done.get(id(patch)) for patch in direction]


def discrete_change(
    low: Surface, high: Surface, params: Array, unshifted: list[Array] | None, split: bool
) -> Iterator[RowValues]:
    """The change from `low` to `high`; each margin's share is averaged over both orders.

    With f(a, b) the prediction when the two margins are at a and b (0 low, 1 high), the first
    margin's share is (f(1, 0) - f(0, 0) + f(1, 1) - f(0, 1)) / 2.
    """
    before = low.rows(params, unshifted)
    after = high.rows(params, unshifted)
    yield after - before
    if split:
        first, second = (
            replace(
                low,
                indexes=[
                    (high if j in margin else low).indexes[j] for j in range(len(low.indexes))
                ],
            ).rows(params, unshifted)
            for margin in low.margins.values()
        )
        for changed, other in ((first, second), (second, first)):
            yield ((after - other) - (before - changed)).scaled(0.5)


def _settings(atexog: Changes | None) -> list[tuple[str, dict[Label, Column]]]:
    """Every combination of the values in `atexog`, with the label that tells it from the others."""
    if atexog is not None and not isinstance(atexog, Mapping):
        raise SpecificationError("atexog must map columns to values, such as {'age': [30, 60]}.")
    given: dict[Label, Column] = dict((atexog or {}).items())
    check_grid("atexog", *given.values())
    several = {name: list(values) for name, values in given.items() if is_vector(values)}
    if not all(several.values()):
        raise SpecificationError("atexog has an empty list. Give each column at least one value.")
    settings = []
    labels = (
        [f"{name}={v}" for v in without_functions(values)] for name, values in several.items()
    )
    points = itertools.product(*several.values())
    for values, parts in zip(points, itertools.product(*labels), strict=True):
        chosen = dict(zip(several, values, strict=True))
        label = ", ".join(parts)
        settings.append((f"[{label}]" if label else "", {**given, **chosen}))
    return settings


def _why_not_estimable(surface: Surface, build: Callable[..., object], *arguments: object) -> str:
    """Why a change to the surface is not estimable without the omitted columns, if it is not."""
    try:
        if any(design.aliases for design in surface.designs):
            build(*arguments)
    except CollinearityError as error:
        return str(error)
    return ""


def _estimable(
    place: _Place, chosen: list[Variable], suffix: str
) -> tuple[list[Variable], list[str]]:
    """The variables and levels whose effects are estimable, and a note that names the others."""
    surface = place.surface
    kept = []
    lost: dict[str, str] = {}
    for variable in chosen:
        name = variable.name
        if variable.levels is None:
            reasons = [_why_not_estimable(surface, surface.direction, name, variable.span)]
        else:
            base, *others = (
                _why_not_estimable(surface, place.at_level, name, v) for v in variable.levels
            )
            reasons = [base or other for other in others]
        lost |= {label: why for label, why in zip(variable.labels, reasons, strict=True) if why}
        if not all(reasons):
            wanted = [True, *(not why for why in reasons)]
            levels = variable.levels and list(itertools.compress(variable.levels, wanted))
            kept.append(replace(variable, levels=levels, partial=any(reasons)))
    if not lost:
        return kept, []
    note = f"No effect is given for {listing([label + suffix for label in lost])}. "
    note += next(iter(lost.values()))
    if not kept:
        raise CollinearityError(note)
    warn(note, SpecificationWarning)
    return kept, [note]


def _place(
    surface: Surface,
    sample: Sample,
    setting: dict[Label, Column],
    at: EffectPlace,
    groups: Groups | None,
    kinds: Mapping[Label, Variable],
) -> _Place:
    frame = surface.frame
    if setting:
        changed = changed_frame(sample, setting, surface.variables)
        frame = with_columns(frame, {name: changed[name] for name in setting})
    if at == "overall":
        return _Place(surface.changed(frame, list(setting)), list(setting), None)
    groups = groups or Groups.single(len(sample))
    codes = groups.codes
    count = len(groups)
    continuous = [
        name
        for name, kind in kinds.items()
        if kind.levels is None and not kind.flat and name not in setting
        if not _why_not_estimable(surface, surface.direction, name, kind.span)
    ]
    centres = sample.centres(continuous, at, groups)
    shares = sample.weights / np.bincount(codes, sample.weights)[codes]
    fixed = [*setting, *centres]
    moved = surface.changed(with_columns(frame, centres), fixed)
    return _Place(moved, fixed, lambda x: Matrix.of(x.sums(shares, codes, count)))


class _Effects:
    """The chosen effects at one place, ready to be evaluated at any parameters."""

    def __init__(
        self, place: _Place, chosen: list[Variable], proportional: bool, split: bool
    ) -> None:
        self.place = place
        self.surface = place.settled(place.surface)
        self.chosen = chosen
        self.split = split
        self.directions = {
            v.name: place.direction(v, proportional) for v in chosen if v.levels is None
        }
        # A posterior asks for the same surfaces at every draw, so cache them, up to a limit.
        self.kept: dict[tuple[Label, Label], Surface] = {}

    def _at_level(self, name: Label, level: Label) -> Surface:
        if (name, level) in self.kept:
            return self.kept[name, level]
        surface = self.place.at_level(name, level)
        if len(self.kept) < 2 or len(self.kept) * len(self.place.surface) < _KEPT_ROWS:
            self.kept[name, level] = surface
        return surface

    def rows(self, params: Array, gradients: bool) -> Iterator[RowValues]:
        unshifted = self.surface.unshifted(params)
        slopes = None
        for variable in self.chosen:
            if variable.levels is not None:
                low = self._at_level(variable.name, variable.levels[0])
                for level in variable.levels[1:]:
                    high = self._at_level(variable.name, level)
                    yield from discrete_change(low, high, params, unshifted, self.split)
                continue
            slopes = slopes or Slopes(self.surface, params, gradients, unshifted)
            yield slopes.along(self.directions[variable.name])
            for margin in self.surface.margins.values() if self.split else ():
                yield slopes.along(self.directions[variable.name], margin)


def _choose(
    variables: Label | Sequence[Label], kinds: Mapping[Label, Variable]
) -> tuple[list[Variable], list[str]]:
    if variables is None:
        chosen = [kind for kind in kinds.values() if not kind.flat]
        notes = [_no_slope(kind) for kind in kinds.values() if kind.flat]
        for note in notes:
            warn(note, SpecificationWarning)
    else:
        names = list(variables) if is_vector(variables) else [variables]
        check_used(names, list(kinds))
        chosen = [kinds[name] for name in dict.fromkeys(names)]
        notes = []
        for kind in chosen:
            if kind.flat:
                raise SpecificationError(_no_slope(kind))
    if not chosen:
        raise SpecificationError(
            "This prediction depends on no variable that has an effect to show."
        )
    if discrete := [str(kind.name) for kind in chosen if kind.levels is not None]:
        notes.append(f"Discrete changes from the base level: {', '.join(discrete)}.")
    notes += [
        f"The slope in {kind.name} holds {', '.join(kind.steps)} fixed."
        for kind in chosen
        if kind.steps
    ]
    return chosen, notes


def marginal_effects(
    surface: Surface,
    sample: Sample,
    variables: Label | Sequence[Label] = None,
    *,
    method: EffectMethod = "dydx",
    at: EffectPlace = "overall",
    atexog: Changes | None = None,
    by: Columns = None,
    split: bool = False,
) -> Statistic:
    """The statistic behind `get_margeff`. Away from "overall" it has one row per group.

    It is the weighted mean of df/dx for a continuous x, and of f(level) - f(base) for a discrete
    one. The "ey" methods take log f for f, and the "ex" methods multiply a derivative by x.
    """
    check_choice("method", method, METHODS)
    check_choice("at", at, PLACES)
    if split and len(surface.margins) != 2:
        raise SpecificationError(f"split=True needs two margins, and {surface.label} has one.")
    check_movable(surface, [*(variables if is_vector(variables) else [variables]), *(atexog or ())])
    seen = replace(surface, frame=sample.outline) if sample.is_part else surface
    kinds = {name: classify(name, seen) for name in surface.variables}
    chosen, notes = _choose(variables, kinds)
    groups = None if by is None else sample.groups(by, "by")
    target = surface.logged() if method.startswith("ey") else surface
    parts = ["", *(f".{margin}" for margin in surface.margins if split)]
    names = []
    effects = []
    moved = [variable.name for variable in chosen]
    derived = derived_column_notes(surface.designs, sample, moved)
    for suffix, setting in _settings(atexog):
        place = _place(target, sample, setting, at, groups, kinds)
        if not derived and set(setting) - set(moved):
            derived = derived_column_notes(
                surface.designs, sample, list(setting), place.surface.frame
            )
        shown, refusals = _estimable(place, chosen, suffix)
        notes += refusals
        effects.append(_Effects(place, shown, method.endswith("ex"), split))
        names += [f"{name}{part}{suffix}" for v in shown for name in v.labels for part in parts]

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        for effect in effects:
            yield from effect.rows(params, gradients)

    title = f"Marginal effects on {surface.label} ({METHODS[method]}), {PLACES[at]}"
    if atexog:
        given = zip(atexog, without_functions(atexog.values()), strict=True)
        notes.append("Set in every row: " + ", ".join(f"{k} = {v}" for k, v in given) + ".")
        grid = {k: list(v) if is_vector(v) else [v] for k, v in atexog.items() if not callable(v)}
        notes += grid_notes(surface.designs, surface.frame, grid)
    notes += surface.notes
    notes += derived or by_notes(surface.designs, moved, by, sample.frame, groups)
    weights = sample.weights
    if at != "overall":
        notes.append(f"Discrete variables stand at their shares. The {at}s are taken as given.")
        weights = np.ones(1 if groups is None else len(groups))
        groups = groups and replace(groups, codes=np.arange(len(groups)))
    return Statistic(names, rows, weights, groups, None, title, notes)
