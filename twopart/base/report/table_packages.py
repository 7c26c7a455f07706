"""What summary_col, stargazer and maketables need to show results and estimates as columns.

Neither package is imported here. Each learns of our classes when the user imports it.
"""

from __future__ import annotations

import html
import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import MappingProxyType, ModuleType
from typing import Protocol

import pandas as pd

from twopart.base.report.markup import latex_escape
from twopart.base.report.names import EQUATIONS
from twopart.base.report.tables import number

_STRENGTH = "First-stage F"


@dataclass(frozen=True)
class Column:
    """Stands where statsmodels' results have their model."""

    endog_names: str
    exog_names: list[str]


@dataclass(frozen=True)
class ColumnFacts:
    """A fit's absorbed factors, and its first stage's F if it has instruments."""

    absorbed: tuple[str, ...] = ()
    first_stage_f: float = math.nan

    @classmethod
    def of(cls, shown: object) -> ColumnFacts:
        return getattr(shown, "column_facts", cls())

    @property
    def strength(self) -> dict[str, str]:
        known = not math.isnan(self.first_stage_f)
        return {_STRENGTH: f"{self.first_stage_f:.1f}"} if known else {}


class Shown(Protocol):
    """Results or estimates."""

    nobs: int | None
    params: pd.Series
    bse: pd.Series
    pvalues: pd.Series
    model: Column

    def conf_int(self) -> pd.DataFrame: ...


class Tabled:
    """Marks the classes that the table packages are told of."""

    @property
    def default_model_infos(self) -> Mapping[str, Callable[[Shown], str]]:
        """The rows that summary_col adds under the estimates."""
        facts = ColumnFacts.of(self)
        rows = {f"{name} FE": "Yes" for name in facts.absorbed} | facts.strength
        fixed = {name: partial(_constant, text) for name, text in rows.items()}
        return {**fixed, "N": lambda shown: number(shown.nobs)}


def _constant(text: str, _: Shown) -> str:
    return text


def equation_rank(name: str) -> int:
    """Where a parameter's equation stands in a table. Those of no equation come last."""
    equation, dot, _ = name.partition(".")
    return EQUATIONS.index(equation) if dot and equation in EQUATIONS else len(EQUATIONS)


def row_order(columns: Iterable[Shown]) -> list[str]:
    """The row names of several results or Estimates, with each equation's together.

    summary_col and maketables put what only a later model has at the foot of the table. Pass
    this to them as `regressor_order` or `order`.
    """
    names = dict.fromkeys(str(name) for column in columns for name in column.params.index)
    return sorted(names, key=equation_rank)


class _Ranked(str):
    """A name that sorts where it stood, since stargazer sorts its rows."""

    rank: tuple[int, int]

    def __lt__(self, other: str) -> bool:
        if isinstance(other, _Ranked) and self.rank != other.rank:
            return self.rank < other.rank
        return str.__lt__(self, other)


def _for_stargazer(shown: Shown) -> dict[str, object]:
    names = [_Ranked(name) for name in shown.params.index]
    grouped = not isinstance(shown.model, Column)
    for position, name in enumerate(names):
        name.rank = (equation_rank(name) if grouped else 0, position)
    facts = ColumnFacts.of(shown)
    limits = shown.conf_int()
    columns = {
        "cov_values": shown.params,
        "cov_std_err": shown.bse,
        "p_values": shown.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
    }
    absent = ("r2", "r2_adj", "pseudo_r2", "resid_std_err", "f_statistic", "f_p_value")
    return {
        **{key: column.rename(index=str) for key, column in columns.items()},
        **dict.fromkeys((*absent, "degree_freedom", "degree_freedom_resid")),
        "cov_names": names,
        "dependent_variable": shown.model.endog_names,
        "nobs": shown.nobs,
        "absorbed": ", ".join(facts.absorbed),
        "first_stage_f": facts.strength.get(_STRENGTH, ""),
    }


def _cell(key: str, escape: Callable[[str], str], column: Mapping[str, str]) -> str:
    return escape(column.get(key, ""))


def _tell_stargazer(module: ModuleType) -> None:
    getattr(module, "RESULTS_CLASSES", {})[Tabled] = _for_stargazer
    # Its statistics are rows that show only if some column has them. It escapes none of them.
    table = getattr(module, "Stargazer", None)
    if table is None or (rows := getattr(table, "_auto_stats", None)) is None:
        return
    for key, label in (("first_stage_f", _STRENGTH), ("absorbed", "Fixed effects")):
        rows.insert(0, (key, key, label))
        setattr(table, f"show_{key}", True)
        for name, escape in (("LaTeXRenderer", latex_escape), ("HTMLRenderer", html.escape)):
            if (renderer := getattr(module, name, None)) is not None:
                setattr(renderer, f"_generate_{key}", staticmethod(partial(_cell, key, escape)))


def _tell_maketables(module: ModuleType) -> None:
    class Extractor(getattr(module, "StatsmodelsExtractor", object)):  # type: ignore[misc]
        def can_handle(self, model: object) -> bool:
            return isinstance(model, Tabled)

        def default_stat_keys(self, model: object) -> list[str]:
            return ["N", *ColumnFacts.of(model).strength]

        def stat(self, model: object, key: str) -> object:
            return ColumnFacts.of(model).strength.get(key) or super().stat(model, key)

        def fixef_string(self, model: object) -> str | None:
            return "+".join(ColumnFacts.of(model).absorbed) or None

        def supported_stats(self, model: object) -> set[str]:
            return {*self.STAT_MAP, *ColumnFacts.of(model).strength}

    # Its own register_extractor would put this after the one that takes anything with params.
    getattr(module, "_EXTRACTOR_REGISTRY", []).insert(0, Extractor())


_PACKAGES = MappingProxyType(
    {"stargazer.stargazer": _tell_stargazer, "maketables.extractors": _tell_maketables}
)


class _Telling(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _PACKAGES[self.name](module)


class _OnImport(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _PACKAGES else None
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        spec.loader = _Telling(name, spec.loader.path)
        return spec


def install() -> None:
    """Tell the packages that are loaded, and the others when they load."""
    for name, tell in _PACKAGES.items():
        if name in sys.modules:
            tell(sys.modules[name])
    sys.meta_path.insert(0, _OnImport())
