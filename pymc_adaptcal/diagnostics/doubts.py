"""Reasons not to trust a posterior yet, each with what to do about it."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import chi2, norm
from scipy.stats import t as student

from pymc_adaptcal.design import Fit, stopping
from pymc_adaptcal.diagnostics.codes import MORE_RUNS, UNRESOLVED, Doubt, in_order
from pymc_adaptcal.diagnostics.gaps import gap_doubts
from pymc_adaptcal.diagnostics.jumps import find_jump, runs_on_a_stair

_PULL_LEVEL = 2e-4
"""How often a truth at the very end of its prior is taken for one beyond it."""


def find_doubts(state: Fit) -> list[Doubt]:
    """The doubts, those that more runs cannot settle first."""
    return in_order([*_of_simulator(state), *gap_doubts(state), *_of_model(state), *_of_runs(state)])


def best_fit(state: Fit) -> float:
    """The misfit of the best run, or of the emulator's mean at the main mode if that is less."""
    return float(min(state.best_misfit, state.mode_misfit))


def _of_simulator(state: Fit) -> Iterator[Doubt]:
    n_data, roughness = len(state.observation.data), 0.0
    for block in state.suite:
        emulator = block.emulator
        if emulator.nugget > 1e-11 and not emulator.signature.stochastic:
            roughness += emulator.nugget * (emulator.variances @ block.own(state.likelihood.precision).sum(axis=1))
            precision = state.observation.precision[block.outputs]
            roughness += np.resize(emulator.basis.leftover, len(precision)) @ precision
    rough = roughness > 0.1 * n_data
    if count := runs_on_a_stair(state):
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
    if (share := max(_failing_share(state, simulator) for simulator in range(len(state.tables)))) > 0.1:
        yield Doubt(
            "failures",
            f"{share:.0%} of the posterior lies where the simulator fails, so it rests on extrapolation.",
            "Read the messages in the design group, then repair the solver or rule that region out with `bounds`.",
        )


def _failing_share(state: Fit, simulator: int) -> float:
    """How much of the posterior lies where runs fail, taking the calls in turn."""
    table, theta = state.tables[simulator], state.reported_theta[:, state.problem.layout.columns[simulator]]
    return float(np.mean(table.feasibility(table.signature.calls.query(theta)) < 0.2))


def _of_model(state: Fit) -> Iterator[Doubt]:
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
    output = state.suite.outputs(state.posterior.modes[0].theta[None])[0]
    residuals = state.observation.data - state.observation.whiten(output)[0]
    # Interleaved series, such as times × species, show their pattern one row apart.
    lags = {1, *(s.size // s.shape[0] for s in state.problem.layout.signatures if s.shape)}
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


def _pulls(state: Fit) -> list[str]:
    """The parameters that lie at an end of their prior, and that the data alone would take well beyond it.

    This is a Gauss–Newton step from the main mode, in its own standard errors.
    """
    likelihood, theta = state.likelihood, state.modes[0].theta
    if not state.problem.located:
        return []
    residuals, relative = likelihood.moments(theta[None])
    residuals, eye = residuals[0], np.eye(len(theta))
    inverse = likelihood.times(np.eye(len(residuals))[None], likelihood.inverse(relative))[0]
    ahead, behind = (
        likelihood.residuals(theta + step * eye / state.prior.scale.slope(theta)) for step in (1e-3, -1e-3)
    )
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
        f"{state.problem.layout.labels[i]} {'above' if step[i] > 0 else 'below'} {theta[i]:.3g}"
        for i in np.flatnonzero(outward)
    ]


def _of_runs(state: Fit) -> Iterator[Doubt]:
    posterior, theta = state.posterior, state.reported_theta
    if state.flat:
        yield Doubt(
            "flat",
            f"All {state.n_ok} runs fit the data alike, so the posterior is only the prior.",
            "Check that the parameters reach the solver. If its output is flat over most of the prior, narrow the "
            "prior or raise the budget.",
        )
    for table in stopping.uncovered(state):
        yield Doubt(
            "uncovered",
            f"{table.uncovered.max():.0%} of the prior of {table.signature.labels[table.uncovered.argmax()]} lies "
            "well beyond all runs, and may hold another mode.",
            "Raise the budget, and the next runs will go there. Or narrow that prior.",
        )
    for table, block in zip(state.tables, state.suite, strict=True):
        runs, own = table.inputs.theta, table.signature.calls.query(theta[:, block.columns]).theta
        outside = ((own < runs.min(axis=0)) | (own > runs.max(axis=0))).mean(axis=0)
        if outside.max() > 0.9:
            label = table.signature.labels[outside.argmax()]
            yield Doubt(
                "outside_runs",
                f"The posterior of {label} lies outside the range that the runs cover.",
                "Raise the budget: the next runs will go there.",
            )
    if not posterior.confirmed.any():
        yield Doubt(
            "unconfirmed",
            f"After {state.n_ok} runs, the emulator's error is still large beside the noise wherever the data "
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
    if stopping.is_descending(state):
        yield Doubt("descending", "The emulator predicts a clearly better fit than any run has shown.", MORE_RUNS)
    if mode := stopping.competing_mode(state):
        where = state.problem.layout.describe(mode.theta)
        yield Doubt(
            "rival",
            f"The emulator predicts another mode near {where}. Runs have not confirmed it, so it is left out.",
            MORE_RUNS,
        )
