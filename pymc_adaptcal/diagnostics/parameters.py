"""What the draws say of each parameter: worth knowing, but no reason for distrust."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt

_MAX_NAMED = 8


def parameter_remarks(
    labels: Sequence[str], draws: Array, prior: Array, effects: Callable[[Array], Array], *, conflict: bool
) -> Iterator[Doubt]:
    """From draws of the posterior and the prior. A `conflict` between them has been reported already.

    `effects` gives, for some columns, the whitened sum of squares by which each moves the output across its prior.
    """
    grid = np.linspace(0.0, 1.0, 201)
    names = np.array(labels)
    quantiles = np.quantile(prior, grid, axis=0)
    # As levels of the prior, draws that have learned nothing are uniform.
    levels = np.column_stack([np.interp(own, known, grid) for own, known in zip(draws.T, quantiles.T, strict=True)])
    from_uniform = np.abs(np.sort(levels, axis=0) - np.linspace(0.0, 1.0, len(levels))[:, None]).max(axis=0)
    varies = quantiles[-1] > quantiles[0]
    unlearned = varies & (from_uniform < settings.UNLEARNED)
    idle = np.zeros(len(labels), bool)
    if unlearned.any():
        idle[unlearned] = effects(np.flatnonzero(unlearned)) < 1.0

    if idle.any():
        yield Doubt(
            "no_effect",
            f"No effect on the observed outputs, beside the noise: {_listed(names[idle])}. The posterior there "
            "is the prior.",
            "Check that the simulator uses it. If it does, fix its value to save runs, or measure what depends on it.",
        )
    if (unlearned & ~idle).any():
        yield Doubt(
            "unidentified",
            f"The posterior is about as wide as the prior for {_listed(names[unlearned & ~idle])}: the effect is "
            "small beside the noise, or other parameters offset it.",
            "See ac.sensitivity for the combinations that the data do fix.",
        )
    extreme = varies & (np.abs(np.median(levels, axis=0) - 0.5) > 0.5 - settings.OUTERMOST)
    if extreme.any() and not conflict:
        yield Doubt(
            "prior_tail",
            f"The posterior lies in the outermost {settings.OUTERMOST:.0%} of the prior for {_listed(names[extreme])}.",
            "Check that the prior allows all that you think possible.",
        )


def _listed(names: Array) -> str:
    if len(names) <= _MAX_NAMED:
        return ", ".join(names)
    return f"{', '.join(names[: _MAX_NAMED - 2])} and {len(names) - _MAX_NAMED + 2} more"
