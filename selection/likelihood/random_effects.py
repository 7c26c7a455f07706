"""The likelihood given the random effects, in which they are further coefficients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from selection.data.problem import SelectionProblem
from selection.likelihood.prior import Prior
from selection.likelihood.sample import Likelihood
from twopart.base.types import Array


@dataclass(frozen=True)
class GroupedLikelihood:
    """Each equation's effects follow its coefficients.

    `core` are the positions of the parameters that the model has without effects, and `effects`
    those of each grouping.
    """

    likelihood: Likelihood
    core: Array
    effects: list[Array]

    @classmethod
    def of(cls, problem: SelectionProblem, plain: Likelihood) -> GroupedLikelihood:
        if not problem.groupings:
            return cls(plain, np.arange(plain.layout.size), [])
        matrices = {"selection": plain.selection, "outcome": plain.outcome.fixed}
        effects = []
        for grouping in problem.groupings:  # those of selection come first
            old = matrices[grouping.equation]
            start = old.width + (grouping.equation == "outcome") * matrices["selection"].width
            effects.append(start + np.arange(len(grouping)))
            wider = old.beside(grouping.dummies(problem.sample.frame))
            matrices[grouping.equation] = wider.with_offset(old.offset)
        likelihood = Likelihood(
            plain.selected,
            plain.endog,
            matrices["selection"],
            replace(plain.outcome, fixed=matrices["outcome"]),
            plain.layout.categories,
            plain.weights,
        )
        core = np.setdiff1d(np.arange(likelihood.layout.size), np.concatenate(effects))
        return cls(likelihood, core, effects)

    @property
    def order(self) -> Array:
        """The positions of the `core` parameters, and then of the `effects`."""
        return np.concatenate([self.core, *self.effects])

    def embedded(self, values: Array) -> Array:
        """A vector for the `core` parameters, or for all in their `order`; zero for the rest."""
        out = np.zeros(self.likelihood.layout.size)
        out[self.order[: len(values)]] = values
        return out

    def prior(self, core: Prior, deviations: Array) -> Prior:
        """The prior of all the parameters, with grouping j's effects N(0, deviations[j]²)."""
        layout = self.likelihood.layout
        precision = np.zeros((layout.size, layout.size))
        precision[np.ix_(self.core, self.core)] = core.precision
        for positions, deviation in zip(self.effects, deviations, strict=True):
            precision[positions, positions] = deviation**-2.0
        return Prior(layout, self.embedded(core.mean), precision)
