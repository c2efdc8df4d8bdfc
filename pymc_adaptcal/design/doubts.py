"""Reasons not to trust a posterior yet, each with what to do about it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from pymc_adaptcal.design.descent import descend, worthwhile
from pymc_adaptcal.design.state import State

UNRESOLVED = 0.1
"""The `kl_estimate`, in nats, above which the posterior is in doubt."""

MORE_RUNS = "Raise the budget: the runs so far are kept by a Calibration or a store."


@dataclass(frozen=True)
class Doubt:
    code: str
    cause: str
    remedy: str

    @property
    def message(self) -> str:
        return f"{self.cause} {self.remedy}"


def find_doubts(state: State) -> list[Doubt]:
    """The doubts, those that more runs cannot settle first."""
    return [*_of_model(state), *_of_runs(state)]


def best_fit(state: State) -> float:
    """The misfit of the best run, or of the emulator's mean at the main mode if that is less."""
    return float(min(state.best_misfit, state.likelihood.misfit(state.posterior.modes[0].theta[None])[0]))


def _of_model(state: State) -> Iterator[Doubt]:
    emulator, likelihood, posterior = state.emulator, state.likelihood, state.posterior
    n_data, precision = len(state.observation.data), state.observation.precision
    misfit = best_fit(state)
    if posterior.confirmed[0] and misfit > max(chi2.isf(1e-4, n_data), 1.5 * n_data):
        yield Doubt(
            "misfit",
            f"The best fit misses the data by {np.sqrt(misfit / n_data):.2g} times the stated noise, so the "
            "posterior is too narrow or in the wrong place.",
            "Make the noise unknown, add a discrepancy term, or widen the priors.",
        )
    roughness = emulator.nugget * (emulator.process.variances @ likelihood.precision.sum(axis=1))
    roughness += np.tile(emulator.basis.leftover, len(state.signature.site_index)) @ precision
    if emulator.nugget > 1e-11 and roughness > 0.1 * n_data:
        yield Doubt(
            "solver_noise",
            f"The simulator's output is rough: its scatter about a smooth function is "
            f"{np.sqrt(roughness / n_data):.2g} times the data's noise.",
            "Tighten the solver's tolerances or write more digits. If the output jumps, keep the priors to one "
            "side of the jump.",
        )
    sites = state.signature.sites[np.arange(len(state.reported_theta)) % len(state.signature.sites)]
    if (share := np.mean(state.chance(state.reported_theta, sites) < 0.2)) > 0.1:
        yield Doubt(
            "failures",
            f"{share:.0%} of the posterior lies where the simulator fails, so it rests on extrapolation.",
            "Read the messages in the design group, then repair the solver or rule that region out with `bounds`.",
        )


def _of_runs(state: State) -> Iterator[Doubt]:
    posterior, theta = state.posterior, state.reported_theta
    outside = ((theta < state.theta.min(axis=0)) | (theta > state.theta.max(axis=0))).mean(axis=0)
    if outside.max() > 0.9:
        label = state.signature.labels[outside.argmax()]
        yield Doubt(
            "outside_runs",
            f"The posterior of {label} lies outside the range that the runs cover.",
            "Make more runs: they will go there.",
        )
    if not posterior.confirmed.any():
        yield Doubt(
            "unconfirmed",
            f"After {len(state.ok)} runs, the emulator's error is still large beside the noise wherever the data "
            "could be fitted.",
            MORE_RUNS,
        )
        return
    if state.kl_estimate > UNRESOLVED:
        yield Doubt(
            "unresolved",
            f"The posterior may still be {state.kl_estimate:.2g} nats from the true one; below {UNRESOLVED} is good.",
            MORE_RUNS,
        )
    if not state.signature.pointwise and worthwhile(state, descend(state, state.likelihood, state.best, np.inf)):
        yield Doubt("descending", "The emulator predicts a clearly better fit than any run has shown.", MORE_RUNS)
    levels = np.array([mode.cost for mode in posterior.modes])
    rivals = np.flatnonzero(~posterior.confirmed & (levels < levels[posterior.confirmed].min() + 8.0))
    if len(rivals):
        rival = posterior.modes[rivals[levels[rivals].argmin()]]
        where = ", ".join(
            f"{label}={value:.4g}" for label, value in zip(state.signature.labels, rival.theta, strict=True)
        )
        yield Doubt(
            "rival",
            f"The emulator predicts another mode near {where}. Runs have not confirmed it, so it is left out.",
            MORE_RUNS,
        )
