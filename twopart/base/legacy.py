"""Converts what release 0.1.0 pickled into the current `Problem` and `Fit` records.

Each family has a module `legacy` with `problem(model, shared)` and `fit(results, shared)`. They
get the old object and the fields that all families share, and return their record.
"""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from types import MappingProxyType, ModuleType
from typing import Any

import numpy as np

from twopart.base.data.sample import Census, Groups, Sample
from twopart.base.design.design import Design
from twopart.base.design.equation import Equation
from twopart.base.fit import Fit, Kept
from twopart.base.formulas.factors import Factor
from twopart.base.formulas.formula import Expression
from twopart.base.formulas.namespace import Namespace
from twopart.base.formulas.products import Product
from twopart.base.inference.uncertainty import Covariance, Spread
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Problem
from twopart.base.saving import records
from twopart.base.saving.container import damaged
from twopart.base.saving.legacy import reader
from twopart.base.saving.legacy.moved import RENAMED
from twopart.base.saving.legacy.reader import Old
from twopart.base.vcov.bootstrap import Replicates
from twopart.base.vcov.options import Bootstrap, CovSpec, Partition

Fields = dict[str, Any]


def _spec(bootstrap: Mapping[str, Any] | None, **fields: Any) -> CovSpec:
    if bootstrap is None:
        return CovSpec(**fields)
    options = Bootstrap(bootstrap["reps"], None, bootstrap.get("n_jobs"), bootstrap.get("progress"))
    return CovSpec(bootstrap=options, **fields)


_BUILDERS: reader.Builders = MappingProxyType(
    {
        "Namespace": Namespace.from_state,
        "Expression": Expression,
        "Factor": lambda orders, **fields: Factor(orders=Namespace(orders), **fields),
        "Product": Product,
        "Design": Design,
        "Groups": Groups,
        "Sample": Sample,
        "Partition": Partition,
        "CovSpec": _spec,
        "Optimum": Optimum,
    }
)


def read(payload: bytes) -> Old:
    """Old results. Whatever has a record with the same fields is that record already."""
    return reader.read(payload, _BUILDERS)


def class_names(old: Old) -> list[str]:
    """The user's subclass, if there is one, and the public class of an old model or results."""
    name = RENAMED.get(old.kind, old.kind)
    return [*([old.subclass] if old.subclass else []), f"{old.package}.{name}"]


def fit(results: Old) -> Fit[Problem]:
    """The fit behind old results."""
    try:
        return _family(results).fit(results, _fit_fields(results))
    except (KeyError, IndexError, TypeError, AttributeError, ImportError) as error:
        raise damaged(f"{type(error).__name__}: {error}") from error


def problem(model: Old, census: Census | None = None) -> Problem:
    """The problem behind an old model. `census` is what its results knew of removed rows."""
    data = model["data"] if isinstance(model["data"], Old) else vars(model["data"])
    labels = {**data.get("_cache", {}), **data}
    equations = {}
    for name, design in model["_designs"].items():
        empty = np.empty((0, len(design.names)))
        equations[name] = Equation(design, Matrix.of((model["_matrices"] or {}).get(name, empty)))
    has_rows = model["_rows"] is not None
    shared = {
        "rows": model["_rows"] if has_rows else census or Census(model["nobs"], False, {}),
        "outcome": labels.get("ynames") or getattr(labels["orig_endog"], "name", "y"),
        "endog": model["endog"] if has_rows else np.empty(0),
        "equations": equations,
        "scalars": tuple(labels["xnames"][sum(e.matrix.width for e in equations.values()) :]),
        "labelled": model["_labelled"],
        "formula": model.get("formula"),
    }
    return _family(model).problem(model, shared)


def unpickled_problem(kind: type, state: Mapping[str, object]) -> Problem:
    """The problem behind an old model that was pickled alone, outside any results."""
    old = reader.old_class_of(kind)
    assert old is not None
    migrated = problem(old(state))
    for factor in records.find(migrated, Factor):
        factor.orders = Namespace(factor.orders)
    return migrated


def _family(old: Old) -> ModuleType:
    return importlib.import_module(f"{old.package}.legacy")


def _fit_fields(results: Old) -> Fields:
    census = Census(results["nobs"], results["_weighted"], results["_dropped_counts"])
    spec = results["_spec"]
    description = results["cov_kwds"]["description"]
    covariance = Covariance(results["cov_params_default"], description)
    kept = Kept(covariance)
    if results["model"]["_rows"] is None:
        basis, cov, note = results["_kept"]
        spread = Spread(basis, cov, note, spec and spec.df)
        kept = Kept(covariance, spread, {"llf": results["_llf"]}, remarks=())
    return {
        "problem": problem(results["model"], census),
        "optimum": results["_optimum"],
        "extended": results["_extended"],
        "notes": tuple(results["_notes"]),
        "spec": spec,
        "replicates": _replicates(results, description) if spec and spec.bootstrap else None,
        "kept": kept,
    }


def _replicates(results: Old, description: str) -> Replicates:
    """Only the reported parameters were drawn, so any after them stay at their estimates."""
    draws = results["_draws"]
    values = np.tile(results["_extended"], (len(draws), 1))
    values[:, : draws.shape[1]] = draws
    note = description.removeprefix(f"Standard errors are {results['_spec'].description}. ")
    return Replicates(values, note.partition(" Columns of ")[0])
