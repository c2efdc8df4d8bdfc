"""Which emulator a simulator with Jacobians gets."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gradients.check import find_fault
from pymc_adaptcal.emulator.gradients.fitting import fit
from pymc_adaptcal.emulator.training import Hyperparameters, Training


def fit_gradients(
    options: Options,
    plain: Callable[[Training, Hyperparameters | None], tuple[Emulator, Hyperparameters]],
    runs: Training,
    start: Hyperparameters | None,
    optimize: bool,
) -> tuple[Emulator, Hyperparameters]:
    """Conditioned on the Jacobians, unless most runs lack one or they have a `fault`. Then it is the `plain` one."""
    assert runs.jacobians is not None
    start, count = start or {}, np.isfinite(runs.jacobians).all(axis=(1, 2)).sum()
    fault = find_fault(runs) if optimize else start.get("fault")
    # The plain emulator learns more of the geometry, which outweighs a few Jacobians among many runs.
    if fault or 4 * count * (runs.signature.n_params + 1) <= len(runs.ids):
        emulator, found = plain(replace(runs, jacobians=None), start.get("values"))
        return emulator, {"values": found, "fault": fault}
    emulator, found = fit(options, runs, start.get("gradients"), optimize=optimize)
    return emulator, {"gradients": found}
