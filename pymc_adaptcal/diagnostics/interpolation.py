"""Whether a solver reports often enough for `interpolate=True`.

The emulator cannot tell: on a fixed grid the error is a smooth function of θ, like the output itself.
"""

from collections.abc import Iterator

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import Fit
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.spec.signature import Signature


def interpolation_doubts(fit: Fit) -> Iterator[Doubt]:
    """The best runs' estimated errors must be small beside the noise, both as a rule and at their worst."""
    for table, block, misfits in zip(fit.tables, fit.suite, fit.misfits, strict=True):
        signature = table.signature
        precision = fit.observation.precision[block.outputs].reshape(-1, signature.run_size).mean(axis=0)
        observed = precision > 0
        ranked = (table.ok[row] for row in misfits.argsort())
        runs = [run for run in ranked if run.level == "fine" and run.interpolation_error is not None]
        if not runs or not observed.any():
            continue
        errors = np.array([_emulated_error(signature, run) for run in runs[: settings.INTERPOLATION_RUNS]])
        squares = (errors**2 * precision)[:, observed]
        typical = np.sqrt(np.median(squares.mean(axis=1)))
        worst = np.sqrt(np.median(squares.max(axis=1)))
        if typical > settings.TYPICAL_INTERPOLATION or worst > settings.WORST_INTERPOLATION:
            yield Doubt(
                "interpolation",
                f"The times or places that {signature.name!r} reports lie too far apart: interpolating them errs by "
                f"about {typical:.2g} times the data's noise, and at worst by {worst:.2g} times.",
                "More runs will not help. Have the solver report more often, or at the coords themselves, as with "
                "`t_eval`, and start again with a new store.",
            )


def _emulated_error(signature: Signature, run: Run) -> Array:
    """Flat, and relative where the logarithm is emulated. A gap has none."""
    assert run.output is not None and run.interpolation_error is not None
    return np.nan_to_num(run.interpolation_error.ravel() / np.where(signature.logged, run.output.ravel(), 1.0))
