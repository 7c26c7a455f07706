"""The default sampler: Metropolis moves on the posterior with all latent variables integrated out.

The coordinates are those of `transport`: the "outer" ones, t = atanh(rho) and the log standard
deviations of any random effects, and a nearly standard normal vector z for the other parameters.
Every iteration makes an independence proposal for them all, and on a large sample nearly all are
accepted. If the sample is small, or burn-in finds many rejections, three local moves are added: a
Hamiltonian one on z, one on each outer coordinate given z, and a heavy-tailed one along a single
parameter.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from selection.mcmc.transport import Frame, Map
from twopart.base.types import Array

_HEAVY = 0.05  # share of proposals for z that are Student-t, and their degrees of freedom
_DF = 4.0
_MAX_STEPS = 32
_REACH = 2.0


class Chain(NamedTuple):
    draws: Array  # (draws, parameters)
    acceptance: dict[str, float]


class _State(NamedTuple):
    outer: Array
    frame: Frame
    z: Array
    rest: Array  # the working parameters other than t
    value: float  # log density of (outer, z)
    force: Array | None  # its gradient in z, less the standard normal's


class AcceptanceRates:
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
    def __init__(self, transport: Map, rng: np.random.Generator) -> None:
        self.transport = transport
        self.rng = rng
        self.tally = AcceptanceRates()
        self.step = 0.8
        outer, z = transport.dispersed(rng)
        # When |rho| is near 1 a dispersed start can have almost no likelihood, so shrink it.
        floor = self.at(outer, 0 * z).value - 10 * (transport.size + 2)
        self.state = self.at(outer, z)
        for _ in range(30):
            if self.state.value > floor:
                break
            self.state = self.within(0.7 * self.state.z)

    def at(self, outer: Array, z: Array, order: int = 0, frame: Frame | None = None) -> _State:
        frame = self.transport.frame(outer) if frame is None else frame
        rest = frame.place(z)
        value, gradient = self.transport.evaluate(rest, outer, order)
        force = frame.pull(gradient) + z if order and math.isfinite(value) else None
        return _State(outer, frame, z, rest, value + frame.log_volume, force)

    def within(self, z: Array, order: int = 0) -> _State:
        """Another z at the present outer coordinates."""
        return self.at(self.state.outer, z, order, self.state.frame)

    def _log_weight(self, state: _State) -> float:
        """Log of the posterior over the density of the independence proposal."""
        size = len(state.z)
        square = float(state.z @ state.z)
        heavy = math.lgamma((_DF + size) / 2) - math.lgamma(_DF / 2) - size / 2 * math.log(_DF / 2)
        heavy += math.log(_HEAVY) - (_DF + size) / 2 * math.log1p(square / _DF)
        proposal = np.logaddexp(math.log(1 - _HEAVY) - square / 2, heavy)
        pairs = zip(self.transport.proposals, state.outer, strict=True)
        return state.value - proposal - sum(each.log_density(x) for each, x in pairs)

    def jump(self) -> bool:
        """An independence Metropolis-Hastings step on all the coordinates."""
        rng = self.rng
        z = rng.standard_normal((self.transport.size,))
        if rng.random() < _HEAVY:
            z /= math.sqrt(rng.chisquare(_DF) / _DF)
        new = self.at(np.array([each.draw(rng) for each in self.transport.proposals]), z)
        ratio = self._log_weight(new) - self._log_weight(self.state)
        if accepted := self.tally.accepts("independence", ratio, rng):
            self.state = new
        return accepted

    def slide(self) -> None:
        """Update each outer coordinate given z, by an independence or a random-walk proposal."""
        rng = self.rng
        for j, proposal in enumerate(self.transport.proposals):
            if not proposal.deviation:
                continue
            old = self.state
            outer = old.outer.copy()
            if rng.random() < 0.6:
                outer[j] = proposal.draw(rng)
                correction = proposal.log_density(old.outer[j]) - proposal.log_density(outer[j])
            else:
                outer[j] += proposal.deviation * rng.standard_normal()
                correction = 0.0
            new = self.at(outer, old.z)
            if self.tally.accepts("sd" if j else "rho", new.value - old.value + correction, rng):
                self.state = new

    def reach(self) -> None:
        """Redraw z along one parameter's direction from a wide Cauchy, to find a long tail."""
        rng = self.rng
        old = self.state
        direction = old.frame.pull(1.0 * (np.arange(len(old.z)) == rng.integers(len(old.z))))
        direction = direction / math.sqrt(direction @ direction)
        here = direction @ old.z / _REACH
        there = rng.standard_cauchy()
        if abs(there) > 30 or abs(here) > 30:
            return
        new = self.within(old.z + _REACH * (there - here) * direction)
        ratio = new.value - old.value + math.log1p(there**2) - math.log1p(here**2)
        if self.tally.accepts("tail", ratio, rng):
            self.state = new

    def orbit(self) -> bool:
        """A Hamiltonian step on z, of about a quarter period of the standard normal's dynamics.

        The normal part is solved exactly, as a rotation of z and the momentum, and the remainder
        enters by leapfrog half-steps (Shahbaba and others, 2014).
        """
        rng = self.rng
        old = self.state
        angle = rng.uniform(1.2, 2.0)
        # The occasional short step lets the chain move where the posterior is far more curved.
        step = self.step * (rng.uniform(0.8, 1.25) if rng.random() < 0.85 else 0.3)
        count = min(math.ceil(angle / step), _MAX_STEPS)
        step = min(step, angle / count)
        cosine = math.cos(step)
        sine = math.sin(step)
        new = old if old.force is not None else self.within(old.z, 1)
        momentum = rng.standard_normal(len(old.z))
        energy = momentum @ momentum / 2 - old.value
        for _ in range(count):
            if new.force is None or new.value < old.value - 1000:
                break
            momentum = momentum + step / 2 * new.force
            z = cosine * new.z + sine * momentum
            momentum = cosine * momentum - sine * new.z
            new = self.within(z, 1)
            if new.force is not None:
                momentum = momentum + step / 2 * new.force
        diverged = new.force is None or new.value < old.value - 1000
        ratio = -math.inf if diverged else energy - (momentum @ momentum / 2 - new.value)
        if accepted := self.tally.accepts("hamiltonian", float(ratio), rng):
            self.state = new
        return accepted


def run(
    transport: Map,
    draws: int,
    burn: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Chain:
    """One chain. The step size and the share of local moves adapt during burn-in only."""
    sampler = _Sampler(transport, rng)
    out = np.empty((draws, transport.size + len(transport.proposals)))
    least = max(12 * (transport.size + 1) / transport.target.likelihood.nobs, 0.015)
    local = 1.0
    jumps = 0
    orbits = 0
    for i in range(-burn, draws):
        if i == 0:
            sampler.tally = AcceptanceRates()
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
            out[i] = transport.draw_of(sampler.state.rest, sampler.state.outer)
        tick()
    return Chain(out, sampler.tally.rates())
