"""Using a result's emulators again, with no run."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.model.surrogate.sites import at_new_sites
from pymc_adaptcal.report.groups import at_posterior, read_result
from pymc_adaptcal.report.outputs import check_numbers, labelled, labels_of
from pymc_adaptcal.report.schema import Result
from pymc_adaptcal.spec.identity import differences, identify
from pymc_adaptcal.spec.signature import Signature


def surrogate_model(idata: Any, model: Any = None) -> Any:
    """The model that was sampled: yours, with the result's emulators in the simulators' places.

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
    result = read_result(idata)
    return build_surrogate(matching_snapshot(result, model), result.suite, barrier=result.assessment.barrier)


def predict(
    idata: Any, x: Any = None, model: Any = None, *, simulator: str | None = None, random_seed: Any = None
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
    simulator : str, optional
        Whose output to give, if there are several.
    random_seed : int or numpy.random.Generator, optional
        Seeds the emulator's error at new sites.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        By chain and draw. Without `x`, it equals the output in the posterior. With `outputs` it is a Dataset,
        whose variables are named as in the model: `{name}_{key}`.
    """
    result = read_result(idata)
    own = at_posterior(idata, result, result.one(simulator))
    signature = named = own.signature
    if model is not None:
        named = next(s for s in matching_snapshot(result, model).signatures if s.name == signature.name)
    labels = {key: labels_of(named, key, result.posterior) for key in signature.parts}
    if x is None:
        check_numbers(len(own.draws) * signature.size)
        return labelled(signature, own.emulator.expand(own.component_draws), labels, result.posterior)
    sites = signature.as_sites(x)
    check_numbers(len(own.draws) * len(sites) * signature.run_size)
    values = at_new_sites(own.emulator, own.draws, own.component_draws, sites, np.random.default_rng(random_seed))
    for dims, coords in labels.values():
        coords[dims[0]] = sites[:, 0] if sites.shape[1] == 1 else np.arange(len(sites))
    return labelled(_with_rows(signature, len(sites)), values, labels, result.posterior)


def _with_rows(signature: Signature, count: int) -> Signature:
    parts = {key: replace(part, shape=(count, *part.shape[1:])) for key, part in (signature.outputs or {}).items()}
    return replace(signature, shape=(count, *signature.run_shape), outputs=parts or None)


def matching_snapshot(result: Result, model: Any) -> Snapshot:
    """Of the model, which must have the simulators that the result emulates."""
    snapshot, found = Snapshot(model), []
    if (names := [signature.name for signature in snapshot.signatures]) != list(result.simulators):
        found.append(f"the names {list(result.simulators)} there, {names} here")
    for ours, (name, own) in zip(snapshot.signatures, result.simulators.items(), strict=False):
        found += differences(json.loads(result.designs[name].attrs["identity"]), identify(ours))
        there, here = _emulated_as(own.signature), _emulated_as(ours)
        found += [f"{key} {there[key]!r} there, {here[key]!r} here" for key in there if there[key] != here[key]]
        if own.signature.members and not np.array_equal(own.signature.sites, ours.sites):
            found.append("other members")
    if found:
        raise ValueError(f"The result is of another simulator than this model's: {'; '.join(found)}.")
    return snapshot


def _emulated_as(signature: Signature) -> dict[str, Any]:
    """What runs do not depend on, but an emulator does."""
    return {
        "transform": [part.transform for part in signature.parts.values()],
        "stochastic": signature.stochastic,
        "varying parameters": list(signature.members.varying) if signature.members else [],
    }
