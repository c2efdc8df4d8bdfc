"""Groups of a result, whichever version of ArviZ made it."""

from typing import Any

import xarray as xr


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
