"""Released modules that have moved. Programs still import them, and pickles name them."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import MappingProxyType, ModuleType

from twopart.base.saving.legacy.modules import HOMES
from twopart.base.saving.legacy.reader import old_class

# Classes that pickles name, and those that have replaced them.
RENAMED: Mapping[str, str] = MappingProxyType(
    {
        "_TwoStepModel": "Heckman",
        "AbsorbedTwoPart": "TwoPartProblem",
        "InstrumentedTwoPart": "TwoPartProblem",
        "TruncatedProblem": "TwoPartProblem",
        "AbsorbedOnePart": "OnePartProblem",
        "InstrumentedOnePart": "OnePartProblem",
        "SingleProblem": "OneEquationProblem",
        "AbsorbingProblem": "IndexProblem",
        "AbsorbingFit": "Fit",
        "InstrumentedFit": "Fit",
        "Crossing": "EffectDummies",
        "Contrasts": "Coefficients",
        "Ratios": "Results",
        "CausalResults": "DemandResults",
        "PolicyQuestions": "FittedSelection",
        "FitChecks": "EntryExitResults",
    }
)
# Private modules of format 1 that pickles name. Classes that have no home come back as `Old`.
_PICKLED: Mapping[str, Sequence[str]] = MappingProxyType(
    {
        "twopart._advice": ["twopart"],
        "twopart._diagnostics": ["twopart"],
        "twopart._price": [],
        "twopart._revenue_curve": ["twopart"],
        "selection._legalization": ["selection"],
        "selection._likelihood": [],
        "selection._offsetting": ["selection"],
        "selection._twostep": ["selection"],
        "counts._clock": [],
        "counts._heterogeneity": ["counts.process.shocks"],
        "counts._nested": ["counts"],
        "counts._panel": [],
        "counts._predictive": ["counts.process.predictive"],
        "counts._sample": [],
    }
)


def find(homes: Sequence[str], name: str) -> object:
    """`name` from the first of some modules that has it."""
    for home in () if name.startswith("__") else homes:
        module = importlib.import_module(home)
        if (value := getattr(module, RENAMED.get(name, name), None)) is not None:
            return value
    raise AttributeError(name)


def _homes(module: str) -> Sequence[str] | None:
    return HOMES.get(module, _PICKLED.get(module))


def _stand_in(module: str, name: str) -> object:
    if not name[0].isupper():
        raise AttributeError(name)
    return old_class(module.partition(".")[0], name)


class _Importer(MetaPathFinder, Loader):
    """Asked last, and so only for modules that have no file."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        is_package = any(module.startswith(f"{name}.") for module in HOMES)
        return None if _homes(name) is None else ModuleSpec(name, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        homes = _homes(module.__name__)
        lookup = (
            partial(find, homes or ())
            if homes or module.__name__ in HOMES
            else partial(_stand_in, module.__name__)
        )
        vars(module)["__getattr__"] = lookup


def install() -> None:
    """Let the moved modules be imported."""
    sys.meta_path.append(_Importer())
