"""Covariances from the sums of a pass. A market acts as one row, which holds its means."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from twopart.base.inference.covariance import Inference, ScoreEquations
from twopart.base.inference.influence import Influence, RowValues, Statistic, complex_step
from twopart.base.inference.options import CovSpec
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.types import Array
from twopart.partitioned.pieces import Sums


def _rows(values: Array) -> RowMatrix:
    size = values.shape[1]
    return RowMatrix(size, [Block(slice(0, size), np.ones(len(values)), values.copy())])


def inference_of(sums: Sums, basis: Array, spec: CovSpec, few: bool) -> Inference:
    size = len(basis)
    totals = sums["totals"]
    hessians = sums["hessians"]
    by_market = (lambda codes, count: hessians) if few else None
    scores = _rows(totals[:, :size])
    equations = ScoreEquations(scores, hessians.sum(axis=0), totals[:, -1], basis, by_market)
    inference = Inference(equations, spec)
    if "gram" in sums:
        inference.meat = sums["gram"][:size, :size]
    return inference


def evaluated(
    statistic: Statistic, sums: Sums, inference: Inference, params: Array
) -> tuple[Array, Array]:
    """The value and covariance of a statistic of means, whose rows a pass has summed."""
    mass = sums["totals"][:, -1]
    means = sums["totals"][:, len(params) : -1] / mass[:, None]
    slopes = sums["slopes"] / mass[:, None, None]
    rows = [RowValues(means[:, j], _rows(slopes[:, j])) for j in range(means.shape[1])]
    summed = replace(statistic, rows=lambda params, gradients: rows, weights=mass)
    influence = Influence(summed, params, inference, sampled=True)
    if "gram" not in sums:
        return influence.value, influence.covariance()
    assert statistic.combine is not None
    direct = complex_step(statistic.combine, means)[0] / mass[0]
    loading = np.hstack([influence.jacobian @ inference.bread, direct, -direct @ means.T])
    return influence.value, loading @ sums["gram"] @ loading.T
