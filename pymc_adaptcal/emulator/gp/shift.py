"""The shift in θ at which the coarse model looks most like the fine one: space mapping (Bandler et al., 1994).

Simpler physics often moves a sharp feature, as a missing loss moves the knee of a battery's curve. The difference
between the levels is then as sharp as that feature, but that between fine(u, x) and coarse(u + s₀ + x·S, x) is smooth.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.basis import Basis
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.gp.rows import Points
from pymc_adaptcal.emulator.training import Training
from pymc_adaptcal.spec.signature import Signature


def can_shift(signature: Signature) -> bool:
    """Experiments with one θ. A design with descents needs its coarse runs at the very θ that it is after."""
    calls = signature.calls
    entries = signature.n_params * (1 + signature.sites.shape[1])
    return calls.shared and 1 < len(calls) <= settings.SHIFT_CALLS and entries <= settings.SHIFT_ENTRIES


def best_shift(
    coarse: ConditionedGP, variances: Array, basis: Basis, fine: Points, runs: Training, start: Array
) -> Array:
    """(s₀, S) as (1 + d, p), or no rows. `runs` are the `fine` ones, and `variances` those of the coarse outputs."""
    latest = np.argsort(runs.ids)[-settings.SHIFT_RUNS :]
    seen = np.flatnonzero(np.isfinite(runs.noise))
    seen = seen[:: 1 + len(seen) // settings.SHIFT_OUTPUTS]
    fine = fine[latest]
    wanted = (runs.outputs - basis.offset)[np.ix_(latest, seen)]
    given = 1.0 if runs.gap_variances is None else runs.gap_variances[np.ix_(latest, seen)] == 0
    zero = np.zeros((1 + fine.sites.shape[1], fine.u.shape[1]))
    start = start if len(start) else zero

    def at_coarse_level(shift: Array) -> Points:
        return replace(fine.shifted(shift.reshape(zero.shape)), coarse=np.ones(len(fine), bool))

    def misses(shift: Array) -> Array:
        return (weights * (wanted - coarse.mean(at_coarse_level(shift)) @ basis.vectors[:, seen])).ravel()

    unsure = np.outer(coarse.variance(at_coarse_level(start)), variances[seen])
    weights = given / np.sqrt(runs.noise[seen] ** 2 + unsure)
    # The solver's differences are relative to its variables, so those are kept away from zero.
    moved = least_squares(
        lambda s: np.r_[misses(s - 1.0), (s - 1.0) / settings.SHIFT_SD],
        start.ravel() + 1.0,
        diff_step=1e-4,
        max_nfev=12,
    )
    found = moved.x - 1.0
    helps = settings.SHIFT_GAIN * np.sum(misses(found) ** 2) < np.sum(misses(zero) ** 2)
    return found.reshape(zero.shape) if helps else zero[:0]
