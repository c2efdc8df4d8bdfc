"""What an emulator is fitted to, and what fits one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.geometry import Geometry
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Signature

Hyperparameters = dict[str, Any]
"""What a fit found, as JSON, from which the next fit starts."""


@dataclass(frozen=True, eq=False)
class Training:
    """One simulator's successful runs: their `ids`, `inputs`, and flat `outputs` (M, m) on the emulated scale.

    `scale` makes θ free of units, and `noise` (m,) the outputs; it is infinite where one is never observed.
    `excess` (M,) is how much each run misses the data by, beyond the best run's `misfit`, as a whitened sum of
    squares. `jacobians` (M, m, p) are on the emulated scale too, and NaN where a run has none. If runs left
    gaps in their outputs, those have been filled, and `gap_variances` (M, m) says how surely. `unknown` (M, m)
    marks the gaps whose values the data observe, and which another run would give. Runs of one site or member
    have no `excess`, but `theta_excess` (M,) is that of the whole output at their θ, as an emulator predicts it.
    A field has a `geometry`.
    """

    signature: Signature
    scale: Scale
    ids: Array
    inputs: Query
    outputs: Array
    noise: Array
    excess: Array
    misfit: float = 0.0
    jacobians: Array | None = None
    gap_variances: Array | None = None
    unknown: Array | None = None
    theta_excess: Array | None = None
    geometry: Geometry | None = None

    @cached_property
    def sloped(self) -> Array:
        """Which runs have a whole Jacobian."""
        if self.jacobians is None:
            return np.zeros(len(self.ids), bool)
        return np.asarray(np.isfinite(self.jacobians).all(axis=(1, 2)))

    @cached_property
    def levels(self) -> dict[str, Array]:
        """A mask of the runs at each level that has any, the coarse one first."""
        masks = {"coarse": self.inputs.coarse, "fine": ~self.inputs.coarse}
        return {level: own for level, own in masks.items() if own.any()}

    @property
    def first_level(self) -> Array:
        return next(iter(self.levels.values()))

    def only(self, rows: Array) -> Self:
        """Some of the runs, with their excess over the best of them."""
        optional = {name: getattr(self, name) for name in ("jacobians", "gap_variances", "unknown", "theta_excess")}
        kept = {name: values[rows] for name, values in optional.items() if values is not None}
        excess = self.excess[rows] - self.excess[rows].min()
        return replace(
            self, ids=self.ids[rows], inputs=self.inputs[rows], outputs=self.outputs[rows], excess=excess, **kept
        )


def near_misfit(n_params: int) -> float:
    """A run whose misfit is within this of the best one's may lie in the posterior, so it is interpolated."""
    return max(settings.NEAR_MISFIT, settings.NEAR_MISFIT_PER_PARAMETER * n_params)


class Method(ABC):
    """A kind of emulator with its options, as `Calibration(emulator=...)` takes it. Its repr must name them all."""

    @abstractmethod
    def fit(
        self,
        runs: Training,
        start: Hyperparameters | None = None,
        *,
        optimize: bool = True,
        cache: dict[str, Any] | None = None,
    ) -> tuple[Emulator, Hyperparameters]:
        """The emulator and its hyperparameters. Without `optimize`, those of `start` are kept if there are any.

        The same `cache` comes at each step. It may save time, but must never change the answer.
        """
