"""The log-likelihood of all three selection models, with its score and Hessian."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from selection import _normal, _terms
from selection._priced import PricedDesign, over_nodes

_BLOCK = 8192  # people per block, so that intermediate arrays stay in cache
UNSELECTED = -1


@dataclass(frozen=True)
class Layout:
    """Where each part lies in the parameter vector. `categories` is 0 in Heckman's model."""

    k_selection: int
    k_outcome: int
    categories: int

    @property
    def k_coefficients(self) -> int:
        return self.k_selection + self.k_outcome

    @property
    def size(self) -> int:
        return self.k_coefficients + (self.categories - 2 if self.categories else 1) + 1

    @property
    def selection(self) -> slice:
        return slice(0, self.k_selection)

    @property
    def outcome(self) -> slice:
        return slice(self.k_selection, self.k_coefficients)

    @property
    def scales(self) -> slice:
        """The free thresholds, or sigma: positive and increasing in either case."""
        return slice(self.k_coefficients, self.size - 1)

    def thresholds(self, params: np.ndarray) -> np.ndarray:
        """Every finite threshold, from the first, which is 0."""
        return np.concatenate([[0.0], params[self.scales]])

    def admits(self, params: np.ndarray) -> bool:
        """Whether the parameters define a model."""
        if not (np.isfinite(params).all() and abs(params[-1]) < 1):
            return False
        limits = self.thresholds(params)
        return bool((limits[1:] > limits[:-1]).all())


class Block(NamedTuple):
    """People who share a category, which is UNSELECTED, or 0 for all in Heckman's outcome."""

    rows: np.ndarray
    category: int
    selection: np.ndarray  # (columns, people)
    outcome: PricedDesign
    endog: np.ndarray
    weights: np.ndarray | None


class Evaluation(NamedTuple):
    value: float
    gradient: np.ndarray
    hessian: np.ndarray


class Slopes(NamedTuple):
    """Scores in the two indexes, and in the parameters `columns`: price terms and scalars."""

    selection: np.ndarray
    outcome: np.ndarray
    columns: np.ndarray
    scores: np.ndarray  # (people, columns)


class Likelihood:
    """The likelihood of a sample, held in blocks of people with the same kind of outcome.

    `endog` and `outcome` have an entry for everyone; only those of selected people are read.
    """

    def __init__(
        self,
        selected: np.ndarray,
        endog: np.ndarray,
        selection: np.ndarray,
        outcome: PricedDesign,
        categories: int,
        weights: np.ndarray | None = None,
    ) -> None:
        self.layout = Layout(selection.shape[1], len(outcome.fixed), categories)
        self.nobs = len(selected)
        self.blocks: list[Block] = []
        kind = np.where(selected, endog if categories else 0, UNSELECTED)
        for category in range(UNSELECTED, max(categories, 1)):
            members = np.flatnonzero(kind == category)
            size = _BLOCK if category == UNSELECTED else max(_BLOCK // outcome.nodes, _BLOCK // 4)
            for start in range(0, len(members), size):
                rows = members[start : start + size]
                self.blocks.append(
                    Block(
                        rows,
                        category,
                        np.ascontiguousarray(selection[rows].T),
                        outcome.take(rows[:0] if category == UNSELECTED else rows),
                        endog[rows],
                        None if weights is None else weights[rows],
                    )
                )

    @property
    def selected_blocks(self) -> list[Block]:
        return [block for block in self.blocks if block.category != UNSELECTED]

    def _terms(self, block: Block, params: np.ndarray, order: int) -> tuple[_terms.Terms, dict]:
        """A block's terms, and the position of the parameter behind each free scalar channel."""
        layout, rho = self.layout, float(params[-1])
        u = params[layout.selection] @ block.selection
        if block.category == UNSELECTED:
            log = _normal.log_cdf(-u)
            if order == 0:
                return _terms.Terms(log, [], {}), {}
            mills = _normal.exp(_normal.log_pdf(u) - log)[None, :]
            return _terms.Terms(log, [-mills], {(0, 0): u * mills} if order == 2 else {}), {}
        v = block.outcome.index(params[layout.outcome])
        if not layout.categories:
            terms = _terms.continuous(u, v, block.endog, float(params[-2]), rho, order)
            return terms, {2: layout.size - 2, 3: layout.size - 1}
        top = block.category == layout.categories - 1
        limits = [j for j in (block.category, block.category - 1) if 0 <= j < layout.categories - 1]
        free = {2 + i: layout.k_coefficients + j - 1 for i, j in enumerate(limits) if j}
        cuts = [params[layout.k_coefficients + j - 1] if j else 0.0 for j in limits]
        terms = _terms.ordered(u, v, block.outcome.weights, cuts, top, rho, order)
        return terms, free | {2 + len(limits): layout.size - 1}

    def rows(self, params: np.ndarray) -> np.ndarray:
        """Each person's log-likelihood, unweighted."""
        out = np.full(self.nobs, -np.inf)
        if self.layout.admits(params):
            for block in self.blocks:
                out[block.rows] = self._terms(block, params, 0)[0].log
        return out

    def slopes(self, params: np.ndarray) -> Slopes:
        """Each person's score, unweighted and short of multiplying by the designs."""
        layout, priced = self.layout, self.blocks[0].outcome.columns
        own = np.append(layout.k_selection + priced, np.arange(layout.k_coefficients, layout.size))
        out = np.zeros((2 + len(own), self.nobs))
        if not layout.admits(params):
            return Slopes(out[0] + np.nan, out[1] + np.nan, own, out[2:].T + np.nan)
        for block in self.blocks:
            terms, free = self._terms(block, params, 1)
            out[0, block.rows] = over_nodes(terms.first[0])
            if block.category != UNSELECTED:
                out[1, block.rows] = over_nodes(terms.first[1])
                for j, values in enumerate(block.outcome.values, start=2):
                    out[j, block.rows] = np.einsum("kn,kn->n", values, terms.first[1])
            for channel, position in free.items():
                out[position - layout.size, block.rows] = over_nodes(terms.first[channel])
        return Slopes(out[0], out[1], own, np.ascontiguousarray(out[2:].T))

    def evaluate(self, params: np.ndarray, order: int = 2) -> Evaluation:
        """The weighted log-likelihood, with derivatives up to `order` (the rest are empty)."""
        layout = self.layout
        gradient = np.zeros(layout.size if order else 0)
        hessian = np.zeros((layout.size, layout.size) if order == 2 else (0, 0))
        if not layout.admits(params):
            return Evaluation(-math.inf, gradient + np.nan, hessian + np.nan)
        value = 0.0
        for block in self.blocks:
            terms, free = self._terms(block, params, order)
            value += _weigh(terms.log, block).sum()
            if order:
                first = [_weigh(a, block) for a in terms.first]
                gradient[layout.selection] += block.selection @ over_nodes(first[0])
                if block.category != UNSELECTED:
                    gradient[layout.outcome] += block.outcome.total(first[1])
                for channel, position in free.items():
                    gradient[position] += first[channel].sum()
            if order == 2:
                _add_hessian(hessian, layout, block, terms, free)
        if order == 2:
            hessian = np.triu(hessian) + np.triu(hessian, 1).T
        return Evaluation(float(value), gradient, hessian)


def _weigh(values: np.ndarray, block: Block) -> np.ndarray:
    return values if block.weights is None else values * block.weights


def _add_hessian(
    hessian: np.ndarray, layout: Layout, block: Block, terms: _terms.Terms, free: dict[int, int]
) -> None:
    """Add a block to the upper triangle: second derivatives over L, less the score's square."""
    g, b, h, design = layout.selection, layout.outcome, block.selection, block.outcome
    score = [over_nodes(a) for a in terms.first]

    def curvature(i: int, j: int) -> np.ndarray:
        """By node, for a channel j whose regressor may vary with the price and an i that can't."""
        second = terms.second.get((min(i, j), max(i, j)), 0.0)
        return _weigh(second - score[i] * terms.first[j], block)

    hessian[g, g] += (h * over_nodes(curvature(0, 0))) @ h.T
    if block.category == UNSELECTED:
        return
    hessian[g, b] += h @ design.mix(curvature(0, 1)).T
    own = design.fixed @ design.mix(curvature(1, 1)).T
    if len(design.columns):
        values = design.values.reshape(len(design.columns), -1)
        slopes = np.einsum("jkn,kn->jn", design.values, terms.first[1])
        own[design.columns] = own[:, design.columns].T
        own[np.ix_(design.columns, design.columns)] = (
            values * _weigh(terms.second[1, 1], block).reshape(-1)
        ) @ values.T - _weigh(slopes, block) @ slopes.T
    hessian[b, b] += own
    for channel, position in free.items():
        hessian[g, position] += h @ over_nodes(curvature(channel, 0))
        hessian[b, position] += design.total(curvature(channel, 1))
        for other, place in free.items():
            if place >= position:
                hessian[position, place] += curvature(channel, other).sum()
