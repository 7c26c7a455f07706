"""Errors, warnings and the phrases that they are built from."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools import sm_exceptions as sm

PACKAGES = ("twopart", "selection", "counts")
_BETWEEN = (*PACKAGES, "functools", "contextlib")  # what stands between a warning and the user


class _InputError(ValueError):
    def __init__(self, *args: object, rows: pd.Index | None = None) -> None:
        super().__init__(*args)
        self.rows = rows


class DataError(_InputError):
    """The data cannot be used as they are.

    Attributes
    ----------
    rows : pandas.Index or None
        If the message is about some rows, the labels of all of them. It lists only the first five.
    """


class MissingDataError(DataError, sm.MissingDataError):
    """A value that is needed is missing."""


class CollinearityError(DataError):
    """A design column is a combination of others."""


class SeparationError(DataError, sm.PerfectSeparationError):
    """Regressors predict a discrete outcome perfectly, so that no finite estimate exists."""


class SpecificationError(_InputError):
    """A formula or an option asks for something that is not defined. See `DataError.rows`."""


class UnknownOptionError(SpecificationError, TypeError):
    """A dictionary of options has a key that means nothing."""


class DataRemovedError(ValueError, AttributeError):
    """The rows that a method needs were discarded by `remove_data`."""


class FormatError(ValueError):
    """A file does not hold results that this release can open."""


class ConvergenceWarning(sm.ConvergenceWarning):
    """An optimiser or a sampler has not converged."""


class BoundaryWarning(sm.EstimationWarning):
    """An estimate lies on the edge of the parameter space."""


class InferenceWarning(sm.EstimationWarning):
    """Standard errors or tests are less reliable than they look."""


class SpecificationWarning(sm.SpecificationWarning):
    """The model can be fitted, but may not answer the question."""


class ExtrapolationWarning(sm.ValueWarning):
    """A prediction lies outside the range of the data."""


class SavingWarning(sm.ValueWarning):
    """Something is left out of a saved file, or could not be read from one."""


_collector: ContextVar[list[Warning] | None] = ContextVar("collector", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code, or hand the warning to `collected_warnings`."""
    collector = _collector.get()
    if collector is not None:
        collector.append(category(message))
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _BETWEEN:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Collect what `warn` is given in this thread, leaving the global filters alone."""
    collected: list[Warning] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def is_collecting() -> bool:
    """Whether `warn` now hands its warnings to `collected_warnings`."""
    return _collector.get() is not None


_among_some: ContextVar[bool] = ContextVar("among_some", default=False)


@contextmanager
def among_some_rows(some: bool) -> Iterator[None]:
    """With `some`, the rows at hand are not all, so `describe_rows` counts "at least" so many."""
    token = _among_some.set(some)
    try:
        yield
    finally:
        _among_some.reset(token)


def is_among_some_rows() -> bool:
    return _among_some.get()


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, quoted, for a message."""
    values = list(items)
    shown = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def describe_rows(index: pd.Index, mask: ArrayLike) -> str:
    """Count and name the rows where `mask` holds: "2 rows (4, 17)".

    An exception with this phrase must also be given those rows, as ``rows=index[mask]``.
    """
    labels = index[np.asarray(mask)]
    count = "1 row" if len(labels) == 1 else f"{len(labels):,} rows"
    count = f"at least {count}" if is_among_some_rows() else count
    return f"{count} ({listing(labels[:5])}{', ...' if len(labels) > 5 else ''})"


def check_choice(name: str, value: object, options: Collection[object] | object) -> None:
    """Refuse a value that is not one of `options`: a collection, or a `Literal` type."""
    choices = options if isinstance(options, Collection) else get_args(options)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise SpecificationError(f"{name}={value!r} is unknown. Use one of {listing(choices, 20)}.")


def check_count(name: str, value: object, least: int, most: int | None = None) -> None:
    """Refuse an option that is not a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise SpecificationError(f"{name}={value!r} must be a whole number, {least} or more.")
    if most is not None and value > most:
        raise SpecificationError(f"{name}={value:,} is too many. The limit is {most:,}.")
