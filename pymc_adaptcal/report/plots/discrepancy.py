"""What `plot_fit` shows of a discrepancy, on the scale of the simulator's output."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model.measurement.formula import evaluate
from pymc_adaptcal.model.measurement.record import Measurement, read_measurements
from pymc_adaptcal.report.access import read_group
from pymc_adaptcal.report.grid import Grid
from pymc_adaptcal.report.like import Carried
from pymc_adaptcal.report.outputs import fitted, part_outputs, thinned
from pymc_adaptcal.report.schema import Result

_DRAWS = 300


def discrepancy_columns(idata: Any, result: Result, simulator: str) -> Iterator[tuple[Array, dict[str, Array]]]:
    """For each discrepancy on one output of the simulator, the flat outputs that have data, and what to draw there."""
    if "measurement" not in idata:
        return
    group = read_group(idata, "measurement")
    for one in read_measurements(group, group).values():
        if not one.has_discrepancy or one.refusal or [name for name, _ in one.outputs.values()] != [simulator]:
            continue
        ((leaf, (_, key)),) = one.outputs.items()
        own = result.simulators[simulator]
        grid = Grid(own.signature, own.signature.parts[key])
        rows = thinned(np.arange(len(own.draws)), _DRAWS)
        one = one.thinned(rows)
        output = fitted(own, key, one.index, rows)
        whole = fitted(own, key, np.arange(math.prod(grid.shape)), rows)
        found = Carried(one, grid, grid, None).draws({leaf: output}, {leaf: whole}, np.random.default_rng(0))
        mean, delta, sd = (values[:, one.index] for values in (found.mean, found.discrepancy, found.noise))
        moved = _mover(one, leaf, output, grid.part.transform == "log")
        plain = moved(0.0)
        corrected = moved(delta)
        noise = np.nanmean(moved(delta + sd) - corrected, axis=0)
        data = np.nanmedian(moved(one.data - mean), axis=0)
        columns = {"data": data, "noise": np.abs(noise), "unit": np.abs(noise)}
        columns |= {"residual": (data - plain.mean(axis=0)) / np.abs(noise)}
        columns |= {"centre": np.nanmean(corrected, axis=0), "sd": np.nanstd(corrected, axis=0)}
        columns |= {"shift": columns["centre"] - plain.mean(axis=0)}
        yield part_outputs(own.signature)[key].ravel()[one.index], columns


def _mover(one: Measurement, leaf: str, output: Array, logged: bool) -> Any:
    """From a change in the data's mean, the output that would cause it, on the emulated scale.

    It is exact where that mean is affine in the output or in its logarithm, and otherwise linearised.
    """

    def mean(values: Array) -> Array:
        return evaluate(one.steps, one.parameters[:1], one.at_data() | {leaf: values})[0]

    rise = mean(2 * output) - mean(output)
    by_logarithm = bool(rise.any()) and np.allclose(mean(4 * output) - mean(2 * output), rise, atol=0)
    step = 1e-6 * np.abs(output).mean()
    slope = rise / np.log(2) if by_logarithm else (mean(output + step) - mean(output)) / step

    def moved(change: Any) -> Array:
        with np.errstate(all="ignore"):
            values = output * np.exp(change / slope) if by_logarithm else output + change / slope
            return np.log(values) if logged else values

    return moved
