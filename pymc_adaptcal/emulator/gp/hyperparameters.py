"""The hyperparameters by name: their priors, the kernel that they make, and the pullback to them.

All but `warps` and `factor` are logarithms, or for the main effects log odds. With R from `steep_directions`, the
squared metric is

    overall²·diag(1 / lengths²) + steep²·RᵀR + steep_axes²·diag(RᵀR)
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import Correction, Kernel
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gp.rows import Points, squared_distances
from pymc_adaptcal.emulator.linalg import JITTER

_LEAST_GRADIENT_NUGGET, _MOST_NUGGET = np.log(JITTER) + 5.0, np.log(0.5)


class Setting(NamedTuple):
    """The `values` by name, and the names in `KERNELS` of the shapes in θ and in the sites."""

    values: dict[str, Array]
    shape: str
    site_shape: str

    def with_values(self, **values: Array | float) -> "Setting":
        return self._replace(values=self.values | {name: np.asarray(value, float) for name, value in values.items()})


class Hyperprior(NamedTuple):
    """A normal one, or if `heavy` a Cauchy one, for each of `size` entries. Equal bounds fix them."""

    mean: float
    sd: float
    low: float
    high: float
    size: tuple[int, ...] = ()
    heavy: bool = False

    @classmethod
    def around(cls, mean: float, sd: float, reach: float, size: tuple[int, ...] = ()) -> "Hyperprior":
        return cls(mean, sd, mean - reach, mean + reach, size)


def kernel_priors(
    options: Options, points: Points, *, focused: bool, steep: bool, noisy: bool
) -> dict[str, Hyperprior]:
    """For one level. Some runs are not to be interpolated if `focused`, and R has rows if `steep`."""
    p = points.u.shape[1]
    d = points.sites.shape[1]
    wide, free = (np.inf, 0.0) if options.plain else (1.0, 1.0)
    nugget = _least_nugget(options)
    bounds = settings.LOG_SHORTEST, settings.LOG_LONGEST
    focus = settings.LOG_FOCUS
    priors = {
        "lengths": Hyperprior(np.log(settings.LENGTH * np.sqrt(p)), wide * settings.LENGTH_SD, *bounds, (p,)),
        "site_lengths": Hyperprior(np.log(settings.SITE_LENGTH), wide, *bounds, (d,)),
        "warps": Hyperprior.around(0.0, settings.WARP_SD or 1.0, 3.0 * free * bool(settings.WARP_SD), (p,)),
        "overall": Hyperprior.around(0.0, 1.0, 4.0 * free),
        "steep": Hyperprior.around(0.0, 1.5, 6.0 * steep),
        "steep_axes": Hyperprior.around(-1.0, 1.5, 6.0 * steep),
        "main_effect": Hyperprior(-1.0, 2.0, -8.0 * free * (d > 0), 8.0 * free * (d > 0)),
        "site_main_effect": Hyperprior(-1.0, 2.0, -8.0 * free * (d > 0), 8.0 * free * (d > 0)),
        "nugget": Hyperprior(nugget, 15.0, nugget, _MOST_NUGGET if options.nugget == "auto" else nugget),
        "focus": Hyperprior(focus, 3.0, focus - 16.0 * focused, focus + 8.0 * focused),
    }
    if points.sloped.any():
        priors["gradient_nugget"] = _gradient_nugget(True)
    if points.sloped.any() and not options.plain:
        # The Jacobians themselves say how much each parameter matters.
        priors["lengths"] = Hyperprior.around(np.log(np.sqrt(p)), 1.0, 0.0, (p,))
        priors["warps"] = Hyperprior.around(0.0, 1.0, 0.0, (p,))
        priors["overall"] = Hyperprior.around(0.0, 1.5, 5.0)
    if noisy:
        # A parameter may move only the scatter, so each length is its own. The scatter takes the nugget's place.
        priors["lengths"] = Hyperprior.around(0.0, wide, 4.0, (p,))
        priors["overall"] = Hyperprior.around(0.0, 1.0, 0.0)
        priors["nugget"] = Hyperprior.around(nugget, 1.0, 0.0)
        priors["focus"] = Hyperprior.around(settings.LOG_NOISY_FOCUS, 2.0, 4.0 * focused)
    return priors


def correction_priors(options: Options, fine: Points, *, noisy: bool) -> dict[str, Hyperprior]:
    """For what the fine level adds. The factor's has heavy tails, in case the coarse model is in other units."""
    learned = options.nugget == "auto" and len(fine) >= settings.FINE_RUNS_FOR_NOISE and not noisy
    nugget = _least_nugget(options)
    return {
        "factor": Hyperprior(1.0, 0.5, -np.inf, np.inf, heavy=True),
        "correction_size": Hyperprior(settings.LOG_CORRECTION_SIZE, 2.5, -25.0, 30.0),
        "correction_length": Hyperprior.around(0.0, 0.7, 3.0),
        "fine_nugget": Hyperprior(nugget, 15.0, nugget, _MOST_NUGGET if learned else nugget),
        "fine_gradient_nugget": _gradient_nugget(bool(fine.sloped.any())),
    }


def _least_nugget(options: Options) -> float:
    return np.log(JITTER + (0.0 if isinstance(options.nugget, str) else options.nugget))


def _gradient_nugget(learned: bool) -> Hyperprior:
    least = _LEAST_GRADIENT_NUGGET
    return Hyperprior(least, 15.0, least, _MOST_NUGGET if learned else least)


@dataclass(frozen=True, eq=False)
class Family:
    """The kernels that settings make at some `points`. `directions` is R (r, p)."""

    options: Options
    points: Points
    directions: Array

    def kernel(self, setting: Setting) -> Kernel:
        values = setting.values
        plain = self.options.plain
        own, along, across = self._metric_terms(values)
        metric = np.diag(np.sqrt(own + across))
        if len(self.directions):
            metric = np.transpose(np.linalg.qr(np.vstack([metric, np.sqrt(along) * self.directions]), mode="r"))
        has_main_effects = self.points.sites.shape[1] > 0 and not plain
        correction = None
        if "factor" in values:
            size, length = (float(np.exp(values[name])) for name in ("correction_size", "correction_length"))
            correction = Correction(float(values["factor"]), size, length)
        return Kernel(
            setting.shape,
            setting.site_shape,
            metric,
            values["warps"],
            np.exp(values["site_lengths"]),
            constant=0.0 if plain else 1.0,
            main_effect=float(expit(values["main_effect"])) if has_main_effects else 0.0,
            site_main_effect=float(expit(values["site_main_effect"])) if has_main_effects else 0.0,
            correction=correction,
        )

    def linearize(self, setting: Setting) -> tuple[Kernel, Array, Callable[[Array], dict[str, Array]]]:
        """For values at one level: the kernel, its matrix, and the pullback of that to the hyperparameters."""
        kernel = self.kernel(setting)
        u = self.points.u
        warped = kernel.warped(u)
        x = warped @ kernel.metric
        by_theta, theta_slope = kernel.radial.derivatives(squared_distances(x, x), 1)
        gaps, membership = self._site_gaps
        by_site = 1.0
        if len(gaps):
            site_r2 = gaps / kernel.site_lengths[:, None, None] ** 2
            factors, factor_slopes = kernel.site_radial.derivatives(site_r2, 1)
            among_sites = factors.prod(axis=0)
            by_site = membership @ among_sites @ membership.T

        def pullback(d_matrix: Array) -> dict[str, Array]:
            d_r2 = d_matrix * by_site * theta_slope
            pulls = d_r2.sum(axis=1)[:, None] * warped - d_r2 @ warped
            d_square = 2.0 * warped.T @ pulls  # For the squared metric.
            own, along, across = self._metric_terms(setting.values)
            d_own = 2.0 * own * d_square.diagonal()
            root = np.sqrt(1.0 + (kernel.warp * u) ** 2)
            warp_effects = u * u / (root * (1.0 + root))
            gradient = {
                "lengths": -d_own,
                "warps": 4.0 * (pulls @ kernel.metric @ kernel.metric.T * warp_effects).sum(axis=0),
                "overall": d_own.sum(),
                "steep": 2.0 * along * np.vdot(self.directions @ d_square, self.directions),
                "steep_axes": 2.0 * across @ d_square.diagonal(),
            }
            if len(gaps):
                d_among = membership.T @ (d_matrix * by_theta) @ membership
                d_factors = d_among * among_sites / np.maximum(factors, 1e-300)
                gradient["site_lengths"] = -2.0 * (d_factors * factor_slopes * site_r2).sum(axis=(1, 2))
                gradient["main_effect"] = kernel.main_effect * np.sum(d_matrix * by_site * (1.0 - by_theta))
                gradient["site_main_effect"] = kernel.site_main_effect * np.sum(d_factors * (1.0 - factors))
            return gradient

        return kernel, by_theta * by_site + kernel.constant, pullback

    def _metric_terms(self, values: dict[str, Array]) -> tuple[Array, Array, Array]:
        """The squared metric's first diagonal, its factor of RᵀR, and its second diagonal."""
        own = np.exp(2.0 * (values["overall"] - values["lengths"]))
        return own, np.exp(2.0 * values["steep"]), np.exp(2.0 * values["steep_axes"]) * (self.directions**2).sum(axis=0)

    @cached_property
    def _site_gaps(self) -> tuple[Array, Array]:
        """Squared differences (d, U, U) between the distinct sites, and which of them each run has."""
        distinct, index = np.unique(self.points.sites, axis=0, return_inverse=True)
        return (distinct.T[:, :, None] - distinct.T[:, None, :]) ** 2, np.eye(len(distinct))[index.ravel()]
