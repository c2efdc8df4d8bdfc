"""Randomness that the emulators do not describe: undeclared, far from Gaussian, or lost from a long output."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import Fit
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.emulator import Block
from pymc_adaptcal.emulator.base import Scatter
from pymc_adaptcal.wording import rounded


def scatter_doubts(fit: Fit) -> Iterator[Doubt]:
    for table, block, excess in zip(fit.tables, fit.suite, fit.ranking.excess, strict=True):
        name = table.signature.name
        precision = fit.observation.precision[block.outputs]
        if (times := undeclared_scatter(fit, table, block)) > 0:
            yield Doubt(
                "undeclared_stochastic",
                f"{name!r} is random: the same parameters gave outputs that scatter by {rounded(times)} times the "
                "noise. The posterior leaves that out, so it is too narrow.",
                "Give the Simulator stochastic=True, and its function an argument `seed`. If the scatter is only "
                'Monte Carlo error, use stochastic="mean".',
            )
        if not (scatter := block.emulator.scatter):
            continue
        fitting = excess <= np.quantile(excess, settings.SCATTER_RUNS)
        near = table.ids[fitting & ~table.inputs.coarse & ~table.gaps.any(axis=1)]
        distance = distance_from_gaussian(fit, block, scatter, np.isin(block.emulator.ids, near)) if len(near) else 0.0
        if distance > settings.NON_GAUSSIAN and distance * np.sqrt(len(near)) > settings.NON_GAUSSIAN_SIGNIFICANCE:
            yield Doubt(
                "non_gaussian_scatter",
                f"Near the posterior, the runs of {name!r} scatter in a way that is far from Gaussian (the cumulative "
                f"distributions differ by {distance:.2f}), so the posterior may be too wide or in the wrong place.",
                "If some runs die out and the data did not, draw again inside the simulator until one takes off, or "
                "start it later. If the scatter is skewed, change the output's scale, as to square roots.",
            )
        lost = (
            np.resize(block.emulator.basis.leftover, len(precision)) @ precision / max(np.count_nonzero(precision), 1)
        )
        if lost > settings.LOST_SCATTER and not fit.prior.target.fixed_observation:
            yield Doubt(
                "lost_scatter",
                f"The output of {name!r} is too long for all its scatter to be modelled. What is left out is "
                f"{np.sqrt(lost):.2g} times the noise, which then has to cover it.",
                "Sum or thin the outputs and the data to 64 values or fewer.",
            )


def undeclared_scatter(fit: Fit, table: Table, block: Block) -> float:
    """The largest sd between runs of a deterministic simulator with the same inputs, in units of the noise, or 0."""
    if table.signature.stochastic:
        return 0.0
    rows = np.flatnonzero(table.inputs.repeats & ~table.inputs.coarse)
    if not len(rows):
        return 0.0
    outputs, _ = table.recorded()
    precision = block.by_row(fit.observation.precision).mean(axis=0)
    squares = np.nansum((outputs[rows] - outputs[table.inputs.originals[rows]]) ** 2 * precision, axis=1)
    largest = squares.max() / max(2 * np.count_nonzero(precision), 1)
    return float(np.sqrt(largest)) if largest > settings.VISIBLE_SCATTER**2 else 0.0


def distance_from_gaussian(fit: Fit, block: Block, scatter: Scatter, rows: Array) -> float:
    """How far these runs' departures, with the noise added, are from Gaussian in the directions of most scatter."""
    emulator = block.emulator
    moves = np.zeros((len(emulator.variances), fit.suite.layout.size))
    calls = len(emulator.signature.site_index)  # A run is judged by the noise of an average call.
    moves[:, block.outputs] = np.tile(emulator.basis.vectors, calls) / np.sqrt(calls)
    loadings = np.linalg.qr(fit.observation.whiten(moves).T).R
    errors = emulator.leave_one_out().errors[rows] @ loadings.T
    axes = np.linalg.svd(errors, full_matrices=False).Vh[: settings.SCATTER_DIRECTIONS]
    errors = errors @ axes.T
    roots = axes @ loadings @ scatter.root(emulator.inputs[rows])
    levels = np.linspace(-3.0, 3.0, 61)
    shares = ndtr(levels[:, None, None] * np.sqrt(1.0 + (roots**2).sum(axis=2)) - errors).mean(axis=1)
    return float(np.abs(shares - ndtr(levels)[:, None]).max())
