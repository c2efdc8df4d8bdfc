"""The simulator's place in the user's graph. It can be drawn, but not evaluated."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True, eq=False)
class Declaration:
    """What `Simulator` was given. `functions` are by level, and `low` and `high` bound one run's θ.

    `data` names the op's inputs after θ: the members' known inputs that are tensors, and None for such an `x`.
    `variables` maps the name of each model variable that is itself a bounded parameter to that parameter's name.
    """

    signature: Signature
    functions: dict[str, Any]
    low: Array
    high: Array
    data: tuple[str | None, ...]
    variables: dict[str, str]
    order: int


def refusal(name: str) -> RuntimeError:
    return RuntimeError(
        f"Simulator {name!r} runs only when a calibration asks for it. Call ac.calibrate(budget) in place of "
        "pm.sample. For predictive sampling and log likelihoods, pass model=ac.surrogate_model(idata); to run "
        "a cheap simulator for real, use ac.exact_model()."
    )


class Placeholder(Op):
    """Gives ones for each part, since PyMC evaluates it to draw the model. Compiling swaps in `Refuse`."""

    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration

    def __str__(self) -> str:
        return "Simulator"

    def make_node(self, theta: Any, *sites: Any) -> Apply:
        # With the sites as an input, PyMC does not take old draws of y for new sites after `pm.set_data`.
        parts = self.declaration.signature.parts.values()
        return Apply(self, [theta, *sites], [pt.tensor(dtype="float64", shape=part.shape) for part in parts])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for cell, output in zip(outputs, node.outputs, strict=True):
            cell[0] = np.ones(output.type.shape)

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        raise refusal(self.declaration.signature.name)

    L_op = pullback


def placeholders_in(variables: Iterable[Variable]) -> list[Apply]:
    """The simulators that these variables depend on, in the order of their making."""
    nodes = {v.owner for v in ancestors(variables) if v.owner and isinstance(v.owner.op, Placeholder)}
    return sorted(nodes, key=lambda node: node.op.declaration.order)


class Refuse(Op):
    __props__ = ("simulator", "part")

    def __init__(self, simulator: str, part: int) -> None:
        self.simulator = simulator
        self.part = part

    def make_node(self, theta: Any, like: Any) -> Apply:
        return Apply(self, [theta], [like.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        raise refusal(self.simulator)

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


@node_rewriter([Placeholder])
def _refuse_to_run(fgraph: Any, node: Apply) -> Any:
    name = node.op.declaration.signature.name
    return [Refuse(name, part)(node.inputs[0], output) for part, output in enumerate(node.outputs)]


optdb.register("adaptcal_refuse", in2out(_refuse_to_run), "fast_run", "fast_compile", position=48)
