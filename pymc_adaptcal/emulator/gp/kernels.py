"""Correlation functions.

Where a function takes `xp`, that is NumPy or a module with the same functions for symbolic arrays.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array

# Keeps a symbolic square root differentiable exactly at a run.
_TINY = 1e-36


def squared_distances(a: Array, b: Array) -> Array:
    """Between rows. A product of matrices is several times faster for long ones, but loses digits of short gaps."""
    if a.shape[1] <= 24:
        return cdist(a, b, "sqeuclidean")
    squares = a @ (-2.0 * b).T
    squares += np.vecdot(a, a)[:, None]
    squares += np.vecdot(b, b)
    return np.maximum(squares, 0.0, out=squares)


class Kernel(Protocol):
    """A correlation as a function of the squared scaled distance."""

    def __call__(self, r2: Any, xp: Any = np) -> Any: ...

    def with_slope(self, r2: Array) -> tuple[Array, Array]:
        """The correlation, and its derivative with respect to the squared distance."""


class Matern32:
    """k = (1 + s)·exp(−s), with s = √3·r."""

    def __call__(self, r2: Any, xp: Any = np) -> Any:
        s = xp.sqrt(3.0 * r2 + _TINY)
        return (1.0 + s) * xp.exp(-s)

    def with_slope(self, r2: Array) -> tuple[Array, Array]:
        s = np.sqrt(3.0 * r2)
        decay = np.exp(-s)
        return (1.0 + s) * decay, -1.5 * decay


class Matern52:
    """k = (1 + s + s²/3)·exp(−s), with s = √5·r."""

    def __call__(self, r2: Any, xp: Any = np) -> Any:
        s = xp.sqrt(5.0 * r2 + _TINY)
        return (1.0 + s + 5.0 / 3.0 * r2) * xp.exp(-s)

    def with_slope(self, r2: Array) -> tuple[Array, Array]:
        s = np.sqrt(5.0 * r2)
        decay, rise = np.exp(-s), 1.0 + s
        return (rise + 5.0 / 3.0 * r2) * decay, -5.0 / 6.0 * rise * decay


class SquaredExponential:
    """k = exp(−r²/2)."""

    def __call__(self, r2: Any, xp: Any = np) -> Any:
        return xp.exp(-0.5 * r2)

    def with_slope(self, r2: Array) -> tuple[Array, Array]:
        values = np.exp(-0.5 * r2)
        return values, -0.5 * values


KERNELS: dict[str, Kernel] = {
    "matern32": Matern32(),
    "matern52": Matern52(),
    "squared_exponential": SquaredExponential(),
}


@dataclass(frozen=True, eq=False)
class Correlation:
    """k((x, u), (x′, u′)) = k_x(x, x′)·k_θ(u, u′) + constant, on scaled inputs.

    k_x is a product over the coordinates of x. k_θ is radial in the features of u, which are each
    coordinate warped by `warp`, then multiplied by `metric`. The constant stands for the unknown mean.
    k_θ never falls below `main_effect`, nor a factor of k_x below `site_main_effect`. Multiplied out, that adds effects
    of each input on its own to those of all inputs together, and few runs suffice to learn them.
    """

    kernel: str
    site_kernel: str
    metric: Array
    warp: Array
    site_scales: Array
    constant: float
    main_effect: float
    site_main_effect: float

    @classmethod
    def of_theta(cls, kernel: str, metric: Array, warp: Array) -> "Correlation":
        """For a simulator of one call, with an unknown mean."""
        if kernel not in KERNELS:
            raise ValueError(f"The emulator has the unknown kernel {kernel!r}.")
        return cls(kernel, kernel, metric, warp, np.empty(0), 1.0, 0.0, 0.0)

    def radial(self, r2: Any, xp: Any = np) -> Any:
        """k_θ at a squared distance between features."""
        values = KERNELS[self.kernel](r2, xp)
        return self.main_effect + (1.0 - self.main_effect) * values if self.main_effect else values

    def radial_with_slope(self, r2: Array) -> tuple[Array, Array]:
        values, slopes = KERNELS[self.kernel].with_slope(r2)
        share = 1.0 - self.main_effect
        return (self.main_effect + share * values, share * slopes) if self.main_effect else (values, slopes)

    def site_factor(self, r2: Any, xp: Any = np) -> Any:
        """One coordinate's factor of k_x, at a squared distance in its length scales."""
        return self.site_main_effect + (1.0 - self.site_main_effect) * KERNELS[self.site_kernel](r2, xp)

    def warped(self, u: Any, xp: Any = np) -> Any:
        """A smooth increasing map of each coordinate. Its slope is between 0 and 2, and 1 at the centre."""
        return u + self.warp * u * u / (1.0 + xp.sqrt(1.0 + (self.warp * u) ** 2))

    def warped_with_slope(self, u: Array) -> tuple[Array, Array]:
        scaled = self.warp * u
        root = np.hypot(1.0, scaled)
        return u + scaled * u / (1.0 + root), 1.0 + scaled / root

    def warp_sensitivity(self, u: Array) -> Array:
        """The derivative of `warped` with respect to `warp`."""
        root = np.sqrt(1.0 + (self.warp * u) ** 2)
        return u * u / (root * (1.0 + root))

    def features(self, u: Any, xp: Any = np) -> Any:
        return self.warped(u, xp) @ self.metric

    def between_sites(self, a: Array, b: Array) -> Array:
        product = np.ones((len(a), len(b)))
        for i, scale in enumerate(self.site_scales):
            product *= self.site_factor(((a[:, i, None] - b[:, i]) / scale) ** 2)
        return product
