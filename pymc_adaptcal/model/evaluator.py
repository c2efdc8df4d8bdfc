"""PyTensor graphs run straight on NumPy.

The design calls small graphs thousands of times, on batches. Compiling one takes seconds with a cold cache,
and PyTensor's own Python mode is ten times slower than this, since it loops over elements for some ops.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.type import RandomType

from pymc_adaptcal.arrays import Array

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Softplus": lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))),
    "Second": lambda like, x: np.broadcast_to(x, np.broadcast(like, x).shape),
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Clip": np.clip,
}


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
    """A function from `inputs`, which may be any variables of the graph, to `outputs`."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        slots = {variable: slot for slot, variable in enumerate(inputs)}
        self._values: list[Any] = [None] * len(inputs)
        self._steps: list[tuple[Callable[..., Any], list[int], int, int]] = []
        varying = set(slots.values())

        def slot_of(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = len(self._values)
                self._values.append(variable.data if isinstance(variable, Constant) else variable.get_value())
            return slots[variable]

        for node in toposort(outputs, blockers=inputs):
            sources = [slot_of(variable) for variable in node.inputs]
            step = _implement(node), sources, len(self._values), len(self._values) + len(node.outputs)
            self._values += [None] * len(node.outputs)
            for slot, variable in enumerate(node.outputs, step[2]):
                slots.setdefault(variable, slot)
            if varying.isdisjoint(sources):
                _run([step], self._values)
            else:
                self._steps.append(step)
                varying.update(range(step[2], step[3]))
        self._results = [slot_of(variable) for variable in outputs]

    def __call__(self, *arguments: Any) -> list[Array]:
        values = [*map(np.asarray, arguments), *self._values[len(arguments) :]]
        _run(self._steps, values)
        return [values[slot] for slot in self._results]


def _run(steps: list[tuple[Callable[..., Any], list[int], int, int]], values: list[Any]) -> None:
    with np.errstate(all="ignore"):
        for function, sources, start, stop in steps:
            values[start:stop] = function(*[values[slot] for slot in sources])


def _implement(node: Any) -> Callable[..., Sequence[Any]]:
    if isinstance(node.op, Elemwise) and (function := _ufunc(node.op.scalar_op)):
        dtype = node.outputs[0].dtype
        if dtype.startswith("float") and any(variable.dtype != dtype for variable in node.inputs):
            # NumPy would take the logarithm of an int8 in half precision.
            return lambda *arguments: [np.asarray(function(*[np.asarray(a, float) for a in arguments]), dtype)]
        return lambda *arguments: [np.asarray(function(*arguments), dtype)]
    cells: dict[Variable, list[Any]] = {variable: [None] for variable in (*node.inputs, *node.outputs)}
    thunk = node.op.make_thunk(node, cells, {variable: [True] for variable in cells}, [], impl="py")

    def call(*arguments: Any) -> list[Any]:
        for variable, argument in zip(node.inputs, arguments, strict=True):
            cells[variable][0] = argument
        try:
            thunk()
            return [cells[variable][0] for variable in node.outputs]
        finally:
            # Or the cells would hold large arrays, and the op might overwrite its last result.
            for cell in cells.values():
                cell[0] = None

    return call


def _ufunc(scalar_op: Any) -> Callable[..., Any] | None:
    if known := _ELEMENTWISE.get(type(scalar_op).__name__):
        return known
    name, _, n_outputs = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    return getattr(scipy.special if "." in name else np, name.rpartition(".")[2], None) if n_outputs == 1 else None
