"""Which level each run is made at. The search is coarse; fine runs anchor the correction, and confirm the basins."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.kl import KLState, Move, Step
from pymc_adaptcal.design.policy import Batch, Policy
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.emulator.coarse import MIN_FINE_RUNS, why_dropped
from pymc_adaptcal.posterior.witnesses import has_run
from pymc_adaptcal.spec import limits
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import Request

_ANCHOR, _PAIR = "anchor", "pair"
"""The sources of a fine run at a mode, and of a coarse run at a fine one's θ."""
_NEGLIGIBLE_GAIN = 1e-4
"""What is left of a budget after the last fine run goes on coarse runs only while they gain more nats than this."""


class Levels(Policy):
    """Follows a `policy` that knows of levels only through their gain per cost."""

    def __init__(self, policy: Policy) -> None:
        self.policy, self.State = policy, policy.State  # type: ignore[misc]

    def propose(self, rng: np.random.Generator, state: Any, fit: Fit, batch: Batch) -> tuple[Batch, Any]:
        tables = {table.signature.name: table for table in fit.tables}
        while batch.open([table.signature for table in fit.tables]):
            trial, after = self.policy.propose(rng, state, fit, replace(batch, size=len(batch) + 1))
            request, place = trial.requests[-1], len(fit.runs) + len(batch)
            if request.source != Move.DESCENT and (anchor := _anchor(fit, batch)):
                request, after = anchor, _noted(state, place)
            table = tables[request.simulator]
            if not table.signature.coarse:
                batch, state = replace(trial, size=batch.size), after
                continue
            if not (level := _level(fit, table, batch, request, trial.criterion)):
                break
            request, state = replace(request, level=level), after
            batch = batch.including(table.signature, request, trial.criterion)
            if level == "fine" and _lacks_twin(fit, table, batch, request):
                batch = batch.including(table.signature, replace(request, level="coarse", source=_PAIR))
                state = _noted(state, place + 1)
        return batch, state

    def has_searched(self, state: Any, fit: Fit) -> bool:
        return self.policy.has_searched(state, fit)


def _noted(state: Any, place: int) -> Any:
    """So that the run does not pass for one that was placed without regard to the data."""
    return state.after(Step(place, Move.SHAPE)) if isinstance(state, KLState) else state


def _anchor(fit: Fit, batch: Batch) -> Request | None:
    """A fine run at the best mode that has only coarse ones. Other modes wait until the main one is confirmed."""
    modes = fit.modes if fit.posterior.confirmed[0] else fit.modes[:1]
    theta = np.array([mode.theta for mode in fit.modes])
    for block, table in zip(fit.suite, fit.tables, strict=True):
        if not block.emulator.inputs.coarse.any() or not batch.affords(table.signature):
            continue
        runs = Query.joined([table.inputs, batch.planned(table)])
        fine, coarse = (has_run(fit.likelihood, block, theta, runs[rows]) for rows in (~runs.coarse, runs.coarse))
        # Until there is a fine run, the emulator's error hides the posterior, and no other move makes sense.
        coarse[0] |= fit.problem.measured and runs.coarse.all()
        wanted = coarse & ~fine & (table.feasibility(Query.fine(theta[:, block.columns])) > 0.5)
        for row in np.flatnonzero(wanted[: len(modes)]):
            if modes[row].cost < modes[0].cost + settings.COMPETING_MODE:
                return Request(table.signature.name, theta[row, block.columns], table.signature.sites[0], _ANCHOR)
    return None


def _level(fit: Fit, table: Table, batch: Batch, request: Request, gain: float) -> str | None:
    """None if no run is both affordable and worth making."""
    signature, fine = table.signature, "fine" if batch.affords(table.signature) else None
    if not _is_open(fit, table, batch, request) or request.source == _ANCHOR:
        return fine
    made = table.domain.query([*table.ok, *table.pending, *batch.of(table)])
    owed = MIN_FINE_RUNS - np.sum(~made.coarse)
    if fine and batch.left - signature.price("coarse") < owed * signature.cost <= batch.left + 1e-9:
        return fine
    if request.source != Move.SHAPE:
        return "coarse"
    return request.level if fine or not gain < _NEGLIGIBLE_GAIN else None


def _is_open(fit: Fit, table: Table, batch: Batch, request: Request) -> bool:
    """Whether the coarse model may be run at this θ."""
    signature, hyperparameters = table.signature, fit.hyperparameters[fit.tables.index(table)]
    if not signature.coarse or why_dropped(hyperparameters) or not batch.affords(signature, "coarse"):
        return False
    to_come = 0 if np.isinf(batch.left) else batch.left / min(table.signature.cost for table in fit.tables)
    query = table.domain.query([replace(request, level="coarse")])
    return len(fit.runs) + len(batch) + to_come + 1 <= limits.MAX_RUNS and table.feasibility(query)[0] > 0.3


def _lacks_twin(fit: Fit, table: Table, batch: Batch, request: Request) -> bool:
    runs = table.domain.query([*table.made, *batch.of(table)])
    return _is_open(fit, table, batch, request) and not (runs.theta[runs.coarse] == request.theta).all(axis=1).any()
