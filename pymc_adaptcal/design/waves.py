"""The policy for stochastic simulators. One noisy run teaches little, so runs come in waves that grow."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.gain import with_best_gain
from pymc_adaptcal.design.policy import Batch, Policy
from pymc_adaptcal.design.start import filling_a_gap
from pymc_adaptcal.design.stopping import competing_mode
from pymc_adaptcal.spec.query import Query

NEW, REPLICATE = "wave", "replicate"

_GROWTH = 0.25
"""A wave's size, as a share of the simulator's runs so far."""
_COVER = 5
"""Times p + 1, the runs that fill the prior before the emulator is asked where to go."""
_STRETCH = 1.6
"""Runs are drawn this much wider than the posterior, since its shape depends on slopes."""
_NEAR, _ALIKE = 0.35, 0.98
"""A replicate stands in for a new place within so many sd of the wave, if the mean's errors there correlate so well."""


@dataclass(frozen=True)
class WaveState:
    """`criterion` is the gain that was expected of each run of the last wave."""

    criterion: float = math.nan


class Waves(Policy):
    """Other simulators, and one that turns out not to scatter, get single runs by their gain."""

    State = WaveState

    def propose(self, rng: np.random.Generator, state: WaveState, fit: Fit, batch: Batch) -> tuple[Batch, WaveState]:
        while batch.open(fit.problem.layout.signatures):
            batch = _extended(batch, fit, rng)
        return batch, WaveState(batch.criterion)

    def has_searched(self, state: WaveState, fit: Fit) -> bool:
        return all(_is_tested(fit, Batch(0), i) for i in range(len(fit.tables))) and super().has_searched(state, fit)


def _extended(batch: Batch, fit: Fit, rng: np.random.Generator) -> Batch:
    affordable = [i for i, table in enumerate(fit.tables) if batch.affords(table.signature)]
    for index in affordable:
        if not _is_tested(fit, batch, index):
            return _with_test(batch, fit, index)
    noisy = [i for i in affordable if fit.suite.blocks[i].emulator.run_scatter]
    if len(fit.tables) == 1 and (noisy or fit.kl_estimate < settings.RESOLVED / 10):
        return _with_wave(batch, fit, 0, rng)
    single = with_best_gain(batch, fit, fit.posterior.whole.draw(fit.posterior.size, rng), "kl", rng)
    chosen = [table.signature.name for table in fit.tables].index(single.requests[-1].simulator)
    if chosen in noisy:
        return _with_wave(batch, fit, chosen, rng)
    if noisy and not batch:
        # The gain counts only the mean. The error in a scatter falls as one over its runs.
        errors = fit.likelihood.scatter_errors(fit.reported_theta, rng)
        merit, index = max((errors[i] / len(fit.tables[i].made) / fit.tables[i].signature.cost, i) for i in noisy)
        if merit > single.criterion / fit.tables[chosen].signature.price(single.requests[-1].level):
            return _with_wave(batch, fit, index, rng)
    return single


def _is_tested(fit: Fit, batch: Batch, index: int) -> bool:
    """Whether replicates have shown a scatter, or have lately shown none: it may appear only near the posterior."""
    table = fit.tables[index]
    if not table.signature.stochastic:
        return True
    repeats = table.domain.query([*table.made, *batch.of(table)]).repeats
    return bool(repeats[0 if fit.suite.blocks[index].emulator.run_scatter else len(repeats) // 2 :].any())


def _with_test(batch: Batch, fit: Fit, index: int) -> Batch:
    """A replicate of the most likely run. The first time, of the next one too."""
    table = fit.tables[index]
    first = not table.domain.query(table.made).repeats.any()
    for row in np.argsort(fit.costs[index], kind="stable")[: 1 + first]:
        if batch.affords(table.signature) or len(fit.tables) == 1:
            batch = batch.plus(table.signature, table.inputs.theta[row], REPLICATE, fit.kl_estimate / len(table.made))
    return batch


def _with_wave(batch: Batch, fit: Fit, index: int, rng: np.random.Generator) -> Batch:
    table, block = fit.tables[index], fit.suite.blocks[index]
    made, p = len(table.made) + len(batch.of(table)), table.signature.n_params
    count, criterion = max(p + 3, math.ceil(_GROWTH * made)), fit.kl_estimate / made
    if len(fit.tables) > 1:  # Runs that wait for more budget would hold up the cheaper simulators.
        count = int(min(count, batch.left / table.signature.cost + 1e-9))
    if made < _COVER * (p + 1) and block.emulator.run_scatter:
        for _ in range(count):
            batch = filling_a_gap(batch, table, NEW, rng, 8)
        return replace(batch, criterion=criterion)
    draws = _widened(fit, 4 * count + 64, rng)[:, block.columns]
    chances = table.feasibility(Query.fine(draws)) ** settings.FEASIBILITY_POWER + 1e-300
    places = draws[rng.choice(len(draws), count, replace=False, p=chances / chances.sum())]
    for theta, twin in zip(places, _twins(fit, index, places, draws), strict=True):
        run = (theta, NEW) if twin < 0 else (table.inputs.theta[twin], REPLICATE)
        batch = batch.plus(table.signature, *run, criterion)
    return batch


def _widened(fit: Fit, count: int, rng: np.random.Generator) -> Array:
    """The model's θ, in and around the basins. A mode that runs have yet to confirm gets a share."""
    posterior, prior = fit.posterior, fit.prior
    points = posterior.whole.draw(count, rng)
    if mode := competing_mode(fit):
        points[: count // 4] = posterior.around(mode, count // 4, rng)
    labels, moved = posterior.label(points), points.copy()
    for label in np.unique(labels):
        own = points[labels == label]
        offsets = own - own.mean(axis=0)
        # Particles repeat, so each also gets a share of another's offset.
        moved[labels == label] += (_STRETCH - 1.0) * offsets + 0.3 * rng.permutation(offsets)
    log_prior, theta = prior.evaluate(moved)
    return np.where(np.isfinite(log_prior)[:, None], theta, prior.evaluate(points)[1])


def _twins(fit: Fit, index: int, places: Array, draws: Array) -> Array:
    """For each place, the row of a run whose replicate would teach as much, or −1.

    A replicate is then the better run, since it measures the scatter whatever the mean's shape.
    """
    table, emulator = fit.tables[index], fit.suite.blocks[index].emulator
    scale, runs = table.domain.scale, table.inputs
    inverse = np.linalg.pinv(np.atleast_2d(np.cov(scale(draws).T)), hermitian=True)
    distances = cdist(scale(places), scale(runs.theta), "mahalanobis", VI=inverse)
    new, nearest = Query.fine(places), distances.argmin(axis=1)
    shared = emulator.cross_cov(new, runs[nearest]).diagonal()
    alike = shared > _ALIKE * np.sqrt(emulator.variance(new) * emulator.variance(runs[nearest]))
    return np.where(alike & (distances.min(axis=1) < _NEAR), nearest, -1)
