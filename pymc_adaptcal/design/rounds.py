"""A field's runs: rounds of draws, first from the prior and then from the posterior so far.

Draws vary in all directions, so they both resolve the slopes and measure what is left unresolved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit, Unready
from pymc_adaptcal.design.field import FieldFit
from pymc_adaptcal.design.policy import Batch
from pymc_adaptcal.design.start import INITIAL, Plan
from pymc_adaptcal.design.turn import Purpose, Turn
from pymc_adaptcal.posterior.field import FieldPrior
from pymc_adaptcal.spec.limits import MIN_RUNS
from pymc_adaptcal.spec.run import Request, Run
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True)
class FirstRound:
    """Takes the place of `Start`. `initial` is the user's size, and such a start spans the whole prior."""

    initial: int | None

    def propose(
        self, rng: np.random.Generator, plan: Plan, fit: Fit | Unready, batch: Batch, budgeted: bool
    ) -> tuple[Batch, Plan]:
        prior = fit.problem.prior
        assert isinstance(prior, FieldPrior)
        (table,) = fit.tables
        signature = table.signature
        level = signature.first_level
        sloped = signature.has_jacobian(level)
        size = self.initial or (MIN_RUNS if sloped else settings.FIELD_ROUND)
        lacking = size - sum(run.level == level for run in [*table.ok, *table.pending])
        if lacking <= 0 and fit.ready:
            return batch, plan
        # Two runs a short step apart check the Jacobian.
        width = 1.0 if self.initial else settings.FIELD_FIRST_WIDTH / (3 if sloped else 1)
        draws = prior.field.draw(_whole_batches(lacking, batch) if budgeted else batch.size, rng)
        log_prior, theta = prior.evaluate(prior.mean + width * (draws - prior.mean))
        for row in np.where(np.isfinite(log_prior)[:, None], theta, prior.evaluate(draws)[1]):
            if batch.affords(signature, level):
                batch = batch.plus(signature, row, INITIAL, level=level)
        return batch, plan


def draw_a_round(turn: Turn) -> Turn | None:
    """Make runs at draws of a field's posterior. With a coarse model, half of the cost goes on fine runs beside it."""
    fit = turn.fit
    if not isinstance(fit, FieldFit):
        return None
    (table,) = fit.tables
    signature = table.signature
    level = turn.levels(0)[0]
    count = _size(turn, fit, level)
    # While the runs miss by far, a full step would rest on a plane that does not reach that far.
    miss = float(np.median(fit.misfits[0][-settings.FIELD_ROUND :])) - fit.mode_misfit
    tempering = max(miss / len(fit.observation.data) / settings.FIELD_STRIDE, 1.0)
    points = fit.field.moved(fit.field.prior.field.draw(count, turn.rng), turn.rng, tempering)
    batch = turn.batch
    draws = list(fit.prior.evaluate(points)[1])
    while len(batch) < batch.size or math.isfinite(batch.left):
        runs: list[Run | Request] = [*table.made, *batch.requests]
        if level == "coarse" and _owes_a_fine_run(signature, runs) and batch.affords(signature):
            batch = batch.plus(signature, runs[-1].theta, Purpose.PAIR.value)
        elif draws and batch.affords(signature, level):
            batch = batch.plus(signature, draws.pop(0), Purpose.WAVE.value, fit.kl_estimate, level=level)
        else:
            break
    return replace(turn, batch=batch)


def _owes_a_fine_run(signature: Signature, runs: Sequence[Run | Request]) -> bool:
    """Whether the latest run is coarse, and the coarse ones have cost more than the fine ones."""
    coarse = sum(run.level == "coarse" for run in runs)
    return runs[-1].level == "coarse" and (len(runs) - coarse) * signature.cost < coarse * signature.price("coarse")


def _size(turn: Turn, fit: FieldFit, level: str) -> int:
    """Without a budget, only what is asked for, since a field is too large to wait in the checkpoint."""
    batch = turn.batch
    (table,) = fit.tables
    if math.isinf(batch.left):
        return batch.size - len(batch)
    least = MIN_RUNS if fit.emulator.uses_jacobians else settings.FIELD_ROUND
    made = sum(run.level == level for run in table.made)
    return _whole_batches(max(least, math.ceil(settings.WAVE_GROWTH * made)), batch)


def _whole_batches(count: int, batch: Batch) -> int:
    return max(math.ceil(count / batch.size), 1) * batch.size
