"""Runs read back from a result, a `design` group or a store, as runs of the model's simulators."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.report.access import read_group
from pymc_adaptcal.report.runs import NONE, Codes, design_group
from pymc_adaptcal.spec import kept
from pymc_adaptcal.spec.archive import added_run, carried
from pymc_adaptcal.spec.fingerprint import CARRIED
from pymc_adaptcal.spec.growth import Growth, Identity, UnrelatedError, fixed_values
from pymc_adaptcal.spec.identity import digest
from pymc_adaptcal.spec.outcome import Outcome, judge
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.store import Store

# The columns of a `design` group that are read, and what stands for each where it is missing.
_DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(["theta", "output", "jacobian", "status", "message", "seconds"]),
    **dict.fromkeys(["code", "reading", "returned"], ""),
    **{"x": (), "level": "fine", "seed": NONE},
}


def holds_runs(source: Any) -> bool:
    """Whether this is a result, a `design` group or a store."""
    kinds = xr.Dataset | xr.DataTree | Store | str | os.PathLike
    return isinstance(source, kinds) or type(source).__name__ == "InferenceData"


def designs_in(source: Any) -> dict[str, xr.Dataset]:
    """The `design` groups of a result, a store, `Calibration.runs` or one such group, by the simulator's name."""
    if isinstance(source, Store | str | os.PathLike):
        try:
            return _designs_of(source if isinstance(source, Store) else Store(source))
        except StoreError as error:
            error.add_note("A path must be a store's. Open a saved result first, with az.from_netcdf.")
            raise
    attrs = getattr(source, "attrs", {})
    if "identity" in attrs:
        return {attrs.get("simulator", ""): source.to_dataset() if isinstance(source, xr.DataTree) else source}
    if names := [key.removeprefix("identity_") for key in attrs if key.startswith("identity_")]:
        return {name: _taken_apart(source, name) for name in names}
    if isinstance(source, xr.Dataset):
        raise ValueError("This Dataset is not a `design` group. Give add_runs the params and the outputs.")
    groups = [_described(source, name) for name in source if name.startswith("design")]
    designs = [group for group in groups if "identity" in group.attrs] or [read_group(source, "design")]
    return {design.attrs["simulator"]: design for design in designs}


def runs_in(
    source: Any, signatures: Sequence[Signature], identities: Mapping[str, Identity], fixed: Any = None
) -> tuple[list[Run], Codes]:
    """The earlier runs of these simulators. They go by name, unless there is only one on each side."""
    designs = designs_in(source)
    names = [s.name for s in signatures]
    if len(designs) == len(signatures) == 1:
        designs = dict(zip(names, designs.values(), strict=True))
    if designs.keys().isdisjoint(names):
        hint = " Say whose they are with `simulator`." * (len(designs) == 1)
        raise ValueError(f"These runs are of {list(designs)}, not of {names}.{hint}")
    values = fixed_values(fixed, signatures)
    ours = [s for s in signatures if s.name in designs]
    freed = {label for s in ours for label in _growth(designs[s.name], s, identities[s.name]).freed}
    if varied := [label for label in values if label not in freed]:
        raise ValueError(f"fixed names {varied}, but the runs have values of their own for them.")
    found = [read_runs(designs[s.name], s, identities[s.name], values) for s in ours]
    return [run for runs, _ in found for run in runs], {code: of[code] for _, of in found for code in of}


def read_runs(
    design: xr.Dataset, signature: Signature, identity: Identity, fixed: Mapping[str, float] | None = None
) -> tuple[list[Run], Codes]:
    """The finished runs of a `design` group of any format, as runs of this simulator, and their codes."""
    codes = json.loads(design.attrs.get("codes", "{}"))
    growth = _growth(design, signature, identity)
    try:
        runs = _carried_over(design, growth, fixed or {}, codes)
    except UnrelatedError as error:
        raise ValueError(
            f"These runs are of another simulator: {error}. "
            "If they hold all the same, give them to add_runs as params and outputs."
        ) from None
    grown = {"x": growth.may_act_back, "fixed": bool(growth.freed)}
    if not any(grown.values()):
        return runs, codes
    names = {code: digest([code, growth.old_identity["x"], growth.freed]) for code in codes}
    runs = [replace(run, code=run.code and names[run.code]) for run in runs]
    return runs, {names[code]: codes[code] | {CARRIED: grown} for code in codes}


def _growth(design: xr.Dataset, signature: Signature, identity: Identity) -> Growth:
    by_labels = "reading" in design and bool((design["reading"] == "labels").any())
    return Growth.of(
        design.attrs.get("signature"), json.loads(design.attrs["identity"]), signature, identity, by_labels
    )


def _carried_over(design: xr.Dataset, growth: Growth, fixed: Mapping[str, float], codes: Codes) -> list[Run]:
    growth.check()
    if "level" in design and (design["level"] == "coarse").any():
        _check_coarse(growth)
    if growth.new.pointwise and np.prod(design["x"].shape[1:]) != growth.new.sites.shape[1]:
        raise UnrelatedError("other sites (x)")
    if lacking := [label for label in growth.freed if label not in fixed]:
        raise ValueError(
            f"These runs have no value of {', '.join(lacking)}. Give the one that each had while it was fixed: "
            f"{growth.call('old')}."
        )

    design = design.sel(parameter=growth.old.labels)
    defaults = _DEFAULTS | ({} if "codes" in design.attrs else {"reading": "position"})
    columns = {name: design[name].transpose("run", ...).values for name in defaults if name in design}
    runs = []
    for number in range(design.sizes["run"]):
        row: dict[str, Any] = defaults | {name: column[number] for name, column in columns.items()}
        level = str(row["level"])
        reading = str(row["reading"])
        outcome = Outcome(str(row["status"]), None, str(row["message"]))
        if outcome.status == "ok":
            outcome = carried(growth, row["output"], row["jacobian"], level)
        elif row["returned"]:
            again = judge(kept.loads(row["returned"]), replace(Expected.of(growth.new, level), archived=True))
            if again.status == "ok":
                outcome = again
                reading = "labels" * again.reordered
        theta, site = growth.inputs(np.append(row["theta"], row["x"]), fixed)
        seed = None if row["seed"] == NONE else int(row["seed"])
        code = str(row["code"]) if row["code"] in codes else None
        outcome = replace(outcome, seconds=float(row["seconds"]))
        runs.append(added_run(growth.new, theta, site, outcome, level=level, reading=reading, seed=seed, code=code))
    return [run for run in runs if run.finished]


def _check_coarse(growth: Growth) -> None:
    theirs = growth.old_identity.get("coarse")
    ours = growth.new_identity.get("coarse")
    if not theirs or not ours:
        raise UnrelatedError("some are of a coarse model, and this one has none")
    if theirs["version"] != ours["version"]:
        raise UnrelatedError(f"the coarse model's version {theirs['version']!r} there, {ours['version']!r} here")
    if len({theirs["deck"], ours["deck"]} - {None}) > 1 and not growth.has_grown:
        raise UnrelatedError("the coarse model's deck has changed")


def _designs_of(store: Store) -> dict[str, xr.Dataset]:
    designs = {}
    for held in store._contents():
        design = design_group(held.signature, held.identity, held.runs, held.codes)
        design["returned"] = "run", np.array([held.returned.get(run.id, "") for run in held.runs], object)
        if not held.described:
            del design.attrs["signature"]
        designs[held.signature.name] = design
    return designs


def _described(result: Any, name: str) -> xr.Dataset:
    """A group of a result. Release 0.2 kept the simulator's description only with its emulator."""
    design = read_group(result, name)
    other = name.replace("design", "emulator", 1)
    if "signature" in design.attrs or other not in list(result):
        return design
    attrs = read_group(result, other).attrs
    return design.assign_attrs(signature=attrs["signature"]) if attrs.get("format", 1) > 1 else design


def _taken_apart(joint: xr.Dataset, name: str) -> xr.Dataset:
    own = {f"{name}_{key}": key for key in ("theta", "parameter", "x", "output", "jacobian")}
    design = joint.isel(run=joint["simulator"].values == name).rename({k: v for k, v in own.items() if k in joint})
    return design.assign_attrs(identity=joint.attrs[f"identity_{name}"], signature=joint.attrs.get(f"signature_{name}"))
