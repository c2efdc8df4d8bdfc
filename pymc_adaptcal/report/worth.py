"""`data_worth`: which measurements to make next."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.worth import Worth
from pymc_adaptcal.report.access import origin_of
from pymc_adaptcal.spec.checks import Seed, as_seed, check_count
from pymc_adaptcal.spec.labels import only_counts

_DRAWS = ("chain", "draw")
_LEAST_DRAWS, _MAX_DRAWS = 100, 8000


def data_worth(candidates: Any, noise: Any, *, about: Any, n: int = 1, random_seed: Seed = 0) -> pd.DataFrame:
    """What each possible measurement is worth, and the best set of `n`. No run is made.

    Parameters
    ----------
    candidates : xarray.DataArray or xarray.Dataset
        Draws of what could be measured, without its noise, from `forecast` or `predict`. Each entry is a candidate.
    noise : float, array_like, pandas.Series, xarray.DataArray or mapping
        The standard deviation of each measurement's independent noise. Labelled values are matched by their labels.
        For a Dataset it may be a mapping, by variable.
    about : xarray.DataArray, xarray.Dataset or list of them
        Draws of what you want to know, from the same result: forecasts, or parameters such as `idata.posterior["k"]`.
    n : int
        How many measurements you can make.
    random_seed : int or numpy.random.Generator, optional
        Seeds the imagined noise.

    Returns
    -------
    pandas.DataFrame
        A row for each candidate, in their order and with their labels. `share` is the share of the variance of `about`
        that it alone is expected to remove, averaged over the entries of `about`. `order` is its place in the best set,
        from 1, or 0 outside it. In that set, `joint_share` is what it removes together with those before it.

    Examples
    --------
    >>> heads = ac.forecast(idata, solver, 12, x=possible_wells)
    >>> ac.data_worth(heads, 0.02, about=idata.posterior["conductivity"], n=2)
    """
    check_count("n", n, 1)
    options = _variables("candidates", candidates)
    targets = _variables("about", about)
    draws = _common_draws(options, targets)
    noises = [_noise_of(option, _own_noise(noise, option, len(options))) for option in options]
    values = np.hstack([_columns("candidates", option, draws) for option in options]) / np.concatenate(noises)
    if n > values.shape[1]:
        raise ValueError(f"n is {n}, but there are only {values.shape[1]} candidates.")
    wanted = np.hstack([_columns("about", target, draws) for target in targets])
    wanted = wanted[:, np.ptp(wanted, axis=0) > 0]
    if not wanted.size:
        raise ValueError("`about` is the same in every draw, so there is nothing left to learn of it.")

    worth = Worth(values, wanted, np.random.default_rng(as_seed(random_seed)))
    order = np.zeros(values.shape[1], int)
    joint = np.full(values.shape[1], np.nan)
    chosen = worth.best_set(n)
    order[chosen] = np.arange(1, n + 1)
    # A further measurement never loses anything, though neighbours among many of them miss more of the nonlinear part.
    joint[chosen] = np.maximum.accumulate([worth.share(chosen[:place]) for place in order[chosen]])
    return pd.DataFrame({"share": worth.alone, "order": order, "joint_share": joint}, _index(options))


def _variables(name: str, given: Any) -> list[xr.DataArray]:
    if isinstance(given, list | tuple) and given:
        return [variable for part in given for variable in _variables(name, part)]
    if not isinstance(given, xr.DataArray) and not getattr(given, "data_vars", None):
        raise TypeError(
            f"{name} must be xarray draws, as from `forecast` or idata.posterior['k'], not {type(given).__name__}."
        )
    variables = [given] if isinstance(given, xr.DataArray) else list(given.data_vars.values())
    for variable in variables:
        if not set(_DRAWS) <= set(variable.dims):
            raise ValueError(f"{name} must keep the dimensions chain and draw, but has {list(variable.dims)}.")
    return variables


def _common_draws(options: list[xr.DataArray], targets: list[xr.DataArray]) -> dict[str, Array]:
    """The labels of the draws to use. Row by row, all variables must be of the same posterior draw."""
    variables = [*options, *targets]
    if len({origin_of(variable) for variable in variables} - {None}) > 1:
        raise ValueError("The draws come from different results. Make the candidates and `about` from one result.")
    labels = {dim: variables[0][dim].values for dim in _DRAWS}
    for dim, own in labels.items():
        for variable in variables:
            if not np.array_equal(np.sort(variable[dim].values), np.sort(own)):
                raise ValueError(
                    f"The candidates and `about` differ along `{dim}`, with {len(own)} and {variable.sizes[dim]} "
                    "labels. They must be the same draws of one result, thinned alike."
                )
    count = len(labels["chain"]) * len(labels["draw"])
    if count < _LEAST_DRAWS:
        raise ValueError(f"data_worth needs at least {_LEAST_DRAWS} draws, but there are {count}.")
    return labels | {"draw": labels["draw"][:: -(-count // _MAX_DRAWS)]}


def _columns(name: str, variable: xr.DataArray, draws: dict[str, Array]) -> Array:
    values = np.asarray(variable.sel(draws).transpose(*_DRAWS, ...), float)
    values = values.reshape(values.shape[0] * values.shape[1], -1)
    if (bad := ~np.isfinite(values).all(axis=0)).any():
        first = _labels(variable)[bad].tolist()[0]
        raise ValueError(
            f"{name} holds NaN or infinity in {bad.sum()} of its entries, first at {first!r}. "
            "Select those that every draw has, as with dropna."
        )
    return values


def _own_noise(noise: Any, option: xr.DataArray, count: int) -> Any:
    if isinstance(noise, Mapping):
        if option.name not in noise:
            raise ValueError(f"noise has no entry for the variable {option.name!r}, only for {list(noise)}.")
        return noise[option.name]
    if count > 1 and np.ndim(noise) and not isinstance(noise, xr.DataArray):
        raise ValueError("The candidates are several variables, so noise must be a number or a mapping by variable.")
    return noise


def _noise_of(option: xr.DataArray, noise: Any) -> Array:
    """One standard deviation for each of its entries."""
    entries = option.isel(chain=0, draw=0, drop=True)
    if isinstance(noise, pd.Series) and (noise.index.name or not only_counts(noise.index)):
        if noise.index.nlevels == entries.ndim and None in noise.index.names:
            noise = noise.rename_axis(list(entries.dims))
        noise = noise.to_xarray()
    if isinstance(noise, xr.DataArray) and set(noise.dims) & set(_DRAWS):
        raise ValueError('noise must be known, but it has draws. Give their mean, as by noise.mean(("chain", "draw")).')
    if isinstance(noise, pd.DataFrame):
        raise TypeError("noise cannot be a DataFrame. Give a Series, such as noise.stack(), or a DataArray.")
    try:
        if isinstance(noise, xr.DataArray):
            labels = {dim: entries[dim].values for dim in noise.indexes if dim in entries.dims}
            noise = noise.sel(labels).variable.set_dims(dict(entries.sizes)).transpose(*entries.dims)
        sds = np.asarray(noise, float)
        sds = np.broadcast_to(
            sds.reshape(entries.shape) if sds.shape == (entries.size,) else sds, entries.shape
        ).ravel()
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"noise must be a number, or have a value for each label of the candidates, {dict(entries.sizes)}: {error}"
        ) from error
    if not (np.isfinite(sds) & (sds > 0)).all():
        raise ValueError("noise must be positive and finite for every candidate.")
    return sds


def _labels(variable: xr.DataArray) -> pd.Index:
    entries = variable.isel(chain=0, draw=0, drop=True)
    return entries.to_series().index if entries.ndim else pd.Index([variable.name], name="variable")


def _index(options: list[xr.DataArray]) -> pd.Index:
    if len(options) == 1:
        return _labels(options[0])
    # A level for each dimension, which is empty for the variables that lack it.
    frames = [_labels(option).to_frame(index=False).astype(object).assign(variable=option.name) for option in options]
    table = pd.concat(frames)
    return pd.MultiIndex.from_frame(table[["variable", *table.columns.drop("variable")]])
