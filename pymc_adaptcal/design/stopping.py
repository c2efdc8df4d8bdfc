"""What more runs should still look into. `tol` waits for these, and the diagnostics put them into words."""

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.descent import descend, worthwhile
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.posterior.modes import Mode


def is_searching(fit: Fit) -> bool:
    """Whether the runs have yet to find or confirm the places that matter, whatever `kl_estimate` is."""
    if fit.flat or uncovered(fit) or not fit.posterior.confirmed.any():
        return True
    return competing_mode(fit) is not None or is_descending(fit)


def uncovered(fit: Fit) -> list[Table]:
    """The simulators for which much of some parameter's prior lies beyond all runs."""
    return [table for table in fit.tables if table.uncovered.max() > settings.UNCOVERED]


def is_descending(fit: Fit) -> bool:
    """Whether the emulator predicts a clearly better fit than any run has shown."""
    return fit.problem.measured and worthwhile(fit, descend(fit, fit.likelihood, fit.best, np.inf))


def competing_mode(fit: Fit) -> Mode | None:
    """The best unconfirmed mode, if it is nearly as good as a confirmed one."""
    confirmed, costs = fit.posterior.confirmed, np.array([mode.cost for mode in fit.modes])
    rows = np.flatnonzero(~confirmed & (costs < costs[confirmed].min(initial=np.inf) + settings.COMPETING_MODE))
    return fit.modes[rows[costs[rows].argmin()]] if len(rows) and confirmed.any() else None
