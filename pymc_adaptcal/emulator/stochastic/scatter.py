"""The scatter as a chain of regressions: each output on those before it, with terms that change with θ.

This is the modified Cholesky factor of its covariance (Pourahmadi 1999). Any coefficients give a valid one, and
a simulator that steps through time needs few of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.emulator.stochastic.pooling import Hyperprior, Pooled, pool

_REACH = 4.0
"""The scatter stops changing about this many standard deviations of the runs from their centre."""
_KEPT_LAGS, _MOVING_LAGS = 20, 3
"""How many of the strongest lags are kept, and how many of those have coefficients that change with θ."""
_MAX_CURVED = 6
"""With more parameters, the log variances have no products of two of them."""
_ROUNDS = 3
_STEP = 1e-6
_ARRAYS = "centre", "axes", "loadings", "lags", "log_variances"


@dataclass(frozen=True, eq=False)
class ChainScatter:
    """e = lags(θ)·e + sd(θ)·ε, and the components move by `loadings`·e.

    θ becomes coordinates x by `scale`, `centre` and `axes`. `lags` (1 + p, J, J) is strictly lower triangular and
    linear in x, and `log_variances` (terms, J) is quadratic. `posteriors` are those of the fit, which is not saved.
    """

    scale: Scale
    centre: Array
    axes: Array
    loadings: Array
    lags: Array
    log_variances: Array
    posteriors: tuple[Pooled, Array, Pooled] | None = None

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    @property
    def middle(self) -> Array:
        return self.scale.inverse(self.centre)

    def root(self, theta: Array) -> Array:
        chain, sd = self._chain(theta, np)
        return self.loadings @ (np.linalg.inv(chain) * sd[:, None])

    def linearize(self, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        (chain,), (sd,) = self._chain(theta[None], np)
        inverse = np.linalg.inv(chain)
        carried = self.loadings @ inverse
        root = carried * sd

        def pullback(d_root: Array) -> Array:
            d_chain = carried.T @ (d_root * sd) @ inverse.T
            d_terms = 0.5 * self.log_variances @ (d_root * root).sum(axis=0)
            d_terms[: len(self.lags)] += self._flat_lags @ d_chain.ravel()
            steps = _STEP / self.scale.slope(theta)
            values = self.terms(np.vstack([theta + np.diag(steps), theta - np.diag(steps)])) @ d_terms
            return (values[: len(theta)] - values[len(theta) :]) / (2 * steps)

        return root, pullback

    def expression(self, theta: Any, xp: Any) -> Any:
        chain, sd = self._chain(theta[None], xp)
        return self.loadings @ xp.linalg.solve(chain[0], np.eye(self.rank) * sd[0])

    def plausible(self, rng: np.random.Generator) -> Self:
        """Another scatter that the runs allow as well."""
        if self.posteriors is None:
            return self
        lags, slots, variances = self.posteriors
        drawn = _arranged(lags.draw(rng), slots, len(self.centre))
        return replace(self, lags=drawn, log_variances=variances.draw(rng).T)

    def terms(self, theta: Any, xp: Any = np) -> Any:
        """1, x and their products, (S, terms)."""
        x = (self.scale(theta, xp) - self.centre) @ self.axes
        x = x / (1.0 + ((x**2).sum(axis=1, keepdims=True) / (_REACH**2 + len(self.centre))) ** 2) ** 0.25
        first, second = _pairs(len(self.centre))
        return xp.concatenate([1.0 + 0.0 * x[:, :1], x, x[:, first] * x[:, second] - (first == second)], axis=1)

    def size(self, theta: Array) -> Array:
        """The variances' geometric mean at each θ, relative to that at the centre."""
        return np.exp(self.terms(theta)[:, 1:] @ self.log_variances[1:].mean(axis=1))

    def innovations(self, theta: Array, residuals: Array) -> Array:
        """The ε (M, J) that would give these values of e."""
        terms = self.terms(theta)
        explained = np.einsum("mt,tmj->mj", terms[:, : len(self.lags)], residuals @ self.lags.mT)
        return (residuals - explained) * np.exp(-0.5 * terms @ self.log_variances)

    def to_arrays(self) -> dict[str, Array]:
        return {f"scatter_{name}": getattr(self, name) for name in _ARRAYS}

    @classmethod
    def from_arrays(cls, scale: Scale, arrays: Mapping[str, Any]) -> Self:
        return cls(scale, **{name: arrays[f"scatter_{name}"] for name in _ARRAYS})

    @cached_property
    def _flat_lags(self) -> Array:
        return self.lags.reshape(len(self.lags), -1)

    def _chain(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        terms = self.terms(theta, xp)
        lags = (terms[:, : len(self.lags)] @ self._flat_lags).reshape((-1, self.rank, self.rank))
        return np.eye(self.rank) - lags, xp.exp(0.5 * terms @ self.log_variances)


def fit_scatter(scale: Scale, theta: Array, residuals: Array, weights: Array, floor: Array) -> ChainScatter:
    """From each run's departure (M, J) from the mean. `floor` (J,) is an independent sd added to every output.

    It keeps an output that never scatters, or that follows from others, from having a variance of zero.
    """
    size, p, shares = residuals.shape[1], theta.shape[1], weights / weights.sum()
    sd = np.sqrt(shares @ residuals**2 + floor**2)
    values, floor = residuals / sd, floor / sd
    centre, axes = _frame(scale(theta), shares)
    scatter = ChainScatter(scale, centre, axes, np.diag(sd), np.zeros((1 + p, size, size)), np.empty(0))
    terms = scatter.terms(theta)
    log_variances, kept, moving = np.zeros((terms.shape[1], size)), np.arange(1, size), np.empty(0, int)
    for _ in range(_ROUNDS):
        # A slot is a lag, and the term of θ that multiplies it.
        slots = np.array([(lag, 0) for lag in kept] + [(lag, 1 + i) for lag in moving for i in range(p)], int)
        slots = slots.reshape(-1, 2)
        lags = _fit_lags(values, floor, terms, slots, weights[:, None] * np.exp(-terms @ log_variances))
        scatter = replace(scatter, lags=_arranged(lags.coefficients, slots, p), log_variances=0.0 * log_variances)
        squares = scatter.innovations(theta, values) ** 2 + floor**2 + scatter.lags[0] ** 2 @ floor**2
        # A regression fits its own runs better than it will fit the data.
        used = (1.0 - np.einsum("jpp->jp", lags.carried)).sum(axis=1) * (shares @ shares)
        variances = _fit_variances(squares / np.maximum(1.0 - used, 0.3), terms, weights, p)
        log_variances = variances.coefficients.T
        kept = kept[np.argsort(-(lags.coefficients[:, : len(kept)] ** 2).sum(axis=0), kind="stable")[:_KEPT_LAGS]]
        moving = kept[:_MOVING_LAGS]
    return replace(scatter, log_variances=log_variances, posteriors=(lags, slots, variances))


def _fit_lags(values: Array, floor: Array, terms: Array, slots: Array, precisions: Array) -> Pooled:
    (count, size), (lag, term) = values.shape, slots.T
    padded, floors = np.hstack([np.zeros((count, size)), values]), np.concatenate([np.zeros(size), floor])
    grams, moments = np.empty((size, len(slots), len(slots))), np.empty((size, len(slots)))
    for j in range(size):
        rows = padded[:, size + j - lag] * terms[:, term]
        weighted = rows.T * precisions[:, j]
        grams[j] = weighted @ rows + np.diag(floors[size + j - lag] ** 2 * precisions[:, j].sum())
        moments[j] = weighted @ values[:, j]
    guess = np.where(term, 0.01, 0.3 / lag)
    return pool(grams, moments, Hyperprior(guess, guess))


def _fit_variances(squares: Array, terms: Array, weights: Array, p: int) -> Pooled:
    """A gamma regression of each column on the terms, by Fisher scoring."""
    order = np.searchsorted([1, 1 + p], np.arange(terms.shape[1]), side="right")
    guess, prior = Hyperprior(np.array([30.0, 0.5, 0.03])[order], np.array([10.0, 0.1, 0.003])[order]), None
    weighted = 0.5 * terms.T * weights
    grams = np.broadcast_to(weighted @ terms, (squares.shape[1], len(order), len(order)))
    fitted = np.log(weights @ squares / weights.sum())
    for _ in range(4):
        # One run far out in the tail would make the step overshoot.
        working = fitted + np.minimum(squares * np.exp(-fitted), 20.0) - 1.0
        pooled = pool(grams, (weighted @ working).T, guess, prior)
        fitted, prior = terms @ pooled.coefficients.T, pooled.prior
    return pooled


def _arranged(coefficients: Array, slots: Array, p: int) -> Array:
    """The coefficients (J, P) of the slots, as matrices (1 + p, J, J)."""
    size = len(coefficients)
    lags, (rows, columns) = np.zeros((1 + p, size, size)), np.nonzero(np.arange(size)[:, None] >= slots[:, 0])
    lags[slots[columns, 1], rows, rows - slots[columns, 0]] = coefficients[rows, columns]
    return lags


def _frame(u: Array, shares: Array) -> tuple[Array, Array]:
    """The runs' centre, and the map that whitens them while turning them least."""
    centre = shares @ u
    cov = (u - centre).T * shares @ (u - centre)
    sd = np.sqrt(cov.diagonal()) + 1e-9
    values, vectors = np.linalg.eigh(cov / sd / sd[:, None])
    return centre, (vectors / np.sqrt(np.maximum(values, 1e-4))) @ vectors.T / sd[:, None]


def _pairs(p: int) -> tuple[Array, Array]:
    first, second = np.nonzero(np.tri(p) if p <= _MAX_CURVED else np.eye(p))
    return first, second
