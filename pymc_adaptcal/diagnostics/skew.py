"""Skewness in a realisation's scatter, which the likelihood takes as Gaussian."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import Fit
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.diagnostics.once import once
from pymc_adaptcal.emulator import Block
from pymc_adaptcal.emulator.base import Scatter

_MIN_RUNS, _MAX_OUTPUTS = 20, 256
_RESCALE = (
    "Return the output on a scale where it scatters evenly, such as the square roots of counts, and observe the data "
    "on that scale with pm.Normal. If the skew comes from when a process takes off, start the simulator later."
)


class Skew(NamedTuple):
    """The `largest` skewness of an output, and the divergence from a Gaussian that all of them make, in `nats`."""

    largest: float
    nats: float


def skew_doubts(fit: Fit) -> Iterator[Doubt]:
    for name, skew in _skews(fit).items():
        if skew.nats > settings.VERY_SKEWED:
            yield _skewed(name, skew, "is likely too wide, and may be a standard deviation or more off")


def skew_remarks(fit: Fit) -> Iterator[Doubt]:
    for name, skew in _skews(fit).items():
        if settings.SKEWED < skew.nats <= settings.VERY_SKEWED:
            yield _skewed(name, skew, "may be too wide, and up to a standard deviation off")


def in_noise(fit: Fit, block: Block) -> Array:
    """How each component moves a run's outputs, in units of their noise, (J, m)."""
    precision = block.by_row(fit.observation.precision)
    return block.emulator.basis.vectors * np.sqrt(precision.mean(axis=0))


def _skewed(name: str, skew: Skew, effect: str) -> Doubt:
    return Doubt(
        "non_gaussian_scatter",
        f"Near the posterior, the scatter of {name!r} has a skewness of up to {abs(skew.largest):.2g}. It is taken as "
        f"Gaussian, so the posterior {effect}.",
        f"More runs will not mend that. {_RESCALE}",
    )


@once
def _skews(fit: Fit) -> dict[str, Skew]:
    """By simulator, in its whole fine runs that are nearest the posterior."""
    skews = {}
    for table, block, excess in zip(fit.tables, fit.suite, fit.ranking.excess, strict=True):
        usable = ~table.inputs.coarse & ~table.gaps.any(axis=1)
        if (scatter := block.emulator.scatter) and usable.sum() >= _MIN_RUNS:
            near = table.ids[usable & (excess <= np.quantile(excess[usable], settings.SCATTER_RUNS))]
            skews[table.signature.name] = _skew(fit, block, scatter, np.isin(block.emulator.ids, near))
    return skews


def _skew(fit: Fit, block: Block, scatter: Scatter, rows: Array) -> Skew:
    """Of each observed output in these runs, with the noise added. It is zero unless some output's is significant.

    By Edgeworth's expansion, a skewness γ puts a density γ²/12 nats from the Gaussian one.
    """
    loadings = in_noise(fit, block)
    seen = np.flatnonzero(loadings.any(axis=0))
    loadings = loadings[:, seen[:: 1 + len(seen) // _MAX_OUTPUTS]]
    variances = 1.0 + ((loadings.T @ scatter.root(block.emulator.inputs[rows])) ** 2).sum(axis=2)
    errors = block.emulator.leave_one_out().errors[rows] @ loadings / np.sqrt(variances)
    errors = errors[np.abs(errors).max(axis=1, initial=0.0) < settings.ANOTHER_KIND]
    if len(errors) < _MIN_RUNS or not errors.size or not (varies := errors.std(axis=0) > 1e-9).any():
        return Skew(0.0, 0.0)
    errors = errors[:, varies] - errors[:, varies].mean(axis=0)
    noise = (1.0 / variances[:, varies]).mean(axis=0)
    # Clip outliers, so that no single run decides the skew.
    errors = errors.clip(-3.5 * errors.std(axis=0), 3.5 * errors.std(axis=0))
    if stats.skewtest(errors).pvalue.min() > settings.SKEW_LEVEL / errors.shape[1]:
        return Skew(0.0, 0.0)
    diluted = (errors.var(axis=0) / (errors.var(axis=0) + noise)) ** 1.5
    skews = stats.skew(errors) * diluted
    squares = np.mean(skews**2 - 6.0 / len(errors) * diluted**2)  # Less what chance adds.
    return Skew(float(skews[np.abs(skews).argmax()]), float(squares * min(len(skews), settings.SKEW_OUTPUTS) / 12.0))
