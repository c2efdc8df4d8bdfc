"""Values of pandas, xarray and NumPy as plain arrays, read by their labels. Neither library is imported."""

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
    """The labels contradict the model's, so neither they nor the positions can be trusted."""


@dataclass(frozen=True)
class Axis:
    """A dimension's name and its labels, as far as it has them."""

    name: Any = None
    labels: tuple[Any, ...] | None = None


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
    """Whether it is pandas' default index."""
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def axes_of(value: Any) -> list[Axis] | None:
    """The axes of a pandas or xarray value. An index that only counts from 0 gives no labels."""

    def axis(name: Any, index: Any) -> Axis:
        return Axis(name, None if index is None or only_counts(index) else tuple(map(label, index)))

    if is_xarray(value):
        return [axis(dim, value.indexes.get(dim)) for dim in value.dims]
    return [axis(index.name, index) for index in value.axes] if hasattr(value, "iloc") else None


def arranged(value: Any, axes: Sequence[Axis], gaps: bool = False) -> tuple[Array, bool]:
    """`value` as floats along `axes`, and whether its labels moved anything. With `gaps` some may be absent."""
    if not any(axis.name or axis.labels for axis in axes):
        return as_floats(value), False
    if isinstance(value, list | tuple) and value and len(axes) > 1 and is_labelled(value[0]):
        parts = [arranged(row, axes[1:], gaps) for row in value]
        return np.array([row for row, _ in parts]), any(moved for _, moved in parts)
    value = without_other_columns(value, axes)
    values, given = as_floats(value), axes_of(value)
    if given is None or len(given) != len(axes):
        return values, False
    order = _matched(given, axes)
    values, moved = values.transpose(order), order != sorted(order)
    for number, (axis, source) in enumerate(zip(axes, order, strict=True)):
        rows = positions(given[source].labels, axis.labels, gaps)
        if rows is not None and rows != list(range(values.shape[number])):
            padding = [(0, int(other == number)) for other in range(values.ndim)]
            values, moved = np.pad(values, padding, constant_values=np.nan).take(rows, number), True
    return np.ascontiguousarray(values).reshape(values.shape), moved


def without_other_columns(value: Any, axes: Sequence[Axis]) -> Any:
    """A table that has a column for each label of an axis may have others, which need not hold numbers."""
    if hasattr(value, "iloc") and value.ndim == 2:
        columns = [label(column) for column in value.columns]
        for axis in reversed(axes):
            if axis.labels and isinstance(axis.labels[0], str) and set(axis.labels) < set(columns):
                return value.iloc[:, [column in axis.labels for column in columns]]
    return value


def positions(given: Sequence[Any] | None, wanted: Sequence[Any] | None, gaps: bool = False) -> list[int] | None:
    """Where each `wanted` label is among those `given`, or -1. None if they are unrelated."""
    if not given or not wanted or (keys := _keys(given, wanted)) is None:
        return None
    where = {key: row for row, key in enumerate(keys[0])}
    rows = [where.get(key, -1) for key in keys[1]]
    found = sum(row >= 0 for row in rows)
    # A solver that stops at an event adds the time of that event, which is none of the model's.
    cut_off = found == len(given) - 1 > 1 and rows[:found] == list(range(found)) and not isinstance(given[-1], str)
    if found == len(wanted) or (gaps and (found == len(given) or cut_off)):
        return rows
    # Numbers overlap by chance, as when one side counts from 1. Names do not.
    astray = [name for at, name in enumerate(wanted) if isinstance(name, str) and rows[at] not in (-1, at)]
    if astray and (gaps or len(given) == len(wanted)):
        raise LabelError(
            f"The labels {reprlib.repr(list(given))} are not the model's {reprlib.repr(list(wanted))}, and by "
            f"position {astray[0]!r} would be misread."
        )
    return None


def _keys(*sides: Sequence[Any]) -> list[list[Any]] | None:
    """Labels to compare, if they are distinct. Numbers may have been computed otherwise, or saved as float32."""
    for kind in (np.float32, np.float64):
        with np.errstate(over="ignore"):
            keys = [[float(kind(v)) if isinstance(v, int | float) else v for v in side] for side in sides]
        if all(len(set(side)) == len(side) for side in keys):
            return keys
    return None


def _matched(given: Sequence[Axis], axes: Sequence[Axis]) -> list[int]:
    """For each of `axes`, the given axis with its name, or else with its labels, or else the next that is left."""

    def same_labels(ours: Axis, theirs: Axis) -> bool:
        keys = _keys(ours.labels, theirs.labels) if ours.labels and theirs.labels else None
        a, b = map(set, keys or ([0], [1]))
        return a == b or ((a < b or b < a) and all(isinstance(key, str) for key in a & b))

    def same_name(ours: Axis, theirs: Axis) -> bool:
        return ours.name is not None and ours.name == theirs.name

    order: dict[int, int] = {}
    pairs = [(i, j) for i in range(len(axes)) for j in range(len(axes))]
    for same in (same_name, same_labels, lambda *_: True):
        for i, j in sorted(pairs, key=lambda pair: same is same_labels and pair[0] != pair[1]):
            if i not in order and j not in order.values() and same(axes[i], given[j]):
                order[i] = j
    return [order[i] for i in range(len(axes))]
