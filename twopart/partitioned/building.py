"""From a formula and a Dask data frame to the problem of its pilot."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, cast

import cloudpickle
import numpy as np
import pandas as pd
import patsy

from twopart.base.data.conditions import check_query
from twopart.base.data.frames import is_partitioned
from twopart.base.data.groups import column_specs
from twopart.base.data.heaps import warn_of_codes
from twopart.base.data.sample import Sample
from twopart.base.design.absorb import Term, split_bar
from twopart.base.design.copying import Copier
from twopart.base.design.design import Design
from twopart.base.design.factors import learn_factor, outcome_of, unboxed, with_state
from twopart.base.design.formula import Expression, Formula, parse_formula
from twopart.base.exceptions import (
    CollinearityError,
    DataError,
    among_some_rows,
    collected_warnings,
    warn,
)
from twopart.base.saving.unpickling import load_function
from twopart.base.types import Array, Collinear, Column, Condition, Label, is_single
from twopart.demand.reading import Reading, Request
from twopart.estimation.two_part import TwoPartProblem
from twopart.families.names import check_family
from twopart.partitioned import pilot as pilots
from twopart.partitioned.cells import Key
from twopart.partitioned.columns import selectable
from twopart.partitioned.glance import Scout
from twopart.partitioned.passes import Passes
from twopart.partitioned.pilot import Pilot
from twopart.partitioned.probing import RowFunction, is_rowwise, probe_of
from twopart.partitioned.problem import PilotProblem, piloted
from twopart.partitioned.reading import Reader
from twopart.partitioned.requests import (
    AS_A_COLUMN,
    check_named,
    check_rowwise,
    columns_of,
    query_of,
    refuse,
    refuse_given,
)
from twopart.partitioned.transforms import check_transforms, teach
from twopart.partitioned.witnesses import evenly

if TYPE_CHECKING:
    from dask.dataframe import DataFrame

_BREAKING = 200  # rows that a partition gives against the pilot's collinearity


@dataclass(frozen=True)
class Order:
    """The arguments of `from_formula`. `make` builds the problem in memory.

    `check_absorbing` refuses the options that take no absorbed effects.
    """

    formula: str
    extensive: str | None
    subset: Condition | None
    request: Request
    env: patsy.EvalEnvironment
    family: str | None
    collinear: Collinear
    make: Callable[[Reading, Collinear], TwoPartProblem]
    check_absorbing: Callable[[], None]


def _assigned(data: DataFrame, spec: Column, role: str) -> tuple[DataFrame, Column]:
    """A Dask Series becomes a column."""
    if not is_partitioned(spec):
        return data, spec
    name = f"{role}: {getattr(spec, 'name', None)}"
    return data.assign(**{name: spec}), name


def _parsed(order: Order, probe: pd.DataFrame) -> tuple[list[Formula], list[Term]]:
    """The formulas, and all the terms that they absorb."""
    empty = pd.DataFrame(columns=probe.columns, index=probe.index[:0], dtype=object)
    formulas: list[Formula] = []
    absorbed: list[Term] = []
    for text in (order.formula, order.extensive):
        if text is not None:
            text, bar = split_bar(text, empty)
            formulas.append(parse_formula(text, empty, order.env, outcome=not formulas))
            absorbed += bar or ()
    if absorbed:
        order.check_absorbing()
    return formulas, absorbed


def _check_term(term: Expression, probe: pd.DataFrame) -> None:
    check_transforms(term)
    for name, value in term.namespace.items():
        if is_partitioned(value) or (name == term.code and not is_single(value)):
            refuse(f"The vector {name!r} in a formula", AS_A_COLUMN)
    rowwise = True
    with suppress(ValueError), collected_warnings():  # the made-up rows may not suit it
        rowwise = learn_factor(term, probe)[0].rowwise
    if not rowwise:
        _refuse_term(term.code)


def _check_values(term: Expression, frame: pd.DataFrame) -> None:
    """Try a term again on real values, among which rows can share a person or a place."""
    with collected_warnings():
        factor = with_state(term, frame)

    def values(rows: pd.DataFrame) -> Array:
        found = np.asarray(unboxed(factor.evaluate(rows)))
        return found if found.ndim == 1 else found @ np.sqrt(np.arange(found.shape[1]) + 1)

    if factor.code is not None and not is_rowwise(values, frame[factor.variables]):
        _refuse_term(term.code)


def _refuse_term(name: str) -> None:
    remedy = f"Use center() or standardize(). Or {AS_A_COLUMN[0].lower()}{AS_A_COLUMN[1:]}"
    refuse(f"The term {name!r}, in which a row's value depends on the other rows,", remedy)


def _breaking(designs: Sequence[Design], sample: Sample, y: Array) -> Array:
    """Rows in which the columns that the pilot found redundant are not."""
    rows = [np.arange(0)]
    for design in designs:
        broken = design.undetermined(sample.frame)
        rows += [evenly(np.flatnonzero(broken & side), _BREAKING) for side in (y > 0, y == 0)]
    return np.concatenate(rows)


def _problem(
    order: Order, pilot: Pilot, taught: Mapping[str, Expression], collinear: Collinear
) -> TwoPartProblem:
    reading = order.request.formulas(
        order.formula, [order.extensive], pilot.rows, order.subset, order.env, taught=taught
    )
    for factor in (f for e in reading.equations for f in e.design.factors.values()):
        if not factor.rowwise:
            _refuse_term(factor.name)
    if adopted := reading.sample.source.columns.difference(pilot.rows.columns).tolist():
        refuse(f"The vector {adopted[0]!r} in a formula", AS_A_COLUMN)
    reading = replace(reading, dropped=pilot.glance.dropped_outcomes)
    found = order.make(replace(reading, sample=pilot.sample), collinear)
    return replace(found, mean_amount=pilot.glance.amount / pilot.sample.count(pilot.y > 0))


def _identified(order: Order, pilot: Pilot, taught: Mapping[str, Expression]) -> Pilot:
    """A pilot in which columns are collinear only if they are so in all the rows."""
    omitted: list[str] = []
    while not pilot.is_whole:
        with collected_warnings():
            loose = _problem(order, pilot, taught, "drop")
        if loose.omitted in ([], omitted):
            break
        omitted = loose.omitted
        pilot = pilot.picking(partial(_breaking, list(loose.designs.values())))
    return pilot


def _announced(order: Order, pilot: Pilot, taught: Mapping[str, Expression]) -> TwoPartProblem:
    """The problem, with its warnings unless it omits columns and may have to be built again."""
    with collected_warnings() as heard:
        problem = _problem(order, pilot, taught, order.collinear)
    for warning in [] if problem.omitted else heard:
        warn(str(warning), type(warning))
    return problem


def pilot_problem(order: Order, frame: object, progress: bool | None) -> PilotProblem:
    """One pass; more for stateful transforms, or a pilot that is too small or collinear."""
    if getattr(frame, "ndim", 2) != 2:
        raise DataError("data is a Dask Series. Give the frame that has the formula's columns.")
    weighting = order.request.weighting
    refuse_given({"freq_weights": weighting.freq_weights})
    refuse_given(
        {"survey": weighting.survey}, "Give weights=, and cov_kwds={'groups': ..., 'strata': ...}."
    )
    data = selectable(cast("DataFrame", frame)).copy()
    data, weights = _assigned(data, weighting.weights, "weights")
    data, subset = _assigned(data, order.subset, "subset")
    label = data.index.name
    texts = f"{order.formula} {order.extensive or ''}"
    if isinstance(label, str) and label not in data.columns and label in texts:
        data = data.assign(**{label: data.index})
    probe = probe_of(data)
    rule = cast("RowFunction | None", subset)
    if is_partitioned(order.subset):
        rule = subset = itemgetter(subset)
    elif isinstance(subset, str):
        rule = query_of(subset, "subset")
        check_query(subset, "subset", rule.variables, probe.select_dtypes("number").head(0))
    elif subset is not None and not callable(subset):
        refuse("subset= as a vector", "Give a condition: 'age >= 21', or data['age'] >= 21.")
    if rule is not None:  # it keeps the values that its names have now
        rule = cast(RowFunction, load_function(cloudpickle.dumps(Copier().copy(rule))))
    check_named(weights, "weights")
    request = replace(order.request, weighting=replace(weighting, weights=weights))
    order = replace(order, request=request, subset=cast("Condition | None", subset))

    formulas, absorbed = _parsed(order, probe)
    outcome = formulas[0].outcome
    assert outcome is not None
    terms = {code: term for formula in formulas for code, term in formula.factors.items()}
    for term in terms.values():
        _check_term(term, probe)
    check_rowwise(partial(outcome_of, outcome), "An outcome", probe)
    markets = [] if request.market is None else column_specs(request.market)
    for spec in markets:
        check_named(spec, "market")
    keys = [Key(spec, "market") for spec in markets]
    keys += [Key(column, "absorbed") for term in absorbed for column in term.columns]
    required: list[Label] = [*outcome.columns.values(), *(v for f in formulas for v in f.variables)]
    required += [column for term in absorbed for column in term.columns]
    specs = [*((own, "market=") for own in markets), *((name, "model's") for name in required)]
    required += [request.market] if markets and is_single(request.market) else []
    specs += [
        (own, role) for own, role in ((weights, "weights="), (rule, "subset=")) if own is not None
    ]
    columns = list(dict.fromkeys(c for spec, role in specs for c in columns_of(spec, role, probe)))

    passes = Passes(data, progress)
    family = None if order.family is None else check_family(order.family)
    reader = Reader(outcome, required, rule, cast(Label, weights), request.missing, family)
    taught = teach(passes, columns, reader, terms)
    price = next(name for name in (request.price, request.log_price, "price") if name is not None)
    quota = pilots.PILOT_ROWS // len(passes.partitions(columns)) + 1
    products = list({frozenset(term): term for f in formulas for term in f.terms}.values())
    scout = Scout(reader, list(taught.values()), products, price, keys, quota)
    pilot = Pilot(passes, columns, scout).filled()
    if rule is not None:
        check_rowwise(rule, "subset=", pilot.rows)
    check_rowwise(partial(outcome_of, outcome), "An outcome", pilot.sample.frame)
    for term in taught.values():
        _check_values(term, pilot.sample.frame)
    with among_some_rows(not pilot.is_whole):
        if not pilot.is_whole and (heaps := pilot.glance.heaps):
            name = outcome_of(outcome, pilot.sample.frame).name
            warn_of_codes(heaps.codes(), pilot.y, name, pilot.sample.index)
        with suppress(CollinearityError):
            if not (problem := _announced(order, pilot, taught)).omitted:
                return piloted(problem)
        return piloted(_problem(order, _identified(order, pilot, taught), taught, order.collinear))
