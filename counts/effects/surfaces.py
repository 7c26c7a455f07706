"""Each prediction as a function of the two log rates and the shock parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from counts.fitting.constraints import NEVER
from counts.process import moments
from counts.process.shocks import Shocks
from twopart.base.effects.surface import Index, Scale, Surface
from twopart.base.exceptions import SpecificationError, check_choice
from twopart.base.types import Array, Label

# The label, the scale of the intervals and the arguments of each prediction.
PREDICTIONS: dict[str, tuple[str, Scale, tuple[str, ...]]] = {
    "mean": ("the expected count", "log", ("entry", "exit", "sigma2_v", "tau")),
    "entry_rate": ("the entry rate", "log", ("entry",)),
    "exit_rate": ("the exit rate", "log", ("exit",)),
    "survival": ("survival over one period", "logit", ("exit", "sigma2_v")),
    "entries": ("expected entries", "log", ("entry", "exit", "sigma2_v", "tau")),
    "exits": ("expected exits", "log", ("exit", "sigma2_v")),
    "steady_state": ("the steady state", "log", ("entry", "exit", "sigma2_v", "tau")),
}
NEED_PREVIOUS = ("mean", "exits")
SPAN_THE_GAP = ("mean", "exits", "entries")


@dataclass(frozen=True)
class CountResponse:
    """A prediction and its derivatives, each (n,): analytic in the log rates, numerical otherwise.

    With N the previous count, and survival and entrants as in `process.moments`:

        entries = entrants             mean = N survival + entrants
        exits = N (1 - survival)       steady_state = entrants / (1 - survival)

    `declared` says that the exit rate is declared to be zero, in some rows or all.
    """

    which: str
    arguments: Sequence[str]
    declared: bool = False

    def __call__(
        self, etas: list[Array], previous: Array | float = 0.0, elapsed: Array | float = 1.0
    ) -> tuple[Array, list[Array]]:
        given = dict(zip(self.arguments, etas, strict=True))
        log_rates = [given.pop(name, np.zeros_like(etas[0])) for name in ("entry", "exit")]
        if self.which == "steady_state" and self.declared and (log_rates[1] < NEVER / 2).any():
            raise SpecificationError(
                "A count without exits has no steady state, and fixed= declares that there are "
                "none in some or all of these rows. Predict for other rows, or use forecast()."
            )
        entry, exit = moments.rates_over(log_rates, elapsed)
        shocks = Shocks(**{name: float(values[0]) for name, values in given.items()})
        value, by_entry, by_exit = self._at(entry, exit, previous, shocks)
        slopes = {"entry": by_entry, "exit": by_exit}
        for name in given:
            centre = getattr(shocks, name)
            step = 1e-4 if name == "tau" else min(0.5 * centre, 1e-4 * max(centre, 0.1))
            up, down = (
                self._at(entry, exit, previous, replace(shocks, **{name: centre + move}))[0]
                for move in (step, -step)
            )
            slopes[name] = (up - down) / (2.0 * step or 1.0)
        return value, [slopes[name] for name in self.arguments]

    def _at(
        self, entry: Array, exit: Array, previous: Array | float, shocks: Shocks
    ) -> tuple[Array, Array, Array]:
        """The prediction, with its derivatives in the log of each rate."""
        zero = np.zeros_like(entry)
        if self.which == "entry_rate":
            return entry, entry, zero
        if self.which == "exit_rate":
            return exit, zero, exit
        spread = shocks.sigma2_v * exit
        stay = moments.survival(exit, shocks)
        leave = moments.exit_share(exit, shocks)
        leave_slope = stay * exit / (1.0 + spread)
        if self.which == "survival":
            return stay, zero, -leave_slope
        if self.which == "exits":
            return previous * leave, zero, previous * leave_slope
        entrants = moments.entrants(entry, exit, shocks)
        entrant_slope = entry * stay * (1.0 + spread) ** -shocks.tau - entrants
        if self.which == "entries":
            return entrants, entrants, entrant_slope
        if self.which == "mean":
            return previous * stay + entrants, entrants, entrant_slope - previous * leave_slope
        steady = entrants / leave
        return steady, steady, (entrant_slope - steady * leave_slope) / leave


@dataclass(frozen=True)
class AfterCount(Surface):
    """A prediction that is conditional on the previous count.

    That count cannot change in the rates alone, so the column `lag` is not among the variables.
    """

    lag: str | None = None

    @property
    def variables(self) -> list[Label]:
        return [variable for variable in super().variables if variable != self.lag]


def surface(
    which: str,
    indexes: Mapping[str, Index],
    frame: pd.DataFrame,
    steps: Mapping[str, Array],
    lag: str | None,
    fixed: Mapping[str, float],
) -> Surface:
    """The prediction `which`. `steps` gives each row's `previous` count and `elapsed` periods."""
    check_choice("which", which, PREDICTIONS)
    label, scale, wanted = PREDICTIONS[which]
    arguments = [name for name in wanted if name in indexes]
    declared = any(name.startswith("exit.") and value == NEVER for name, value in fixed.items())
    surface = Surface(
        [indexes[name] for name in arguments],
        CountResponse(which, arguments, declared),
        frame,
        label,
        steps if which in SPAN_THE_GAP else {},
        {"entry": [0], "exit": [1]} if wanted[:2] == ("entry", "exit") else {},
        scale,
    )
    if lag not in surface.variables:
        return surface
    surface = replace(surface, notes=[f"{lag} stays at its observed value, as a control."])
    return AfterCount(**vars(surface), lag=lag) if which in NEED_PREVIOUS else surface
