"""The smooth mean and the scatter as an `Emulator`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator, LeftOut
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.predictor import Predictor, Pullback
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.emulator.stochastic.mean import Smoother
from pymc_adaptcal.emulator.stochastic.scatter import ChainScatter
from pymc_adaptcal.spec.query import Calls, Query
from pymc_adaptcal.spec.signature import Signature

_ARRAYS = "variances", "ids", "theta", "values", "errors", "error_variances", "weights"


@dataclass(frozen=True, eq=False, repr=False)
class StochasticEmulator(Emulator):
    """The runs at `theta` gave the components `values`, and had the `weights` in the fit of the scatter.

    Predicted from the others, they are off by `errors`, of which the mean's share has the relative
    `error_variances`.
    """

    kind = "stochastic"
    nugget = 1.0

    signature: Signature
    scale: Scale
    basis: Basis
    smoother: Smoother
    chain: ChainScatter
    variances: Array
    ids: Array
    theta: Array
    values: Array
    errors: Array
    error_variances: Array
    weights: Array

    @cached_property
    def inputs(self) -> Query:  # type: ignore[override]
        return Query.fine(self.theta)

    @property
    def run_scatter(self) -> ChainScatter:
        return self.chain

    @property
    def scatter(self) -> ChainScatter | None:
        return self.chain if self.signature.stochastic is True else None

    def mean(self, query: Query) -> Array:
        return self.smoother.to_centres(self.scale(query.theta)) @ self.smoother.weights

    def variance(self, query: Query) -> Array:
        return self.smoother.moments(self.smoother.to_centres(self.scale(query.theta)))[1]

    def cross_cov(self, query: Query, others: Query) -> Array:
        return self.smoother.cross_cov(self.scale(query.theta), self.scale(others.theta))

    def fantasize(self, query: Query) -> Self:
        if not len(query):
            return self
        return replace(self, smoother=self.smoother.condition(self.scale(query.theta), self.chain.size(query.theta)))

    def leave_one_out(self, *, full: bool = False) -> LeftOut:
        """The errors hold each run's own scatter, and `relative` does not."""
        relative = np.diag(self.error_variances) if full else self.error_variances
        return LeftOut(self.values - self.errors, self.errors, relative)

    def at(self, calls: Calls) -> Predictor:
        return MeanPredictor(self, calls)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in _ARRAYS} | self.scale.to_arrays("scale")
        arrays |= self.basis.to_arrays() | self.smoother.to_arrays() | self.chain.to_arrays()
        return {name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, signature: Signature, arrays: Mapping[str, Any]) -> Self:
        scale = Scale.from_arrays(arrays, "scale")
        parts = Basis.from_arrays(arrays), Smoother.from_arrays(arrays), ChainScatter.from_arrays(scale, arrays)
        return cls(signature, scale, *parts, *(arrays[name] for name in _ARRAYS))


class MeanPredictor(Predictor):
    """At the one call that a stochastic simulator has."""

    def __init__(self, emulator: StochasticEmulator, calls: Calls) -> None:
        super().__init__(emulator, calls)
        self.smoother, self.scale = emulator.smoother, emulator.scale

    @property
    def cost(self) -> float:
        return self.smoother.reducer.size + self.smoother.weights.size + 40 * len(self.smoother.centres)

    def moments(self, theta: Array, *, full: bool = True) -> tuple[Array, Array]:
        mean, variance = self.smoother.moments(self.smoother.to_centres(self.scale(theta)))
        return mean[..., None], variance.reshape((-1, 1, 1) if full else (-1, 1))

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        smoother, k = self.smoother, self.smoother.correlation
        inputs, warp_slope = k.warped_with_slope(self.scale(theta))
        steps = inputs @ k.metric - smoother.features
        rows, slopes = k.radial_with_slope(np.vecdot(steps, steps))
        mean, variance = smoother.moments(rows := rows + k.constant)

        def pullback(d_mean: Array, d_relative: Array) -> Array:
            d_rows = smoother.weights @ d_mean[:, 0]
            d_rows -= smoother.signal * d_relative[0, 0] * (smoother.reducer @ (rows @ smoother.reducer))
            return 2.0 * warp_slope * (k.metric @ ((d_rows * slopes) @ steps)) * self.scale.slope(theta)

        return mean[:, None], np.reshape(variance, (1, 1)), pullback

    def expression(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        smoother, k = self.smoother, self.smoother.correlation
        r2 = ((k.features(self.scale(theta, xp), xp) - smoother.features) ** 2).sum(axis=1)
        mean, variance = smoother.moments((k.radial(r2, xp) + k.constant)[None], xp)
        return mean.T, variance[:, None]
