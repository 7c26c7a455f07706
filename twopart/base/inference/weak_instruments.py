"""The strength of instruments: the effective F of Montiel Olea and Pflueger (2013)."""

from __future__ import annotations

import numpy as np

from twopart.base.inference.covariance import ScoreEquations
from twopart.base.numerics.linalg import inverse
from twopart.base.types import Array

WEAK = 23  # about their limit for a bias of a tenth
UNMEASURED = (
    "The strength of the instruments cannot be measured with these clusters, so there is no "
    "effective F: an instrument varies in only one or two clusters, as a cluster's own dummy or "
    "one state's tax does. They may be weak. Use instruments that vary in many clusters, or "
    "cov_type='HC0' if the rows are independent."
)


def effective_f(pi: Array, cov: Array, equations: ScoreEquations, positions: Array) -> float:
    """pi' Q pi / trace(cov Q), where Q is Z'Z net of the controls.

    `pi` (instruments,) are the first-stage coefficients at `positions` among the parameters, and
    `cov` (instruments, instruments) is their covariance.
    """
    assert equations.basis is not None
    rows = equations.basis[positions]
    net = inverse(rows @ np.linalg.solve(-equations.hessian, rows.T))
    return float(pi @ net @ pi / np.trace(cov @ net))


def weak_notes(statistic: float) -> list[str]:
    """Say so if the effective F is low."""
    if not statistic < WEAK:
        return []
    return [
        f"The instruments are weak: the effective F is {statistic:.3g}, under {WEAK}. Estimates "
        "lean towards those without them, and ordinary intervals may cover too seldom. Report an "
        "elasticity's robust_set(), which holds at any strength."
    ]
