"""A graph compiled by Numba, so that the code on disk serves again when only the numbers have changed.

PyTensor writes a graph's constants into its machine code. Each new run or data set would then cost a compilation,
and a constant over a megabyte would keep the code out of the cache altogether.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor.variable import TensorConstant

from pymc_adaptcal.model._backend.evaluator import substitute

_BEFORE_FUSION = 48
_EARLY_REWRITES = ["useless", "canonicalize", "stabilize", "specialize", "uncanonicalize"]


def in_machine_code(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """As `pm.compile` with Numba."""
    early = RewriteDatabaseQuery(["fast_run", "local_check_parameter_to_ninf_switch"], position_cutoff=_BEFORE_FUSION)
    late = RewriteDatabaseQuery(["fast_run"], exclude=_EARLY_REWRITES)
    with pytensor.config.change_flags(cxx=""):  # Or folding a constant would call the C compiler.
        graph = FunctionGraph(outputs=list(outputs), copy_inputs=False)
        Mode("numba", early).optimizer.rewrite(graph)
        constants = {v for node in graph.apply_nodes for v in node.inputs if _is_data(v)}
        shared = {v: pytensor.shared(np.array(v.data, order="C"), shape=v.type.shape, borrow=True) for v in constants}
        return pm.compile(list(inputs), substitute(graph.outputs, shared), mode=Mode("numba", late))


class Direct:
    """Calls a compiled function's machine code itself. PyTensor's wrapper would add a quarter to a small gradient."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._code = function.vm.jit_fn
        self._shared = [cell.storage for cell in function.input_storage if cell.implicit]

    def __call__(self, *inputs: Any) -> Any:
        return self._code(*inputs, *[storage[0] for storage in self._shared])

    def __reduce__(self) -> tuple[Any, ...]:
        return Direct, (self._function,)


def _is_data(variable: Any) -> bool:
    """A real constant, unless it is one of the small round numbers that formulas are made of."""
    if not isinstance(variable, TensorConstant) or variable.dtype != "float64":
        return False
    return variable.data.size != 1 or bool(np.round(variable.data, 1) != variable.data)
