"""The Gaussian process's error over many θ, at calls that share each of them."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import Pairs
from pymc_adaptcal.emulator.gp.rows import Points, row_covariance, squared_distances
from pymc_adaptcal.emulator.linalg import pivoted_root
from pymc_adaptcal.emulator.predictor import Errors
from pymc_adaptcal.spec.query import Query

if TYPE_CHECKING:
    from pymc_adaptcal.emulator.gp.predictor import GPPredictor


class SharedErrors(Errors):
    """Each term of the kernel is a factor in θ times one in the site, so nothing need have the size (S·n)²."""

    def __init__(self, field: "GPPredictor", theta: Array) -> None:
        self.field = field
        self.process = field.process
        _, x, r2 = field.locate(theta)
        self._x = x[:, 0]
        self._widths = field.widths(r2)[:, 0]
        self._whitened = field.whitened(field.to_rows(x, r2))
        self._flat = self._whitened.reshape(-1, self._whitened.shape[2])

    def with_runs(self, runs: Query) -> tuple[Array, Array]:
        pairs, r2, whitened, factors, variance = self._against(runs)
        cross = pairs(r2[:, None])
        cross -= (self._flat @ whitened.T).reshape(cross.shape)
        cross *= factors[:, None]
        return cross, variance

    def weighted(self, weights: Array, runs: Query) -> tuple[Array, Array]:
        if weights.shape[2] <= weights.shape[1]:  # With few calls, it is cheaper to sum last.
            return super().weighted(weights, runs)
        pairs, r2, whitened, factors, variance = self._against(runs)
        sums = _summed(weights, pairs)(r2[:, None])
        sums -= ((weights @ self._whitened).reshape(-1, whitened.shape[1]) @ whitened.T).reshape(sums.shape)
        sums *= factors[:, None]
        return sums, variance

    def among(self, rows: Array, weights: Array) -> Array:
        r2 = squared_distances(self._x[rows], self._x)
        cov = _summed(weights[:, :, None], self.field.among)(r2[:, None, :, None])
        known = (weights @ self._whitened[rows]).reshape(-1, self._flat.shape[1])
        cov -= (known @ self._flat.T).reshape(cov.shape)
        return cov * np.outer(self._widths[rows], self._widths)[:, None, :, None]

    def paths(self, count: int, rng: np.random.Generator) -> Array:
        size, n_calls, _ = self._whitened.shape
        if size * n_calls <= size + len(self.process.kriging_weights):
            prior = self.field.among(squared_distances(self._x, self._x)[..., None, None]).swapaxes(1, 2)
            root = pivoted_root(prior.reshape(size * n_calls, -1) - self._flat @ self._flat.T)
            paths = rng.standard_normal((count, root.shape[1])) @ root.T
        else:
            # Matheron's rule: a draw from the prior, less what the runs would have made of it.
            paths, at_rows = self._prior_paths(count, rng)
            solver = self.process.solver
            paths -= (solver.whiten(at_rows) + solver.noise(count, rng)) @ self._flat.T
        return paths.reshape(count, size, n_calls) * self._widths[:, None]

    def _prior_paths(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Joint draws from the prior at the calls (count, S·n) and at the rows (count, N), term by term."""
        centres = self.process.centres
        size = len(self._x)
        n_calls = len(self.field.calls)
        every = self.field.points.joined(centres)
        labels = np.column_stack([every.sites, every.coarse])
        _, first, index = np.unique(labels, axis=0, return_index=True, return_inverse=True)
        of_calls = index.ravel()[:n_calls]
        of_rows = index.ravel()[n_calls:][centres.owners]
        pairs = self.process.kernel.pairs(every[first], every[first])
        x = np.vstack([self._x, self.process.features])
        sloped = size + centres.with_slopes

        by_site = pivoted_root(np.broadcast_to(pairs.constant, (len(first),) * 2))
        levels = rng.standard_normal((count, by_site.shape[1])) @ by_site.T
        paths = np.tile(levels[:, of_calls], size)
        at_rows = levels[:, of_rows] * (np.arange(len(of_rows)) < len(centres))
        for weight, radial in pairs.terms:
            by_theta = pivoted_root(row_covariance(Pairs(((1.0, radial),), 0.0), x, sloped, x, sloped))
            by_site = pivoted_root(weight)
            noise = rng.standard_normal((by_theta.shape[1], count * by_site.shape[1]))
            draws = (by_theta @ noise).reshape(len(by_theta), count, -1).swapaxes(0, 1)
            paths += (draws[:, :size] @ by_site[of_calls].T).reshape(count, -1)
            at_rows += (draws[:, size:] * by_site[of_rows]).sum(axis=2)
        return paths, at_rows

    def _against(self, runs: Query) -> tuple[Pairs, Array, Array, Array, Array]:
        """For C runs: the kernel between the calls and them, r² (S, C), their whitened covariances with the rows,
        the factors (S, C) that widen a covariance, and their variances."""
        field = self.field
        process = self.process
        points = Points.scaled(runs, field.emulator.scale, field.site_scale)
        located = process.located(points)
        r2 = squared_distances(self._x, process.kernel.features(points.u))
        factors = np.outer(self._widths, located.widths)
        variance = process.variance(points, located) + process.coarse_noise(points)
        return process.kernel.pairs(field.points, points), r2, located.whitened, factors, variance


def _summed(weights: Array, pairs: Pairs) -> Pairs:
    """The kernel between sums over the calls, with `weights` (..., n), and the other points."""
    flat = weights.reshape(-1, weights.shape[-1])
    leading = weights.shape[:-1]

    def summed(matrix: Array) -> Array:
        return (flat @ matrix).reshape(*leading, -1) if np.ndim(matrix) else matrix * weights.sum(-1, keepdims=True)

    return Pairs(tuple((summed(weight), radial) for weight, radial in pairs.terms), summed(pairs.constant))
