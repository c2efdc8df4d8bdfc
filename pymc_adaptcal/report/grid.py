"""How the entries of a forecast correspond to those of the calibrated output."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model.discrepancy.places import as_places
from pymc_adaptcal.model.graph.scenario import axis_along_x, same_labels
from pymc_adaptcal.spec.matching import places_among
from pymc_adaptcal.spec.signature import Part, Signature

NEW, UNSEEN = -2, -1
"""An entry may lie outside the calibrated output, or be one of its entries that has no datum."""


@dataclass(frozen=True, eq=False)
class Grid:
    """One output of a simulator, with what is known along its axes."""

    signature: Signature
    part: Part

    @property
    def shape(self) -> tuple[int, ...]:
        return self.part.shape

    @property
    def members(self) -> bool:
        return self.signature.members is not None

    @cached_property
    def along(self) -> int | None:
        """The axis of its `x`."""
        return axis_along_x(self.signature, self.part)

    def name(self, axis: int) -> str | None:
        return self.part.dims[axis] if self.part.dims else None

    def labels(self, axis: int) -> Sequence[Any] | None:
        return self.signature.coords.get(self.name(axis) or "")

    @property
    def is_labelled_by_x(self) -> bool:
        return self.along is not None and same_labels(self.labels(self.along), self.signature.x)

    def spread(self, values: Array, axis: int | None) -> Array:
        """Rows (n, d) that belong to an axis, or one for the whole, as (*shape, d)."""
        layout = [n if number == axis else 1 for number, n in enumerate(self.shape)]
        return np.broadcast_to(values.reshape(*layout, -1), (*self.shape, values.size // int(np.prod(layout))))

    def coordinates(self, source: str, axis: int | None) -> tuple[Array, str] | None:
        """Its "x", the "labels" of an axis, or one of the members' known inputs, as places (*shape, d) of some kind."""
        members = self.signature.members
        x = self.signature.x
        try:
            if source == "labels":
                labels = None if axis is None else self.labels(axis)
                values, kind = as_places([] if labels is None else list(labels))
                return (self.spread(values, axis), kind) if values.size else None
            if source == "x":
                values, kind = as_places(x) if x is not None else (np.empty(0), "")
                single = values.size == 1 and axis is None
                return (self.spread(values, self.along), kind) if self.along is not None or single else None
        except ValueError:  # They are names, and not places.
            return None
        known = members.known.get(source.removeprefix("each ")) if members else None
        return (known[..., None].astype(float), "number") if known is not None and known.shape == self.shape else None

    def sources(self) -> Iterator[str]:
        yield from ("x", "labels")
        yield from (f"each {key}" for key in (self.signature.members.known if self.signature.members else ()))


def with_x(draws: xr.DataArray, signature: Signature, key: str | None) -> xr.DataArray:
    """If the axis along the simulator's `x` has no labels, the draws with `x` as a further coordinate."""
    grid = Grid(signature, signature.parts[key])
    if grid.along is None or signature.x.ndim != 1 or grid.labels(grid.along) is not None or "x" in draws.dims:
        return draws
    return (
        draws.assign_coords(x=(draws.dims[2 + grid.along], signature.x)) if signature.x.dtype.kind in "iufMm" else draws
    )


def as_dataset(arrays: Sequence[xr.DataArray]) -> xr.Dataset:
    """If they do not agree on their further coordinate `x`, each one's is named for its axis: `{dim}_x`."""
    if len({array["x"].dims for array in arrays if "x" in array.coords}) > 1:
        arrays = [a.rename(x=f"{a['x'].dims[0]}_x") if "x" in a.coords and "x" not in a.dims else a for a in arrays]
    return xr.Dataset({array.name: array for array in arrays})


class Correspondence:
    """Between an `old` output, whose flat entries `index` were observed, and a `new` one.

    `origin` gives each new member's place among the old, and `along` is the old axis of the times or places.
    """

    def __init__(self, old: Grid, new: Grid, index: Array, origin: Array | None, along: int | None) -> None:
        self.old = old
        self.new = new
        self.along = along
        self.observed = np.array(np.unravel_index(index, old.shape or (1,)))[: len(old.shape)]
        """Each datum's position on each old axis."""
        self._origin = origin
        self._count = len(index)
        self.pairs = self._paired()
        """For the old axes that the new output has too, which they are."""

    def _paired(self) -> dict[int, int]:
        old = self.old
        new = self.new
        pairs = {0: 0} if old.members and new.members else {}
        names = {new.name(axis): axis for axis in range(new.members, len(new.shape)) if new.name(axis)}
        pairs |= {a: names[old.name(a)] for a in range(len(old.shape)) if a not in pairs and old.name(a) in names}

        def left() -> tuple[list[int], list[int]]:
            theirs = [axis for axis in range(new.members, len(new.shape)) if axis not in pairs.values()]
            return [axis for axis in range(len(old.shape)) if axis not in pairs], theirs

        ours, theirs = left()
        if self.along in ours and (new.along in theirs or (len(theirs) == 1 and len(ours) == 1 + old.members)):
            pairs[self.along] = new.along if new.along in theirs else theirs[0]
        ours, theirs = left()
        return pairs | dict(zip(ours, theirs, strict=True)) if len(ours) == len(theirs) else pairs

    def only(self, axis: int) -> int | None:
        """The position on an old axis that all data have, if they share one."""
        return int(self.observed[axis, 0]) if not np.ptp(self.observed[axis]) else None

    @property
    def relabelled(self) -> bool:
        """Whether the new axis is labelled by its x, as a forecast's is by default, while the old one had such an x
        and other labels. The two sets of labels then mean different things."""
        before = self.old.coordinates("x", self.old.along)
        after = self.new.coordinates("x", self.new.along)
        alike = before and after and before[1] == after[1] and before[0].shape[-1] == 1
        return bool(alike) and self.new.is_labelled_by_x and not self.old.is_labelled_by_x

    def positions(self, axis: int) -> Array:
        """For each new entry, its position on an old axis, or −1."""
        if axis not in self.pairs:
            only = None if axis == self.along else self.only(axis)
            return np.full(self.new.shape, -1 if only is None else only)
        return self.new.spread(self._rows(axis, self.pairs[axis]), self.pairs[axis])[..., 0]

    def _rows(self, ours: int, theirs: int) -> Array:
        old = self.old
        new = self.new
        count = new.shape[theirs]
        if ours == 0 and old.members and new.members and self._origin is not None:
            return self._origin
        labels = old.labels(ours), new.labels(theirs)
        if ours == old.along and theirs == new.along:
            labels = tuple([tuple(np.ravel(row)) for row in grid.signature.x] for grid in (old, new))  # type: ignore[assignment]
            # An x that repeats itself, as a schedule does, does not say which entry is meant.
            if labels[0] != labels[1] and len(set(labels[0] or ())) < old.shape[ours]:
                return np.full(count, -1)
        elif ours == self.along and new.signature.x is not None and (labels[0] is None or labels[1] is None):
            return np.full(count, -1)
        if labels[0] is None or labels[1] is None or list(labels[0]) == list(labels[1]):
            return np.arange(count) if count == old.shape[ours] else np.full(count, -1)
        return places_among(labels[0], labels[1])

    def axes_of(self, codes: Array, needed: Sequence[int] = ()) -> list[int] | None:
        """The fewest old axes, beside those `needed`, on which a datum's code depends. None if all do not fix it."""
        kept = list(range(len(self.old.shape)))
        if not self._fixed_by(codes, kept):
            return None
        for axis in sorted(kept, key=lambda axis: axis != self.along):
            if axis not in needed and self._fixed_by(codes, [other for other in kept if other != axis]):
                kept.remove(axis)
        return kept

    def _cells(self, positions: Sequence[Array], axes: list[int], shape: tuple[int, ...]) -> Array:
        cells = np.zeros(shape, int)
        for values, axis in zip(positions, axes, strict=True):
            cells = cells * self.old.shape[axis] + values.clip(0)
        return cells

    def _table(self, codes: Array, axes: list[int]) -> tuple[Array, Array]:
        cells = self._cells(list(self.observed[axes]), axes, (self._count,))
        table = np.full(int(np.prod([self.old.shape[axis] for axis in axes])), UNSEEN)
        table[cells] = codes
        return table, cells

    def _fixed_by(self, codes: Array, axes: list[int]) -> bool:
        table, cells = self._table(codes, axes)
        return np.array_equal(table[cells], codes)

    def carried(self, codes: Array, axes: list[int]) -> Array:
        """The code of each new entry, flat, from those of the data, which depend on `axes`. Or `NEW` or `UNSEEN`."""
        positions = [self.positions(axis) for axis in axes]
        found = self._table(codes, axes)[0][self._cells(positions, axes, self.new.shape)]
        return np.where(np.any([values < 0 for values in positions], axis=0), NEW, found).ravel()
