"""PyMC's NUTS as a part of a larger transition, with a leapfrog step that splits where the density is stiff."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.integration import IntegrationError, State
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.density import Density

Function = Callable[[Array], tuple[float, Array]]
Transition = Callable[[Array, "TransitionStep"], tuple[Array, dict[str, Any]]]

_MAX_ERROR = 2.0
"""The change of energy in one step, in nats, above which the step is split."""
_MAX_HALVINGS = 6


class _WallError(IntegrationError):
    """The density is zero beyond this step."""


class _IrreversibleError(IntegrationError):
    """The way back would be split otherwise, so the trajectory must end here to keep detailed balance."""


class Leapfrog:
    """Steps at unit mass, each halved until its error is small: WALNUTS, of Bou-Rabee et al. (2025)."""

    def __init__(self, function: Function, value: float, gradient: Array) -> None:
        self._function = function
        self._start = (value, gradient)
        self.steps = self.splits = 0

    def compute_state(self, q: RaveledVars, p: Array) -> State:
        return State(q, p, p, self._start[1], 0.5 * (p @ p) - self._start[0], self._start[0], 0)

    def step(self, epsilon: Any, state: State) -> State:
        size, self.steps = float(epsilon), self.steps + 1
        for halvings in range(_MAX_HALVINGS + 1):
            if (end := self._attempt(state, size, halvings)) is not None:
                break
            self.splits += not halvings
        else:
            raise IntegrationError("The energy changes too much even in the shortest leapfrog steps.")
        if any(self._attempt(end, -size, fewer) is not None for fewer in reversed(range(halvings))):
            raise _IrreversibleError
        return end

    def _attempt(self, state: State, size: float, halvings: int) -> State | None:
        """The state after 2^`halvings` equal steps, or None if their error is too large."""
        z = state.q.data
        p = state.p
        gradient = state.q_grad
        step = size / 2**halvings
        low = high = state.energy
        for _ in range(2**halvings):
            kick = 0.5 * step * gradient
            p = p + kick
            z = z + step * p
            value, gradient = self._function(z)
            # After a huge step in momentum, a density of zero means an overflow, and not a hard limit.
            if value == -math.inf and kick @ kick < 10.0 * len(z):
                raise _WallError
            p = p + 0.5 * step * gradient
            energy = 0.5 * (p @ p) - value
            low, high = min(low, energy), max(high, energy)
            if not (math.isfinite(energy) and high - low < _MAX_ERROR):
                return None
        index = state.index_in_trajectory + (1 if size > 0 else -1)
        return State(RaveledVars(z, ()), p, p, gradient, energy, value, index)


class TransitionStep(pm.NUTS):
    """A step method that makes `transition(vector, step)`, which calls `trajectory` in coordinates of its choice."""

    stats_dtypes_shapes = pm.NUTS.stats_dtypes_shapes | {"hit_wall": (bool, []), "jumps": (np.int64, [])}
    integrator: Any
    max_treedepth: int
    early_max_treedepth: int

    def __init__(
        self, vars: Any, *, model: Any, density: Density, transition: Transition, step_size: float, **settings: Any
    ) -> None:
        self._density = density
        self._transition = transition
        super().__init__(
            vars,
            model=model,
            potential=QuadPotentialDiag(np.ones(density.size), dtype=density.function.dtype),
            logp_dlogp_func=density.function,
            initial_point=density.unflatten(density.start),
            **{"step_scale": step_size * density.size**0.25} | settings,
        )
        self.potential.set_rng(self.rng.spawn(1)[0])

    def step(self, point: dict[str, Array]) -> tuple[dict[str, Array], list[dict[str, Any]]]:
        with np.errstate(all="ignore"):
            vector, stats = self._transition(self._density.flatten(point), self)
        return point | self._density.unflatten(vector), [stats]

    @property
    def tuned_size(self) -> float:
        return float(self.step_adapt.current(False))

    def trajectory(
        self, function: Function, value: float, gradient: Array, *, short: bool
    ) -> tuple[Array, dict[str, Any]]:
        """One transition of NUTS from the origin, where `function` gives `value` and `gradient`.

        A `short` one ends after its first step.
        """
        self.integrator, depths = Leapfrog(function, value, gradient), (self.max_treedepth, self.early_max_treedepth)
        if short:
            self.max_treedepth = self.early_max_treedepth = 1
        end, (stats,) = self.astep(RaveledVars(np.zeros(len(gradient)), ()))
        self.integrator, (self.max_treedepth, self.early_max_treedepth) = None, depths
        stats["reached_max_treedepth"] &= not short
        return end.data, stats

    def _hamiltonian_step(self, start: State, p0: Array, step_size: float) -> Any:
        result = super()._hamiltonian_step(start, p0, step_size)
        cause = result.divergence_info and result.divergence_info.exec_info
        result.stats["hit_wall"] = isinstance(cause, _WallError)
        # Split steps hide their error from the tuning, which would then lengthen them for ever.
        unsplit = 1.0 - self.integrator.splits / self.integrator.steps
        ended = isinstance(cause, _WallError | _IrreversibleError)
        return result._replace(
            accept_stat=result.accept_stat * unsplit, divergence_info=None if ended else result.divergence_info
        )
