"""The run that teaches most about the posterior for its cost, and the policy that makes only such runs."""

from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.policy import Batch, Policy, Stateless
from pymc_adaptcal.posterior.information import Information
from pymc_adaptcal.spec.query import Query

_SCREENED, _UNSCREENED = 40, 24


class Choice(NamedTuple):
    """`merit` is the gain per cost, discounted for the chance of failure."""

    merit: float
    gain: float
    simulator: int
    theta: Array
    call: int
    level: str


class Greedy(Policy):
    """For any model, since it needs no run to have a misfit of its own."""

    def propose(self, rng: np.random.Generator, state: Stateless, fit: Fit, batch: Batch) -> tuple[Batch, Stateless]:
        posterior = fit.posterior
        # Or else the cheapest of several simulators maps the whole prior, while the others wait.
        local = len(fit.tables) > 1 and not (posterior.confirmed[0] and batch.resolves(fit))
        particles = posterior.confined if local else posterior.whole
        while batch.open(fit.problem.layout.signatures):
            batch = with_best_gain(batch, fit, particles.draw(posterior.size, rng), "kl", rng)
        return batch, state


def with_best_gain(batch: Batch, fit: Fit, particles: Array, source: str, rng: np.random.Generator) -> Batch:
    """The batch with the affordable run of the largest expected KL gain per cost, over `particles`."""
    information = Information(
        fit.likelihood, fit.prior.evaluate(particles[: fit.n_particles])[1], batch.fantasized(fit)
    )
    theta = _candidates(fit, particles, rng)
    choices = [
        _best(fit, information, simulator, level, theta[:, block.columns], rng)
        for simulator, block in enumerate(fit.suite)
        for level in block.emulator.signature.levels
        if batch.affords(block.emulator.signature, level)
    ]
    best = max(choices, key=lambda choice: choice.merit)
    signature = fit.tables[best.simulator].signature
    return batch.plus(signature, best.theta, source, best.gain, call=best.call, level=best.level)


def _candidates(fit: Fit, particles: Array, rng: np.random.Generator) -> Array:
    """Values of the model's θ in and around the basins."""
    prior, layout = fit.prior, fit.problem.layout
    count = int(np.clip(60 * fit.suite.shape[1], 400, 800 if layout.has_members else 3000))
    base = particles[rng.integers(len(particles), size=count)]
    _, labels = np.unique(fit.posterior.label(base), return_inverse=True)
    centres = np.array([base[labels == label].mean(axis=0) for label in range(labels.max() + 1)])
    # The gain looks one run ahead and favours the edges, but the posterior will shrink.
    inward = fit.posterior.gaussian and all(len(table.ok) > table.signature.n_params for table in fit.tables)
    stretch = rng.choice(settings.INWARD_STRETCHES if inward else settings.STRETCHES, size=(count, 1))
    log_prior, theta = prior.evaluate(base + stretch * (base - centres[labels]))
    return np.where(np.isfinite(log_prior)[:, None], theta, prior.evaluate(base)[1])


def _best(
    fit: Fit, information: Information, simulator: int, level: str, theta: Array, rng: np.random.Generator
) -> Choice:
    table = fit.tables[simulator]
    calls, kept = table.signature.calls, np.arange(len(theta))
    which = rng.integers(len(calls), size=len(theta))
    if not calls.shared:  # Of many members, the few that the emulator knows least hold most of its error.
        variances = information.blocks[simulator].emulator.field.moments(theta, full=False)[1]
        which = (variances / rng.exponential(size=variances.shape)).argmax(axis=1)
    own = np.take_along_axis(theta, calls.index[which], axis=1)
    candidates = Query(own, calls.sites[which], np.full(len(own), level == "coarse"))
    discount = table.feasibility(candidates) ** settings.FEASIBILITY_POWER
    if len(theta) > _SCREENED + _UNSCREENED:
        order = np.argsort(-discount * information.screen(simulator, candidates))
        # The screen is blind to what a run teaches where the emulator is very unsure, so some others go on too.
        kept = np.concatenate([order[:_SCREENED], rng.choice(order[_SCREENED:], _UNSCREENED, replace=False)])
    gains = information.gain(simulator, candidates[kept])
    merits = discount[kept] * np.maximum(gains, 1e-300) / table.signature.price(level)
    best = int(merits.argmax())
    return Choice(merits[best], gains[best], simulator, own[kept[best]], int(which[kept[best]]), level)
