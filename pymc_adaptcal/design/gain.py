"""The run that teaches most about the posterior for its cost. `Information.gain` has the formula."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.turn import Turn
from pymc_adaptcal.posterior.information import Information
from pymc_adaptcal.posterior.likelihood import Likelihood
from pymc_adaptcal.spec.query import Query


class Candidate(NamedTuple):
    """A possible run. `gain` is in nats, and `merit` is that per cost, discounted for the chance of failure."""

    simulator: int
    call: int
    level: str
    theta: Array
    gain: float
    merit: float


def best_candidate(
    turn: Turn, likelihood: Likelihood, particles: Array, levels: Sequence[tuple[int, Sequence[str]]]
) -> Candidate:
    """For the posterior that `particles` stand for, among these simulators, each with its levels."""
    fit = turn.fit
    information = Information(
        likelihood, fit.prior.evaluate(particles[: fit.n_particles])[1], turn.batch.fantasized(fit)
    )
    theta = _places(fit, particles, turn.rng)
    candidates = [_best(turn, information, simulator, level, theta) for simulator, own in levels for level in own]
    return max(candidates, key=lambda candidate: candidate.merit)


def _places(fit: Fit, particles: Array, rng: np.random.Generator) -> Array:
    """Values of the model's θ in the basins."""
    prior = fit.prior
    layout = fit.problem.layout
    count = int(np.clip(60 * fit.suite.shape[1], 400, 800 if layout.has_members else 3000))
    base = particles[rng.integers(len(particles), size=count)]
    if fit.alternatives:  # The centre of a member's several modes is in none of them.
        return prior.evaluate(base)[1]
    _, labels = np.unique(fit.posterior.label(base), return_inverse=True)
    centres = np.array([base[labels == label].mean(axis=0) for label in range(labels.max() + 1)])
    # Pull candidates inward: the gain looks only one run ahead and favours the edges of a posterior that will shrink.
    inward = fit.posterior.gaussian and all(len(table.ok) > table.signature.n_params for table in fit.tables)
    stretches: tuple[float, ...] = settings.INWARD_STRETCHES if inward else settings.STRETCHES
    centre_fails = any(
        table.feasibility(table.signature.calls.query(fit.modes[0].theta[None, columns])).min() < settings.LIKELY
        for table, columns in zip(fit.tables, layout.columns, strict=True)
    )
    stretch = rng.choice(stretches + settings.OUTWARD_STRETCHES * centre_fails, size=(count, 1))
    log_prior, theta = prior.evaluate(base + stretch * (base - centres[labels]))
    return np.where(np.isfinite(log_prior)[:, None], theta, prior.evaluate(base)[1])


def _best(turn: Turn, information: Information, simulator: int, level: str, places: Array) -> Candidate:
    fit = turn.fit
    rng = turn.rng
    table = fit.tables[simulator]
    block = information.blocks[simulator]
    theta = places[:, block.columns]
    calls = table.signature.calls
    if calls.shared:
        which = rng.integers(len(calls), size=len(theta))
    else:  # Of many members, the few that the emulator knows least hold most of its error.
        variances = block.emulator.field.moments(theta, full=False)[1]
        which = (variances / rng.exponential(size=variances.shape)).argmax(axis=1)
    own = np.take_along_axis(theta, calls.index[which], axis=1)
    runs = Query.fine(own, calls.sites[which])
    runs = block.emulator.counterpart(runs) if level == "coarse" else runs
    discount = table.feasibility(runs) ** settings.FEASIBILITY_POWER
    order = np.argsort(-discount * information.screen(simulator, runs))
    # The screen is blind to what a run teaches where the emulator is very unsure, so some others go on too.
    others = rng.choice(order[settings.SCREENED :], settings.UNSCREENED, replace=False)
    kept = np.concatenate([order[: settings.SCREENED], others])
    gains = information.gain(simulator, runs[kept])
    if level == "fine" and fit.is_noisy(simulator):
        # That is only the gain in the mean. The error in a scatter falls as one over its runs.
        gains = gains + fit.scatter_errors[simulator] / len(turn.runs(table))
    merits = discount[kept] * np.maximum(gains, 1e-300) / table.signature.price(level)
    best = int(merits.argmax())
    return Candidate(simulator, int(which[kept[best]]), level, own[kept[best]], gains[best], merits[best])
