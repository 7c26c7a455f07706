"""Choosing the transitions that a model is fitted on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from counts.panel.panel import Layout, Panel
from twopart.base.data.complete_cases import Intake
from twopart.base.data.dropped_outcomes import DroppedOutcomes, Wording, reported
from twopart.base.data.frames import with_columns
from twopart.base.data.missing_codes import missing_value_codes, warn_of_missing_codes
from twopart.base.data.sample import Groups, Sample
from twopart.base.data.survey import Weighting
from twopart.base.exceptions import DataError, MissingDataError, describe_rows
from twopart.base.types import Array, Cached, Label


@dataclass(frozen=True)
class Transitions(Cached):
    """The sample's rows as transitions, in the user's order. `rows` are positions in `panel`."""

    panel: Panel
    rows: Array
    counts: Array
    previous: Array
    elapsed: Array

    @classmethod
    def of(cls, panel: Panel, rows: Array) -> Transitions:
        counts = np.nan_to_num(panel.counts[rows]).astype(np.int64)  # rows to simulate have none
        return cls(panel, rows, counts, *panel.steps(rows))

    def entities(self, name: str = "entity") -> Groups:
        codes, present = pd.factorize(self.panel.entities[self.rows], sort=True)
        return Groups(name, codes, [self.panel.labels[j] for j in present])

    def notes(self) -> list[str]:
        """Notes on transitions that do not last exactly one period."""
        if not self.panel.is_regular:
            return [
                f"Transitions last from {self.elapsed.min():.3g} to {self.elapsed.max():.3g} units "
                "of time. Rates are per unit, and are multiplied by that length."
            ]
        return gap_notes(int((self.elapsed > 1.5).sum()), round(self.elapsed.max()))

    def spells(self) -> tuple[Array, Array]:
        """The order by entity and time, and a mask in that order of each unbroken run's start."""
        order = self.panel.in_order(self.rows)
        rows = self.rows[order]
        return order, self.panel.origin[rows] != np.append(-1, rows[:-1])

    @cached_property
    def paths(self) -> tuple[Array, Array, Array]:
        """The order by entity and time; in it, each entity's first transition; and the periods
        that each transition covers when the path bridges the rows that were left out."""
        order = self.panel.in_order(self.rows)
        rows = self.rows[order]
        first = np.diff(self.panel.entities[rows], prepend=-1) != 0
        elapsed = self.elapsed.copy()
        elapsed[order[~first]] = np.diff(self.panel.ticks[rows], prepend=0.0)[~first]
        return order, first, elapsed


def _warn_of_codes(panel: Panel, name: str, index: pd.Index) -> None:
    """Warn of missing-value codes such as 77 or 99, unless the entity's other counts are near."""
    coded = np.isin(panel.counts, missing_value_codes(panel.counts))
    if not coded.any():
        return
    others = pd.Series(np.where(coded, np.nan, panel.counts))
    largest = others.groupby(panel.entities).transform("max").to_numpy()
    credible = coded & (largest > 0.75 * panel.counts)
    warn_of_missing_codes(np.where(credible, np.nan, panel.counts), name, index)


def _repeating(sample: Sample, entities: Groups, name: Label) -> Sample:
    """The sample with frequency weights that repeat whole entities, not single rows."""
    by_entity = pd.Series(sample.frequencies).groupby(entities.codes)
    if (varying := by_entity.transform("nunique").to_numpy() > 1).any():
        raise DataError(
            f"The freq_weights column {name!r} varies within an entity in "
            f"{describe_rows(sample.index, varying)}. In a panel it counts identical entities, so "
            "give all of an entity's rows the same number.",
            rows=sample.index[varying],
        )
    return replace(sample, blocks=entities)


def choose_transitions(
    intake: Intake, layout: Layout, variables: Sequence[Label], weighting: Weighting
) -> tuple[Sample, Layout, Transitions]:
    """The rows that have a count, an earlier count and every covariate.

    An entity's first count is conditioned on, so it is neither an observation nor a dropped row.
    """
    source = intake.source
    wanted = intake.keep
    panel = layout.read(source, wanted)
    counted = ~np.isnan(panel.counts)
    if intake.missing != "drop" and (gaps := wanted & ~counted).any():
        raise MissingDataError(
            f"The count {layout.name!r} is missing in {describe_rows(source.index, gaps)}"
            ". Fill it in, or pass missing='drop' to treat those periods as gaps.",
            rows=source.index[gaps],
        )
    opening = counted & (panel.origin < 0)
    followed = np.zeros(len(source), dtype=bool)
    followed[panel.origin[counted & ~opening]] = True
    if not followed.any():
        raise DataError(
            f"No entity has two counts of {layout.name!r}, so there is no transition. "
            "Give one row per entity and period, and check entity= and time=."
        )

    if layout.lag is not None:
        source = with_columns(source, {layout.lag: panel.previous})
    intake = Intake(source, subset=wanted & ~(opening & followed), missing=intake.missing)
    intake.drop(~counted, f"missing {layout.name}")
    intake.drop(opening, "the entity's only count")
    intake.include(layout.keys)
    intake.require(variables, where=counted & ~opening)
    survey = weighting.survey
    if survey is not None and survey.psu is None and survey.replicates is None:
        weighting = replace(weighting, survey=replace(survey, psu=layout.entity))
    sample = replace(intake.finish(weighting), context=np.flatnonzero(panel.entities >= 0))
    transitions = Transitions.of(panel, sample.positions)
    if sample.frequencies is not None:
        name = intake.vector(weighting.freq_weights, "freq_weights").name
        sample = _repeating(sample, transitions.entities(), name)
    if (transitions.counts == transitions.previous).all():
        raise DataError(
            f"The count {layout.name!r} never changes: it equals the entity's count before in "
            f"{describe_rows(sample.index, np.ones(len(sample), dtype=bool))}, which is all of "
            "them. Entry and exit are inferred from changes, so check the column, and entity= and "
            "time=.",
            rows=sample.index,
        )
    _warn_of_codes(panel, layout.name, source.index)
    positives = sample.count(transitions.counts > 0)
    wording = Wording(f"{layout.name!r} is zero", f"{layout.name!r} is positive")
    notes = DroppedOutcomes.count(intake, panel.counts).notes(
        sample.nobs - positives, positives, wording
    )
    return reported(sample, notes), replace(layout, clock=panel.clock), transitions


def gap_notes(gaps: int, longest: int) -> list[str]:
    """What a summary says of the transitions that span more than one period."""
    spans = "1 transition spans a gap" if gaps == 1 else f"{gaps:,} transitions span gaps"
    length = f"of up to {longest:,} periods"
    return [f"{spans}, {length}. Both rates are multiplied by the number of periods."] * bool(gaps)
