"""Fitting the mean and the scatter in turn."""

from dataclasses import replace

import numpy as np
from scipy.stats import chi2

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis, output_units
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.log_mean import is_log_of_mean, working_response
from pymc_adaptcal.emulator.stochastic.emulator import StochasticEmulator
from pymc_adaptcal.emulator.stochastic.mean import Regression, Smoothed
from pymc_adaptcal.emulator.stochastic.scatter import ChainScatter, fit_scatter
from pymc_adaptcal.emulator.stochastic.summaries import summarize
from pymc_adaptcal.emulator.training import Hyperparameters, Training

_QUIET = 0.03
"""A scatter below this share of the noise is a solver's rounding, which the plain emulator allows for."""
_FLOOR = 0.1
"""The least scatter that is modelled, as a share of the noise or of the output's own scatter."""
_GROWTH = 1.4
"""The kernel is refitted once the runs have grown by this factor."""
_NEAR_SHARE = 0.5
"""At least this share of the runs count as near the posterior."""
_STRAY, _STRAY_AXES = 5.5, 4
"""A run stops counting about so many robust standard deviations out, along one of so many principal axes."""
_ROUNDS = 3


def is_quiet(runs: Training, start: Hyperparameters | None) -> bool:
    """Whether there are replicates, and all agree. While the noise is not known, the last answer stands."""
    _, first, place = np.unique(runs.inputs.theta, axis=0, return_index=True, return_inverse=True)
    if len(first) == len(place):
        return False
    gaps = np.abs(runs.outputs - runs.outputs[first[place.ravel()]]).max(axis=0)
    if not np.isfinite(runs.noise).any():
        return not gaps.any() or (start is not None and "mean" not in start)
    return bool((gaps <= _QUIET * np.where(np.isfinite(runs.noise), runs.noise, runs.outputs.std(axis=0))).all())


def fit_stochastic(
    options: Options, runs: Training, start: Hyperparameters | None, *, optimize: bool
) -> tuple[StochasticEmulator, Hyperparameters]:
    if is_log_of_mean(runs):
        pilot, _ = _fit_in_turn(options, runs, start, optimize=False)
        runs = working_response(runs, pilot, pilot.weights)
    return _fit_in_turn(options, runs, start, optimize=optimize)


def _fit_in_turn(
    options: Options, runs: Training, start: Hyperparameters | None, *, optimize: bool
) -> tuple[StochasticEmulator, Hyperparameters]:
    theta, u = runs.inputs.theta, runs.scale(runs.inputs.theta)
    reach = max(np.quantile(runs.excess, _NEAR_SHARE), 3.0 * chi2.isf(0.05, theta.shape[1]))
    remoteness = np.minimum(runs.excess / reach, 1e60) ** 2 * options.focus
    near = 1.0 / (1.0 + remoteness) ** 2
    spread = np.sqrt(np.average((runs.outputs - near @ runs.outputs / near.sum()) ** 2, axis=0, weights=near))
    unit = output_units(runs.noise, spread)
    noise = 1.0 if np.isfinite(runs.noise).any() else 0.1  # In that unit, as far as it can be guessed.
    basis, values = summarize(runs.signature, runs.outputs, unit, near)

    found = start if start and "mean" in start else {}
    refit = not found or (optimize and len(u) >= _GROWTH * found["fitted"])
    root, sizes, weights = np.eye(values.shape[1]), np.ones(len(u)), near
    for step in range(rounds := _ROUNDS - (not optimize)):
        # In these components the scatter is white, and the mean moves most in the first few.
        whitened = np.linalg.solve(root, values.T).T
        turn = np.linalg.eigh(whitened.T / (sizes + remoteness) @ whitened)[1][:, ::-1]
        vectors = (root @ turn).T
        regression = Regression("matern52", u, whitened @ turn, sizes, remoteness)
        if not found or (refit and step == 1):
            found = _optimized(options, regression, found)
        smoothed = replace(regression, kernel=found["kernel"]).smoothed(np.array(found["mean"]))
        inflation = np.sqrt(sizes / smoothed.nuggets)[:, None] / np.sqrt(1.0 - smoothed.leverages)
        residuals = (smoothed.residuals * inflation) @ vectors
        floor = _FLOOR * noise * np.clip(np.sqrt(weights @ residuals**2 / weights.sum()), _QUIET, 1.0)
        chain = fit_scatter(runs.scale, theta, residuals, weights, floor)
        if step < rounds - 1:
            trust = np.ones(len(u))
            if runs.signature.stochastic is True:  # A mean over seeds must count every outcome.
                trust = _trust(residuals / np.sqrt(chain.size(theta))[:, None], near, noise)
            root, sizes, weights = _typical_root(chain), chain.size(theta) / trust, near * trust

    chain = replace(chain, loadings=np.linalg.solve(vectors.T, chain.loadings))
    basis = replace(basis, vectors=vectors @ basis.vectors)
    return _assembled(runs, basis, regression.values, smoothed, chain, weights), found


def _optimized(options: Options, regression: Regression, last: Hyperparameters) -> Hyperparameters:
    hyper = np.array(last["mean"]) if last else regression.guess
    names = ["matern52", "squared_exponential"] if options.kernel == "auto" else [options.kernel]
    (_, hyper), kernel = min(
        ((replace(regression, kernel=name).optimized(hyper, 6), name) for name in names), key=lambda fit: fit[0][0]
    )
    return {"mean": hyper.tolist(), "kernel": kernel, "fitted": len(regression.u)}


def _typical_root(chain: ChainScatter) -> Array:
    sd = np.exp(0.5 * chain.log_variances[0])
    return chain.loadings @ np.linalg.solve(np.eye(chain.rank) - chain.lags[0], np.diag(sd))


def _trust(residuals: Array, near: Array, noise: float) -> Array:
    """Near zero for a run that is another kind of outcome, such as an epidemic that died out.

    A few of those set a principal axis, and would hide behind the variance that they give it, so medians judge.
    """
    axes = np.linalg.eigh(residuals.T * near @ residuals)[1][:, -_STRAY_AXES:]
    scores, typical = residuals @ axes, near >= np.median(near)
    gaps = np.abs(scores - np.median(scores[typical], axis=0))
    widths = np.hypot(1.48 * np.median(gaps[typical], axis=0), noise)
    return np.maximum(1.0 / (1.0 + np.minimum((gaps / widths).max(axis=1) / _STRAY, 10.0) ** 12), 1e-4)


def _assembled(
    runs: Training, basis: Basis, values: Array, smoothed: Smoothed, chain: ChainScatter, weights: Array
) -> StochasticEmulator:
    smoother, theta, kept = smoothed.smoother, runs.inputs.theta, 1.0 - smoothed.leverages
    relative = smoother.moments(smoother.to_centres(runs.scale(theta)))[1]
    variances = np.exp(weights @ np.log(smoothed.variances / relative[:, None]) / weights.sum())
    alone = (smoothed.variances / kept).sum(axis=1) / variances.sum()
    described = runs.signature, runs.scale, basis, smoother, chain, variances, runs.ids, theta
    return StochasticEmulator(*described, values, smoothed.residuals / kept, alone, weights)
