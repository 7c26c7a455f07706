"""Replicates that lack a level, and so say nothing of some estimates."""

from __future__ import annotations

import numpy as np

from twopart.base.inference.covariance import ScoreEquations
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.types import Array

_ROUNDING = 1e-7


def dependence(values: Array, nudged: Array) -> Array:
    """How far estimates move between two equal solutions: 0 if they are identified."""
    same = np.isclose(nudged, values, rtol=_ROUNDING, atol=1e-13)
    return np.where(same, 0.0, np.nan_to_num(nudged - values, nan=1.0))


def completed(changes: Array, gaps: Array, equations: ScoreEquations) -> Array:
    """Replicates' changes in the parameters, in a form whose covariance does not read the `gaps`.

    A parameter with gaps has two parts. One follows the parameters that have none, as the Hessian
    says it must, and is known in every replicate. The rest counts where it is identified.
    """
    some = np.asarray(gaps.any(axis=0))
    hessian = np.where(equations.hessian.T != 0, equations.hessian, 0.0)  # without later stages
    basis = np.eye(len(hessian)) if equations.basis is None else equations.basis[: len(some)]
    cov = basis @ pseudo_inverse(-hessian) @ basis.T
    slopes = pseudo_inverse(cov[np.ix_(~some, ~some)]) @ cov[np.ix_(~some, some)]
    following = changes[:, ~some] @ slopes
    fitted = np.asarray(np.isfinite(changes).all(axis=1))
    known = ~gaps[:, some] & fitted[:, None]
    inflation = np.sqrt(fitted.sum() / known.sum(axis=0).clip(1))
    out = changes.copy()
    out[:, some] = following + known * inflation * (changes[:, some] - following)
    return out


def deviations_with_gaps(changes: Array) -> Array:
    """D, for which D'D holds each estimate's variance over the replicates that have it."""
    known = np.isfinite(changes)
    count = known.sum(axis=0)
    values = np.where(known, changes, 0.0)
    centred = known * (values - values.sum(axis=0) / count.clip(1))
    return np.asarray(centred / np.sqrt(np.where(count > 1, count - 1, np.nan)))
