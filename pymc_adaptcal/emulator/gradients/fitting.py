"""Fitting the emulator to outputs and Jacobians."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis, reduce_outputs
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gradients.emulator import GradientEmulator
from pymc_adaptcal.emulator.gradients.process import GradientProcess
from pymc_adaptcal.emulator.linalg import JITTER
from pymc_adaptcal.emulator.training import Hyperparameters, Training, near_misfit
from pymc_adaptcal.spec.limits import max_components

MAX_OBSERVATIONS = 2500
"""The most derivatives in the span of the runs. Past it, the runs that fit worst give only their value, or nothing."""
_EVIDENCE_OBSERVATIONS, _EVIDENCE_COMPONENTS = 300, 12
"""Hyperparameters are fitted on so many of the best runs' derivatives, and of the leading components."""
_WILD = 1e8
"""A run that misses by this much more than the best would drown the others in rounding, and is left out."""
_CORE = 4
"""So many of the best runs count fully in the evidence, however badly they fit."""
_POWER = 2.0
"""The components' errors are far from independent, so together they count as this many."""


def fit(
    options: Options, runs: Training, start: Hyperparameters | None, *, optimize: bool
) -> tuple[GradientEmulator, Hyperparameters]:
    """Some run must have a Jacobian."""
    assert runs.jacobians is not None
    p, excess = runs.signature.n_params, runs.excess * options.focus
    complete = np.asarray(np.isfinite(runs.jacobians).all(axis=(1, 2)))
    order, rows = _chosen(excess, runs.misfit, complete, p, MAX_OBSERVATIONS)
    theta, excess = runs.inputs.theta[order], excess[order]
    slopes = runs.jacobians[order[rows]].mT / np.broadcast_to(runs.scale.slope(theta), theta.shape)[rows, :, None]
    basis, values, gradients = _reduced(runs, runs.outputs[order], slopes, rows, excess)
    evidence = Evidence(options, runs.scale(theta), values, rows, gradients, excess)
    found = start if start and not optimize else _optimize(evidence, start)
    process, metric = evidence.process(np.array(found["hyper"]), found["kernel"], evidence.steepness)
    variances, rotation = np.linalg.eigh(evidence.scatter(process))
    variances, rotation = np.maximum(variances[::-1], 1e-300), rotation[:, ::-1]
    rotated = replace(process, values=values @ rotation, gradients=process.gradients @ rotation)
    vars(rotated)["inverse_factor"] = process.inverse_factor
    basis, nugget = replace(basis, vectors=rotation.T @ basis.vectors), float(np.exp(found["hyper"][3]))
    described = runs.signature, runs.scale, basis, metric
    return GradientEmulator(*described, rotated, variances, nugget, runs.ids[order], theta), found


def _chosen(excess: Array, misfit: float, has_jacobian: Array, p: int, size: int) -> tuple[Array, Array]:
    """The runs to use, from the worst to the best, and the places among them of those whose Jacobians are used."""
    order = np.argsort(-excess, kind="stable")
    sloped = order[has_jacobian[order]]
    tame = excess[order] <= max(_WILD, 1e5 * misfit, excess[sloped[-1]], excess[order[-2]])
    order = order[tame]
    if p * p > size:  # Each run then widens the span, and so costs as much without its Jacobian as with it.
        order = order[(np.arange(len(order)) >= len(order) - int(np.sqrt(size))) | (order == sloped[-1])]
    return order, np.flatnonzero(has_jacobian[order])[-(size // min(p, len(order))) :]


def _reduced(runs: Training, outputs: Array, slopes: Array, rows: Array, excess: Array) -> tuple[Basis, Array, Array]:
    """A basis that holds the outputs and the Jacobians' columns, and both in that basis."""
    (count, p, size), weights = slopes.shape, 1.0 / (1.0 + excess / near_misfit(slopes.shape[1]))
    step = 0.2 * np.sqrt(p)
    moved = (outputs[rows, None] + step * slopes).reshape(-1, size)
    stacked, weights = np.vstack([outputs, moved]), np.concatenate([weights, (weights[rows] / p).repeat(p)])
    basis, scores = reduce_outputs(stacked, runs.noise, weights, max_components(runs.signature))
    values, weights = scores[: len(outputs)], weights[: len(outputs)]
    leftover = weights @ (outputs - basis.offset - values @ basis.vectors) ** 2 / weights.sum()
    gradients = (scores[len(outputs) :].reshape(count, p, -1) - values[rows, None]) / step
    return replace(basis, leftover=leftover), values, gradients


@dataclass(frozen=True, eq=False)
class Evidence:
    """The weighted likelihood of runs that are ordered from the worst to the best, each given those before it.

    The hyperparameters are the logarithms of a, b and c in the squared metric a²·I + b²·S + c²·diag(S), where S is
    `steepness`, then of the nuggets of values and of gradients, and of the worst run's extra nugget.
    """

    options: Options
    u: Array
    values: Array
    rows: Array
    gradients: Array
    excess: Array

    @cached_property
    def weights(self) -> Array:
        reach = max(near_misfit(self.u.shape[1]), self.excess[-_CORE:].max())
        return np.maximum(1.0, self.excess / reach) ** -settings.FOCUS_POWER

    @cached_property
    def steepness(self) -> Array:
        """A power of the mean JᵀJ, with a norm of 1: a simulator mostly bends where it is steep."""
        weighted = self.gradients * self.weights[self.rows, None, None]
        values, vectors = np.linalg.eigh(np.tensordot(weighted, weighted, ((0, 2), (0, 2))))
        return (vectors * (np.maximum(values, 0.0) / max(values[-1], 1e-300)) ** settings.STEEPNESS_POWER) @ vectors.T

    @cached_property
    def hyperprior(self) -> tuple[Array, Array, Array, Array]:
        """The mean, standard deviation and bounds of each hyperparameter."""
        given, least = self.options.nugget, np.log(JITTER)
        nugget = np.log(JITTER + (0.0 if isinstance(given, str) else given))
        rows = [
            (-0.5 * np.log(self.u.shape[1]), 1.5, -8.0, 5.0),
            (0.0, 1.5, -6.0, 5.0),
            (-1.0, 1.5, -6.0, 5.0),
            (nugget, 15.0, nugget, np.log(0.5) if given == "auto" else nugget),
            (least + 5.0, 15.0, least + 5.0, np.log(0.5)),
            (-9.0, 3.0, -25.0, 0.0),
        ]
        mean, sd, low, high = np.array(rows).T
        return mean, sd, low, high

    def process(self, hyper: Array, kernel: str, steepness: Array) -> tuple[GradientProcess, Array]:
        """The process, and its metric."""
        a, b, c, nugget, gradient_nugget, focus = np.exp(hyper)
        metric = np.linalg.cholesky(b * b * steepness + np.diag(a * a + c * c * steepness.diagonal()))
        count, p, _ = self.gradients.shape
        flat = solve_triangular(metric, self.gradients.swapaxes(0, 1).reshape(p, -1), lower=True, check_finite=False)
        shares = np.maximum(self.excess - near_misfit(p), 0.0)
        extra, gradients = focus * shares / max(shares.max(), 1e-300), flat.reshape(p, count, -1).swapaxes(0, 1)
        observed = self.values, nugget + extra, self.rows, gradients, gradient_nugget + extra[self.rows]
        return GradientProcess(kernel, self.u @ metric, *observed), metric

    def scatter(self, process: GradientProcess) -> Array:
        """The components' covariance that makes the observations most likely."""
        (within, across), weights = process.innovations, self.weights
        across = (across * np.sqrt(weights[self.rows])[:, None, None]).reshape(-1, within.shape[1])
        return ((within.T * weights[process.owners]) @ within + across.T @ across) / self._count

    def loss(self, hyper: Array, kernel: str, steepness: Array) -> float:
        """The negative log posterior of the hyperparameters."""
        process, metric = self.process(hyper, kernel, steepness)
        (p, r), weights, (mean, sd, _, _) = process.span.shape, self.weights, self.hyperprior
        value = 0.5 * self._count * np.log(max(np.trace(self.scatter(process)), 1e-300))
        value -= weights[process.owners] @ np.log(process.inverse_factor.diagonal())
        value -= weights[self.rows] @ (
            (p - r) * np.log(process.across_factor.diagonal()) - np.log(metric.diagonal()).sum()
        )
        return float(_POWER * value + 0.5 * np.sum(((hyper - mean) / sd) ** 2))

    def reduced(self) -> "Evidence":
        """Of the best runs and the leading components only."""
        has_jacobian = np.isin(np.arange(len(self.u)), self.rows)
        order, rows = _chosen(self.excess, np.inf, has_jacobian, self.u.shape[1], _EVIDENCE_OBSERVATIONS)
        gradients = self.gradients[np.searchsorted(self.rows, order[rows]), :, :_EVIDENCE_COMPONENTS]
        values = self.values[order, :_EVIDENCE_COMPONENTS]
        return Evidence(self.options, self.u[order], values, rows, gradients, self.excess[order])

    @cached_property
    def _count(self) -> float:
        return float(self.weights.sum() + self.u.shape[1] * self.weights[self.rows].sum())


def _optimize(whole: Evidence, start: Hyperparameters | None) -> Hyperparameters:
    evidence, (mean, sd, low, high), given = whole.reduced(), whole.hyperprior, whole.options.kernel
    hyper, fits = np.clip(start["hyper"], low, high) if start else mean, []
    count, searched = len(whole.u), start["searched"] if start else 0
    if start and count < 1.5 * searched:
        kernels = [start["kernel"]]
    else:
        # With fewer runs than parameters every prediction extrapolates, which the smoother kernel does too boldly.
        offered = ["matern52", "squared_exponential"][: 1 + (count > whole.u.shape[1])]
        kernels, searched = offered if given == "auto" else [given], count
    for kernel in kernels:
        # The loss is flat in a nugget that is far too small, so the first steps are long.
        steps = np.diag(np.where(hyper < (low + high) / 2, 0.5, -0.5) * sd)
        limits = {"initial_simplex": np.vstack([hyper, hyper + steps]), "maxfev": 50, "fatol": 0.3, "xatol": np.inf}
        bounds, arguments = np.column_stack([low, high]), (kernel, whole.steepness)
        result = minimize(evidence.loss, hyper, arguments, "Nelder-Mead", bounds=bounds, options=limits)
        fits.append((result.fun, result.x.tolist(), kernel))
    _, best, kernel = min(fits)
    return {"hyper": best, "kernel": kernel, "searched": searched}
