"""Evaluating one factor of a formula on any rows, with the state learned from the sample."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.categorical import _CategoricalBox

from twopart.base.data.frames import (
    as_numbers,
    categories_of,
    is_text,
    quote,
    refuse_non_numbers,
    refuse_numeric_text,
    uncategorized,
    warn_of_look_alikes,
)
from twopart.base.data.ids import warn_of_rounded_ids
from twopart.base.data.stata_sas import (
    check_undeclared_factor,
    is_partly_labelled,
    plain_literals,
    plain_value,
    refuse_partly_labelled,
)
from twopart.base.data.warn_once import warn_once
from twopart.base.exceptions import (
    DataError,
    ExtrapolationWarning,
    SpecificationError,
    describe_rows,
    listing,
)
from twopart.base.formulas.checksums import (
    Checksum,
    made_up_rows,
    may_change,
    sample_rows,
    weighted_sums,
)
from twopart.base.formulas.formula import Expression
from twopart.base.formulas.frequencies import WeightedTransform, takes_frequencies
from twopart.base.formulas.namespace import Namespace
from twopart.base.formulas.splines import Overrun, Spline
from twopart.base.formulas.syntax_hints import refuse_bitwise
from twopart.base.numerics.memory import check_repeated_rows
from twopart.base.saving.functions import Unavailable
from twopart.base.saving.values import is_plain
from twopart.base.types import Array, Label

# What the code of a factor gives: numbers, levels, or either inside the box that C() makes.
Evaluated: TypeAlias = "pd.Series | pd.DataFrame | _CategoricalBox"
_DECLARED = re.compile(r"C\(\s*([^\W\d]\w*|Q\((['\"]).*?\2\))\s*[,)]")


@dataclass
class Factor:
    """A factor as plain, picklable data. patsy's own objects cannot be pickled.

    `code` is what is evaluated; with `code=None` the factor is its one column. `transforms` holds
    the class and state of each stateful transform (``center``, ``bs``). `levels` is None for a
    numeric factor. `rowwise` is False if a row's value depends on other rows. `orders` keeps the
    categories of the categorical columns in an expression, and whether they are ordered.
    `checksums` record what an expression with the user's objects gave when the model was built.
    """

    name: str
    code: str | None
    columns: dict[str, Label]
    namespace: Namespace = field(default_factory=Namespace)
    transforms: Namespace = field(default_factory=Namespace)
    levels: list[Label] | None = None
    width: int = 1
    rowwise: bool = True
    orders: Namespace = field(default_factory=Namespace)
    checksums: tuple[Checksum, ...] = ()

    @classmethod
    def of_column(cls, column: Label) -> Factor:
        return cls(str(column), None, {str(column): column})

    @property
    def variables(self) -> list[Label]:
        return list(self.columns.values())

    @property
    def is_plain_category(self) -> bool:
        """Whether the levels are the values of one column, as in ``C(region)``."""
        return self.levels is not None and (self.code is None or bool(_DECLARED.match(self.code)))

    def evaluate(self, frame: pd.DataFrame, overruns: list[Overrun] | None = None) -> Evaluated:
        """The unchecked value of the expression. Splines that extrapolate add to `overruns`."""
        if self.code is None:
            return frame[self.variables[0]]
        self._require_restored()
        if not self._is_unchanged():
            raise SpecificationError(
                f"The term {self.name!r} no longer gives the values that the model was built on, "
                f"so this result would be wrong. Either {listing(self.namespace)} or something "
                "that it reads, such as a module's variable or an object's attribute, has changed. "
                "Set it back, or build the model again. In a loop, pass what varies as an "
                "argument in the formula, as in 'boxcox(price, lam)'."
            )
        return self.run(self.code, frame, self.scope(), overruns)

    def record_checksums(self, frame: pd.DataFrame) -> None:
        """Remember the values on some rows of the sample `frame`, and on rows like them."""
        frame = frame[self.variables]
        checksums = []
        for rows, made_up in ((sample_rows(frame), False), (made_up_rows(frame), True)):
            if rows is not None and is_plain(rows):
                values = self._as_numbers(rows)
                if values is not None:
                    checksums.append(Checksum(rows, weighted_sums(values), made_up))
        self.checksums = tuple(checksums)

    def without_rows(self) -> Factor:
        """The factor with no checksum on real rows. If it has changed, it refuses from then on."""
        if all(checksum.made_up for checksum in self.checksums):
            return self
        with suppress(SpecificationError):  # what was not restored cannot be tried
            self._require_restored()
            if not self._is_unchanged():
                never_agrees = Checksum(pd.DataFrame(), np.full(3, np.nan), made_up=True)
                return replace(self, checksums=(never_agrees,))
        return replace(self, checksums=tuple(c for c in self.checksums if c.made_up))

    def _is_unchanged(self) -> bool:
        if not self.checksums:
            return True
        values = self._as_numbers(self.checksums[0].rows)
        return values is not None and self.checksums[0].agrees(values)

    def _as_numbers(self, rows: pd.DataFrame) -> Array | None:
        """The values or the positions of the levels on `rows`; None if they cannot be computed."""
        try:
            value = self.run(self.code or "", rows, self.scope())
            if self.levels is None:
                return _as_matrix(value, self, rows)
            return self._level_positions(unboxed(value))[0].astype(float)
        except (KeyError, TypeError, ValueError):
            return None

    def scope(self) -> dict[str, object]:
        """The `transforms` as objects."""
        scope = {}
        for name, (kind, state) in self.transforms.items():
            scope[name] = kind.__new__(kind)
            scope[name].__dict__.update(state)
        return scope

    def transform_label(self, key: Hashable) -> str:
        """What one of the `transforms` is called in ``load(names=)``."""
        several = len(self.transforms) > 1
        return f"{self.name}[{list(self.transforms).index(key)}]" if several else self.name

    def supply(self, names: Mapping[str, Any]) -> None:
        """Take a transform that has seen the sample, or a categorical column, from the user."""
        for key in self.transforms:
            if hasattr(taught := names.get(self.transform_label(key)), "memorize_finish"):
                self.transforms[key] = (type(taught), vars(taught))
        for column in self.orders.keys() & names.keys():
            dtype = pd.Series(names[column], dtype="category").dtype
            self.orders[column] = (dtype.categories.tolist(), bool(dtype.ordered))

    def _require_restored(self) -> None:
        taught = "an instance of the transform's class that has memorized the sample"
        wanted = [
            *((name, value, "...") for name, value in self.namespace.items()),
            *((name, value, "the categorical column") for name, value in self.orders.items()),
            *((self.transform_label(k), value, taught) for k, value in self.transforms.items()),
        ]
        for name, value, what in wanted:
            if isinstance(value, Unavailable):
                raise SpecificationError(
                    f"The term {self.name!r} uses {name!r}, which could not be restored: "
                    f"{value.reason}. Pass it to load() as names={{{name!r}: {what}}}."
                )

    def announced(self, frame: pd.DataFrame) -> Evaluated:
        """`evaluate`, with a warning if a spline extrapolates."""
        overruns: list[Overrun] = []
        value = self.evaluate(frame, overruns)
        for overrun in (o for o in overruns if o.rows.any()):
            warn_once(
                self.name,
                f"The spline {self.name!r} is extrapolated beyond its boundary knots, "
                f"{overrun.lower:g} and {overrun.upper:g}, in "
                f"{describe_rows(frame.index, overrun.rows)}. Its end polynomials are continued, "
                "and soon stray. cr() continues as a straight line.",
                ExtrapolationWarning,
            )
        return value

    def run(
        self,
        code: str,
        frame: pd.DataFrame,
        scope: dict[str, object],
        overruns: list[Overrun] | None = None,
    ) -> Evaluated:
        """Any code on the factor's columns, with the further names `scope`."""
        outside = [] if overruns is None else overruns
        scope = {
            name: Spline(value, self.name, outside) if isinstance(value, Spline.KINDS) else value
            for name, value in scope.items()
        }
        constants = {name: plain_value(value) for name, value in self.namespace.items()}
        data = {name: self._as_fitted(frame[column]) for name, column in self.columns.items()}
        # Integer powers overflow and booleans add as "or", so arithmetic is tried in floats first.
        floats = {k: v.astype(float) if v.dtype.kind in "ib" else v for k, v in data.items()}
        failure: Exception | None = None
        attempts = [data] if self.name.startswith("C(") else [floats, data]
        if any(isinstance(column.dtype, pd.CategoricalDtype) for column in data.values()):
            attempts.append({name: uncategorized(column) for name, column in floats.items()})
        for columns in attempts:
            names = {**vars(patsy.builtins), **constants, **columns, **scope}
            try:
                with np.errstate(all="ignore"):
                    return eval(plain_literals(code), {**names, "Q": columns.__getitem__})
            except SpecificationError:
                raise
            except Exception as error:
                failure = error
        for column in data.values():
            refuse_non_numbers(column)
        raise SpecificationError(
            f"The term {self.name!r} cannot be computed from {listing(self.variables)}: "
            f"{type(failure).__name__}: {failure}. Check the term and the types of its columns."
        ) from failure

    def _as_fitted(self, column: pd.Series) -> pd.Series:
        """A column with the categories that it had in the sample, so that comparisons agree."""
        if column.name not in self.orders:
            if isinstance(column.dtype, pd.CategoricalDtype) and not _DECLARED.match(self.name):
                refuse_partly_labelled(column)  # it was not a categorical in the sample
            return column
        categories, ordered = self.orders[column.name]
        categories = [plain_value(category) for category in categories]
        if (unseen := ~column.isin(categories) & column.notna()).any():
            raise DataError(
                f"{column.name!r} has the level {listing(column[unseen].unique())} in "
                f"{describe_rows(column.index, unseen)}, but the model knows only "
                f"{listing(categories, 12)}. Recode it, or leave those rows out.",
                rows=column.index[unseen],
            )
        return column.astype("category").cat.set_categories(categories, ordered)

    def numbers(self, frame: pd.DataFrame, overruns: list[Overrun] | None = None) -> Array:
        """The unchecked values of a numeric factor, one column per basis function."""
        return _as_matrix(self.evaluate(frame, overruns), self, frame)

    def values(self, frame: pd.DataFrame) -> Array:
        """Checked values for new rows: level codes, or finite numbers in `width` columns."""
        self.require_rowwise()
        return self._checked(self.announced(frame), frame)

    def require_rowwise(self) -> None:
        if not self.rowwise:
            raise SpecificationError(
                f"In the term {self.name!r} a row's value depends on the other rows, so it would "
                "change its meaning on new data. Use center() or standardize(), which remember "
                "the sample, or compute it as a column first."
            )

    def _checked(self, value: Evaluated, frame: pd.DataFrame) -> Array:
        if self.levels is not None:
            self._refuse_infinities(frame)
            return self._codes(unboxed(value), frame)
        numbers = _as_matrix(value, self, frame)
        if not np.isfinite(numbers).all():
            self._refuse_infinities(frame)
            bad = ~np.isfinite(numbers).all(axis=1)
            raise DataError(
                f"The term {self.name!r} is undefined in {describe_rows(frame.index, bad)}, where "
                + ", ".join(
                    f"{c!r} is {listing(frame[c][bad].unique(), 3)}" for c in self.variables
                )
                + (". A log needs positive values" if "log" in self.name else "")
                + ". Correct those values, leave the rows out, or change the term.",
                rows=frame.index[bad],
            )
        return numbers

    def _refuse_infinities(self, frame: pd.DataFrame) -> None:
        for column in self.variables:
            if frame[column].dtype.kind == "f":
                as_numbers(frame[column])

    def _level_positions(self, value: Evaluated) -> tuple[Array, list[Label]]:
        """Each row's position in `levels`, or -1; and the values that are not among them."""
        codes, observed = categories_of(value)
        known = {plain_value(level): j for j, level in enumerate(self.levels or [])}
        positions = np.array([*(known.get(level, -1) for level in observed), -1])[codes]
        return positions, [level for level in observed if level not in known]

    def _codes(self, value: Evaluated, frame: pd.DataFrame) -> Array:
        codes_now, unseen = self._level_positions(value)
        if (codes_now < 0).any():
            known = [plain_value(level) for level in self.levels or []]
            problem = f"the level {listing(unseen)}" if unseen else "no level"
            raise DataError(
                f"{self.name!r} has {problem} in {describe_rows(frame.index, codes_now < 0)}, but "
                f"the model knows only {listing(known, 12)}. Recode {listing(self.variables)}, or "
                "leave those rows out.",
                rows=frame.index[codes_now < 0],
            )
        return codes_now


def _is_boxed(value: Evaluated) -> bool:
    """Whether a value came from patsy's C()."""
    return isinstance(value, _CategoricalBox)


def unboxed(value: Evaluated) -> Evaluated:
    """The values inside patsy's C(), or the value itself."""
    return value.data if _is_boxed(value) else value


def _as_matrix(value: Evaluated, factor: Factor, frame: pd.DataFrame) -> Array:
    if isinstance(value, pd.Series) and value.dtype.kind not in "biuf":
        value = as_numbers(value)
    numbers = np.asarray(value, dtype=float)
    if numbers.ndim not in (1, 2) or len(numbers) != len(frame):
        raise SpecificationError(
            f"The term {factor.name!r} must give one value per row of the data. "
            "Build it from the data's columns."
        )
    return numbers[:, None] if numbers.ndim == 1 else numbers


def transform_plan(expression: Expression) -> dict[str, Any]:
    """patsy's plan for the stateful transforms: their objects, their passes and their code."""
    state: dict[str, Any] = {}
    environment = patsy.EvalEnvironment([expression.namespace])
    patsy.EvalFactor(expression.code).memorize_passes_needed(state, environment)
    return state


def with_state(expression: Expression, frame: pd.DataFrame, repeats: Array | None = None) -> Factor:
    """The factor, with its stateful transforms fitted to `frame`."""
    name = expression.code
    factor = Factor(name, None, expression.columns, expression.namespace)
    if len(expression.columns) == 1 and name in [
        spelling for key in expression.columns for spelling in (key, quote(key), f'Q("{key}")')
    ]:
        return factor
    for column in [] if _DECLARED.match(name) else factor.variables:
        if isinstance(dtype := frame[column].dtype, pd.CategoricalDtype):
            factor.orders[column] = (dtype.categories.tolist(), bool(dtype.ordered))
    refuse_bitwise(name, lambda operand: factor.run(operand, frame, {}))
    state = transform_plan(expression)
    factor.code = state["eval_code"]
    if expression.taught is not None:
        factor.transforms.update(expression.taught)
        return factor
    transforms = state["transforms"]
    if repeats is not None and not all(
        takes_frequencies(transform, state["memorize_code"][key], factor.columns)
        for key, transform in transforms.items()
    ):
        check_repeated_rows(int(repeats.sum()), len(factor.variables), name)
        frame = frame[factor.variables].iloc[np.repeat(np.arange(len(frame)), repeats.astype(int))]
        repeats = None
    for keys in state["pass_bins"]:
        for key in keys:
            transform = transforms[key]
            if repeats is not None:
                transform = WeightedTransform(transform, name, repeats)
            factor.run(state["memorize_code"][key], frame, {**transforms, key: transform})
            try:
                transform.memorize_finish()
            except (TypeError, ValueError) as error:
                for column in factor.variables:
                    refuse_non_numbers(frame[column])
                raise SpecificationError(f"The term {name!r} cannot be built: {error}") from None
    for key, transform in transforms.items():
        factor.transforms[key] = (type(transform), vars(transform))
    return factor


def outcome_of(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    """The left-hand side of a formula, in its own type and with its missing values."""
    value = unboxed(with_state(expression, frame).evaluate(frame))
    if np.ndim(value) != 1 or len(value) != len(frame):
        raise SpecificationError(f"The outcome {expression.code!r} must be one value per row.")
    series = value if isinstance(value, pd.Series) else pd.Series(value, index=frame.index)
    bare = len(expression.columns) == 1 and expression.code.startswith("Q(")
    return series.rename(next(iter(expression.columns.values())) if bare else expression.code)


def learn_factor(
    expression: Expression, frame: pd.DataFrame, repeats: Array | None = None
) -> tuple[Factor, Array, object]:
    """A factor fitted to `frame`, its values there, and the contrast that C() was given."""
    factor = with_state(expression, frame, repeats)
    value = factor.announced(frame)
    if not hasattr(unboxed(value), "dtype") and not isinstance(value, pd.DataFrame):
        value = value if _is_boxed(value) else np.asarray(value)
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    if kind in "mM":
        raise DataError(
            f"The term {factor.name!r} holds dates or durations. Convert it to a number, such as "
            f"years since a start, or write C({factor.name}) for one dummy per value."
        )
    # A boolean column is the 0/1 variable that it stands for; a condition gets a level's name.
    if _is_boxed(value) or kind in "OUS" or (kind == "b" and factor.code is not None):
        if np.ndim(unboxed(value)) != 1 or len(unboxed(value)) != len(frame):
            raise SpecificationError(f"The term {factor.name!r} must give one value per row.")
        if not _is_boxed(value) and kind != "b":
            _check_categories(factor, pd.Series(value), frame)
        observed = categories_of(unboxed(value))[1]
        declared = value.levels if _is_boxed(value) else None
        factor.levels = observed if declared is None else [v for v in declared if v in observed]
        if len(observed) == 1:
            raise DataError(
                f"{factor.name!r} takes the single value {listing(observed)} in the sample, so its "
                "effect cannot be estimated. Remove it from the formula."
            )
        warn_of_look_alikes(factor.name, observed)
        warn_of_rounded_ids(factor.name, observed)
    values = factor._checked(value, frame)
    factor.width = 1 if values.ndim == 1 else values.shape[1]
    factor.rowwise = (
        factor.code is None or factor.is_plain_category or _is_rowwise(factor, values, frame)
    )
    if repeats is not None and not factor.rowwise:
        raise SpecificationError(
            f"The term {factor.name!r} depends on other rows, and would not count freq_weights. "
            "Compute it as a column first, or use center() or standardize()."
        )
    if factor.rowwise and factor.variables and may_change(factor.namespace.values()):
        factor.record_checksums(frame)
    return factor, values, value.contrast if _is_boxed(value) else None


def _check_categories(factor: Factor, value: pd.Series, frame: pd.DataFrame) -> None:
    """Check that a term without C() is not numbers that were read as labels or text."""
    if is_text(value):
        refuse = refuse_non_numbers if is_partly_labelled(value) else refuse_numeric_text
        for column in factor.variables:
            refuse(frame[column])
    else:
        check_undeclared_factor(value, factor.name)


def _is_rowwise(factor: Factor, values: Array, frame: pd.DataFrame) -> bool:
    """Whether a few rows get the same values alone as they do among all the others."""
    spread = np.linspace(len(frame) - 1, 0, min(len(frame), 200)).astype(int)
    probes = [spread[::30], spread[:1]]
    for column in factor.variables:  # a column's extremes have other means and quantiles than it
        ranked = spread[np.argsort(categories_of(frame[column].iloc[spread])[0])]
        probes += [ranked[: len(ranked) // 4 + 1], ranked[-len(ranked) // 4 :]]
    for rows in probes:
        try:
            alone = factor.values(frame.iloc[rows])
        except ValueError:
            return False
        if not np.allclose(alone, values[rows], rtol=1e-9, atol=1e-12 * np.abs(alone).max()):
            return False
    return True
