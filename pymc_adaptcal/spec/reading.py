"""What a run is expected to return, and reading it into one array of the run's shape."""

import math
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.alignment import Arranged, arranged
from pymc_adaptcal.spec.interpolation import Interpolant, limited_spline, monotone_cubic
from pymc_adaptcal.spec.labels import Axis, LabelError, Labelled, as_floats, has_labels, is_xarray
from pymc_adaptcal.spec.matching import is_continuous, overlap
from pymc_adaptcal.spec.signature import Shape, Signature
from pymc_adaptcal.spec.tables import (
    indexed,
    is_table,
    labelled,
    may_be_grid,
    with_entries_as_labels,
    with_label_coords,
)

_REMEDIES = {
    "partial": "If runs may leave values out, give partial=True.",
    "interpolate": "If these are the solver's own times or places, give interpolate=True.",
}
_OWN_GRID = " To be interpolated, it must come with its times or places, as in pd.Series(values, index=times)."


class ShapeError(ValueError):
    """The value has the wrong form. It is `short` if a solver that gave up early could have returned it.

    `labels` is the fault of its labels, if that is the cause.
    """

    def __init__(self, message: str, short: bool = False, labels: LabelError | None = None) -> None:
        super().__init__(message)
        self.short = short
        self.labels = labels


@dataclass(frozen=True)
class Slot:
    """One output of one run. A `shape` of None accepts any."""

    shape: Shape | None = None
    positive: bool = False
    axes: tuple[Axis, ...] = ()
    interpolate: bool = False


@dataclass(frozen=True)
class Expected:
    """What one run must return, as plain data that can go to a worker. By default, any array of finite numbers.

    `slots` holds the named outputs, or the only one under None. `parameters` are the Jacobian's labels, if a
    Jacobian comes with the output. An `archived` run may lack labels and named outputs even without `partial`.
    """

    slots: Mapping[str | None, Slot] = field(default_factory=lambda: {None: Slot()})
    partial: bool = False
    parameters: tuple[str, ...] | None = None
    archived: bool = False

    @classmethod
    def of(cls, signature: Signature, level: str = "fine") -> "Expected":
        slots = {
            key: Slot(part.shape[signature.rowwise :], part.transform == "log", signature.axes(key), part.interpolate)
            for key, part in signature.parts.items()
        }
        return cls(slots, signature.partial, tuple(signature.labels) if signature.has_jacobian(level) else None)

    @property
    def named(self) -> bool:
        return None not in self.slots

    def split(self, output: Array) -> dict[str | None, Array]:
        """A run's output, flat or not, as each slot's values."""
        if not self.named:
            return {None: output}
        ends = np.cumsum([math.prod(slot.shape or ()) for slot in self.slots.values()])
        pieces = np.split(output.ravel(), ends[:-1])
        return {key: p.reshape(slot.shape or ()) for (key, slot), p in zip(self.slots.items(), pieces, strict=True)}


def read_output(value: Any, expected: Expected, interpolant: Interpolant = monotone_cubic) -> Arranged:
    """The output in the run's shape, with NaN where it has gaps."""
    items = by_slot(value, expected, "output")
    parts = []
    for key, slot in expected.slots.items():
        if key in items:
            parts.append(_fitted(items[key], slot, expected, _called("output", key), interpolant))
        else:
            parts.append(Arranged(np.full(slot.shape or (), np.nan), np.ones(slot.shape or (), bool)))
    if not expected.named:
        return parts[0]
    values = np.concatenate([part.values.ravel() for part in parts])
    return Arranged(values, np.concatenate([part.absent.ravel() for part in parts]), any(p.moved for p in parts))


def interpolation_error(value: Any, output: Array, expected: Expected) -> Array | None:
    """An estimate for each entry of the `output` that was read from `value`. None unless a slot is interpolated."""
    if not any(slot.interpolate for slot in expected.slots.values()):
        return None
    # Two places that nearly coincide may make the spline singular, which is no fault of the run.
    with suppress(ShapeError), np.errstate(all="ignore"):
        return abs(read_output(value, expected, limited_spline).values - output)
    return None


def read_jacobian(value: Any, output: Any, expected: Expected) -> Array | None:
    """The Jacobian in the run's shape and one more axis, with NaN where it is not known. None if it is all so.

    `output` is what came with it, whose labels it shares if it has none of its own.
    """
    if value is None or is_lone_nan(value):
        return None
    parameters = expected.parameters or ()
    parts = []
    items = by_slot(value, expected, "Jacobian")
    outputs = by_slot(output, expected, "output")
    for key, slot in expected.slots.items():
        what = _called("Jacobian", key)
        shape = slot.shape or ()
        wanted = (*shape, len(parameters))
        values = np.array(np.nan)
        if (item := items.get(key)) is not None:
            with _explained(item, what):
                item = _labelled_like(item, outputs.get(key), Axis("parameter", parameters))
                gaps = expected.partial or expected.archived
                interpolant = monotone_cubic if slot.interpolate else None
                values = arranged(item, _axes(slot, expected, "Jacobian"), gaps, interpolant).values
        if _squeezed(values.shape) == _squeezed(wanted):
            values = values.reshape(wanted)
        elif expected.partial and len(parameters) == 1 and values.ndim == len(shape):
            values = values[..., None]
        elif values.shape in (wanted[::-1], (wanted[-1], *shape)):
            raise ShapeError(
                f"{what} has shape {values.shape}, but must have shape {wanted}: it is transposed. "
                f"The parameters {reprlib.repr(list(parameters))} go along its last axis."
            )
        parts.append(_padded(values, wanted, expected.partial, what))
    jacobian = np.concatenate([part.reshape(-1, len(parameters)) for part in parts]) if expected.named else parts[0]
    known = np.isfinite(jacobian)
    return np.where(known, jacobian, np.nan) if known.any() else None


def is_lone_nan(value: Any) -> bool:
    """A common way to report failure, whatever the shape."""
    if isinstance(value, Mapping) or (isinstance(value, list | tuple) and len(value) != 1):
        return False
    try:
        return np.size(value) == 1 and not np.isfinite(as_floats(value)).any()
    except (TypeError, ValueError):
        return False


def names_in(value: Any) -> list[Any] | None:
    """The names in a mapping, table, Dataset or structured array."""
    if hasattr(value, "iloc") and value.ndim == 2:
        return list(value.columns.unique(0))
    if hasattr(value, "keys"):
        return list(getattr(value, "variables", value).keys())
    names = getattr(value, "columns", None) or getattr(getattr(value, "dtype", None), "names", None)
    return None if names is None else list(names)


def _called(what: str, key: str | None) -> str:
    return f"The {what}" if key is None else f"The {what}{' of' * (what == 'Jacobian')} {key!r}"


def _axes(slot: Slot, expected: Expected, what: str) -> tuple[Axis, ...]:
    return (*slot.axes, Axis("parameter", expected.parameters)) if what == "Jacobian" else slot.axes


def by_slot(value: Any, expected: Expected, what: str) -> dict[str | None, Any]:
    """What `value` has for each slot, as `Labelled` if it has labels."""
    if not expected.named:
        if isinstance(value, Mapping):
            raise ShapeError(
                f"The {what} is a mapping of {reprlib.repr(list(value))}, not an array. To return named outputs, "
                "declare them with the Simulator's `outputs`."
            )
        with _explained(value, _called(what, None)):
            return {None: labelled(value, _axes(expected.slots[None], expected, what))}
    value = value._asdict() if hasattr(value, "_asdict") else value
    if (names := names_in(value)) is None:
        message = f"The {what} must be a mapping with the names {list(expected.slots)}, not {reprlib.repr(value)}."
        raise ShapeError(message, short=value is None)
    lacking = [key for key in expected.slots if key not in names]
    if lacking and not (expected.archived and len(lacking) < len(expected.slots)):
        raise ShapeError(f"The {what} lacks {lacking}; it has {reprlib.repr(names)}.", short=True)
    items = {}
    for key, slot in expected.slots.items():
        if key in lacking:
            continue
        with _explained(value, _called(what, key)):
            with_labels = indexed if is_table(value) else with_label_coords
            item = with_labels(value, slot.axes, list(expected.slots))[key]
        with _explained(item, _called(what, key)):
            items[key] = labelled(item, _axes(slot, expected, what))
            if what == "output" and not is_xarray(item):
                others = {name: value[name] for name in names if name not in expected.slots}
                if others and not is_table(value):
                    items[key] = with_entries_as_labels(items[key], others, slot.axes, slot.interpolate)
                if slot.interpolate and not has_labels(items[key]):
                    _refuse_unnamed_grid(np.shape(item), others, slot, _called(what, key))
    return items


def _refuse_unnamed_grid(shape: Shape, others: Mapping[Any, Any], slot: Slot, what: str) -> None:
    """By position, values on the solver's own grid would be taken for those at the coords."""
    for axis, size in zip(slot.axes, shape, strict=False):
        if is_continuous(axis.labels) and (grids := [name for name in others if may_be_grid(others[name], size)]):
            renamed = f"call it {axis.name!r}, or " * (axis.name is not None)
            raise ShapeError(
                f"{what} has no labels to interpolate from. If {grids[0]!r} holds its times or places, {renamed}"
                "make it the index. If it lies on the coords already, give its Output interpolate=False."
            )


def _labelled_like(jacobian: Any, output: Any, parameters: Axis) -> Any:
    """A Jacobian lies as its output does along the axes where it has no labels, and so takes the output's."""
    if isinstance(output, list) and has_labels(output) and not has_labels(jacobian):
        jacobian = list(as_floats(jacobian))
    if isinstance(output, list) and isinstance(jacobian, list) and len(jacobian) == len(output):
        return [_labelled_like(row, own, parameters) for row, own in zip(jacobian, output, strict=True)]
    if not isinstance(output, Labelled) or (isinstance(jacobian, list) and has_labels(jacobian)):
        return jacobian
    values = as_floats(jacobian)
    rows = list(jacobian.indexes) if isinstance(jacobian, Labelled) else []
    own = [
        n
        for n, levels in enumerate(rows)
        if any(parameters.is_called(a.name) or overlap(a, parameters) for a in levels)
    ]
    last: tuple[Axis, ...] = (Axis(),)
    if own or (rows and (values.ndim > output.values.ndim or parameters.size != 1)):
        last = rows.pop(place := own[-1] if own else -1)
        values = np.moveaxis(values, place, -1)
    elif rows:
        values = values[..., None]
    if any(level.labels or level.name for levels in rows for level in levels):
        rows = [_index_like(levels, number, values.shape[number], output) for number, levels in enumerate(rows)]
        return Labelled(values, (*rows, last))
    shape = (*output.values.shape, parameters.size or 0)
    if _squeezed(values.shape) != _squeezed(shape):
        return jacobian
    return Labelled(values.reshape(shape), (*output.indexes, last))


def _index_like(levels: tuple[Axis, ...], number: int, size: int, output: Labelled) -> tuple[Axis, ...]:
    """For an axis without labels, the output's index of that name, or else in that place."""
    name = levels[0].name
    named = [place for place, own in enumerate(output.indexes) if any(level.is_called(name) for level in own)]
    place = named[0] if named else number
    if levels[0].labels or output.values.shape[place : place + 1] != (size,):
        return levels
    first, *others = output.indexes[place]
    return (first if first.name or others else replace(first, name=name), *others)


def _squeezed(shape: Shape) -> list[int]:
    return [n for n in shape if n != 1]


@contextmanager
def _explained(value: Any, what: str, hint: str = "") -> Iterator[None]:
    try:
        yield
    except ShapeError:
        raise
    except LabelError as error:
        advice = [_REMEDIES[option] for option in error.options]
        if not error.short:
            start = "Otherwise use" if advice else "Use"
            advice.append(f"{start} the same labels on both sides, or give a NumPy array, which is read by position.")
        raise ShapeError(" ".join([f"{what} cannot be read. {error}", *advice]), error.short, error) from error
    except (TypeError, ValueError, OverflowError) as error:
        message = f"{what} is not an array of real numbers: {reprlib.repr(value)}.{hint}"
        raise ShapeError(message, short=value is None) from error


def _fitted(value: Any, slot: Slot, expected: Expected, what: str, interpolant: Interpolant) -> Arranged:
    paired = isinstance(value, tuple) and len(value) == 2 and expected.parameters is None
    hint = (
        _OWN_GRID if slot.interpolate else " If that is (output, jacobian), give the Simulator jacobian=True." * paired
    )
    with _explained(value, what, hint):
        read = arranged(
            value, slot.axes, expected.partial or expected.archived, interpolant if slot.interpolate else None
        )
    if slot.shape is None or read.values.shape == slot.shape:
        return read
    if slot.interpolate and read.values.size > 1 and not has_labels(value):
        # Even with `partial`: a solver's own grid is no shorter piece of the model's.
        raise ShapeError(f"{what} has shape {read.values.shape}, but must have shape {slot.shape}.{_OWN_GRID}")
    values = read.values.reshape(slot.shape) if read.values.size == 1 == math.prod(slot.shape) else read.values
    return Arranged(_padded(values, slot.shape, expected.partial, what), np.zeros(slot.shape, bool), read.moved)


def _padded(values: Array, shape: Shape, partial: bool, what: str) -> Array:
    if values.shape == shape:
        return values
    whole = np.full(shape, np.nan)
    if (values.size == 1 and not np.isfinite(values).any()) or (partial and not values.size):
        return whole
    smaller = values.ndim == len(shape) and all(np.less_equal(values.shape, shape))
    ends_early = smaller and values.shape[1:] == shape[1:]
    if partial and ends_early:
        whole[: len(values)] = values
        return whole
    message = f"{what} has shape {values.shape}, but must have shape {shape}."
    if smaller and values.size:
        message += " Only its first axis may end early." if partial else " If runs may end early, give partial=True."
    raise ShapeError(message, short=smaller or values.size <= 1)
