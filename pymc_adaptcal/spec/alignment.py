"""The one reader of labelled values: it puts them along the model's axes, or refuses them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.interpolation import Interpolant, equal_columns, resampled
from pymc_adaptcal.spec.labels import Axis, LabelError, Labelled, as_floats
from pymc_adaptcal.spec.matching import Match, is_continuous, match, overlap, placed
from pymc_adaptcal.spec.tables import labelled


@dataclass(frozen=True, eq=False)
class Arranged:
    """`values` are NaN where their label was `absent`. `moved` says that they differ from those read by position."""

    values: Array
    absent: Array
    moved: bool = False

    @classmethod
    def by_position(cls, values: Array) -> "Arranged":
        return cls(values, np.zeros(values.shape, bool))


def arranged(value: Any, axes: Sequence[Axis], gaps: bool = False, interpolant: Interpolant | None = None) -> Arranged:
    """`value` as floats along `axes`. Raises `LabelError` unless it has all their labels, or with `gaps` some of them.

    With an `interpolant`, its numbers or times may be a grid of its own. What has no labels goes by position, and its
    shape is for the caller to check.
    """
    if not any(axis.name or axis.labels for axis in axes):
        return Arranged.by_position(as_floats(value))
    value = labelled(value, axes)
    if isinstance(value, list) and any(isinstance(row, Labelled) for row in value):
        rows = [arranged(row, axes[1:], gaps, interpolant) for row in value]
        values = np.array([row.values for row in rows])
        return Arranged(values, np.array([row.absent for row in rows]), any(row.moved for row in rows))
    if not isinstance(value, Labelled):
        return Arranged.by_position(as_floats(value))

    value = _without_spare_levels(_with_tuples(value, axes), axes)
    values, given = _unstacked(value)
    # An axis of length one may be left out, as that of the only parameter in a Jacobian.
    implied = [number for number, axis in enumerate(axes) if axis.size == 1][: max(len(axes) - len(given), 0)]
    axes = [axis for number, axis in enumerate(axes) if number not in implied]
    if len(given) != len(axes):
        return Arranged.by_position(np.array(value.values))
    order = _paired(given, axes)
    absent = np.isnan(_unstacked(Labelled(np.zeros(value.values.shape), value.indexes))[0])
    values = values.transpose(order)
    absent = absent.transpose(order)
    moved = order != sorted(order)
    for number, (axis, source) in enumerate(zip(axes, order, strict=True)):
        along = Arranged(np.moveaxis(values, number, 0), np.moveaxis(absent, number, 0))
        along = _along(along, given[source], axis, gaps, interpolant)
        values = np.moveaxis(along.values, 0, number)
        absent = np.moveaxis(along.absent, 0, number)
        moved |= along.moved
    # What a long table leaves out is a gap only where gaps are allowed.
    return Arranged(np.expand_dims(values, implied).copy(), np.expand_dims(absent & gaps, implied), moved)


def brief(labels: Sequence[Any]) -> str:
    """The first and last labels, and their number."""

    def text(item: Any) -> str:
        if isinstance(item, str):
            return repr(item[:40])
        return f"{item:.10g}" if isinstance(item, float) else str(item).removesuffix(" 00:00:00")

    if len(labels) <= 6:
        return f"[{', '.join(map(text, labels))}]"
    return f"[{', '.join([*map(text, labels[:3]), '…', *map(text, labels[-2:])])}] ({len(labels)} labels)"


def _with_tuples(value: Labelled, axes: Sequence[Axis]) -> Labelled:
    """Where the model's coords are tuples, as from a MultiIndex, the levels of an index are together one label."""
    lengths = {len(axis.labels[0]) for axis in axes if axis.labels and isinstance(axis.labels[0], tuple)}

    def joined(levels: tuple[Axis, ...]) -> tuple[Axis, ...]:
        if len(levels) not in lengths - {1}:
            return levels
        return (Axis(None, tuple(zip(*(level.labels or () for level in levels), strict=True))),)

    return Labelled(value.values, tuple(map(joined, value.indexes)))


def _without_spare_levels(value: Labelled, axes: Sequence[Axis]) -> Labelled:
    """Levels of a MultiIndex and axes of length one are dropped, the least telling first, until the rest fit."""

    def importance(place: tuple[int, int]) -> tuple[bool, ...]:
        level = indexes[place[0]][place[1]]
        named = any(axis.is_called(level.name) for axis in axes)
        return named, any(overlap(level, axis) for axis in axes), len(set(level.labels or ())) > 1

    values = value.values
    indexes = [list(levels) for levels in value.indexes]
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
    values = value.values
    axes = list[Axis]()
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


def _along(rows: Arranged, own: Axis, axis: Axis, gaps: bool, interpolant: Interpolant | None) -> Arranged:
    """`rows` with the labels of `own`, as rows for those of `axis`."""
    given = own.labels
    if not given or not axis.labels or (given == axis.labels and not (interpolant and rows.absent.any())):
        return rows
    wanted, repeats = _distinct(axis.labels)
    try:
        found = match(given, wanted)
        if np.array_equal(found.targets, repeats) and not rows.absent.any():
            return rows
        continuous = is_continuous(wanted) and (found.places is not None or bool(found.found.all()))
        if interpolant and continuous and (rows.absent.any() or not found.found.all()):
            found = found if found.places else placed(given, wanted, found)
            values, absent = _interpolated(rows, given, found, interpolant)
            if (beyond := np.all(absent.reshape(len(wanted), -1), axis=1)).any() and not gaps:
                raise LabelError(f"They do not reach {_chosen(wanted, beyond)}.", ["partial"], subset=True)
        else:
            values = _gathered(rows.values, found.targets, len(wanted), given)
            absent = _gathered(rows.absent, found.targets, len(wanted), given) != 0
            _check_coverage(found, own, wanted, gaps, continuous)
    except LabelError as error:
        name = f" for {axis.name!r}" * (axis.name is not None)
        sides = f"Its labels{name} are {brief(given)}, and the model's are {brief(axis.labels)}."
        raise LabelError(f"{sides} {error}", error.options, error.short, error.subset) from None
    return Arranged(values[repeats], absent[repeats], True)


def _check_coverage(found: Match, own: Axis, wanted: Sequence[Any], gaps: bool, continuous: bool) -> None:
    if found.found.all():
        return
    short = found.all_known or (continuous and _ends_early(found, named=own.name is not None))
    if not (gaps and short):
        options = ["partial"] * short + ["interpolate"] * continuous
        raise LabelError(f"It lacks {_chosen(wanted, ~found.found)}.", options, short, found.all_known)


def _ends_early(found: Match, named: bool) -> bool:
    """Whether it has the model's first labels and then stops. Its others may be a finer grid, or an event's time."""
    assert found.places is not None
    given, wanted = found.places
    count = int(found.found.sum())
    grid = np.unique(given[np.isfinite(given)])
    # As many labels as the model's may be those, shifted. And 0, 1, 2 without a name may only number the rows.
    may_be_whole = len(grid) == len(wanted) and (count < len(wanted) - 1 or grid[0] in given[found.targets < 0])
    if may_be_whole or (not named and np.array_equal(grid, np.arange(len(grid)))):
        return False
    skipped = (grid[0] < wanted[count:]) & (wanted[count:] < grid[-1])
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


def _interpolated(rows: Arranged, labels: Sequence[Any], found: Match, interpolant: Interpolant) -> tuple[Array, Array]:
    """The values at the wanted places, and which of them lie beyond the given ones.

    In a long table each series may have places of its own.
    """
    if found.places is None:
        raise LabelError("They are not all numbers or times of one kind, so they cannot be interpolated.")
    given, wanted = found.places
    values = rows.values.reshape(len(given), -1)
    there = ~rows.absent.reshape(len(given), -1)
    result = np.full((len(wanted), values.shape[1]), np.nan)
    beyond = np.ones(result.shape, bool)
    for known, series in equal_columns(there & np.isfinite(given)[:, None]):
        if not known.any():
            continue
        grid = np.unique(given[known])
        columns = _gathered(values[:, series], np.where(known, np.searchsorted(grid, given), -1), len(grid), labels)
        # An end that falls short only by rounding still counts.
        reached = np.isin(np.arange(len(wanted)), found.targets[known])
        places = np.where(reached, wanted.clip(grid[0], grid[-1]), wanted)
        result[:, series] = resampled(grid, columns, places, interpolant)
        beyond[:, series] = ((places < grid[0]) | (places > grid[-1]))[:, None]
    shape = (len(wanted), *rows.values.shape[1:])
    return result.reshape(shape), beyond.reshape(shape)
