"""What a simulator takes and returns, as plain data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array


@dataclass(frozen=True, eq=False)
class Signature:
    """A simulator's inputs and output, without its code.

    `parameters` maps each argument of `fn` to its shape; flattened in that order they make θ.
    `shape` is the whole output's. If `pointwise`, `x` is numeric and its first axis is the output's.
    """

    name: str
    parameters: Mapping[str, tuple[int, ...]]
    shape: tuple[int, ...]
    x: Any = None
    pointwise: bool = False
    transform: str | None = None
    version: str | None = None

    @cached_property
    def labels(self) -> list[str]:
        """One label for each entry of θ: `k`, `b[0]`, `b[1]`."""
        return [
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.parameters.items()
            for index in np.ndindex(*shape)
        ]

    @property
    def n_params(self) -> int:
        return len(self.labels)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def run_shape(self) -> tuple[int, ...]:
        """The shape that one run returns."""
        return self.shape[1:] if self.pointwise else self.shape

    @property
    def run_size(self) -> int:
        return math.prod(self.run_shape)

    @property
    def sites(self) -> Array:
        """The distinct field sites, (n_sites, d). A whole-output simulator has one, with d = 0."""
        return self._distinct_sites[0]

    @property
    def site_index(self) -> Array:
        """For each row of the output, seen as (rows, run_size), its row in `sites`."""
        return self._distinct_sites[1]

    @cached_property
    def _distinct_sites(self) -> tuple[Array, Array]:
        if not self.pointwise:
            return np.empty((1, 0)), np.zeros(1, int)
        sites, index = np.unique(np.asarray(self.x, float).reshape(len(self.x), -1), axis=0, return_inverse=True)
        return sites, index.ravel()

    def describe(self, theta: Array) -> str:
        return ", ".join(f"{label}={value:.4g}" for label, value in zip(self.labels, theta, strict=True))

    def as_sites(self, x: Any) -> Array:
        """Sites given like the simulator's `x`, as (n, d)."""
        if not self.pointwise:
            raise ValueError(f"Simulator {self.name!r} is not pointwise, so it is emulated only at its own x.")
        sites, d = np.asarray(x, float), self.sites.shape[1]
        if sites.size == 0 or sites.size % d or (sites.ndim > 1 and math.prod(sites.shape[1:]) != d):
            raise ValueError(f"x has shape {sites.shape}, but each site of {self.name!r} has {d} coordinates.")
        if not np.isfinite(sites).all():
            raise ValueError("x holds NaN or infinity.")
        return sites.reshape(-1, d)

    def pack(self, params: Any) -> Array:
        """θ as (S, p), from a mapping or table of S values for each name. Single values are repeated.

        A vector parameter is found under its name, or entry by entry under its labels.
        """
        if not hasattr(params, "keys"):
            raise TypeError(f"params must map the names {list(self.parameters)} to values, not be {type(params)}.")
        columns, labels = [], iter(self.labels)
        for name, shape in self.parameters.items():
            own = [next(labels) for _ in range(math.prod(shape))]
            if name in params:
                values = np.asarray(params[name], float)
            elif all(label in params for label in own):
                values = np.stack([np.asarray(params[label], float) for label in own], -1).reshape(-1, *shape)
            else:
                raise ValueError(f"params lacks {name!r}; it has {list(params.keys())}.")
            if values.shape != shape and values.shape[1:] != shape:
                raise ValueError(f"{name!r} has shape {values.shape}, but must be S values of shape {shape}.")
            columns.append(values.reshape(-1, len(own)))
        counts = {len(column) for column in columns} - {1}
        if len(counts) > 1:
            raise ValueError(f"The parameters have different numbers of values: {sorted(counts)}.")
        count = counts.pop() if counts else 1
        return np.hstack([np.broadcast_to(column, (count, column.shape[1])) for column in columns])

    def unpack(self, theta: Array) -> dict[str, Any]:
        """The keyword arguments of `fn` for one θ: plain floats and fresh arrays."""
        params: dict[str, Any] = {}
        start = 0
        for name, shape in self.parameters.items():
            values = np.array(theta[start : start + math.prod(shape)], float)
            params[name] = values.reshape(shape) if shape else float(values[0])
            start += values.size
        return params
