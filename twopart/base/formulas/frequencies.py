"""patsy's stateful transforms under frequency weights, without building the repeated rows."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike
from patsy.mgcv_cubic_splines import CC, CR, TE
from patsy.splines import BS
from patsy.state import Center, Standardize

from twopart.base.formulas.splines import Spline
from twopart.base.types import Array


def takes_frequencies(transform: object, memorize_code: str, columns: Collection[str]) -> bool:
    """Whether `WeightedTransform` gives the state that the repeated rows would.

    It does not for the user's own transforms, nor if an option is computed from the data's
    `columns`, as in ``bs(x, knots=[x.median()])``.
    """
    if type(transform) not in (Center, Standardize, *Spline.KINDS):
        return False
    call = ast.parse(memorize_code, mode="eval").body
    assert isinstance(call, ast.Call)
    options = [keyword.value for keyword in call.keywords if keyword.arg != "x"]
    if not isinstance(transform, TE):  # all of whose positional arguments are data
        options += call.args[1:]
    names = {node.id for o in options for node in ast.walk(o) if isinstance(node, ast.Name)}
    return names.isdisjoint([*columns, "Q"])


def repeated_quantiles(x: Array, frequencies: Array, probabilities: Array) -> Array:
    """``np.quantile(np.repeat(x, frequencies), probabilities)``: Hyndman and Fan's type 7."""
    order = np.argsort(x)
    last_ranks = np.cumsum(frequencies[order]) - 1
    ranks = last_ranks[-1] * probabilities
    below = x[order][np.searchsorted(last_ranks, np.floor(ranks))]
    above = x[order][np.searchsorted(last_ranks, np.ceil(ranks))]
    return below + (above - below) * (ranks % 1)


class WeightedTransform:
    """Gives `inner` the state that it would have after seeing each row `frequencies` times.

    Means, variances, the knots of ``bs`` and centering constraints are weighted. The knots of
    ``cr`` and ``cc`` are quantiles of the distinct values, which repetition does not change.
    """

    def __init__(
        self, inner: Center | Standardize | BS | CC | CR | TE, term: str, frequencies: Array
    ) -> None:
        self._inner = inner
        self._term = term
        self._frequencies = frequencies
        self._centered_bases: tuple[ArrayLike, ...] = ()

    def memorize_chunk(self, *args: ArrayLike, **kwargs: ArrayLike) -> None:
        """Take all the rows, with the arguments that the formula gives the transform."""
        call = inspect.signature(self._inner.memorize_chunk).bind(*args, **kwargs)
        call.apply_defaults()
        if isinstance(self._inner, Center | Standardize):
            self._learn_moments(np.asarray(call.arguments["x"], dtype=np.longdouble))
            return
        Spline(self._inner, self._term, []).memorize_chunk(*args, **kwargs)
        constraints = call.arguments.get("constraints", kwargs.get("constraints"))
        if isinstance(constraints, str) and constraints == "center":
            self._centered_bases = (call.arguments["x"],) if "x" in call.arguments else args
        if isinstance(self._inner, BS):
            self._choose_knots()

    def memorize_finish(self) -> None:
        self._inner.memorize_finish()
        if self._centered_bases:
            unconstrained = type(self._inner)()
            vars(unconstrained).update(vars(self._inner), _constraints=None)
            basis = np.asarray(unconstrained.transform(*self._centered_bases))
            means = np.average(basis, axis=0, weights=self._frequencies)
            vars(self._inner)["_constraints"] = means[None, :]

    def _learn_moments(self, x: Array) -> None:
        x = x.reshape(len(self._frequencies), -1)
        count = int(self._frequencies.sum())
        total = self._frequencies @ x
        if isinstance(self._inner, Center):
            vars(self._inner).update(_sum=total, _count=count)
            return
        mean = total / count
        squares = self._frequencies @ (x - mean) ** 2
        vars(self._inner).update(current_n=count, current_mean=mean, current_M2=squares)

    def _choose_knots(self) -> None:
        """Give ``bs`` the inner knots that its `df` asks for. patsy reports invalid options."""
        seen = vars(self._inner)["_tmp"]
        options = seen["args"]
        if options["df"] is None or options["knots"] is not None:
            return
        count = options["df"] - options["degree"] - bool(options["include_intercept"])
        if count > 0:
            probabilities = np.linspace(0, 1, count + 2)[1:-1]
            x = np.asarray(seen["xs"][0], dtype=float)
            options["knots"] = repeated_quantiles(x, self._frequencies, probabilities)
