"""One Gaussian process over the runs of both levels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import blas
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator, LeftOut
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.gp.kernels import KERNELS, Correlation
from pymc_adaptcal.emulator.linalg import JITTER, extended, inverse_cholesky
from pymc_adaptcal.emulator.predictor import Predictor, Pullback
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Calls, Query
from pymc_adaptcal.spec.signature import Signature

_ARRAYS = "theta", "coarse", "values", "nuggets", "shift", "variances", "ids"


class Correction(NamedTuple):
    """fine = `factor`·coarse + δ. The slopes of δ have `size` times the variance of the coarse model's, its length
    scales are `length` times as long, and its mean is unknown."""

    factor: float
    size: float
    length: float

    def covariance(self, kernel: str, r2: Any, xp: Any = np) -> Any:
        return 1.0 + self.size * self.length**2 * KERNELS[kernel](r2 / self.length**2, xp)


@dataclass(frozen=True, eq=False, repr=False)
class LevelEmulator(Emulator):
    """Runs at `theta` gave the components `values`, less `shift` if they are fine. `nugget` is the fine level's."""

    kind = "levels"

    signature: Signature
    scale: Scale
    basis: Basis
    correlation: Correlation
    correction: Correction
    nugget: float
    coarse_nugget: float
    theta: Array
    coarse: Array
    values: Array
    nuggets: Array
    shift: Array
    variances: Array
    ids: Array

    @cached_property
    def inputs(self) -> Query:  # type: ignore[override]
        return replace(Query.fine(self.theta), coarse=self.coarse)

    @cached_property
    def features(self) -> Array:
        return self.correlation.features(self.scale(self.theta))

    @cached_property
    def inverse_factor(self) -> Array:
        return inverse_cholesky(self.prior(self.inputs) + np.diag(self.nuggets))

    @cached_property
    def innovations(self) -> Array:
        return self.inverse_factor @ self.values

    @cached_property
    def kriging_weights(self) -> Array:
        return self.inverse_factor.T @ self.innovations

    @cached_property
    def loadings(self) -> Array:
        """How much of the coarse model each run holds."""
        return np.where(self.coarse, 1.0, self.correction.factor)

    @cached_property
    def prior_variance(self) -> float:
        """At the fine level."""
        factor, size, length = self.correction
        return 2.0 * factor**2 + 1.0 + size * length**2

    def prior(self, query: Query, others: Query | None = None) -> Array:
        """The covariance before any run, by default with the runs."""
        k, factor = self.correlation, self.correction.factor
        features = self.features if others is None else k.features(self.scale(others.theta))
        coarse = self.coarse if others is None else others.coarse
        r2 = cdist(k.features(self.scale(query.theta)), features, "sqeuclidean")
        cov = (k.radial(r2) + 1.0) * np.outer(np.where(query.coarse, 1.0, factor), np.where(coarse, 1.0, factor))
        fine = np.ix_(~query.coarse, ~coarse)
        cov[fine] += self.correction.covariance(k.kernel, r2[fine])
        return cov

    def mean(self, query: Query) -> Array:
        return self.prior(query) @ self.kriging_weights + ~query.coarse[:, None] * self.shift

    def variance(self, query: Query) -> Array:
        """At the coarse level it includes that solver's noise, which limits what a run there can teach."""
        whitened, before = self._whitened(query), np.where(query.coarse, 2.0 + self.coarse_nugget, self.prior_variance)
        return np.maximum(before - np.vecdot(whitened, whitened), JITTER)

    def cross_cov(self, query: Query, others: Query) -> Array:
        return self.prior(query, others) - self._whitened(query) @ self._whitened(others).T

    def fantasize(self, query: Query) -> Self:
        if not len(query):
            return self
        nuggets = np.where(query.coarse, self.coarse_nugget, self.nugget)
        grown = replace(
            self,
            theta=np.vstack([self.theta, query.theta]),
            coarse=np.concatenate([self.coarse, query.coarse]),
            values=np.vstack([self.values, self.prior(query) @ self.kriging_weights]),
            nuggets=np.concatenate([self.nuggets, nuggets]),
        )
        rows = np.hstack([self.prior(query), self.prior(query, query) + np.diag(nuggets)])
        vars(grown)["inverse_factor"] = extended(self.inverse_factor, rows)
        return grown

    def leave_one_out(self, *, full: bool = False) -> LeftOut:
        columns = self.inverse_factor / (self.inverse_factor**2).sum(axis=0)
        errors, values = columns.T @ self.innovations, self.values + ~self.coarse[:, None] * self.shift
        return LeftOut(values - errors, errors, columns.T @ columns if full else (columns**2).sum(axis=0))

    def corrected(self, query: Query, outputs: Array) -> Array:
        """What the fine simulator would give, where the coarse one gave these flat outputs."""
        query, factor = Query.fine(query.theta), self.correction.factor
        delta = self.mean(query) - factor * self.mean(replace(query, coarse=~query.coarse))
        return self.basis.offset + factor * (outputs - self.basis.offset) + delta @ self.basis.vectors

    def at(self, calls: Calls) -> Predictor:
        return LevelPredictor(self, calls)

    def to_arrays(self) -> dict[str, Array]:
        k = self.correlation
        arrays = {name: getattr(self, name) for name in (*_ARRAYS, "correction", "nugget", "coarse_nugget")}
        arrays |= {"correlation_kernel": k.kernel, "correlation_metric": k.metric, "correlation_warp": k.warp}
        arrays |= self.scale.to_arrays("scale") | self.basis.to_arrays()
        return {name: np.asarray(value) for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, signature: Signature, arrays: Mapping[str, Any]) -> Self:
        kernel, metric, warp = (arrays[f"correlation_{name}"] for name in ("kernel", "metric", "warp"))
        return cls(
            signature,
            Scale.from_arrays(arrays, "scale"),
            Basis.from_arrays(arrays),
            Correlation.of_theta(str(kernel), metric, warp),
            Correction(*map(float, arrays["correction"])),
            float(arrays["nugget"]),
            float(arrays["coarse_nugget"]),
            **{name: arrays[name] for name in _ARRAYS} | {"coarse": arrays["coarse"].astype(bool)},
        )

    def _whitened(self, query: Query) -> Array:
        return blas.dtrmm(1.0, self.inverse_factor, self.prior(query).T, lower=1, overwrite_b=1).T


class LevelPredictor(Predictor):
    """At the one call of a whole output."""

    emulator: LevelEmulator

    def slopes(self, theta: Array) -> Array:
        _, slopes, steps, to_theta = self._to_runs(theta)
        return (
            to_theta[:, None] * (self.emulator.correlation.metric @ (steps.T * slopes @ self.emulator.kriging_weights))
        )[None]

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        emulator, (cov, slopes, steps, to_theta) = self.emulator, self._to_runs(theta)
        whitened = emulator.inverse_factor @ cov

        def pullback(d_mean: Array, d_relative: Array) -> Array:
            d_cov = (emulator.innovations @ d_mean[:, 0] - d_relative[0, 0] * whitened) @ emulator.inverse_factor
            return to_theta * (emulator.correlation.metric @ ((d_cov * slopes) @ steps))

        variance = np.full((1, 1), max(emulator.prior_variance - whitened @ whitened, JITTER))
        return (whitened @ emulator.innovations + emulator.shift)[:, None], variance, pullback

    def expression(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        emulator, k, correction = self.emulator, self.emulator.correlation, self.emulator.correction
        r2 = ((k.features(emulator.scale(theta, xp), xp) - emulator.features) ** 2).sum(axis=1)
        cov = correction.factor * emulator.loadings * (k.radial(r2, xp) + 1.0)
        whitened = (cov + (1.0 - emulator.coarse) * correction.covariance(k.kernel, r2, xp)) @ emulator.inverse_factor.T
        variance = xp.maximum(emulator.prior_variance - (whitened**2).sum(), JITTER)
        return (whitened @ emulator.innovations + emulator.shift)[:, None], variance * np.ones((1, 1))

    def _to_runs(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """The covariance with the runs, its derivatives in the squared distances, the steps from the runs in the
        features, and twice the derivatives of the warped inputs in θ."""
        emulator, k, (factor, size, length) = self.emulator, self.emulator.correlation, self.emulator.correction
        inputs, warp_slope = k.warped_with_slope(emulator.scale(theta))
        steps, fine, shares = inputs @ k.metric - emulator.features, ~emulator.coarse, factor * emulator.loadings
        r2 = np.vecdot(steps, steps)
        (radial, slopes), (own, own_slopes) = k.radial_with_slope(r2), k.radial_with_slope(r2[fine] / length**2)
        cov, slopes = shares * (radial + 1.0), shares * slopes
        cov[fine] += 1.0 + size * length**2 * own
        slopes[fine] += size * own_slopes
        return cov, slopes, steps, 2.0 * warp_slope * emulator.scale.slope(theta)
