"""The scatter as a chain of regressions: each output on those before it, with terms that change with the inputs.

This is the modified Cholesky factor of its covariance (Pourahmadi 1999). Any coefficients give a valid one, and
a simulator that steps through time needs few of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.routines import ON_NUMPY
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.emulator.stochastic.linearization import ScatterLinearization, TermMap
from pymc_adaptcal.emulator.stochastic.pooling import Pooled, SlotVariances, pool
from pymc_adaptcal.emulator.training import Training
from pymc_adaptcal.spec.query import Query

_COMMON_VARIANCES, _OWN_VARIANCES = np.array([30.0, 0.5, 0.03, 30.0]), np.array([10.0, 0.1, 0.003, 1.0])
"""The first guesses at how much the log variances' coefficients vary, for each kind of term."""
_ABSENT = 1e-9
"""The weight of a gap, which keeps an output that no run has from having none at all."""
_ROUNDS = 3
_ARRAYS = "centre", "axes", "loadings", "lags", "log_variances"


@dataclass(frozen=True, eq=False)
class ChainScatter:
    """e = lags·e + sd·ε, and the components move by `loadings`·e.

    θ and the site become coordinates x by their scales, `centre` and `axes`. `lags` (1 + q, J, J) is strictly lower
    triangular and linear in x, and `log_variances` (terms, J) is quadratic. If each level has a scatter of its own,
    both have one more linear term, which is 1 for a coarse run. `posteriors` are those of the fit, which is not saved.
    """

    scale: Scale
    site_scale: Scale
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
        return self.scale.inverse(self.centre[: len(self.scale.center)])

    def root(self, query: Query) -> Array:
        chain, sd = self._chain(self.terms(query), np)
        return self.loadings @ (np.linalg.inv(chain) * sd[:, None])

    def linearize(self, query: Query) -> tuple[Array, Callable[[Array], Array]]:
        return self.linearization(query.sites)(query.theta, ON_NUMPY)

    def linearization(self, sites: Array) -> ScatterLinearization:
        """`linearize` at these sites of the fine level, as a formula that Numba can compile."""
        p = len(self.scale.center)
        size = len(self.centre)
        first, second = _pairs(size)
        n_linear = len(self.lags)
        picks = np.zeros((2, size, n_linear + len(first)))
        picks[0, :, 1 : 1 + size] = np.eye(size)
        picks[:, :, n_linear:] = np.eye(size)[:, first], np.eye(size)[:, second]
        known = np.zeros((len(sites), picks.shape[2]))
        known[:, 1 + size : n_linear] = -1.0  # The level's term is 0 at the fine one.
        known[:, n_linear:] -= first == second
        offsets = (np.hstack([np.zeros((len(sites), p)), self.site_scale(sites)]) - self.centre) @ self.axes
        terms = TermMap(self.axes[:p], offsets, settings.SCATTER_REACH**2 + size, picks[0], picks[1], known)
        lags = np.pad(self._flat_lags, [(0, len(first)), (0, 0)])
        return ScatterLinearization(self.scale, terms, lags, self.log_variances, self.loadings)

    def expression(self, theta: Any, sites: Array, xp: Any) -> Any:
        chain, sd = self._chain(self._terms(theta, sites, np.zeros(len(sites)), xp), xp)
        return self.loadings @ xp.linalg.solve(chain, np.eye(self.rank) * sd[:, None])

    def plausible(self, rng: np.random.Generator) -> Self:
        """Another scatter that the runs allow as well."""
        if self.posteriors is None:
            return self
        lags, slots, variances = self.posteriors
        drawn = _arranged(lags.draw(rng), slots, len(self.lags))
        return replace(self, lags=drawn, log_variances=variances.draw(rng).T)

    def terms(self, query: Query) -> Array:
        """1, the linear terms and the products of x, (C, terms)."""
        return self._terms(query.theta, query.sites, query.coarse, np)

    def size(self, query: Query) -> Array:
        """The variances' geometric mean at each run, relative to that of a fine one at the centre."""
        return np.exp(self.terms(query)[:, 1:] @ self.log_variances[1:].mean(axis=1))

    def expected(self, query: Query, residuals: Array) -> Array:
        """Each entry of e (M, J), as those before it predict it."""
        return np.einsum("mt,tmj->mj", self.terms(query)[:, : len(self.lags)], residuals @ self.lags.mT)

    def completed(self, query: Query, residuals: Array, present: Array) -> Array:
        """Departures `loadings`·e from the mean, each as those before it predict it unless it is `present`."""
        linear = self.terms(query)[:, : len(self.lags)]
        sd = self.loadings.diagonal()
        filled = residuals / sd * present
        for j in np.flatnonzero(~present.all(axis=0)):
            filled[:, j] += ~present[:, j] * np.vecdot(linear @ self.lags[:, j], filled)
        return filled * sd

    def to_arrays(self) -> dict[str, Array]:
        return {f"scatter_{name}": getattr(self, name) for name in _ARRAYS}

    @classmethod
    def from_arrays(cls, scale: Scale, site_scale: Scale, arrays: Mapping[str, Any]) -> Self:
        return cls(scale, site_scale, **{name: arrays[f"scatter_{name}"] for name in _ARRAYS})

    @cached_property
    def _flat_lags(self) -> Array:
        return self.lags.reshape(len(self.lags), -1)

    def _terms(self, theta: Any, sites: Array, coarse: Array, xp: Any) -> Any:
        inputs = self.scale(theta, xp)
        if sites.shape[1]:
            inputs = xp.concatenate([inputs, self.site_scale(sites)], axis=1)
        x = (inputs - self.centre) @ self.axes
        reach = settings.SCATTER_REACH**2 + len(self.centre)
        x = x / (1.0 + ((x**2).sum(axis=1, keepdims=True) / reach) ** 2) ** 0.25
        first, second = _pairs(len(self.centre))
        level = [1.0 * coarse[:, None]] if len(self.lags) > 1 + len(self.centre) else []
        products = x[:, first] * x[:, second] - (first == second)
        return xp.concatenate([np.ones((len(sites), 1)), x, *level, products], axis=1)

    def _chain(self, terms: Any, xp: Any) -> tuple[Any, Any]:
        lags = (terms[:, : len(self.lags)] @ self._flat_lags).reshape((-1, self.rank, self.rank))
        return np.eye(self.rank) - lags, xp.exp(0.5 * terms @ self.log_variances)


def fit_scatter(runs: Training, residuals: Array, weights: Array, present: Array, floor: Array) -> ChainScatter:
    """From each run's departure (M, J) from the mean, where it is `present`.

    `floor` (J,) is an independent sd added to every output. It keeps one that never scatters, or that follows from
    others, from having a variance of zero.
    """
    query = runs.inputs
    size = residuals.shape[1]
    site_scale = Scale.of_sites(runs.signature.sites)
    by_value = weights[:, None] * np.maximum(present, _ABSENT)
    shares = by_value / by_value.sum(axis=0)
    sd = np.sqrt((shares * residuals**2).sum(axis=0) + floor**2)
    values = residuals / sd
    floor = floor / sd
    centre, axes = _frame(np.hstack([runs.scale(query.theta), site_scale(query.sites)]), weights / weights.sum())
    by_level = min(query.coarse.sum(), (~query.coarse).sum()) >= settings.MIN_FINE_RUNS
    n_linear = 1 + len(centre) + by_level
    no_lags = np.zeros((n_linear, size, size))
    scatter = ChainScatter(runs.scale, site_scale, centre, axes, np.diag(sd), no_lags, np.empty(0))
    terms = scatter.terms(query)
    # The kind of each term: constant, linear in x, a product, or the level.
    kinds = np.repeat([0, 1, 3, 2], [1, len(centre), by_level, terms.shape[1] - n_linear])
    log_variances = np.zeros((terms.shape[1], size))
    kept = np.arange(1, size)
    moving = np.empty(0, int)
    for _ in range(_ROUNDS):
        # A slot is a lag, and the term that multiplies it.
        slots = np.array([(lag, 0) for lag in kept] + [(lag, i) for lag in moving for i in range(1, n_linear)], int)
        slots = slots.reshape(-1, 2)
        lags = _fit_lags(values, floor, terms, kinds, slots, by_value * np.exp(-terms @ log_variances))
        scatter = replace(scatter, lags=_arranged(lags.coefficients, slots, n_linear))
        squares = (values - scatter.expected(query, values)) ** 2 + floor**2 + scatter.lags[0] ** 2 @ floor**2
        # A regression fits its own runs better than it will fit the data.
        used = (1.0 - np.einsum("jpp->jp", lags.carried)).sum(axis=1) * (shares**2).sum(axis=0)
        variances = _fit_variances(squares / np.maximum(1.0 - used, 0.3), terms, kinds, by_value)
        log_variances = variances.coefficients.T
        strengths = (lags.coefficients[:, : len(kept)] ** 2).sum(axis=0)
        kept = kept[np.argsort(-strengths, kind="stable")[: settings.KEPT_LAGS]]
        moving = kept[: settings.MOVING_LAGS]
    return replace(scatter, log_variances=log_variances, posteriors=(lags, slots, variances))


def _fit_lags(values: Array, floor: Array, terms: Array, kinds: Array, slots: Array, precisions: Array) -> Pooled:
    count, size = values.shape
    lag, term = slots.T
    padded = np.hstack([np.zeros((count, size)), values])
    floors = np.concatenate([np.zeros(size), floor])
    grams = np.empty((size, len(slots), len(slots)))
    moments = np.empty((size, len(slots)))
    for j in range(size):
        rows = padded[:, size + j - lag] * terms[:, term]
        weighted = rows.T * precisions[:, j]
        grams[j] = weighted @ rows + np.diag(floors[size + j - lag] ** 2 * precisions[:, j].sum())
        moments[j] = weighted @ values[:, j]
    guess = np.where(kinds[term] == 1, 0.01, 0.3 / lag)
    return pool(grams, moments, SlotVariances(guess, guess))


def _fit_variances(squares: Array, terms: Array, kinds: Array, weights: Array) -> Pooled:
    """A gamma regression of each column on the terms, by Fisher scoring from each level's mean."""
    guess = SlotVariances(_COMMON_VARIANCES[kinds], _OWN_VARIANCES[kinds])
    prior = None
    weighted = 0.5 * terms.T * weights.T[:, None]
    grams = weighted @ terms
    fitted = np.empty(squares.shape)
    coarse = terms[:, kinds == 3].any(axis=1)
    for own in (coarse == level for level in np.unique(coarse)):
        fitted[own] = np.log(np.average(squares[own], axis=0, weights=weights[own]))
    for _ in range(4):
        # One run far out in the tail would make the step overshoot.
        working = fitted + np.minimum(squares * np.exp(-fitted), 20.0) - 1.0
        pooled = pool(grams, np.vecdot(weighted, working.T[:, None]), guess, prior)
        fitted = terms @ pooled.coefficients.T
        prior = pooled.prior
    return pooled


def _arranged(coefficients: Array, slots: Array, n_linear: int) -> Array:
    """The coefficients (J, P) of the slots, as matrices (n_linear, J, J)."""
    size = len(coefficients)
    lags = np.zeros((n_linear, size, size))
    rows, columns = np.nonzero(np.arange(size)[:, None] >= slots[:, 0])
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
    first, second = np.nonzero(np.tri(p) if p <= settings.MAX_CURVED else np.eye(p))
    return first, second
