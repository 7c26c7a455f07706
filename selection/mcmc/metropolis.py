"""The default sampler: Metropolis moves on the posterior with all latent variables integrated out.

Every iteration proposes a whole new point from the transport map. On a large sample nearly all
are accepted. Where the sample is small, or burn-in finds that many are not, local moves join in:
a Hamiltonian one on z that treats its normal part exactly (Shahbaba and others, 2014), one on t
that holds z, and one that reaches far along a single parameter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from selection.data.layout import BUT_RHO
from selection.likelihood.target import Target, to_params
from selection.mcmc.transport import Transport
from twopart.base.types import Array

_HEAVY = 0.05  # share of proposals for z that are Student-t, and their freedom
_DF = 4.0
_MAX_STEPS = 32
_REACH = 2.0


class Chain(NamedTuple):
    draws: Array  # (draws, parameters)
    acceptance: dict[str, float]


class _State(NamedTuple):
    t: float
    z: Array
    point: Array
    value: float  # log density of (t, z)
    force: Array | None  # its gradient in z, less the standard normal's


class Tally:
    """Running acceptance rates by move."""

    def __init__(self) -> None:
        self._counts: dict[str, list[int]] = {}

    def accepts(self, move: str, log_ratio: float, rng: np.random.Generator) -> bool:
        accepted = bool(-rng.standard_exponential() < log_ratio)
        counts = self._counts.setdefault(move, [0, 0])
        counts[0] += accepted
        counts[1] += 1
        return accepted

    def rates(self) -> dict[str, float]:
        return {move: taken / tried for move, (taken, tried) in self._counts.items()}


class _Sampler:
    def __init__(self, target: Target, transport: Transport, rng: np.random.Generator) -> None:
        self.target = target
        self.transport = transport
        self.rng = rng
        self.tally = Tally()
        self.step = 0.8
        t, z = transport.dispersed(rng)
        # A wide start can cross the steep walls that the likelihood has when |rho| is near 1.
        floor = self.at(t, 0 * z).value - 10 * (transport.size + 2)
        self.state = self.at(t, z)
        for _ in range(30):
            if self.state.value > floor:
                break
            self.state = self.at(t, 0.7 * self.state.z)

    def at(self, t: float, z: Array, order: int = 0) -> _State:
        centre, spread, log_volume = self.transport.frame(t)
        point = np.append(centre + spread @ z, t)
        value, gradient, _ = self.target(point, order)
        force = gradient[BUT_RHO] @ spread + z if order and math.isfinite(value) else None
        return _State(t, z, point, value + log_volume, force)

    def _log_weight(self, state: _State) -> float:
        """Log of the posterior over the density of the whole-point proposal."""
        size = len(state.z)
        square = float(state.z @ state.z)
        heavy = math.lgamma((_DF + size) / 2) - math.lgamma(_DF / 2) - size / 2 * math.log(_DF / 2)
        heavy += math.log(_HEAVY) - (_DF + size) / 2 * math.log1p(square / _DF)
        proposal = np.logaddexp(math.log(1 - _HEAVY) - square / 2, heavy)
        return state.value - proposal - self.transport.log_density_t(state.t)

    def jump(self) -> bool:
        rng = self.rng
        z = rng.standard_normal((self.transport.size,))
        if rng.random() < _HEAVY:
            z /= math.sqrt(rng.chisquare(_DF) / _DF)
        new = self.at(self.transport.draw_t(rng), z)
        ratio = self._log_weight(new) - self._log_weight(self.state)
        if accepted := self.tally.accepts("independence", ratio, rng):
            self.state = new
        return accepted

    def slide(self) -> None:
        rng = self.rng
        transport = self.transport
        old = self.state
        if rng.random() < 0.6:
            t = transport.draw_t(rng)
            correction = transport.log_density_t(old.t) - transport.log_density_t(t)
        else:
            t = old.t + transport.deviation * rng.standard_normal()
            correction = 0.0
        new = self.at(t, old.z)
        if self.tally.accepts("rho", new.value - old.value + correction, rng):
            self.state = new

    def reach(self) -> None:
        """Redraw z along one parameter's direction from a wide Cauchy, to find a long tail."""
        rng = self.rng
        old = self.state
        direction = self.transport.frame(old.t)[1][rng.integers(len(old.z))]
        direction = direction / math.sqrt(direction @ direction)
        here = direction @ old.z / _REACH
        there = rng.standard_cauchy()
        if abs(there) > 30 or abs(here) > 30:
            return
        new = self.at(old.t, old.z + _REACH * (there - here) * direction)
        ratio = new.value - old.value + math.log1p(there**2) - math.log1p(here**2)
        if self.tally.accepts("tail", ratio, rng):
            self.state = new

    def orbit(self) -> bool:
        """Go about a quarter of the way round the normal's orbit, kicked by what is not normal."""
        rng = self.rng
        old = self.state
        angle = rng.uniform(1.2, 2.0)
        # The occasional short step lets the chain move where the posterior is much stiffer.
        step = self.step * (rng.uniform(0.8, 1.25) if rng.random() < 0.85 else 0.3)
        count = min(math.ceil(angle / step), _MAX_STEPS)
        step = min(step, angle / count)
        cosine = math.cos(step)
        sine = math.sin(step)
        new = old if old.force is not None else self.at(old.t, old.z, 1)
        momentum = rng.standard_normal(len(old.z))
        energy = momentum @ momentum / 2 - old.value
        for _ in range(count):
            if new.force is None or new.value < old.value - 1000:
                break
            momentum = momentum + step / 2 * new.force
            z = cosine * new.z + sine * momentum
            momentum = cosine * momentum - sine * new.z
            new = self.at(old.t, z, 1)
            if new.force is not None:
                momentum = momentum + step / 2 * new.force
        diverged = new.force is None or new.value < old.value - 1000
        ratio = -math.inf if diverged else energy - (momentum @ momentum / 2 - new.value)
        if accepted := self.tally.accepts("hamiltonian", float(ratio), rng):
            self.state = new
        return accepted


def run(
    target: Target,
    transport: Transport,
    draws: int,
    burn: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Chain:
    """One chain. The step size and the share of local moves adapt during burn-in only."""
    sampler = _Sampler(target, transport, rng)
    layout = target.likelihood.layout
    out = np.empty((draws, layout.size))
    least = max(12 * layout.size / target.likelihood.nobs, 0.015)
    local = 1.0
    jumps = 0
    orbits = 0
    for i in range(-burn, draws):
        if i == 0:
            sampler.tally = Tally()
        jumps += sampler.jump()
        if rng.random() < local:
            accepted = sampler.orbit()
            sampler.slide()
            sampler.reach()
            if i < 0:
                orbits += 1
                change = math.exp((accepted - 0.75) * 2 / (orbits + 5) ** 0.7)
                sampler.step = min(max(sampler.step * change, 0.02), 2.0)
        if i < 0:
            rate = (jumps + 1.5) / (i + burn + 4)
            local = max((0.75 - rate) / 0.25, least)
        else:
            out[i] = to_params(layout, sampler.state.point)
        tick()
    return Chain(out, sampler.tally.rates())
