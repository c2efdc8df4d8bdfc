"""A routine as a node of a graph, compiled by Numba once for all models.

Numba would copy a routine's code into each function that calls it, and optimise it again there, which takes seconds
for every model. So a graph calls it by a name that is looked up when the graph is loaded, as with a shared library.
The machine code is kept in PyTensor's cache folder, so the package's own may be read-only.
"""

import inspect
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from llvmlite.binding import add_symbol
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_adaptcal.emulator.routines import ROUTINES
from pymc_adaptcal.model._backend import loops

Kinds = tuple[tuple[str, int], ...]
"""The dtype and rank of each argument. One of rank 0 is passed as a number."""


class Compiled:
    """A routine's machine code for arguments of these kinds."""

    def __init__(self, function: Callable[..., Any], kinds: Kinds) -> None:
        for other in ROUTINES:
            _register(other)
        digest = sha256(repr((_sources(function), kinds)).encode()).hexdigest()
        self.symbol = f"adaptcal_{function.__name__}_{digest[:24]}"
        self.arguments = tuple(_numba_type(*kind) for kind in kinds)
        CACHED_SRC_FUNCTIONS[function] = digest
        dispatcher = numba.njit([self.arguments], cache=pytensor.config.numba__cache, **loops.OPTIONS)(function)
        code: Any = dispatcher.overloads[self.arguments]
        self._code = code  # The address is valid only while this lives.
        self.call = code.entry_point
        self.result = code.signature.return_type
        self.several = isinstance(self.result, numba.types.BaseTuple)
        add_symbol(self.symbol, code.library.get_pointer_to_function(code.fndesc.llvm_func_name))

    def by_symbol(self) -> Any:
        """For compiled code: a function of the arguments, as one tuple."""

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convention = context.call_conv
            kind = convention.get_function_type(self.result, self.arguments)
            function = cgutils.get_or_insert_function(builder.module, kind, self.symbol)
            arguments = cgutils.unpack_tuple(builder, values[0])
            status, result = convention.call_function(builder, function, self.result, self.arguments, arguments)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return intrinsic(lambda typing, arguments: (self.result(arguments), generate))


_compiled = cache(Compiled)


@cache
def _register(function: Callable[..., Any]) -> None:
    register_jitable(**loops.OPTIONS)(function)


@cache
def _sources(function: Callable[..., Any]) -> list[Any]:
    """All that a routine's code depends on. Numba itself would watch only the routine's own file."""
    named = [function.__globals__.get(name) for name in function.__code__.co_names]
    inner = [_sources(other) for other in named if inspect.isfunction(other) and other in ROUTINES]
    numbers = [value for value in named if isinstance(value, int | float | np.ndarray)]
    return [function.__module__, inspect.getsource(function), inner, numbers, _primitives()]


@cache
def _primitives() -> str:
    return sha256((numba.__version__ + inspect.getsource(loops)).encode()).hexdigest()


def _numba_type(dtype: str, ndim: int) -> Any:
    number = numba.from_dtype(np.dtype(dtype))
    return numba.types.Array(number, ndim, "C") if ndim else number


class RoutineOp(Op):
    """It has no gradient: a formula holds its own pullback."""

    __props__ = ("function",)

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __str__(self) -> str:
        return f"Routine{{{self.function.__name__}}}"

    def compiled(self, inputs: Any) -> Compiled:
        return _compiled(self.function, tuple((variable.dtype, variable.ndim) for variable in inputs))

    def make_node(self, *inputs: Any) -> Apply:
        widened = [variable.astype("float64" if "float" in variable.dtype else "int64") for variable in inputs]
        compiled = self.compiled(widened)
        results = compiled.result if compiled.several else [compiled.result]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * getattr(result, "ndim", 0)) for result in results]
        return Apply(self, widened, outputs)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        compiled = self.compiled(node.inputs)
        results = compiled.call(*[np.ascontiguousarray(value) if value.ndim else value.item() for value in inputs])
        for cell, result in zip(outputs, results if compiled.several else [results], strict=True):
            cell[0] = np.asarray(result)


@register_funcify_and_cache_key(RoutineOp)
def _in_numba(op: RoutineOp, node: Apply, **options: Any) -> tuple[Any, str]:
    compiled = op.compiled(node.inputs)
    names = [f"a{i}" for i in range(len(node.inputs))]
    arguments = [
        f"np.ascontiguousarray({name})" if variable.ndim else f"{name}.item()"
        for name, variable in zip(names, node.inputs, strict=True)
    ]
    results = [f"np.asarray(results[{i}])" for i in range(len(node.outputs))] if compiled.several else ["results"]
    source = (
        f"def routine({', '.join(names)}):\n"
        f"    results = call(({', '.join(arguments)},))\n"
        f"    return {', '.join(results)}"
    )
    function = compile_numba_function_src(source, "routine", {"np": np, "call": compiled.by_symbol()})
    # Cached functions of one name and signature can be taken for each other when they are linked.
    function.__name__ = function.__qualname__ = compiled.symbol
    return numba_njit(function), sha256((compiled.symbol + source).encode()).hexdigest()
