"""The strength of instruments: the effective F of Montiel Olea and Pflueger (2013)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from twopart.base.numerics.linalg import inverse
from twopart.base.types import Array
from twopart.base.vcov.few_clusters import WITHHELD
from twopart.base.vcov.options import Partition
from twopart.base.vcov.sandwich import ScoreEquations

WEAK = 23  # about their critical value for a bias of a tenth
UNMEASURED = (
    "The strength of the instruments cannot be measured with these clusters, so there is no "
    "effective F: most of an instrument's variation lies in one or two clusters, as that of a "
    "cluster's own dummy or of one state's tax does. They may be weak. Use instruments that vary "
    "in many clusters, or cov_type='HC0' if the rows are independent."
)


def is_concentrated(z: Array, weights: Array, partitions: Sequence[Partition]) -> bool:
    """Whether so few clusters hold the instruments' variation that their variance is missed.

    `z` (rows, instruments) is net of the controls, with z'Wz = I. The first stage's residuals are
    orthogonal to it, so a cluster with the leverage L = z_g'W z_g takes about L² off the variance.
    Beyond what the small-sample factor restores, the sum of those is the clustered variance of
    z'Wz, which replicate weights give as well. It is averaged over a few directions.
    """
    count = z.shape[1]
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(count, min(count, 4))))[0]
    for partition in partitions:
        products = (z * (weights * (z @ u))[:, None] for u in directions.T)
        deviations = (partition.row_deviations(product, centre=True) for product in products)
        if np.mean([(values**2).sum() for values in deviations]) > WITHHELD:
            return True
    return False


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
