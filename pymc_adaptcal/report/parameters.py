"""Each parameter's estimate, interval, narrowing and effect on the output."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.report.catalogue import parameter_groups
from pymc_adaptcal.report.outputs import thinned
from pymc_adaptcal.report.schema import Parameters, Result

_ENDS = [0.025, 0.975]
_MAX_ENTRIES, _MAX_SCALES = 4, 64
"""The size up to which another variable is listed, and a positive one, such as a noise for each series."""


def width_ratios(parameters: Parameters) -> Array:
    """The 95% interval's width over the prior's, on a logarithmic scale where that suits the prior. NaN if constant."""
    scale = Scale.of_prior(parameters.prior)
    after, before = (np.ptp(np.quantile(scale(v), _ENDS, axis=0), axis=0) for v in (parameters.draws, parameters.prior))
    return np.divide(after, before, out=np.full(len(after), np.nan), where=before > 0)


def parameter_table(result: Result) -> xr.Dataset:
    """The simulators' parameters, then the model's other small free variables, whose priors are not kept."""
    own = result.parameters
    others = dict(_other_variables(result))
    labels = [*own.labels, *others]
    columns = [*own.draws.T, *others.values()]
    low, high, median = np.transpose([np.quantile(column, [*_ENDS, 0.5]) for column in columns])
    ratios = np.append(width_ratios(own), np.full(len(labels) - len(own.labels), np.nan))
    figures = {"median": median, "low": low, "high": high, "width_ratio": ratios}
    if (groups := parameter_groups(result)) is not None:
        figures["group"] = np.array([*groups, *(label.partition("[")[0] for label in others)], str)
    return xr.Dataset({name: ("parameter", values) for name, values in figures.items()}, {"parameter": labels})


def restated(result: Result) -> tuple[str, ...]:
    """The other variables that only restate a simulator's parameter, as its logarithm does: their draws are in the
    same order, or in the opposite one."""

    def ranks(values: Array) -> bytes:
        return np.argsort(values[:200], kind="stable").tobytes()

    known = {ranks(column) for column in result.parameters.draws.T if np.ptp(column[:200]) > 0}
    others = _other_variables(result)
    return tuple(label for label, values in others if len(values) > 20 and {ranks(values), ranks(-values)} & known)


def effects(result: Result, which: Array) -> Array:
    """The whitened sum of squares by which the output typically moves when each of these parameters goes to the
    far parts of its prior."""
    suite = result.suite
    parameters = result.parameters
    simulators = result.simulators.values()
    count = int(np.clip(1e10 / (suite.cost * len(which)), 1, 16))
    theta = thinned(np.hstack([own.draws for own in simulators]), count)
    precision = np.concatenate([own.precision for own in simulators])
    here = suite.mean(theta)
    found = []
    for parameter in which:
        sizes = []
        for end in np.quantile(parameters.prior[:, parameter], [0.1, 0.9]):
            there = suite.mean(np.where(parameters.of_column == parameter, end, theta))
            sizes.append(np.median((suite.expand(there) - suite.expand(here)) ** 2 @ precision))
        found.append(max(sizes))
    return np.array(found)


def _other_variables(result: Result) -> Iterator[tuple[str, Array]]:
    """The labels and draws of the small free variables that are not parameters of a simulator."""
    own = result.parameters
    taken = {label.partition("[")[0] for label in own.labels}
    for name in result.assessment.free:
        if name in result.posterior and name not in taken:
            variable = result.posterior[name]
            dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
            if any(set(variable[dim].values) == set(own.labels) for dim in dims):  # As a PEST case's `par_z`.
                continue
            size = np.prod([variable.sizes[dim] for dim in dims])
            if size <= _MAX_ENTRIES or (size <= _MAX_SCALES and variable.min() > 0):
                for index, values in _entries(variable, dims):
                    if not any(np.array_equal(values, column) for column in own.draws.T):
                        yield f"{name}[{index}]" if dims else name, values.astype(float)


def _entries(variable: xr.DataArray, dims: list[Any]) -> Iterator[tuple[str, Array]]:
    values = variable.transpose(*dims, ...).values
    for index in np.ndindex(values.shape[: len(dims)]):
        yield ",".join(map(str, index)), values[index].ravel()
