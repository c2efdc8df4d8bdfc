"""A result's emulators in the user's model again."""

import json
from typing import Any

import numpy as np

from pymc_adaptcal.model._backend.evaluator import constant_value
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
    check_same_simulators(result, snapshot)
    return snapshot


def check_same_simulators(result: Result, snapshot: Snapshot) -> None:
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


def check_same_data(result: Result, snapshot: Snapshot) -> None:
    """Of the model's variables, and the values of those that are observed."""
    advice = "Pass the model that made the result."
    for kind, there in (("free", result.assessment.free), ("observed", result.assessment.observed)):
        here = [entry.name for entry in snapshot.of_kind(kind)]
        if there and set(there) != set(here):
            raise ValueError(f"The result's {kind} variables are {list(there)}, but the model's are {here}. {advice}")
    for entry in snapshot.of_kind("observed"):
        if entry.name in result.observed_data:
            values = np.ravel(np.asarray(constant_value(entry.data)))
            if not np.array_equal(values, result.observed_data[entry.name].values.ravel(), equal_nan=True):
                raise ValueError(f"The model has other data in {entry.name!r} than the result. {advice}")


def _emulated_as(signature: Signature) -> dict[str, Any]:
    """What runs do not depend on, but an emulator does."""
    return {
        "transform": [part.transform for part in signature.parts.values()],
        "stochastic": signature.stochastic,
        "varying parameters": list(signature.members.varying) if signature.members else [],
    }
