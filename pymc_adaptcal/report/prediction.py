"""`predict`: a calibrated simulator's output, or what would be measured of it, from the result alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.model.surrogate.sites import at_new_sites
from pymc_adaptcal.report.grid import Grid, with_x
from pymc_adaptcal.report.groups import at_posterior, read_result
from pymc_adaptcal.report.like import Carried, as_measured, calibrated_grid, chosen, together
from pymc_adaptcal.report.outputs import check_numbers, labelled, labels_of
from pymc_adaptcal.report.reuse import matching_snapshot
from pymc_adaptcal.report.schema import Result
from pymc_adaptcal.spec.signature import Signature


def predict(
    idata: Any,
    x: Any = None,
    model: Any = None,
    *,
    like: str | Sequence[str] | bool | None = None,
    at: Any = None,
    simulator: str | None = None,
    random_seed: Any = None,
) -> xr.DataArray | xr.Dataset:
    """Draws of the simulator's output given the data, with the emulator's error. No run is made.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate` or `Calibration.sample`. For fewer draws, thin it with `idata.sel(draw=...)`.
    x : array_like, optional
        Other sites than the field sites, for a pointwise simulator.
    model : pymc.Model, optional
        The model that was calibrated. It labels the output's dimensions if the result does not.
    like, at
        As for `forecast`: with the name of an observed variable, the draws are of what would be measured, also where
        its data are missing.
    simulator : str, optional
        Whose output to give, if there are several. With `like`, that follows from the variable.
    random_seed : int or numpy.random.Generator, optional
        Seeds the emulator's error at new sites, the discrepancy and the noise.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        By chain and draw. Without `x` and `like`, it equals the output in the posterior. With `outputs` it is a
        Dataset, whose variables are named as in the model: `{name}_{key}`. So it is with a list in `like`.
    """
    result = read_result(idata)
    rng = np.random.default_rng(random_seed)
    named = {s.name: s for s in matching_snapshot(result, model).signatures} if model is not None else {}
    wanted = result.some(simulator) if like else [result.one(simulator)]
    measurements = chosen(idata, result, like, at, [own.signature.name for own in wanted], "predict")
    if not measurements:
        name = wanted[0].signature.name
        return _output(idata, result, name, named.get(name), x, rng)[1]

    names = dict.fromkeys(str(name) for one in measurements for name, _ in one.outputs.values())
    found = {name: _output(idata, result, name, named.get(name), x, rng) for name in names}
    arrays = []
    for one in measurements:
        outputs = {}
        grids = []
        for leaf, (source, key) in one.outputs.items():
            signature, draws = found[str(source)]
            outputs[leaf] = with_x(draws if key is None else draws[signature.variable(key)], signature, key)
            grids.append(Grid(signature, signature.parts[key]))
        if len({grid.shape for grid in grids}) > 1:
            raise ValueError(f"{one.name!r} depends on outputs of different shapes. Give like=False for each of them.")
        members = grids[0].signature.members
        origin = np.arange(members.count) if members else None
        carried = Carried(one, calibrated_grid(result, one), grids[0], origin, at)
        arrays.append(as_measured(idata, result, carried, outputs, rng))
    return together(arrays, like)


def _output(
    idata: Any, result: Result, simulator: str, named: Signature | None, x: Any, rng: np.random.Generator
) -> tuple[Signature, Any]:
    """A simulator's signature at the sites `x`, and its draws there. `named` is the model's, if that is known."""
    own = at_posterior(idata, result, result.simulators[simulator])
    signature = own.signature
    labels = {key: labels_of(named or signature, key, result.posterior) for key in signature.parts}
    if x is None:
        check_numbers(len(own.draws) * signature.size)
        return signature, labelled(signature, own.emulator.expand(own.component_draws), labels, result.posterior)
    sites = signature.as_sites(x)
    check_numbers(len(own.draws) * len(sites) * signature.run_size)
    values = at_new_sites(own.emulator, own.draws, own.component_draws, sites, rng)
    for dims, coords in labels.values():
        coords[dims[0]] = sites[:, 0] if sites.shape[1] == 1 else np.arange(len(sites))
    parts = {key: replace(part, shape=(len(sites), *part.shape[1:])) for key, part in (signature.outputs or {}).items()}
    stale = {dims[0] for dims, _ in labels.values()}
    moved = replace(
        signature,
        x=sites.reshape(-1, *signature.x.shape[1:]),
        shape=(len(sites), *signature.run_shape),
        outputs=parts or None,
        coords={dim: values for dim, values in signature.coords.items() if dim not in stale},
    )
    return moved, labelled(moved, values, labels, result.posterior)
