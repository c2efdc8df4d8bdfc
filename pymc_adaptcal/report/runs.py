"""The result's groups of runs and steps, `design` and `design_stats`, and reading runs back from them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.access import group_name, read_group
from pymc_adaptcal.spec.identity import differences
from pymc_adaptcal.spec.outcome import judge
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import ADDED, History, Run, Step, new_run
from pymc_adaptcal.spec.signature import Signature


def run_groups(
    signatures: Sequence[Signature], identities: Mapping[str, Mapping[str, Any]], history: History
) -> dict[str, xr.Dataset]:
    """Each simulator's `design` group, and `design_stats`, by their names in a result."""
    groups = {
        group_name("design", s.name, len(signatures)): design_group(
            s, identities[s.name], [run for run in history.runs if run.simulator == s.name]
        )
        for s in signatures
    }
    return groups | {"design_stats": stats_group(history.steps)}


def design_group(signature: Signature, identity: Mapping[str, Any], runs: Sequence[Run]) -> xr.Dataset:
    """One row for each run. The output of a run that did not succeed is NaN."""

    def stacked(name: str, rows: list[Any], shape: tuple[int, ...]) -> tuple[list[str], Array]:
        dims = ["run", *(f"{name}_dim_{axis}" for axis in range(len(shape)))]
        return dims, np.array(rows, float).reshape(len(rows), *shape)

    variables: dict[str, Any] = {
        "theta": (["run", "parameter"], np.reshape([run.theta for run in runs], (-1, signature.n_params)))
    }
    if signature.pointwise:
        variables["x"] = stacked("x", [run.site for run in runs], np.shape(signature.x)[1:])
    missing = np.full(signature.run_shape, np.nan)
    outputs = [missing if run.output is None else run.output for run in runs]
    variables["output"] = stacked("output", outputs, signature.run_shape)
    columns = {"status": str, "message": str, "source": str, "step": int, "seconds": float, "attempts": int}
    for name, kind in columns.items():
        variables[name] = "run", np.array([getattr(run, name) for run in runs], kind)
    coords = {"run": np.array([run.id for run in runs], int), "parameter": signature.labels}
    return xr.Dataset(variables, coords, {"simulator": signature.name, "identity": json.dumps(identity)})


def stats_group(steps: Sequence[Step]) -> xr.Dataset:
    columns = {f.name: ("step", np.array([getattr(step, f.name) for step in steps])) for f in fields(Step)}
    return xr.Dataset(columns)


def holds_runs(source: Any) -> bool:
    """Whether this is a result, or a `design` group."""
    return isinstance(source, xr.Dataset | xr.DataTree) or type(source).__name__ == "InferenceData"


def read_runs(source: Any, signature: Signature, identity: Mapping[str, Any]) -> list[Run]:
    """The finished runs of a result or of its `design` group, which must be this simulator's."""
    design = source if "identity" in getattr(source, "attrs", {}) else read_group(source, "design")
    theirs = json.loads(design.attrs["identity"])
    if sorted(theirs["parameters"]) == sorted(signature.labels):
        theirs["parameters"] = signature.labels
    if theirs["pointwise"] and signature.pointwise:
        # Each run has its own site, so it holds whatever the field sites are.
        theirs["shape"] = [signature.shape[0], *theirs["shape"][1:]]
        if np.prod(design["x"].shape[1:]) == signature.sites.shape[1]:
            theirs["x"] = identity["x"]
    if found := differences(theirs, identity):
        raise ValueError(
            f"These runs are of another simulator: {'; '.join(found)}. "
            "If they hold all the same, give them to add_runs as params and outputs."
        )
    thetas = design["theta"].sel(parameter=signature.labels).values
    sites = design["x"].values.reshape(len(thetas), -1) if signature.pointwise else [None] * len(thetas)
    columns = [design[name].values for name in ("output", "status", "message", "seconds")]
    runs = []
    for theta, site, output, status, message, seconds in zip(thetas, sites, *columns, strict=True):
        run = new_run(signature, 0, theta, site, status=str(status), message=str(message), source=ADDED)
        if status == "ok":
            outcome = judge(output, Expected.of(signature))
            run = replace(run, status=outcome.status, output=outcome.output, message=outcome.message)
        runs.append(replace(run, seconds=float(seconds)))
    return [run for run in runs if run.finished]
