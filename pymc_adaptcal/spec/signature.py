"""What a simulator takes and returns, as plain data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.labels import Axis
from pymc_adaptcal.spec.matching import is_continuous
from pymc_adaptcal.spec.query import Calls

Shape = tuple[int, ...]
LEVELS = ("fine", "coarse")


@dataclass(frozen=True)
class Part:
    """One named output. `shape` and `dims` are the whole output's, so they start with the sites or members."""

    shape: Shape
    transform: str | None = None
    dims: tuple[str | None, ...] | None = None
    interpolate: bool = False


@dataclass(frozen=True, eq=False)
class Members:
    """What `each` declares. `varying` names the parameters that each member has its own value of.

    `known` holds the constant inputs, each with a first axis over the members.
    """

    count: int
    varying: tuple[str, ...] = ()
    known: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def sites(self) -> Array:
        """Each member's known inputs, laid end to end, (count, d)."""
        columns = [np.asarray(values, float).reshape(self.count, -1) for values in self.known.values()]
        return np.hstack([np.empty((self.count, 0)), *columns])


@dataclass(frozen=True)
class Level:
    """The coarse model's cost and version, and whether it returns a Jacobian."""

    cost: float
    version: str | None = None
    jacobian: bool = False


@dataclass(frozen=True)
class Catalogue:
    """A program's own name and group for each entry of θ, the group of each output, and the outputs to report."""

    parameters: tuple[str, ...]
    parameter_groups: tuple[str, ...]
    output_groups: tuple[str, ...]
    forecasts: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Signature:
    """A simulator's inputs and output, without its code.

    `parameters` maps each uncertain argument of one run to its shape; flattened in that order they make the
    run's θ, of `n_params` entries. The model gives the simulator `width` entries: the same, but with every
    member's value of a varying parameter.

    `shape` is the whole output's. If `rowwise`, one run gives one row of it. Named `outputs` are flattened and
    laid end to end within a run, so that the shape is (n,) or (rows, n). `coords` holds the labels of the dims.
    `jacobian` is the fine level's.
    """

    name: str
    parameters: Mapping[str, Shape]
    shape: Shape
    x: Any = None
    pointwise: bool = False
    transform: str | None = None
    version: str | None = None
    dims: tuple[str | None, ...] | None = None
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    members: Members | None = None
    outputs: Mapping[str, Part] | None = None
    partial: bool = False
    cost: float = 1
    coarse: Level | None = None
    jacobian: bool = False
    stochastic: bool | str = False
    interpolate: bool = False
    catalogue: Catalogue | None = None

    @cached_property
    def labels(self) -> list[str]:
        """One label for each entry of a run's θ: `k`, `b[0]`, `b[1]`, or the catalogue's."""
        return list(self.catalogue.parameters) if self.catalogue else entry_labels(self.parameters)

    @cached_property
    def model_shapes(self) -> dict[str, Shape]:
        """The parameters' shapes in the model, where those that vary have a first axis over the members."""
        count, varying = (self.members.count, self.members.varying) if self.members else (1, ())
        return {name: (count, *shape) if name in varying else shape for name, shape in self.parameters.items()}

    @cached_property
    def model_labels(self) -> list[str]:
        return self.labels if self.catalogue else entry_labels(self.model_shapes)

    @property
    def known_shapes(self) -> dict[str, Shape]:
        """Those of one member's known inputs."""
        return {name: np.shape(rows)[1:] for name, rows in self.members.known.items()} if self.members else {}

    @property
    def n_params(self) -> int:
        return len(self.labels)

    @property
    def width(self) -> int:
        return len(self.model_labels)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rowwise(self) -> bool:
        """Whether one run gives one row of the output: a site or a member."""
        return self.pointwise or self.members is not None

    @property
    def run_shape(self) -> Shape:
        """The shape that one run returns."""
        return self.shape[1:] if self.rowwise else self.shape

    @property
    def run_size(self) -> int:
        return math.prod(self.run_shape)

    @cached_property
    def parts(self) -> dict[str | None, Part]:
        """The named outputs, or the only one under the key None."""
        if self.outputs:
            return dict(self.outputs.items())
        return {None: Part(self.shape, self.transform, self.dims, self.interpolate)}

    def axes(self, key: str | None) -> tuple[Axis, ...]:
        """Those of a part in one run. Without coords to interpolate onto, `x` stands for those of the first."""
        part = self.parts[key]
        dims = [*(part.dims or ()), *[None] * len(part.shape)][self.rowwise :]
        axes = []
        for dim, size in zip(dims, part.shape[self.rowwise :], strict=False):
            labels = self.coords.get(dim) if dim else None
            axes.append(Axis(dim, None if labels is None else tuple(labels), size))
        if part.interpolate and axes and not any(is_continuous(axis.labels) for axis in axes):
            along_x = isinstance(self.x, np.ndarray) and self.x.shape == (axes[0].size,) and not self.pointwise
            if along_x and axes[0].labels is None:
                axes[0] = Axis(axes[0].name, tuple(self.x))
        return tuple(axes)

    @cached_property
    def spans(self) -> dict[str | None, slice]:
        """Where each part lies in a run's flat output."""
        ends = np.cumsum([0, *(math.prod(part.shape[self.rowwise :]) for part in self.parts.values())]).tolist()
        return dict(zip(self.parts, map(slice, ends, ends[1:]), strict=True))

    def variable(self, key: str | None) -> str:
        """A part's name in the model."""
        return self.name if key is None else f"{self.name}_{key}"

    def split(self, flat: Any) -> dict[str | None, Any]:
        """Whole flat outputs (..., size), which may be symbolic, as each part in its own shape."""
        leading = tuple(flat.shape)[:-1]
        rows = flat.reshape((*leading, self.size // self.run_size, self.run_size)) if self.outputs else flat
        return {
            key: (rows[..., self.spans[key]] if self.outputs else rows).reshape((*leading, *part.shape))
            for key, part in self.parts.items()
        }

    @cached_property
    def logged(self) -> Array:
        """Which entries of a run's flat output are emulated as logarithms."""
        sizes = [span.stop - span.start for span in self.spans.values()]
        return np.repeat([part.transform == "log" for part in self.parts.values()], sizes)

    def emulated(self, values: Array) -> Array:
        """Flat outputs (..., k·run_size) on the emulated scale."""
        if not self.logged.any():
            return values
        return np.log(values, out=np.array(values, float), where=np.resize(self.logged, values.shape[-1]))

    def natural(self, values: Array) -> Array:
        """The inverse of `emulated`."""
        if not self.logged.any():
            return values
        return np.exp(values, out=np.array(values, float), where=np.resize(self.logged, values.shape[-1]))

    @property
    def levels(self) -> tuple[str, ...]:
        return LEVELS if self.coarse else ("fine",)

    @property
    def first_level(self) -> str:
        """The level of the initial design."""
        return self.levels[-1]

    def has_jacobian(self, level: str) -> bool:
        """Whether runs at this level return one."""
        return bool(self.coarse and self.coarse.jacobian) if level == "coarse" else self.jacobian

    @property
    def any_jacobian(self) -> bool:
        return any(map(self.has_jacobian, self.levels))

    def price(self, level: str) -> float:
        """What one run at this level takes from the budget."""
        return self.coarse.cost if level == "coarse" and self.coarse else self.cost

    @property
    def calls(self) -> Calls:
        """The distinct calls that make the whole output, from the simulator's `width` entries of θ."""
        return self._distinct_calls[0]

    @property
    def sites(self) -> Array:
        """The calls' known inputs, (n_calls, d). A whole output is one call, with d = 0."""
        return self.calls.sites

    @property
    def site_index(self) -> Array:
        """For each row of the output, seen as (rows, run_size), the call that gives it."""
        return self._distinct_calls[1]

    def member_of(self, call: int) -> int | None:
        """The first member that a call serves."""
        return int(np.argmax(self.site_index == call)) if self.members else None

    @cached_property
    def _distinct_calls(self) -> tuple[Calls, Array]:
        if self.members and self.members.varying:
            count = self.members.count
            ends = np.cumsum([0, *map(math.prod, self.model_shapes.values())])
            columns = [
                np.arange(low, high).reshape(count if name in self.members.varying else 1, -1)
                for name, low, high in zip(self.parameters, ends, ends[1:], strict=False)
            ]
            index = np.hstack([np.broadcast_to(column, (count, column.shape[1])) for column in columns])
            return Calls(self.members.sites, index), np.arange(count)
        sites = np.empty((1, 0))
        rows = np.zeros(1, int)
        if self.rowwise:
            given = self.members.sites if self.members else np.asarray(self.x, float).reshape(len(self.x), -1)
            sites, rows = np.unique(given, axis=0, return_inverse=True)
            if self.stochastic is True:  # Each row is a realisation of its own, even at the same inputs.
                sites = given
                rows = np.arange(len(given))
        return Calls(sites, np.tile(np.arange(self.n_params), (len(sites), 1))), rows.ravel()

    def describe(self, theta: Array) -> str:
        return ", ".join(f"{label}={value:.4g}" for label, value in zip(self.labels, theta, strict=True))

    def as_sites(self, x: Any) -> Array:
        """Sites given like the simulator's `x`, as (n, d)."""
        if not self.pointwise:
            raise ValueError(f"Simulator {self.name!r} is not pointwise, so it is emulated only at its own x.")
        sites = np.asarray(x, float)
        d = self.sites.shape[1]
        if sites.size == 0 or sites.size % d or (sites.ndim > 1 and math.prod(sites.shape[1:]) != d):
            raise ValueError(f"x has shape {sites.shape}, but each site of {self.name!r} has {d} coordinates.")
        if not np.isfinite(sites).all():
            raise ValueError("x holds NaN or infinity.")
        return sites.reshape(-1, d)

    def pack(self, params: Any) -> Array:
        """θ as (S, p), from a mapping or table of S values for each name. Single values are repeated.

        A vector parameter is found under its name, or entry by entry under its labels.
        """
        by_entry = self.catalogue and hasattr(params, "keys") and any(label in params for label in self.labels)
        return _packed(dict.fromkeys(self.labels, ()) if by_entry else self.parameters, params)

    def pack_known(self, params: Any) -> Array:
        """Likewise, the members' known inputs as sites (S, d)."""
        return _packed(self.known_shapes, params) if self.known_shapes else np.empty((1, 0))

    def unpack(self, theta: Array) -> dict[str, Any]:
        """The keyword arguments of `fn` for one θ: plain floats and fresh arrays."""
        params: dict[str, Any] = {}
        start = 0
        for name, shape in self.parameters.items():
            values = np.array(theta[start : start + math.prod(shape)], float)
            params[name] = values.reshape(shape) if shape else float(values[0])
            start += values.size
        return params


def entry_labels(shapes: Mapping[str, Shape]) -> list[str]:
    return [
        f"{name}[{','.join(map(str, index))}]" if shape else name
        for name, shape in shapes.items()
        for index in np.ndindex(*shape)
    ]


def _packed(shapes: Mapping[str, Shape], params: Any) -> Array:
    if not hasattr(params, "keys"):
        raise TypeError(f"params must map the names {list(shapes)} to values, not be {type(params)}.")
    columns = []
    labels = iter(entry_labels(shapes))
    for name, shape in shapes.items():
        own = [next(labels) for _ in range(math.prod(shape))]
        if name in params:
            values = np.asarray(params[name], float)
        elif all(label in params for label in own):
            values = np.stack([np.asarray(params[label], float) for label in own], -1).reshape(-1, *shape)
        else:
            raise ValueError(f"params lacks {name!r}; it has {list(params.keys())}.")
        if values.shape != shape and values.shape[1:] != shape:
            raise ValueError(f"{name!r} has shape {values.shape}, but must be S values of shape {shape}.")
        columns.append(values.reshape(-1, len(own)))
    counts = {len(column) for column in columns} - {1}
    if len(counts) > 1:
        raise ValueError(f"The parameters have different numbers of values: {sorted(counts)}.")
    count = counts.pop() if counts else 1
    return np.hstack([np.broadcast_to(column, (count, column.shape[1])) for column in columns])
