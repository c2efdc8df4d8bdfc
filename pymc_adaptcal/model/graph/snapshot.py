"""A frozen copy of the user's model, from which models with something else in the simulator's place are built."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import Interval
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import constant_value, substitute
from pymc_adaptcal.model.graph.placeholder import Placeholder
from pymc_adaptcal.model.graph.simulator import plain_sites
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

    def axes(self, rank: int) -> list[str]:
        """Its dimensions' names in a result."""
        dims = [*(self.dims or ()), *[None] * rank][:rank]
        return [dim or f"{self.name}_dim_{axis}" for axis, dim in enumerate(dims)]


class Snapshot:
    """`entries` are in the order of their making. `output` is the simulator's, and `theta` its input."""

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

        variables = ancestors(entry.variable for entry in self.entries)
        outputs = [v for v in variables if v.owner and isinstance(v.owner.op, Placeholder)]
        if len(outputs) != 1:
            raise ValueError(f"The model must have one ac.Simulator, but it has {len(outputs)}.")
        self.output, self.theta = outputs[0], outputs[0].owner.inputs[0]
        declaration = self.output.owner.op.declaration
        self.signature, self.fn = declaration.signature, declaration.fn
        self.low, self.high = declaration.low, declaration.high
        if declaration.x is not None:
            self.signature = replace(self.signature, x=plain_sites(declaration.x, self.signature.pointwise))
            if np.shape(self.signature.x) != np.shape(declaration.signature.x):
                raise ValueError("x has changed its shape since ac.Simulator was called. Build the model again.")
        if self.bounded:
            self.entries = [self._confined(entry) for entry in self.entries]

    @property
    def signatures(self) -> list[Signature]:
        return [self.signature]

    @property
    def functions(self) -> dict[str, dict[str, Any]]:
        """By simulator and level, what makes a run: a callable, or None."""
        return {self.signature.name: {"fine": self.fn}}

    @property
    def limits(self) -> dict[str, tuple[Array, Array]]:
        """By simulator, the `bounds` of one run's θ."""
        return {self.signature.name: (self.low, self.high)}

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def of_kind(self, *kinds: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.kind in kinds]

    def named(self, name: str) -> Entry:
        return next(entry for entry in self.entries if entry.name == name)

    def parents(self, variables: Iterable[Variable]) -> set[Variable]:
        """The random variables, and the simulator's output, on which these depend directly."""
        stops = {self.output, *(entry.variable for entry in self.entries if entry.random)}
        return stops.intersection(ancestors(variables, blockers=stops))

    def natural(self, emulated: Any) -> Any:
        """Flat outputs on the emulator's scale, with any leading axes, as the simulator would give them."""
        values = emulated.reshape((*tuple(emulated.shape)[:-1], *self.signature.shape))
        exp = pt.exp if isinstance(values, Variable) else np.exp
        return exp(values) if self.signature.transform == "log" else values

    def new_model(self) -> Any:
        model = pm.Model(model=None)
        for dim, values in self.coords.items():
            model.add_coord(dim, values, length=None if values is not None else int(np.asarray(self._lengths[dim])))
        return model

    def add(self, entries: Iterable[Entry], memo: Memo, output: Callable[[Variable], Variable]) -> None:
        """Add copies of `entries` to the current model. `output` makes the simulator's output from θ."""
        model = pm.modelcontext(None)
        for entry in entries:
            if self.output not in memo and self.output in ancestors([entry.variable], blockers=list(memo)):
                self.place(memo, output)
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

    def place(self, memo: Memo, output: Callable[[Variable], Variable]) -> None:
        """Put `output(θ)` in the simulator's place, and the bounds in the current model."""
        (theta,) = substitute([self.theta], memo)
        memo[self.output] = pt.specify_shape(output(theta), self.signature.shape)
        if self.bounded:
            inside = pt.all((theta >= self.low) & (theta <= self.high))
            pm.Potential(f"{self.signature.name}_bounds", pt.switch(inside, 0.0, -np.inf))

    def rebuild(self, output: Callable[[Variable], Variable]) -> tuple[Any, Memo]:
        """The model with `output(θ)` in the simulator's place, and where each variable went."""
        memo: Memo = {}
        with self.new_model() as model:
            self.add(self.entries, memo, output)
        return model, memo

    def _confined(self, entry: Entry) -> Entry:
        """A bounded parameter's variable, transformed so that NUTS never meets the bounds as a wall."""
        name = self.output.owner.op.declaration.variables.get(entry.name)
        if entry.kind != "free" or name is None:
            return entry
        low, high = (self.signature.unpack(ends)[name] for ends in (self.low, self.high))
        if entry.transform is not None:
            if entry.transform.name not in ("log", "logodds", "interval"):
                return entry
            inputs = entry.variable.owner.inputs
            ends = [constant_value(entry.transform.backward(pt.as_tensor(end), *inputs)) for end in (-np.inf, np.inf)]
            if ends[0] is None or ends[1] is None:
                return entry
            low, high = np.maximum(low, ends[0]), np.minimum(high, ends[1])
        closed = [np.isfinite(end) for end in (low, high)]
        if not any(map(np.any, closed)) or any(c.any() != c.all() for c in closed) or np.any(low >= high):
            return entry
        limits = [
            pt.as_tensor(np.asarray(e, float)) if c.all() else None for e, c in zip((low, high), closed, strict=True)
        ]
        entry = replace(entry, transform=Interval(bounds_fn=lambda *_: limits))
        # PyMC's model transformations refuse initial values, so one is set only where the default is out of bounds.
        if (start := _start(entry)) is not None and np.all((low < start) & (start < high)):
            return entry
        with np.errstate(invalid="ignore"):
            inside = np.where(closed[0] & closed[1], (low + high) / 2, np.where(closed[0], low + 1.0, high - 1.0))
        return replace(entry, initval=inside)


def _start(entry: Entry) -> Any:
    """A free variable's initial value, or None if it is not a constant."""
    if entry.initval is None:
        return constant_value(support_point(entry.variable))
    return None if isinstance(entry.initval, str) else constant_value(pt.as_tensor(entry.initval))


def _entry(model: Any, variable: Variable) -> Entry | None:
    name, dims = variable.name, model.named_vars_to_dims.get(variable.name)
    if variable in model.free_RVs:
        transform, initval = model.rvs_to_transforms[variable], model.rvs_to_initial_values.get(variable)
        return Entry(name, "free", variable, dims, None, transform, initval)
    if variable in model.observed_RVs:
        return Entry(name, "observed", variable, dims, model.rvs_to_values[variable])
    groups = {"potential": model.potentials, "deterministic": model.deterministics, "data": model.data_vars}
    return next((Entry(name, kind, variable, dims) for kind, group in groups.items() if variable in group), None)


def _frozen(leaf: Variable) -> Variable:
    """A leaf of the graph that nothing done to the user's model can change."""
    if isinstance(leaf.type, RandomType):
        return pytensor.shared(copy.deepcopy(leaf.get_value()), name=leaf.name)
    if isinstance(leaf, SharedVariable):
        return leaf.type.make_constant(leaf.get_value(), name=leaf.name)
    if isinstance(leaf, Constant) and isinstance(leaf.data, np.ndarray):
        return leaf.type.make_constant(leaf.data.copy(), name=leaf.name)
    return leaf
