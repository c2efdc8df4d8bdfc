"""A PyTensor mode that rewrites a graph as usual, then runs it on NumPy.

The emulator's op takes most of a gradient's time, and is NumPy already. Compiling the priors around it takes
longer than all the sampling that it would speed up.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.basic import JITLinker
from pytensor.tensor.type import TensorType

from pymc_adaptcal.model._backend.evaluator import Evaluator
from pymc_adaptcal.model._backend.numpy_ops import is_vectorized

T = TypeVar("T")

_MOST_NODES = 400
"""A larger graph repays compiling within one run of the sampler."""
_MOST_REMEMBERED, _MOST_NUMBERS = 32, 1000


class NeedsCompilerError(Exception):
    """The graph is large or holds a loop, so it would be too slow in Python."""


class Remembering:
    """Keeps the latest answers, since PyMC's NUTS starts each trajectory at a point that the last one evaluated."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._answers: dict[Any, list[Any]] = {}

    def __call__(self, *inputs: Any) -> Any:
        if sum(value.size for value in inputs) > _MOST_NUMBERS:
            return self._function(*inputs)
        key = tuple((value.shape, value.tobytes()) for value in inputs)
        if key not in self._answers:
            if len(self._answers) == _MOST_REMEMBERED:
                del self._answers[next(iter(self._answers))]
            self._answers[key] = [np.array(value) for value in self._function(*inputs)]
        return [value.copy() for value in self._answers[key]]


class NumPyLinker(JITLinker):
    required_rewrites = ("minimum_compile", "py_only")
    # Fused ops have no NumPy function, and the evaluator keeps no order that working in place could rely on.
    incompatible_rewrites = ("cxx_only", "fusion", "local_pow_to_nested_squaring", "inplace", "BlasOpt")

    def fgraph_convert(self, fgraph: Any, **kwargs: Any) -> Callable[..., Any]:
        if len(fgraph.apply_nodes) > _MOST_NODES or not all(map(is_vectorized, fgraph.apply_nodes)):
            raise NeedsCompilerError
        function = Evaluator(fgraph.inputs, fgraph.outputs)
        tensors = all(isinstance(variable.type, TensorType) for variable in (*fgraph.inputs, *fgraph.outputs))
        # NUTS asks for a density and its gradient.
        return Remembering(function) if tensors and [out.ndim for out in fgraph.outputs] == [0, 1] else function

    def jit_compile(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return fn

    def create_thunk_inputs(self, storage_map: Any) -> list[Any]:
        return [storage_map[variable] for variable in self.fgraph.inputs]


# `local_usmm` reads the BLAS flags. Read for the first time with no compiler, they would stay empty for good.
NUMPY = Mode(NumPyLinker(), RewriteDatabaseQuery(include=["fast_run"], exclude=["local_usmm"]))


def without_compiling(task: Callable[[], T]) -> T:
    """The task's result, with NumPy running its functions, unless they need a compiler or the user chose a mode."""
    if pytensor.config.mode == "Mode":
        with suppress(NeedsCompilerError), pytensor.config.change_flags(mode=NUMPY, cxx=""):
            return task()
    return task()
