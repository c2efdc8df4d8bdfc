"""What a failed run returned, as JSON with its labels, so that it can be read again under other options."""

import json
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.codec import decode, encode
from pymc_adaptcal.spec.labels import Axis, Labelled, as_floats, has_labels, is_labelled
from pymc_adaptcal.spec.reading import Expected, ShapeError, by_slot, is_lone_nan, names_in
from pymc_adaptcal.spec.tables import indexed, is_table, is_text, labelled

_MAX_KEPT = 1_000_000
"""A larger entry that the model does not name is a whole field, and is not kept with a refused run."""


def worth_keeping(value: Any, derivatives: Any, expected: Expected, refused: bool) -> str | None:
    """What a run returned, to keep in the store: if it has labels, or was `refused` for its names or for its grid."""
    slots = expected.slots.values()
    axes = tuple(dict.fromkeys(axis for slot in slots for axis in slot.axes))

    def plain(given: Any, what: str) -> Any:
        given = given._asdict() if hasattr(given, "_asdict") else given
        try:
            items = by_slot(given, expected, what)
        except ShapeError:
            items = {}
        if None in items:
            return items[None]
        # Any other entry may be the output under another name, or its times.
        if is_table(given):
            given = indexed(given, axes, list(expected.slots))
        names = [name for name in names_in(given) or () if name not in items]
        return {str(name): _entry(given[name], axes) for name in names} | items

    with suppress(TypeError, ValueError, OverflowError):
        output = plain(value, "output")
        slopes = None if derivatives is None or is_lone_nan(derivatives) else plain(derivatives, "Jacobian")
        parts = [item for part in (output, slopes) for item in (part.values() if isinstance(part, dict) else [part])]
        readable = isinstance(output, dict) or any(slot.interpolate for slot in slots)
        if any(map(has_labels, parts)) or (refused and readable and any(item is not None for item in parts)):
            output = as_floats(output) if isinstance(output, tuple) else output
            return dumps(output if expected.parameters is None else (output, slopes))
    return None


def _entry(value: Any, axes: tuple[Axis, ...]) -> Any:
    """An entry of a mapping or a table as `dumps` takes it, or None if it is neither numbers nor labels."""
    with suppress(TypeError, ValueError, OverflowError):
        if np.size(value) > _MAX_KEPT:
            return None
        if not is_text(value):
            return labelled(value if is_labelled(value) else as_floats(value), axes)
        if np.ndim(value) == 1:
            return Axis(None, tuple(np.asarray(value)))
    return None


def dumps(value: Any) -> str:
    """`value` is made of `Labelled`, `Axis`, arrays and None, in mappings, lists of rows and (output, jacobian)."""

    def tree(item: Any) -> Any:
        if isinstance(item, Labelled):
            indexes = [[(level.name, level.labels) for level in levels] for levels in item.indexes]
            return {"values": encode(item.values), "indexes": encode(indexes)}
        if isinstance(item, Axis):
            return {"labels": encode(item.labels)}
        if isinstance(item, dict):
            return {"named": {key: tree(part) for key, part in item.items()}}
        if isinstance(item, tuple) and item is value:
            return {"pair": [tree(part) for part in item]}
        if isinstance(item, list) and any(isinstance(row, Labelled) for row in item):
            return {"rows": [tree(row) for row in item]}
        return None if item is None else {"values": encode(as_floats(item))}

    return json.dumps(tree(value))


def loads(text: str, as_pandas: bool = False) -> Any:
    """The inverse of `dumps`."""

    def value(tree: Any) -> Any:
        if tree is None:
            return None
        if "named" in tree:
            return {key: value(part) for key, part in tree["named"].items()}
        if "labels" in tree:
            return np.fromiter(decode(tree["labels"]), object)
        if "pair" in tree:
            return tuple(map(value, tree["pair"]))
        if "rows" in tree:
            return list(map(value, tree["rows"]))
        values = np.asarray(decode(tree["values"]))
        if "indexes" not in tree:
            return values
        item = Labelled(values, tuple(tuple(Axis(*level) for level in levels) for levels in decode(tree["indexes"])))
        return _pandas(item) if as_pandas else item

    return value(json.loads(text))


def numbers_in(text: str) -> Array:
    """The output's values in what `dumps` wrote, end to end."""

    def flat(item: Any) -> Array:
        if isinstance(item, dict | list):
            return np.concatenate([flat(part) for part in (item.values() if isinstance(item, dict) else item)])
        if isinstance(item, tuple):
            return flat(item[0])
        values = np.ravel(item)
        return np.empty(0) if values.dtype == object else values

    return flat(loads(text))


def _pandas(item: Labelled) -> Any:
    """A Series or a DataFrame. With more than two axes, a Series that has a level for each."""
    import pandas as pd

    def index(levels: list[Any]) -> Any:
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    values = item.values
    if not values.ndim:
        return values
    axes = [
        [pd.Index(level.labels or range(size), name=level.name) for level in levels]
        for levels, size in zip(item.indexes, values.shape, strict=True)
    ]
    if values.ndim <= 2:
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, *map(index, axes))
    places = np.indices(values.shape).reshape(values.ndim, -1)
    return pd.Series(values.ravel(), index([level[at] for own, at in zip(axes, places, strict=True) for level in own]))
