"""Notes on effects that move a column but hold a derived one fixed, and on `by=` groups."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from twopart.base.data.frames import quote
from twopart.base.data.sample import Groups, Sample, column_specs
from twopart.base.design.design import Design, variables_of
from twopart.base.effects.relations import (
    ColumnTerm,
    Relation,
    apart_by_chance,
    exclusive_sets,
    find_relations,
    screening_rows,
)
from twopart.base.exceptions import SpecificationWarning, listing, warn
from twopart.base.formulas.factors import Factor
from twopart.base.numerics.threads import on_serial_blas
from twopart.base.types import Array, is_single

_MOST_LEVELS = 12  # of a category whose levels are tried as factors of a product


def _numbers(column: Hashable, frame: pd.DataFrame) -> Array:
    return frame[column].to_numpy(float)


def _level(column: Hashable, level: Hashable, frame: pd.DataFrame) -> Array:
    return np.where(frame[column].isna(), np.nan, frame[column].isin([level]))


def _evaluated(factor: Factor, frame: pd.DataFrame) -> Array:
    return factor.numbers(frame)[:, 0]


def model_terms(designs: Sequence[Design], frame: pd.DataFrame) -> list[ColumnTerm]:
    """The numeric columns that the designs read, then what the designs make of single columns."""
    terms = [
        ColumnTerm(column, quote(column), partial(_numbers, column))
        for column in variables_of(designs)
        if frame[column].dtype.kind in "biuf"
    ]
    factors = {name: factor for design in designs for name, factor in design.factors.items()}
    for factor in factors.values():
        if len(factor.variables) != 1 or not factor.rowwise:
            continue
        (column,) = factor.variables
        if factor.levels is None:
            if factor.width == 1 and factor.code is not None and factor.name != quote(column):
                terms.append(
                    ColumnTerm(column, factor.name, partial(_evaluated, factor), plain=False)
                )
        elif factor.is_plain_category and len(factor.levels) <= _MOST_LEVELS:
            for level in factor.levels:
                spelling = f"({quote(column)} == {listing([level])})"
                terms.append(
                    ColumnTerm(column, spelling, partial(_level, column, level), plain=False)
                )
    return terms


def _is_broken(relation: Relation, moved: Collection[Hashable], after: pd.DataFrame | None) -> bool:
    if after is None:
        return True
    both = relation.made.column in moved and any(s.column in moved for s in relation.sources)
    return not both and not relation.holds(after)


def _relation_note(relation: Relation) -> str:
    made = relation.made.column
    sources = " and ".join(repr(c) for c in dict.fromkeys(s.column for s in relation.sources))
    return (
        f"{made!r} is made from {sources}, but this moves one and holds the other fixed, so it is "
        f"not the whole effect. In the formula, replace {quote(made)} with {relation.spelling}."
    )


def _dummy_notes(
    columns: Sequence[Hashable],
    sample: Sample,
    rows: Array,
    moved: Collection[Hashable],
    after: pd.DataFrame | None,
) -> Iterator[str]:
    screen = sample.frame.iloc[rows]
    likely = [c for c in columns if set(np.unique(_numbers(c, screen))) == {0, 1}]
    if not any(column in moved for column in likely):
        return
    complete = sample.frame[likely].notna().all(axis=1).to_numpy()
    known = sample.frame[likely][complete]
    names = [c for c in likely if ((known[c] == 0) | (known[c] == 1)).all()]
    dummies = [known[name].to_numpy() == 1 for name in names]
    for members in exclusive_sets(dummies, [j for j, name in enumerate(names) if name in moved]):
        chosen = [names[j] for j in members]
        if apart_by_chance(
            [dummies[j] for j in members], sample.source, sample.positions[complete]
        ):
            continue
        if after is None or (sum(_numbers(name, after) for name in chosen) > np.ones(1)).any():
            yield (
                f"The dummies {listing(chosen)} are never 1 together, but this sets one to 1 in "
                "rows where another stays 1. Join them in one column, as in data['group'] = "
                f"data[{chosen!r}].astype(float) @ range(1, {len(chosen) + 1}), and in the formula "
                "replace them with C(group)."
            )


@on_serial_blas
def derived_column_notes(
    designs: Sequence[Design],
    sample: Sample,
    moved: Collection[Hashable],
    after: pd.DataFrame | None = None,
) -> list[str]:
    """Warn of each derived column that stays fixed while `moved` change, and return the notes.

    Without `after`, each of them moves alone, as in a derivative. With it they move together, and
    it is the sample's frame after the change. A replicate or a partition is not checked again.
    """
    if sample.draws is not None or sample.is_part or not moved or len(variables_of(designs)) < 2:
        return []
    frame = sample.frame
    terms = model_terms(designs, frame)
    columns = [term.column for term in terms if term.plain]
    if not columns or not any(term.column in moved for term in terms):
        return []
    rows = screening_rows([frame[column].to_numpy() for column in columns])
    if len(rows) < 10:
        return []
    relations = find_relations(terms, frame, rows, moved)
    notes = [_relation_note(r) for r in relations if _is_broken(r, moved, after)]
    made = [relation.made.column for relation in relations]
    notes += _dummy_notes([c for c in columns if c not in made], sample, rows, moved, after)
    for note in notes:
        warn(note, SpecificationWarning)
    return notes


def _with_own_coefficients(
    designs: Sequence[Design], moved: Collection[Hashable], frame: pd.DataFrame, groups: Groups
) -> list[Hashable]:
    """The categories and dummies among `moved` that are the groups under another name.

    The years since a law are an example, if each has a coefficient.
    """
    aligned = []
    for column in moved:
        codes, values = pd.factorize(frame[column], use_na_sentinel=False)
        category = any(f.levels is not None for d in designs for f in d.factors_of(column))
        levels = Groups("", codes, range(len(values)))
        if (category or len(values) == 2) and (
            groups.inside(levels).all() or levels.inside(groups).all()
        ):
            aligned.append(column)
    return aligned if any(len(design.columns_of(aligned)) > 1 for design in designs) else []


def by_notes(
    designs: Sequence[Design],
    moved: Collection[Hashable],
    by: object,
    frame: pd.DataFrame | None = None,
    groups: Groups | None = None,
) -> list[str]:
    """Say so if no term lets the effect of the columns `moved` differ between the groups `by`.

    If some of those columns may be discrete, give the sample's `frame` and its `groups`.
    """
    if by is None:
        return []
    if frame is not None and groups is not None:
        separate = _with_own_coefficients(designs, moved, frame, groups)
        moved = [column for column in moved if column not in separate]
    names = [spec if is_single(spec) else getattr(spec, "name", None) for spec in column_specs(by)]
    terms = [
        {column for name in product.factors for column in design.factors[name].variables}
        for design in designs
        for product in design.products
    ]
    # Groups that are not columns of the model may stand for any column that is.
    in_model = all(name in variables_of(designs) for name in names)
    alone = []
    for column in moved:
        partners = {other for term in terms if column in term for other in term} - {column}
        interacts = partners.intersection(names) if in_model else partners
        if not interacts and column not in names:
            alone.append(column)
    if not alone:
        return []
    return [
        f"No term interacts {listing(alone)} with the groups, so their differences show only the "
        "model's functional form at each group's covariates. To estimate one, add the interaction."
    ]
