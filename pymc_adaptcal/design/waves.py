"""One noisy run teaches little, so such runs come in waves that grow, and the fit is assessed once a wave."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.start import in_a_gap
from pymc_adaptcal.design.stopping import competing_mode
from pymc_adaptcal.design.turn import Purpose, Turn
from pymc_adaptcal.spec.query import Query


def with_wave(turn: Turn, simulator: int, level: str) -> Turn:
    """The first waves fill the prior, and later ones are drawn around the posterior. The calls take turns."""
    fit = turn.fit
    rng = turn.rng
    table = fit.tables[simulator]
    signature = table.signature
    made = turn.runs(table)
    count = _size(turn, simulator, level)
    criterion = fit.kl_estimate / len(made)
    if len(made) < settings.WAVE_COVER * (signature.n_params + 1):
        for _ in range(count):
            theta, call, _ = in_a_gap(turn.batch, table, rng, settings.SCOUT_DRAWS)
            turn = turn.plus(Purpose.WAVE, simulator, theta, criterion, call=call, level=level)
        return turn
    draws = _widened(fit, 4 * count + 64, rng)[:, fit.suite.blocks[simulator].columns]
    calls = (len(made) + np.arange(len(draws))) % len(signature.calls)
    theta = np.take_along_axis(draws, signature.calls.index[calls], axis=1)
    pool = Query(theta, signature.sites[calls], np.full(len(theta), level == "coarse"))
    chances = table.feasibility(pool) ** settings.FEASIBILITY_POWER + 1e-300
    chosen = rng.choice(len(pool), count, replace=False, p=chances / chances.sum())
    for row, stand_in in zip(chosen, _stand_ins(fit, simulator, pool[chosen], theta), strict=True):
        if stand_in >= 0:
            turn = turn.plus_again(Purpose.REPLICATE, simulator, stand_in, criterion)
        else:
            turn = turn.plus(Purpose.WAVE, simulator, theta[row], criterion, call=int(calls[row]), level=level)
    return turn


def _size(turn: Turn, simulator: int, level: str) -> int:
    table = turn.fit.tables[simulator]
    batch = turn.batch
    signature = table.signature
    made = sum(run.level == level for run in turn.runs(table))
    count = max(signature.n_params + 3, math.ceil(settings.WAVE_GROWTH * made))
    # Runs past the budget wait for more, so a resumed design equals an unbroken one. But not if they would hold up
    # cheaper runs.
    alone = len(turn.fit.tables) == 1 and not signature.coarse
    affordable = math.inf if alone else batch.left / signature.price(level) + 1e-9
    return int(min(count, affordable, batch.room.get(signature.name, count)))


def _widened(fit: Fit, count: int, rng: np.random.Generator) -> Array:
    """The model's θ, in and around the basins. A mode that runs have yet to confirm gets a quarter."""
    posterior = fit.posterior
    prior = fit.prior
    points = posterior.whole.draw(count, rng)
    if mode := competing_mode(fit):
        points[: count // 4] = posterior.around(mode, count // 4, rng)
    labels = posterior.label(points)
    moved = points.copy()
    for label in np.unique(labels):
        own = points[labels == label]
        offsets = own - own.mean(axis=0)
        # Resampled particles repeat, so jitter each by a share of another's offset.
        moved[labels == label] += (settings.WAVE_STRETCH - 1.0) * offsets + 0.3 * rng.permutation(offsets)
    log_prior, theta = prior.evaluate(moved)
    return np.where(np.isfinite(log_prior)[:, None], theta, prior.evaluate(points)[1])


def _stand_ins(fit: Fit, simulator: int, new: Query, draws: Array) -> Array:
    """For each new run, the row of an old one whose replicate would teach as much, or −1.

    A replicate is then the better run, since it measures the scatter whatever the mean's shape.
    """
    table = fit.tables[simulator]
    emulator = fit.suite.blocks[simulator].emulator
    scale = table.domain.scale
    runs = table.inputs
    inverse = np.linalg.pinv(np.atleast_2d(np.cov(scale(draws).T)), hermitian=True)
    distances = cdist(scale(new.theta), scale(runs.theta), "mahalanobis", VI=inverse)
    distances[(new.sites[:, None] != runs.sites).any(axis=2) | (new.coarse[:, None] != runs.coarse)] = np.inf
    nearest = distances.argmin(axis=1)
    covariances = emulator.cross_cov(new, runs[nearest]).diagonal()
    correlations = covariances / np.sqrt(emulator.variance(new) * emulator.variance(runs[nearest]))
    alike = (correlations > settings.REPLICATE_CORRELATION) & (distances.min(axis=1) < settings.REPLICATE_DISTANCE)
    return np.where(alike, nearest, -1)
