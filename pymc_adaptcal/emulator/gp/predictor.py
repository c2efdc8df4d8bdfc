"""The Gaussian process at the model's calls, as a function of θ."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.errors import SharedErrors
from pymc_adaptcal.emulator.gp.linearization import GPLinearization
from pymc_adaptcal.emulator.gp.process import ConditionedGP, regressor_slopes, regressors
from pymc_adaptcal.emulator.gp.rows import Points, squared_distances, value_covariance
from pymc_adaptcal.emulator.predictor import Errors, Gaussian, Predictor, Pullback
from pymc_adaptcal.emulator.routines import ON_NUMPY
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Calls

_CHUNK = 2**17
"""Numbers in the largest temporary array of a batched prediction, so that it stays in the cache."""


class GPPredictor(Predictor):
    """All that does not depend on θ is computed once. If the calls share θ, so is all that does, for all of them."""

    def __init__(
        self, emulator: Gaussian, calls: Calls, process: ConditionedGP, site_scale: Scale, shift: Array
    ) -> None:
        super().__init__(emulator, calls)
        self.process = process
        self.site_scale = site_scale
        self.shared = calls.shared and not len(shift)
        self.index = calls.index[:1] if self.shared else calls.index
        self.points = points = Points.fine(np.zeros(calls.index.shape), site_scale(calls.sites))
        self._offsets = points.shifted(shift).u if len(shift) else None
        kernel = process.kernel
        self.to_centres = kernel.pairs(points, process.centres)
        self.among = kernel.pairs(points, points)
        self._jitter = process.floor * np.eye(len(calls))
        self._level = (regressors(kernel, points, process.linear) @ process.coefficients).T
        self.trend_slopes = regressor_slopes(kernel, points[:1], process.linear)[0] @ process.coefficients
        self._linearizations: dict[tuple[int, float], GPLinearization] = {}

    @property
    def cost(self) -> float:
        n = len(self.calls)
        process = self.process
        return n * (process.solver.cost + n * process.kriging_weights.size + 40 * len(process.centres))

    def mean(self, theta: Array) -> Array:
        if len(self.calls) > 1 and self.shared and not self.process.centres.sloped.any():
            return self._mean_at_sites(theta)
        parts = []
        for chunk in self._chunks(theta):
            u, x, r2 = self.locate(chunk)
            parts.append(self._mean(u, self.to_rows(x, r2)))
        return np.concatenate(parts)

    def moments(self, theta: Array, *, full: bool = True) -> tuple[Array, Array]:
        means, covs = zip(*(self._moments(chunk, full) for chunk in self._chunks(theta)), strict=True)
        return np.concatenate(means), np.concatenate(covs)

    def slopes(self, theta: Array) -> Array:
        own = theta[self.calls.index]
        scale = self.emulator.scale
        u = self.scaled(own)
        in_warped = self.process.warped_slopes(replace(self.points, u=u))
        in_u = in_warped * self.process.kernel.warped_with_slope(u)[1][..., None] + self.trend_slopes
        return in_u * scale.slope(own)[..., None]

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        return self.linearization(len(self.calls), tolerance)(theta, ON_NUMPY)

    def linearization(self, group_size: int, tolerance: float) -> GPLinearization:
        if (group_size, tolerance) not in self._linearizations:
            self._linearizations[group_size, tolerance] = GPLinearization(self, group_size, tolerance)
        return self._linearizations[group_size, tolerance]

    def expression(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        process = self.process
        u = self.scaled(theta[self.index], xp)
        x = process.kernel.features(u, xp)
        r2 = process.distances(x, xp)
        to_rows = self.to_rows(x, r2, xp)
        whitened = process.solver.whiten(to_rows, xp)
        prior = self._shared_prior if self.shared else self.among(squared_distances(x, x, xp), xp) + self._jitter
        relative = prior - whitened @ whitened.T
        if len(self.calls) == 1:
            relative = xp.maximum(relative, process.floor)
        return (to_rows @ process.kriging_weights).T + self.trend(u), self.widened(relative, r2, xp)

    def widened(self, relative: Any, r2: Any, xp: Any) -> Any:
        """The calls' covariance at one θ, times the factors s(a)·s(a′)."""
        if not self.process.widening:
            return relative
        widths = self.process.widening(r2, xp)
        return relative * (widths[0] ** 2 if self.shared else widths[:, None] * widths)

    def errors(self, theta: Array) -> Errors:
        return SharedErrors(self, theta) if self.shared else super().errors(theta)

    def scaled(self, own: Any, xp: Any = np) -> Any:
        """The calls' u, from their own parameters (..., n, p)."""
        u = self.emulator.scale(own, xp)
        return u if self._offsets is None else u + self._offsets

    def locate(self, theta: Array) -> tuple[Array, Array, Array]:
        """The calls' u and features (S, n, p), and r² to the centres (S, n, M). n is 1 if they share θ."""
        u = self.scaled(theta[:, self.index])
        x = self.process.kernel.features(u.reshape(-1, u.shape[2]))
        return u, x.reshape(u.shape), self.process.distances(x).reshape(*u.shape[:2], -1)

    def to_rows(self, x: Any, r2: Any, xp: Any = np) -> Any:
        """The calls' covariance with the rows, (..., n, N)."""
        return value_covariance(self.to_centres, r2, x, self.process.features, self.process.centres.with_slopes, xp)

    def whitened(self, to_rows: Array) -> Array:
        return self.process.solver.whiten(to_rows.reshape(-1, to_rows.shape[2])).reshape(*to_rows.shape[:2], -1)

    def widths(self, r2: Array) -> Array:
        return self.process.widening(r2.reshape(-1, r2.shape[2])).reshape(r2.shape[:2])

    def _chunks(self, theta: Array) -> list[Array]:
        size = max(1, _CHUNK // (len(self.calls) * max(len(self.process.kriging_weights), len(self.calls))))
        return [theta[start : start + size] for start in range(0, len(theta), size)]

    def trend(self, u: Any) -> Any:
        """(..., J, n)."""
        return self._level + (u @ self.trend_slopes).swapaxes(-1, -2) if self.process.linear else self._level

    def _mean(self, u: Array, to_rows: Array) -> Array:
        departures = to_rows.reshape(-1, to_rows.shape[2]) @ self.process.kriging_weights
        return departures.reshape(*to_rows.shape[:2], -1).swapaxes(1, 2) + self.trend(u)

    def _mean_at_sites(self, theta: Array) -> Array:
        """The sites' factor goes into the weights, which leaves one product of matrices for each term."""
        u, _, r2 = self.locate(theta)
        alpha = self.process.kriging_weights.T
        constant = np.broadcast_to(self.to_centres.constant, (len(self.calls), alpha.shape[1]))
        mean = self.trend(u) + alpha @ constant.T
        for weight, radial in self.to_centres.terms:
            loadings = (alpha[:, None] * weight).reshape(-1, alpha.shape[1])
            mean = mean + (radial(r2[:, 0]) @ loadings.T).reshape(len(u), *self._level.shape)
        return mean

    def _moments(self, theta: Array, full: bool) -> tuple[Array, Array]:
        u, x, r2 = self.locate(theta)
        to_rows = self.to_rows(x, r2)
        mean = self._mean(u, to_rows)
        whitened = self.whitened(to_rows)
        widths = self.widths(r2)
        if not full or len(self.calls) == 1:
            left = self._shared_prior[0, 0] - np.einsum("snm,snm->sn", whitened, whitened)
            variance = widths**2 * np.maximum(left, self.process.floor)
            return mean, variance[..., None] if full else variance
        prior = self._shared_prior
        if not self.shared:
            prior = self.among(np.array([squared_distances(own, own) for own in x])) + self._jitter
        return mean, (prior - whitened @ whitened.mT) * (widths[:, :, None] * widths[:, None])

    @cached_property
    def _shared_prior(self) -> Array:
        """The covariance before any run of calls with one θ, with enough jitter that what follows stays positive."""
        return self.among(np.zeros((1, 1))) + self._jitter
