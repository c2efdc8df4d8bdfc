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
from pymc_adaptcal.model._backend.numpy_ops import implement, is_dense

Step = tuple[Callable[..., Any], Callable[..., Any], int | slice]
"""A function, the getter of its arguments from the list of values, and where its result goes in that list."""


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
        self._dtypes = [variable.dtype if is_dense(variable) else None for variable in inputs]
        self._values: list[Any] = [None] * len(inputs)
        self._steps: list[Step] = []
        varying = set(slots.values())

        def slot_of(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = len(self._values)
                value = variable.data if isinstance(variable, Constant) else variable.get_value()
                self._values.append(np.asarray(value)[()] if is_dense(variable) else value)
            return slots[variable]

        for node in toposort(outputs, blockers=inputs):
            sources = [slot_of(variable) for variable in node.inputs]
            start, stop = len(self._values), len(self._values) + len(node.outputs)
            step = implement(node), _getter(sources), start if len(node.outputs) == 1 else slice(start, stop)
            self._values += [None] * len(node.outputs)
            for slot, variable in enumerate(node.outputs, start):
                slots.setdefault(variable, slot)
            if varying.isdisjoint(sources):
                _run([step], self._values)
            else:
                self._steps.append(step)
                varying.update(range(start, stop))
        self._results = [(slot_of(variable), is_dense(variable)) for variable in outputs]

    def __call__(self, *arguments: Any) -> list[Array]:
        values = self._values.copy()
        for slot, (argument, dtype) in enumerate(zip(arguments, self._dtypes, strict=True)):
            values[slot] = np.asarray(argument, dtype)[()] if dtype else argument
        _run(self._steps, values)
        return [np.asarray(values[slot]) if dense else values[slot] for slot, dense in self._results]


def _getter(slots: list[int]) -> Callable[..., Any]:
    """Always gives a sequence, which `itemgetter` does not for one slot."""
    return itemgetter(*slots) if len(slots) > 1 else itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


def _run(steps: list[Step], values: list[Any]) -> None:
    with np.errstate(all="ignore"):
        for function, getter, target in steps:
            values[target] = function(*getter(values))
