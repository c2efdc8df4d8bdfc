"""A result's emulators in the user's model again."""

import json
from typing import Any

import numpy as np

from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.report.groups import read_result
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


def matching_snapshot(result: Result, model: Any) -> Snapshot:
    """Of the model, which must have the simulators that the result emulates."""
    snapshot = Snapshot(model)
    found = []
    if (names := [signature.name for signature in snapshot.signatures]) != list(result.simulators):
        found.append(f"the names {list(result.simulators)} there, {names} here")
    for ours, (name, own) in zip(snapshot.signatures, result.simulators.items(), strict=False):
        found += differences(json.loads(result.designs[name].attrs["identity"]), identify(ours))
        there = _emulated_as(own.signature)
        here = _emulated_as(ours)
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
