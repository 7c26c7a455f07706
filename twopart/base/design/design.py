"""Design matrices that can be rebuilt on new rows, differentiated and saved.

patsy decides the coding and the column names. The matrices are assembled here, which is faster
and lets a change to one variable rebuild only the columns that hold it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import patsy

from twopart.base.data.frames import as_frame, frame_of, get_column, is_missing, normalize
from twopart.base.design.aliases import Aliases
from twopart.base.exceptions import DataError, SpecificationError
from twopart.base.formulas.derivative import factor_derivative
from twopart.base.formulas.factors import Factor, learn_factor
from twopart.base.formulas.formula import Formula
from twopart.base.formulas.products import Product, assemble
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.memory import check_memory
from twopart.base.types import Array, Label, NewData


@dataclass(frozen=True)
class Design:
    """The recipe for one equation's design matrix. It holds no rows.

    In a model built from arrays, `exog_names` are the columns of its `exog` argument. `offsets`
    names the factors that are added to the index as they are; its matrices carry their sum.
    With `aliases`, some columns are omitted, and rows that would need them are refused.
    """

    names: list[str]
    factors: dict[str, Factor]
    products: list[Product]
    exog_names: list[str] | None = field(default=None, kw_only=True)
    offsets: tuple[str, ...] = field(default=(), kw_only=True)
    aliases: Aliases | None = field(default=None, kw_only=True)

    @classmethod
    def learn(
        cls, formula: Formula, frame: pd.DataFrame, repeats: Array | None = None
    ) -> tuple[Design, Matrix]:
        """The design of `formula` on the complete rows `frame`, and its matrix there.

        Centres and knots are those of the rows when each stands `repeats` times.
        """
        factors = {}
        values = {}
        probes = {}
        for code, expression in formula.factors.items():
            factors[code], values[code], contrast = learn_factor(expression, frame, repeats)
            probes[code] = _Probe(factors[code], contrast)
        for code in formula.offsets:
            factors[code] = _as_offset(factors[code], code)
        _check_size(formula, probes, len(frame))
        estimated = [term for term in formula.terms if set(term).isdisjoint(formula.offsets)]
        terms = [patsy.Term([probes[code] for code in term]) for term in estimated]
        try:
            (info,) = patsy.design_matrix_builders([terms], lambda: iter([{}]), 0)
        except (patsy.PatsyError, ValueError) as error:
            raise SpecificationError(
                f"The formula {formula.text!r} cannot be coded: {error}. A reference level must "
                "occur in the sample."
            ) from None
        products = []
        start = 0
        for term, codings in info.term_codings.items():
            for coding in codings:
                contrasts = {f.name(): c.matrix for f, c in coding.contrast_matrices.items()}
                names = tuple(f.name() for f in coding.factors)
                products.append(Product(term.name(), names, contrasts, start, coding.num_columns))
                start += coding.num_columns
        design = cls(list(info.column_names), factors, products, offsets=formula.offsets)
        offset = _total([values[code] for code in formula.offsets])
        return design, assemble(products, values, len(frame)).with_offset(offset)

    @classmethod
    def of_columns(cls, columns: Sequence[Label], constant: Label = None) -> Design:
        """The design whose matrix is the given numeric columns; `constant` names the ones."""
        factors = {str(c): Factor.of_column(c) for c in columns if c != constant}
        products = [
            Product(str(c), () if c == constant else (str(c),), {}, j, 1)
            for j, c in enumerate(columns)
        ]
        return cls([str(c) for c in columns], factors, products)

    @property
    def variables(self) -> list[Label]:
        """The data columns that the design reads, in order of appearance."""
        return list(dict.fromkeys(v for f in self.factors.values() for v in f.variables))

    @property
    def terms(self) -> dict[str, list[int]]:
        """The columns of each term."""
        terms: dict[str, list[int]] = {}
        for p in self.products:
            if p.width:
                terms.setdefault(p.term, []).extend(range(p.start, p.start + p.width))
        return terms

    @property
    def constants(self) -> list[int]:
        """The position of the column of ones, if there is one."""
        return [p.start for p in self.products if p.width and not p.factors]

    @property
    def omitted(self) -> list[str]:
        """The names of the redundant columns that were left out."""
        return [self.aliases.names[j] for j in self.aliases.omitted] if self.aliases else []

    def without(self, columns: Array) -> Design:
        """The design less some columns, in increasing order. It refuses no rows."""
        products = [product.without(columns) for product in self.products]
        names = np.delete(np.array(self.names, object), columns).tolist()
        return replace(self, names=names, products=products, aliases=None)

    def omitting(self, aliases: Aliases) -> Design:
        """The design without its redundant columns."""
        return replace(self.without(aliases.omitted), aliases=aliases)

    def undetermined(self, frame: pd.DataFrame) -> Array:
        """Whether each of some complete, normalised rows would need an omitted column."""
        if self.aliases is None:
            return np.zeros(len(frame), bool)
        return self.aliases.undetermined(self._related(self.aliases, frame))

    def factors_of(self, variable: Label) -> list[Factor]:
        """The factors that read `variable`."""
        return [factor for factor in self.factors.values() if variable in factor.variables]

    def columns_of(self, variables: Collection[Label]) -> Array:
        """The positions of the columns that depend on any of `variables`."""
        spans = [range(p.start, p.start + p.width) for p in self.holding(variables)]
        return np.fromiter(itertools.chain(*spans), dtype=np.intp)

    def depends_on(self, variables: Collection[Label]) -> bool:
        """Whether a column, an omitted column or an offset reads any of `variables`."""
        return bool(self._reading(variables))

    def offsets_of(self, variables: Collection[Label]) -> list[Factor]:
        """The offsets that depend on any of `variables`."""
        reading = self._reading(variables)
        return [self.factors[name] for name in self.offsets if name in reading]

    def without_offsets(self) -> Design:
        if not self.offsets:
            return self
        factors = {name: f for name, f in self.factors.items() if name not in self.offsets}
        return replace(self, factors=factors, offsets=())

    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """The design matrix of complete, normalised rows."""
        if self.aliases is not None:
            self.aliases.check(self._related(self.aliases, frame), frame.index)
        columns = assemble(self.products, self._values(self.products, frame), len(frame))
        return columns.with_offset(self._offset(frame))

    def rebuild(self, frame: pd.DataFrame, variables: Collection[Label]) -> Matrix:
        """Only the columns `columns_of(variables)`, with the offset if it depends on them too."""
        products = self.holding(variables)
        if self.aliases is not None:
            aliases = self.aliases.involving(self._among_all(products))
            aliases.check(self._related(aliases, frame), frame.index)
        columns = assemble(products, self._values(products, frame), len(frame))
        return columns.with_offset(self._offset(frame) if self.offsets_of(variables) else None)

    def derivative(self, frame: pd.DataFrame, variable: Label, span: tuple[float, float]) -> Matrix:
        """The derivative of `rebuild` in one variable, with categories held fixed."""
        offsets = [f for f in self.factors_of(variable) if f.name in self.offsets]
        slopes = [factor_derivative(factor, frame, variable, span) for factor in offsets]
        products = self.holding([variable])
        columns = self._slopes([p.whole for p in products], frame, variable, span)
        if self.aliases is not None:
            columns = columns.placed(
                positions := self._among_all(products), len(self.aliases.names)
            )
            self.aliases.involving(positions).check(columns, frame.index, slopes=True)
            columns = columns.select(np.intersect1d(positions, self.aliases.kept))
        return columns.with_offset(_total(slopes))

    def _slopes(
        self,
        products: list[Product],
        frame: pd.DataFrame,
        variable: Label,
        span: tuple[float, float],
    ) -> Matrix:
        if [p.factors for p in products] == [(str(variable),)] and not products[0].contrasts:
            return Matrix.ones(len(frame))  # the variable itself, alone
        widths = [p.width for p in products]
        total = Matrix(len(frame), sum(widths), ())
        values = self._values([p for p in products if len(p.factors) > 1], frame)
        for factor in self.factors_of(variable):
            if factor.levels is None and factor.name not in self.offsets:
                slope = {**values, factor.name: factor_derivative(factor, frame, variable, span)}
                held = [p for p in products if factor.name in p.factors]
                where = np.flatnonzero(
                    np.repeat([factor.name in p.factors for p in products], widths)
                )
                total += assemble(held, slope, len(frame)).placed(where, total.width)
        return total

    def without_intercept(self) -> Design:
        """The design less its first column, the constant, which absorbed effects replace."""
        products = [replace(p, start=p.start - 1) for p in self.products[1:]]
        return replace(self, names=self.names[1:], products=products)

    def with_factor(self, old: str, new: Factor) -> Design:
        """The design with the one-column numeric factor `old` replaced in every term."""

        def renamed(label: str) -> str:
            return f":{label}:".replace(f":{old}:", f":{new.name}:")[1:-1]

        products = [
            replace(
                p,
                term=renamed(p.term),
                factors=tuple(new.name if f == old else f for f in p.factors),
            )
            for p in self.products
        ]
        factors = [new if name == old else factor for name, factor in self.factors.items()]
        names = [renamed(name) for name in self.names]
        aliases = self.aliases and replace(self.aliases, names=[*map(renamed, self.aliases.names)])
        named = {f.name: f for f in factors}
        return replace(self, names=names, factors=named, products=products, aliases=aliases)

    def _spans(self) -> Iterator[tuple[Product, range]]:
        """Each product with its positions when no column is omitted."""
        ends = itertools.accumulate((p.whole.width for p in self.products), initial=0)
        return zip(self.products, itertools.starmap(range, itertools.pairwise(ends)), strict=True)

    def _among_all(self, products: list[Product]) -> Array:
        wanted = set(map(id, products))
        return np.array([j for p, span in self._spans() if id(p) in wanted for j in span], np.intp)

    def _related(self, aliases: Aliases, frame: pd.DataFrame) -> Matrix:
        """All the columns, of which only the terms that `aliases` relates are filled in."""
        related = np.asarray(aliases.relations.any(axis=1))
        products = [p for p, span in self._spans() if related[span].any()]
        columns = assemble([p.whole for p in products], self._values(products, frame), len(frame))
        return aliases.less_effects(
            columns.placed(self._among_all(products), len(aliases.names)), frame
        )

    def _offset(self, frame: pd.DataFrame) -> Array | None:
        return _total([self.factors[name].values(frame) for name in self.offsets])

    def _reading(self, variables: Collection[Label]) -> set[str]:
        return {f.name for variable in variables for f in self.factors_of(variable)}

    def holding(self, variables: Collection[Label]) -> list[Product]:
        names = self._reading(variables)
        return [p for p in self.products if names.intersection(p.factors)]

    def _values(self, products: list[Product], frame: pd.DataFrame) -> dict[str, Array]:
        names = dict.fromkeys(name for p in products for name in p.factors)
        return {name: self.factors[name].values(frame) for name in names}


def _as_offset(factor: Factor, name: str) -> Factor:
    if factor.levels is not None or factor.width > 1:
        raise SpecificationError(
            f"The term {name!r} must give one number per row, not categories or several columns. "
            "Compute the offset as a numeric column; multiply a condition by 1."
        )
    return replace(factor, name=name)


def _total(columns: Sequence[Array]) -> Array | None:
    return np.hstack(columns).sum(axis=1) if columns else None


class _Probe:
    """A patsy factor that shows the type of an evaluated `Factor`, without its rows."""

    origin = None

    def __init__(self, factor: Factor, contrast: object) -> None:
        self.factor = factor
        self.contrast = contrast

    @property
    def has_one_entry(self) -> bool:
        """Whether each row has at most one entry in the factor's columns."""
        plain = self.contrast is None or self.contrast is patsy.Treatment
        return self.factor.width == 1 and (plain or isinstance(self.contrast, patsy.Treatment))

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        if self.factor.levels is None:
            return np.zeros((1, self.factor.width))
        return patsy.builtins.C([], self.contrast, self.factor.levels)


def _check_size(formula: Formula, probes: Mapping[str, _Probe], rows: int) -> None:
    """Refuse a design that will not fit, before its columns are named."""
    sizes = {}
    dense = 0
    for term in formula.terms:
        term_probes = [probes[code] for code in term]
        size = math.prod(len(p.factor.levels or []) or p.factor.width for p in term_probes)
        sizes[":".join(term)] = size
        dense += 1 if all(p.has_one_entry for p in term_probes) else size
    check_memory(rows, dense, sum(sizes.values()), max(sizes, key=sizes.__getitem__))


def variables_of(designs: Iterable[Design]) -> list[Label]:
    """The data columns that any of the designs reads, in order of appearance."""
    return list(dict.fromkeys(v for design in designs for v in design.variables))


def new_rows(
    data: NewData, designs: Sequence[Design], others: Sequence[Label] = ()
) -> tuple[pd.DataFrame, Array, pd.Index]:
    """The complete rows of new data, normalised; which rows they are; and the data's index.

    A bare array has the columns of `exog`, or else those of one design of plain columns. `others`
    are columns that are needed beside the designs'.
    """
    if isinstance(data, np.ndarray | list | tuple) and not getattr(
        getattr(data, "dtype", None), "names", None
    ):
        data = _named(np.atleast_2d(np.asarray(data)), designs)
    source = as_frame(data)
    columns = {
        v: get_column(source, v, "The model's column") for v in [*variables_of(designs), *others]
    }
    complete = np.ones(len(source), dtype=bool)
    for column in columns.values():
        complete &= ~is_missing(column)
    if not complete.all():
        columns = {name: column[complete] for name, column in columns.items()}
    frame = frame_of({name: normalize(c) for name, c in columns.items()}, source.index[complete])
    return frame, complete, source.index


def _named(array: Array, designs: Sequence[Design]) -> pd.DataFrame:
    needed = set(map(str, variables_of(designs)))
    layouts = [d.exog_names or [] for d in designs] + [(d.aliases or d).names for d in designs]
    names = next((n for n in layouts if len(n) == array.shape[1] and needed <= set(n)), None)
    if names is None:
        raise DataError(
            f"An array with {array.shape[1]} columns cannot be matched to the model. "
            f"Pass a DataFrame with the columns {variables_of(designs)}."
        )
    labels = {str(v): v for v in variables_of(designs)}
    return pd.DataFrame(array, columns=[labels.get(name, name) for name in names])
