"""The mean over seeds: Gaussian-process regression through noisy runs.

The columns share a kernel, but each has its own ratio of signal to scatter, since in most directions the mean
hardly moves. The kernel is cut down to the runs that span it, so the cost grows only linearly with the rest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import Correlation
from pymc_adaptcal.emulator.linalg import JITTER, SMOOTH_JITTER, inverse_cholesky

_RATIOS = np.exp(np.arange(-6.0, 22.0, 0.5))
"""The ratios of signal variance to scatter variance that each column is averaged over."""
_MAX_CENTRES = 300
_LENGTH, _FOCUS = 1.0, 0.1
"""The prior medians of the length scales, and of the share of a run's remoteness that is added to its variance."""
_ARRAYS = "centres", "weights", "reducer"


@dataclass(frozen=True, eq=False)
class Smoother:
    """With k the correlations of u with the `centres`, the mean is k·`weights`.

    The relative covariance is `signal` times what is left of the correlation once (k·`reducer`)² is taken off.
    """

    correlation: Correlation
    centres: Array
    weights: Array
    reducer: Array
    signal: float

    @cached_property
    def features(self) -> Array:
        return self.correlation.features(self.centres)

    def to_centres(self, u: Array) -> Array:
        k = self.correlation
        return k.radial(cdist(k.features(u), self.features, "sqeuclidean")) + k.constant

    def moments(self, rows: Any, xp: Any = np) -> tuple[Any, Any]:
        """The mean and the relative variance, from `to_centres`."""
        left = 1.0 + self.correlation.constant - ((rows @ self.reducer) ** 2).sum(axis=-1)
        return rows @ self.weights, self.signal * xp.maximum(left, JITTER)

    def cross_cov(self, u: Array, others: Array) -> Array:
        explained = (self.to_centres(u) @ self.reducer) @ (self.to_centres(others) @ self.reducer).T
        return self.signal * (_between(self.correlation, u, others) - explained)

    def condition(self, u: Array, nuggets: Array) -> Self:
        """With more runs, which come out as predicted."""
        half = np.sqrt(self.signal) * inverse_cholesky(self.cross_cov(u, u) + np.diag(nuggets)).T
        shared = -self.reducer @ (self.to_centres(u) @ self.reducer).T @ half
        reducer = np.block([[self.reducer, shared], [np.zeros((len(u), self.reducer.shape[1])), half]])
        weights = np.pad(self.weights, [(0, len(u)), (0, 0)])
        return replace(self, centres=np.vstack([self.centres, u]), weights=weights, reducer=reducer)

    def to_arrays(self) -> dict[str, Any]:
        k = self.correlation
        parts = {"kernel": k.kernel, "metric": k.metric, "warp": k.warp, "signal": self.signal}
        return {f"mean_{name}": value for name, value in (parts | {n: getattr(self, n) for n in _ARRAYS}).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        correlation = Correlation.of_theta(str(arrays["mean_kernel"]), arrays["mean_metric"], arrays["mean_warp"])
        centres, weights, reducer = (arrays[f"mean_{name}"] for name in _ARRAYS)
        return cls(correlation, centres, weights, reducer, float(arrays["mean_signal"]))


class Smoothed(NamedTuple):
    """The `smoother`, each run's `residuals` and `leverages` (M, J), the mean's error `variances` (M, J) there,
    and each run's relative `nuggets`."""

    smoother: Smoother
    residuals: Array
    leverages: Array
    variances: Array
    nuggets: Array


@dataclass(frozen=True, eq=False)
class Regression:
    """Runs at `u` gave `values` (M, J), with a scatter whose variance is about `sizes` (M,).

    A run's `remoteness` from the posterior adds to that, so that the fit need not follow it closely.
    The hyperparameters are the log length scales, the warps, and the log of that share.
    """

    kernel: str
    u: Array
    values: Array
    sizes: Array
    remoteness: Array

    @property
    def guess(self) -> Array:
        return np.repeat([np.log(_LENGTH), 0.0, np.log(_FOCUS)], [self.u.shape[1], self.u.shape[1], 1])

    def optimized(self, hyper: Array, steps: int) -> tuple[float, Array]:
        """The least `loss` within some steps, and where."""
        centres = self._centres(hyper)
        bounds = [(middle - 4.0, middle + 4.0) for middle in self.guess]
        options = {"maxiter": steps, "maxls": 4, "eps": 1e-3, "ftol": 1e-5, "gtol": 0.2}
        found = minimize(self.loss, hyper, (centres,), method="L-BFGS-B", bounds=bounds, options=options)
        return float(found.fun), found.x

    def loss(self, hyper: Array, centres: Array) -> float:
        """Minus the log posterior, with each column's scatter variance profiled out and its ratio summed over."""
        _, sizes, _, projections, nuggets = self._spectrum(hyper, centres)
        evidence = logsumexp(self._evidence(sizes, projections, nuggets)[0], axis=0).sum()
        pulls = (hyper - self.guess) / np.r_[np.ones(len(hyper) - 1), 2.0]
        return float(0.5 * pulls @ pulls - evidence + 0.5 * self.values.shape[1] * np.log(nuggets).sum())

    def smoothed(self, hyper: Array) -> Smoothed:
        centres = self._centres(hyper)
        axes, sizes, rows, projections, nuggets = self._spectrum(hyper, centres)
        evidence, scatters = self._evidence(sizes, projections, nuggets)
        chances = softmax(evidence, axis=0)
        shrinkage = (_RATIOS / (1.0 + np.outer(sizes, _RATIOS))) @ chances
        residuals = self.values - rows @ (shrinkage * projections)
        spread = rows**2 @ shrinkage
        # All columns must share one shape of error. Those that the parameters move most decide it.
        signal = float(np.exp(np.sort(np.log(_RATIOS) @ chances)[-self.u.shape[1] :].mean()))
        weights, reducer = axes @ (shrinkage * projections), axes * np.sqrt(signal * sizes / (1.0 + signal * sizes))
        smoother = Smoother(self._unpack(hyper)[0], centres, weights, reducer, signal)
        leverages = np.minimum(spread / nuggets[:, None], 1.0 - 1e-9)
        return Smoothed(smoother, residuals, leverages, spread * (chances * scatters).sum(axis=0), nuggets)

    def _unpack(self, hyper: Array) -> tuple[Correlation, Array]:
        p = self.u.shape[1]
        correlation = Correlation.of_theta(self.kernel, np.diag(np.exp(-hyper[:p])), hyper[p : 2 * p])
        return correlation, self.sizes + np.exp(hyper[-1]) * self.remoteness

    def _centres(self, hyper: Array) -> Array:
        """The runs that span the kernel, by a pivoted Cholesky factorisation that favours the precise ones."""
        correlation, nuggets = self._unpack(hyper)
        count = min(len(self.u), 40 + 20 * self.u.shape[1], _MAX_CENTRES)
        features, left = correlation.features(self.u), np.full(len(self.u), 1.0 + correlation.constant)
        factor, chosen = np.zeros((count, len(self.u))), []
        for row in range(count):
            pivot = int(np.argmax(left / nuggets))
            if left[pivot] < 10 * SMOOTH_JITTER:
                break
            column = correlation.radial(((features - features[pivot]) ** 2).sum(axis=1)) + correlation.constant
            factor[row] = (column - factor[:row, pivot] @ factor[:row]) / np.sqrt(left[pivot])
            left -= factor[row] ** 2
            chosen.append(pivot)
        return self.u[chosen]

    def _spectrum(self, hyper: Array, centres: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Basis functions that are orthogonal over the runs: their weights on the centres, squared norms, values
        at the runs, and products with the columns. Then the nuggets."""
        correlation, nuggets = self._unpack(hyper)
        half = inverse_cholesky(_between(correlation, centres, centres) + SMOOTH_JITTER * np.eye(len(centres))).T
        rows = _between(correlation, self.u, centres) @ half
        sizes, turn = np.linalg.eigh(rows.T / nuggets @ rows)
        rows = rows @ turn
        return half @ turn, np.maximum(sizes, 0.0), rows, rows.T / nuggets @ self.values, nuggets

    def _evidence(self, sizes: Array, projections: Array, nuggets: Array) -> tuple[Array, Array]:
        """For each ratio and column, the log evidence and the scatter's variance, which is expected to be near 1."""
        spectrum, count = 1.0 + np.outer(_RATIOS, sizes), len(nuggets) + 2
        squares = (self.values**2).T @ (1.0 / nuggets) - (_RATIOS[:, None] / spectrum) @ projections**2
        scatters = (np.maximum(squares, 0.0) + 2.0) / count
        return -0.5 * (count * np.log(scatters) + np.log(spectrum).sum(axis=1, keepdims=True)), scatters


def _between(k: Correlation, u: Array, others: Array) -> Array:
    return k.radial(cdist(k.features(u), k.features(others), "sqeuclidean")) + k.constant
