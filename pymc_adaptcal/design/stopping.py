"""What more runs should still look into. `tol` waits for these, and the diagnostics put them into words."""

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.emulator import Block
from pymc_adaptcal.posterior.modes import Mode


def is_resolved(fit: Fit) -> bool:
    """Whether `kl_estimate` is low enough to trust. One lucky run can halve it, so a narrow pass must have lasted."""
    if fit.kl_estimate > fit.kl_limit:
        return False
    # The runs of a wide batch have tested one another, in `variance_inflation`.
    tested = fit.is_searchable and fit.n_ok - fit.warm.n_ok > max(fit.problem.layout.width, settings.STEADY)
    return is_safe(fit) or tested or fit.warm.kl_estimate <= fit.kl_limit


def is_safe(fit: Fit) -> bool:
    return fit.kl_estimate <= settings.SAFE * fit.kl_limit


def is_searching(fit: Fit) -> bool:
    """Whether the runs have yet to find or confirm the places that matter, whatever `kl_estimate` is."""
    if fit.flat or uncovered(fit) or not fit.posterior.confirmed.any():
        return True
    return competing_mode(fit) is not None or is_descending(fit)


def uncovered(fit: Fit) -> list[Table]:
    """The simulators for which much of some parameter's prior lies beyond all runs.

    A design that set out from this prior's median has left that part out on purpose, and looks there in its turn.
    """
    tables = [table for table in fit.tables if table.uncovered.max() > settings.UNCOVERED]
    if not fit.problem.runs_have_misfits:  # With Jacobians, the design always starts at the median.
        return [table for table in tables if not table.signature.has_jacobian(table.signature.first_level)]
    return [] if tables and started_locally(fit) else tables


def started_locally(fit: Fit) -> bool:
    """Whether the design set out from this prior's median."""
    if not fit.problem.runs_have_misfits:
        return False
    theta = fit.tables[0].domain.query(fit.runs).theta
    scale = fit.prior.scale
    return bool(np.abs(scale(theta) - scale(fit.problem.median)).max(axis=1).min() < 1e-6)


def is_descending(fit: Fit) -> bool:
    """Whether the emulator predicts a clearly better fit than any run has shown."""
    return fit.descent is not None and fit.descent.reduction > settings.WORTHWHILE * fit.problem.layout.width


def roughness(fit: Fit, block: Block) -> float:
    """What the scatter of a deterministic simulator about a smooth function adds to a misfit."""
    emulator = block.emulator
    if emulator.nugget <= 1e-11 or emulator.signature.stochastic:
        return 0.0
    precision = fit.observation.precision[block.outputs]
    seen = emulator.nugget * (emulator.variances @ block.own(fit.likelihood.precision).sum(axis=1))
    return float(seen + np.resize(emulator.basis.leftover, len(precision)) @ precision)


def competing_mode(fit: Fit) -> Mode | None:
    """The best unconfirmed mode, if it is nearly as good as a confirmed one."""
    confirmed = fit.posterior.confirmed
    costs = np.array([mode.cost for mode in fit.modes])
    rows = np.flatnonzero(~confirmed & (costs < costs[confirmed].min(initial=np.inf) + settings.COMPETING_MODE))
    return fit.modes[rows[costs[rows].argmin()]] if len(rows) and confirmed.any() else None
