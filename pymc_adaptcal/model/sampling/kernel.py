"""One draw: jumps between the approximation's components, then NUTS at the scale of one of them.

The chain carries a component k, drawn by its share r_k of the approximation. Given k, the density is π·r_k, which is
about as wide and as straight as that component however π bends. Summed over k it is π, whatever the approximation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model._backend.step import TransitionStep
from pymc_adaptcal.model.sampling.approximation import MAX_FITTED, Approximation, Component

Point = tuple[Array, float, Array]
"""A vector, its log density and its gradient."""

_MAX_HOPS = 24
"""For each draw."""


@dataclass(eq=False)
class MarkovKernel:
    """`tries` jumps and a trajectory, which with the chance `short` has one step. Tuning starts at `step_size`.

    A pilot leaves its `acceptance` of jumps, and its `trail` of draws. Each of `hops` is a step that takes one member
    from one of its modes to another.
    """

    density: Density
    approximation: Approximation
    step_size: float = 0.7
    tries: int = 1
    short: float = 0.0
    acceptance: float = 0.0
    trail: Sequence[Array] = ()
    hops: Sequence[Array] = ()
    _last: Point | None = field(default=None, init=False)

    def step(self, settings: dict[str, Any]) -> TransitionStep:
        """This kernel as a step method, with the settings of `pm.NUTS`."""
        given = {"model": self.density.model, "density": self.density, "transition": self, "step_size": self.step_size}
        return TransitionStep(self.density.continuous, **given, **settings)

    def __call__(self, vector: Array, step: TransitionStep) -> tuple[Array, dict[str, Any]]:
        point = self._last if self._last and np.array_equal(self._last[0], vector) else (vector, *self.density(vector))
        jumps = 0
        for _ in range(self.tries):
            before, point = point, self._jump(point, step.rng)
            jumps += point is not before
        for index in step.rng.permutation(len(self.hops))[:_MAX_HOPS]:
            point = self._hop(point, self.hops[index], step.rng)
        if self._held is not None:
            point = self._walk(point, step.rng)
        point, stats = self._trajectory(point, step)
        self._last = point
        return point[0], stats | {"jumps": jumps, "model_logp": point[1]}

    def pick(self, vector: Array, rng: np.random.Generator) -> tuple[int, Array]:
        """A component, by its share at the vector, and all their log densities."""
        terms = self.approximation.log_terms(vector)
        return int((terms + rng.gumbel(size=len(terms))).argmax()), terms

    def _jump(self, point: Point, rng: np.random.Generator) -> Point:
        """Metropolis–Hastings to a random component: to a fresh draw, or in many dimensions to the matching place."""
        mixture = self.approximation
        vector, value, _ = point
        size = self.density.size
        k, terms = self.pick(vector, rng)
        here = mixture.components[k]
        there = mixture.components[mixture.pick(rng)]
        z = here.whiten(vector[:size] - here.mean)
        if mixture.dense <= MAX_FITTED:
            spread = math.sqrt(mixture.degrees / rng.chisquare(mixture.degrees))
            z[: mixture.dense] = spread * rng.standard_normal(mixture.dense)
        elif there is here:
            return point
        trial = np.concatenate([there.mean + there.color(z), vector[size:] - here.discrete + there.discrete])
        new = trial, *self.density(trial)
        odds = new[1] - value + np.logaddexp.reduce(terms) - np.logaddexp.reduce(mixture.log_terms(trial))
        if len(here.scales):
            odds += np.log(there.scales / here.scales).sum()
        return _accept(point, new, odds, rng)

    def _hop(self, point: Point, shift: Array, rng: np.random.Generator) -> Point:
        """Metropolis, forwards or backwards with equal chances."""
        trial = point[0] + rng.choice([-1.0, 1.0]) * shift
        new = trial, *self.density(trial)
        return _accept(point, new, new[1] - point[1], rng)

    def _walk(self, point: Point, rng: np.random.Generator) -> Point:
        """A random-walk step, which moves the rounded entries that NUTS must hold."""
        vector, value, _ = point
        size = self.density.size
        k, terms = self.pick(vector, rng)
        trial = vector.copy()
        trial[:size] += self.approximation.components[k].color(rng.standard_normal(size)) * 2.0 / math.sqrt(size)
        new = (trial, *self.density(trial))
        share = self.approximation.log_share(trial, k)[0]
        return _accept(point, new, new[1] - value + share - terms[k] + np.logaddexp.reduce(terms), rng)

    def _trajectory(self, point: Point, step: TransitionStep) -> tuple[Point, dict[str, Any]]:
        mixture = self.approximation
        size = self.density.size
        held = self._held
        origin = point[0]
        k = self.pick(origin, step.rng)[0] if len(mixture) > 1 else 0
        metric = self._metrics[k]
        seen = {}
        # In place of a held entry, NUTS gets a standard normal that nothing depends on.
        spare = None if held is None else step.rng.standard_normal(size)

        def local(z: Array, at: Point | None = None) -> tuple[float, Array]:
            if at is None:
                vector = origin.copy()
                vector[:size] += metric.color(z)
                at = vector, *self.density(vector)
            seen[z.tobytes()] = vector, value, gradient = at
            if len(mixture) > 1:
                share, slope = mixture.log_share(vector, k)
                value, gradient = value + share, gradient.copy()
                gradient[: len(slope)] += slope
            if held is None:
                return value, metric.pull(gradient)
            idle = held * (z + spare)
            return value - 0.5 * (idle @ idle), metric.pull(gradient) - idle

        end, stats = step.trajectory(local, *local(np.zeros(size), point), short=step.rng.random() < self.short)
        return seen[end.tobytes()], stats

    @cached_property
    def _held(self) -> Array | None:
        return self.density.rounded if self.density.rounded.any() else None

    @cached_property
    def _metrics(self) -> list[Component]:
        return [c if self._held is None else c.given(self._held) for c in self.approximation.components]


def _accept(old: Point, new: Point, log_odds: float, rng: np.random.Generator) -> Point:
    return new if -rng.exponential() < log_odds < math.inf and np.isfinite(new[2]).all() else old
