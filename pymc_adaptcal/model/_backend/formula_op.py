"""An op that is written as a formula over routines, and what takes its place under each of PyTensor's compilers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_adaptcal.emulator.routines import ON_NUMPY, Runner


class NoSymbolicFormError(Exception):
    """The op holds a user's code that runs on NumPy alone."""


class FormulaOp(Op):
    def __str__(self) -> str:
        return type(self).__name__

    def formula(self, run: Runner, *inputs: Any) -> Any:
        """The outputs, in the sense of `emulator/routines.py`. NumPy runs this, and Numba compiles it."""
        raise NotImplementedError

    def plain(self, *inputs: Any) -> list[Any]:
        """The same for JAX, which can call no routine: made of PyTensor's own operations."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        with np.errstate(all="ignore"):
            for cell, value in zip(outputs, self.formula(ON_NUMPY, *inputs), strict=True):
                cell[0] = np.asarray(value, order="C")


class _InGraph(Runner):
    """Writes a formula as a graph, with a node for each routine."""

    xp = pt

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        from pymc_adaptcal.model._backend.routine_op import RoutineOp  # It imports Numba.

        tensors = [a if isinstance(a, Variable) else pt.constant(np.asarray(a, order="C")) for a in arguments]
        return RoutineOp(function)(*tensors)


def _replaced(node: Apply, form: Callable[..., Any]) -> list[Any]:
    inputs = [value.type() for value in node.inputs]
    outputs = [pt.as_tensor(value) for value in form(*inputs)]
    outputs = graph_replace(outputs, dict(zip(inputs, node.inputs, strict=True)), strict=False)
    return [old.type.filter_variable(new.astype(old.dtype)) for old, new in zip(node.outputs, outputs, strict=True)]


@node_rewriter([FormulaOp])
def _plain(fgraph: Any, node: Apply) -> list[Any]:
    return _replaced(node, node.op.plain)


@node_rewriter([FormulaOp])
def _native(fgraph: Any, node: Apply) -> list[Any] | None:
    try:
        return _replaced(node, lambda *inputs: node.op.formula(_InGraph(), *inputs))
    except NoSymbolicFormError:
        return None


optdb.register("adaptcal_plain", in2out(_plain), "jax", position=0.05)
optdb.register("adaptcal_native", in2out(_native), "numba", position=0.05)
