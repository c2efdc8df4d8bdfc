"""`Discrepancy`: data that differ from the simulator by a smooth error of its own, and by noise."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import constant_value
from pymc_adaptcal.model.discrepancy.places import as_places
from pymc_adaptcal.model.discrepancy.process import Locations
from pymc_adaptcal.model.discrepancy.term import DiscrepancyRV
from pymc_adaptcal.model.graph.arguments import known_input, shape_of
from pymc_adaptcal.model.graph.placeholder import placeholders_in
from pymc_adaptcal.spec.alignment import arranged
from pymc_adaptcal.spec.labels import Axis, LabelError, is_labelled
from pymc_adaptcal.spec.matching import overlap
from pymc_adaptcal.spec.signature import Shape
from pymc_adaptcal.spec.tables import indexes_of

_SD_RANGE, _SD_POWER = (1e-4, 1.0), 0.3
"""δ's sd lies between these shares of the data's, with a density in its logarithm that falls by this power. A flat one
widens a right model's intervals about twice as much, and a lower top leaves less room for a drift beyond the data."""
_LENGTH = 0.3, 1.0
"""The median of δ's length, as a share of the range of x, and the sd of its logarithm."""
_MAX_SCATTERED = 3000
"""The most points of one series in several coordinates, where the cost grows with their cube."""


def Discrepancy(
    name: str,
    y: Any,
    *,
    x: Any,
    observed: Any,
    noise: Any = None,
    sd: Any = None,
    length: Any = None,
    dims: str | Sequence[str] | None = None,
    model: Any = None,
) -> Any:
    """The observed variable y + δ(x) + ε, for a simulator that is somewhat wrong.

    δ is a Gaussian process with a Matérn 3/2 kernel, which is integrated out, and ε is normal noise.

    Parameters
    ----------
    name : str
        The observed variable's name, which `like=` takes in `forecast` and `predict`.
    y : tensor
        A simulator's output, or a function of it such as its logarithm. If it has further axes beside that of `x`,
        such as members or species, each series has its own δ.
    x : array_like
        Times or dates (n,), or coordinates (n, d). Members that each have their own times give them in y's shape.
    observed : array_like
        The data, in y's shape. Missing values are left out, and the variable is then a vector of the others.
    noise, sd : float or tensor, optional
        The standard deviations of ε and of δ, which broadcast against y. Left out, they become the variables
        `{name}_noise` and `{name}_sd`, with weak priors on the data's scale. Members share them, and other series
        each have their own.
    length : float or tensor, optional
        The distance over which δ's correlation falls to about a half: in days for dates, and with a last axis over
        the coordinates if there are several. Left out, it becomes `{name}_length`, with a prior on the range of `x`.
    dims : optional
        Those of y. By default its own, if it is a variable of the model.
    model : pymc.Model, optional
        By default, that of the enclosing `with` block.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> with pm.Model():
    ...     y = ac.Simulator("y", solve, [pm.LogNormal("k")], x=times)
    ...     ac.Discrepancy("z", y, x=times, observed=z)
    """
    model = pm.modelcontext(model)
    if not isinstance(name, str):
        raise TypeError(f"The discrepancy's name must be a string, not {name!r}.")
    if isinstance(y, dict):
        raise TypeError(f"y must be one tensor. Give each of the named outputs {list(y)} its own Discrepancy.")
    y = pt.as_tensor(y).astype("float64")
    shape = shape_of(y)
    sources = [node.op.declaration.signature for node in placeholders_in([y])]
    members = len(shape) > 1 and any(s.members and s.members.count == shape[0] for s in sources)
    axes = _axes(y, dims, shape, model)
    data = _data(observed, axes, shape)
    places, kind, along = _places(x, axes, shape, members, observed)
    seen = ~np.isnan(data)
    if not np.isfinite(places[seen]).all():
        raise ValueError("x is missing or infinite where there are data.")
    series = np.arange(data.size // shape[along]).reshape([1 if a == along else n for a, n in enumerate(shape)])
    points = Locations(places[seen], np.broadcast_to(series, shape)[seen])
    if not points.on_a_line and (most := max(map(len, points.groups))) > _MAX_SCATTERED:
        raise ValueError(
            f"A series has {most:,} points in several coordinates; the limit is {_MAX_SCATTERED:,}. Thin the data, or "
            "give y an axis for the sites and let x be the times."
        )

    pooled = (0, along) if members else (along,)
    with model:
        scales = _Scales(name, data, pooled, axes)
        noise = scales.noise() if noise is None else noise
        sd = scales.sd() if sd is None else sd
        length = _default_length(name, points) if length is None else length
    given = {"noise": noise, "sd": sd}
    sizes = [
        _spread(k, _in_order(k, v, axes[-v.ndim :]) if is_labelled(v) and v.ndim else v, shape)
        for k, v in given.items()
    ]
    parameters = [y, *sizes, _lengths(length, places.shape, along)]
    names: Any = [axis.name for axis in axes] if any(axis.name for axis in axes) else None
    if any((known := constant_value(p)) is not None and not np.isfinite(known[seen]).all() for p in parameters[1:]):
        raise ValueError("noise, sd or length is missing or infinite where there are data.")
    if not seen.all():
        rows = np.flatnonzero(seen)
        parameters = [value.reshape((data.size, *value.type.shape[len(shape) :]))[rows] for value in parameters]
        data = data[seen]
        names = None
    parameters = [pt.specify_shape(p, (*data.shape, *places.shape[-1:])[: p.ndim]) for p in parameters]
    op = DiscrepancyRV.of_rank(data.ndim, points, kind)
    tensors = {key: value for key, value in [("x", x), ("observed", observed)] if isinstance(value, Variable)}
    op.read_once = {key: (tensor, np.array(constant_value(tensor))) for key, tensor in tensors.items()}
    _, variable = op.make_node(pytensor.shared(np.random.default_rng()), None, *parameters).outputs
    return model.register_rv(variable, name, observed=data, dims=names and tuple(names))


def _axes(y: Any, dims: Any, shape: Shape, model: Any) -> list[Axis]:
    if not shape:
        raise ValueError("y is a single number, so its error cannot be told from the noise. Use pm.Normal.")
    if dims is None:
        dims = _own_dims(y, model)
    names = [None] * len(shape) if dims is None else [dims] if isinstance(dims, str) else list(dims)
    if unknown := [dim for dim in names if dim is not None and dim not in model.dim_lengths]:
        raise ValueError(f"dims {unknown} are not among the model's coords.")
    sizes = [None if dim is None else int(np.asarray(constant_value(model.dim_lengths[dim]))) for dim in names]
    if len(names) != len(shape) or any(size not in (None, n) for size, n in zip(sizes, shape, strict=True)):
        raise ValueError(f"y has shape {shape}, but dims {tuple(names)} have lengths {tuple(sizes)}.")
    return [Axis(dim, model.coords.get(dim), n) for dim, n in zip(names, shape, strict=True)]


def _own_dims(y: Any, model: Any) -> Any:
    """Those of a variable of the model, which an elementwise function of it keeps."""
    if y.name in model.named_vars_to_dims:
        return model.named_vars_to_dims[y.name]
    inputs = y.owner.inputs if y.owner and isinstance(y.owner.op, Elemwise) else []
    return next(
        filter(None, (_own_dims(v, model) for v in inputs if v.type.broadcastable == y.type.broadcastable)), None
    )


def _data(observed: Any, axes: list[Axis], shape: Shape) -> Array:
    if isinstance(observed, Variable) and (observed := constant_value(observed)) is None:
        raise ValueError("observed must not depend on random variables. Move those to y.")
    data = _in_order("observed", observed, axes)
    if data.shape != shape:
        raise ValueError(
            f"observed has shape {data.shape}, but y has {shape}. For repeated measurements, repeat the entries of y "
            "and x, as in y[rows] and x[rows]."
        )
    if np.isinf(data).any():
        raise ValueError("observed holds infinity, as the logarithm of zero is. Mark such values as missing, by NaN.")
    if np.count_nonzero(~np.isnan(data)) < 2:
        raise ValueError("observed needs at least two values that are not missing.")
    return data


def _places(x: Any, axes: list[Axis], shape: Shape, members: bool, observed: Any) -> tuple[Array, str, int]:
    """Each datum's place, as (*shape, d); their kind; and the axis of y along which a series runs."""
    if isinstance(x, Variable) and (x := constant_value(x)) is None:
        raise ValueError("x must not depend on random variables.")
    values, kind = as_places(x)
    if members and values.shape == shape:
        return _in_order("x", _holding(x, values), axes)[..., None], kind, len(shape) - 1
    if values.ndim not in (1, 2):
        raise ValueError(f"x has shape {values.shape}, but must be (n,), or (n, d) for d coordinates.")
    values = values.reshape(len(values), -1)
    own = [_labels_as_places(axis, kind) for axis in axes]
    fitting = [axis for axis in range(members, len(shape)) if shape[axis] == len(values)]
    same = [axis for axis in fitting if np.array_equal(np.sort(own[axis]), np.sort(values.ravel()))]
    if len(same or fitting) != 1:
        remedy = " Give dims, with x as the coords of one of them." if fitting else ""
        raise ValueError(f"x has {len(values)} rows, so one axis of y must have as many, but y is {shape}.{remedy}")
    (along,) = same or fitting
    if same and not np.array_equal(own[along], values[:, 0]):
        if not _has_labels_of(observed, axes[along]):
            raise ValueError(
                f"x holds the coords of {axes[along].name!r} in another order than y does. Put x and the data in the "
                "coords' order, or give the data as a Series or DataArray with their labels."
            )
        values = own[along][:, None]
    elif not same and is_labelled(x):
        first = x.iloc[:, 0] if hasattr(x, "columns") else x[:, 0] if x.ndim == 2 else x
        values = values[known_input("x", _holding(first, np.arange(len(first))), axes[along])]
    layout = [len(values) if axis == along else 1 for axis in range(len(shape))]
    return np.broadcast_to(values.reshape(*layout, -1), (*shape, values.shape[1])), kind, along


def _holding(template: Any, values: Array) -> Any:
    """The `values` with the labels of the `template`, if it has any."""
    if not is_labelled(template):
        return values
    return type(template)(values, *template.axes) if hasattr(template, "iloc") else template.copy(data=values)


def _has_labels_of(value: Any, axis: Axis) -> bool:
    """Whether it is read by its labels along that axis. Under pandas' default index it is read by position."""
    indexes = indexes_of(value, [axis]) if is_labelled(value) else ()
    return any(overlap(level, axis) for levels in indexes for level in levels)


def _labels_as_places(axis: Axis, kind: str) -> Array:
    try:
        values, own = as_places(list(axis.labels or ()))
    except ValueError:
        return np.empty(0)
    return values.ravel() if own == kind else np.empty(0)


class _Scales:
    """The default priors of the noise and of δ's size. The `pooled` axes of the data share them."""

    def __init__(self, name: str, data: Array, pooled: tuple[int, ...], axes: list[Axis]) -> None:
        self._name = name
        self._pooled = pooled
        overall = np.nanstd(data) or np.nanmax(np.abs(data)) or 1.0
        spread = np.ma.masked_invalid(data).std(axis=pooled, keepdims=True).filled(0.0).squeeze(pooled)
        self._spread = np.where(spread > 0, spread, overall)
        dims = tuple(axis.name for number, axis in enumerate(axes) if number not in pooled)
        self._options = {"dims": dims if dims and None not in dims else None, "shape": self._spread.shape}

    def noise(self) -> Any:
        return pt.expand_dims(pm.HalfNormal(f"{self._name}_noise", self._spread, **self._options), self._pooled)

    def sd(self) -> Any:
        """A power law over several decades, so that a simulator which is right can do without δ."""
        low, high = (end * self._spread for end in _SD_RANGE)
        variable = pm.CustomDist(
            f"{self._name}_sd",
            low,
            high,
            logp=_power_law_logp,
            random=_power_law_draw,
            support_point=_power_law_start,
            default_transform=Interval(bounds_fn=lambda *inputs: inputs[-2:]),
            class_name="PowerLaw",
            **self._options,
        )
        return pt.expand_dims(variable, self._pooled)


def _power_law_logp(value: Any, low: Any, high: Any) -> Any:
    """log(α·value⁻¹⁻ᵅ / (low⁻ᵅ − high⁻ᵅ))"""
    alpha = _SD_POWER
    density = np.log(alpha) - (1 + alpha) * pt.log(value) - pt.log(low**-alpha - high**-alpha)
    return pt.switch((low <= value) & (value <= high), density, -np.inf)


def _power_law_draw(low: Array, high: Array, rng: Any = None, size: Any = None) -> Array:
    alpha = _SD_POWER
    return rng.uniform(high**-alpha, low**-alpha, size) ** (-1 / alpha)


def _power_law_start(variable: Any, size: Any, low: Any, high: Any) -> Any:
    """High up, since the likelihood has no slope where δ is far smaller than the noise."""
    return high / 4


def _default_length(name: str, points: Locations) -> Any:
    ranges = np.ptp(points.places, axis=0)
    if not ranges.any():
        raise ValueError("x is the same for all data, so δ cannot be told from the simulator's output.")
    share, log_sd = _LENGTH
    middle = np.log(share * np.where(ranges > 0, ranges, 1.0))
    return pm.LogNormal(f"{name}_length", middle[0] if points.on_a_line else middle, log_sd)


def _in_order(what: str, value: Any, axes: list[Axis]) -> Array:
    """Read by its labels, with NaN for any that it lacks."""
    try:
        return arranged(value, axes, gaps=True).values
    except LabelError as error:
        remedy = "Use the labels of y's coords, or give a NumPy array, which is read by position."
        raise ValueError(f"{what} cannot be read. {error} {remedy}") from None


def _spread(what: str, value: Any, shape: Shape) -> Any:
    """A parameter, broadcast to `shape`."""
    value = pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value, float)).astype("float64")
    own = shape_of(value)
    if len(own) > len(shape) or any(n not in (1, m) for n, m in zip(own[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"{what} has shape {own}, which does not broadcast to {shape}. Add axes, as in {what}[:, None]."
        )
    if (known := constant_value(value)) is not None and ((known < 0).any() or (what == "length" and not known.all())):
        raise ValueError(f"{what} must be positive, not {known.min():g}.")
    return pt.broadcast_to(pt.specify_shape(value, own) if own else value, shape)


def _lengths(length: Any, shape: Shape, along: int) -> Any:
    """As (*y.shape, d)."""
    if isinstance(length, datetime.timedelta | np.timedelta64):
        length = as_places([length])[0][0]
    length = pt.as_tensor(length if isinstance(length, Variable) else np.asarray(length, float))
    length = length[..., None] if shape[-1] == 1 else length
    own = (*[1] * len(shape), *shape_of(length))[-len(shape) :]
    if own[along] != 1:
        raise ValueError(f"length must be one value for all of a series, but it has {own[along]} along the axis of x.")
    return _spread("length", length, shape)
