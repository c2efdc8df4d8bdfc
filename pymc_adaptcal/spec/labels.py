"""Values of pandas and xarray as plain data: numbers, and the labels along each axis. Neither library is imported."""

import datetime
import reprlib
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array


class LabelError(ValueError):
    """The labels contradict the model's, so neither they nor the positions can be trusted.

    They are `short` if a solver that stopped early could have given them, and a `subset` if their only fault is that
    some are missing. `options` are the arguments of `Simulator` that would let them be read.
    """

    def __init__(self, message: str, options: Sequence[str] = (), short: bool = False, subset: bool = False) -> None:
        super().__init__(message)
        self.options = options
        self.short = short or subset
        self.subset = subset


@dataclass(frozen=True)
class Axis:
    """A dimension's name, labels and length, as far as they are known. The labels may come from any library."""

    name: Any = None
    labels: tuple[Any, ...] | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        if self.labels is not None:
            object.__setattr__(self, "labels", tuple(map(python_label, self.labels)))
            object.__setattr__(self, "size", len(self.labels))

    def is_called(self, name: Any) -> bool:
        return self.name is not None and name is not None and folded(str(self.name)) == folded(str(name))


@dataclass(frozen=True, eq=False)
class Labelled:
    """Numbers, and for each of their axes the levels of its index. Only a MultiIndex or a long table has several."""

    values: Array
    indexes: tuple[tuple[Axis, ...], ...]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.values, dtype)


def folded(value: Any) -> Any:
    """Text without its letter case and the blanks around it."""
    return value.strip().casefold() if isinstance(value, str) else value


def python_label(value: Any) -> Any:
    """A label as Python's own text, number, datetime or timedelta, or a tuple of these. A time keeps its offset."""
    if isinstance(value, tuple | list):
        return tuple(map(python_label, value))
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, datetime.datetime) and value.tzinfo:
        zone = datetime.timezone(value.utcoffset() or datetime.timedelta())
        return datetime.datetime.combine(value.date(), value.time(), zone)
    value = label(value)
    return value.item() if isinstance(value, np.generic) else value


def label(value: Any) -> Any:
    """A label as text, a number, a NumPy time or a tuple of these, whichever library it came from."""
    if isinstance(value, tuple | list):
        return tuple(map(label, value))
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date | np.datetime64) and value == value:
        return np.datetime64(value).astype("datetime64[us]")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return np.timedelta64(value, "us")
    if isinstance(value, Integral | np.bool_):
        return int(value)
    return float(value) if isinstance(value, Real) else str(value)


def as_floats(value: Any) -> Array:
    """A fresh array of floats, with NaN for whatever marks a missing value. Raises where NumPy would guess."""
    if value is None or isinstance(value, str | bytes):
        raise TypeError(f"Expected real numbers, not {reprlib.repr(value)}.")
    if isinstance(value, list | tuple) and any(hasattr(v, "__len__") and not isinstance(v, str | bytes) for v in value):
        return np.array([as_floats(item) for item in value])  # NumPy would drop the items' masks.
    raw = np.asarray(value)
    if raw.dtype.kind == "c":
        raise TypeError(f"Expected real numbers, not {reprlib.repr(value)}.")
    missing = np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else np.zeros(raw.shape, bool)
    if raw.dtype.kind in "mM":
        missing = missing | np.isnat(raw)
    elif raw.dtype == object and (pandas := sys.modules.get("pandas")):
        missing = missing | pandas.isna(raw)
    if is_xarray(value):  # A file that was opened without decoding still holds its fill values.
        for marker in ("_FillValue", "missing_value"):
            missing = missing | np.isin(raw, np.asarray(value.attrs.get(marker, []), raw.dtype))
    values = np.full(raw.shape, np.nan)
    values[~missing] = raw[~missing].astype(float)
    return values


def is_xarray(value: Any) -> bool:
    return hasattr(value, "dims") and hasattr(value, "indexes")


def is_labelled(value: Any) -> bool:
    return is_xarray(value) or hasattr(value, "iloc")


def only_counts(index: Any) -> bool:
    """Whether it counts from 0, as pandas' default index does."""
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def has_labels(value: Any) -> bool:
    """Whether `labelled` found any."""
    if isinstance(value, list):
        return any(map(has_labels, value))
    return isinstance(value, Labelled) and any(level.labels for levels in value.indexes for level in levels)


def labelled(value: Any, axes: Sequence[Axis]) -> Any:
    """A pandas or xarray value as `Labelled`, also within a list of rows. Any other value stays as it is.

    `axes` are the model's. A column or a coordinate that is named like one of them holds its labels.
    """
    if isinstance(value, list | tuple) and len(axes) > 1 and any(map(is_labelled, value)):
        return [labelled(row, axes[1:]) for row in value]
    if not is_labelled(value):
        return value
    if hasattr(value, "columns"):
        value = _without_text(indexed(value, axes), axes)
    return Labelled(as_floats(value), indexes_of(value, axes))


def indexes_of(value: Any, axes: Sequence[Axis] = ()) -> tuple[tuple[Axis, ...], ...]:
    """For each axis of a pandas or xarray value, the levels of its index."""
    if not is_xarray(value):
        return tuple(_levels(index) for index in value.axes)
    indexes = []
    for dim in value.dims:
        index = value.indexes.get(dim)
        levels = (Axis(dim),) if index is None else _levels(index)
        others = [name for name, coord in value.coords.items() if coord.dims == (dim,) and name not in value.indexes]
        named = [Axis(name, value[name].values) for name in others if any(axis.is_called(name) for axis in axes)]
        indexes.append((*named, *(level for level in levels if level.labels or not named)))
    return tuple(indexes)


def indexed(table: Any, axes: Sequence[Axis], values: Sequence[Any] = ()) -> Any:
    """A table with the columns that are named like `axes` in its index. Those in `values` stay columns."""
    taken = {folded(name) for name in [*values, *table.index.names, *_names_among(axes)]}
    keys = [c for c in table.columns if folded(c) not in taken and any(a.labels and a.is_called(c) for a in axes)]
    return table.set_index(keys, append=any(table.index.names)) if keys else table


def _names_among(axes: Sequence[Axis]) -> set[str]:
    return {folded(name) for axis in axes for name in axis.labels or () if isinstance(name, str)}


def _without_text(table: Any, axes: Sequence[Axis]) -> Any:
    """A table may have further columns, such as notes or dates, which need not hold numbers."""

    def is_text(place: int) -> bool:
        try:
            as_floats(table.iloc[:, place])
        except (TypeError, ValueError):
            return True
        return table.dtypes.iloc[place].kind in "mM"

    if not (wanted := _names_among(axes)):
        return table
    suspects = [place for place, dtype in enumerate(table.dtypes) if dtype.kind not in "biuf"]
    others = {place for place in suspects if folded(table.columns[place]) not in wanted and is_text(place)}
    return table.iloc[:, [place not in others for place in range(table.shape[1])]] if others else table


def _levels(index: Any) -> tuple[Axis, ...]:
    # pandas 3 also makes a RangeIndex of a column 0, 1, 2, but that has the column's name. xarray calls none "index".
    if only_counts(index) and index.name in (None, "index"):
        return (Axis(),)
    return tuple(Axis(name, index.get_level_values(level)) for level, name in enumerate(index.names))
