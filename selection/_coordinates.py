"""The likelihood of a model's sample, in coordinates in which its designs are well conditioned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from selection._likelihood import Likelihood
from selection._priced import PricedDesign
from selection._surfaces import Nodes
from twopart.base.frames import with_columns
from twopart.base.identification import check_rank
from twopart.base.linalg import Block, RowMatrix


def _rotation(x: np.ndarray, names: Sequence[str], last: np.ndarray, where: str) -> np.ndarray:
    """Refuse collinear columns; return a basis that never mixes the columns `last` into others."""
    order = np.append(np.setdiff1d(np.arange(len(names)), last), last).astype(int)
    found = check_rank(x[:, order] if len(last) else x, [names[j] for j in order], where)
    basis = np.eye(len(names))
    if found is not None:
        basis[np.ix_(order, order)] = found * np.sign(np.diag(found))
    return basis


def find_basis(model: Any) -> np.ndarray:
    """The matrix B for which the reported parameters are B @ the likelihood's own."""
    first, second = model._designs["selection"], model._designs["outcome"]
    priced = second.columns_of([model.prices.variable] if model.prices else [])
    x = model._matrices["outcome"][model._selected]
    return linalg.block_diag(
        _rotation(
            model._matrices["selection"], first.names, priced[:0], "in the selection equation"
        ),
        _rotation(x, second.names, priced, "in the outcome equation among the selected"),
        np.eye(model._layout.size - model._layout.k_coefficients),
    )


def _rotated(x: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return x if np.array_equal(basis, np.eye(len(basis))) else x @ basis


def arrays(model: Any, nodes: Nodes | None) -> tuple[np.ndarray, PricedDesign]:
    """Both designs in the likelihood's coordinates."""
    layout, x = model._layout, model._filled_exog
    h = _rotated(model._matrices["selection"], model._basis[layout.selection, layout.selection])
    basis = model._basis[layout.outcome, layout.outcome]
    if nodes is None:
        return h, PricedDesign.plain(_rotated(x, basis))
    design, price = model._designs["outcome"], nodes.variable
    columns, fixed = design.columns_of([price]), x.copy()
    fixed[:, columns] = 0.0
    fixed, own = _rotated(fixed, basis), basis[np.ix_(columns, columns)]
    values = [
        design.rebuild(with_columns(model._filled, {price: p}), [price]) @ own + fixed[:, columns]
        for p in nodes.prices
    ]
    fixed[:, columns] = 0.0
    return h, PricedDesign(fixed.T, columns, np.transpose(values, (2, 0, 1)), nodes.weights)


def likelihood(model: Any, nodes: Nodes | None) -> Likelihood:
    weights = model.weights if model._sample.weighted else None
    categories = model._layout.categories
    return Likelihood(model._selected, model.endog, *arrays(model, nodes), categories, weights)


def scores(model: Any, own: np.ndarray, width: int) -> RowMatrix:
    """The weighted scores in the first `width` of the likelihood's parameters `own`."""
    layout, w, slopes = model._layout, model.weights, model._likelihood.slopes(own)
    h, design = arrays(model, None)
    x, kept = design.fixed.T, slopes.columns < width
    # In a price column the design holds the mean price, whose share is taken out again.
    priced = slopes.columns[slopes.columns < layout.k_coefficients] - layout.k_selection
    slopes.scores[:, : len(priced)] -= x[:, priced] * slopes.outcome[:, None]
    blocks = [
        Block(layout.selection, w * slopes.selection, h),
        Block(layout.outcome, w * slopes.outcome, x),
        Block(slopes.columns[kept], w, slopes.scores[:, kept]),
    ]
    return RowMatrix(width, blocks if kept.any() else blocks[:2])


def hessians_by_group(model: Any, own: np.ndarray, codes: np.ndarray, count: int) -> np.ndarray:
    """Each group's share of the Hessian at the likelihood's parameters `own`."""
    h, x = arrays(model, model._nodes)
    ends = np.bincount(codes, minlength=count).cumsum()[:-1]
    parts = (
        Likelihood(
            model._selected[rows],
            model.endog[rows],
            h[rows],
            x.take(rows),
            model._layout.categories,
            model.weights[rows],
        )
        for rows in np.split(np.argsort(codes, kind="stable"), ends)
    )
    return np.array([part.evaluate(own).hessian for part in parts])
