"""How the simulator's values at two points covary before any run.

Where a function takes `xp`, that is NumPy or a module with the same functions for symbolic arrays.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_adaptcal.arrays import Array

# Keeps a square root differentiable exactly at a run.
_TINY = 1e-36


class Shape(Protocol):
    """A correlation φ as a function of the squared distance r². It yields φ, φ′ and φ″ in turn, as far as asked."""

    def __call__(self, r2: Any, xp: Any) -> Iterator[Any]: ...


class Matern32:
    """φ = (1 + s)·exp(−s), with s = √3·r."""

    def __call__(self, r2: Any, xp: Any) -> Iterator[Any]:
        s = xp.sqrt(3.0 * r2 + _TINY)
        decay = xp.exp(-s)
        yield (1.0 + s) * decay
        yield -1.5 * decay
        yield 2.25 * decay / s


class Matern52:
    """φ = (1 + s + s²/3)·exp(−s), with s = √5·r."""

    def __call__(self, r2: Any, xp: Any) -> Iterator[Any]:
        s = xp.sqrt(5.0 * r2 + _TINY)
        decay = xp.exp(-s)
        rise = 1.0 + s
        yield (rise + 5.0 / 3.0 * r2) * decay
        yield -5.0 / 6.0 * rise * decay
        yield 25.0 / 12.0 * decay


class SquaredExponential:
    """φ = exp(−r²/2)."""

    def __call__(self, r2: Any, xp: Any) -> Iterator[Any]:
        value = xp.exp(-0.5 * r2)
        yield value
        yield -0.5 * value
        yield 0.25 * value


KERNELS: dict[str, Shape] = {
    "matern32": Matern32(),
    "matern52": Matern52(),
    "squared_exponential": SquaredExponential(),
}


class Radial(NamedTuple):
    """k(r²) = floor + (1 − floor)·φ(r²/length²), for the φ that `KERNELS` has under the name `shape`."""

    shape: str
    floor: float = 0.0
    length: float = 1.0

    def __call__(self, r2: Any, xp: Any = np) -> Any:
        return self.derivatives(r2, 0, xp)[0]

    def derivatives(self, r2: Any, order: int, xp: Any = np) -> list[Any]:
        """k, and its derivatives in r² up to this order."""
        stretch = self.length**-2
        unit = list(islice(KERNELS[self.shape](r2 if stretch == 1.0 else stretch * r2, xp), order + 1))
        if stretch == 1.0 and not self.floor:
            return unit
        value, *slopes = ((1.0 - self.floor) * stretch**n * part for n, part in enumerate(unit))
        return [self.floor + value, *slopes]


@dataclass(frozen=True, eq=False)
class Pairs:
    """The kernel between A and B points of known sites and levels, as a function of their squared distances in θ:

        k(r²) = constant + Σ weight·radial(r²)

    Each weight is (A, B), and the constant is that or a number. Kernels compose by the operations here. Since the
    result keeps this form, one formula gives every kernel's covariances with derivatives.
    """

    terms: tuple[tuple[Any, Radial], ...]
    constant: Any

    def __add__(self, other: "Pairs") -> "Pairs":
        return Pairs(self.terms + other.terms, self.constant + other.constant)

    def __mul__(self, factor: Any) -> "Pairs":
        return Pairs(tuple((factor * weight, radial) for weight, radial in self.terms), factor * self.constant)

    def __call__(self, r2: Any, xp: Any = np) -> Any:
        return self.derivatives(r2, 0, xp)[0]

    def derivatives(self, r2: Any, order: int, xp: Any = np) -> list[Any]:
        """k, and its derivatives in r² up to this order."""
        (weight, radial), *others = self.terms
        sums = [weight * part for part in radial.derivatives(r2, order, xp)]
        for weight, radial in others:
            sums = [total + weight * part for total, part in zip(sums, radial.derivatives(r2, order, xp), strict=True)]
        sums[0] += self.constant
        return sums

    def without_floors(self) -> "Pairs":
        """The same kernel with each radial's floor moved into the constant, which makes it quicker to evaluate."""
        terms = tuple(((1.0 - radial.floor) * weight, radial._replace(floor=0.0)) for weight, radial in self.terms)
        return Pairs(terms, self.constant + sum(radial.floor * weight for weight, radial in self.terms))


class Correction(NamedTuple):
    """fine = `factor`·coarse + δ (Kennedy and O'Hagan, 2000).

    The slopes of δ have `size` times the variance of the coarse model's, and its length scales are `length` times
    as long.
    """

    factor: float
    size: float
    length: float

    @property
    def unexplained(self) -> float:
        """The share of δ in the variance of the fine model's slopes."""
        return self.size / (self.size + self.factor**2)


class KnownInputs(Protocol):
    """Points as far as they are known before θ is: their scaled sites (C, d), and which are coarse."""

    @property
    def sites(self) -> Array: ...

    @property
    def coarse(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class Kernel:
    """At one level, k((x, u), (x′, u′)) = k_x(x, x′)·k_θ(u, u′) + constant, on scaled inputs.

    k_x is a product over the coordinates of the site x. k_θ is radial in the features of u, which are each
    coordinate warped by `warp`, then multiplied by `metric`. The constant stands for the unknown mean.
    k_θ never falls below `main_effect`, nor a factor of k_x below `site_main_effect`. Multiplied out, that adds effects
    of each input on its own to those of all inputs together, and few runs suffice to learn them.

    With a `correction`, that is the coarse level's kernel. `amplitude` multiplies the whole.
    """

    shape: str
    site_shape: str
    metric: Any
    warp: Array
    site_lengths: Any
    constant: float = 1.0
    main_effect: float = 0.0
    site_main_effect: float = 0.0
    correction: Correction | None = None
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        if unknown := {self.shape, self.site_shape} - KERNELS.keys():
            raise ValueError(f"The emulator has the unknown kernel {unknown.pop()!r}.")

    def pairs(self, a: KnownInputs, b: KnownInputs, xp: Any = np) -> Pairs:
        by_site = self.between_sites(a.sites, b.sites, xp)
        pairs = Pairs(((by_site, self.radial),), self.constant)
        if self.correction:
            _, size, length = self.correction
            delta = Pairs(((size * length**2 * by_site, self.radial._replace(length=length)),), self.constant)
            pairs = pairs * np.outer(self.loadings(a), self.loadings(b)) + delta * np.outer(~a.coarse, ~b.coarse)
        return pairs if self.amplitude == 1.0 else pairs * self.amplitude

    def loadings(self, points: KnownInputs) -> Array:
        """How much of the first level's process each point holds."""
        return np.where(points.coarse, 1.0, self.correction.factor if self.correction else 1.0)

    def variance(self, coarse: Any) -> Array:
        """k at no distance, for each point's level."""
        first = 1.0 + self.constant
        factor, size, length = self.correction or (1.0, 0.0, 1.0)
        delta = size * length**2 + self.constant if self.correction else 0.0
        return self.amplitude * np.where(coarse, first, factor**2 * first + delta)

    @cached_property
    def radial(self) -> Radial:
        """k_θ."""
        return Radial(self.shape, self.main_effect)

    @cached_property
    def site_radial(self) -> Radial:
        """One coordinate's factor of k_x."""
        return Radial(self.site_shape, self.site_main_effect)

    def between_sites(self, a: Array, b: Array, xp: Any = np) -> Any:
        product = np.ones((len(a), len(b)))
        for i in range(a.shape[1]):
            product = product * self.site_radial(((a[:, i, None] - b[:, i]) / self.site_lengths[i]) ** 2, xp)
        return product

    def features(self, u: Any, xp: Any = np) -> Any:
        return self.warped(u, xp) @ self.metric

    def warped(self, u: Any, xp: Any = np) -> Any:
        """A smooth increasing map of each coordinate. Its slope is between 0 and 2, and 1 at the centre."""
        return u + self.warp * u * u / (1.0 + xp.sqrt(1.0 + (self.warp * u) ** 2))

    def warped_with_slope(self, u: Any, xp: Any = np) -> tuple[Any, Any]:
        scaled = self.warp * u
        root = xp.sqrt(1.0 + scaled * scaled)
        return u + scaled * u / (1.0 + root), 1.0 + scaled / root
