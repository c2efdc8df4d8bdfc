"""The emulator and the surrogate likelihood as PyTensor ops with analytic gradients.

Each has a `plain` form, made of PyTensor's own operations, which takes its place when compiling for JAX.
"""

import math
import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, grad, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.emulator.linalg import smooth_root
from pymc_adaptcal.model._backend.compat import cholesky
from pymc_adaptcal.posterior.gaussian import System
from pymc_adaptcal.posterior.region import Barrier

OBJECT_MODE = "Numba will use object mode to run (Emulator|Refuse|Marginal)"
"""Numba's warning about these ops. They spend their time in BLAS, so it is nothing to act on."""
warnings.filterwarnings("ignore", message=OBJECT_MODE)

_ROUNDING = 1e-4
"""The most nats of rounding error that a faster way to the likelihood may risk."""


class EmulatorOp(Op):
    """Ops of one class on the same emulator are equal, so that PyTensor computes them once."""

    __props__: tuple[str, ...] = ("emulator",)

    def __init__(self, emulator: Emulator) -> None:
        self.emulator = emulator

    def __str__(self) -> str:
        return type(self).__name__

    def plain(self, *inputs: Any) -> list[Any]:
        raise NotImplementedError


class EmulatorMoments(EmulatorOp):
    """θ → the components' mean (J, n_sites) and their relative covariance (n_sites, n_sites)."""

    def make_node(self, theta: Any) -> Apply:
        n_components, n_sites = len(self.emulator.basis.vectors), len(self.emulator.signature.sites)
        outputs = [pt.tensor(dtype="float64", shape=(rows, n_sites)) for rows in (n_components, n_sites)]
        return Apply(self, [pt.as_tensor(theta)], outputs)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0], outputs[1][0] = map(np.ascontiguousarray, self.emulator.field.linearize(inputs[0])[:2])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        pairs = zip(outputs, cotangents, strict=True)
        dense = [pt.zeros(out.type.shape) if isinstance(g.type, DisconnectedType) else g for out, g in pairs]
        return [EmulatorPullback(self.emulator)(inputs[0], *dense)]

    L_op = pullback

    def plain(self, *inputs: Any) -> list[Any]:
        return list(self.emulator.field.expression(inputs[0], pt))


class EmulatorPullback(EmulatorOp):
    def make_node(self, theta: Any, d_mean: Any, d_relative: Any) -> Apply:
        return Apply(self, [theta, d_mean, d_relative], [theta.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0] = self.emulator.field.linearize(inputs[0])[2](inputs[1], inputs[2] + inputs[2].T)

    def plain(self, *inputs: Any) -> list[Any]:
        moments = self.emulator.field.expression(inputs[0], pt)
        return [grad(None, inputs[0], known_grads=dict(zip(moments, inputs[1:], strict=True)))]


class EmulatorLikelihood(EmulatorOp):
    """θ, data, design → the density of their `System`, then its gradient for each input.

    With a constant `system`, θ is the only input.
    """

    __props__ = ("emulator", "barrier", "system")

    def __init__(self, emulator: Emulator, barrier: Barrier | None, system: System | None = None) -> None:
        self.emulator, self.barrier, self.system = emulator, barrier, system

    def make_node(self, *inputs: Any) -> Apply:
        variables = [pt.as_tensor(value) for value in inputs]
        return Apply(self, variables, [pt.dscalar(), *(variable.type() for variable in variables)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        try:
            with np.errstate(all="ignore"):
                values = self._evaluate(*inputs)
        except np.linalg.LinAlgError:
            values = []
        if not values or not math.isfinite(values[0]):
            values = [np.array(-np.inf), *map(np.zeros_like, inputs)]
        for cell, value in zip(outputs, values, strict=True):
            cell[0] = value

    def _evaluate(self, theta: Array, *given: Array) -> list[Array]:
        system = self.system or System(given[0], given[1], self.emulator.variances)
        mean, relative, pullback = self.emulator.field.linearize(theta, _ROUNDING / (system.sensitivity + 1e-300))
        value, d_mean, d_relative, d_system = system.density(mean, relative, fixed=not given)
        if self.barrier and self.barrier.weights @ relative.diagonal() > self.barrier.limit:
            value += self.barrier.log_factor(relative.diagonal())
            d_relative += np.diag(2.0 * self.barrier.slope(relative.diagonal()))
        return [np.asarray(value), pullback(d_mean, d_relative), *d_system]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(g.type, DisconnectedType) for g in cotangents[1:]):
            return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        return [cotangents[0] * gradient for gradient in outputs[1:]]

    L_op = pullback

    def plain(self, *inputs: Any) -> list[Any]:
        mean, relative = self.emulator.field.expression(inputs[0], pt)
        data, design = map(pt.as_tensor, (self.system.data, self.system.design)) if self.system else inputs[1:]
        value = plain_likelihood(mean, error_root(self.emulator, relative), self.emulator.variances, data, design)
        if self.barrier:
            value += self.barrier.log_factor(pt.diagonal(relative), pt)
        return [value, *grad(value, list(inputs))]


def error_root(emulator: Emulator, relative: Any, xp: Any = pt) -> Any:
    """The `smooth_root` of a relative covariance at the model's calls."""
    size = len(emulator.signature.calls)
    return smooth_root(relative, size, emulator.field.jitter if size > 1 else 0.0, xp, cholesky if xp is pt else None)


def plain_likelihood(mean: Any, error: Any, variances: Any, data: Any, design: Any) -> Any:
    """What `EmulatorLikelihood` computes, from the emulator's mean and its `error_root`."""
    n_components, n_sites = mean.type.shape
    size, residuals = n_components * n_sites, data - design @ mean.ravel()
    scaled = (design.reshape((-1, n_components, n_sites)) * pt.sqrt(variances)[:, None]).reshape((-1, n_sites))
    factor = (scaled @ error).reshape((-1, size))
    root = cholesky(factor.T @ factor + np.eye(size))
    half = pt.linalg.solve_triangular(root, residuals @ factor, lower=True, check_finite=False)
    noise = pt.linalg.solve_triangular(root.T, half, lower=False, check_finite=False)
    return -0.5 * (((residuals - factor @ noise) ** 2).sum() + noise @ noise) - pt.log(pt.diagonal(root)).sum()


@node_rewriter([EmulatorOp])
def _use_plain_form(fgraph: Any, node: Apply) -> list[Any]:
    inputs = [value.type() for value in node.inputs]
    outputs = graph_replace(node.op.plain(*inputs), dict(zip(inputs, node.inputs, strict=True)), strict=False)
    return [old.type.filter_variable(new) for old, new in zip(node.outputs, outputs, strict=True)]


optdb.register("adaptcal_plain", in2out(_use_plain_form), "jax", position=0.05)
