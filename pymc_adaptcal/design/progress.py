"""How far a design is from a trusted posterior, whether it is getting closer, and how many more runs that will take."""

import math

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit


def shortfall(fit: Fit) -> float:
    """`kl_estimate` over its limit. It saturates until the main mode is confirmed, so there the error stands in."""
    posterior = fit.posterior
    return max(fit.kl_estimate, 0.0 if posterior.confirmed[0] else float(posterior.errors[0])) / fit.kl_limit


def last_progress(fit: Fit) -> list[float]:
    """The good runs, the shortfall and the best misfit, when one of these two last halved.

    It is empty while the posterior is resolved, so that a mode which is found later starts afresh.
    """
    now = [fit.n_ok, shortfall(fit), fit.best_misfit]
    if now[1] <= 1.0:
        return []
    last = fit.warm.progress
    return now if not last or now[1] < last[1] / 2 or now[2] < last[2] / 2 else last


def idle_runs(fit: Fit) -> int:
    """The runs since the last progress if the design has stalled, or else zero.

    A noisy simulator's error only halves as its runs double, so it never counts as stalled.
    """
    last = last_progress(fit)
    if not last or _is_noisy(fit):
        return 0
    idle = fit.n_ok - int(last[0])
    return idle if idle >= max(fit.n_ok / 2, settings.STALLED * (fit.problem.layout.width + 1)) else 0


def runs_needed(fit: Fit) -> int:
    """About how many more runs a trusted posterior takes, after n of them.

        c·√(n·(p + 1))·log(shortfall)^k

    That is a regression on designs that were followed to their end. Where one run is not the model's whole output,
    n / 2 takes the place of p + 1. The error of a noisy simulator falls as 1 / n, and is extrapolated that way.
    """
    n = fit.n_ok
    short = max(shortfall(fit), 1.5)
    if _is_noisy(fit):
        return math.ceil(n * (min(short, settings.MAX_GROWTH) - 1.0))
    unit = fit.problem.layout.width + 1 if fit.problem.runs_have_misfits else n / 2
    return math.ceil(settings.NEED_FACTOR * math.sqrt(n * unit) * math.log(short) ** settings.NEED_POWER)


def _is_noisy(fit: Fit) -> bool:
    return any(map(fit.is_noisy, range(len(fit.tables))))
