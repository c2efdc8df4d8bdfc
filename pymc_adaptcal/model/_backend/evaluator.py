"""PyTensor graphs run straight on NumPy.

The design calls small graphs thousands of times, on batches. Compiling one takes seconds with a cold cache,
and PyTensor's own Python mode is ten times slower than this, since it loops over elements for some ops.
"""

from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.numpy_ops import INFIX, implement, is_dense, on_scalars


def substitute(outputs: Iterable[Variable], memo: dict[Variable, Variable]) -> list[Variable]:
    """Copies of the graphs with the replacements in `memo`, which gains every variable that is copied."""
    outputs = list(outputs)
    for node in toposort(outputs, blockers=list(memo)):
        copy = node.clone_with_new_inputs([memo.get(variable, variable) for variable in node.inputs])
        for old, new in zip(node.outputs, copy.outputs, strict=True):
            memo.setdefault(old, new)
    return [memo.get(variable, variable) for variable in outputs]


def without_checks(outputs: Sequence[Variable]) -> list[Variable]:
    """Log densities that are −inf for an invalid parameter, as when PyMC compiles them, and do not raise."""
    memo: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [memo.get(variable, variable) for variable in node.inputs]
        if type(node.op).__name__ == "CheckParameterValue":
            valid = pt.all([pt.as_tensor(condition).all() for condition in inputs[1:]])
            memo[node.outputs[0]] = pt.switch(valid, inputs[0], -np.inf)
        else:
            memo.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return [memo.get(variable, variable) for variable in outputs]


def constant_value(variable: Variable) -> Array | None:
    """The value of a graph, or None if it depends on anything but constants and data."""
    for leaf in ancestors([variable]):
        if isinstance(leaf.type, RandomType) or not (leaf.owner or isinstance(leaf, Constant | SharedVariable)):
            return None
    return Evaluator([], [variable])()[0]


class Evaluator:
    """A function from `inputs`, which may be any variables of the graph, to `outputs`.

    The graph becomes one Python function with a line for each node: a loop over nodes would cost more than they do.
    """

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._run = _Writer(inputs, outputs).function
        self._dtypes = [variable.dtype if is_dense(variable) else None for variable in inputs]
        self._dense = [is_dense(variable) for variable in outputs]

    def __call__(self, *arguments: Any) -> list[Array]:
        values = [np.asarray(a, dtype)[()] if dtype else a for a, dtype in zip(arguments, self._dtypes, strict=True)]
        with np.errstate(all="ignore"):
            results = self._run(*values)
        return [np.asarray(value) if dense else value for value, dense in zip(results, self._dense, strict=True)]


class _Writer:
    """Writes that function. What is constant is computed now, and a tensor of one element is a scalar if it can be."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._arrays = {variable: f"a{i}" for i, variable in enumerate(inputs)}
        self._scalars: dict[Variable, str] = {}
        self._known: dict[str, Any] = {}
        self._lines = [f"def run({', '.join(f'a{i}' for i in range(len(inputs)))}):"]
        for node in toposort(outputs, blockers=inputs):
            if function := on_scalars(node):
                names = self._scalars if set(node.outputs[0].type.shape) == {1} else self._arrays
                results = self._call(function, [self._scalar(v) for v in node.inputs])
            else:
                names = self._arrays
                results = self._call(implement(node), [self._array(v) for v in node.inputs], len(node.outputs))
            names.update((v, name) for v, name in zip(node.outputs, results, strict=True) if v not in self._arrays)
        last = f"return [{', '.join(map(self._array, outputs))}]"
        exec("\n    ".join([*self._lines, last]), self._known)  # The text holds only the names made here.
        self.function = self._known["run"]

    def _array(self, variable: Variable) -> str:
        if variable in self._scalars and variable not in self._arrays:
            (self._arrays[variable],) = self._call(itemgetter((None,) * variable.ndim), [self._scalars[variable]])
        elif variable not in self._arrays:
            value = variable.data if isinstance(variable, Constant) else variable.get_value()
            self._arrays[variable] = self._keep(np.asarray(value)[()] if is_dense(variable) else value)
        return self._arrays[variable]

    def _scalar(self, variable: Variable) -> str:
        if variable.ndim and variable not in self._scalars:
            (self._scalars[variable],) = self._call(itemgetter((0,) * variable.ndim), [self._array(variable)])
        return self._scalars[variable] if variable.ndim else self._array(variable)

    def _keep(self, value: Any) -> str:
        self._known[name := f"c{len(self._known)}"] = value
        return name

    def _call(self, function: Callable[..., Any], sources: list[str], n_outputs: int = 1) -> list[str]:
        if all(source in self._known for source in sources):
            with np.errstate(all="ignore"):
                result = function(*(self._known[source] for source in sources))
            return [self._keep(value) for value in (result if n_outputs > 1 else [result])]
        targets = [f"v{len(self._lines)}_{i}" for i in range(n_outputs)]
        call = INFIX[function].join(sources) if function in INFIX else f"{self._keep(function)}({', '.join(sources)})"
        self._lines.append(f"{', '.join(targets)} = {call}")
        return targets
