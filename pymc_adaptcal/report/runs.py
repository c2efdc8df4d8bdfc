"""The result's groups of runs and steps, `design` and `design_stats`, and reading runs back from them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.access import group_name, read_group
from pymc_adaptcal.spec.archive import added_run
from pymc_adaptcal.spec.fingerprint import Fingerprint
from pymc_adaptcal.spec.identity import differences
from pymc_adaptcal.spec.outcome import Outcome, fault_in
from pymc_adaptcal.spec.reading import Expected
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
    if s.jacobian:
        slopes = stacked("jacobian", [run.jacobian for run in runs], (*s.run_shape, s.n_params))[1]
        variables["jacobian"] = [*dims, "parameter"], slopes
    used = {run.code: codes[run.code] for run in runs if codes and run.code in codes and run.code}
    attrs = {"simulator": s.name, "identity": json.dumps(identity), "codes": json.dumps(used)}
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
    return joint


def stats_group(steps: Sequence[Step]) -> xr.Dataset:
    columns = {f.name: ("step", np.array([getattr(step, f.name) for step in steps])) for f in fields(Step)}
    return xr.Dataset(columns)


def holds_runs(source: Any) -> bool:
    """Whether this is a result, or a `design` group."""
    return isinstance(source, xr.Dataset | xr.DataTree) or type(source).__name__ == "InferenceData"


def designs_in(source: Any) -> dict[str, xr.Dataset]:
    """The `design` groups of a result, of `Calibration.runs` or of one such group, by the simulator's name."""
    attrs = getattr(source, "attrs", {})
    if "identity" in attrs:
        return {attrs.get("simulator", ""): source.to_dataset() if isinstance(source, xr.DataTree) else source}
    if names := [key.removeprefix("identity_") for key in attrs if key.startswith("identity_")]:
        return {name: _taken_apart(source, name) for name in names}
    if isinstance(source, xr.Dataset):
        raise ValueError("This Dataset is not a `design` group. Give add_runs the params and the outputs.")
    groups = [read_group(source, name) for name in source if name.startswith("design")]
    designs = [group for group in groups if "identity" in group.attrs] or [read_group(source, "design")]
    return {design.attrs["simulator"]: design for design in designs}


def runs_in(
    source: Any, signatures: Sequence[Signature], identities: Mapping[str, Mapping[str, Any]]
) -> tuple[list[Run], Codes]:
    """A result's runs of these simulators. They go by name, unless there is only one on each side."""
    designs, names = designs_in(source), [s.name for s in signatures]
    if len(designs) == len(signatures) == 1:
        designs = dict(zip(names, designs.values(), strict=True))
    if designs.keys().isdisjoint(names):
        hint = " Say whose they are with `simulator`." * (len(designs) == 1)
        raise ValueError(f"These runs are of {list(designs)}, not of {names}.{hint}")
    found = [read_runs(designs[s.name], s, identities[s.name]) for s in signatures if s.name in designs]
    return [run for runs, _ in found for run in runs], {code: of[code] for _, of in found for code in of}


def read_runs(design: xr.Dataset, signature: Signature, identity: Mapping[str, Any]) -> tuple[list[Run], Codes]:
    """The finished runs of a `design` group of either format, which must be this simulator's, and their codes."""
    s, theirs = signature, json.loads(design.attrs["identity"])
    if sorted(theirs["parameters"]) == sorted(s.labels):
        theirs["parameters"] = s.labels
    if theirs["pointwise"] and s.pointwise:
        # Each run has its own site, so it holds whatever the field sites are.
        theirs["shape"] = [s.shape[0], *theirs["shape"][1:]]
        if np.prod(design["x"].shape[1:]) == s.sites.shape[1]:
            theirs["x"] = identity["x"]
    found = differences(theirs, identity)
    design = design.sel(parameter=s.labels) if not found else design
    if "level" in design and (design["level"] == "coarse").any():
        found += _coarse_differences(theirs.get("coarse"), identity.get("coarse"))
    if found:
        raise ValueError(
            f"These runs are of another simulator: {'; '.join(found)}. "
            "If they hold all the same, give them to add_runs as params and outputs."
        )

    def column(name: str, default: Any) -> Any:
        return design[name].transpose("run", ...).values if name in design else [default] * design.sizes["run"]

    codes, expected, runs = json.loads(design.attrs.get("codes", "{}")), Expected.of(s), []
    defaults = {"level": "fine", "seed": NONE, "code": "", "reading": "" if "codes" in design.attrs else "position"}
    defaults |= dict.fromkeys(["theta", "x", "output", "jacobian", "status", "message", "seconds"])
    for values in zip(*(column(name, default) for name, default in defaults.items()), strict=True):
        level, seed, code, reading, theta, site, output, jacobian, status, message, seconds = values
        outcome = Outcome(str(status), None, str(message))
        if status == "ok":
            jacobian = np.array(jacobian) if s.jacobian and jacobian is not None else np.array(np.nan)
            good = Outcome("ok", np.array(output), jacobian=jacobian if np.isfinite(jacobian).any() else None)
            outcome = fault_in(np.array(output), expected) or good
        details = {"seed": None if seed == NONE else int(seed), "code": str(code) if code in codes else None}
        outcome = replace(outcome, seconds=float(seconds))
        runs.append(added_run(s, theta, site, outcome, level=str(level), reading=str(reading), **details))
    return [run for run in runs if run.finished], codes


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
            values, absent = [getattr(run, name) for run in runs], "" if kind is str else NONE
            columns[name] = "run", np.array([absent if value is None else value for value in values], kind)
    return columns


def _taken_apart(joint: xr.Dataset, name: str) -> xr.Dataset:
    own = {f"{name}_{key}": key for key in ("theta", "parameter", "x", "output", "jacobian")}
    design = joint.isel(run=joint["simulator"].values == name).rename({k: v for k, v in own.items() if k in joint})
    return design.assign_attrs(identity=joint.attrs[f"identity_{name}"])


def _coarse_differences(theirs: Mapping[str, Any] | None, ours: Mapping[str, Any] | None) -> list[str]:
    if not theirs or not ours:
        return ["some are of a coarse model, and this one has none"]
    if theirs["version"] != ours["version"]:
        return [f"the coarse model's version {theirs['version']!r} there, {ours['version']!r} here"]
    return ["the coarse model's deck has changed"] * (len({theirs["deck"], ours["deck"]} - {None}) > 1)
