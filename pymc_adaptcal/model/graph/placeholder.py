"""The simulator's place in the user's graph. It can be drawn, but not evaluated."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True, eq=False)
class Declaration:
    """What `Simulator` was given. `low` and `high` bound θ, and `x` is the sites' tensor if they are data.

    `variables` maps the name of each model variable that is itself a bounded parameter to that parameter's name.
    """

    signature: Signature
    fn: Any
    low: Array
    high: Array
    x: Any
    variables: dict[str, str]


def refusal(name: str) -> RuntimeError:
    return RuntimeError(
        f"Simulator {name!r} runs only when a calibration asks for it. Call ac.calibrate(budget) in place of "
        "pm.sample. For predictive sampling and log likelihoods, pass model=ac.surrogate_model(idata); to run "
        "a cheap simulator for real, use ac.exact_model()."
    )


class Placeholder(Op):
    """Gives ones, since PyMC evaluates it to draw the model. Compiling swaps in `Refuse`."""

    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration

    def __str__(self) -> str:
        return "Simulator"

    def make_node(self, theta: Any, *sites: Any) -> Apply:
        # With the sites as an input, PyMC does not take old draws of y for new sites after `pm.set_data`.
        return Apply(self, [theta, *sites], [pt.tensor(dtype="float64", shape=self.declaration.signature.shape)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = np.ones(self.declaration.signature.shape)

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        raise refusal(self.declaration.signature.name)

    L_op = pullback


class Refuse(Op):
    __props__ = ("simulator",)

    def __init__(self, simulator: str) -> None:
        self.simulator = simulator

    def make_node(self, theta: Any, like: Any) -> Apply:
        return Apply(self, [theta], [like.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        raise refusal(self.simulator)

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False


@node_rewriter([Placeholder])
def _refuse_to_run(fgraph: Any, node: Apply) -> Any:
    return [Refuse(node.op.declaration.signature.name)(node.inputs[0], node.outputs[0])]


optdb.register("adaptcal_refuse", in2out(_refuse_to_run), "fast_run", "fast_compile", position=48)
