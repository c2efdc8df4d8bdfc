"""A field's emulator: a plane with local bends, and an error that does not change from one θ to another."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator, LeftOut
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.coordinates import Coordinates
from pymc_adaptcal.emulator.field.bends import Bends
from pymc_adaptcal.emulator.findings import Findings
from pymc_adaptcal.emulator.predictor import Predictor, Pullback
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Calls, Query
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True, eq=False, repr=False)
class FieldEmulator(Emulator):
    """The components are θ's coordinates in the `plane`, plus `bends` times `curvature`, plus a standard normal error.

    So the basis carries the error's covariance across all outputs. Only the first `n_observed` components move the
    observed ones. `left_out` (M, J) are the runs' errors, and `near` says which runs stand for the posterior.
    """

    kind = "gaussian_process_of_a_field"
    nugget = 0.0

    signature: Signature
    plane: Coordinates
    bends: Bends
    curvature: Array
    basis: Basis
    n_observed: int
    ids: Array
    inputs: Query
    values: Array
    left_out: Array
    near: Array
    from_jacobians: bool
    findings: Findings = field(default_factory=Findings)

    @property
    def coordinates(self) -> Coordinates:
        return self.plane

    @property
    def scale(self) -> Scale:  # type: ignore[override]
        return self.coordinates.scale

    @property
    def variances(self) -> Array:  # type: ignore[override]
        return np.ones(len(self.basis.vectors))

    @property
    def typical_runs(self) -> Array:
        return self.ids[self.near]

    @property
    def uses_jacobians(self) -> bool:
        return self.from_jacobians

    def mean(self, query: Query) -> Array:
        return self.surface(query.theta)

    def surface(self, theta: Any, xp: Any = np) -> Any:
        """The components' mean (..., J)."""
        x = self.scale(theta, xp)
        linear = x @ self.plane.projection
        return linear + self.bends(x) @ self.curvature if len(self.curvature) else linear

    def pullback(self, theta: Array, gradients: Array) -> Array:
        """Gradients (k, J) in that, as gradients (k, p) in one θ."""
        through_bends = self.bends.pullback(self.scale(theta), gradients @ self.curvature.T)
        return (gradients @ self.plane.projection.T + through_bends) * self.scale.slope(theta)

    def variance(self, query: Query) -> Array:
        return np.ones(len(query))

    def cross_cov(self, query: Query, others: Query) -> Array:
        """Two draws of a field differ in so many unresolved directions that their errors are independent."""
        keys = [np.array([hash(row.tobytes()) for row in own.theta], int) for own in (query, others)]
        return 1.0 * (keys[0][:, None] == keys[1])

    def fantasize(self, query: Query) -> Self:
        return self

    def leave_one_out(self, *, full: bool = False) -> LeftOut:
        relative = np.eye(len(self.ids)) if full else np.ones(len(self.ids))
        return LeftOut(self.values - self.left_out, self.left_out, relative)

    def at(self, calls: Calls) -> Predictor:
        return _FieldPredictor(self, calls)

    def for_likelihood(self) -> Self:
        seen = slice(self.n_observed)
        coordinates = replace(self.coordinates, projection=self.coordinates.projection[:, seen].copy())
        basis = replace(self.basis, vectors=self.basis.vectors[seen])
        columns: dict[str, Any] = {
            name: getattr(self, name)[:, seen].copy() for name in ("curvature", "values", "left_out")
        }
        return replace(self, plane=coordinates, basis=basis, **columns)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"ids": self.ids, "theta": self.inputs.theta, "coarse": self.inputs.coarse, "near": self.near}
        arrays |= {"values": self.values, "left_out": self.left_out, "n_observed": np.array(self.n_observed)}
        arrays |= {"from_jacobians": np.array(self.from_jacobians), "curvature": self.curvature}
        return arrays | self.bends.to_arrays() | self.coordinates.to_arrays() | self.basis.to_arrays()

    @classmethod
    def from_arrays(cls, signature: Signature, arrays: Mapping[str, Any]) -> Self:
        inputs = replace(Query.fine(arrays["theta"]), coarse=arrays["coarse"])
        surface = Coordinates.from_arrays(arrays), Bends.from_arrays(arrays), arrays["curvature"]
        outputs = Basis.from_arrays(arrays), int(arrays["n_observed"])
        runs = {name: arrays[name] for name in ("ids", "values", "left_out", "near")}
        return cls(signature, *surface, *outputs, inputs=inputs, from_jacobians=bool(arrays["from_jacobians"]), **runs)


class _FieldPredictor(Predictor):
    """A field's simulator has one call."""

    def __init__(self, emulator: FieldEmulator, calls: Calls) -> None:
        super().__init__(emulator, calls)
        self._field = emulator

    @property
    def cost(self) -> float:
        return self._field.plane.projection.size + self._field.curvature.size

    def mean(self, theta: Array) -> Array:
        return self._field.surface(theta)[..., None]

    def moments(self, theta: Array, *, full: bool = True) -> tuple[Array, Array]:
        return self.mean(theta), np.ones((len(theta), 1, 1) if full else (len(theta), 1))

    def slopes(self, theta: Array) -> Array:
        return self._field.pullback(theta, np.eye(len(self._field.variances))).T[None]

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        return self.mean(theta), np.ones((1, 1)), lambda d_mean, _: self._field.pullback(theta, d_mean.T)[0]

    def expression(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        return self._field.surface(theta, xp)[:, None], xp.ones((1, 1))
