"""Whole runs at the posterior, where the added runs lack outputs that the model now observes.

Gaps are filled and then count as run, so neither the gain nor `kl_estimate` asks for these runs.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.design.turn import Purpose, Turn
from pymc_adaptcal.emulator.training import near_misfit


def complete_added_runs(turn: Turn) -> Turn | None:
    """Until p + 1 whole runs fit the data, as a linear map needs, run a draw that is far from those that do."""
    fit = turn.fit
    for simulator, (table, block) in enumerate(zip(fit.tables, fit.suite, strict=True)):
        signature = table.signature
        if not table.gaps.any() or "fine" not in turn.levels(simulator):
            continue
        observed = fit.observation.precision[block.outputs].reshape(-1, signature.run_size).any(axis=0)
        lacking = table.gaps[:, observed].any(axis=1)
        near = fit.ranking.excess[simulator] <= near_misfit(signature.n_params)
        added = np.array([run.cost == 0 for run in table.ok])
        whole = near & ~lacking & ~table.inputs.coarse
        planned = turn.batch.planned(table)
        wanted = signature.n_params + 1
        # With `partial` the new runs may end early too.
        tried = sum(turn.notes.purpose(run) == Purpose.COMPLETE for run in turn.runs(table))
        if not (near & lacking & added).any() or whole.sum() + len(planned) >= wanted or tried >= wanted:
            continue
        points = fit.posterior.around(fit.modes[0], settings.COMPLETION_DRAWS, turn.rng)
        candidates = signature.calls.query(fit.prior.evaluate(points)[1][:, block.columns])
        scaled = table.domain.scaled(candidates)
        known = np.vstack([table.domain.scaled(table.inputs[whole]), table.domain.scaled(planned)])
        whiten = np.linalg.pinv(scaled - scaled.mean(axis=0))
        distances = cdist(scaled @ whiten, known @ whiten).min(axis=1, initial=np.inf)
        row = int(distances.argmax())
        call = row % len(signature.calls)
        return turn.plus(Purpose.COMPLETE, simulator, candidates.theta[row], call=call, level="fine")
    return None
