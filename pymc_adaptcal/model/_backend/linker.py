"""A PyTensor mode that rewrites a graph as usual, then runs it on NumPy.

The emulator's op takes most of a gradient's time, and is NumPy already. Compiling the priors around it takes
longer than all the sampling that it would speed up.
"""

import logging
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.basic import JITLinker

from pymc_adaptcal.model._backend.evaluator import Evaluator, substitute
from pymc_adaptcal.model._backend.numpy_ops import is_dense, is_vectorized

T = TypeVar("T")

_MAX_NODES = 800
"""A larger graph repays compiling within one run of the sampler."""
_MAX_CHECKS, _TOLERANCE = 20, 1e-4
"""The tolerance is relative. An emulator magnifies the rounding of its input, so it cannot be much tighter."""


class NeedsCompilerError(Exception):
    """The graph would be too slow on NumPy, fails there, or gives other values than PyTensor's."""


class Checked:
    """An `Evaluator` whose answers are compared with PyTensor's own, up to the first that is finite."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._graph = (inputs, outputs)
        self._function = Evaluator(inputs, outputs)
        # A random draw cannot be made twice.
        self._pure = all(map(is_dense, (*inputs, *outputs)))
        self._checks = _MAX_CHECKS if self._pure else 0

    @cached_property
    def _reference(self) -> Callable[..., Any]:
        memo = {variable: variable.type() for variable in self._graph[0]}
        inputs = list(memo.values())
        outputs = substitute(self._graph[1], memo)
        return pytensor.function(inputs, outputs, mode=Mode("py", None), on_unused_input="ignore", accept_inplace=True)

    def __call__(self, *inputs: Any) -> Any:
        try:
            values = self._function(*inputs)
        except Exception as error:
            if self._checks or not self._pure:
                raise NeedsCompilerError("The graph fails on NumPy.") from error
            return self._reference(*inputs)  # It is too late to compile, so use PyTensor's own code for this point.
        if self._checks:
            with np.errstate(all="ignore"):
                for ours, theirs in zip(values, self._reference(*inputs), strict=True):
                    slack = _TOLERANCE * np.abs(theirs[np.isfinite(theirs)].astype(float)).max(initial=0.0)
                    if ours.shape != theirs.shape or not np.allclose(ours, theirs, _TOLERANCE, slack, equal_nan=True):
                        raise NeedsCompilerError(f"NumPy gives {ours} where PyTensor gives {theirs}")
            self._checks = 0 if all(np.isfinite(value).all() for value in values) else self._checks - 1
        return values


class NumPyLinker(JITLinker):
    required_rewrites = ("minimum_compile", "py_only")
    # Fused ops have no NumPy function, and the evaluator keeps no order that working in place could rely on.
    incompatible_rewrites = ("cxx_only", "fusion", "local_pow_to_nested_squaring", "inplace", "BlasOpt")

    def fgraph_convert(self, fgraph: Any, **kwargs: Any) -> Callable[..., Any]:
        if len(fgraph.apply_nodes) > _MAX_NODES or not all(map(is_vectorized, fgraph.apply_nodes)):
            raise NeedsCompilerError("The graph is large or holds a loop.")
        try:
            return Checked(fgraph.inputs, fgraph.outputs)
        except Exception as error:
            raise NeedsCompilerError("The graph cannot be written in NumPy.") from error

    def jit_compile(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return fn

    def create_thunk_inputs(self, storage_map: Any) -> list[Any]:
        return [storage_map[variable] for variable in self.fgraph.inputs]


# `local_usmm` reads the BLAS flags. Read for the first time with no compiler, they would stay empty for good.
NUMPY = Mode(NumPyLinker(), RewriteDatabaseQuery(include=["fast_run"], exclude=["local_usmm"]))


def without_compiling(task: Callable[[], T]) -> T:
    """The task's result, with NumPy running its functions unless the user chose a mode.

    If NumPy cannot run one of them, the task is done again with PyTensor's compiler.
    """
    if pytensor.config.mode == "Mode":
        try:
            with pytensor.config.change_flags(mode=NUMPY, cxx="", traceback__limit=0):
                return task()
        except Exception as error:
            # PyMC raises the error of a chain in another process as the cause of its own.
            if not any(isinstance(one, NeedsCompilerError) for one in (error, error.__cause__)):
                raise
            logging.getLogger("pymc_adaptcal").debug("Falling back on PyTensor's compiler", exc_info=True)
    return task()
