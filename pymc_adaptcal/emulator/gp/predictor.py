"""The Gaussian process at the model's calls, as a function of θ."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.contraction import ByPairOfSites, ByRow, BySite, Contraction, through_distances
from pymc_adaptcal.emulator.gp.errors import SharedErrors
from pymc_adaptcal.emulator.gp.process import ConditionedGP, regressor_slopes, regressors
from pymc_adaptcal.emulator.gp.rows import Points, squared_distances, value_covariance
from pymc_adaptcal.emulator.gp.solvers import Dense
from pymc_adaptcal.emulator.predictor import Errors, Gaussian, Predictor, Pullback
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Calls

_CHUNK = 2**17
"""Numbers in the largest temporary array of a batched prediction, so that it stays in the cache."""
_MANY_SITES, _RUNS_PER_SITE = 16, 3
"""With so many calls, and so many runs at each of the runs' sites, it pays to sum by site."""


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
        self._trend_slopes = regressor_slopes(kernel, points[:1], process.linear)[0] @ process.coefficients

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
        in_u = in_warped * self.process.kernel.warped_with_slope(u)[1][..., None] + self._trend_slopes
        return in_u * scale.slope(own)[..., None]

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        process = self.process
        scale = self.emulator.scale
        own = theta[self.index]
        u = self.scaled(own)
        warped, warp_slope = process.kernel.warped_with_slope(u)
        x = warped @ process.kernel.metric
        steps = x[:, None] - process.features
        r2 = np.vecdot(steps, steps)
        fastest = self._by_pair_of_sites if tolerance else None
        contract = fastest if fastest and fastest.rounding < tolerance else self._contraction
        mean, explained, from_runs = contract(r2, steps)
        if self.shared:
            relative = self._shared_prior - explained
        else:
            gaps = x[:, None] - x
            prior, prior_slope = self.among.derivatives(np.vecdot(gaps, gaps), 1)
            relative = prior + self._jitter - explained
        if len(relative) == 1:
            relative = np.maximum(relative, process.floor)
        if process.widening:
            widths, width_slopes = process.widening.with_slopes(r2)
            factors = widths[:, None] * widths
            relative *= factors

        def pullback(d_mean: Array, d_relative: Array) -> Array:
            d_left = d_relative * factors if process.widening else d_relative
            d_x = from_runs(d_mean, d_left)
            if not self.shared:
                d_x += through_distances(d_left * prior_slope, gaps)
            if process.widening:
                d_log_widths = np.vecdot(d_relative, relative)
                d_x += through_distances(d_log_widths[:, None] * width_slopes, steps[:, : width_slopes.shape[1]])
            d_u = warp_slope * (d_x @ process.kernel.metric.T)
            if process.linear:
                d_u += (self._trend_slopes @ d_mean).T.reshape(len(u), -1, u.shape[1]).sum(axis=1)
            return np.bincount(self.index.ravel(), (d_u * scale.slope(own)).ravel(), len(theta))

        return mean + self._trend(u), relative, pullback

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
        return (to_rows @ process.kriging_weights).T + self._trend(u), self.widened(relative, r2, xp)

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

    def _trend(self, u: Any) -> Any:
        """(..., J, n)."""
        return self._level + (u @ self._trend_slopes).swapaxes(-1, -2) if self.process.linear else self._level

    def _mean(self, u: Array, to_rows: Array) -> Array:
        departures = to_rows.reshape(-1, to_rows.shape[2]) @ self.process.kriging_weights
        return departures.reshape(*to_rows.shape[:2], -1).swapaxes(1, 2) + self._trend(u)

    def _mean_at_sites(self, theta: Array) -> Array:
        """The sites' factor goes into the weights, which leaves one product of matrices for each term."""
        u, _, r2 = self.locate(theta)
        alpha = self.process.kriging_weights.T
        constant = np.broadcast_to(self.to_centres.constant, (len(self.calls), alpha.shape[1]))
        mean = self._trend(u) + alpha @ constant.T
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

    @cached_property
    def _by_site(self) -> tuple[Dense, Array, Array] | None:
        """The arguments of the contractions that sum by site, if they apply and that pays."""
        process = self.process
        simple = self.shared and not process.kernel.correction
        if not simple or not isinstance(process.solver, Dense) or len(self.calls) < _MANY_SITES:
            return None
        distinct, index = np.unique(process.centres.sites, axis=0, return_inverse=True)
        if _RUNS_PER_SITE * len(distinct) > len(index):
            return None
        return process.solver, process.kernel.between_sites(self.points.sites, distinct), index.ravel()

    @cached_property
    def _contraction(self) -> Contraction:
        return BySite(self.process, *self._by_site) if self._by_site else ByRow(self.process, self.to_centres)

    @cached_property
    def _by_pair_of_sites(self) -> ByPairOfSites | None:
        if not self._by_site:
            return None
        counts = np.bincount(self._by_site[2])
        return ByPairOfSites(self.process, *self._by_site) if counts.max() <= 2.0 * counts.mean() else None
