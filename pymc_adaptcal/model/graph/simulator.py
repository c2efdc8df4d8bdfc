"""`Simulator`: an expensive function in a PyMC model."""

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Variable

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.model._backend.evaluator import constant_value
from pymc_adaptcal.model.graph.placeholder import Declaration, Placeholder
from pymc_adaptcal.spec.signature import Signature


def Simulator(
    name: str,
    fn: Callable[..., Any] | None,
    params: Sequence[Any] | Mapping[str, Any],
    *,
    x: Any = None,
    pointwise: bool = False,
    shape: int | Sequence[int] | None = None,
    dims: str | Sequence[str] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    transform: str | None = None,
    version: str | None = None,
    model: Any = None,
) -> Any:
    """Put an expensive simulator in a PyMC model. It runs only when a calibration asks for it.

    Parameters
    ----------
    name : str
        The name of its output in the model.
    fn : callable or None
        Called as `fn(x, **params)`, or `fn(**params)` without `x`, with floats and NumPy arrays. None if
        runs come only from `Calibration.tell` or `Calibration.add_runs`.
    params : list or mapping
        Named model variables, or a mapping from `fn`'s argument names to any tensors.
    x : array_like, optional
        The field sites, a row for each.
    pointwise : bool
        Whether one run is one site, `fn(x[i], **params)`. Equal sites are run once.
    shape, dims : optional
        The whole output's shape or dimensions. By default, `(len(x),)`.
    bounds : mapping, optional
        `{name: (low, high)}`: limits that no run crosses, and that truncate the prior. None is no limit.
    transform : {None, "log"}
        "log" emulates the logarithm, for outputs that must stay positive.
    version : str, optional
        A label for this edition of the simulator. Runs of another version are refused.
    model : pymc.Model, optional
        By default, that of the enclosing `with` block.

    Returns
    -------
    TensorVariable
        The simulator's output, to use in the rest of the model.

    Examples
    --------
    >>> with pm.Model():
    ...     log_k = pm.Normal("log_k", 0, 1)
    ...     y = ac.Simulator("y", solve, params={"k": pm.math.exp(log_k)}, x=times)
    ...     pm.Normal("z", y, 0.1, observed=z)
    """
    model = pm.modelcontext(model)
    if not isinstance(name, str):
        raise TypeError(f"The simulator's name must be a string, not {name!r}.")
    for other in model.root.deterministics:
        if (node := other.owner.inputs[0].owner) and isinstance(node.op, Placeholder):
            raise ValueError(
                f"The model has a Simulator already, {other.name!r}, and can have only one. Let one function "
                "return all outputs together, and index them."
            )
    if transform not in (None, "log"):
        raise ValueError(f"transform must be None or 'log', not {transform!r}.")
    if not isinstance(version, str | Integral | None):
        raise TypeError(f"version must be a string, not {version!r}.")
    tensors, sites = _tensors(params), plain_sites(x, bool(pointwise))
    shapes = {key: _shape_of(tensor) for key, tensor in tensors.items()}
    dims = (dims,) if isinstance(dims, str) else dims
    shape = _output_shape(shape, dims, sites, bool(pointwise), model)
    label = None if version is None else str(version)
    signature = Signature(model.name_for(name), shapes, shape, sites, bool(pointwise), transform, label)
    _check_call(fn, signature)
    variables = {tensor.name: key for key, tensor in tensors.items() if key in (bounds or {})}
    data = x if isinstance(x, Variable) else None
    declaration = Declaration(signature, fn, *_limits(bounds, shapes), data, variables)
    theta = pt.concatenate([tensor.astype("float64").ravel() for tensor in tensors.values()])
    output = Placeholder(declaration)(pt.specify_shape(theta, signature.n_params), *([] if data is None else [data]))
    return pm.Deterministic(name, output, model=model, dims=dims)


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


def _tensors(params: Any) -> dict[str, Any]:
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
    if not params:
        raise ValueError("params is empty, so there is nothing to calibrate.")
    for key, tensor in params.items():
        if not isinstance(key, str):
            raise TypeError(f"The keys of params must be the names of fn's arguments, not {key!r}.")
        if not isinstance(tensor, Variable) or constant_value(tensor) is not None:
            raise ValueError(f"Parameter {key!r} is a constant. Give it a prior, or bind it with functools.partial.")
    return dict(params)


def _shape_of(tensor: Any) -> tuple[int, ...]:
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    lengths = constant_fold(tuple(tensor.shape), raise_not_constant=False)
    return tuple(int(n.eval(mode="FAST_COMPILE") if isinstance(n, Variable) else n) for n in lengths)


def _output_shape(shape: Any, dims: Any, sites: Any, pointwise: bool, model: Any) -> tuple[int, ...]:
    if unknown := [dim for dim in dims or () if dim not in model.dim_lengths]:
        raise ValueError(f"dims {unknown} are not among the model's coords.")
    of_dims = None if dims is None else tuple(int(np.asarray(constant_value(model.dim_lengths[d]))) for d in dims)
    if shape is None and of_dims is None and not (isinstance(sites, np.ndarray) and sites.ndim):
        raise ValueError("Give the output's shape or dims: without an array x, it is known only after a run.")
    if shape is None:
        shape = (len(sites),) if of_dims is None else of_dims
    lengths = tuple(shape) if np.ndim(shape) else (shape,)
    if not all(isinstance(n, Integral) and int(n) > 0 for n in lengths):
        raise ValueError(f"shape must hold positive integers, not {shape!r}.")
    if of_dims not in (None, lengths):
        raise ValueError(f"shape is {lengths}, but dims {tuple(dims)} have lengths {of_dims}.")
    if pointwise and lengths[:1] != (len(sites),):
        raise ValueError(
            f"shape is the whole output's, so it must start with the {len(sites)} sites, not be {lengths}."
        )
    return tuple(map(int, lengths))


def _check_call(fn: Any, signature: Signature) -> None:
    if fn is None or isinstance(fn, Program):
        return
    if not callable(fn):
        raise TypeError(f"fn must be callable or None, not {fn!r}.")
    try:
        arguments = inspect.signature(fn)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return
    leading = [] if signature.x is None else ["x"]
    try:
        arguments.bind(*leading, **signature.parameters)
    except TypeError as error:
        call = ", ".join([*leading, *(f"{key}=..." for key in signature.parameters)])
        raise TypeError(f"fn{arguments} cannot be called as fn({call}): {error}.") from None


def _limits(bounds: Any, shapes: Mapping[str, tuple[int, ...]]) -> tuple[Array, Array]:
    if not isinstance(bounds, Mapping | None):
        raise TypeError(f"bounds must map parameter names to (low, high), not be {bounds!r}.")
    if unknown := [key for key in bounds or {} if key not in shapes]:
        raise ValueError(f"bounds names {unknown}, but the parameters are {list(shapes)}.")
    lows, highs = [], []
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
