"""A mixture that approximates the sampled density. Its components are NUTS's mass matrices, and the jumps' proposal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from pymc_adaptcal.arrays import Array

MAX_FITTED = 30
"""Past this many dimensions, draws are too few to fit a mixture, and a fresh draw from one is seldom accepted."""
_MAX_COMPONENTS, _MIN_GAIN = 32, 0.02
"""Components are doubled while that raises the mean log density by this many nats, beyond what chance would."""
_AWAY = 6.0
"""What a discrete variable takes from a component's log density when it is not at the component's value."""


@dataclass(frozen=True, eq=False)
class Component:
    """The continuous entries have `mean`, and the covariance root `factor` for the leading ones and `scales` for the
    rest. The discrete entries are about `discrete`. `mode` numbers the basin or mode that it describes."""

    weight: float
    mean: Array
    factor: Array
    scales: Array
    discrete: Array
    mode: int = 0

    @property
    def center(self) -> Array:
        return np.concatenate([self.mean, self.discrete])

    @cached_property
    def inverse(self) -> Array:
        return solve_triangular(self.factor, np.eye(len(self.factor)), lower=True, check_finite=False)

    def color(self, z: Array) -> Array:
        """The step that a whitened step stands for."""
        m = len(self.factor)
        return self.factor @ z if m == len(z) else np.concatenate([self.factor @ z[:m], self.scales * z[m:]])

    def whiten(self, step: Array) -> Array:
        m = len(self.factor)
        return (
            self.inverse @ step if m == len(step) else np.concatenate([self.inverse @ step[:m], step[m:] / self.scales])
        )

    def pull(self, gradient: Array) -> Array:
        """A gradient in the whitened coordinates."""
        m = len(self.factor)
        if m == len(gradient):
            return gradient @ self.factor
        return np.concatenate([gradient[:m] @ self.factor, self.scales * gradient[m:]])

    def given(self, held: Array) -> "Component":
        """The spread of the other entries when those in the mask `held` stay. It moves none of these."""
        m = len(self.factor)
        factor = np.zeros_like(self.factor)
        if (free := ~held[:m]).any():
            precision = self.inverse[:, free].T @ self.inverse[:, free]
            factor[np.ix_(free, free)] = np.linalg.inv(np.linalg.cholesky(precision)).T
        return replace(self, factor=factor, scales=self.scales * ~held[m:])


class Approximation:
    """Student t components over the leading continuous entries of a `Density`'s vector."""

    def __init__(self, components: Sequence[Component]) -> None:
        self.components = components
        self.dense = len(components[0].factor)
        self.weights = np.array([c.weight for c in components]) / sum(c.weight for c in components)
        self.degrees = 4.0 + self.dense
        self._means = np.array([c.mean[: self.dense] for c in components])
        self._inverses = np.array([c.inverse for c in components])
        self._discrete = np.array([c.discrete for c in components])
        self._levels = np.log(self.weights) + np.log(np.einsum("kdd->kd", self._inverses)).sum(axis=1)

    def __len__(self) -> int:
        return len(self.components)

    def pick(self, rng: np.random.Generator) -> int:
        """A component, by weight."""
        return int(self.weights[:-1].cumsum().searchsorted(rng.random()))

    def log_terms(self, vector: Array) -> Array:
        """Each component's weighted log density, up to one constant."""
        return self._terms(vector)[0]

    def log_share(self, vector: Array, k: int) -> tuple[float, Array]:
        """The log of component k's share of the density, and its gradient in the leading entries."""
        terms, z, spread = self._terms(vector)
        total = np.logaddexp.reduce(terms)
        shares = np.exp(terms - total)
        shares[k] -= 1.0
        z *= (shares * (self.degrees + self.dense) / spread)[:, None]
        return terms[k] - total, z.ravel() @ self._inverses.reshape(z.size, -1)

    def _terms(self, vector: Array) -> tuple[Array, Array, Array]:
        z = (self._inverses @ (vector[: self.dense] - self._means)[:, :, None])[:, :, 0]
        spread = self.degrees + np.vecdot(z, z)
        terms = self._levels - 0.5 * (self.degrees + self.dense) * np.log(spread)
        if n := self._discrete.shape[1]:
            terms -= _AWAY * (self._discrete != vector[-n:]).sum(axis=1)
        return terms, z, spread


def fit_mixture(points: Array, limit: int = _MAX_COMPONENTS) -> list[tuple[float, Array, Array]]:
    """The weight, mean and covariance root of as many normal components as the points bear out."""
    distinct, counts = np.unique(points, axis=0, return_counts=True)
    n, d = distinct.shape
    center = points.mean(axis=0)
    units = points.std(axis=0)
    x = (distinct - center) / units
    weights = counts * counts.sum() / (counts @ counts)
    penalty = (1 + d + d * (d + 1) / 2) / weights.sum()
    shares = np.ones((1, n))
    best = None
    while True:
        score, parts, shares = _expectation_maximization(x, weights, shares)
        score -= penalty * len(shares)
        if best and score < best[0] + _MIN_GAIN:
            break
        best = (score, parts)
        halves = []
        for share, _, mean, factor in zip(shares, *parts, strict=True):
            side = (x - mean) @ np.linalg.svd(factor)[0][:, 0] > 0
            halves += [share * side, share * ~side] if share @ weights > 8 * (d + 1) else [share]
        if not len(shares) < len(halves) <= limit:
            break
        shares = np.array(halves)
    return [(w, center + units * mean, units[:, None] * factor) for w, mean, factor in zip(*best[1], strict=True)]


def _expectation_maximization(x: Array, weights: Array, shares: Array) -> tuple[float, tuple[Array, ...], Array]:
    """From each component's `shares` of the points: the mean log density, the components and their new shares."""
    d = x.shape[1]
    for _ in range(20 if len(shares) > 1 else 1):
        mass = shares * weights
        mass = mass[mass.sum(axis=1) >= min(2 * (d + 1), mass.sum(axis=1).max())]
        sizes = mass.sum(axis=1)
        means = mass @ x / sizes[:, None]
        offsets = x - means[:, None]
        covs = (offsets * mass[..., None]).swapaxes(1, 2) @ offsets / sizes[:, None, None]
        factors = np.linalg.cholesky(covs + 1e-12 * np.eye(d))
        z = offsets @ np.linalg.inv(factors).swapaxes(1, 2)
        terms = (np.log(sizes / sizes.sum()) - np.log(np.einsum("kdd->kd", factors)).sum(axis=1))[:, None]
        terms = terms - 0.5 * np.vecdot(z, z)
        shares = softmax(terms, axis=0)
    score = np.average(terms.max(axis=0) - np.log(shares.max(axis=0)), weights=weights)
    return float(score), (sizes / sizes.sum(), means, factors), shares


def fit_scores(component: Component, vectors: Array, gradients: Array) -> Component:
    """The component moved towards some draws and their gradients.

    The geometric mean of the draws' covariance and the inverse of the gradients' is exact for a normal density, so
    it needs far fewer draws than their covariance alone (Seyboldt et al.'s estimate, in nutpie).
    """
    n = len(vectors)
    m = len(component.factor)
    points = vectors[:, : len(component.mean)]
    z = np.array([component.whiten(step) for step in points - points.mean(axis=0)])
    g = np.array([component.pull(gradient) for gradient in gradients - gradients.mean(axis=0)])
    scales = (((z**2).sum(axis=0) + 0.1) / ((g**2).sum(axis=0) + 0.1)) ** 0.25
    z, g, prior = (z / scales)[:, :m], (g * scales)[:, :m], (1.0 + min(m, m**2 / n) / 4) * np.eye(m)
    root = np.linalg.cholesky(z.T @ z + prior)
    _, values, axes = np.linalg.svd(np.vstack([g, np.sqrt(prior)]) @ root, full_matrices=False)
    factor = component.factor * scales[:m] @ triangular(root @ axes.T / np.sqrt(values))
    return replace(component, mean=points.mean(axis=0), factor=factor, scales=component.scales * scales[m:])


def triangular(root: Array) -> Array:
    """The Cholesky factor of root·rootᵀ, without forming that."""
    lower = np.transpose(np.linalg.qr(root.T, mode="r"))
    return lower * np.sign(np.diag(lower))
