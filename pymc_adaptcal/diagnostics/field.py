"""What can be trusted of a field's posterior. Its joint distribution cannot, so the checks are of its marginals."""

from collections.abc import Iterator

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design import FieldFit, Fit
from pymc_adaptcal.diagnostics.codes import MORE_RUNS, Doubt
from pymc_adaptcal.diagnostics.conflict import misfit_limit
from pymc_adaptcal.diagnostics.levels import jacobian_doubts
from pymc_adaptcal.emulator import fine_runs_needed
from pymc_adaptcal.wording import counted, rounded


def field_doubts(fit: FieldFit) -> Iterator[Doubt]:
    yield from jacobian_doubts(fit)
    yield from _of_endings(fit)
    if fit.flat:
        cause = f"All {fit.n_ok} runs fit the data alike, so the posterior is only the prior."
        yield Doubt("flat", cause, "Check that the field reaches the solver.")
    if fit.emulator.inputs.coarse.all():
        needed = fine_runs_needed(fit.tables[0].signature)
        cause = "The posterior rests on the coarse model: too few fine runs have been made to correct it."
        yield Doubt("unconfirmed", cause, f"Raise the budget, so that it pays for well over {needed} fine runs.")
    elif fit.is_untested:
        cause = f"Only {fit.near.sum()} independent runs lie near the posterior, too few to measure the error there."
        yield Doubt("unconfirmed", cause, MORE_RUNS)
    else:
        yield from _of_model(fit)
    if fit.lag > settings.FIELD_LAG:
        yield Doubt("outside_runs", "The posterior lies apart from the latest runs, so it may move on.", MORE_RUNS)
    if fit.kl_estimate > fit.kl_limit:
        name = max(fit.cell_errors, key=fit.cell_errors.__getitem__)
        yield Doubt(
            "unresolved",
            f"The means of {name!r} may be off by {fit.worst_error:.2g} of their sds; below {settings.FIELD_ERROR:g} "
            "is good. Its intervals allow for that, and are wider than they need be.",
            MORE_RUNS,
        )
    if fit.unobserved_error > settings.FIELD_OUTPUT_ERROR:
        cause = f"The means of outputs that no data observe may be off by {fit.unobserved_error:.2g} of their sds."
        yield Doubt("unobserved_error", cause, MORE_RUNS)


def field_remarks(fit: FieldFit) -> Iterator[Doubt]:
    count = len(fit.observation.data)
    yield Doubt(
        "field",
        f"Runs near the posterior have a misfit of about {np.median(fit.misfits[0][fit.near]):.0f} for {count} data, "
        "and so would a single draw of the field. No run has looked for other modes.",
        "Use the intervals of its cells and of the outputs. For a new output, call ac.forecast, or return it from fn.",
    )


def reduction_remarks(fit: Fit) -> Iterator[Doubt]:
    if (reduction := fit.problem.reduction) and (ids := reduction.foreign):
        yield Doubt(
            "foreign_runs",
            f"Not using {counted(len(ids))}, such as run {ids[0]}, whose field the model's variables cannot give.",
            "If they should count, give the field a prior that holds them, such as one with more weights.",
        )


def _of_endings(fit: FieldFit) -> Iterator[Doubt]:
    """The runs near the posterior are draws from it, so the share of them that fails is the posterior's too."""
    (table,) = fit.tables
    first = table.ids[fit.near].min()
    ended = [run for run in table.made if run.finished and run.level == "fine" and run.id >= first]
    if ended and (share := np.mean([run.status != "ok" for run in ended])) > settings.MUCH_FAILING:
        yield Doubt(
            "failures",
            f"{share:.0%} of the runs near the posterior failed, so it rests partly on extrapolation.",
            "Read the runs' messages, then repair the solver, or keep the field's prior to what it can solve.",
        )
    gaps = table.gaps[fit.near][:, fit.observation.precision > 0] if table.gaps.any() else np.zeros((1, 1))
    limit = settings.FIELD_MISSING_PARTIAL if table.signature.partial else settings.FIELD_MISSING
    if (share := gaps.mean(axis=0).max()) > limit:
        yield Doubt(
            "missing_outputs",
            f"{share:.0%} of the runs near the posterior leave out an observed value, so it rests on the others.",
            "Let the solver run on past the ending, or leave those data out.",
        )


def _of_model(fit: FieldFit) -> Iterator[Doubt]:
    """The misfit and the prior's penalty at the mode add up to a χ² with a degree of freedom for each datum."""
    count = len(fit.observation.data)
    prior = fit.field.prior
    penalty = np.sum(prior.root.whiten(fit.modes[0].point - prior.mean) ** 2) * (not len(prior.ties[0]))
    if fit.mode_misfit + penalty <= misfit_limit(count):
        return
    if penalty > fit.mode_misfit:
        yield Doubt(
            "prior_conflict",
            f"The data ask for a field that is {rounded(np.sqrt(penalty / count))} times as far from the prior's "
            "mean as the prior and the noise allow.",
            "Widen the field's prior, let it be rougher, or check the units and the noise. The runs so far stay valid.",
        )
    else:
        yield Doubt(
            "misfit",
            f"The best field misses the data by {rounded(np.sqrt(fit.mode_misfit / count))} times the allowed noise.",
            "Make the noise unknown or larger, or let the field's prior be rougher. The runs so far stay valid.",
        )
