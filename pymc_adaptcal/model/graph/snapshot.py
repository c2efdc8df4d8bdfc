"""A frozen copy of the user's model, from which models with something else in the simulators' place are built."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import Interval
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import constant_value, substitute
from pymc_adaptcal.model.graph.arguments import known_input, plain_sites
from pymc_adaptcal.model.graph.placeholder import Declaration, placeholders_in
from pymc_adaptcal.spec.labels import Axis
from pymc_adaptcal.spec.layout import Layout
from pymc_adaptcal.spec.signature import Signature

Memo = dict[Variable, Variable]


@dataclass(frozen=True, eq=False)
class Entry:
    """A named variable. Its `kind` is "free", "observed", "potential", "deterministic" or "data"."""

    name: str
    kind: str
    variable: Variable
    dims: Any = None
    data: Any = None
    transform: Any = None
    initval: Any = None

    @property
    def random(self) -> bool:
        return self.kind in ("free", "observed")

    @property
    def improper(self) -> bool:
        return type(self.variable.owner.op).__name__ in ("FlatRV", "HalfFlatRV")

    def axes(self, rank: int) -> list[str]:
        """Its dimensions' names in a result."""
        dims = [*(self.dims or ()), *[None] * rank][:rank]
        return [dim or f"{self.name}_dim_{axis}" for axis, dim in enumerate(dims)]


@dataclass(frozen=True, eq=False)
class Placed:
    """A simulator in the graph: its `theta`, and `outputs` for its parts."""

    signature: Signature
    declaration: Declaration
    theta: Variable
    outputs: list[Variable]

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Those of one run, for each entry of `theta`."""
        ends = np.empty((2, self.signature.width))
        ends[:, self.signature.calls.index] = [[self.declaration.low], [self.declaration.high]]
        return ends[0], ends[1]

    def natural(self, emulated: Any) -> list[Any]:
        """Its parts, from a tensor that holds its flat output on the emulated scale."""
        parts = zip(self.signature.split(emulated).values(), self.signature.parts.values(), strict=True)
        return [pt.exp(values) if part.transform == "log" else values for values, part in parts]


Filling = Callable[[Placed, Variable], Sequence[Variable]]
"""Makes what stands for a simulator's parts, from its θ."""


class Snapshot:
    """`entries` and `simulators` are in the order of their making.

    `theta` is all the simulators' input, as `layout` says, and `outputs` are all their parts.
    """

    def __init__(self, model: Any = None) -> None:
        if not isinstance(model, pm.Model | None):
            raise TypeError(f"model must be a pm.Model, not {model!r}.")
        model = pm.modelcontext(model).root
        entries = [entry for variable in model.named_vars.values() if (entry := _entry(model, variable))]
        graphs = [v for e in entries for v in (e.variable, e.data, e.initval) if isinstance(v, Variable)]
        memo = {leaf: _frozen(leaf) for leaf in graph_inputs(graphs)}
        substitute(graphs, memo)
        self.entries = [
            replace(
                e,
                **{f: memo[v] for f in ("variable", "data", "initval") if isinstance(v := getattr(e, f), Variable)},
            )
            for e in entries
        ]
        self.coords = dict(model.coords)
        self._lengths = {dim: constant_value(pt.as_tensor(length)) for dim, length in model.dim_lengths.items()}

        self.simulators = [_placed(node, model) for node in placeholders_in(e.variable for e in self.entries)]
        if not self.simulators:
            raise ValueError("The model must have an ac.Simulator, but it has none.")
        self.signatures = [simulator.signature for simulator in self.simulators]
        self.layout = Layout(self.signatures)
        self.theta = pt.concatenate([simulator.theta for simulator in self.simulators])
        self.outputs = [output for simulator in self.simulators for output in simulator.outputs]
        self.low, self.high = np.hstack([simulator.bounds for simulator in self.simulators])
        for simulator in self.simulators:
            self.entries = [_confined(entry, simulator) for entry in self.entries]

    @property
    def functions(self) -> dict[str, dict[str, Any]]:
        """By simulator and level, what makes a run: a callable, or None."""
        return {s.signature.name: dict(s.declaration.functions) for s in self.simulators}

    @property
    def limits(self) -> dict[str, tuple[Array, Array]]:
        """By simulator, the `bounds` of one run's θ."""
        return {s.signature.name: (s.declaration.low, s.declaration.high) for s in self.simulators}

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def of_kind(self, *kinds: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind in kinds]

    def named(self, name: str) -> Entry:
        return next(entry for entry in self.entries if entry.name == name)

    def parents(self, variables: Iterable[Variable]) -> set[Variable]:
        """The random variables, and the simulators' outputs, on which these depend directly."""
        stops = {*self.outputs, *(entry.variable for entry in self.entries if entry.random)}
        return stops.intersection(ancestors(variables, blockers=stops))

    def filled(self, emulated: Any) -> Memo:
        """What stands for each of `outputs`, given a tensor of the whole flat output on the emulated scale."""
        memo: Memo = {}
        for simulator, rows in zip(self.simulators, self.layout.outputs, strict=True):
            own = emulated[rows] if len(self.simulators) > 1 else emulated
            memo.update(zip(simulator.outputs, simulator.natural(own), strict=True))
        return memo

    def new_model(self) -> Any:
        model = pm.Model(model=None)
        for dim, values in self.coords.items():
            model.add_coord(dim, values, length=None if values is not None else int(np.asarray(self._lengths[dim])))
        return model

    def add(self, entries: Iterable[Entry], memo: Memo, filling: Filling) -> None:
        """Add copies of `entries` to the current model."""
        model = pm.modelcontext(None)
        for entry in entries:
            needed = set(ancestors([entry.variable], blockers=list(memo)))
            for simulator in self.simulators:
                if not needed.isdisjoint(simulator.outputs):
                    self.place(simulator, memo, filling)
            for leaf in graph_inputs([entry.variable], blockers=list(memo)):
                if isinstance(leaf.type, RandomType) and leaf not in memo:
                    memo[leaf] = _frozen(leaf)
            (variable,) = substitute([entry.variable], memo)
            if entry.kind == "data":
                model.register_data_var(variable, entry.dims)
            elif entry.kind == "potential":
                pm.Potential(entry.name, variable, dims=entry.dims)
            elif entry.kind == "deterministic":
                memo[entry.variable] = pm.Deterministic(entry.name, variable, dims=entry.dims)
            else:
                initval = substitute([entry.initval], memo)[0] if isinstance(entry.initval, Variable) else entry.initval
                options = {"observed": entry.data, "default_transform": entry.transform, "initval": initval}
                model.register_rv(variable, entry.name, dims=entry.dims, **options)

    def place(self, simulator: Placed, memo: Memo, filling: Filling) -> None:
        """Fill the simulator's place, unless that is done, and put its bounds in the current model."""
        if simulator.outputs[0] in memo:
            return
        (theta,) = substitute([simulator.theta], memo)
        low, high = simulator.bounds
        for old, new in zip(simulator.outputs, filling(simulator, theta), strict=True):
            memo[old] = pt.specify_shape(new, old.type.shape) if old.ndim else new
        if np.isfinite([low, high]).any():
            inside = pt.all((theta >= low) & (theta <= high))
            pm.Potential(f"{simulator.signature.name}_bounds", pt.switch(inside, 0.0, -np.inf))

    def rebuild(self, filling: Filling) -> tuple[Any, Memo]:
        """The model with the simulators' places filled, and where each variable went."""
        memo: Memo = {}
        with self.new_model() as model:
            self.add(self.entries, memo, filling)
        return model, memo


def _placed(node: Apply, model: Any) -> Placed:
    """With the data and the labels that the model holds now."""
    declaration = node.op.declaration
    signature = declaration.signature
    for key, tensor in zip(declaration.data, node.inputs[1:], strict=True):
        if key is None:
            old = signature.x
            new = plain_sites(tensor, signature.pointwise)
            signature = replace(signature, x=new)
        else:
            old = signature.members.known[key]
            new = known_input(key, tensor, Axis())
            known = {**signature.members.known, key: new}
            signature = replace(signature, members=replace(signature.members, known=known))
        if np.shape(old) != np.shape(new):
            raise ValueError(
                f"{key or 'x'} has changed its shape since ac.Simulator was called. Build the model again."
            )
    dims = [dim for part in signature.parts.values() for dim in part.dims or ()]
    coords = {dim: model.coords[dim] for dim in dims if model.coords.get(dim) is not None}
    return Placed(replace(signature, coords=coords), declaration, node.inputs[0], list(node.outputs))


def _confined(entry: Entry, simulator: Placed) -> Entry:
    """A bounded parameter's variable, transformed so that NUTS never meets the bounds as a wall."""
    declaration = simulator.declaration
    name = declaration.variables.get(entry.name)
    if entry.kind != "free" or name is None:
        return entry
    low, high = (simulator.signature.unpack(ends)[name] for ends in (declaration.low, declaration.high))
    if entry.transform is not None:
        if entry.transform.name not in ("log", "logodds", "interval"):
            return entry
        inputs = entry.variable.owner.inputs
        ends = [constant_value(entry.transform.backward(pt.as_tensor(end), *inputs)) for end in (-np.inf, np.inf)]
        if ends[0] is None or ends[1] is None:
            return entry
        low = np.maximum(low, ends[0])
        high = np.minimum(high, ends[1])
    closed = [np.isfinite(end) for end in (low, high)]
    if not any(map(np.any, closed)) or any(c.any() != c.all() for c in closed) or np.any(low >= high):
        return entry
    limits = [pt.as_tensor(np.asarray(e, float)) if c.all() else None for e, c in zip((low, high), closed, strict=True)]
    entry = replace(entry, transform=Interval(bounds_fn=lambda *_: limits))
    # PyMC's model transformations refuse initial values, so one is set only where the default is out of bounds.
    if (start := _start(entry)) is not None and np.all((low < start) & (start < high)):
        return entry
    with np.errstate(invalid="ignore"):
        inside = np.where(closed[0] & closed[1], (low + high) / 2, np.where(closed[0], low + 1.0, high - 1.0))
    return replace(entry, initval=np.broadcast_to(inside, simulator.signature.model_shapes[name]).copy())


def _start(entry: Entry) -> Any:
    """A free variable's initial value, or None if it is not a constant."""
    if entry.initval is None:
        return constant_value(support_point(entry.variable))
    return None if isinstance(entry.initval, str) else constant_value(pt.as_tensor(entry.initval))


def _entry(model: Any, variable: Variable) -> Entry | None:
    name = variable.name
    dims = model.named_vars_to_dims.get(variable.name)
    if variable in model.free_RVs:
        transform = model.rvs_to_transforms[variable]
        initval = model.rvs_to_initial_values.get(variable)
        return Entry(name, "free", variable, dims, None, transform, initval)
    if variable in model.observed_RVs:
        _check_unchanged(variable)
        return Entry(name, "observed", variable, dims, model.rvs_to_values[variable])
    groups = {"potential": model.potentials, "deterministic": model.deterministics, "data": model.data_vars}
    return next((Entry(name, kind, variable, dims) for kind, group in groups.items() if variable in group), None)


def _check_unchanged(observed: Variable) -> None:
    """A discrepancy's places, gaps and default priors were made from its data, so it cannot follow `pm.set_data`."""
    for key, (tensor, value) in getattr(observed.owner.op, "read_once", {}).items():
        if not np.array_equal(np.asarray(constant_value(tensor)), value, equal_nan=True):
            raise ValueError(
                f"`{key}` of {observed.name!r} has changed since ac.Discrepancy was called. Build the model again."
            )


def _frozen(leaf: Variable) -> Variable:
    """A leaf of the graph that nothing done to the user's model can change."""
    if isinstance(leaf.type, RandomType):
        return pytensor.shared(copy.deepcopy(leaf.get_value()), name=leaf.name)
    if isinstance(leaf, SharedVariable):
        return leaf.type.make_constant(leaf.get_value(), name=leaf.name)
    if isinstance(leaf, Constant) and isinstance(leaf.data, np.ndarray):
        return leaf.type.make_constant(leaf.data.copy(), name=leaf.name)
    return leaf
