"""A result by the groups of a program that has a catalogue, as a PEST case does."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.report.outputs import fitted, labels_of
from pymc_adaptcal.report.schema import Emulated, Parameters, Result


def parameter_groups(result: Result) -> Array | None:
    """The group of each of `result.parameters`, if any has one. The others are their own."""
    catalogues = [(own.signature.catalogue, own.signature.width) for own in result.simulators.values()]
    if not any(catalogue for catalogue, _ in catalogues):
        return None
    groups = np.array(result.parameters.labels, object)
    given = [group for c, width in catalogues for group in (c.parameter_groups if c else [None] * width)]
    for column, group in zip(result.parameters.of_column, given, strict=True):
        groups[column] = group or groups[column]
    return groups


def group_means(parameters: Parameters, groups: Array) -> Parameters:
    """Each group's mean as one parameter. It is geometric where the logarithm suits most of the group's priors."""
    codes, names = pd.factorize(groups)
    suited = Scale.of_prior(parameters.prior).log
    means = []
    for rows in (codes == code for code in range(len(names))):
        both = parameters.draws[:, rows], parameters.prior[:, rows]
        geometric = suited[rows].mean() > 0.5 and all(values.min() > 0 for values in both)
        means.append([np.exp(np.log(values).mean(axis=1)) if geometric else values.mean(axis=1) for values in both])
    draws, prior = map(np.column_stack, zip(*means, strict=True))
    return Parameters(list(names), draws, prior, codes[parameters.of_column])


def output_names(result: Result, own: Emulated) -> Array:
    """Those of a simulator with a catalogue, whose output is a vector."""
    (dim,), coords = labels_of(own.signature, None, result.posterior)
    return np.asarray(coords.get(dim, range(own.signature.size))).astype(str)


def group_fits(own: Emulated) -> pd.DataFrame:
    """For each group with data, their number and the root mean square of the residuals that the result holds."""
    assert own.signature.catalogue
    groups = np.array(own.signature.catalogue.output_groups)
    counts = pd.Series(own.precision > 0).groupby(groups, sort=False).sum()
    squares = pd.Series(own.field.residuals**2).groupby(groups[own.field.index]).mean()
    table = pd.DataFrame({"data": counts, "residual_to_noise": np.sqrt(squares)}).loc[counts.index[counts > 0]]
    return table.rename_axis("group")


def fit_table(result: Result) -> Any:
    tables = [group_fits(own) for own in result.simulators.values() if own.signature.catalogue]
    return pd.concat(tables) if tables else None


def forecast_table(result: Result) -> Any:
    """The median and the 95% interval of each output that a catalogue names as a forecast."""
    tables = []
    for name, own in result.simulators.items():
        if own.signature.catalogue and len(index := np.array(own.signature.catalogue.forecasts)):
            names = output_names(result, own)[index]
            (dim,), _ = labels_of(own.signature, None, result.posterior)
            if name in result.posterior and np.isin(names, result.posterior[name].coords.get(dim, [])).all():
                draws = result.posterior[name].sel({dim: names}).transpose(..., dim).values.reshape(-1, len(index))
            else:
                draws = fitted(own, None, index)
            ends = np.quantile(draws, [0.5, 0.025, 0.975], axis=0).T
            tables.append(pd.DataFrame(ends, pd.Index(names, name="forecast"), ["median", "low", "high"]))
    return pd.concat(tables) if tables else None
