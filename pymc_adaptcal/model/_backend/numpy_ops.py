"""A NumPy function for each node of a PyTensor graph.

Tensors of rank 0 pass between these functions as NumPy scalars, whose arithmetic is ten times faster.
"""

import math
import operator
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import scipy.special
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.basic import Alloc, AllocEmpty, Join, MakeVector, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape
from pytensor.tensor.subtensor import IncSubtensor, Subtensor, get_constant_idx
from pytensor.tensor.type import TensorType

Function = Callable[..., Any]

# Scalar ops go by name, since their modules differ between PyTensor's versions.
_ELEMENTWISE: dict[str, Function] = {
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Neg": operator.neg,
    "GE": operator.ge,
    "GT": operator.gt,
    "LE": operator.le,
    "LT": operator.lt,
    "AND": operator.and_,
    "Softplus": partial(np.logaddexp, 0.0),
    "Log1mexp": lambda x: np.where(x < -np.log(2.0), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Second": lambda like, x: np.broadcast_to(x, np.broadcast(like, x).shape),
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Clip": np.clip,
    "TriGamma": partial(scipy.special.polygamma, 1),
}

_WHOLE: dict[type, Function] = {
    Dot: np.dot,
    Reshape: np.reshape,
    Shape: lambda x: np.array(np.shape(x), "int64"),
}


def _add(*terms: Any) -> Any:
    return reduce(operator.add, terms)


def _multiply(*terms: Any) -> Any:
    return reduce(operator.mul, terms)


INFIX: dict[Function, str] = {
    **{_add: " + ", _multiply: " * ", operator.sub: " - ", operator.truediv: " / ", operator.and_: " & "},
    **{operator.ge: " >= ", operator.gt: " > ", operator.le: " <= ", operator.lt: " < "},
}
"""The functions that are an operator between their arguments."""


def is_dense(variable: Any) -> bool:
    return type(variable.type) is TensorType


def is_vectorized(node: Any) -> bool:
    """Whether the node's function runs without a loop in Python."""
    if isinstance(node.op, Elemwise):
        return _ufunc(node) is not None
    if isinstance(node.op, Blockwise):
        return _on_stacks(node) is not None or all(node.outputs[0].type.broadcastable[: node.op.batch_ndim(node)])
    if isinstance(node.op, OpFromGraph):
        return all(map(is_vectorized, node.op.fgraph.toposort()))
    return not isinstance(node.op, HasInnerGraph)


def implement(node: Any) -> Function:
    """From the node's inputs to its output, or to a list of them if it has several."""
    op = node.op
    if isinstance(op, Elemwise) and (function := _ufunc(node)):
        return _typed(function, node)
    if isinstance(op, DimShuffle):
        index = (*(None if axis == "x" else slice(None) for axis in op.new_order), *[0] * len(op.drop))
        order = (*op.shuffle, *op.drop)
        return operator.itemgetter(index) if list(order) == sorted(order) else lambda x: x.transpose(order)[index]
    if isinstance(op, Sum) and node.inputs[0].dtype == node.outputs[0].dtype == "float64":
        return partial(np.add.reduce, axis=op.axis)
    if isinstance(op, Join) and node.outputs[0].ndim == 1:
        first = int(not node.inputs[0].ndim)  # PyTensor 2 takes the axis as an input.
        return lambda *parts: np.concatenate(parts[first:], dtype=node.outputs[0].dtype)
    if isinstance(op, Blockwise) and (function := _on_stacks(node) or _over_batches(node)):
        return function
    if isinstance(op, MakeVector):
        return lambda *parts: np.array(parts, op.dtype)
    if (known := _WHOLE.get(type(op))) and is_dense(node.inputs[0]):
        return known
    fixed = all(isinstance(variable, Constant) for variable in node.inputs[1:])
    if isinstance(op, Split | Subtensor) and fixed and node.inputs[0].ndim == 1:
        return _selecting(node)
    if isinstance(op, Subtensor) and fixed:
        constant = tuple(get_constant_idx(op.idx_list, node.inputs))
        return lambda x, *_: x[constant]
    return _performed(node)


def on_scalars(node: Any) -> Function | None:
    """For some nodes whose inputs have one element each, a function of scalars. One element comes out as a scalar."""
    variables = (*node.inputs, *node.outputs)
    output = node.outputs[0]
    if not all(map(is_dense, variables)) or not all(all(v.type.broadcastable) for v in node.inputs):
        return None
    if isinstance(node.op, Join) and output.ndim == 1 and output.dtype == "float64" and len(node.inputs) > 2:
        first = int(not node.inputs[0].ndim)
        return (lambda *parts: np.array(parts[first:], float)) if (output.type.shape[0] or 0) > 1 else None
    if any(v.dtype != "float64" for v in variables) or not output.ndim:
        return None
    if isinstance(node.op, DimShuffle):
        return _add  # The sum of one term is that term, so this is the identity.
    function = _ufunc(node) if isinstance(node.op, Elemwise) else None
    return function if isinstance(function, np.ufunc) or function in (*INFIX, operator.neg) else None


def _ufunc(node: Any) -> Function | None:
    scalar_op = node.op.scalar_op
    name = type(scalar_op).__name__
    if name in ("Add", "Mul"):
        return _add if name == "Add" else _multiply
    if name == "Switch" and not node.outputs[0].ndim:
        return lambda condition, yes, no: yes if condition else no
    if known := _ELEMENTWISE.get(name):
        return known
    name, _, n_outputs = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    return getattr(scipy.special if "." in name else np, name.rpartition(".")[2], None) if n_outputs == 1 else None


def _typed(function: Function, node: Any) -> Function:
    """The function, giving PyTensor's dtype where NumPy's rules might give another."""
    name = type(node.op.scalar_op).__name__
    dtype = node.outputs[0].dtype
    given = [variable.dtype for variable in node.inputs]
    if name in ("GE", "GT", "LE", "LT") or (dtype in ("float64", "bool") and set(given) == {dtype}):
        return function
    if name == "Switch" and set(given[1:]) == {dtype}:
        return function
    cast, widen = (_caster(kind, node.outputs[0].ndim) for kind in (dtype, "float64"))
    if name in ("Add", "Mul") and len(given) > 2 and not dtype.startswith("float"):
        # Or the first two would be combined in their own narrower type.
        return lambda *arguments: function(*map(cast, arguments))
    if name == "Switch" or not dtype.startswith("float") or (name in ("Add", "Mul", "Sub") and dtype in given[:2]):
        return lambda *arguments: cast(function(*arguments))
    # NumPy would take the logarithm of an int8 in half precision.
    return lambda *arguments: cast(function(*map(widen, arguments)))


def _caster(dtype: str, ndim: int) -> Function:
    return partial(np.asarray, dtype=dtype) if ndim else np.dtype(dtype).type


def _on_stacks(node: Any) -> Function | None:
    """For the ops on matrices that NumPy applies to whole stacks of them."""
    core = node.op.core_op
    name = type(core).__name__
    if name == "Dot" and node.op.signature == "(m,k),(k,n)->(m,n)":
        return np.matmul
    return np.linalg.qr if name == "QR" and core.mode == "economic" and not core.pivoting else None


def _over_batches(node: Any) -> Function | None:
    """For the ops of deterministics and transforms, which PyTensor would run once for each point."""
    core = node.op.core_op
    rank = node.op.batch_ndim(node)
    if type(core).__name__ == "ViewOp":
        return lambda x: x
    if isinstance(core, AllocEmpty):
        return lambda *sizes: np.zeros((*np.broadcast(*sizes).shape, *(n.flat[0] for n in sizes)), core.dtype)
    if isinstance(core, Alloc):

        def filled(value: Any, *sizes: Any) -> Any:
            batch = np.broadcast_shapes(value.shape[:rank], *(n.shape for n in sizes))
            new_axes = tuple(range(rank, rank + len(sizes) - (value.ndim - rank)))
            return np.broadcast_to(np.expand_dims(value, new_axes), (*batch, *(n.flat[0] for n in sizes))).copy()

        return filled
    if not isinstance(core, IncSubtensor) or not all(all(index.type.broadcastable) for index in node.inputs[2:]):
        return None
    dtypes = ["int64", "int64", *(index.dtype for index in node.inputs[2:])]
    perform = _performed(
        core.make_node(*(TensorType(t, v.type.shape[rank:])() for t, v in zip(dtypes, node.inputs, strict=True)))
    )

    def update(x: Any, y: Any, *indices: Any) -> Any:
        # The op runs once, to show which element of y goes where.
        numbers = 1 + np.arange(math.prod(y.shape[rank:])).reshape(y.shape[rank:])
        source = perform(np.zeros(x.shape[rank:], "int64"), numbers, *(index.flat[0] for index in indices))
        if not numbers.size:
            return np.broadcast_to(x, np.broadcast_shapes(x.shape[:rank], y.shape[:rank]) + source.shape)
        new = y.reshape(*y.shape[:rank], numbers.size)[..., source - 1]
        return np.where(source > 0, new if core.set_instead_of_inc else x + new, x).astype(x.dtype)

    return update


def _selecting(node: Any) -> Function:
    """For an op that picks fixed elements of a vector. It runs once for each length, to show which."""
    perform = _performed(node)
    constants = [variable.data for variable in node.inputs[1:]]
    positions = cache(lambda length: perform(np.arange(length), *constants))
    if len(node.outputs) == 1 and (length := node.inputs[0].type.shape[0]) is not None:
        fixed = np.asarray(positions(length))
        index = fixed if fixed.ndim else int(fixed)
        return lambda x, *_: x[index]
    if len(node.outputs) == 1:
        return lambda x, *_: x[positions(len(x))]
    return lambda x, *_: [x[part] for part in positions(len(x))]


def _performed(node: Any) -> Function:
    """By the op's own Python implementation."""
    cells: dict[Any, list[Any]] = {variable: [None] for variable in (*node.inputs, *node.outputs)}
    thunk = node.op.make_thunk(node, cells, {variable: [True] for variable in cells}, [], impl="py")
    inputs = [(cells[variable], is_dense(variable)) for variable in node.inputs]
    outputs = [cells[variable] for variable in node.outputs]

    def call(*arguments: Any) -> Any:
        for (cell, dense), argument in zip(inputs, arguments, strict=True):
            cell[0] = np.asarray(argument) if dense else argument
        try:
            thunk()
            return outputs[0][0] if len(outputs) == 1 else [cell[0] for cell in outputs]
        finally:
            # Or the cells would hold large arrays, and the op might overwrite its last result.
            for cell in cells.values():
                cell[0] = None

    return call
