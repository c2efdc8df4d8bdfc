"""Where a table, a mapping or an xarray value has its labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_adaptcal.spec.labels import Axis, LabelError, Labelled, as_floats, folded, is_labelled, is_xarray, only_counts
from pymc_adaptcal.spec.matching import is_continuous, overlap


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
        others = {name: c.values for name, c in value.coords.items() if c.dims == (dim,) and name not in value.indexes}
        keys = [Axis(name, others[name]) for name in _keys_among(others, levels, axes)]
        indexes.append((*keys, *(level for level in levels if level.labels or not keys)))
    return tuple(indexes)


def indexed(table: Any, axes: Sequence[Axis], values: Sequence[Any] = ()) -> Any:
    """A table with the columns that label its rows in its index. Those in `values` stay columns."""
    taken = {folded(name) for name in [*values, *_names_among(axes)]}
    free = [name for name in table.columns.unique(0) if folded(name) not in taken]
    if copies := [name for name in free if name in table.index.names and any(a.is_called(name) for a in axes)]:
        table = table.drop(columns=copies)
    columns = {name: table[name] for name in free if isinstance(name, str) and name not in table.index.names}
    rows = _levels(table.index)
    keys = _keys_among(columns, (*rows, *_levels(table.columns)), axes)
    if not keys:
        return table
    others = table.loc[:, ~table.columns.get_level_values(0).isin(keys)]
    labels = [_one_column(columns[name], name) for name in keys]
    return others.set_index(labels, append=any(a.name or not numbers_rows(a) for a in rows))


def with_label_coords(value: Any, axes: Sequence[Axis], outputs: Sequence[Any]) -> Any:
    """A Dataset whose variables that are named like one of the `axes` are coordinates. Anything else stays as it is."""
    if not hasattr(value, "set_coords"):
        return value
    free = [name for name in value.data_vars if name not in outputs]
    return value.set_coords([name for name in free if any(axis.is_called(name) for axis in axes)])


def is_table(value: Any) -> bool:
    return is_labelled(value) and hasattr(value, "columns")


def with_entries_as_labels(item: Any, entries: Mapping[Any, Any], axes: Sequence[Axis], interpolate: bool) -> Any:
    """In `{"time": t, "head": h}`, the entry that is named like a dimension holds its labels.

    Unless it is interpolated, one that shares at most its start with the coords is taken to be in another unit.
    """
    if isinstance(item, list) and any(isinstance(row, Labelled) for row in item):
        return item
    values = as_floats(item)
    if values.ndim != len(axes):
        return item
    own = item.indexes if isinstance(item, Labelled) else ((Axis(),),) * values.ndim
    indexes = list(own)
    for number, (axis, size) in enumerate(zip(axes, values.shape, strict=True)):
        grids = [
            grid
            for name, grid in entries.items()
            if axis.is_called(name) and np.shape(grid) in [(size,), (size, 1), (1, size)]
        ]
        # A column of a table that was filtered still has the table's row numbers.
        if grids and all(level.name is None and (not level.labels or numbers_rows(level)) for level in own[number]):
            grid = Axis(axis.name, tuple(np.ravel(np.asarray(grids[0]))))
            if interpolate or ((found := overlap(grid, axis)) and found.found.sum() > 1):
                indexes[number] = (grid,)
    return item if tuple(indexes) == own else Labelled(values, tuple(indexes))


def may_be_grid(entry: Any, size: int) -> bool:
    """Whether it could be a solver's own `size` times or places."""
    try:
        if np.shape(entry) != (size,) or size < 2:
            return False
        if is_text(entry):
            return is_continuous(Axis(None, tuple(np.asarray(entry))).labels)
    except ValueError:  # A ragged entry is no axis.
        return False
    steps = np.diff(as_floats(entry))
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def numbers_rows(level: Axis) -> bool:
    """Whether its labels could be the row numbers of a table."""
    return all(isinstance(item, int) for item in level.labels or ())


def is_text(column: Any) -> bool:
    """Whether it holds names or times, and not numbers."""
    try:
        as_floats(column)
    except (TypeError, ValueError):
        return True
    return np.asarray(column).dtype.kind in "mM" or getattr(getattr(column, "dtype", None), "kind", "") == "M"


def _keys_among(columns: Mapping[Any, Any], index: Sequence[Axis], axes: Sequence[Axis]) -> list[Any]:
    """For each axis, the column that has its name, or else its labels. Names and dates do not overlap by chance."""
    keys = []
    for axis in (axis for axis in axes if axis.labels and columns):
        own = [name for name in columns if axis.is_called(name)]
        if not own and not any(axis.is_called(level.name) or overlap(level, axis) for level in index):
            texts = (name for name, column in columns.items() if column.ndim == 1 and is_text(column))
            own = [name for name in texts if overlap(Axis(name, tuple(columns[name])), axis)]
        keys += [name for name in own if name not in keys][:1]
    return keys


def _one_column(column: Any, name: str) -> Any:
    """Tables that were put side by side may each have brought it."""
    if column.ndim == 1:
        return column
    first, *others = (part for _, part in column.items())
    if not all(map(first.equals, others)):
        raise LabelError(f"It has several columns {name!r}, which differ. Merge its tables on that column.")
    return first.rename(name)


def _names_among(axes: Sequence[Axis]) -> set[str]:
    return {folded(name) for axis in axes for name in axis.labels or () if isinstance(name, str)}


def _without_text(table: Any, axes: Sequence[Axis]) -> Any:
    """A table may have further columns, such as notes or dates, if labels say what its numbers are."""
    wanted = _names_among(axes)
    if not wanted and not any(axis.is_called(name) for axis in axes for name in table.index.names):
        return table
    suspects = [place for place, dtype in enumerate(table.dtypes) if dtype.kind not in "biuf"]
    others = {at for at in suspects if folded(table.columns[at]) not in wanted and is_text(table.iloc[:, at])}
    return table.iloc[:, [place not in others for place in range(table.shape[1])]] if others else table


def _levels(index: Any) -> tuple[Axis, ...]:
    # pandas 3 also makes a RangeIndex of a column 0, 1, 2, but that has the column's name. xarray calls none "index".
    if only_counts(index) and index.name in (None, "index"):
        return (Axis(),)
    return tuple(Axis(name, index.get_level_values(level)) for level, name in enumerate(index.names))
