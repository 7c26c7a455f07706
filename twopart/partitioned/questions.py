"""What the arguments of a call need from the partitions: further columns, and finer cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import pandas as pd

from twopart.base.data.frames import is_partitioned
from twopart.base.data.groups import column_specs
from twopart.base.design.factors import Factor, unboxed
from twopart.base.effects.margins import classify
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import collected_warnings
from twopart.base.types import Column, Columns, CovOptions, Label, is_single
from twopart.demand.tax import Tax
from twopart.partitioned.cells import Key
from twopart.partitioned.pilot import Pilot
from twopart.partitioned.probing import probe_of
from twopart.partitioned.problem import PilotProblem
from twopart.partitioned.requests import check_named, check_rowwise, columns_of, query_of, refuse


@dataclass(frozen=True)
class _Steps:
    """A factor's value, by which the rows are counted."""

    name: str
    factor: Factor

    def __call__(self, frame: pd.DataFrame) -> Column:
        return unboxed(self.factor.evaluate(frame))


class Needs:
    """Collects what a call needs. Whatever cannot be had is refused here, before any pass."""

    def __init__(self, problem: PilotProblem) -> None:
        self.problem = problem
        self._probe = probe_of(problem.pilot.passes.data)
        self._columns: list[Label] = []
        self._keys: list[Key] = []
        self._specs: list[tuple[Column, str]] = []

    def column(self, spec: Column, role: str) -> None:
        self._columns += columns_of(spec, f"{role}=", self._probe)
        self._specs.append((spec, role))

    def key(self, specs: Columns, role: str) -> None:
        for spec in [] if specs is None else column_specs(specs):
            if role not in ("by", "where"):
                check_named(spec, role)
            self.column(spec, role)
            self._keys.append(Key(spec, role))

    def condition(self, where: Column) -> Column:
        """`where` in a form that a partition can evaluate."""
        if isinstance(where, str) and where not in self._probe.columns:
            where = query_of(where, "where")
        if where is not None:
            self.key([where], "where")
        return where

    def changes(self, changes: object, role: str, lists: bool) -> None:
        """A dict of new values. With `lists`, a vector is several values and not one a row."""
        for change in changes.values() if isinstance(changes, Mapping) else ():
            if callable(change) or is_partitioned(change) or not (lists or is_single(change)):
                self.column(change, role)
            elif isinstance(change, list | tuple):
                for function in filter(callable, change):
                    self.column(function, role)

    def tax(self, tax: object, role: str) -> None:
        for rate in (tax.specific, tax.ad_valorem, tax.vat) if isinstance(tax, Tax) else ():
            if isinstance(rate, str) or callable(rate) or not is_single(rate):
                self.column(rate, role)

    def covariance(self, cov_type: object, cov_kwds: object) -> None:
        kind = str(cov_type).lower()
        options = cast(CovOptions, cov_kwds if isinstance(cov_kwds, Mapping) else {})
        others = "Use a sandwich: 'HC0', 'cluster' or 'jackknife'."
        if kind in ("bootstrap", "opg"):
            refuse(f"cov_type={cov_type!r}", others)
        if options.get("bread") == "opg":
            refuse("bread='opg'", "Leave it out.")
        if kind == "nonrobust" and self.problem.absorbed_count:
            refuse("cov_type='nonrobust' with absorbed effects", others)
        groups = options.get("groups")
        strata = options.get("strata")
        if strata is not None and groups is None and self.problem.market is None:
            refuse("strata without clusters", "Name the clusters too, as groups.")
        self.key(groups, "groups")
        self.key(strata, "strata")

    def means(self, surface: Surface, atexog: object) -> None:
        """For effects at the means, where all that is not continuous stands at its shares."""
        remedy = "Set the continuous columns to numbers with atexog=, and leave at='overall'."
        if isinstance(atexog, Mapping) and any(map(callable, atexog.values())):
            refuse("at='mean' with a function in atexog", remedy)
        if self.problem.omitted:
            refuse("at='mean' with omitted columns", remedy)
        for kind in (classify(name, surface) for name in surface.variables):
            if kind.levels is not None:
                self._keys.append(Key(kind.name, "discrete"))
            for factor in (
                f for d in surface.designs for f in d.factors_of(kind.name) if kind.flat
            ):
                if len(factor.variables) > 1 or factor.width > 1:
                    refuse(f"at='mean' with the term {factor.name!r}", remedy)
                self._keys.append(Key(_Steps(factor.name, factor), "discrete"))

    def pilot(self) -> Pilot:
        """A pilot that shows it all."""
        with collected_warnings():
            found = self.problem.pilot.showing(self._columns, self._keys)
        for spec, role in self._specs:
            if callable(spec):
                check_rowwise(spec, f"{role}=", found.rows.iloc[found.sample.positions])
        return found
