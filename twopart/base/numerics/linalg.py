"""Array kernels that never copy a whole design matrix and do not depend on its units."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from twopart.base.numerics.threads import serial_blas
from twopart.base.types import Array

CHUNK = 2048  # rows at a time, so that temporaries stay in the processor's cache


def chunks(n: int, size: int = CHUNK) -> Iterator[slice]:
    """Consecutive slices that cover `n` rows."""
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def gram(x: Array, weights: Array | None = None, z: Array | None = None) -> Array:
    """x' diag(weights) z, (k, m), for x (n, k) and z (n, m), with z = x by default."""
    z = x if z is None else z
    total = np.zeros((x.shape[1], z.shape[1]))
    with serial_blas():
        if weights is None:
            return x.T @ z
        scratch = np.empty_like(z[:CHUNK], dtype=float)  # Dask's workers map each new array afresh
        for rows in chunks(len(x)):
            buffer = scratch[: rows.stop - rows.start]
            total += x[rows].T @ np.multiply(z[rows], weights[rows, None], out=buffer)
    return total


def group_grams(
    x: Array, weights: Array, codes: Array, count: int, z: Array | None = None
) -> Array:
    """`gram` within each of `count` groups, stacked along the first axis."""
    used = np.flatnonzero(weights)
    keys = codes[used].astype(np.min_scalar_type(count))  # small integers get a radix sort
    order = used[np.argsort(keys, kind="stable")]
    ends = np.cumsum(np.bincount(keys, minlength=count))
    x = np.ascontiguousarray(x)
    z = None if z is None else np.ascontiguousarray(z)
    weights = weights[order, None]
    out = np.empty((count, x.shape[1], x.shape[1] if z is None else z.shape[1]))
    with serial_blas():
        for group, (start, stop) in enumerate(itertools.pairwise([0, *ends.tolist()])):
            left = x.take(order[start:stop], axis=0)
            right = left if z is None else z.take(order[start:stop], axis=0)
            np.matmul(left.T, right * weights[start:stop], out=out[group])
    return out


def group_sums(x: Array, codes: Array, count: int, weights: Array | None = None) -> Array:
    """Weighted sums of the rows of `x` within each of `count` groups."""
    if x.ndim == 1:
        return np.bincount(codes, x if weights is None else x * weights, minlength=count)
    n = len(codes)
    entries = np.ones(n) if weights is None else weights
    indicator = sparse.csc_array((entries, codes, np.arange(n + 1)), shape=(count, n))
    return (indicator @ x.reshape(n, math.prod(x.shape[1:]))).reshape(count, *x.shape[1:])


def unit_scale(matrix: Array) -> Array:
    """The vector s for which matrix / outer(s, s) has ones, in size, on its diagonal."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    return np.where(scale > 0, scale, 1.0)


def inverse(matrix: Array) -> Array:
    """The inverse of a matrix whose rows and columns may be in very different units."""
    scale = np.outer(unit_scale(matrix), unit_scale(matrix))
    return np.linalg.inv(matrix / scale) / scale


def pseudo_inverse(matrix: Array) -> Array:
    """A generalised inverse of a symmetric matrix that does not depend on its units."""
    scale = np.outer(unit_scale(matrix), unit_scale(matrix))
    return np.linalg.pinv(matrix / scale, 1e-12, hermitian=True) / scale
