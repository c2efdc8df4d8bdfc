"""The few coordinates of a field that its emulator works in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.scaling import Scale


@dataclass(frozen=True, eq=False)
class Coordinates:
    """c = scale(θ)·`projection`, for one run's θ (..., p) and a `projection` (p, r)."""

    scale: Scale
    projection: Array

    def __call__(self, theta: Any, xp: Any = np) -> Any:
        return self.scale(theta, xp) @ self.projection

    def pullback(self, theta: Any, gradients: Any, xp: Any = np) -> Any:
        """Gradients (..., r) in the coordinates, as gradients (..., p) in θ."""
        return gradients @ self.projection.T * self.scale.slope(theta, xp)

    def to_arrays(self) -> dict[str, Array]:
        return self.scale.to_arrays("field_scale") | {"field_projection": self.projection}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(Scale.from_arrays(arrays, "field_scale"), arrays["field_projection"])
