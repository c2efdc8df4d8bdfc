"""Fitting the emulator to the runs of a stochastic simulator: their mean and their scatter, in turn."""

from dataclasses import replace

import numpy as np
from scipy.stats import chi2

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import output_units
from pymc_adaptcal.emulator.gp.emulator import GPEmulator
from pymc_adaptcal.emulator.gp.evidence import Evidence
from pymc_adaptcal.emulator.gp.hyperparameters import Setting
from pymc_adaptcal.emulator.gp.memory import Memory
from pymc_adaptcal.emulator.gp.optimizer import at_prior, best, descend, shapes_to_try
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gp.rows import Points
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.emulator.stochastic.log_mean import is_log_of_mean, working_response
from pymc_adaptcal.emulator.stochastic.scatter import ChainScatter, fit_scatter
from pymc_adaptcal.emulator.stochastic.summaries import summarize
from pymc_adaptcal.emulator.training import Training

_REGIME = "scatter"


def is_quiet(runs: Training, last: Memory | None) -> bool:
    """Whether there are replicates, and all agree. While the noise is not known, the last answer stands."""
    # A coarse model may well be deterministic where the fine one is not.
    if not all(runs.inputs.repeats[own].any() for own in runs.levels.values()):
        return False
    gaps = np.abs(runs.outputs - runs.outputs[runs.inputs.originals]).max(axis=0)
    observed = np.isfinite(runs.noise)
    if not observed.any():
        return not gaps.any() or (last is not None and not last.regime.endswith(_REGIME))
    return bool((gaps <= settings.QUIET_SCATTER * np.where(observed, runs.noise, runs.outputs.std(axis=0))).all())


def fit_noisy(options: Options, runs: Training, last: Memory | None, *, optimize: bool) -> tuple[GPEmulator, Memory]:
    """Without `optimize`, the `last` hyperparameters are kept."""
    if is_log_of_mean(runs):
        pilot, _, weights = _fit_in_turn(options, runs, last, optimize=False)
        runs = working_response(runs, pilot, weights)
    return _fit_in_turn(options, runs, last, optimize=optimize)[:2]


def _fit_in_turn(
    options: Options, runs: Training, last: Memory | None, *, optimize: bool
) -> tuple[GPEmulator, Memory, Array]:
    """Also each run's weight in the fit of the scatter."""
    query = runs.inputs
    count, p = runs.inputs.theta.shape
    site_scale = Scale.of_sites(runs.signature.sites)
    points = Points.scaled(query, runs.scale, site_scale)
    reach = max(np.quantile(runs.excess, settings.NOISY_NEAR_SHARE), 3.0 * chi2.isf(0.05, p))
    remoteness = np.minimum(runs.excess / reach, 1e60) ** 2 * options.focus
    near = 1.0 / (1.0 + remoteness) ** 2
    spread = np.sqrt(np.average((runs.outputs - near @ runs.outputs / near.sum()) ** 2, axis=0, weights=near))
    noise = 1.0 if np.isfinite(runs.noise).any() else 0.1  # In the outputs' units, as far as it can be guessed.
    unit = output_units(runs.noise, spread)
    basis, values = summarize(runs.signature, runs.outputs, unit, near)
    present = np.ones(values.shape, bool)
    if runs.gap_variances is not None:
        present = (runs.gap_variances > 0) @ ((basis.vectors / unit) ** 2).T < settings.MOST_MISSING

    regime = " ".join([*runs.levels, _REGIME])
    memory = last if last and last.regime == regime else None
    refit = not memory or (optimize and count >= settings.NOISY_REFIT_GROWTH * memory.fitted)
    root = np.eye(values.shape[1])
    sizes = np.ones(count)
    weights = near
    for step in range(rounds := settings.NOISY_ROUNDS - (not optimize)):
        # In these components the scatter is white, and the mean moves most in the first few.
        whitened = np.linalg.solve(root, values.T).T
        turn = np.linalg.eigh(whitened.T / (sizes + remoteness) @ whitened)[1][:, ::-1]
        vectors = (root @ turn).T
        no_gradients = np.empty((0, p, len(turn)))
        no_directions = np.empty((0, p))
        evidence = Evidence(
            options, points, whitened @ turn, no_gradients, near, remoteness, no_directions, scatter=sizes
        )
        if not memory or (refit and step == 1):
            memory = Memory(regime, _optimized(evidence, memory.setting if memory else at_prior(evidence)), count)
        process, variances, residuals, leverages = evidence.spectrum(memory.setting).smoothed(weights)

        means = values - residuals @ vectors
        residuals = (residuals * np.sqrt((sizes / process.rows.nuggets)[:, None] / (1.0 - leverages))) @ vectors
        scatter = np.sqrt(weights @ residuals**2 / weights.sum())
        floor = settings.LEAST_SCATTER * noise * np.clip(scatter, settings.QUIET_SCATTER, 1.0)
        chain = fit_scatter(runs, residuals, weights, present, floor)
        if step < rounds - 1:
            values = np.where(present, values, means + chain.completed(query, values - means, present))
            trust = np.ones(count)
            if runs.signature.stochastic is True:  # A mean over seeds must count every outcome.
                trust = _trust(residuals / np.sqrt(chain.size(query))[:, None], near, noise)
            root = _typical_root(chain)
            sizes = chain.size(query) / trust
            weights = near * trust

    assert memory
    chain = replace(chain, loadings=np.linalg.solve(vectors.T, chain.loadings))
    basis = replace(basis, vectors=vectors @ basis.vectors)
    emulator = GPEmulator(runs.signature, runs.scale, site_scale, basis, process, variances, runs.ids, query, chain)
    return emulator, memory, weights


def _optimized(evidence: Evidence, start: Setting) -> Setting:
    """The centres stay as they are at the start, so that the evidence is smooth."""
    starts = [start._replace(shape=shape, site_shape=shape) for shape in shapes_to_try(evidence.options)]
    return best([descend(replace(evidence, centres=evidence.spectrum(own).centres), own) for own in starts]).setting


def _typical_root(chain: ChainScatter) -> Array:
    sd = np.exp(0.5 * chain.log_variances[0])
    return chain.loadings @ np.linalg.solve(np.eye(chain.rank) - chain.lags[0], np.diag(sd))


def _trust(residuals: Array, near: Array, noise: float) -> Array:
    """Near zero for a run that is another kind of outcome, such as an epidemic that died out.

    A few of those set a principal axis, and would hide behind the variance that they give it, so medians judge.
    """
    axes = np.linalg.eigh(residuals.T * near @ residuals)[1][:, -settings.OUTLIER_AXES :]
    scores = residuals @ axes
    typical = near >= np.median(near)
    gaps = np.abs(scores - np.median(scores[typical], axis=0))
    widths = np.hypot(1.48 * np.median(gaps[typical], axis=0), noise)
    return np.maximum(1.0 / (1.0 + np.minimum((gaps / widths).max(axis=1) / settings.OUTLIER, 10.0) ** 12), 1e-4)
