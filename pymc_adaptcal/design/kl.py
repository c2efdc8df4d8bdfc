"""The default strategy: find the basins, then make the runs that teach most about the posterior."""

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.descent import Restarts, descend, worthwhile
from pymc_adaptcal.design.state import State
from pymc_adaptcal.design.strategy import Proposal, Strategy
from pymc_adaptcal.emulator.gp.emulator import Emulator
from pymc_adaptcal.posterior.information import Information

_NO_SITE = np.empty(0)
_RESOLVED = 0.01
"""Below this `kl_estimate`, looking for other basins is worth more than refining the known ones."""


class KL(Strategy):
    """Each run's `source` says why it was made: "descent", "kl", "rival", "restart" or "stray"."""

    def extend(self, state: State, proposal: Proposal, n: int, rng: np.random.Generator) -> None:
        restarts = None if state.signature.pointwise else Restarts(state)
        while len(proposal) < n:
            emulator = state.emulator.anticipate(*state.planned(proposal))
            if restarts:
                _choose(state, restarts, emulator, proposal, rng)
            else:
                _shape(state, state.posterior.whole.draw(state.posterior.size, rng), emulator, proposal, "kl", rng)
        if restarts:
            proposal.memory["restarts"] = restarts.memory

    def has_searched(self, state: State) -> bool:
        return super().has_searched(state) if state.signature.pointwise else Restarts(state).finished


def _choose(state: State, restarts: Restarts, emulator: Emulator, proposal: Proposal, rng: np.random.Generator) -> None:
    """Add one run of a whole-output simulator."""
    posterior = state.posterior
    under_way = [run.source for run in state.pending] + proposal.sources
    recent = [run.source for run in state.made] + proposal.sources
    stalled = state.ok[state.best].id not in [run.id for run in state.runs[-2:]]
    if "descent" not in under_way and not (stalled and recent[-2:] == ["descent"] * 2):
        move = descend(state, state.likelihood, state.best, 2.0 * state.radius)
        if worthwhile(state, move):
            return proposal.add(move.theta, _NO_SITE, "descent", move.promise)

    rivals = [mode for mode, known in zip(posterior.modes[1:], posterior.confirmed[1:], strict=True) if not known]
    if rivals and posterior.confirmed[0] and recent[-2:] != ["rival"] * 2:
        rival = min(rivals, key=lambda mode: mode.cost)
        untested = emulator.relative_moments(rival.theta[None], full=False)[1][0] @ posterior.weights
        if untested > posterior.tolerance and state.chance(rival.theta[None], _NO_SITE[None])[0] > 0.5:
            return proposal.add(rival.theta, _NO_SITE, "rival")
        return _shape(state, posterior.around(rival, posterior.size, rng), emulator, proposal, "rival", rng)

    streak = _restarts_in_a_row(state)
    if streak and recent[-streak:] != ["restart"] * streak:
        if restart := restarts.step(len(state.runs) + len(proposal)):
            return proposal.add(restart.theta, _NO_SITE, "restart", restart.promise)
        if state.stray_mass > 0.1 and recent[-1] != "stray" and streak > 1:
            return _shape(state, posterior.whole.draw(posterior.size, rng), emulator, proposal, "stray", rng)
    return _shape(state, posterior.fenced.draw(posterior.size, rng), emulator, proposal, "kl", rng)


def _restarts_in_a_row(state: State) -> int:
    """How many runs may look for other basins, for each that refines the known ones."""
    confirmed, n_data = state.posterior.confirmed[0], len(state.observation.data)
    if confirmed and state.kl_estimate < _RESOLVED:
        return 3
    if not state.prior.target.fixed_observation and len(state.ok) > 10 * state.signature.n_params:
        # Unknown noise absorbs the misfit of a false basin, and only its slowness to resolve gives it away.
        return 3 if confirmed else 1
    return int(confirmed and state.best_misfit > n_data + 6.0 * np.sqrt(2.0 * n_data))


def _shape(
    state: State,
    particles: Array,
    emulator: Emulator,
    proposal: Proposal,
    source: str,
    rng: np.random.Generator,
) -> None:
    """Add the run with the largest expected gain in KL divergence over `particles`."""
    prior, field_sites = state.prior, state.signature.sites
    information = Information(state.likelihood, prior.evaluate(particles[: state.n_particles])[1], emulator)
    count = int(np.clip(60 * len(field_sites), 400, 3000))
    base = particles[rng.integers(len(particles), size=count)]
    labels = state.posterior.label(base)
    centres = np.array([base[labels == label].mean(axis=0) for label in np.unique(labels)])
    # The gain looks one run ahead and favours the edges. But the posterior will shrink, and pointwise runs are
    # too many to leave behind, so they keep nearer its middle.
    stretch = rng.choice([-0.7, -0.4, 0.0] if state.signature.pointwise else [-0.5, 0.0, 0.5], size=(count, 1))
    points = base + stretch * (base - centres[np.unique(labels, return_inverse=True)[1]])
    log_prior, theta = prior.evaluate(points)
    theta = np.where(np.isfinite(log_prior)[:, None], theta, prior.evaluate(base)[1])
    sites = field_sites[rng.integers(len(field_sites), size=count)]
    chance = state.chance(theta, sites) ** 2
    if state.signature.pointwise:
        order = np.argsort(-chance * information.screen(theta, sites))
        # The screen is blind to what a run teaches where the emulator is very unsure, so some others go on too.
        kept = np.concatenate([order[:40], rng.choice(order[40:], 24, replace=False)])
        theta, sites, chance = theta[kept], sites[kept], chance[kept]
    gains = information.gain(theta, sites)
    best = int(np.argmax(chance * np.maximum(gains, 1e-300)))
    proposal.add(theta[best], sites[best], source, gains[best])
