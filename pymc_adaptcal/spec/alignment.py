"""The one reader of labelled values: it puts them along the model's axes, or refuses them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.labels import Axis, LabelError, Labelled, as_floats, labelled
from pymc_adaptcal.spec.matching import Match, is_continuous, match


@dataclass(frozen=True, eq=False)
class Arranged:
    """`values` are NaN where their label was `absent`. `moved` says that they differ from those read by position."""

    values: Array
    absent: Array
    moved: bool = False

    @classmethod
    def by_position(cls, values: Array) -> "Arranged":
        return cls(values, np.zeros(values.shape, bool))


def arranged(value: Any, axes: Sequence[Axis], gaps: bool = False, interpolate: bool = False) -> Arranged:
    """`value` as floats along `axes`. Raises `LabelError` unless it has all their labels, or with `gaps` some of them.

    What has no labels goes by position, and its shape is for the caller to check.
    """
    if not any(axis.name or axis.labels for axis in axes):
        return Arranged.by_position(as_floats(value))
    value = labelled(value, axes)
    if isinstance(value, list) and any(isinstance(row, Labelled) for row in value):
        rows = [arranged(row, axes[1:], gaps, interpolate) for row in value]
        values = np.array([row.values for row in rows])
        return Arranged(values, np.array([row.absent for row in rows]), any(row.moved for row in rows))
    if not isinstance(value, Labelled):
        return Arranged.by_position(as_floats(value))

    values, given = _unstacked(_without_spare_levels(value, axes))
    # An axis of length one may be left out, as that of the only parameter in a Jacobian.
    implied = [number for number, axis in enumerate(axes) if axis.size == 1][: max(len(axes) - len(given), 0)]
    axes = [axis for number, axis in enumerate(axes) if number not in implied]
    if len(given) != len(axes):
        return Arranged.by_position(np.array(value.values))
    order = _paired(given, axes)
    values = values.transpose(order)
    absent, moved = np.zeros((), bool), order != sorted(order)
    for number, (axis, source) in enumerate(zip(axes, order, strict=True)):
        along = _along(np.moveaxis(values, number, 0), given[source].labels, axis, gaps, interpolate)
        values = np.moveaxis(along.values, 0, number)
        absent = absent | along.absent.reshape(-1, *[1] * (values.ndim - number - 1))
        moved |= along.moved
    absent = np.broadcast_to(absent, values.shape)
    return Arranged(np.expand_dims(values, implied).copy(), np.expand_dims(absent, implied), moved)


def overlap(given: Axis, axis: Axis) -> Match | None:
    """How the labels of two axes match, if any of them do."""
    if not given.labels or not axis.labels:
        return None
    try:
        found = match(given.labels, list(dict.fromkeys(axis.labels)))
    except LabelError:
        return None
    return found if found.found.any() else None


def brief(labels: Sequence[Any]) -> str:
    """The first and last labels, and their number."""

    def text(item: Any) -> str:
        if isinstance(item, str):
            return repr(item[:40])
        return f"{item:.10g}" if isinstance(item, float) else str(item).removesuffix(" 00:00:00")

    if len(labels) <= 6:
        return f"[{', '.join(map(text, labels))}]"
    return f"[{', '.join([*map(text, labels[:3]), '…', *map(text, labels[-2:])])}] ({len(labels)} labels)"


def _without_spare_levels(value: Labelled, axes: Sequence[Axis]) -> Labelled:
    """Levels of a MultiIndex and axes of length one are dropped, the least telling first, until the rest fit."""

    def importance(place: tuple[int, int]) -> tuple[bool, ...]:
        level = indexes[place[0]][place[1]]
        named = any(axis.is_called(level.name) for axis in axes)
        return named, any(overlap(level, axis) for axis in axes), len(set(level.labels or ())) > 1

    values, indexes = value.values, [list(levels) for levels in value.indexes]
    while sum(map(len, indexes)) > len(axes):
        spare = [
            (number, level)
            for number, levels in enumerate(indexes)
            for level in range(len(levels))
            if len(levels) > 1 or values.shape[number] == 1
        ]
        if not spare:
            break
        number, level = min(reversed(spare), key=importance)
        del indexes[number][level]
        if not indexes[number]:
            del indexes[number]
            values = values.squeeze(number)
    return Labelled(values, tuple(map(tuple, indexes)))


def _unstacked(value: Labelled) -> tuple[Array, list[Axis]]:
    """The values with an axis for each level. A combination of labels that is not there is NaN."""
    values, axes = value.values, list[Axis]()
    for levels in value.indexes:
        if len(levels) == 1:
            axes.append(levels[0])
            continue
        distinct, codes = zip(*(_distinct(level.labels or ()) for level in levels), strict=True)
        shape = tuple(map(len, distinct))
        cells = np.asarray(np.ravel_multi_index(codes, shape))
        names = list(zip(*(level.labels or () for level in levels), strict=True))
        rows = _gathered(np.moveaxis(values, len(axes), 0), cells, math.prod(shape), names)
        rows = np.moveaxis(rows, 0, len(axes))
        values = rows.reshape(*rows.shape[: len(axes)], *shape, *rows.shape[len(axes) + 1 :])
        axes += [Axis(level.name, tuple(labels)) for level, labels in zip(levels, distinct, strict=True)]
    return values, axes


def _paired(given: Sequence[Axis], axes: Sequence[Axis]) -> list[int]:
    """For each of `axes`, the given axis with its name, or else with its labels, or else the next that is left."""

    def same_name(ours: Axis, theirs: Axis) -> bool:
        return ours.is_called(theirs.name)

    def same_labels(ours: Axis, theirs: Axis) -> bool:
        # Numbers overlap by chance, as when one side counts from 1. Names and dates do not.
        numbers = all(isinstance(item, int | float) for item in ours.labels or ())
        found = overlap(theirs, ours)
        return found is not None and (not numbers or bool(found.all_known and found.found.all()))

    if len(axes) == 1:
        return [0]
    order: dict[int, int] = {}
    pairs = list(itertools.product(range(len(axes)), repeat=2))
    for same in (same_name, same_labels, lambda *_: True):
        for i, j in sorted(pairs, key=lambda pair: same is same_labels and pair[0] != pair[1]):
            if i not in order and j not in order.values() and same(axes[i], given[j]):
                order[i] = j
    return [order[i] for i in range(len(axes))]


def _along(values: Array, given: Sequence[Any] | None, axis: Axis, gaps: bool, interpolate: bool) -> Arranged:
    """Rows that have the labels `given`, as rows for those of `axis`. `absent` has one entry for each row."""
    unchanged = Arranged(values, np.zeros(len(values), bool))
    if not given or not axis.labels or given == axis.labels:
        return unchanged
    wanted, repeats = _distinct(axis.labels)
    try:
        found = match(given, wanted)
        if np.array_equal(found.targets, repeats):
            return unchanged
        continuous = found.places is not None and is_continuous(wanted)
        if interpolate and continuous and not found.found.all():
            rows, absent = _interpolated(values, given, found)
            if absent.any() and not gaps:
                raise LabelError(f"They do not reach {_chosen(wanted, absent)}.", ["partial"], subset=True)
        else:
            rows, absent = _gathered(values, found.targets, len(wanted), given), ~found.found
            _check_coverage(found, wanted, gaps, continuous)
    except LabelError as error:
        name = f" for {axis.name!r}" * (axis.name is not None)
        sides = f"Its labels{name} are {brief(given)}, and the model's are {brief(axis.labels)}."
        raise LabelError(f"{sides} {error}", error.options, error.short, error.subset) from None
    return Arranged(rows[repeats], absent[repeats], True)


def _check_coverage(found: Match, wanted: Sequence[Any], gaps: bool, continuous: bool) -> None:
    if found.found.all():
        return
    short = found.all_known or (continuous and _ends_early(found))
    if not (gaps and short):
        options = ["partial"] * short + ["interpolate"] * continuous
        raise LabelError(f"It lacks {_chosen(wanted, ~found.found)}.", options, short, found.all_known)


def _ends_early(found: Match) -> bool:
    """Whether it has the model's first labels and then stops. Its others may be a finer grid, or an event's time."""
    assert found.places is not None
    given, wanted = found.places
    count = int(found.found.sum())
    skipped = (np.nanmin(given) < wanted[count:]) & (wanted[count:] < np.nanmax(given))
    return count > 0 and bool(found.found[:count].all() and not skipped.any())


def _chosen(labels: Sequence[Any], mask: Array) -> str:
    return brief(list(itertools.compress(labels, mask)))


def _distinct(labels: Sequence[Any]) -> tuple[list[Any], Array]:
    """The labels without repeats, and the place of each among those."""
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(item, len(places)) for item in labels], int)
    return list(places), codes


def _gathered(values: Array, targets: Array, count: int, labels: Sequence[Any]) -> Array:
    """`count` rows, of which row t is the one whose target is t, or NaN. Rows with one target must be equal."""
    used = np.flatnonzero(targets >= 0)
    rows = np.full((count, *values.shape[1:]), np.nan)
    rows[targets[used]] = values[used]
    equal = np.isclose(rows[targets[used]], values[used], rtol=1e-9, atol=0, equal_nan=True)
    if not equal.all():
        twice = labels[used[np.argwhere(~equal)[0, 0]]]
        raise LabelError(f"The label {brief([twice])[1:-1]} comes twice, with different values. Keep one of them.")
    return rows


def _interpolated(values: Array, labels: Sequence[Any], found: Match) -> tuple[Array, Array]:
    """The rows at the wanted places, and which of those lie beyond the given ones."""
    assert found.places is not None
    given, wanted = found.places
    known = np.isfinite(given)
    grid = np.unique(given[known])
    rows = _gathered(values, np.where(known, np.searchsorted(grid, given), -1), len(grid), labels)
    # An end that falls short only by rounding still counts.
    wanted = np.where(found.found, wanted.clip(grid[0], grid[-1]), wanted)
    columns = _resampled(grid, rows.reshape(len(grid), -1), wanted)
    return columns.reshape(len(wanted), *values.shape[1:]), (wanted < grid[0]) | (wanted > grid[-1])


def _resampled(grid: Array, columns: Array, places: Array) -> Array:
    """Monotone cubic interpolation (PCHIP), which neither overshoots a front nor makes a positive output negative.

    It does not bridge NaN. A column with infinity, from a solver that diverged, is infinite where it has no value.
    """
    from scipy.interpolate import PchipInterpolator

    result = np.full((len(places), columns.shape[1]), np.nan)
    patterns, index = np.unique(np.isfinite(columns), axis=1, return_inverse=True)
    for number, finite in enumerate(patterns.T):
        chosen = np.flatnonzero(index.ravel() == number)
        for start, stop in np.flatnonzero(np.diff(finite, prepend=False, append=False)).reshape(-1, 2):
            inside = (grid[start] <= places) & (places <= grid[stop - 1])
            stretch = columns[start:stop, chosen]
            if stop - start > 1:
                stretch = PchipInterpolator(grid[start:stop], stretch)(places[inside])
            result[np.ix_(inside, chosen)] = stretch
    diverged = np.isnan(result) & np.isinf(columns).any(axis=0) & ((grid[0] <= places) & (places <= grid[-1]))[:, None]
    return np.where(diverged, np.inf, result)
