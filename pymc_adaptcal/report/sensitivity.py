"""What the data have fixed, from the posterior's draws alone: so only where the emulator is accurate."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.report.catalogue import group_means, output_names, parameter_groups
from pymc_adaptcal.report.combinations import Comparison
from pymc_adaptcal.report.directions import field_directions, has_field, informed_directions
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.report.outputs import error_at, part_outputs, thinned, values_at
from pymc_adaptcal.report.parameters import width_ratios
from pymc_adaptcal.report.schema import Emulated, Result

_MAX_OUTPUTS, _MAX_PAIRS = 2000, 10_000_000
_MAX_SINGLY = 16


def sensitivity(idata: Any, *, simulator: str | None = None, by_group: bool | None = None) -> xr.Dataset:
    """How far the data narrowed each parameter, what they cannot tell apart, and what ties outputs to parameters.

    It makes no run, and describes the posterior only, not the whole prior.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate`.
    simulator : str, optional
        The only one whose outputs to cover. By default all.
    by_group : bool, optional
        For a PEST case, whether each parameter group's mean stands for its parameters. By default if there are over 16.

    Returns
    -------
    xarray.Dataset
        `width_ratio` by `parameter`: the posterior's width over the prior's. `combination_width` and
        `combination_weight` by `combination`, such as "a × b": what the data fix of parameters that they cannot
        tell apart. `direction_width` and `direction_weight`: all principal directions, the best known first.
        `informed_directions`: in how many the data outweigh the prior.
        By `output` and `parameter`, `information`: the share of a parameter's precision that an observation
        gives, and `variance_share`: the share of an output's variance that knowing a parameter would remove.
        By `output`, `emulator_share`: the variance of the emulator's error over the output's.

    Warns
    -----
    CalibrationWarning
        If the posterior is in doubt.

    Examples
    --------
    >>> found = ac.sensitivity(idata)
    >>> found["combination_width"].to_series()
    >>> found["information"].sel(parameter="rate").idxmax()
    """
    result = read_result(idata)
    result.warn_of_doubts("sensitivity")
    parameters = result.parameters
    if (groups := parameter_groups(result)) is None and by_group:
        raise ValueError("by_group needs parameters with groups, as those of a PEST case.")
    if groups is not None and (len(groups) > _MAX_SINGLY if by_group is None else by_group):
        parameters = group_means(parameters, groups)
    if len(parameters.draws) < 10:
        raise ValueError(f"sensitivity needs many draws, but the result has {len(parameters.draws)}.")
    named = {}
    if has_field(result) and parameters is result.parameters:
        widths, weights, logged = field_directions(result)
    else:
        comparison = Comparison.best(parameters)
        widths, weights = comparison.directions
        logged = comparison.logged
        # Among too few draws, some combinations are narrow by chance.
        if len(np.unique(parameters.draws, axis=0)) > 2 * len(comparison.labels):
            named = comparison.confounded()
    scaled = Scale.of_prior(parameters.prior)(parameters.draws)
    outputs = xr.concat([_of_outputs(result, own, scaled) for own in result.some(simulator)], "output")
    return outputs.assign(
        width_ratio=("parameter", width_ratios(parameters)),
        combination_width=("combination", np.array([width for width, _ in named.values()], float)),
        combination_weight=(
            ("combination", "parameter"),
            np.reshape([w for _, w in named.values()], (-1, len(weights.T))),
        ),
        informed_directions=informed_directions(result),
        direction_width=("direction", widths),
        direction_weight=(("direction", "parameter"), weights),
    ).assign_coords(parameter=parameters.labels, logged=("parameter", logged), combination=np.array(list(named), str))


def _of_outputs(result: Result, own: Emulated, theta: Array) -> xr.Dataset:
    signature = own.signature
    chosen = []
    labels = []
    variables = []
    for key, index in part_outputs(signature).items():
        name = signature.variable(key)
        places = thinned(np.arange(index.size), min(_MAX_OUTPUTS, _MAX_PAIRS // theta.shape[1]))
        entries = np.transpose(np.unravel_index(places, index.shape or (1,)))
        chosen.append(index.ravel()[places])
        labels += [f"{name}[{','.join(map(str, entry))}]" if index.shape else name for entry in entries]
        variables += [name] * len(places)
    index = np.concatenate(chosen)
    if signature.catalogue:
        groups = np.array(signature.catalogue.output_groups)
        index = np.union1d(index, own.field.index)
        index = index[np.argsort(groups[index], kind="stable")]
        labels = output_names(result, own)[index].tolist()
        variables = groups[index].tolist()
    values = values_at(own.emulator, own.component_draws, index)
    values -= values.mean(axis=0)
    variance = (values**2).mean(axis=0)
    variance[variance <= 1e-24 * own.emulator.basis.offset[index % signature.run_size] ** 2] = np.nan

    linear = _standardized(theta)
    curved = _standardized(linear**2 - (linear**3).mean(axis=0) * linear)
    slopes = values.T @ linear / len(values)
    curves = values.T @ curved / len(values)
    return xr.Dataset(
        {
            # With Gaussian noise, −d log Var(θ) / d log(the observation's precision).
            "information": (("output", "parameter"), slopes**2 * own.precision[index, None]),
            "variance_share": (("output", "parameter"), (slopes**2 + curves**2) / variance[:, None]),
            "emulator_share": ("output", error_at(own.emulator, own.draws, index) ** 2 / variance),
        },
        {"output": labels, "variable": ("output", variables), "observed": ("output", own.precision[index] > 0)},
    )


def _standardized(columns: Array) -> Array:
    deviations = columns - columns.mean(axis=0)
    return deviations / np.where(np.ptp(columns, axis=0) > 0, deviations.std(axis=0), np.inf)
