"""One repeated run, which tells a random simulator that was not declared so from one that is only rough."""

import numpy as np

from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.policy import Batch
from pymc_adaptcal.emulator import Block
from pymc_adaptcal.spec.run import Request

REPEAT = "repeat"
ROUGH = 0.1
"""The `roughness` for each datum, above which it matters."""
_UNSETTLED = 0.1
_MIN_RUNS = 6
"""Times p + 1. With fewer runs, a smooth simulator often looks rough."""


def roughness(fit: Fit, block: Block) -> float:
    """What the scatter of a deterministic simulator about a smooth function adds to a misfit."""
    emulator = block.emulator
    if emulator.nugget <= 1e-11 or emulator.signature.stochastic:
        return 0.0
    precision = fit.observation.precision[block.outputs]
    seen = emulator.nugget * (emulator.variances @ block.own(fit.likelihood.precision).sum(axis=1))
    return float(seen + np.resize(emulator.basis.leftover, len(precision)) @ precision)


def with_repeat(batch: Batch, fit: Fit) -> Batch:
    """With the best run again, of a simulator that looks rough or will not settle, and has had none repeated."""
    for table, block, costs in zip(fit.tables, fit.suite, fit.costs, strict=True):
        signature, fine = table.signature, np.flatnonzero(~table.inputs.coarse)
        due = len(fine) >= _MIN_RUNS * (signature.n_params + 1) and batch.affords(signature)
        if not due or signature.stochastic or table.domain.query(table.made).repeats.any():
            continue
        # Short length scales can hide a scatter, but then the posterior never resolves.
        if roughness(fit, block) > ROUGH * len(fit.observation.data) or fit.kl_estimate > _UNSETTLED:
            row = fine[costs[fine].argmin()]
            run = table.ok[row]
            request = Request(signature.name, run.theta, table.inputs.sites[row], REPEAT, member=run.member)
            return batch.including(signature, request, 0.0)
    return batch
