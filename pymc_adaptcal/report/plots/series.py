"""A simulator's output, cut into series that each make sense as one curve."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.report.catalogue import group_fits, output_names
from pymc_adaptcal.report.outputs import labels_of, part_outputs, thinned
from pymc_adaptcal.report.schema import Emulated, Result

_MAX_SERIES, _MAX_MEMBER_PANELS = 6, 12


@dataclass(frozen=True, eq=False)
class Series:
    """Some flat outputs of the part `key`, in `index`, and their `places` along an axis called `label`.

    With `names`, the places only count, and those are shown instead.
    """

    key: str | None
    index: Array
    places: Array
    title: str
    label: str
    names: Array | None = None


def series_of(
    result: Result, own: Emulated, members: Sequence[Any] | None, groups: Sequence[str] | None
) -> Iterator[Series]:
    """One for each group, named output, observed variable, and entry of a short axis. Of many, some are chosen."""
    if own.signature.catalogue:
        yield from _of_groups(result, own, groups)
        return
    for key, index in part_outputs(own.signature).items():
        observers = np.unique(own.observer[index])
        for series in _of_part(result, own, key, index, members):
            if np.count_nonzero(observers >= 0) < 2:
                yield series
                continue
            for variable in dict.fromkeys(own.observer[series.index].tolist()):
                rows = own.observer[series.index] == variable
                name = result.assessment.observed[variable] if variable >= 0 else "not observed"
                title = ", ".join(filter(None, [series.title, name]))
                yield replace(series, index=series.index[rows], places=series.places[rows], title=title)


def _of_groups(result: Result, own: Emulated, wanted: Sequence[str] | None) -> Iterator[Series]:
    """By default the groups with data, the worst fitted first, and then those with forecasts."""
    assert own.signature.catalogue
    groups = np.array(own.signature.catalogue.output_groups)
    if wanted is None:
        fitted = group_fits(own).sort_values("residual_to_noise", ascending=False, kind="stable").index
        wanted = list(dict.fromkeys([*fitted, *groups[list(own.signature.catalogue.forecasts)]]))[:_MAX_MEMBER_PANELS]
    names = output_names(result, own)
    for group in wanted:
        if not len(index := np.flatnonzero(groups == str(group).lower())):
            raise ValueError(f"There is no group {group!r}. The groups are {', '.join(dict.fromkeys(groups))}.")
        yield Series(None, index, np.arange(len(index)), str(group), "", names[index])


def _of_part(
    result: Result, own: Emulated, key: str | None, index: Array, members: Sequence[Any] | None
) -> Iterator[Series]:
    signature = own.signature
    shape = index.shape
    dims, coords = labels_of(signature, key, result.posterior)
    names = [None if dim.startswith(f"{signature.variable(key)}_dim_") else dim for dim in dims]
    x = _numbers(signature.x)

    def coordinate(axis: int, may_be_x: bool) -> tuple[str, Array]:
        if signature.members and axis == 0:
            return names[0] or "member", coords.get(dims[0], np.arange(shape[0]))
        if may_be_x and x.shape == (shape[axis],) and (signature.pointwise or len(np.unique(x)) == len(x)):
            return names[axis] or "x", x
        return names[axis] or "index", coords.get(dims[axis], np.arange(shape[axis]))

    def cut(index: Array, first: int, titles: list[str]) -> Iterator[Series]:
        """`index` has the output's axes from `first` on."""
        long = [axis for axis in range(first, len(shape)) if shape[axis] > 1]
        along = max(long, key=shape.__getitem__, default=None)
        if along is None or len(long) > 2 or index.size > _MAX_SERIES * shape[along]:
            label = "output, flattened" if long else ""
            yield Series(key, index.ravel(), np.arange(index.size), ", ".join(titles), label)
            return
        label, places = coordinate(along, not signature.pointwise or along == 0)
        if places.dtype.kind not in "iufM":
            places = np.arange(len(places))
        rows = np.moveaxis(index, along - first, -1).reshape(-1, len(places))
        order = np.argsort(places, kind="stable")
        other = sum(long) - along
        name, values = coordinate(other, signature.pointwise and other == 0) if len(long) == 2 else ("", [None])
        for row, value in zip(rows, values, strict=True):
            yield Series(key, row[order], places[order], ", ".join(titles + [_named(name, value)] * bool(name)), label)

    if not signature.members or index.size == len(index):
        yield from cut(index, 0, [])
        return
    name, values = coordinate(0, False)
    for member in _worth_showing(own, index) if members is None else _found(members, values.tolist()):
        yield from cut(index[member], 1, [_named(name, values[member])])


def _worth_showing(own: Emulated, index: Array) -> list[int]:
    """Members from the best fitted to the worst, of those whose data the result holds."""
    most = max(3, _MAX_MEMBER_PANELS // len(own.signature.parts))
    if len(index) <= most:
        return list(range(len(index)))
    members = own.field.index // own.signature.run_size
    held = np.unique(members[np.isin(own.field.index, index)])
    misfits = [np.mean(own.field.residuals[members == member] ** 2) for member in held]
    return sorted(thinned(held[np.argsort(misfits)] if len(held) else np.arange(len(index)), most).tolist())


def _found(members: Sequence[Any], labels: list[Any]) -> list[int]:
    if unknown := [member for member in members if member not in labels]:
        raise ValueError(f"There is no member {unknown[0]!r}. Their labels run from {labels[0]!r} to {labels[-1]!r}.")
    return [labels.index(member) for member in members]


def _named(name: str, value: Any) -> str:
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"


def _numbers(x: Any) -> Array:
    """`x` may be anything that a simulator takes."""
    try:
        values = np.squeeze(x)
    except ValueError:
        return np.empty(0)
    return values if values.dtype.kind in "biufM" else np.empty(0)
