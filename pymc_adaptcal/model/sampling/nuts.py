"""Sampling again with more effort, until the chains converge."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.model.sampling.chain import Plan
from pymc_adaptcal.model.sampling.convergence import Convergence
from pymc_adaptcal.model.sampling.interrupts import Interrupts
from pymc_adaptcal.model.sampling.options import SamplerOptions, limits_depth
from pymc_adaptcal.model.sampling.traces import statistic

_NEEDLESS = (
    "Numba will use object mode",
    "Loop fusion failed",
    "PyTensor could not link to a BLAS",
    "More chains",
    "Found chain dimension",
)
"""The starts of warnings. ArviZ gives the last two for a chain with hardly any draws."""
_USUAL_DEPTH = 10
"""Every sampler's own limit on the doublings of a trajectory."""


class Sampler(Protocol):
    def sample(self, plan: Plan) -> Any: ...

    def learn(self, idata: Any) -> None: ...


class Attempt(NamedTuple):
    """The last of `number` attempts."""

    idata: Any
    convergence: Convergence
    number: int
    thinning: int


def until_converged(
    sampler: Sampler, options: SamplerOptions, judge: Callable[[Any], Convergence], interrupts: Interrupts
) -> Attempt:
    """Ctrl-C in a further attempt gives its draws if they are the better, and otherwise those of the one before."""

    def attempted(plan: Plan, number: int) -> Attempt:
        interrupts.allow()  # `pm.sample` stops only for the exception.
        idata = sampler.sample(plan)
        interrupts.defer()
        return Attempt(idata, judge(idata), number, plan.thinning)

    plan = options.plan
    last = attempted(plan, 1)
    wanted = options.chains * plan.draws
    # A callback can end the chains early, with no signal.
    while options.repeats and last.convergence.draws == wanted and not interrupts.pressed:
        if not (further := _with_more_effort(plan, last, limits_depth(options.plan.settings))):
            break
        plan = further
        try:
            interrupts.allow()
            sampler.learn(last.idata)
            attempt = attempted(plan, last.number + 1)
        except KeyboardInterrupt:
            interrupts.defer()
            break
        if attempt.convergence.draws < wanted:
            return attempt if attempt.convergence.ess > last.convergence.ess else last
        last = attempt
    return last


def _with_more_effort(plan: Plan, last: Attempt, limited: bool) -> Plan | None:
    """None if the chains have converged, or if more effort would be too much or no use.

    Unless the user has `limited` the trajectories, they may grow only so much, in case the step size collapses.
    """
    result = last.convergence
    if result.passed or last.number == settings.MAX_ATTEMPTS:
        return None
    more = _longer(result, first=last.number == 1)
    steps = max(statistic(last.idata, "n_steps").mean(), 1.0)
    affordable = settings.MAX_STEPS / steps
    thinning = int(min(plan.thinning * more, settings.MAX_THINNING, affordable))
    if thinning < plan.thinning or (last.number > 1 and thinning == plan.thinning and not result.mixed):
        return None
    accept = plan.settings.get("target_accept", 0.8)
    if not result.smooth:
        excess = result.divergences / settings.MAX_DIVERGENCES
        accept = 1.0 - (1.0 - accept) / float(np.clip(2.0 * excess, *settings.FEWER_REJECTIONS))
    tune = max(plan.tune, settings.FURTHER_TUNING * last.number)
    nuts = {**plan.settings, "target_accept": accept}
    if not limited:
        nuts["max_treedepth"] = min(math.ceil(math.log2(settings.FURTHER_LENGTH * steps)), _USUAL_DEPTH)
    return plan._replace(tune=tune, settings=nuts, thinning=thinning)


def _longer(result: Convergence, *, first: bool) -> int:
    """The factor on the chains' length. An attempt that falls just short is wasted, so it aims past the need."""
    # Chains that diverged kept out of the slowest part, which flatters their effective sample size.
    aim = (2.0 if result.smooth else 3.0) * result.wanted_ess
    shortfall = aim / result.ess if result.ess > 0 else math.inf
    most = 3 if first else 4  # The first refit does part of the work.
    return max(round(min(shortfall, most)), 1 if result.mixed else 2)


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back what the user cannot act on. PyMC's warnings about convergence get through."""

    def matters(record: logging.LogRecord) -> bool:
        advice = record.name == "pymc.stats.convergence" and not record.getMessage().startswith("We recommend")
        return advice or record.levelno >= logging.WARNING

    loggers = [logging.getLogger(name) for name in ("pymc.sampling.mcmc", "pymc.stats.convergence")]
    for logger in loggers:
        logger.addFilter(matters)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            for message in _NEEDLESS:
                warnings.filterwarnings("ignore", message=message)
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"pymc\.step_methods")
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(matters)
