"""What is saved of results: the public names of their classes, and their `Fit`."""

from __future__ import annotations

import pkgutil
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import pandas as pd

from twopart.base import legacy
from twopart.base.coefficients import Coefficients
from twopart.base.exceptions import PACKAGES, SavingWarning, listing, warn
from twopart.base.fit import Fit
from twopart.base.formulas.factors import Factor
from twopart.base.formulas.namespace import Namespace
from twopart.base.model import Model, model_of
from twopart.base.problem import Problem
from twopart.base.saving import records
from twopart.base.saving.functions import Unavailable
from twopart.base.saving.legacy.reader import Old
from twopart.base.saving.privacy import RowFinder
from twopart.base.saving.scalars import UnstorableError
from twopart.base.saving.values import State, from_later_release

F = TypeVar("F", bound=Fit[Problem])


@dataclass(frozen=True)
class PublicClass:
    """The class of a model or of results, and the attributes that a user's subclass added.

    `classes` ends with a public class of ours, which stands in if the others are not defined.
    """

    classes: Sequence[str]
    attributes: Namespace = field(default_factory=Namespace)

    def kind(self) -> type:
        for name in self.classes:
            with suppress(ImportError, AttributeError, ValueError):
                resolved = pkgutil.resolve_name(name)
                break
        else:
            raise from_later_release(f"results of {self.classes[-1]}")
        if name != self.classes[0]:
            warn(
                f"The class {self.classes[0]} is not defined here, so {name} stands in for it. "
                "Define it before loading to get its own methods.",
                SavingWarning,
            )
        return resolved

    def restore_attributes(self, instance: object) -> None:
        for name, value in self.attributes.items():
            if isinstance(value, Unavailable):
                warn(f"The attribute {name!r} is left out: {value.reason}.", SavingWarning)
            else:
                vars(instance)[name] = value


@dataclass(frozen=True)
class Snapshot:
    """Results as one record."""

    model_class: PublicClass
    results_class: PublicClass
    use_t: bool
    fit: Fit[Problem]

    def results(self, names: Mapping[str, object]) -> Coefficients:
        """The results, with `names` in the place of what their formulas captured."""
        for namespace in records.find(self.fit.problem, Namespace):
            namespace.update({k: v for k, v in names.items() if k in namespace})
        for factor in records.find(self.fit.problem, Factor):
            factor.supply(names)
        model: Model = model_of(self.model_class.kind(), self.fit.problem)
        self.model_class.restore_attributes(model)
        results = self.results_class.kind()(model, self.fit, use_t=self.use_t)
        self.results_class.restore_attributes(results)
        return results


def state_of(results: Coefficients, fit: Fit[Problem]) -> State:
    """Results as plain state. Their covariance is stored, so that it never changes."""
    fit = replace(fit, origin=None, kept=replace(fit.kept, covariance=fit.covariance))
    if not fit.problem.has_rows:
        fit = _sealed(fit, _finder(fit.problem))
        _warn_of_withheld(fit.problem)
    model, of_results = _added(results, fit)
    classes = (
        PublicClass(_names(type(results.model)), model),
        PublicClass(_names(type(results)), of_results),
    )
    return records.flatten(Snapshot(*classes, bool(results.use_t), fit), Snapshot)


def of_state(state: State) -> Snapshot:
    """The snapshot that `state_of` took."""
    family = state.fields["model_face"].fields["classes"][-1].partition(".")[0]
    pkgutil.resolve_name(family)  # its records are known once it is imported
    return records.build(state, Snapshot)


def of_format1(results: Old) -> Snapshot:
    """The snapshot of what release 0.1.0 pickled."""
    fit = legacy.fit(results)
    classes = [PublicClass(legacy.class_names(old)) for old in (results["model"], results)]
    return Snapshot(classes[0], classes[1], bool(results["_use_t"]), fit)


def without_rows(results: Coefficients, fit: F) -> tuple[Model, F]:
    """The model and the fit, from which no row can be saved. Other results may share the old."""
    finder = _finder(fit.problem)
    added, of_results = _added(results, fit)
    fit = _sealed(fit.without_rows(), finder)
    model = model_of(type(results.model), fit.problem)
    vars(model).update({k: v for k, v in added.items() if not _holds_rows(finder, v)})
    vars(results).update({k: None for k, v in of_results.items() if _holds_rows(finder, v)})
    return model, fit


def _finder(problem: Problem) -> RowFinder:
    data = problem.sample.source if problem.has_rows else pd.DataFrame()
    return RowFinder(data, problem.census.nobs)


def _holds_rows(finder: RowFinder, value: object) -> bool:
    try:
        return finder.holds_rows(value)
    except UnstorableError:
        return False


def _sealed(fit: F, finder: RowFinder) -> F:
    seal = partial(Namespace.without_rows, finder=finder)
    problem = records.changed(fit.problem, Factor, Factor.without_rows)
    return replace(fit, problem=records.changed(problem, Namespace, seal))


def _warn_of_withheld(problem: Problem) -> None:
    factors = records.find(problem, Factor)
    labels = {id(f.transforms): f.transform_label for f in factors}
    withheld = [
        labels[id(namespace)](name) if id(namespace) in labels else name
        for namespace in records.find(problem, Namespace)
        for name in namespace.withheld
    ]
    if withheld:
        warn(
            f"The formulas use {listing(dict.fromkeys(withheld))}, which may hold rows of data and "
            "is left out of the file. Tables and tests do not need it; for new predictions pass "
            f"it to load() as names={{{withheld[0]!r}: ...}}.",
            SavingWarning,
        )


def _names(kind: type) -> list[str]:
    """The names of a class and of its bases, as far as the first that we export."""
    names = []
    for base in kind.__mro__:
        package = base.__module__.partition(".")[0]
        if package not in PACKAGES:
            names.append(f"{base.__module__}:{base.__qualname__}")
        elif getattr(sys.modules[package], base.__name__, None) is base:
            return [*names, f"{package}.{base.__name__}"]
    raise TypeError(f"{kind.__name__} cannot be saved, since no package exports it.")


def _added(results: Coefficients, fit: Fit[Problem]) -> tuple[Namespace, Namespace]:
    """The attributes that a user's subclasses put on the model and on the results."""
    model_names, own_names = (_names(type(instance)) for instance in (results.model, results))
    if len(model_names) == len(own_names) == 1:
        return Namespace(), Namespace()
    model: Model = model_of(pkgutil.resolve_name(model_names[-1]), fit.problem)
    plain = pkgutil.resolve_name(own_names[-1])(model, fit)
    return _beyond(results.model, model), _beyond(results, plain)


def _beyond(instance: object, plain: Any) -> Namespace:
    return Namespace(
        {
            name: value
            for name, value in vars(instance).items()
            if name not in vars(plain)
            and not isinstance(getattr(type(instance), name, None), cached_property)
        }
    )
