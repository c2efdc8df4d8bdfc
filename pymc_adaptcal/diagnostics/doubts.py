"""Reasons not to trust a posterior yet, each with what to do about it."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design import FieldFit, Fit, stopping
from pymc_adaptcal.diagnostics.advice import is_lost, next_step, search_remarks
from pymc_adaptcal.diagnostics.codes import Doubt, in_order
from pymc_adaptcal.diagnostics.conflict import Observer, model_doubts, model_remarks
from pymc_adaptcal.diagnostics.field import field_doubts, field_remarks, reduction_remarks
from pymc_adaptcal.diagnostics.gaps import failing_share, gap_doubts
from pymc_adaptcal.diagnostics.interpolation import interpolation_doubts
from pymc_adaptcal.diagnostics.jumps import contradicting_runs, find_jump, runs_on_a_stair
from pymc_adaptcal.diagnostics.levels import level_doubts, level_remarks
from pymc_adaptcal.diagnostics.scatter import scatter_doubts
from pymc_adaptcal.diagnostics.seeds import seed_doubts, seed_remarks
from pymc_adaptcal.diagnostics.skew import skew_doubts, skew_remarks
from pymc_adaptcal.diagnostics.unobserved import unobserved_doubts, unobserved_remarks
from pymc_adaptcal.wording import counted, rounded

_REMOVE_THE_JUMP = (
    "Remove the jump, which a change of mesh or a switch in the code may cause, or calibrate each side on its own, "
    "with a prior that keeps to it."
)


def find_doubts(fit: Fit, observers: Sequence[Observer] = ()) -> list[Doubt]:
    """The doubts, those that more runs cannot settle first. The advice suits the `observers`."""
    if isinstance(fit, FieldFit):
        return in_order([*field_doubts(fit), *interpolation_doubts(fit)])
    of_simulator = [
        *_of_simulator(fit),
        *seed_doubts(fit),
        *gap_doubts(fit),
        *level_doubts(fit),
        *interpolation_doubts(fit),
    ]
    return in_order([*of_simulator, *model_doubts(fit, observers), *_of_runs(fit), *unobserved_doubts(fit)])


def find_remarks(fit: Fit, observers: Sequence[Observer] = ()) -> list[Doubt]:
    if isinstance(fit, FieldFit):
        return [*field_remarks(fit), *level_remarks(fit), *_wild_outputs(fit)]
    of_scatter = [*seed_remarks(fit), *skew_remarks(fit)]
    return [
        *model_remarks(fit, observers),
        *of_scatter,
        *level_remarks(fit),
        *_wild_outputs(fit),
        *reduction_remarks(fit),
        *search_remarks(fit),
        *unobserved_remarks(fit),
    ]


def _wild_outputs(fit: Fit) -> Iterator[Doubt]:
    """Where an output is observed, the misfit marks such a run as remote. Elsewhere nothing does."""
    for table, block in zip(fit.tables, fit.suite, strict=True):
        unseen = ~fit.observation.precision[block.outputs].reshape(-1, table.signature.run_size).any(axis=0)
        values = table.outputs[:, unseen]
        sizes = np.abs(values)
        wild = sizes > settings.WILD_OUTPUT * np.where(sizes > 0, sizes, np.inf).min(axis=0, initial=np.inf).clip(1e-6)
        if wild.any():
            yield Doubt(
                "wild_outputs",
                f"{counted(wild.any(axis=1).sum())} of {table.signature.name!r} returned values such as "
                f"{values[wild][0]:g} in outputs that are not observed, which can spoil the predictions of those.",
                "If that is a code for no data, return NaN there, which needs partial=True.",
            )


def _of_simulator(fit: Fit) -> Iterator[Doubt]:
    n_data = len(fit.observation.data)
    total = sum(stopping.roughness(fit, block) for block in fit.suite)
    rough = total > settings.ROUGH * n_data
    random = list(scatter_doubts(fit))
    yield from random
    if all(doubt.code != "non_gaussian_scatter" for doubt in random):
        yield from skew_doubts(fit)
    if any(doubt.code == "undeclared_stochastic" for doubt in random):
        pass  # Undeclared randomness already explains any roughness or jump.
    elif count := runs_on_a_stair(fit):
        yield Doubt(
            "discontinuity",
            f"The simulator is discontinuous: {count} of the best runs have different parameters and the very same "
            "output, and the next output is a step away.",
            "More runs will not help. Check that the parameters reach the solver with all their digits, and are "
            "not snapped to a grid.",
        )
    elif (jump := find_jump(fit)) and (jump.close or rough):
        yield Doubt(
            "discontinuity",
            f"{jump.description} The emulator is smooth, so the posterior near there is wrong.",
            _REMOVE_THE_JUMP,
        )
    elif rough and not is_lost(fit):
        jacobian = any(table.signature.any_jacobian for table in fit.tables)
        yield Doubt(
            "solver_noise",
            f"The simulator's output is rough: its scatter about a smooth function is "
            f"{rounded(np.sqrt(total / n_data))} times the data's noise.",
            "Tighten the solver's tolerances or write more digits. If the output jumps, keep the priors to one "
            f"side of the jump. If it is random, give the Simulator stochastic=True{' and no Jacobian' * jacobian}.",
        )
    elif len(rows := contradicting_runs(fit)):
        run = fit.tables[0].ok[rows[0]]
        yield Doubt(
            "discontinuity",
            f"Run {run.id} lies within the posterior, at {fit.problem.layout.describe(run.theta)}, yet its misfit is "
            f"{fit.misfits[0][rows[0]]:.0f} where the best run's is {fit.best_misfit:.0f}. The output jumps there, "
            "which the emulator cannot follow.",
            _REMOVE_THE_JUMP,
        )
    if (share := max(failing_share(fit, simulator) for simulator in range(len(fit.tables)))) > settings.MUCH_FAILING:
        yield Doubt(
            "failures",
            f"{share:.0%} of the posterior lies where the simulator fails, so it rests on extrapolation.",
            "Read the runs' messages, then repair the solver, or rule that region out with `bounds` or the prior.",
        )


def _of_runs(fit: Fit) -> Iterator[Doubt]:
    posterior = fit.posterior
    theta = fit.reported_theta
    remedy = next_step(fit)
    if fit.flat:
        yield Doubt(
            "flat",
            f"All {fit.n_ok} runs fit the data alike, so the posterior is only the prior.",
            "Check that the parameters reach the solver. If its output is flat over most of the prior, narrow the "
            "prior or raise the budget.",
        )
    for table in stopping.uncovered(fit):
        yield Doubt(
            "uncovered",
            f"{table.uncovered.max():.0%} of the prior of {table.signature.labels[table.uncovered.argmax()]} lies "
            "well beyond all runs, and may hold another mode.",
            "Raise the budget, and the next runs will go there. Or narrow that prior.",
        )
    for table, block in zip(fit.tables, fit.suite, strict=True):
        runs = table.inputs.theta
        own = table.signature.calls.query(theta[:, block.columns]).theta
        outside = ((own < runs.min(axis=0)) | (own > runs.max(axis=0))).mean(axis=0)
        if outside.max() > settings.OUTSIDE_RUNS:
            label = table.signature.labels[outside.argmax()]
            yield Doubt(
                "outside_runs",
                f"The posterior of {label} lies outside the range that the runs cover.",
                remedy,
            )
    if not posterior.confirmed.any():
        yield Doubt(
            "unconfirmed",
            f"After {fit.n_ok} runs, the emulator is still too inaccurate, compared with the noise, wherever the "
            "simulator might fit the data.",
            remedy,
        )
        return
    if fit.kl_estimate > fit.kl_limit:
        yield Doubt(
            "unresolved",
            f"The posterior may still be {fit.kl_estimate:.2g} nats from the true one; below {fit.kl_limit:.2g} is "
            "good. (A shift of one standard deviation is 0.5 nats.)",
            remedy,
        )
    elif not stopping.is_resolved(fit):
        yield Doubt(
            "unresolved",
            f"The posterior's estimated error has only just fallen, from {fit.warm.kl_estimate:.2g} to "
            f"{fit.kl_estimate:.2g} nats. A few more runs must confirm that.",
            remedy,
        )
    if not stopping.is_safe(fit) and stopping.is_descending(fit):
        yield Doubt("descending", "The emulator predicts a clearly better fit than any run has shown.", remedy)
    if mode := stopping.competing_mode(fit):
        where = fit.problem.layout.describe(mode.theta)
        yield Doubt(
            "rival",
            f"The emulator predicts another mode near {where}. Runs have not confirmed it, so it is left out.",
            remedy,
        )
