"""Simulated panels with known rates."""

from __future__ import annotations

from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from counts.process.draws import draw_paths
from counts.process.shocks import Shocks
from twopart.base.exceptions import SpecificationError
from twopart.base.types import Array, Seed


@overload
def simulate_counts(
    entry_rate: ArrayLike,
    exit_rate: ArrayLike,
    start: ArrayLike,
    *,
    sigma2_u: float = ...,
    sigma2_v: float = ...,
    tau: float = ...,
    return_exits: Literal[False] = ...,
    seed: Seed = ...,
) -> Array: ...
@overload
def simulate_counts(
    entry_rate: ArrayLike,
    exit_rate: ArrayLike,
    start: ArrayLike,
    *,
    sigma2_u: float = ...,
    sigma2_v: float = ...,
    tau: float = ...,
    return_exits: Literal[True],
    seed: Seed = ...,
) -> tuple[Array, Array]: ...
def simulate_counts(
    entry_rate: ArrayLike,
    exit_rate: ArrayLike,
    start: ArrayLike,
    *,
    sigma2_u: float = 0.0,
    sigma2_v: float = 0.0,
    tau: float = 0.0,
    return_exits: bool = False,
    seed: Seed = None,
) -> Array | tuple[Array, Array]:
    """Simulate a balanced panel of counts from known rates.

    Parameters
    ----------
    entry_rate, exit_rate : array_like
        Rates per period, which broadcast to entities by periods, or to periods for one series.
    start : array_like
        Each entity's count in the first period, whose rates are not used.
    sigma2_u, sigma2_v, tau : float
        The parameters of the shocks, as in `EntryExit`.
    return_exits : bool
        Also return the exits since the period before, which are NaN in the first.
    seed : int or Generator, optional

    Returns
    -------
    ndarray
        The counts, in the shape of the rates.

    Examples
    --------
    >>> from counts import simulate_counts
    >>> firms = simulate_counts([[2.0] * 50] * 100, exit_rate=0.2, start=10, seed=0)
    >>> print(firms.shape, round(firms.mean()))  # the steady state is 2 / 0.2
    (100, 50) 10
    """
    entry, exit = np.broadcast_arrays(np.asarray(entry_rate, float), np.asarray(exit_rate, float))
    shocks = Shocks(sigma2_u, sigma2_v, tau)
    start = np.asarray(start, float)
    if entry.ndim not in (1, 2) or start.shape not in ((), entry.shape[:-1]):
        raise SpecificationError(
            f"The rates have shape {entry.shape} and start has {start.shape}. Give rates as "
            "entities by periods, and one start for each entity."
        )
    if not all(np.isfinite(x).all() and (x >= 0).all() for x in (entry, exit, start)):
        raise SpecificationError("The rates and start must be finite, and zero or more.")
    if (start % 1).any():
        raise SpecificationError("start must hold whole numbers. Round it.")
    if not shocks.valid:
        raise SpecificationError("Variances must be zero or more, and tau above -1 / sigma2_v.")
    counts = np.broadcast_to(start[..., None], entry.shape).astype(np.int64)
    later = counts[..., 1:]
    first = np.broadcast_to(np.arange(later.shape[-1]) == 0, later.shape)
    begins, level, entry, exit = (x.ravel() for x in (first, later, entry[..., 1:], exit[..., 1:]))
    rng = np.random.default_rng(seed)
    drawn, entrants = draw_paths(begins, level, entry, exit, shocks, rng)
    later[...] = drawn.reshape(later.shape)
    if not return_exits:
        return counts
    exits = np.full(counts.shape, np.nan)
    exits[..., 1:] = entrants.reshape(later.shape) - np.diff(counts)
    return counts, exits
