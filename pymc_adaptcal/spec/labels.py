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
