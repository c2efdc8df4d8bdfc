"""How well a set of hyperparameters predicts the runs, with its gradient."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import KERNELS, Correlation, squared_distances
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gp.process import ConditionedGP, Updater, regressors
from pymc_adaptcal.emulator.linalg import JITTER, inverse_cholesky

_LENGTH, _SITE_LENGTH = 0.58, 0.5
"""The prior medians of the length scales, as shares of the inputs' ranges. That of θ is multiplied by √p."""
_FOCUS, _FOCUS_SD = 1e-4, 3.0
"""The worst run's nugget: its prior median, and the standard deviation of its logarithm."""
_MAX_POWER = 2.0
"""The components' errors are far from independent, so together they count as no more than this many."""


@dataclass(frozen=True, eq=False)
class MarginalLikelihood:
    """The weighted log likelihood of runs that are ordered from the worst to the best.

    The likelihood is a product of each run's density given those before it. Weighting those terms asks
    how well the good runs are predicted, while the bad ones still help to predict them. The trend and the
    variance are profiled out. With equal weights this is the ordinary marginal likelihood.
    """

    options: Options
    u: Array
    sites: Array
    values: Array
    weights: Array
    nugget_shares: Array
    """What each run's nugget is multiplied by, zero for a run that is to be interpolated."""
    directions: Array
    """R (r, p), from `steep_directions`. The squared metric is diag(1/length²)·a² + RᵀR·b² + diag(RᵀR)·c²."""

    @cached_property
    def hyperprior(self) -> tuple[Array, Array, Array, Array]:
        """The mean, standard deviation and bounds of each hyperparameter. Equal bounds fix it.

        In order: log lengths of θ and of x, warps, the logs of a, b and c, main effects, log nugget and log focus.
        """
        p, d, plain = self.u.shape[1], self.sites.shape[1], self.options.plain
        wide, free = (np.inf, 0.0) if plain else (1.0, 1.0)
        nugget = np.log(JITTER + (0.0 if isinstance(self.options.nugget, str) else self.options.nugget))
        top = np.log(0.5) if self.options.nugget == "auto" else nugget
        main_effects = free * (d > 0)
        reach = 8.0 * self.nugget_shares.any()
        focus = np.log(_FOCUS)
        steep, warp = 6.0 * bool(len(self.directions)), 3.0 * free * bool(settings.WARP_SD)
        rows = [
            *[(np.log(_LENGTH * np.sqrt(p)), wide * settings.LENGTH_SD, np.log(0.005), np.log(50.0))] * p,
            *[(np.log(_SITE_LENGTH), wide, np.log(0.005), np.log(50.0))] * d,
            *[(0.0, settings.WARP_SD or 1.0, -warp, warp)] * p,
            (0.0, 1.0, -4.0 * free, 4.0 * free),
            (0.0, 1.5, -steep, steep),
            (-1.0, 1.5, -1.0 - steep, -1.0 + steep),
            *[(-1.0, 2.0, -8.0 * main_effects, 8.0 * main_effects)] * 2,
            (nugget, 15.0, nugget, top),
            (focus, _FOCUS_SD, focus - 2 * reach, focus + reach),
        ]
        mean, sd, low, high = np.array(rows).T
        return mean, sd, low, high

    def unpack(self, hyper: Array, kernels: tuple[str, str]) -> tuple[Correlation, float, float]:
        """The correlation, the solver's nugget, and the factor of `nugget_shares`."""
        p, d = self.u.shape[1], self.sites.shape[1]
        own, along, across = self._metric_terms(hyper)
        metric = np.diag(np.sqrt(own + across))
        if len(self.directions):
            metric = np.transpose(np.linalg.qr(np.vstack([metric, np.sqrt(along) * self.directions]), mode="r"))
        constant = 0.0 if self.options.plain else 1.0
        main_effects = expit(hyper[-4:-2]) * (d > 0 and not self.options.plain)
        warp, site_scales = hyper[p + d : 2 * p + d], np.exp(hyper[p : p + d])
        correlation = Correlation(
            *kernels, metric, warp, site_scales, constant, float(main_effects[0]), float(main_effects[1])
        )
        return correlation, float(np.exp(hyper[-2])), float(np.exp(hyper[-1]))

    def process(
        self, hyper: Array, kernels: tuple[str, str], updater: Updater, first: int
    ) -> tuple[ConditionedGP, Array]:
        """The process on rotated values whose errors are uncorrelated, and that rotation.

        `updater` may hold the factorisation of the `first` runs.
        """
        correlation, nugget, focus = self.unpack(hyper, kernels)
        nuggets = nugget + focus * self.nugget_shares
        draft = ConditionedGP(correlation, self.u, self.sites, self.values, nuggets, np.empty(0), np.empty(0))
        inverse_factor = updater.inverse_factor(draft, first)
        coefficients, errors = self._profile(inverse_factor)
        variances, rotation = np.linalg.eigh((errors.T * self.weights) @ errors / self._degrees)
        variances, rotation = np.maximum(variances[::-1], 1e-300), rotation[:, ::-1]
        process = ConditionedGP(
            correlation,
            self.u,
            self.sites,
            self.values @ rotation,
            nuggets,
            coefficients @ rotation,
            variances,
        )
        vars(process)["inverse_factor"] = inverse_factor
        return process, rotation

    def loss(self, hyper: Array, kernels: tuple[str, str]) -> tuple[float, Array]:
        """The negative log posterior of the hyperparameters, and its gradient."""
        k, nugget, focus = self.unpack(hyper, kernels)
        inputs = k.warped(self.u)
        features = inputs @ k.metric
        r2 = squared_distances(features, features)
        k_theta, theta_slope = k.radial_with_slope(r2)
        gaps, membership = self._site_gaps
        site_r2 = gaps / k.site_scales[:, None, None] ** 2
        site_factors = k.site_factor(site_r2)
        among = site_factors.prod(0)
        k_x = membership @ among @ membership.T if len(gaps) else 1.0
        matrix = k_theta * k_x + k.constant
        matrix[np.diag_indices_from(matrix)] += nugget + focus * self.nugget_shares

        value, d_matrix = self._likelihood(matrix)

        d_r2 = d_matrix * k_x * theta_slope
        pulls = d_r2.sum(1)[:, None] * inputs - d_r2 @ inputs
        d_square = 2.0 * inputs.T @ pulls
        own, along, across = self._metric_terms(hyper)
        d_own = 2.0 * own * d_square.diagonal()
        d_along = 2.0 * along * np.vdot(self.directions @ d_square, self.directions)
        d_sites, d_main_effects = np.empty(0), [0.0, 0.0]
        if len(gaps):
            d_among = (membership.T @ (d_matrix * k_theta) @ membership) * among
            d_factors = d_among / np.maximum(site_factors, 1e-300)
            slopes = (1.0 - k.site_main_effect) * KERNELS[k.site_kernel].with_slope(site_r2)[1]
            d_sites = -2.0 * (d_factors * slopes * site_r2).sum((1, 2))
            d_main_effects = [
                k.main_effect * np.sum(d_matrix * k_x * (1.0 - k_theta)),
                k.site_main_effect * np.sum(d_factors * (1.0 - site_factors)),
            ]
        d_diagonal = np.diag(d_matrix)
        gradient = np.concatenate(
            [
                -d_own,
                d_sites,
                4.0 * (pulls @ k.metric @ k.metric.T * k.warp_sensitivity(self.u)).sum(0),
                [d_own.sum(), d_along, 2.0 * across @ d_square.diagonal()],
                d_main_effects,
                [nugget * d_diagonal.sum(), focus * d_diagonal @ self.nugget_shares],
            ]
        )
        mean, sd, _, _ = self.hyperprior
        z = (hyper - mean) / sd
        # R was fitted to these same runs, so the likelihood flatters it, the more so the more entries it has.
        stiffness = bool(len(self.directions)) * (self.u.shape[1] / settings.FREE_DIRECTIONS) ** 3
        lead = max(hyper[-6] - hyper[-5], 0.0)
        gradient[-6:-4] += stiffness * lead * np.array([1.0, -1.0])
        return value + 0.5 * (z @ z + stiffness * lead**2), gradient + z / sd

    def _metric_terms(self, hyper: Array) -> tuple[Array, float, Array]:
        """The squared metric's first diagonal, its factor of RᵀR, and its second diagonal."""
        a, b, c = np.exp(2.0 * hyper[-7:-4])
        return a * np.exp(-2.0 * hyper[: self.u.shape[1]]), b, c * (self.directions**2).sum(axis=0)

    def _likelihood(self, matrix: Array) -> tuple[float, Array]:
        """The negative log likelihood, and its derivative with respect to the correlation matrix."""
        inverse_factor, w = inverse_cholesky(matrix), self.weights
        _, errors = self._profile(inverse_factor)
        # The components are in units of the noise, so their pooled variance weighs them as they matter.
        variance = max(w @ (errors**2).sum(1) / w.sum(), 1e-300)
        value = 0.5 * w.sum() * np.log(variance) - w @ np.log(np.diag(inverse_factor))
        inner = np.tril((errors * (w / -variance)[:, None]) @ errors.T)
        inner[np.diag_indices_from(inner)] = 0.5 * (np.diag(inner) + w)
        half = inverse_factor.T @ inner @ inverse_factor
        power = 1.0 if self.options.plain else min(_MAX_POWER, self.values.shape[1])
        return power * value, 0.5 * power * (half + half.T)

    def _profile(self, inverse_factor: Array) -> tuple[Array, Array]:
        """The trend's coefficients by weighted least squares, and the standardised errors left."""
        design, values = inverse_factor @ self._regressors, inverse_factor @ self.values
        if not self.options.plain and self.options.trend == "constant":
            return np.zeros((1, values.shape[1])), values
        root = np.sqrt(self.weights)[:, None]
        coefficients = np.linalg.lstsq(root * design, root * values, rcond=1e-10)[0]
        return coefficients, values - design @ coefficients

    @property
    def _degrees(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def _regressors(self) -> Array:
        return regressors(self.u, self.sites, self.options.trend == "linear")

    @cached_property
    def _site_gaps(self) -> tuple[Array, Array]:
        """Squared differences (d, U, U) between the distinct sites, and which of them each run has."""
        distinct, index = np.unique(self.sites, axis=0, return_inverse=True)
        return (distinct.T[:, :, None] - distinct.T[:, None, :]) ** 2, np.eye(len(distinct))[index.ravel()]
