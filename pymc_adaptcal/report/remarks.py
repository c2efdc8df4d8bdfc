"""What the draws say of each parameter: worth knowing, but no reason for distrust."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.doubts import Doubt
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.report import _single as groups
from pymc_adaptcal.report.field import thinned


def parameter_remarks(idata: Any) -> Iterator[Doubt]:
    emulator, facts, theta = groups.read_emulator(idata), groups.read_facts(idata), groups.read_draws(idata)
    quantiles, labels = facts["prior_quantiles"], np.array(emulator.signature.labels)
    # As levels of the prior, draws that have learned nothing are uniform.
    levels = np.column_stack(
        [np.interp(draws, prior, groups.PRIOR_LEVELS) for draws, prior in zip(theta.T, quantiles.T, strict=True)]
    )
    middle = np.median(levels, axis=0)
    from_uniform = np.abs(np.sort(levels, axis=0) - np.linspace(0.0, 1.0, len(levels))[:, None]).max(axis=0)
    varies = quantiles[-1] > quantiles[0]
    unlearned = varies & (from_uniform < 0.15)
    idle = np.zeros(len(labels), bool)
    for column in np.flatnonzero(unlearned).tolist():
        ends = np.interp([0.1, 0.9], groups.PRIOR_LEVELS, quantiles[:, column])
        idle[column] = _effect(emulator, facts["precision"], thinned(theta, 16), column, ends) < 1.0

    if idle.any():
        yield Doubt(
            "no_effect",
            f"No effect on the observed outputs, beside the noise: {', '.join(labels[idle])}. The posterior there "
            "is the prior.",
            "Check that the simulator uses it. If it does, fix its value to save runs, or measure what depends on it.",
        )
    if (unlearned & ~idle).any():
        yield Doubt(
            "unidentified",
            f"The posterior is about as wide as the prior for {', '.join(labels[unlearned & ~idle])}, whose effect "
            "other parameters can offset.",
            "See az.plot_pair for the combinations that the data do fix.",
        )
    extreme = varies & (np.abs(middle - 0.5) > 0.49)
    if extreme.any() and not any(doubt.code == "prior_conflict" for doubt in facts["doubts"]):
        yield Doubt(
            "prior_tail",
            f"The posterior lies in the outermost 1% of the prior for {', '.join(labels[extreme])}.",
            "Check that the prior allows all that you think possible.",
        )


def _effect(emulator: Emulator, precision: Array, theta: Array, column: int, ends: Array) -> float:
    """The whitened sum of squares by which the output typically moves when one parameter goes to these values."""
    moved = np.repeat(theta[None], len(ends), axis=0)
    moved[..., column] = ends[:, None]
    here = emulator.outputs(theta)[0]
    return max(float(np.median((emulator.outputs(there)[0] - here) ** 2 @ precision)) for there in moved)
