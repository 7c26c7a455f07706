"""The pilot: a small sample that stands for all the partitions, and can ask them for sums."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from twopart.base.data.groups import Groups
from twopart.base.data.sample import Census, Sample
from twopart.base.exceptions import DataError, SpecificationError, collected_warnings, warn
from twopart.base.problem import Problem
from twopart.base.types import Array, Label
from twopart.dask.arguments import AS_A_COLUMN
from twopart.dask.passes import Passes, counts_rows
from twopart.dask.pilot_rows import Picker, PilotPlan, evenly, representative_rows
from twopart.dask.reading import PartSample, Reader, given_weights, recast
from twopart.dask.sums import Cells, Key, Keyed, Present, firsts

T = TypeVar("T")
PILOT_ROWS = 50_000
_OUTLINE_ROWS = 1000


@dataclass(frozen=True)
class Piece:
    """The sample's rows in one partition, with their outcomes."""

    sample: Sample
    y: Array
    cells: Cells

    @cached_property
    def _codes(self) -> Array:
        return self.cells.codes(self.sample)

    def present(self, table: Array) -> Present:
        """The rows' groups, given the group of each cell."""
        return Present.of(table[self._codes])


@dataclass(frozen=True)
class Splitter:
    """Makes a `Piece` of a partition. `unit` is the mean weight in the whole sample."""

    reader: Reader
    unit: float
    outline: pd.DataFrame
    cells: Cells

    def piece(self, frame: pd.DataFrame) -> Piece | None:
        sample = self.reader.read(frame)[0]
        if sample is None:
            return None
        weights = given_weights(sample) / self.unit
        part = recast(sample, PartSample, weights=weights, scale=self.unit, overview=self.outline)
        return Piece(part, self.reader.amounts(sample), self.cells)

    def counted(
        self, task: Callable[[Piece], T], frame: pd.DataFrame
    ) -> tuple[int, float, T | None]:
        """The number of the sample's rows in a partition, their total outcome, and their `task`."""
        piece = self.piece(frame)
        return (0, 0.0, None) if piece is None else (len(piece.y), piece.y.sum(), task(piece))


@dataclass(frozen=True, kw_only=True)
class PilotSample(Sample):
    """In each cell its `weights` and `frequencies` add up to those of the whole sample."""

    pilot: Pilot

    def census(self) -> Census:
        dropped = dict(self.pilot.first_pass.dropped.most_common())
        return Census(self.nobs, self.weighted, dropped, self.notes, partitioned=True)

    @property
    def is_whole(self) -> bool:
        return self.pilot.is_whole

    def total(self, task: Callable[[Sample], T]) -> T:
        return self.pilot.total(lambda piece: task(piece.sample))

    def centres(self, names: Sequence[Label], at: str, groups: Groups) -> dict[Label, Array]:
        assert at == "mean"
        table = self.pilot.by_cell(groups.codes)

        def sums(piece: Piece) -> Keyed:
            values = piece.sample.frame[list(names)].to_numpy(float)
            return piece.present(table).sums(piece.sample.weights[:, None] * values)

        totals = self.pilot.total(sums).dense(len(groups)) if names else np.empty((len(groups), 0))
        means = totals / np.bincount(groups.codes, self.weights)[:, None]
        return dict(zip(names, means[groups.codes].T, strict=True))


class Pilot:
    """Drawing it takes a pass over the `columns`."""

    def __init__(self, passes: Passes, columns: Sequence[Label], plan: PilotPlan) -> None:
        self.passes = passes
        self.columns = list(dict.fromkeys(columns))
        self.plan = plan
        self.first_pass = passes.total(self.columns, plan.first_pass, plan.joined)
        self.nobs = int(self.first_pass.cell_totals[:, 2].sum())
        if not self.nobs:
            lost = "; ".join(f"{why}: {count:,}" for why, count in self.first_pass.dropped.items())
            raise DataError(
                f"No rows are left ({lost or 'none are in the subset'}). Remove the empty columns "
                "from the model, or widen the subset."
            )
        self.unit = float(self.first_pass.cell_totals[:, 1].sum() / self.nobs)
        self.rows = self.first_pass.rows
        kinds = self.rows.dtypes.items()
        categories = {name: kind for name, kind in kinds if isinstance(kind, pd.CategoricalDtype)}
        self.reader = replace(plan.reader, categories=categories)
        self._wider: list[Pilot] = []

    @cached_property
    def sample(self) -> PilotSample:
        plain = self.reader.read(self.rows)[0]
        assert plain is not None
        strides, masses, counts = self.first_pass.cell_totals[plain.positions].T
        codes = pd.factorize(2 * self.plan.cells(plain) + (self.reader.amounts(plain) > 0))[0]
        weights = plain.weights * np.maximum(strides, 1)
        weights *= (np.bincount(codes, masses / self.unit) / np.bincount(codes, weights))[codes]
        frequencies = np.ones(len(plain))
        frequencies[firsts(codes)] += np.bincount(codes, counts - 1)
        more = {"weights": weights, "frequencies": frequencies, "notes": self.first_pass.notes}
        return recast(plain, PilotSample, **more, scale=self.unit, pilot=self)

    @cached_property
    def y(self) -> Array:
        return self.reader.amounts(self.sample)

    @property
    def is_whole(self) -> bool:
        return len(self.sample) == self.nobs

    @cached_property
    def cells(self) -> Cells:
        return Cells.of(self.sample, self.plan.keys)

    def by_cell(self, codes: Array) -> Array:
        """Codes of the pilot's rows that are the same within a cell -> one for each cell."""
        return codes[self.cells.first]

    @cached_property
    def splitter(self) -> Splitter:
        frame = self.sample.frame
        shown = representative_rows(
            frame, self.y, self.plan.terms, None, np.zeros(len(frame), np.intp)
        )
        rows = np.union1d(shown, evenly(np.arange(len(frame)), _OUTLINE_ROWS))
        return Splitter(self.reader, self.unit, frame.iloc[rows].copy(), self.cells)

    def total(self, task: Callable[[Piece], T], warns: bool = False) -> T:
        """The sum of `task` over the partitions, in one pass."""
        counted = partial(self.splitter.counted, task)
        nobs, amount, total = self.passes.total(self.columns, counted, warns=warns)
        self._check_same_sample(nobs, amount)
        return cast(T, total)

    def _check_same_sample(self, nobs: int, amount: float) -> None:
        """`passes` has compared the columns, so a difference comes from the user's functions."""
        if nobs != self.nobs or not np.isclose(amount, self.first_pass.amount, rtol=1e-10, atol=0):
            raise SpecificationError(
                f"The sample now has {nobs:,} rows and a total outcome of {amount:,.10g}, but it "
                f"had {self.nobs:,} and {self.first_pass.amount:,.10g} when the model was built. "
                "The function in subset= or in the outcome is random, or reads something that has "
                f"changed. {AS_A_COLUMN}"
            )

    def _redrawn(self, columns: Sequence[Label], plan: PilotPlan) -> Pilot:
        pilot = Pilot(self.passes, columns, plan)
        self._check_same_sample(pilot.nobs, pilot.first_pass.amount)
        return pilot

    def filled(self) -> Pilot:
        """A larger pilot, if the sample lies in so few partitions that this one is too small."""
        pilot = self
        while (drawn := np.count_nonzero(pilot.first_pass.cell_totals[:, 0])) < PILOT_ROWS // 4:
            if pilot.is_whole or pilot.plan.quota >= pilot.nobs:
                break
            quota = pilot.plan.quota * PILOT_ROWS // int(drawn)
            pilot = self._redrawn(self.columns, replace(self.plan, quota=quota))
        return pilot

    def showing(self, columns: Iterable[Label] = (), keys: Iterable[Key] = ()) -> Pilot:
        """A pilot that has more columns and cells too. It takes a pass, unless one is at hand."""
        needed = [*self.columns, *columns]
        wanted = list(self.plan.keys)
        wanted += [key for key in keys if not _among(key, wanted)]
        for pilot in (self, *self._wider):
            shown = pilot.plan.keys
            if set(needed) <= set(pilot.columns) and all(_among(key, shown) for key in wanted):
                return pilot
        self._wider = [
            self._redrawn(needed, replace(self.plan, keys=wanted)),
            *self._wider[:3],
        ]
        return self._wider[0]

    def picking(self, picker: Picker) -> Pilot:
        """The pilot with the rows that `picker` finds too."""
        plan = replace(self.plan, reader=self.reader, pickers=[*self.plan.pickers, picker])
        return self._redrawn(self.columns, plan)

    @contextmanager
    def rehearsal(self, count: Callable[[], object]) -> Iterator[None]:
        """For work that the partitions will repeat, and whose bad rows they are to `count`."""
        try:
            with collected_warnings() as heard:
                yield
        except DataError as error:
            if counts_rows(error) and not self.is_whole:
                count()
            raise
        for warning in heard:
            if not counts_rows(warning):
                warn(str(warning), type(warning))


def _among(key: Key, keys: Sequence[Key]) -> bool:
    """A function may have changed since it was last used, and strata need more than cells."""
    return not callable(key.spec) and any(
        key.spec == other.spec and (key.role != "strata" or other.role == "strata")
        for other in keys
    )


def pilot_of(problem: Problem) -> Pilot:
    sample = problem.sample
    assert isinstance(sample, PilotSample)
    return sample.pilot
