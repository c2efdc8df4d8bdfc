"""Runs that are made twice, to tell a random simulator from a deterministic one."""

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design.stopping import roughness
from pymc_adaptcal.design.turn import Purpose, Turn


def replicate_a_noisy_run(turn: Turn) -> Turn | None:
    """Replicate the likeliest run of a stochastic simulator whose scatter is untested. The first time, the next too."""
    fit = turn.fit
    for simulator, table in enumerate(fit.tables):
        if is_scatter_tested(turn, simulator):
            continue
        first = not table.domain.query(table.made).repeats.any()
        after = turn
        for row in np.argsort(fit.costs[simulator], kind="stable")[: 1 + first]:
            if after.batch.affords(table.signature, table.ok[row].level):
                after = after.plus_again(Purpose.REPLICATE, simulator, row, fit.kl_estimate / len(table.made))
        if after is not turn:
            return after
    return None


def is_scatter_tested(turn: Turn, simulator: int) -> bool:
    """Whether replicates have shown a scatter, or have lately shown none: it may appear only near the posterior."""
    table = turn.fit.tables[simulator]
    if not table.signature.stochastic:
        return True
    repeats = table.domain.query(turn.runs(table)).repeats
    return bool(repeats[0 if turn.fit.is_noisy(simulator) else len(repeats) // 2 :].any())


def repeat_a_rough_run(turn: Turn) -> Turn | None:
    """Repeat the best run, once, of a simulator that is declared deterministic but looks rough or will not settle."""
    fit = turn.fit
    for simulator, (table, block) in enumerate(zip(fit.tables, fit.suite, strict=True)):
        signature = table.signature
        fine = np.flatnonzero(~table.inputs.coarse)
        if signature.stochastic or len(fine) < settings.REPEAT_AFTER * (signature.n_params + 1):
            continue
        if not turn.batch.affords(signature) or table.domain.query(turn.runs(table)).repeats.any():
            continue
        # Short length scales can hide a scatter, but then the posterior never resolves.
        if roughness(fit, block) > settings.ROUGH * len(fit.observation.data) or fit.kl_estimate > settings.UNRESOLVED:
            return turn.plus_again(Purpose.REPEAT, simulator, fine[fit.costs[simulator][fine].argmin()], 0.0)
    return None
