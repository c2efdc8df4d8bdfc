"""An emulator of a field that follows from a few variables, which works in as many coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import KINDS, Emulator, LeftOut, Scatter, Toolkit
from pymc_adaptcal.emulator.coordinates import Coordinates
from pymc_adaptcal.emulator.predictor import Linearization, Predictor, Pullback
from pymc_adaptcal.emulator.routines import Runner
from pymc_adaptcal.spec.query import Calls, Query
from pymc_adaptcal.spec.signature import Shape, Signature


def in_coordinates(signature: Signature, parameters: Mapping[str, Shape]) -> Signature:
    """The simulator as if it took these parameters."""
    return replace(signature, parameters=parameters, catalogue=None)


class Projected(Emulator):
    """`inner` is of the same simulator as a function of the `coordinates`. Its runs were made at `theta`."""

    kind = "projected"

    def __init__(self, signature: Signature, coordinates: Coordinates, inner: Emulator, theta: Array) -> None:
        self.signature = signature
        self._coordinates = coordinates
        self.inner = inner
        self.scale = coordinates.scale
        self.basis = inner.basis
        self.variances = inner.variances
        self.nugget = inner.nugget
        self.ids = inner.ids
        self.findings = inner.findings
        self.inputs = replace(inner.inputs, theta=theta)

    @property
    def coordinates(self) -> Coordinates:
        return self._coordinates

    @property
    def scatter(self) -> Scatter | None:
        return self.inner.scatter and _ProjectedScatter(self, self.inner.scatter)

    @property
    def run_scatter(self) -> Scatter | None:
        return self.inner.run_scatter and _ProjectedScatter(self, self.inner.run_scatter)

    def inward(self, query: Query) -> Query:
        return replace(query, theta=self.coordinates(query.theta))

    def mean(self, query: Query) -> Array:
        return self.inner.mean(self.inward(query))

    def variance(self, query: Query) -> Array:
        return self.inner.variance(self.inward(query))

    def cross_cov(self, query: Query, others: Query) -> Array:
        return self.inner.cross_cov(self.inward(query), self.inward(others))

    def fantasize(self, query: Query) -> Self:
        theta = np.vstack([self.inputs.theta, query.theta])
        return type(self)(self.signature, self.coordinates, self.inner.fantasize(self.inward(query)), theta)

    def leave_one_out(self, *, full: bool = False) -> LeftOut:
        return self.inner.leave_one_out(full=full)

    def at(self, calls: Calls) -> Predictor:
        return _ProjectedPredictor(self, calls)

    def site_correlation(self, sites: Array) -> Array:
        return self.inner.site_correlation(sites)

    def joint(self, theta: Any, toolkit: Toolkit) -> tuple[Any, Any, Any]:
        return self.inner.joint(self.coordinates(theta, toolkit.xp), toolkit)

    def to_arrays(self) -> dict[str, Array]:
        own = {"field_theta": self.inputs.theta, "field_kind": np.array(self.inner.kind)}
        return self.inner.to_arrays() | self.coordinates.to_arrays() | own

    @classmethod
    def from_arrays(cls, signature: Signature, arrays: Mapping[str, Any]) -> Self:
        coordinates = Coordinates.from_arrays(arrays)
        reduced = in_coordinates(signature, {"coordinate": coordinates.projection.shape[1:]})
        inner = KINDS[str(arrays["field_kind"])].from_arrays(reduced, arrays)
        return cls(signature, coordinates, inner, arrays["field_theta"])


class _ProjectedPredictor(Predictor):
    """The calls share their θ."""

    def __init__(self, emulator: Projected, calls: Calls) -> None:
        super().__init__(emulator, calls)
        self._coordinates = emulator.coordinates
        self._inner = emulator.inner.at(emulator.inner.signature.calls.at(calls.sites))

    @property
    def cost(self) -> float:
        return self._inner.cost + self._coordinates.projection.size

    def mean(self, theta: Array) -> Array:
        return self._inner.mean(self._coordinates(theta))

    def moments(self, theta: Array, *, full: bool = True) -> tuple[Array, Array]:
        return self._inner.moments(self._coordinates(theta), full=full)

    def slopes(self, theta: Array) -> Array:
        return self._coordinates.pullback(theta, self._inner.slopes(self._coordinates(theta)).mT).mT

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        mean, relative, pullback = self._inner.linearize(self._coordinates(theta), tolerance)
        return mean, relative, lambda *cotangents: self._coordinates.pullback(theta, pullback(*cotangents))

    def linearization(self, group_size: int, tolerance: float) -> Linearization | None:
        if not (inner := self._inner.linearization(group_size, tolerance)):
            return None
        coordinates = self._coordinates

        def linearize(theta: Any, run: Runner) -> tuple[Any, Any, Pullback]:
            mean, relative, pullback = inner(coordinates(theta, run.xp), run)
            return mean, relative, lambda *cotangents: coordinates.pullback(theta, pullback(*cotangents), run.xp)

        return linearize

    def expression(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        return self._inner.expression(self._coordinates(theta, xp), xp)


@dataclass(frozen=True, eq=False)
class _ProjectedScatter:
    emulator: Projected
    inner: Scatter

    @property
    def rank(self) -> int:
        return self.inner.rank

    @property
    def middle(self) -> Array:
        reduced = self.emulator.inner
        gaps = reduced.scale(reduced.inputs.theta) - reduced.scale(self.inner.middle)
        return self.emulator.inputs.theta[np.vecdot(gaps, gaps).argmin()]

    def root(self, query: Query) -> Array:
        return self.inner.root(self.emulator.inward(query))

    def linearize(self, query: Query) -> tuple[Array, Any]:
        root, pullback = self.inner.linearize(self.emulator.inward(query))
        return root, lambda d_root: self.emulator.coordinates.pullback(query.theta, pullback(d_root))

    def expression(self, theta: Any, sites: Array, xp: Any) -> Any:
        return self.inner.expression(self.emulator.coordinates(theta, xp), sites, xp)

    def plausible(self, rng: np.random.Generator) -> "_ProjectedScatter":
        return replace(self, inner=self.inner.plausible(rng))
