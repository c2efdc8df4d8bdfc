"""Regression through many noisy runs, by the eigenvectors of their kernel matrix.

The components share a kernel, but each has its own ratio of signal to scatter, since in most directions the mean
hardly moves. One decomposition serves all ratios. The kernel is cut down to the runs that span it, so the cost grows
only linearly with the rest.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import Kernel
from pymc_adaptcal.emulator.gp.process import ConditionedGP, regressors
from pymc_adaptcal.emulator.gp.rows import Points, Rows, covariance
from pymc_adaptcal.emulator.gp.solvers import Inducing
from pymc_adaptcal.emulator.linalg import SMOOTH_JITTER, inverse_cholesky

_RATIOS = np.exp(np.arange(-6.0, 22.0, 0.5))
"""The ratios of signal variance to scatter variance that each component is averaged over."""


class Smoothed(NamedTuple):
    """The `process`, its components' `variances`, and each run's `residuals` and `leverages` (M, J)."""

    process: ConditionedGP
    variances: Array
    residuals: Array
    leverages: Array


def spanning(kernel: Kernel, rows: Rows) -> Points:
    """The runs that span the kernel, by a pivoted Cholesky factorisation that favours the precise ones."""
    points = rows.points
    inputs = points.u.shape[1] + points.sites.shape[1]
    count = min(len(points), (40 + 20 * inputs) * (1 + bool(kernel.correction)), settings.MAX_CENTRES)
    x = kernel.features(points.u)
    left = kernel.variance(points.coarse)
    factor = np.zeros((count, len(points)))
    chosen = []
    for row in range(count):
        pivot = int(np.argmax(left / rows.nuggets))
        if left[pivot] < 10 * SMOOTH_JITTER:
            break
        column = kernel.pairs(points[[pivot]], points)(((x - x[pivot]) ** 2).sum(axis=1))[0]
        factor[row] = (column - factor[:row, pivot] @ factor[:row]) / np.sqrt(left[pivot])
        left -= factor[row] ** 2
        chosen.append(pivot)
    return points[chosen]


class Spectrum:
    """Basis functions that are orthogonal over the runs, weighted by one over their nuggets.

    Function i has the squared norm λ and the product q with a component. At a ratio ρ of signal to scatter, its
    coefficient has the posterior mean q·ρ / (1 + ρ·λ), and the variance ρ / (1 + ρ·λ).
    """

    def __init__(self, kernel: Kernel, rows: Rows, linear: bool, coefficients: Array, centres: Points) -> None:
        self._kernel = kernel
        self._rows = rows
        self._trend = linear, coefficients
        self.centres = centres
        self._values = rows.values - regressors(kernel, rows.points, linear) @ coefficients
        half = inverse_cholesky(covariance(kernel, centres, centres) + SMOOTH_JITTER * np.eye(len(centres))).T
        functions = covariance(kernel, rows.points, centres) @ half
        norms, turn = np.linalg.eigh(functions.T / rows.nuggets @ functions)
        self._norms = np.maximum(norms, 0.0)
        self._on_centres = half @ turn
        self._at_runs = functions @ turn
        self._products = self._at_runs.T / rows.nuggets @ self._values

    @property
    def cost(self) -> float:
        """Minus the log likelihood, with each component's scatter variance profiled out and its ratio summed over."""
        volume = 0.5 * self._values.shape[1] * np.log(self._rows.nuggets).sum()
        return float(volume - logsumexp(self._by_ratio[0], axis=0).sum())

    def smoothed(self, weights: Array) -> Smoothed:
        """The components' variances are right on average over the runs, with these `weights`."""
        log_likelihoods, scatters = self._by_ratio
        chances = softmax(log_likelihoods, axis=0)
        shrinkage = (_RATIOS / (1.0 + np.outer(self._norms, _RATIOS))) @ chances
        residuals = self._values - self._at_runs @ (shrinkage * self._products)
        spread = self._at_runs**2 @ shrinkage
        leverages = np.minimum(spread / self._rows.nuggets[:, None], 1.0 - 1e-9)
        errors = spread * (chances * scatters).sum(axis=0)

        # All components must share one shape of error. Those that the parameters move most decide it.
        log_ratios = np.log(_RATIOS) @ chances
        signal = float(np.exp(np.sort(log_ratios)[-self.centres.u.shape[1] :].mean()))
        unexplained = 1.0 / (1.0 + signal * self._norms)
        prior = self._kernel.variance(self._rows.points.coarse)
        relative = signal * np.maximum(prior - self._at_runs**2 @ (signal * self._norms * unexplained), 1e-13)
        variances = np.exp(weights @ np.log(errors / relative[:, None]) / weights.sum())
        solver = Inducing(
            factor=self._on_centres * np.sqrt(self._norms * unexplained),
            unexplained=unexplained,
            kriging_weights=self._on_centres @ (shrinkage * self._products) / signal,
            ratios=np.exp(log_ratios) / signal,
            errors=residuals / (1.0 - leverages),
            error_variances=(errors / (1.0 - leverages)).sum(axis=1) / variances.sum(),
        )
        kernel = replace(self._kernel, amplitude=signal)
        process = ConditionedGP(kernel, self._rows, *self._trend, solver, self.centres)
        return Smoothed(process, variances, residuals, leverages)

    @cached_property
    def _by_ratio(self) -> tuple[Array, Array]:
        """For each ratio and component, the log likelihood and the scatter's variance, which is expected near 1."""
        nuggets = self._rows.nuggets
        spectrum = 1.0 + np.outer(_RATIOS, self._norms)
        count = len(nuggets) + 2
        squares = (self._values**2).T @ (1.0 / nuggets) - (_RATIOS[:, None] / spectrum) @ self._products**2
        scatters = (np.maximum(squares, 0.0) + 2.0) / count
        return -0.5 * (count * np.log(scatters) + np.log(spectrum).sum(axis=1, keepdims=True)), scatters
