"""The result's format: its groups `assessment`, `emulator` or `emulator_{name}`, and `verification`.

Every name that a file holds is written out here. An emulator's own are those of its `to_arrays`.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.emulator import KINDS
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.region import Barrier
from pymc_adaptcal.report import format1
from pymc_adaptcal.report.access import by_draw, group_name, read_group, unpacked
from pymc_adaptcal.report.schema import Assessment, Chains, Emulated, Field, Record, Result, Verification
from pymc_adaptcal.spec.codec import describe, restore

FORMAT = 2


def result_groups(result: Result) -> dict[str, xr.Dataset]:
    """All of our groups but `verification`, by name."""
    names = list(result.simulators)
    coords = {dim: result.posterior[dim].values for dim in ("chain", "draw")}
    groups = {group_name("design", name, len(names)): design for name, design in result.designs.items()}
    groups |= {"design_stats": result.steps, "assessment": _assessment_group(result.assessment, names)}
    for name, own in result.simulators.items():
        groups[group_name("emulator", name, len(names))] = _emulator_group(own).assign_coords(coords)
    return groups


def verification_group(verification: Verification, table: xr.Dataset) -> xr.Dataset:
    """The `verification` group: a table of the runs, with the findings as its attributes."""
    return table.assign_attrs(
        runs=int(verification.runs),
        kl=float(verification.kl),
        kl_high=float(verification.kl_high),
        scatter_ratio=float(verification.scatter_ratio),
        doubts=_encoded(verification.doubts),
        remarks="[]",  # Part of format 2, though no check makes any.
        settled=json.dumps(list(verification.settled)),
    )


def read_result(idata: Any) -> Result:
    """A result of any format."""
    if hasattr(idata, "groups") and "assessment" in idata:
        group = _checked(read_group(idata, "assessment"), FORMAT)
        names = json.loads(group.attrs["simulators"])
        designs = {name: read_group(idata, group_name("design", name, len(names))) for name in names}
        groups = [_checked(read_group(idata, group_name("emulator", name, len(names))), FORMAT) for name in names]
        assessment = _read_assessment(group)
        simulators = list(map(_read_emulator, groups))
    elif (group := read_group(idata, "emulator")).attrs.get("format") == FORMAT:
        raise ValueError("The result has no group 'assessment'. Save and load it with all of its groups.")
    else:
        assessment, own = format1.read(_checked(group, 1), design := read_group(idata, "design"))
        designs = {own.signature.name: design}
        simulators = [own]
    return Result(
        designs,
        read_group(idata, "design_stats"),
        assessment,
        {own.signature.name: own for own in simulators},
        read_group(idata, "posterior") if "posterior" in idata else xr.Dataset(),
        read_group(idata, "observed_data") if "observed_data" in idata else xr.Dataset(),
        _read_verification(read_group(idata, "verification")) if "verification" in idata else None,
    )


@singledispatch
def read_progress(source: Any) -> Record:
    """A result. What is still under way, as a `Calibration` is, registers how to read what it has so far."""
    return read_result(source)


def at_posterior(idata: Any, result: Result, own: Emulated) -> Emulated:
    """A simulator's share at the posterior's draws, which may have been thinned on their own."""
    posterior = read_group(idata, "posterior")
    if not {"chain", "draw"} <= set(posterior.dims):
        raise ValueError("The posterior must keep its chain and draw dimensions: select with lists or slices.")
    name = group_name("emulator", own.signature.name, len(result.simulators))
    try:
        group = read_group(idata, name)[["theta", "components"]]
        group = group.sel(chain=posterior["chain"].values, draw=posterior["draw"].values)
    except KeyError:
        raise ValueError(f"The posterior holds draws that the result's `{name}` group does not.") from None
    return replace(own, theta=by_draw(group, "theta"), components=by_draw(group, "components"))


def _checked(group: xr.Dataset, expected: int) -> xr.Dataset:
    if (found := group.attrs.get("format")) != expected:
        raise ValueError(
            f"The result has format {found}, but this release reads formats 1 to {FORMAT}. "
            "`Calibration.add_runs(idata)` makes a new one from the same runs."
        )
    return group


def _assessment_group(assessment: Assessment, simulators: list[str]) -> xr.Dataset:
    a = assessment
    assert a.chains is not None
    variables = {
        "kl_estimate": ((), a.kl_estimate),
        "kl_limit": ((), a.kl_limit),
        "worst_error": ((), a.worst_error),
        "stray_mass": ((), a.stray_mass),
        "best_misfit": ((), a.best_misfit),
        "n_data": ((), a.n_data),
        "fixed_noise": ((), int(a.fixed_noise)),
        "basin_log_mass": ("basin", a.basin_log_mass),
        "basin_confirmed": ("basin", a.basin_confirmed.astype(int)),
        "r_hat": ("sampled_basin", a.chains.r_hat),
        "ess": ("sampled_basin", a.chains.ess),
        "divergences": ("sampled_basin", a.chains.divergences),
    }
    if len(a.direction_widths):
        variables["direction_width"] = "direction", a.direction_widths
    if a.barrier:
        variables |= {"barrier_weights": ("call", a.barrier.weights), "barrier_limit": ((), a.barrier.limit)}
    names = {"simulators": json.dumps(simulators), "free": json.dumps(a.free), "observed": json.dumps(a.observed)}
    return xr.Dataset(
        variables, attrs={"format": FORMAT, "doubts": _encoded(a.doubts), "remarks": _encoded(a.remarks), **names}
    )


def _read_assessment(group: xr.Dataset) -> Assessment:
    barrier = None
    if "barrier_limit" in group:
        barrier = Barrier(group["barrier_weights"].values, float(group["barrier_limit"]))
    return Assessment(
        doubts=_decoded(group.attrs["doubts"]),
        remarks=_decoded(group.attrs["remarks"]),
        kl_estimate=float(group["kl_estimate"]),
        **{name: float(group[name]) for name in ("kl_limit", "worst_error") if name in group},
        stray_mass=float(group["stray_mass"]),
        best_misfit=float(group["best_misfit"]),
        n_data=int(group["n_data"]),
        fixed_noise=bool(group["fixed_noise"]),
        basin_log_mass=group["basin_log_mass"].values,
        basin_confirmed=group["basin_confirmed"].values.astype(bool),
        barrier=barrier,
        direction_widths=group["direction_width"].values if "direction_width" in group else np.empty(0),
        chains=Chains(group["r_hat"].values, group["ess"].values, group["divergences"].values),
        free=tuple(json.loads(group.attrs["free"])),
        observed=tuple(json.loads(group.attrs["observed"])),
    )


def _emulator_group(own: Emulated) -> xr.Dataset:
    variables = {
        "theta": (("chain", "draw", "parameter"), own.theta),
        "components": (("chain", "draw", "component", "site"), own.components),
        "prior": (("prior_draw", "parameter"), own.prior),
        "scale_log": ("input", own.scale.log.astype(int)),
        "scale_center": ("input", own.scale.center),
        "scale_width": ("input", own.scale.width),
        "spread": (("coordinate" if own.emulator.coordinates else "input", "other_input"), own.spread),
        "misfit": ("run", own.misfits),
        "precision": ("output", own.precision),
        "observer": ("output", own.observer),
        "field_index": ("datum", own.field.index),
        "field_values": ("datum", own.field.values),
        "field_noise": ("datum", own.field.noise),
        "field_residuals": ("datum", own.field.residuals),
        "field_resolution": ("datum", own.field.resolution),
    }
    attrs = {"format": FORMAT, "kind": own.emulator.kind, "signature": json.dumps(describe(own.signature))}
    group = xr.Dataset(variables, {"run": own.run_ids, "parameter": own.signature.model_labels}, attrs)
    return _with_arrays(group, own.emulator.to_arrays())


def _read_emulator(group: xr.Dataset) -> Emulated:
    def values(*names: str) -> Iterable[Any]:
        return (group[name].values for name in names)

    if (kind := group.attrs["kind"]) not in KINDS:
        raise ValueError(f"The result's emulator is of the kind {kind!r}. Import the module that defines it first.")
    return Emulated(
        emulator=KINDS[kind].from_arrays(restore(json.loads(group.attrs["signature"])), unpacked(group, "emulator")),
        theta=by_draw(group, "theta"),
        components=by_draw(group, "components"),
        prior=group["prior"].values,
        scale=Scale(group["scale_log"].values.astype(bool), *values("scale_center", "scale_width")),
        spread=group["spread"].values,
        run_ids=group["run"].values,
        misfits=group["misfit"].values,
        precision=group["precision"].values,
        observer=group["observer"].values,
        field=Field(*values("field_index", "field_values", "field_noise", "field_residuals", "field_resolution")),
    )


def _with_arrays(group: xr.Dataset, arrays: Mapping[str, Any]) -> xr.Dataset:
    """The inverse of `unpacked`."""
    variables = {}
    small = {}
    for name, value in arrays.items():
        key = f"emulator.{name}"
        array = np.array(value)
        if array.ndim and array.size and array.dtype.kind in "iuf":
            variables[key] = [f"{key}_{axis}" for axis in range(array.ndim)], array
        else:  # netCDF has no booleans or empty arrays, and its libraries differ on text.
            small[key] = [array.tolist(), array.dtype.str, array.shape]
    return group.assign(variables).assign_attrs(small=json.dumps(small))


def _read_verification(group: xr.Dataset) -> Verification:
    attrs = group.attrs
    return Verification(
        runs=int(attrs["runs"]),
        kl=float(attrs["kl"]),
        doubts=_decoded(attrs["doubts"]),
        settled=tuple(json.loads(attrs["settled"])),
        kl_high=float(attrs.get("kl_high", np.nan)),
        scatter_ratio=float(attrs.get("scatter_ratio", np.nan)),
    )


def _encoded(doubts: Iterable[Doubt]) -> str:
    return json.dumps([[doubt.code, doubt.cause, doubt.remedy] for doubt in doubts])


def _decoded(text: str) -> tuple[Doubt, ...]:
    return tuple(Doubt(*doubt) for doubt in json.loads(text))
