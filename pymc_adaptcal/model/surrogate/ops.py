"""The emulator and the surrogate likelihood as PyTensor ops with analytic gradients.

Each has a `plain` form, made of PyTensor's own operations, which takes its place when compiling for JAX.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.compat import cholesky
from pymc_adaptcal.model._backend.plain_form import use_plain_form_under_jax
from pymc_adaptcal.model.surrogate.groups import Factor, Group, Moments
from pymc_adaptcal.posterior.region import Barrier

OBJECT_MODE = "Numba will use object mode to run (Emulator|Refuse|Marginal)"
"""Numba's warning about these ops. They spend their time in BLAS, so it is nothing to act on."""
warnings.filterwarnings("ignore", message=OBJECT_MODE)

_ROUNDING = 1e-4
"""The most nats of rounding error that a faster way to the likelihood may risk."""


class EmulatorOp(Op):
    def __str__(self) -> str:
        return type(self).__name__

    def plain(self, *inputs: Any) -> list[Any]:
        raise NotImplementedError


class GroupOp(EmulatorOp):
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

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0], outputs[1][0] = map(np.ascontiguousarray, self.group.predictor.linearize(inputs[0])[:2])
            if self.group.scatter:
                outputs[2][0] = np.ascontiguousarray(self.group.scatter_root(inputs[0])[0])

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

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        with np.errstate(all="ignore"):
            gradient = self.group.predictor.linearize(inputs[0])[2](inputs[1], inputs[2] + inputs[2].T)
            if self.group.scatter:
                gradient = gradient + self.group.scatter_root(inputs[0])[1](inputs[3])
        outputs[0][0] = gradient

    def plain(self, *inputs: Any) -> list[Any]:
        pairs = zip(EmulatorMoments(self.group).plain(inputs[0]), inputs[1:], strict=True)
        return [grad(None, inputs[0], known_grads={m: g for m, g in pairs if isinstance(m, Variable)})]


class EmulatorLikelihood(EmulatorOp):
    """The model's θ, data, design → the density of the factors, then its gradient for each input.

    With `known` data and design, θ is the only input.
    """

    def __init__(self, factors: Sequence[Factor], barrier: Barrier | None, known: Sequence[Array] = ()) -> None:
        self.factors = factors
        self.barrier = barrier
        self.known = known
        self._systems = [factor.system(*known) for factor in factors] if known else None
        self._calls = [slice(factor.groups[0].calls.start, factor.groups[-1].calls.stop) for factor in factors]
        self._n_calls = factors[0].suite.shape[1]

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
        value = 0.0
        variances = np.zeros(self._n_calls)
        parts = []
        d_theta = np.zeros(len(theta))
        d_given = [np.zeros(array.shape) for array in given]
        for index, (factor, calls) in enumerate(zip(self.factors, self._calls, strict=True)):
            system = self._systems[index] if self._systems else factor.system(*given)
            tolerance = _ROUNDING / (system.sensitivity + 1e-300)
            density, variances[calls], pullback = factor.density(system, theta, tolerance, not given)
            if given:
                d_given[0][factor.rows], d_given[1][factor.rows, factor.columns] = density.d_system
            value += density.value
            parts.append((density, pullback, calls))
        if self.barrier and self.barrier.weights @ variances > self.barrier.limit:
            value, slope = value + self.barrier.log_factor(variances), self.barrier.slope(variances)
            for density, _, calls in parts:
                density.d_relative[np.diag_indices_from(density.d_relative)] += 2.0 * slope[calls]
        for density, pullback, _ in parts:
            pullback(density, d_theta)
        return [np.asarray(value), d_theta, *d_given]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(g.type, DisconnectedType) for g in cotangents[1:]):
            return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        return [cotangents[0] * gradient for gradient in outputs[1:]]

    L_op = pullback

    def plain(self, *inputs: Any) -> list[Any]:
        groups = [g for factor in self.factors for g in factor.groups]
        moments = {}
        variances = pt.zeros(self._n_calls)
        for group in groups:
            mean, relative, *scatter = EmulatorMoments(group).plain(inputs[0][group.block.columns])
            moments[group] = symbolic_moments(group, mean, relative, group.block.emulator.variances, *scatter)
            variances = pt.set_subtensor(variances[group.calls], pt.diagonal(relative))
        data, design = map(pt.as_tensor, self.known or inputs[1:])
        value = plain_likelihood(self.factors, data, design, moments)
        if self.barrier:
            value += self.barrier.log_factor(variances, pt)
        return [value, *grad(value, list(inputs))]


def symbolic_moments(group: Group, mean: Any, relative: Any, variances: Any, scatter: Any = None) -> Moments:
    return Moments(mean, pt.sqrt(variances)[:, None], group.root(relative, pt), scatter)


def plain_likelihood(factors: Sequence[Factor], data: Any, design: Any, moments: dict[Group, Moments]) -> Any:
    """What `EmulatorLikelihood` computes, from the data and the design, and each group's moments."""
    value = 0.0
    for factor in factors:
        residuals, loadings = factor.standardized(data, design, [moments[g] for g in factor.groups], pt)
        root = cholesky(loadings.T @ loadings + np.eye(sum(group.n_errors for group in factor.groups)))
        half = pt.linalg.solve_triangular(root, residuals @ loadings, lower=True, check_finite=False)
        noise = pt.linalg.solve_triangular(root.T, half, lower=False, check_finite=False)
        value -= 0.5 * (((residuals - loadings @ noise) ** 2).sum() + noise @ noise) + pt.log(pt.diagonal(root)).sum()
    return value


use_plain_form_under_jax("adaptcal_plain", EmulatorOp)
