"""Inputs on a scale that does not depend on their units."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array

_SMALLEST = 1e-300


@dataclass(frozen=True, eq=False)
class Scale:
    """Maps the bulk of each coordinate to [−½, ½], through its logarithm where `log`. Nothing is clipped."""

    log: Array
    center: Array
    width: Array

    @classmethod
    def of_prior(cls, draws: Array) -> "Scale":
        """From draws of θ. A positive parameter is logged if that makes its prior more symmetric."""
        quantiles = np.quantile(draws, [0.01, 0.05, 0.5, 0.95, 0.99], axis=0)
        logged = np.log(np.maximum(quantiles, _SMALLEST))
        log = (draws.min(0) > 0) & (_skew(logged) < _skew(quantiles) - 0.1)
        low, *_, high = np.where(log, logged, quantiles)
        return cls._spanning(log, low, high)

    @classmethod
    def of_sites(cls, sites: Array) -> "Scale":
        return cls._spanning(np.zeros(sites.shape[1], bool), sites.min(0), sites.max(0))

    @classmethod
    def _spanning(cls, log: Array, low: Array, high: Array) -> "Scale":
        return cls(log, (low + high) / 2, np.where(high > low, high - low, 1.0))

    def __call__(self, values: Any, xp: Any = np) -> Any:
        if self._any_log:
            positive = xp.where(self.log, xp.maximum(values, _SMALLEST), 1.0)
            values = xp.where(self.log, xp.log(positive), values)
        return (values - self.center) / self.width

    def inverse(self, scaled: Array) -> Array:
        values = self.center + self.width * scaled
        return np.exp(values, out=values, where=self.log)

    def to_arrays(self, prefix: str) -> dict[str, Array]:
        return {f"{prefix}_log": self.log, f"{prefix}_center": self.center, f"{prefix}_width": self.width}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], prefix: str) -> "Scale":
        return cls(arrays[f"{prefix}_log"].astype(bool), arrays[f"{prefix}_center"], arrays[f"{prefix}_width"])

    def slope(self, values: Any, xp: Any = np) -> Any:
        if self._any_log:
            return 1.0 / (self.width * xp.where(self.log, xp.maximum(values, _SMALLEST), 1.0))
        return 1.0 / self.width

    @cached_property
    def _any_log(self) -> bool:
        return bool(self.log.any())


def _skew(quantiles: Array) -> Array:
    _, low, median, high, _ = quantiles
    return np.abs(high + low - 2 * median) / np.maximum(high - low, _SMALLEST)
