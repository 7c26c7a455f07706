"""Confidence sets that hold however weak the instruments are (Anderson and Rubin 1949).

An estimate that is linear in the endogenous column's slopes is a ratio: of each instrument's effect
on the outcome, to its effect in the first stage. Both are well estimated even where their ratio is
not, and the set holds the ratios that they do not reject. With one instrument it is Fieller's.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from twopart.base.inference.hypotheses import critical_value
from twopart.base.numerics.linalg import unit_scale
from twopart.base.report.tables import number
from twopart.base.types import Array

Interval = tuple[float, float]


@dataclass(frozen=True)
class Ratio:
    """k instruments' `effects` on the outcome and first-stage `slopes`, each (k,).

    `cov` (2k, 2k) is their covariance, in that order. A ratio x is accepted if d' Var(d)^-1 d, with
    d = effects - x * slopes, is under the critical value of chi2(k), or with `df` of
    k df / (df - k + 1) * F(k, df - k + 1).
    """

    effects: Array
    slopes: Array
    cov: Array
    df: float | None

    @property
    def _has_valid_cov(self) -> bool:
        """Whether `cov` is finite and positive semidefinite. Two-way clustering can break that."""
        if not np.isfinite(self.cov).all():
            return False
        scale = unit_scale(self.cov)
        return bool(np.linalg.eigvalsh(self.cov / np.outer(scale, scale))[0] > -1e-8)

    def _critical(self, alpha: float) -> float:
        critical_value(alpha, None)
        k = len(self.slopes)
        if self.df is None:
            return float(stats.chi2.isf(alpha, k))
        spare = self.df - k + 1
        return float(k * self.df / spare * stats.f.isf(alpha, k, spare)) if spare > 0 else np.inf

    def accepted(self, alpha: float = 0.05) -> list[Interval]:
        """The set, as intervals in order. Their ends may be infinite, and there may be none."""
        critical = self._critical(alpha)
        if not self._has_valid_cov:
            return [(np.nan, np.nan)]
        if np.isinf(critical):
            return [(-np.inf, np.inf)]
        k = len(self.slopes)
        errors = np.sqrt(np.diag(self.cov))
        unit = float(np.mean(errors[:k] / errors[k:])) or 1.0
        scale = np.concatenate([errors[k:] * unit, errors[k:]])
        point = np.concatenate([self.effects, self.slopes]) / scale
        # A ratio x is accepted while the form below, between (I, -x I), is positive definite.
        form = critical * self.cov / np.outer(scale, scale) - np.outer(point, point)
        constant = form[:k, :k]
        linear = -(form[:k, k:] + form[k:, :k])
        square = form[k:, k:]
        companion = np.block([[np.zeros((k, k)), np.eye(k)], [-constant, -linear]])
        roots = linalg.eigvals(companion, linalg.block_diag(np.eye(k), square))
        real = np.isfinite(roots) & (np.abs(roots.imag) <= 1e-9 * np.abs(roots))
        ends = [-np.inf, *np.unique(roots[real].real), np.inf]
        intervals: list[Interval] = []
        for low, high in itertools.pairwise(ends):
            x = np.tan((np.arctan(low) + np.arctan(high)) / 2)
            if np.linalg.eigvalsh(constant + x * linear + x * x * square)[0] > 0:
                intervals.append((float(low * unit), float(high * unit)))
        return intervals

    def sentence(self, subject: str) -> str:
        if not self._has_valid_cov:
            return (
                "There is no set that is robust to weak instruments: under these clusters the "
                "instruments' effects have no valid covariance. Cluster one way, on more clusters."
            )
        intervals = [
            f"{'(-inf' if low == -np.inf else '[' + number(low)}, "
            f"{'inf)' if high == np.inf else number(high) + ']'}"
            for low, high in self.accepted(0.05)
        ]
        shown = " and ".join(intervals) or "empty, so the instruments disagree"
        return f"The 95% set for {subject} that is robust to weak instruments: {shown}."
