"""JAX cannot call an op that is written in NumPy, so there it gives way to the same formula in plain tensors."""

from typing import Any

from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter


def use_plain_form_under_jax(name: str, op_class: type) -> None:
    """Register the rewrite `name`, which replaces each op of this class by what its method `plain` gives."""
    optdb.register(name, in2out(node_rewriter([op_class])(_plain_form)), "jax", position=0.05)


def _plain_form(fgraph: Any, node: Apply) -> list[Any]:
    inputs = [value.type() for value in node.inputs]
    outputs = graph_replace(node.op.plain(*inputs), dict(zip(inputs, node.inputs, strict=True)), strict=False)
    return [old.type.filter_variable(new) for old, new in zip(node.outputs, outputs, strict=True)]
