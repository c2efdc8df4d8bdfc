"""The result's groups of runs and steps, `design` and `design_stats`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.access import group_name
from pymc_adaptcal.spec.codec import describe
from pymc_adaptcal.spec.fingerprint import Fingerprint
from pymc_adaptcal.spec.run import History, Run, Step
from pymc_adaptcal.spec.signature import Signature, entry_labels

NONE = -1
"""In the columns `seed` and `member`, which hold integers."""

Codes = Mapping[str, Fingerprint]
_COLUMNS = {
    **dict.fromkeys(["status", "message", "source"], str),
    **{"step": int, "seconds": float, "attempts": int, "cost": float},
    **dict.fromkeys(["simulator", "level"], str),
    **dict.fromkeys(["seed", "member"], int),
    **dict.fromkeys(["code", "reading"], str),
}


def run_groups(
    signatures: Sequence[Signature],
    identities: Mapping[str, Mapping[str, Any]],
    history: History,
    codes: Codes | None = None,
) -> dict[str, xr.Dataset]:
    """Each simulator's `design` group, and `design_stats`, by their names in a result."""
    groups = {
        group_name("design", s.name, len(signatures)): design_group(
            s, identities[s.name], [run for run in history.runs if run.simulator == s.name], codes
        )
        for s in signatures
    }
    return groups | {"design_stats": stats_group(history.steps)}


def design_group(
    signature: Signature, identity: Mapping[str, Any], runs: Sequence[Run], codes: Codes | None = None
) -> xr.Dataset:
    """One row for each run. The output of a run that did not succeed is NaN."""

    def stacked(name: str, rows: Sequence[Any], shape: tuple[int, ...]) -> tuple[list[str], Array]:
        values = np.full((len(rows), *shape), np.nan)
        for number, row in enumerate(rows):
            if row is not None:
                values[number] = row.reshape(shape)
        return ["run", *(f"{name}_dim_{axis}" for axis in range(len(shape)))], values

    s = signature
    coords = {"run": np.array([run.id for run in runs], int), "parameter": s.labels}
    variables: dict[str, Any] = {
        "theta": (["run", "parameter"], np.reshape([run.theta for run in runs], (-1, s.n_params)))
    }
    if s.pointwise:
        variables["x"] = stacked("x", [run.site for run in runs], np.shape(s.x)[1:])
    elif s.members and s.members.known:
        variables["x"] = ["run", "known"], np.reshape([run.site for run in runs], (-1, s.sites.shape[1]))
        coords["known"] = entry_labels(s.known_shapes)
    dims, outputs = variables["output"] = stacked("output", [run.output for run in runs], s.run_shape)
    for key, part in (s.outputs or {}).items():
        shape = part.shape[s.rowwise :]
        axes = ["run", *(f"output_{key}_dim_{axis}" for axis in range(len(shape)))]
        variables[f"output_{key}"] = axes, outputs[:, s.spans[key]].reshape(len(runs), *shape)
    if s.any_jacobian:
        slopes = stacked("jacobian", [run.jacobian for run in runs], (*s.run_shape, s.n_params))[1]
        variables["jacobian"] = [*dims, "parameter"], slopes
    used = {run.code: codes[run.code] for run in runs if codes and run.code in codes and run.code}
    attrs = {"simulator": s.name, "identity": json.dumps(identity), "codes": json.dumps(used)}
    attrs["signature"] = json.dumps(describe(s))
    return xr.Dataset(variables | _columns([s], runs), coords, attrs)


def joint_design(
    signatures: Sequence[Signature], identities: Mapping[str, Mapping[str, Any]], history: History, codes: Codes
) -> xr.Dataset:
    """The runs of several simulators in one table. What is one simulator's own is named `{name}_theta` and so on."""
    ids = np.array([run.id for run in history.runs], int)
    joint = xr.Dataset(_columns(signatures, history.runs), {"run": ids}, {"codes": json.dumps(codes)})
    for s in signatures:
        design = design_group(s, identities[s.name], [run for run in history.runs if run.simulator == s.name])
        own = design.drop_vars(_COLUMNS, errors="ignore").reindex(run=ids)
        joint.update(own.rename({name: f"{s.name}_{name}" for name in {*own.variables, *own.dims} - {"run"}}))
        joint.attrs[f"identity_{s.name}"] = design.attrs["identity"]
        joint.attrs[f"signature_{s.name}"] = design.attrs["signature"]
    return joint


def stats_group(steps: Sequence[Step]) -> xr.Dataset:
    columns = {f.name: ("step", np.array([getattr(step, f.name) for step in steps])) for f in fields(Step)}
    return xr.Dataset(columns)


def _columns(signatures: Sequence[Signature], runs: Sequence[Run]) -> dict[str, Any]:
    applies = {
        "simulator": len(signatures) > 1,
        "level": any(s.coarse for s in signatures),
        "seed": any(s.stochastic for s in signatures),
        "member": any(s.members for s in signatures),
        "code": any(run.code for run in runs),
        "reading": any(run.reading for run in runs),
    }
    columns: dict[str, Any] = {}
    for name, kind in _COLUMNS.items():
        if applies.get(name, True):
            values = [getattr(run, name) for run in runs]
            absent = "" if kind is str else NONE
            columns[name] = "run", np.array([absent if value is None else value for value in values], kind)
    return columns
