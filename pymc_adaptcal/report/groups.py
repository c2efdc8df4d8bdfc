"""The result's own groups: `design`, `design_stats` and `emulator`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import softmax

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.doubts import Doubt, best_fit
from pymc_adaptcal.design.jumps import find_jump
from pymc_adaptcal.design.region import Basin, Fence
from pymc_adaptcal.emulator.emulator import Emulator
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.report.field import field_data
from pymc_adaptcal.runs.identity import differences
from pymc_adaptcal.runs.outcome import judge
from pymc_adaptcal.runs.record import ADDED, Run, Step, new_run
from pymc_adaptcal.runs.signature import Signature

if TYPE_CHECKING:
    from pymc_adaptcal.design.state import State
    from pymc_adaptcal.model.sampling import Sample

FORMAT = 1
"""The version of the `emulator` group."""

PRIOR_LEVELS = np.linspace(0.0, 1.0, 201)
"""The levels of the prior's quantiles in the facts. The first and last are its most extreme draws."""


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


def emulator_group(
    state: "State", sample: "Sample", basins: Sequence[Basin], fence: Fence | None, doubts: Sequence[Doubt]
) -> xr.Dataset:
    """The emulator and what reports need without the model. `fence` is the one that the sampler had."""
    signature = state.emulator.signature
    prediction = state.emulator.expand(sample.components.mean(axis=(0, 1)))
    masses = softmax([basin.log_mass for basin in basins])
    spreads = [np.atleast_2d(np.cov(state.prior.scale(basin.theta).T, bias=True)) for basin in basins]
    parts = {
        "emulator": state.emulator.to_arrays(),
        "fence": asdict(fence) if fence else {},
        "prior_scale": asdict(state.prior.scale),
        "signature": {"x": np.asarray(signature.x)} if _is_numeric(signature.x) else {},
        "field": field_data(state.observation, prediction),
        "facts": {
            "run_ids": [run.id for run in state.ok],
            "misfits": state.misfits,
            "best_fit": best_fit(state),
            "jump": jump.description if (jump := find_jump(state)) else "",
            "fixed_noise": state.prior.target.fixed_observation,
            "prior_quantiles": np.quantile(state.prior.theta, PRIOR_LEVELS, axis=0),
            "basin_cov": np.tensordot(masses, spreads, 1),
            "precision": state.observation.precision,
            "n_data": len(state.observation.data),
            "kl_estimate": state.kl_estimate,
            "stray_mass": state.stray_mass,
            "basin_log_mass": [basin.log_mass for basin in basins],
            "basin_confirmed": [basin.confirmed for basin in basins],
            **sample.diagnostics,
        },
    }
    draws = {
        "theta": (("chain", "draw", "parameter"), sample.theta),
        "components": (("chain", "draw", "component", "site"), sample.components),
    }
    coords = {dim: read_group(sample.idata, "posterior")[dim].values for dim in ("chain", "draw")}
    group, small = xr.Dataset(draws, coords), {}
    for part, arrays in parts.items():
        for name, value in arrays.items():
            key, array = f"{part}.{name}", np.array(value)
            if array.ndim and array.size and array.dtype.kind in "iuf":
                group[key] = [f"{key}_{axis}" for axis in range(array.ndim)], array
            else:  # netCDF has no booleans or empty arrays, and its libraries differ on text.
                small[key] = [array.tolist(), array.dtype.str, array.shape]
    described = {f.name: getattr(signature, f.name) for f in fields(Signature) if f.name != "x"}
    return group.assign_attrs(
        format=FORMAT,
        signature=json.dumps(described, default=lambda number: number.item()),
        doubts=json.dumps([[doubt.code, doubt.cause, doubt.remedy] for doubt in doubts]),
        small=json.dumps(small),
    )


def read_group(idata: Any, name: str) -> xr.Dataset:
    """A group of an InferenceData or a DataTree."""
    if not hasattr(idata, "groups"):
        raise TypeError(f"Expected the result of `calibrate` or `Calibration.sample`, not {type(idata).__name__}.")
    if name not in idata:
        raise ValueError(f"The result has no group {name!r}: it must come from `calibrate` or `Calibration.sample`.")
    group = idata[name]
    return group if isinstance(group, xr.Dataset) else group.to_dataset()


def read_emulator(idata: Any) -> Emulator:
    described = json.loads(_emulator_group(idata).attrs["signature"])
    described["parameters"] = {name: tuple(shape) for name, shape in described["parameters"].items()}
    described["shape"] = tuple(described["shape"])
    signature = Signature(**described, **_read_part(idata, "signature"))
    return Emulator.from_arrays(signature, _read_part(idata, "emulator"))


def read_fence(idata: Any) -> Fence | None:
    """The fence that the posterior was sampled within, if any."""
    fence = _read_part(idata, "fence")
    return Fence(**fence) if fence else None


def read_prior_scale(idata: Any) -> Scale:
    """The map of θ that takes the bulk of the prior to about [−½, ½]."""
    return Scale(**_read_part(idata, "prior_scale"))


def read_facts(idata: Any) -> dict[str, Any]:
    """The "facts" that `emulator_group` lists, and its `doubts`."""
    doubts = [Doubt(*doubt) for doubt in json.loads(_emulator_group(idata).attrs["doubts"])]
    return _read_part(idata, "facts") | {"doubts": doubts}


def read_field(idata: Any) -> dict[str, Array]:
    """What `field_data` gave."""
    return _read_part(idata, "field")


def read_draws(idata: Any, name: str = "theta") -> Array:
    """The posterior's "theta" or "components", with the chains end to end."""
    values = _emulator_group(idata)[name].values
    return values.reshape(-1, *values.shape[2:])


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
            outcome = judge(output, signature.run_shape, signature.transform == "log")
            run = replace(run, status=outcome.status, output=outcome.output, message=outcome.message)
        runs.append(replace(run, seconds=float(seconds)))
    return [run for run in runs if run.finished]


def _emulator_group(idata: Any) -> xr.Dataset:
    group = read_group(idata, "emulator")
    if (found := group.attrs.get("format")) != FORMAT:
        raise ValueError(
            f"The result's emulator has format {found}, but this release reads {FORMAT}. "
            "`Calibration.add_runs(idata)` makes a new one from the same runs."
        )
    return group


def _read_part(idata: Any, part: str) -> dict[str, Any]:
    """Arrays by name, with plain Python values for those of rank 0."""
    group = _emulator_group(idata)
    arrays = {str(key): variable.values for key, variable in group.items() if "." in str(key)}
    for key, (values, dtype, shape) in json.loads(group.attrs["small"]).items():
        arrays[key] = np.array(values, dtype).reshape(shape) if shape else values
    return {key.partition(".")[2]: array for key, array in arrays.items() if key.startswith(f"{part}.")}


def _is_numeric(x: Any) -> bool:
    try:
        return np.asarray(x).dtype.kind in "biuf"
    except (TypeError, ValueError):
        return False
