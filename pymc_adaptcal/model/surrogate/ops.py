"""The emulator's moments as a PyTensor op, with an analytic gradient."""

import warnings
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad
from pytensor.graph.basic import Apply, Variable

from pymc_adaptcal.emulator.routines import Runner
from pymc_adaptcal.model._backend.formula_op import FormulaOp
from pymc_adaptcal.model.surrogate.groups import Group, Moments

# Numba's warning is about ops that no gradient runs, or about a user's emulator that only NumPy can run.
warnings.filterwarnings("ignore", message="Numba will use object mode to run (Emulator|Refuse|Marginal)")


class GroupOp(FormulaOp):
    """Ops of one class on the same group are equal, so that PyTensor computes them once."""

    __props__ = ("group",)

    def __init__(self, group: Group) -> None:
        self.group = group


class EmulatorMoments(GroupOp):
    """A simulator's θ → a group's mean (J, n), its relative covariance (n, n), and its scatter if it has one."""

    def make_node(self, theta: Any) -> Apply:
        n_components, n_calls = self.group.shape
        scatter = self.group.scatter
        shapes: list[tuple[int, ...]] = [(n_components, n_calls), (n_calls, n_calls)]
        shapes += [(n_calls, n_components, scatter.rank)] if scatter else []
        return Apply(self, [pt.as_tensor(theta)], [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def formula(self, run: Runner, *inputs: Any) -> list[Any]:
        # Copies, since PyTensor may overwrite an op's results.
        return [moment.copy() for moment in self.group.linearize(inputs[0], run)[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        pairs = zip(outputs, cotangents, strict=True)
        dense = [pt.zeros(out.type.shape) if isinstance(g.type, DisconnectedType) else g for out, g in pairs]
        return [EmulatorPullback(self.group)(inputs[0], *dense)]

    L_op = pullback

    def plain(self, *inputs: Any) -> list[Any]:
        calls = self.group.predictor.calls
        scatter = [self.group.scatter.expression(inputs[0][calls.index], calls.sites, pt)] if self.group.scatter else []
        return [*self.group.predictor.expression(inputs[0], pt), *scatter]


class EmulatorPullback(GroupOp):
    def make_node(self, theta: Any, *cotangents: Any) -> Apply:
        return Apply(self, [theta, *cotangents], [theta.type()])

    def formula(self, run: Runner, *inputs: Any) -> list[Any]:
        return [self.group.linearize(inputs[0], run)[1](*inputs[1:])]

    def plain(self, *inputs: Any) -> list[Any]:
        pairs = zip(EmulatorMoments(self.group).plain(inputs[0]), inputs[1:], strict=True)
        return [grad(None, inputs[0], known_grads={m: g for m, g in pairs if isinstance(m, Variable)})]


def symbolic_moments(group: Group, mean: Any, relative: Any, variances: Any, scatter: Any = None) -> Moments:
    return Moments(mean, pt.sqrt(variances)[:, None], group.root(relative, pt), scatter)
