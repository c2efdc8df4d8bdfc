"""`Simulator`: an expensive function in a PyMC model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.model.graph import arguments
from pymc_adaptcal.model.graph.placeholder import Declaration, Placeholder, placeholders_in
from pymc_adaptcal.spec.matching import is_continuous
from pymc_adaptcal.spec.signature import Level, Members, Part, Signature

_RESERVED = ("bounds", "fence", "emulator_error", "scatter")
"""The surrogate model has variables of its own that end in these."""


@dataclass(frozen=True, kw_only=True)
class Output:
    """One named output of a `Simulator`. What it leaves out is taken from the `Simulator`'s own arguments.

    Parameters
    ----------
    shape, dims : optional
        Its whole shape or dimensions, which with `each` or `pointwise` start with the members or sites.
        A single number has `shape=()`.
    transform : {None, "log"}
        "log" emulates its logarithm.
    interpolate : bool, optional
        Whether it comes on the solver's own times or places, and is interpolated onto the coords.
    """

    shape: int | Sequence[int] | None = None
    dims: str | Sequence[str] | None = None
    transform: str | None = None
    interpolate: bool | None = None

    def __post_init__(self) -> None:
        arguments.check_transform(self.transform)
        if self.interpolate is not None:
            arguments.check_flag("interpolate", self.interpolate)


@dataclass(frozen=True)
class Coarse:
    """A cheaper, biased model of a `Simulator`. It guides the runs; the posterior stays that of the fine one.

    Parameters
    ----------
    fn : callable, Command, UMBridge or None
        Called as the simulator is, and returns the same output.
    cost : float
        What one of its runs takes from the budget. It must be less than the simulator's `cost`.
    version : str, optional
        A label for this edition of the coarse model.
    jacobian : bool
        Whether `fn` returns `(output, jacobian)`, whatever the simulator does.
    """

    fn: Callable[..., Any] | None
    _: KW_ONLY
    cost: float
    version: str | None = None
    jacobian: bool = False

    def __post_init__(self) -> None:
        arguments.check_flag("jacobian", self.jacobian)
        arguments.checked_cost(self.cost)
        arguments.checked_version(self.version)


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
    each: Mapping[str, Any] | None = None,
    outputs: Mapping[str, Output] | None = None,
    partial: bool = False,
    interpolate: bool = False,
    cost: float = 1,
    coarse: Coarse | None = None,
    jacobian: bool = False,
    stochastic: bool | str = False,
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
        The whole output's shape or dimensions. By default `(len(x),)`, or `(G, len(x))` with `each`.
    bounds : mapping, optional
        `{name: (low, high)}`: limits that no run crosses, and that truncate the prior. None is no limit.
        With `each`, they are one member's.
    transform : {None, "log"}
        "log" emulates the logarithm, for outputs that must stay positive.
    version : str, optional
        A label for this edition of the simulator. Runs of another version are refused.
    each : mapping, optional
        For one solver that serves G members, such as subjects or experiments: `fn`'s argument names, mapped to
        tensors or constant arrays whose first axis runs over the members. One run is one member, and the output
        gains a first axis. `params` are shared by all, and may be empty.
    outputs : mapping, optional
        `{key: ac.Output(...)}`, if `fn` returns a mapping, DataFrame or Dataset. Other names in it are ignored.
    partial : bool
        Whether a run may leave values out: NaN, masked, or a first axis that ends early.
    interpolate : bool
        Whether `fn` returns pandas or xarray values on its own times or places, such as an adaptive solver's. They
        are interpolated onto the coords, or onto `x` without any. Beyond their range is a gap.
    cost : float
        What one run takes from the budget.
    coarse : Coarse, optional
        A cheaper, biased model with the same call and output.
    jacobian : bool
        Whether `fn` returns `(output, jacobian)`. The Jacobian has one more axis, over the flattened parameters,
        and is in the output's own units whatever `transform` is. With `outputs` it is a mapping. With `each`, the
        parameters are one member's, and known inputs have no column.
    stochastic : {False, True, "mean"}
        If set, `fn` also gets an integer `seed`. With True the output is one realisation, so the scatter between
        runs is part of the likelihood. With "mean" it is the mean over seeds.
    model : pymc.Model, optional
        By default, that of the enclosing `with` block.

    Returns
    -------
    TensorVariable or dict
        The simulator's output, to use in the rest of the model. With `outputs`, a dict of them, which the model
        names `{name}_{key}`.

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
    if not (isinstance(stochastic, bool | np.bool_) or (isinstance(stochastic, str) and stochastic == "mean")):
        raise ValueError(f"stochastic must be False, True or 'mean', not {stochastic!r}.")
    if not isinstance(jacobian, bool | np.bool_):
        raise TypeError(f"jacobian must be True or False, not {jacobian!r}. With True, fn returns (output, jacobian).")
    arguments.check_flag("interpolate", interpolate)
    any_jacobian = bool(jacobian) or (isinstance(coarse, Coarse) and coarse.jacobian)
    arguments.check_combination(
        each=each is not None, pointwise=bool(pointwise), jacobian=any_jacobian, stochastic=bool(stochastic)
    )
    declared = _declared(outputs, shape, dims, transform, bool(interpolate))
    all_dims = [(output.dims,) if isinstance(output.dims, str) else output.dims for output in declared.values()]
    first_dims = [own[0] for own in all_dims if own]
    site_dims = first_dims if pointwise else [dim for own in all_dims if own for dim in own[each is not None :]]
    sites = arguments.plain_sites(arguments.ordered_sites(x, site_dims, model, bool(pointwise)), bool(pointwise))
    axis = arguments.member_axis(each, first_dims, model)
    tensors, members = _parameters(params, each, axis, bool(stochastic))
    varying = members.varying if members else ()
    parts = _parts(declared, sites, bool(pointwise), members, model)
    whole = parts[None] if outputs is None else _joined(parts, bool(pointwise or members))
    signature = Signature(
        name=model.name_for(name),
        parameters={key: arguments.shape_of(tensor)[key in varying :] for key, tensor in tensors.items()},
        shape=whole.shape,
        x=sites,
        transform=whole.transform,
        version=arguments.checked_version(version),
        dims=whole.dims,
        interpolate=whole.interpolate,
        members=members,
        outputs=None if outputs is None else {str(key): part for key, part in parts.items()},
        cost=arguments.checked_cost(cost),
        coarse=_level(coarse, cost),
        stochastic=stochastic if isinstance(stochastic, str) else bool(stochastic),
        pointwise=bool(pointwise),
        partial=bool(partial),
        jacobian=bool(jacobian),
    )
    if isinstance(fn, Program):
        signature = replace(signature, catalogue=fn.catalogue(signature))
    others = [node.op.declaration.signature.name for node in placeholders_in(model.root.deterministics)]
    _check_names(signature, others, model)
    _check_interpolation(replace(signature, coords=model.coords), bool(interpolate))
    functions = {"fine": fn} | ({"coarse": coarse.fn} if coarse else {})
    for level, function in functions.items():
        arguments.check_call(function, signature, "fn" if level == "fine" else "The coarse fn")

    known = {key: each[key] for key in members.known} if members and each is not None else {}
    data = {key: value for key, value in [(None, x), *known.items()] if isinstance(value, Variable)}
    variables = {tensor.name: key for key, tensor in tensors.items() if key in (bounds or {})}
    limits = arguments.read_bounds(bounds, signature.parameters)
    theta = pt.concatenate([tensor.astype("float64").ravel() for tensor in tensors.values()])
    placeholder = Placeholder(Declaration(signature, functions, *limits, tuple(data), variables, len(others)))
    node = placeholder.make_node(pt.specify_shape(theta, signature.width), *data.values())
    named = {
        key: pm.Deterministic(name if key is None else f"{name}_{key}", output, model=model, dims=part.dims)
        for (key, part), output in zip(parts.items(), node.outputs, strict=True)
    }
    return named[None] if outputs is None else named


def _parameters(params: Any, each: Any, axis: Any, stochastic: bool) -> tuple[dict[str, Any], Members | None]:
    """The uncertain arguments, shared ones first, and the members."""
    shared = arguments.shared_tensors(params)
    members = None
    tensors = dict(shared)
    names = list(shared)
    if each is not None:
        count, varying, known = arguments.split_members(each, axis)
        members = Members(count, tuple(varying), known)
        tensors = shared | varying
        names = [*shared, *varying, *known]
    if twice := [key for key in shared if names.count(key) > 1]:
        raise ValueError(f"{twice} cannot be in both params and each.")
    if not tensors:
        raise ValueError(f"params is empty{' and each is constant' * bool(members)}, so there is nothing to calibrate.")
    if stochastic and "seed" in names:
        raise ValueError("A stochastic simulator is given its own `seed`, so no parameter may have that name.")
    for key, tensor in tensors.items():
        if sources := placeholders_in([tensor]):
            raise ValueError(
                f"Parameter {key!r} depends on the output of Simulator {sources[0].op.declaration.signature.name!r}, "
                "but simulators cannot be chained. Let one fn call both, and return their results with `outputs`."
            )
    return tensors, members


def _declared(outputs: Any, shape: Any, dims: Any, transform: Any, interpolate: bool) -> dict[str | None, Output]:
    if outputs is None:
        return {None: Output(shape=shape, dims=dims, transform=transform, interpolate=interpolate)}
    if not isinstance(outputs, Mapping) or not all(isinstance(output, Output) for output in outputs.values()):
        raise TypeError(f"outputs must map names to ac.Output(...), not be {outputs!r}.")
    if not outputs or not all(isinstance(key, str) and key and "/" not in key for key in outputs):
        raise ValueError(f"outputs needs names, as strings without a '/', but has {list(outputs)}.")
    declared: dict[str | None, Output] = {}
    for key, own in outputs.items():
        sized = own if own.shape is not None or own.dims is not None else Output(shape=shape, dims=dims)
        resampled = interpolate if own.interpolate is None else own.interpolate
        declared[key] = replace(sized, transform=own.transform or transform, interpolate=resampled)
    return declared


def _parts(
    declared: Mapping[str | None, Output], sites: Any, pointwise: bool, members: Members | None, model: Any
) -> dict[str | None, Part]:
    rows = (members.count, "members") if members else (len(sites), "sites") if pointwise else None
    default: tuple[int, ...] | None = None
    if isinstance(sites, np.ndarray) and sites.ndim:
        default = (members.count, len(sites)) if members else (len(sites),)
    parts = {}
    for key, output in declared.items():
        try:
            part = arguments.read_part(output.shape, output.dims, output.transform, default, rows, model)
            parts[key] = replace(part, interpolate=bool(output.interpolate))
        except ValueError as error:
            raise ValueError(f"Output {key!r}: {error}" if key else str(error)) from None
    return parts


def _joined(parts: Mapping[str | None, Part], rowwise: bool) -> Part:
    """Named outputs, flattened and laid end to end within each run."""
    size = sum(math.prod(part.shape[rowwise:]) for part in parts.values())
    return Part((*next(iter(parts.values())).shape[:rowwise], size))


def _level(coarse: Any, cost: float) -> Level | None:
    if coarse is None:
        return None
    if not isinstance(coarse, Coarse):
        raise TypeError(f"coarse must be ac.Coarse(fn, cost=...), not {coarse!r}.")
    if coarse.cost >= cost:
        raise ValueError(
            f"The coarse model must cost less than the simulator's {cost}, not {coarse.cost}. Both costs are in the "
            "budget's units."
        )
    return Level(arguments.checked_cost(coarse.cost), arguments.checked_version(coarse.version), bool(coarse.jacobian))


def _check_interpolation(signature: Signature, inherited: bool) -> None:
    """Outputs that only inherit `interpolate` need not all have an axis for it: some may be single numbers."""
    asked = [key for key, part in signature.parts.items() if part.interpolate]
    unable = [key for key in asked if not any(is_continuous(axis.labels) for axis in signature.axes(key))]
    if unable and (unable == asked or not inherited):
        which = "one run's output" if unable[0] is None else f"the output {unable[0]!r}"
        raise ValueError(
            f"interpolate=True needs places to interpolate onto, but {which} has none. Give it `dims` whose coords "
            "are numbers or times, or give x as a vector of them. None may be NaN, as from a blank row in a table."
        )


def _check_names(signature: Signature, others: list[str], model: Any) -> None:
    if signature.name in others:
        raise ValueError(f"The model has a Simulator named {signature.name!r} already. Give each its own name.")
    for key in signature.parts:
        if key in _RESERVED:
            raise ValueError(f"An output cannot be named {key!r}: the surrogate model uses {_RESERVED}.")
        if (name := signature.variable(key)) in model.root.named_vars:
            raise ValueError(f"The simulator's output would be named {name!r}, which already exists in the model.")
