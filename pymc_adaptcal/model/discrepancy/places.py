"""Times, dates or coordinates as plain numbers."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_adaptcal.arrays import Array

_DAY = pd.Timedelta(days=1)


def as_places(x: Any, what: str = "x") -> tuple[Array, str]:
    """`x` as floats in its own shape, and their kind: "number", "date" or "duration". Time is counted in days."""
    if isinstance(x, pd.DataFrame):
        columns = [as_places(column, what) for _, column in x.items()]
        kinds = {kind for _, kind in columns}
        return np.column_stack([values for values, _ in columns]), kinds.pop() if len(kinds) == 1 else "number"
    raw = np.asarray(x)
    if raw.dtype.kind in "iufb":
        return raw.astype(float), "number"
    flat = pd.Index(raw.ravel().tolist() if raw.dtype == object else raw.ravel())
    flat = flat.to_timestamp() if isinstance(flat, pd.PeriodIndex) else flat
    if flat.dtype.kind in "iufm":
        values = flat / _DAY if flat.dtype.kind == "m" else flat
        return np.asarray(values, float).reshape(raw.shape), "duration" if flat.dtype.kind == "m" else "number"
    try:
        # Other spellings leave open which is the day and which the month, and digits alone may be no date at all.
        if any(isinstance(item, str) and "-" not in item[1:] for item in flat):
            raise ValueError
        days = (pd.to_datetime(flat, utc=True, format="ISO8601") - pd.Timestamp(0, tz="UTC")) / _DAY
    except (TypeError, ValueError):
        raise ValueError(
            f"{what} must hold numbers, dates or durations, but starts with {flat[:3].tolist()}. Dates as text must "
            "be written as in 2024-03-01; read others with pandas.to_datetime."
        ) from None
    return np.asarray(days, float).reshape(raw.shape), "date"
