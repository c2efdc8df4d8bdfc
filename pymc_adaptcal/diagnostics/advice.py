"""What to do about a posterior that the runs have not resolved, or whose other modes they have not looked for."""

from collections.abc import Iterator

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design import Fit, progress
from pymc_adaptcal.design.search_moves import fits_poorly, lacking_scouts
from pymc_adaptcal.design.stopping import roughness
from pymc_adaptcal.diagnostics.codes import KEEP_RUNS, Doubt
from pymc_adaptcal.wording import counted

_NAMED = 3
"""The most parameters that a ridge is described by."""


def next_step(fit: Fit) -> str:
    """The runs that are still needed, or why more of them have stopped helping."""
    if idle := progress.idle_runs(fit):
        return (
            f"The design has stalled: the last {idle} runs have not halved its error, so more are unlikely to help. "
            f"{_cause_of_stall(fit)}"
        )
    needed = progress.runs_needed(fit)
    return (
        f"Raise the budget: it should take about {counted(needed, 'more run')}, give or take a factor of two. "
        f"Lower `tol` if that stopped the runs. {KEEP_RUNS}"
    )


def search_remarks(fit: Fit) -> Iterator[Doubt]:
    if not fit.confirmed_modes or not (searches := lacking_scouts(fit)):
        return
    cause = "The runs ended before the search for other modes did."
    if any(search.folds for search in searches):
        cause += " Distant parameters give similar outputs, so there may well be one."
    yield Doubt("unsearched", cause, 'Go on with tol="auto" and a larger budget, which stops once the search is done.')


def is_lost(fit: Fit) -> bool:
    """Whether no run explains most of the data. An output that swings fast over a wide prior then passes for rough."""
    data = fit.observation.data
    unexplained = fit.best_misfit > settings.UNEXPLAINED * len(data) * data.var()
    return unexplained and fits_poorly(fit) and not fit.confirmed_modes


def _cause_of_stall(fit: Fit) -> str:
    """The first of these that the runs bear out: a rough solver, no fit, a ridge, many modes."""
    scatter = np.sqrt(sum(roughness(fit, block) for block in fit.suite) / len(fit.observation.data))
    if scatter > settings.STALLING_SCATTER and not is_lost(fit):
        return (
            f"The likely cause is solver noise: the output scatters about a smooth function by {scatter:.2g} times "
            "the data's noise. Tighten the solver's tolerances, or write more digits."
        )
    if fits_poorly(fit):
        return (
            "No run comes near the data, so the likely cause is too wide a prior, or a model that cannot fit them. "
            "Narrow the priors around values that are known to fit roughly, and look at ac.plot_fit."
        )
    if len(fit.modes) > settings.MANY_MODES:
        return (
            f"The likely cause is that the runs are shared among {len(fit.modes)} modes. Narrow the priors to the "
            "ones that you believe, or order the parameters that can change places."
        )
    if names := _ridge(fit):
        return (
            f"The likely cause is a sloppy ridge: the data hardly fix one combination of {', '.join(names)}, and the "
            "emulator must be accurate all along it. Fix one of them, or narrow their priors."
        )
    return (
        "The likely cause is solver noise, or an output with kinks or small jumps. Tighten the solver's tolerances, "
        'and look at ac.validate. For kinks, try ac.GP(kernel="matern32").'
    )


def _ridge(fit: Fit) -> list[str]:
    """The parameters along the posterior's longest axis, if that is nearly the prior's and far longer than another."""
    if not fit.problem.runs_have_points:
        return []
    scaled = fit.prior.scale(fit.reported_theta) / fit.prior.scaled_sd
    _, sizes, axes = np.linalg.svd((scaled - scaled.mean(axis=0)) / np.sqrt(len(scaled)), full_matrices=False)
    if sizes[0] < max(settings.RIDGE_LENGTH, settings.RIDGE_RATIO * sizes[-1]):
        return []
    loadings = np.abs(axes[0])
    labels = fit.tables[0].signature.labels
    return [labels[row] for row in np.argsort(-loadings)[:_NAMED] if loadings[row] > loadings.max() / 3]
