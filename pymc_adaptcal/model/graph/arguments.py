"""Reading and checking what `Simulator` is given."""

import copy
import inspect
import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Variable

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.errors import warn
from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.model._backend.evaluator import constant_value
from pymc_adaptcal.spec.alignment import arranged
from pymc_adaptcal.spec.labels import Axis, LabelError, Labelled, is_labelled, is_xarray
from pymc_adaptcal.spec.matching import overlap
from pymc_adaptcal.spec.signature import Part, Shape, Signature
from pymc_adaptcal.spec.tables import indexes_of, numbers_rows

_REFUSED = {
    ("each", "pointwise"): "Let one run give all of a member's sites.",
    ("jacobian", "stochastic"): "Drop the Jacobian, at the coarse level too: one realisation's is not the mean's.",
}
"""The pairs of features that do not combine, and what to do instead."""


class ReorderedWarning(UserWarning):
    """An input was put in the order of the coords, which the observed values may not have."""


def check_combination(**features: bool) -> None:
    for (first, second), remedy in _REFUSED.items():
        if features[first] and features[second]:
            raise ValueError(f"{first} cannot be combined with {second}. {remedy}")


def checked_cost(cost: Any) -> float:
    if isinstance(cost, bool) or not isinstance(cost, Real):
        raise TypeError(f"cost must be a number, not {cost!r}.")
    if not 0 < float(cost) < math.inf:
        raise ValueError(f"cost must be positive and finite, not {cost}.")
    return int(float(cost)) if float(cost).is_integer() else float(cost)


def checked_version(version: Any) -> str | None:
    if not isinstance(version, str | Integral | None):
        raise TypeError(f"version must be a string, not {version!r}.")
    return None if version is None else str(version)


def check_transform(transform: Any) -> None:
    if transform not in (None, "log"):
        raise ValueError(f"transform must be None or 'log', not {transform!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def ordered_sites(x: Any, dims: Sequence[str], model: Any, pointwise: bool) -> Any:
    """A pandas or xarray `x` with its rows in the order of the coords, if they run along one of the outputs' `dims`.

    Unless it is pointwise, an `x` of another length or with unrelated labels is some other input, such as a forcing.
    """
    if not is_labelled(x) or not x.ndim:
        return x
    if is_xarray(x) and (own := [dim for dim in dims if dim in x.dims]) and pointwise:
        x = x.transpose(own[0], ...)
    for axis in (model_axis(dim, model) for dim in dims):
        # A column of a table that was sorted or filtered still has the table's row numbers, which label nothing.
        levels = tuple(
            level for level in indexes_of(x, [axis])[0] if axis.is_called(level.name) or not numbers_rows(level)
        )
        related = any(axis.is_called(level.name) or overlap(level, axis) for level in levels)
        if levels and axis.labels and (pointwise or (related and len(x) == axis.size)):
            # Equal rows share a number, so that a repeated label with equal values is taken once.
            first: dict[str, int] = {}
            numbers = [first.setdefault(repr(row), at) for at, row in enumerate(np.asarray(x).tolist())]
            rows = _in_order("x", Labelled(np.array(numbers, float), (levels,)), [axis]).astype(int)
            _warn_if_moved("x", x, ordered := np.asarray(x)[rows], axis)
            return ordered
    return x


def _in_order(what: str, value: Any, axes: Sequence[Axis]) -> Array:
    try:
        return arranged(value, axes).values
    except LabelError as error:
        raise ValueError(
            f"{what} cannot be read. {error} Use the same labels on both sides, or give a NumPy array, which is read "
            "by position."
        ) from None


def _warn_if_moved(what: str, given: Any, ordered: Array, axis: Axis) -> None:
    """The data often come from the same table, and PyMC does not move those."""
    if axis.name and is_labelled(given) and repr(np.asarray(given).tolist()) != repr(ordered.tolist()):
        warn(
            f"{what} was put in the order of the coords {axis.name!r}. PyMC reads `observed` by position, so check "
            "that the data are in that order too. To be sure, sort their table by the coords first.",
            ReorderedWarning,
        )


def plain_sites(x: Any, pointwise: bool) -> Any:
    """A private copy of `x`, as a NumPy array if it is like one."""
    if isinstance(x, Variable) and (x := constant_value(x)) is None:
        raise ValueError("x must not depend on random variables. Put uncertain inputs in params.")
    if hasattr(x, "__array__") or (isinstance(x, list | tuple | range) and _is_rectangular(x)):
        x = np.array(x)
    if not pointwise:
        return copy.deepcopy(x)
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "iuf" or not x.ndim or not x.size:
        raise ValueError("pointwise=True needs x: an array of numbers, with a row for each site.")
    if not np.isfinite(x).all():
        raise ValueError("x holds NaN or infinity.")
    return x


def _is_rectangular(x: Any) -> bool:
    try:
        return np.array(x).dtype != object
    except ValueError:
        return False


def shared_tensors(params: Any) -> dict[str, Any]:
    if isinstance(params, list | tuple):
        if not all(isinstance(param, Variable) and param.name for param in params):
            raise TypeError(
                "A list of params must hold named model variables. For expressions, give a mapping such as "
                "{'k': pm.math.exp(log_k)}."
            )
        names = [param.name.rpartition("::")[2] for param in params]
        if len(set(names)) < len(names):
            raise ValueError(f"params has a name twice: {names}.")
        params = dict(zip(names, params, strict=True))
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a list of model variables or a mapping from names to them, not {params!r}.")
    for key, tensor in params.items():
        if not isinstance(key, str):
            raise TypeError(f"The keys of params must be the names of fn's arguments, not {key!r}.")
        if not isinstance(tensor, Variable) or constant_value(tensor) is not None:
            raise ValueError(f"Parameter {key!r} is a constant. Give it a prior, or bind it with functools.partial.")
    return dict(params)


def split_members(each: Any, axis: Axis) -> tuple[int, dict[str, Any], dict[str, Array]]:
    """The number of members, their uncertain tensors, and their known inputs, in the order of `axis`."""
    if not hasattr(each, "keys"):
        raise TypeError(
            f"each must map fn's argument names to values with a first axis over the members, not {each!r}."
        )
    varying = {}
    known = {}
    lengths = {}
    for key in each.keys():  # noqa: SIM118 (it may be a table)
        if not isinstance(key, str):
            raise TypeError(f"The keys of each must be the names of fn's arguments, not {key!r}.")
        if isinstance(value := each[key], Variable) and constant_value(value) is None:
            varying[key] = value
            shape = shape_of(value)
        else:
            known[key] = known_input(key, value, axis)
            _warn_if_moved(f"each[{key!r}]", value, known[key], axis)
            shape = known[key].shape
        if not shape or 0 in shape:
            raise ValueError(
                f"each[{key!r}] has shape {shape}, but needs a first axis over the members. What all share goes in "
                "params, or in functools.partial if it is known."
            )
        lengths[key] = shape[0]
    if len(set(lengths.values())) != 1:
        raise ValueError(f"The entries of each must have one number of members, but they have {lengths or 'none'}.")
    return lengths.popitem()[1], varying, known


def known_input(key: str, value: Any, axis: Axis) -> Array:
    """A private copy of one constant entry of `each`."""
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        raise TypeError(f"each[{key!r}] is a list of tensors. Stack them with pm.math.stack.")
    value = constant_value(value) if isinstance(value, Variable) else value
    if not _is_rectangular(value) or (values := np.array(value)).dtype.kind not in "iufb":
        raise ValueError(
            f"each[{key!r}] must be an array of numbers, since the emulator interpolates between the members. "
            "For names or other objects, give each member's number, and look it up in fn."
        )
    if not np.isfinite(values).all() or np.ma.is_masked(value):
        raise ValueError(f"each[{key!r}] holds NaN or infinity.")
    if not is_labelled(value) or not values.ndim:
        return values
    return _in_order(f"each[{key!r}]", value, [axis, *[Axis()] * (values.ndim - 1)]).astype(values.dtype)


def model_axis(dim: str | None, model: Any) -> Axis:
    return Axis(dim, model.coords.get(dim))


def member_axis(each: Any, dims: Sequence[str], model: Any) -> Axis:
    """The members' labels: the coords of the outputs' first `dims`, or else of the dimension that `each` runs along.

    Without any coords, entries of `each` that have the same labels follow the order of the first.
    """
    if not hasattr(each, "keys"):
        return Axis()
    values = [each[key] for key in each.keys()]  # noqa: SIM118 (it may be a table)
    declared = [model.named_vars_to_dims.get(value.name) for value in values if isinstance(value, Variable)]
    indexes = [indexes_of(value)[0][0] for value in values if is_labelled(value) and value.ndim]
    names = [*dims, *(own[0] for own in declared if own), *(index.name for index in indexes)]
    axes = [model_axis(name, model) for name in names]
    if len({frozenset(index.labels) for index in indexes if index.labels}) == 1:
        axes += [index for index in indexes if not numbers_rows(index)]
    return next((axis for axis in axes if axis.labels), Axis(dims[0] if dims else None))


def shape_of(tensor: Any) -> tuple[int, ...]:
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    lengths = constant_fold(tuple(tensor.shape), raise_not_constant=False)
    return tuple(int(n.eval(mode="FAST_COMPILE") if isinstance(n, Variable) else n) for n in lengths)


def read_part(
    shape: Any, dims: Any, transform: Any, default: Shape | None, rows: tuple[int, str] | None, model: Any
) -> Part:
    """One output. `rows` is the number of its sites or members, and which they are, if one run gives one row."""
    check_transform(transform)
    dims = (dims,) if isinstance(dims, str) else None if dims is None else tuple(dims)
    if unknown := [dim for dim in dims or () if dim not in model.dim_lengths]:
        raise ValueError(f"dims {unknown} are not among the model's coords.")
    of_dims = None if dims is None else tuple(int(np.asarray(constant_value(model.dim_lengths[d]))) for d in dims)
    if shape is None and (shape := default if of_dims is None else of_dims) is None:
        raise ValueError("Give the output's shape or dims: without an array x, it is known only after a run.")
    lengths = tuple(shape) if np.ndim(shape) else (shape,)
    if not all(isinstance(n, Integral) and int(n) > 0 for n in lengths):
        raise ValueError(f"shape must hold positive integers, not {shape!r}.")
    if of_dims not in (None, lengths):
        raise ValueError(f"shape is {lengths}, but dims {dims} have lengths {of_dims}.")
    if rows and lengths[:1] != rows[:1]:
        raise ValueError(
            f"shape is the whole output's, so it must start with the {rows[0]} {rows[1]}, not be {lengths}."
        )
    return Part(tuple(map(int, lengths)), transform, dims)


def check_call(fn: Any, signature: Signature, what: str = "fn") -> None:
    if fn is None or isinstance(fn, Program):
        return
    if not callable(fn):
        raise TypeError(f"{what} must be callable or None, not {fn!r}.")
    try:
        arguments = inspect.signature(fn)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return
    leading = [] if signature.x is None else ["x"]
    known = signature.members.known if signature.members else {}
    keys = [*signature.parameters, *known, *["seed"] * bool(signature.stochastic)]
    try:
        arguments.bind(*leading, **dict.fromkeys(keys))
    except TypeError as error:
        call = ", ".join([*leading, *(f"{key}=..." for key in keys)])
        hint = " If it is random, give stochastic=True." * ("seed" in arguments.parameters and "seed" not in keys)
        raise TypeError(f"{what}{arguments} cannot be called as fn({call}): {error}.{hint}") from None


def read_bounds(bounds: Any, shapes: Mapping[str, tuple[int, ...]]) -> tuple[Array, Array]:
    if not isinstance(bounds, Mapping | None):
        raise TypeError(f"bounds must map parameter names to (low, high), not be {bounds!r}.")
    if unknown := [key for key in bounds or {} if key not in shapes]:
        raise ValueError(f"bounds names {unknown}, but the parameters are {list(shapes)}.")
    lows = []
    highs = []
    for key, shape in shapes.items():
        pair = (bounds or {}).get(key, (None, None))
        try:
            low, high = (
                np.broadcast_to(np.asarray(end if side is None else side, float), shape).ravel()
                for side, end in zip(pair, (-math.inf, math.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"The bounds of {key!r} must be (low, high), each of shape {shape}, not {pair!r}."
            ) from None
        if not (low < high).all():
            raise ValueError(f"The bounds of {key!r} must have low < high, not {pair!r}.")
        lows.append(low)
        highs.append(high)
    return np.concatenate(lows), np.concatenate(highs)
