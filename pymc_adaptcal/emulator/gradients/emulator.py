"""The process with gradients as an `Emulator`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.linalg import blas

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator, LeftOut
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.gradients.process import CONSTANT, GradientProcess, profile
from pymc_adaptcal.emulator.linalg import JITTER
from pymc_adaptcal.emulator.predictor import Predictor, Pullback
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Calls, Query
from pymc_adaptcal.spec.signature import Signature

_PRIOR = 1.0 + CONSTANT + JITTER


@dataclass(frozen=True, eq=False, repr=False)
class GradientEmulator(Emulator):
    """`process` works on θ freed of its units by `scale`, and multiplied by `metric`."""

    kind = "gradients"

    signature: Signature
    scale: Scale
    basis: Basis
    metric: Array
    process: GradientProcess
    variances: Array
    nugget: float
    ids: Array
    theta: Array

    @cached_property
    def inputs(self) -> Query:  # type: ignore[override]
        return Query.fine(self.theta)

    def features(self, theta: Any, xp: Any = np) -> Any:
        return self.scale(theta, xp) @ self.metric

    def mean(self, query: Query) -> Array:
        return self.process.mean(self.features(query.theta))

    def variance(self, query: Query) -> Array:
        parts = np.array_split(self.features(query.theta), 1 + len(query) // 512)
        return np.maximum(_PRIOR - np.concatenate([self.process.whitened(x).squares() for x in parts]), JITTER)

    def cross_cov(self, query: Query, others: Query) -> Array:
        process, ours, theirs = self.process, self.features(query.theta), self.features(others.theta)
        return process.prior(ours, theirs) - process.whitened(ours).inner(process.whitened(theirs))

    def fantasize(self, query: Query) -> Self:
        if not len(query):
            return self
        known, x = self.process, self.features(query.theta)
        process = GradientProcess(
            known.kernel,
            np.vstack([known.x, x]),
            np.vstack([known.values, known.mean(x)]),
            np.pad(known.nuggets, (0, len(x)), constant_values=self.nugget),
            np.concatenate([known.rows, len(known.x) + np.arange(len(x))]),
            np.concatenate([known.gradients, [known.slopes(row) for row in x]]),
            np.pad(known.gradient_nuggets, (0, len(x)), constant_values=known.gradient_nuggets.min()),
        )
        return replace(self, process=process, theta=np.vstack([self.theta, query.theta]))

    def leave_one_out(self, *, full: bool = False) -> LeftOut:
        columns = self.process.left_out()
        errors = columns.T @ self.process.innovations[0]
        return LeftOut(self.process.values - errors, errors, columns.T @ columns if full else (columns**2).sum(axis=0))

    def at(self, calls: Calls) -> Predictor:
        return GradientPredictor(self, calls)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in ("metric", "variances", "nugget", "ids", "theta")}
        arrays |= {f"process_{part.name}": getattr(self.process, part.name) for part in fields(GradientProcess)}
        arrays |= self.scale.to_arrays("scale") | self.basis.to_arrays()
        return {name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, signature: Signature, arrays: Mapping[str, Any]) -> Self:
        kernel, *observed = (arrays[f"process_{part.name}"] for part in fields(GradientProcess))
        return cls(
            signature,
            Scale.from_arrays(arrays, "scale"),
            Basis.from_arrays(arrays),
            arrays["metric"],
            GradientProcess(str(kernel), *observed),
            arrays["variances"],
            float(arrays["nugget"]),
            arrays["ids"],
            arrays["theta"],
        )


class GradientPredictor(Predictor):
    """At the one call of a whole output."""

    emulator: GradientEmulator

    @property
    def cost(self) -> float:
        process = self.emulator.process
        return len(process.order) * (len(process.order) / 2 + 40) + process.gradients.size

    def slopes(self, theta: Array) -> Array:
        emulator = self.emulator
        slopes = emulator.metric @ emulator.process.slopes(emulator.features(theta))
        return (emulator.scale.slope(theta)[:, None] * slopes)[None]

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        emulator, process = self.emulator, self.emulator.process
        (alpha, beta, gamma), rows, x = process.weights, process.rows, emulator.features(theta)
        steps, z = x - process.x, (x - process.x[-1]) @ process.span
        value, first, second = profile(process.kernel, np.vecdot(steps, steps))
        tangents, along, offset = x @ beta - gamma, z - process.z[rows], steps[-1] - process.span @ z
        listed = np.concatenate([value + CONSTANT, (first[rows, None] * along).ravel()])
        within = blas.dtrmv(process.inverse_factor, listed[process.order], lower=1)
        across, distance = process.across_factor @ first[rows], offset @ offset
        variance = max(_PRIOR - within @ within - distance * (across @ across), JITTER)

        def pullback(d_mean: Array, d_relative: Array) -> Array:
            d_mean, d_listed, weight = d_mean[:, 0], np.empty_like(listed), d_relative[0, 0]
            d_listed[process.order] = -weight * blas.dtrmv(process.inverse_factor, within, lower=1, trans=1)
            d_along = d_listed[len(steps) :].reshape(along.shape)
            d_first = tangents @ d_mean + np.vecdot(d_along, along) - weight * distance * across @ process.across_factor
            radial = -first * (alpha @ d_mean + d_listed[: len(steps)])
            radial[rows] += second[rows] * d_first
            d_x = radial @ steps + first[rows] @ (beta @ d_mean) + process.span @ (first[rows] @ d_along)
            return emulator.metric @ (d_x - weight * (across @ across) * offset) * emulator.scale.slope(theta)

        return ((value + CONSTANT) @ alpha + first[rows] @ tangents)[:, None], np.full((1, 1), variance), pullback

    def expression(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        process, x = self.emulator.process, self.emulator.features(theta, xp)
        (alpha, beta, gamma), rows, z = process.weights, process.rows, (x - process.x[-1]) @ process.span
        value, first, _ = profile(process.kernel, ((x - process.x) ** 2).sum(axis=1), xp)
        first, offset = first[rows], x - process.x[-1] - z @ process.span.T
        tangents = (x @ beta.swapaxes(0, 1).reshape(beta.shape[1], -1)).reshape(gamma.shape) - gamma
        listed = xp.concatenate([value + CONSTANT, (first[:, None] * (z - process.z[rows])).ravel()])
        within, across = listed[process.order] @ process.inverse_factor.T, first @ process.across_factor.T
        variance = xp.maximum(_PRIOR - (within**2).sum() - (offset**2).sum() * (across**2).sum(), JITTER)
        return ((value + CONSTANT) @ alpha + first @ tangents)[:, None], variance * np.ones((1, 1))
