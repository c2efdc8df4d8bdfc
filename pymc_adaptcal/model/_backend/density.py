"""A model's log density and gradient as a function of one flat vector."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numba.core.errors import NumbaError
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.centring import Centring
from pymc_adaptcal.model._backend.evaluator import Evaluator
from pymc_adaptcal.model._backend.linker import NumPyLinker, without_compiling
from pymc_adaptcal.model._backend.machine_code import Direct, in_machine_code

_ROUNDING = {"Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv"}


class Density:
    """The vector holds the unconstrained variables in `first`, the other continuous ones, then the discrete.

    The first `size` entries are continuous. `start` is the model's initial point, given the values in `first`.
    A hierarchy's offsets are in the vector as the `centring` stretches them.
    """

    def __init__(self, model: Any, first: Mapping[str, Array], compile_kwargs: Mapping[str, Any]) -> None:
        self.model = model
        logp = model.logp()
        by_name = {variable.name: variable for variable in model.continuous_value_vars}
        leading = [by_name.pop(name) for name in first]
        self.continuous = [*leading, *by_name.values()]
        self.variables = [*self.continuous, *model.discrete_value_vars]
        given = _on_own_scales(model, leading)(*first.values())
        initial = without_compiling(lambda: compat.initial_point(model, given)) | dict(first)
        ends = np.cumsum([0, *(initial[v.name].size for v in self.variables)]).tolist()
        self._layout = [
            (v.name, slice(low, high), initial[v.name].shape, v.dtype)
            for v, low, high in zip(self.variables, ends, ends[1:], strict=False)
        ]
        self.size = ends[len(self.continuous)]
        self.centring = Centring(model, initial)
        self.start = self.flatten(initial)
        self.rounded = self.mask(_rounded(logp))[: self.size]
        """The continuous entries in which the density has steps, of which its gradient says nothing."""
        self._tried = False
        self._graph = self._with_gradient(self.centring.stretched(logp))
        if compile_kwargs:
            self.function = self._ready(pm.compile(*self._graph, **compile_kwargs))
        else:
            self.function = without_compiling(lambda: self._ready(pm.compile(*self._graph)))

    def __call__(self, vector: Array) -> tuple[float, Array]:
        """The log density, which may be −inf or NaN, and its gradient for the continuous entries."""
        try:
            value, gradient = self.function(vector)
        except np.linalg.LinAlgError:  # Far out on a trajectory, a matrix may be singular by rounding.
            return math.nan, np.zeros(self.size)
        except IndexError:
            if len(vector) == self.size:
                raise
            return -math.inf, np.zeros(self.size)  # A discrete variable outside its support, used as an index.
        return float(value), np.array(gradient, float)

    @property
    def on_numpy(self) -> bool:
        return not isinstance(self.function, Direct) and isinstance(self.function.maker.linker, NumPyLinker)

    def compile(self) -> None:
        """From now on, run as machine code if Numba can. That takes seconds, or a minute with an empty cache."""
        self._tried = True
        try:
            self.function = Direct(self._ready(in_machine_code(*self._graph)))
        except (NumbaError, NotImplementedError):
            logging.getLogger("pymc_adaptcal").debug("Numba cannot compile the density", exc_info=True)

    @property
    def worth_compiling(self) -> bool:
        return self.on_numpy and not self._tried

    def _with_gradient(self, logp: Any) -> tuple[list[Any], list[Any]]:
        vector = pt.tensor("vector", dtype="float64", shape=self.start.shape)
        pieces = {
            variable: variable.type.filter_variable(
                (vector[rows].reshape(shape) if shape else vector[rows.start]).astype(dtype)
            )
            for variable, (_, rows, shape, dtype) in zip(self.variables, self._layout, strict=True)
        }
        logp = rewrite_pregrad(logp)
        gradients = pt.grad(logp, self.continuous, disconnected_inputs="ignore")
        return [vector], clone_replace([logp, pt.concatenate([g.ravel() for g in gradients])], pieces)

    def _ready(self, function: Any) -> Any:
        function.trust_input = True
        function(self.start)  # An error shows now, and Numba compiles now.
        return function

    def flatten(self, point: Mapping[str, Any]) -> Array:
        stretched = {name: point[name] * stretch for name, stretch in self.centring.stretches(point).items()}
        return np.concatenate([np.ravel(stretched.get(name, point[name])) for name, *_ in self._layout], dtype=float)

    def unflatten(self, vector: Array) -> dict[str, Array]:
        point = self._split(vector)
        for name, stretch in self.centring.stretches(point).items():
            point[name] /= stretch
        return point

    def centre(self, vectors: Sequence[Array], curvatures: Array) -> None:
        """Fit the centring to the entries' `curvatures` around some vectors. Those then stand for other points."""
        start = self.unflatten(self.start)
        self.centring.fit([self._split(vector) for vector in vectors], self._split(curvatures))
        self.start = self.flatten(start)

    def log_jacobian(self, vector: Array) -> float:
        """What the centring adds to the model's own log density."""
        return -sum(np.log(stretch).sum() for stretch in self.centring.stretches(self._split(vector)).values())

    def _split(self, vector: Array) -> dict[str, Array]:
        return {name: vector[rows].reshape(shape).astype(dtype) for name, rows, shape, dtype in self._layout}

    def mask(self, names: Sequence[str]) -> Array:
        """Which entries belong to these unconstrained variables."""
        return np.concatenate([np.full(math.prod(shape), name in names) for name, _, shape, _ in self._layout])

    def starting_at(self, values: Mapping[str, Any]) -> Array:
        """The model's initial vector, given some variables' values as `initvals` holds them."""
        return self.flatten(without_compiling(lambda: compat.initial_point(self.model, dict(values))))

    def place(self, point: Array, others: Array) -> Array:
        """The vector with `point` as its leading entries, and the rest as in the vector `others`."""
        return np.concatenate([point, others[len(point) :]])

    def values(self, vector: Array) -> dict[str, Array]:
        """The free variables on their own scales, as `pm.sample` takes and gives them."""
        return _on_own_scales(self.model, self.variables)(*self.unflatten(vector).values())

    def vectors(self, draws: Mapping[str, Array]) -> Array:
        """The reverse of `values`, for draws along the first axis of each variable."""
        free = [self.model.values_to_rvs[variable] for variable in self.variables]
        transforms = [self.model.rvs_to_transforms[rv] for rv in free]
        forward = [t.forward(rv, *rv.owner.inputs) if t else rv for rv, t in zip(free, transforms, strict=True)]
        function = Evaluator(free, forward)
        rows = zip(*(draws[rv.name] for rv in free), strict=True)
        names = [variable.name for variable in self.variables]
        return np.array([self.flatten(dict(zip(names, function(*row), strict=True))) for row in rows])


def _on_own_scales(model: Any, variables: Sequence[Any]) -> Callable[..., dict[str, Array]]:
    free = [model.values_to_rvs[variable] for variable in variables]
    function = Evaluator(variables, model.replace_rvs_by_values(free))
    return lambda *values: {rv.name: value for rv, value in zip(free, function(*values), strict=True)}


def _rounded(logp: Any) -> list[str]:
    """The names of the variables that are rounded on their way to the density."""

    def rounds(node: Any) -> bool:
        name = type(getattr(node.op, "scalar_op", None)).__name__
        whole = name == "Cast" and "int" in node.outputs[0].dtype
        return (name in _ROUNDING or whole) and node.inputs[0].dtype.startswith("float")

    nodes = {variable.owner for variable in ancestors([logp]) if variable.owner}
    shapes = [node.outputs[0] for node in nodes if type(node.op).__name__ in ("Shape", "Shape_i")]
    return [v.name for v in ancestors([node.inputs[0] for node in nodes if rounds(node)], shapes) if not v.owner]
