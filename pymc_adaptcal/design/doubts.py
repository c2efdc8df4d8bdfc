"""Reasons not to trust a posterior yet, each with what to do about it."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import chi2, norm
from scipy.stats import t as student

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.descent import descend, worthwhile
from pymc_adaptcal.design.state import State
from pymc_adaptcal.emulator.kernels import KERNELS
from pymc_adaptcal.emulator.process import inverse_cholesky

UNRESOLVED = 0.1
"""The `kl_estimate`, in nats, above which the posterior is in doubt."""

MORE_RUNS = "Raise the budget. A store keeps the runs so far, and so does `Calibration.add_runs(idata)`."

_PULL_LEVEL = 2e-4
"""How often a truth at the very end of its prior is taken for one beyond it."""
_JUMP_GAIN = 8.0
"""A step is real if it leaves so many times less variance. On smooth simulators, the best step gains up to 3."""
_JUMP_RUNS, _JUMP_SIDE = 80, 4
"""The most runs to look for a step in, and the fewest on each side of it."""


@dataclass(frozen=True)
class Doubt:
    code: str
    cause: str
    remedy: str

    @property
    def message(self) -> str:
        return f"{self.cause} {self.remedy}"


@dataclass(frozen=True)
class Jump:
    """A discontinuity, and whether it is `close` enough to the posterior to distort it."""

    description: str
    close: bool


def find_doubts(state: State) -> list[Doubt]:
    """The doubts, those that more runs cannot settle first."""
    return [*_of_simulator(state), *_of_model(state), *_of_runs(state)]


def best_fit(state: State) -> float:
    """The misfit of the best run, or of the emulator's mean at the main mode if that is less."""
    return float(min(state.best_misfit, state.likelihood.misfit(state.posterior.modes[0].theta[None])[0]))


def _of_simulator(state: State) -> Iterator[Doubt]:
    emulator, n_data = state.emulator, len(state.observation.data)
    roughness = emulator.nugget * (emulator.process.variances @ state.likelihood.precision.sum(axis=1))
    roughness += np.tile(emulator.basis.leftover, len(state.signature.site_index)) @ state.observation.precision
    rough = emulator.nugget > 1e-11 and roughness > 0.1 * n_data
    if count := _on_a_stair(state):
        yield Doubt(
            "discontinuity",
            f"The simulator is discontinuous: {count} of the best runs have different parameters and the very same "
            "output, and the next output is a step away.",
            "More runs will not help. Check that the parameters reach the solver with all their digits, and are "
            "not snapped to a grid.",
        )
    elif (jump := find_jump(state)) and (jump.close or rough):
        yield Doubt(
            "discontinuity",
            f"{jump.description} The emulator is smooth, so the posterior near there is wrong.",
            "Remove the jump, which a change of mesh or a switch in the code may cause, or calibrate each side on "
            "its own with `bounds`.",
        )
    elif rough:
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


def _on_a_stair(state: State) -> int:
    """How many runs have exactly the best run's output, if several do and every other is beyond the noise."""
    if state.signature.pointwise:
        return 0
    changes = (state.outputs - state.outputs[state.best]) ** 2 @ state.observation.precision
    count = len(np.unique(state.theta[changes == 0], axis=0))
    return count if count >= 4 and changes.any() and changes[changes > 0].min() > 4.0 else 0


def find_jump(state: State) -> Jump | None:
    """A plane in θ across which the output steps.

    Smooth processes are fitted to the runs around the main mode, without a step and with the best of many.
    """
    emulator, process, p = state.emulator, state.emulator.process, state.signature.n_params
    distances = np.linalg.norm(process.u - emulator.scale(state.posterior.modes[0].theta), axis=1)
    rows = np.argsort(distances, kind="stable")[:_JUMP_RUNS]
    u, sites = process.u[rows], process.sites[rows]
    values = (process.values[rows] - process.values[rows].mean(axis=0)) * np.sqrt(state.likelihood.precision.sum(1))
    if len(u) < 2 * _JUMP_SIDE + p + sites.shape[1] or not values.any():
        return None
    # In many dimensions, random planes would never come close to the right one.
    normals = np.vstack([np.eye(p), np.random.default_rng(0).normal(size=(150 * (1 < p < 5), p))])
    heights = u @ normals.T
    ordered = np.sort(heights, axis=0)
    below, above = ordered[_JUMP_SIDE - 1 : -_JUMP_SIDE].T, ordered[_JUMP_SIDE : 1 - _JUMP_SIDE].T
    planes, cuts = np.nonzero(above > below)
    if not len(planes):
        return None
    steps = (heights[:, planes] > below[planes, cuts]).astype(float)

    gaps, among_sites = cdist(u, u, "sqeuclidean"), process.correlation.between_sites(sites, sites)
    plain, stepped = [], []
    for length, nugget in product((0.25, 1.0, 4.0), (1e-12, 1e-8, 1e-4, 1e-2)):
        correlation = KERNELS["squared_exponential"](gaps / length**2) * among_sites + 1.0
        whitener = inverse_cholesky(correlation + np.diag(nugget + 1e-3 * distances[rows] ** 6))
        errors, shapes = whitener @ values, whitener @ steps
        norms, total = (shapes**2).sum(axis=0), np.sum(errors**2)
        gains = ((shapes.T @ errors) ** 2).sum(axis=1) / norms
        best = int(np.argmax(gains >= gains.max() * (1.0 - 1e-9)))  # Of equal splits, one along an axis.
        volume = np.exp(-2.0 * np.log(np.diag(whitener)).mean())
        plain.append(total * volume)
        stepped.append(((total - gains[best]) * volume, best, np.sqrt(gains[best] / norms[best])))
    left, best, size = min(stepped)
    if left * _JUMP_GAIN > min(plain) or size < 1.0:
        return None

    plane, low, high = planes[best], below[planes[best], cuts[best]], above[planes[best], cuts[best]]
    draws = emulator.scale(state.reported_theta) @ normals[plane]
    close = np.mean((draws > low) & (draws < high)) > 0.05 or abs(draws.mean() - (low + high) / 2) < 5 * draws.std()
    if plane < p:
        along = np.sort(state.theta[:, plane])
        ends = np.interp([low, high], np.sort(emulator.scale(state.theta)[:, plane]), along)
        where = f"as {state.signature.labels[plane]} goes from {ends[0]:.6g} to {ends[1]:.6g}"
    else:
        side = steps[:, best] > 0
        pair = np.unravel_index(np.where(side[:, None] & ~side, gaps, np.inf).argmin(), gaps.shape)
        ends = state.theta[cdist(u[list(pair)], emulator.scale(state.theta)).argmin(axis=1)]
        where = f"near {_named(state, ends.mean(axis=0))}"
    times = size / np.sqrt(len(state.observation.data))
    return Jump(f"The simulator is discontinuous: its output jumps by {times:.2g} times the noise {where}.", close)


def _of_model(state: State) -> Iterator[Doubt]:
    if not state.posterior.confirmed[0]:
        return
    n_data, misfit = len(state.observation.data), best_fit(state)
    if pulls := _pulls(state):
        yield Doubt(
            "prior_conflict",
            f"The data ask for {' and '.join(pulls)}, which the prior all but rules out.",
            "Widen that prior, and its `bounds` if it has any, or check the units. The runs so far stay valid.",
        )
    if misfit <= max(chi2.isf(1e-4, n_data), 1.5 * n_data):
        return
    times = f"{float(f'{np.sqrt(misfit / n_data):.2g}'):g}"
    cause = f"The best fit misses the data by {times} times the stated noise"
    output = state.emulator.outputs(state.posterior.modes[0].theta[None])[0]
    residuals = state.observation.data - state.observation.whiten(output)[0]
    # Interleaved series, such as times × species, show their pattern one row apart.
    lags = {1, state.signature.size // state.signature.shape[0] if state.signature.shape else 1}
    pattern = max(residuals[lag:] @ residuals[:-lag] for lag in lags) / (residuals @ residuals)
    if pulls:
        yield Doubt("misfit", f"{cause}.", "If that remains with a wider prior, make the noise unknown.")
    elif pattern > min(2.5 / np.sqrt(n_data), 0.5):
        yield Doubt(
            "misfit",
            f"{cause}, and the residuals have a pattern, so the posterior is too narrow and may be in the wrong place.",
            "Add what the simulator lacks, or a discrepancy term. If a better fit may lie elsewhere, raise the budget.",
        )
    else:
        yield Doubt(
            "misfit",
            f"{cause}, with no clear pattern. The noise seems stated too small, so the posterior is too narrow.",
            f"Make the noise unknown, or {times} times as large. The runs so far stay valid.",
        )


def _pulls(state: State) -> list[str]:
    """The parameters that lie at an end of their prior, and that the data alone would take well beyond it.

    This is a Gauss–Newton step from the main mode, in its own standard errors.
    """
    likelihood, emulator, theta = state.likelihood, state.emulator, state.posterior.modes[0].theta
    mean, relative = emulator.relative_moments(theta[None])
    residuals, inverse = likelihood.miss(mean)[0], likelihood.inverse(relative)[0]
    u, eye = emulator.scale(theta), np.eye(len(theta))
    ahead, behind = (likelihood.miss(emulator.field.mean(u + step * eye)) for step in (1e-3, -1e-3))
    jacobian = (behind - ahead) / 2e-3
    # The ridge keeps a parameter with no effect within a few widths of its prior.
    cov = np.linalg.pinv(jacobian @ inverse @ jacobian.T + 0.1 * eye, hermitian=True)
    step = cov @ jacobian @ inverse @ residuals
    left, degrees = residuals - step @ jacobian, max(len(state.observation.data) - len(theta), 1)
    scatter = np.sqrt((likelihood.floor + left @ inverse @ left) / degrees)
    if state.prior.target.fixed_observation:
        limit = norm.isf(_PULL_LEVEL) * max(scatter, 1.0)
    else:  # Unknown noise has grown to cover the miss, so only the scatter that is left tells its size.
        limit = max(student.isf(_PULL_LEVEL, degrees) * scatter, 2.0)
    levels = (state.prior.theta < theta).mean(axis=0)
    outward = (np.abs(step) > limit * np.sqrt(np.diag(cov))) & (np.sign(step) * (levels - 0.5) > 0.4)
    return [
        f"{state.signature.labels[i]} {'above' if step[i] > 0 else 'below'} {theta[i]:.3g}"
        for i in np.flatnonzero(outward)
    ]


def _named(state: State, theta: Array) -> str:
    return ", ".join(f"{label}={value:.4g}" for label, value in zip(state.signature.labels, theta, strict=True))


def _of_runs(state: State) -> Iterator[Doubt]:
    posterior, theta = state.posterior, state.reported_theta
    outside = ((theta < state.theta.min(axis=0)) | (theta > state.theta.max(axis=0))).mean(axis=0)
    if outside.max() > 0.9:
        label = state.signature.labels[outside.argmax()]
        yield Doubt(
            "outside_runs",
            f"The posterior of {label} lies outside the range that the runs cover.",
            "Raise the budget: the next runs will go there.",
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
        where = _named(state, rival.theta)
        yield Doubt(
            "rival",
            f"The emulator predicts another mode near {where}. Runs have not confirmed it, so it is left out.",
            MORE_RUNS,
        )
