"""What a run is expected to return, and reading it into one array of the run's shape."""

import math
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.labels import Axis, LabelError, arranged, as_floats, label
from pymc_adaptcal.spec.signature import Shape, Signature


class ShapeError(ValueError):
    """The value has the wrong form. It is `short` if a solver that gave up early could have returned it."""

    def __init__(self, message: str, short: bool = False) -> None:
        super().__init__(message)
        self.short = short


@dataclass(frozen=True)
class Slot:
    """One output of one run. A `shape` of None accepts any."""

    shape: Shape | None = None
    positive: bool = False
    axes: tuple[Axis, ...] = ()


@dataclass(frozen=True)
class Expected:
    """What one run must return, as plain data that can go to a worker. By default, any array of finite numbers.

    `slots` holds the named outputs, or the only one under None. `parameters` are the Jacobian's labels, if a
    Jacobian comes with the output.
    """

    slots: Mapping[str | None, Slot] = field(default_factory=lambda: {None: Slot()})
    partial: bool = False
    parameters: tuple[str, ...] | None = None

    @classmethod
    def of(cls, signature: Signature) -> "Expected":
        def axis(dim: str | None) -> Axis:
            labels = signature.coords.get(dim) if dim else None
            return Axis(dim, None if labels is None else tuple(map(label, labels)))

        slots = {}
        for key, part in signature.parts.items():
            dims = [*(part.dims or ()), *[None] * len(part.shape)][signature.rowwise : len(part.shape)]
            slots[key] = Slot(part.shape[signature.rowwise :], part.transform == "log", tuple(map(axis, dims)))
        return cls(slots, signature.partial, tuple(signature.labels) if signature.jacobian else None)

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


def read_output(value: Any, expected: Expected) -> tuple[Array, bool]:
    """The output in the run's shape, with NaN where it has gaps, and whether labels moved any of it."""
    parts = [
        _fitted(item, slot, expected, "The output" if key is None else f"The output {key!r}")
        for (key, slot), item in zip(expected.slots.items(), _items(value, expected, "output"), strict=True)
    ]
    output = np.concatenate([part.ravel() for part, _ in parts]) if expected.named else parts[0][0]
    return output, any(moved for _, moved in parts)


def read_jacobian(value: Any, expected: Expected) -> Array | None:
    """The Jacobian in the run's shape and one more axis, with NaN where it is not known. None if it is all so."""
    if value is None or is_lone_nan(value):
        return None
    parameters, parts = expected.parameters or (), []
    for (key, slot), item in zip(expected.slots.items(), _items(value, expected, "Jacobian"), strict=True):
        what, shape = "The Jacobian" if key is None else f"The Jacobian of {key!r}", slot.shape or ()
        axes, wanted = (*slot.axes, Axis("parameter", parameters)), (*shape, len(parameters))
        values = np.array(np.nan) if item is None else _floats(item, axes, expected.partial, what)[0]
        if [n for n in values.shape if n != 1] == [n for n in wanted if n != 1]:
            values = values.reshape(wanted)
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
    if hasattr(value, "keys"):
        return list(getattr(value, "variables", value).keys())
    names = getattr(value, "columns", None) or getattr(getattr(value, "dtype", None), "names", None)
    return None if names is None else list(names)


def _items(value: Any, expected: Expected, what: str) -> list[Any]:
    """What `value` has for each slot."""
    if not expected.named:
        if isinstance(value, Mapping):
            raise ShapeError(
                f"The {what} is a mapping of {reprlib.repr(list(value))}, not an array. To return named outputs, "
                "declare them with the Simulator's `outputs`."
            )
        return [value]
    value = value._asdict() if hasattr(value, "_asdict") else value
    if (names := names_in(value)) is None:
        message = f"The {what} must be a mapping with the names {list(expected.slots)}, not {reprlib.repr(value)}."
        raise ShapeError(message, short=value is None)
    if lacking := [key for key in expected.slots if key not in names]:
        raise ShapeError(f"The {what} lacks {lacking}; it has {reprlib.repr(names)}.", short=True)
    return [value[key] for key in expected.slots]


def _floats(value: Any, axes: tuple[Axis, ...], gaps: bool, what: str, hint: str = "") -> tuple[Array, bool]:
    try:
        return arranged(value, axes, gaps)
    except LabelError as error:
        raise ShapeError(f"{what} cannot be read. {error}") from error
    except (TypeError, ValueError, OverflowError) as error:
        message = f"{what} is not an array of real numbers: {reprlib.repr(value)}.{hint}"
        raise ShapeError(message, short=value is None) from error


def _fitted(value: Any, slot: Slot, expected: Expected, what: str) -> tuple[Array, bool]:
    paired = isinstance(value, tuple) and len(value) == 2 and expected.parameters is None
    hint = " If that is (output, jacobian), give the Simulator jacobian=True." * paired
    values, moved = _floats(value, slot.axes, expected.partial, what, hint)
    if slot.shape is None:
        return values, moved
    if values.size == 1 == math.prod(slot.shape):
        values = values.reshape(slot.shape)
    return _padded(values, slot.shape, expected.partial, what), moved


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
