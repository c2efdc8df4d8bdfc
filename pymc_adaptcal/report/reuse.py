"""Using a result's emulator again, with no run."""

import json
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.model.surrogate.replay import at_new_sites
from pymc_adaptcal.report._single import read_barrier, read_emulator, read_group
from pymc_adaptcal.spec.identity import differences, identify

_MOST_NUMBERS = 250_000_000


def surrogate_model(idata: Any, model: Any = None) -> Any:
    """The model that was sampled: yours, with the result's emulator in the simulator's place.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate` or `Calibration.sample`.
    model : pymc.Model, optional
        The model that was calibrated. By default, that of the enclosing `with` block.

    Returns
    -------
    pymc.Model
        For `pymc.sample_prior_predictive`, `pymc.sample_posterior_predictive` and `pymc.compute_log_likelihood`.
    """
    emulator = read_emulator(idata)
    return build_surrogate(_matching(idata, emulator, model), emulator, barrier=read_barrier(idata))


def predict(idata: Any, x: Any = None, model: Any = None, *, random_seed: Any = None) -> xr.DataArray:
    """Draws of the simulator's output given the data, with the emulator's error. No run is made.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate` or `Calibration.sample`. For fewer draws, thin it with `idata.sel(draw=...)`.
    x : array_like, optional
        Other sites than the field sites, for a pointwise simulator.
    model : pymc.Model, optional
        The model that was calibrated. It labels the output's dimensions if the posterior does not hold it.
    random_seed : int or numpy.random.Generator, optional
        Seeds the emulator's error at new sites.

    Returns
    -------
    xarray.DataArray
        By chain and draw. Without `x`, it equals the output in the posterior.
    """
    emulator, posterior = read_emulator(idata), read_group(idata, "posterior")
    signature, (theta, components) = emulator.signature, _draws(idata, posterior)
    dims, coords = _labels(posterior, emulator, None if model is None else _matching(idata, emulator, model))
    sites = None if x is None else signature.as_sites(x)
    shape = signature.shape if sites is None else (len(sites), *signature.run_shape)
    if (size := len(theta) * np.prod(shape)) > _MOST_NUMBERS:
        raise ValueError(
            f"That would be {size:,} numbers. Thin the result first, as in idata.isel(draw=slice(None, None, 100))."
        )
    if sites is None:
        values = emulator.expand(components)
    else:
        values = at_new_sites(emulator, theta, components, sites, np.random.default_rng(random_seed))
        coords.pop(dims[0], None)
        coords |= {dims[0]: sites[:, 0]} if sites.shape[1] == 1 else {}
    values = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *shape)
    coords = {dim: coords.get(dim, np.arange(n)) for dim, n in zip(dims, shape, strict=True)}
    return xr.DataArray(
        np.exp(values) if signature.transform == "log" else values,
        {"chain": posterior["chain"].values, "draw": posterior["draw"].values, **coords},
        ("chain", "draw", *dims),
        signature.name,
    )


def _draws(idata: Any, posterior: xr.Dataset) -> list[Array]:
    """θ and the components at the posterior's draws, which may have been thinned on their own."""
    if not {"chain", "draw"} <= set(posterior.dims):
        raise ValueError("The posterior must keep its chain and draw dimensions: select with lists or slices.")
    try:
        group = read_group(idata, "emulator")[["theta", "components"]]
        group = group.sel(chain=posterior["chain"].values, draw=posterior["draw"].values)
    except KeyError:
        raise ValueError("The posterior holds draws that the result's `emulator` group does not.") from None
    return [group[name].values.reshape(-1, *group[name].shape[2:]) for name in ("theta", "components")]


def _labels(posterior: xr.Dataset, emulator: Emulator, snapshot: Snapshot | None) -> tuple[list[str], dict[str, Any]]:
    name, rank = emulator.signature.name, len(emulator.signature.shape)
    if name in posterior:
        dims = [str(dim) for dim in posterior[name].dims[2:]]
        return dims, {dim: posterior[dim].values for dim in dims}
    if snapshot is None:
        return [f"{name}_dim_{axis}" for axis in range(rank)], {}
    dims = snapshot.named(name).axes(rank)
    return dims, {dim: list(labels) for dim in dims if (labels := snapshot.coords.get(dim))}


def _matching(idata: Any, emulator: Emulator, model: Any) -> Snapshot:
    snapshot = Snapshot(model)
    theirs, ours = emulator.signature, snapshot.signature
    found = differences(json.loads(read_group(idata, "design").attrs["identity"]), identify(ours))
    found += [
        f"{key} {getattr(theirs, key)!r} there, {getattr(ours, key)!r} here"
        for key in ("name", "transform")
        if getattr(theirs, key) != getattr(ours, key)
    ]
    if found:
        raise ValueError(f"The result is of another simulator than this model's: {'; '.join(found)}.")
    return snapshot
