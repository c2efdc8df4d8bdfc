"""The result's own groups: `design`, `design_stats` and `emulator`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import softmax

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.doubts import Doubt, best_fit
from pymc_adaptcal.diagnostics.jumps import find_jump
from pymc_adaptcal.emulator import KINDS, Emulator
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.region import Barrier, Basin
from pymc_adaptcal.report.access import read_group
from pymc_adaptcal.report.field import field_data
from pymc_adaptcal.spec.signature import Signature

if TYPE_CHECKING:
    from pymc_adaptcal.design import Fit
    from pymc_adaptcal.model.sampling.sample import Sample

FORMAT = 1
"""The version of the `emulator` group."""

PRIOR_LEVELS = np.linspace(0.0, 1.0, 201)
"""The levels of the prior's quantiles in the facts. The first and last are its most extreme draws."""


def emulator_group(
    state: "Fit", sample: "Sample", basins: Sequence[Basin], barrier: Barrier | None, doubts: Sequence[Doubt]
) -> xr.Dataset:
    """The emulator and what reports need without the model. `barrier` is the one that the sampler had."""
    emulator = state.suite.blocks[0].emulator
    signature = emulator.signature
    prediction = emulator.expand(sample.components.mean(axis=(0, 1)))
    masses = softmax([basin.log_mass for basin in basins])
    spreads = [np.atleast_2d(np.cov(state.prior.scale(basin.theta).T, bias=True)) for basin in basins]
    parts = {
        "emulator": emulator.to_arrays(),
        "fence": asdict(barrier) if barrier else {},
        "prior_scale": asdict(state.prior.scale),
        "signature": {"x": np.asarray(signature.x)} if _is_numeric(signature.x) else {},
        "field": field_data(state.observation, prediction),
        "facts": {
            "run_ids": state.tables[0].ids,
            "misfits": state.misfits[0],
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
    described = {
        name: getattr(signature, name) for name in ("name", "parameters", "shape", "pointwise", "transform", "version")
    }
    return group.assign_attrs(
        format=FORMAT,
        kind=emulator.kind,
        signature=json.dumps(described, default=lambda number: number.item()),
        doubts=json.dumps([[doubt.code, doubt.cause, doubt.remedy] for doubt in doubts]),
        small=json.dumps(small),
    )


def read_emulator(idata: Any) -> Emulator:
    described = json.loads(_emulator_group(idata).attrs["signature"])
    described["parameters"] = {name: tuple(shape) for name, shape in described["parameters"].items()}
    described["shape"] = tuple(described["shape"])
    signature = Signature(**described, **_read_part(idata, "signature"))
    arrays = _read_part(idata, "emulator")
    if "ids" not in arrays:
        arrays["ids"] = _ids_by_position(idata, arrays)
    return KINDS[_emulator_group(idata).attrs.get("kind", "gp")].from_arrays(signature, arrays)


def _ids_by_position(idata: Any, arrays: Mapping[str, Array]) -> Array:
    """Format 1 kept the emulator's runs in an order of its own, and not their ids."""
    design = read_group(idata, "design")
    design = design.isel(run=design["status"].values == "ok")
    theta = design["theta"].values
    sites = design["x"].values.reshape(len(theta), -1) if "x" in design else theta[:, :0]
    inputs = np.hstack([Scale.from_arrays(arrays, "scale")(theta), Scale.from_arrays(arrays, "site_scale")(sites)])
    distances = cdist(np.hstack([arrays["process_u"], arrays["process_sites"]]), inputs)
    return design["run"].values[linear_sum_assignment(distances)[1]]


def read_barrier(idata: Any) -> Barrier | None:
    """The barrier that the posterior was sampled within, if any."""
    barrier = _read_part(idata, "fence")
    return Barrier(**barrier) if barrier else None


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
