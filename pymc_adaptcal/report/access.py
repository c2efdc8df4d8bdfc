"""Groups of a result, whichever version of ArviZ made it."""

import hashlib
import json
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array


def group_name(kind: str, simulator: str, count: int) -> str:
    """The name of a simulator's "design" or "emulator" group, in a result of `count` simulators."""
    return kind if count == 1 else f"{kind}_{simulator}"


def read_group(idata: Any, name: str) -> xr.Dataset:
    """A group of an InferenceData or a DataTree."""
    if not hasattr(idata, "groups"):
        raise TypeError(f"Expected the result of `calibrate` or `Calibration.sample`, not {type(idata).__name__}.")
    if name not in idata:
        raise ValueError(f"The result has no group {name!r}: it must come from `calibrate` or `Calibration.sample`.")
    group = idata[name]
    return group if isinstance(group, xr.Dataset) else group.to_dataset()


def with_origin(posterior: xr.Dataset) -> xr.Dataset:
    """With a digest of its draws on the coordinate `draw`, which selections and sums keep."""
    digest = hashlib.sha256(next(iter(posterior.values())).values.tobytes()).hexdigest()[:16]
    return posterior.assign_coords(draw=posterior["draw"].assign_attrs(origin=digest))


def origin_of(draws: xr.DataArray) -> str | None:
    """Which result some draws are of, if they still say."""
    return draws["draw"].attrs.get("origin")


def by_draw(group: xr.Dataset, name: str) -> Array:
    """A variable's values by chain and draw, also if one chain or draw was selected."""
    variable = group[name].expand_dims([dim for dim in ("chain", "draw") if dim not in group[name].dims])
    return variable.transpose("chain", "draw", ...).values


def unpacked(group: xr.Dataset, prefix: str) -> dict[str, Any]:
    """The arrays named `{prefix}.{name}`, from the group's variables and from its attribute `small`."""
    arrays = {str(key): variable.values for key, variable in group.items() if str(key).startswith(f"{prefix}.")}
    for key, (values, dtype, shape) in json.loads(group.attrs["small"]).items():
        arrays[key] = np.array(values, dtype).reshape(shape)
    return {key.partition(".")[2]: array for key, array in arrays.items() if key.startswith(f"{prefix}.")}
