"""The density of `posterior/gaussian.py` in a graph.

`general_likelihood` suits any model. `EmulatorLikelihood` is the usual case as one op, which is several times faster.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad, grad_not_implemented
from pytensor.graph.basic import Apply

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.routines import Runner
from pymc_adaptcal.model._backend.compat import cholesky
from pymc_adaptcal.model._backend.formula_op import FormulaOp
from pymc_adaptcal.model.surrogate.groups import Factor, Group, Moments, as_slice, linearization_of
from pymc_adaptcal.model.surrogate.ops import EmulatorMoments, symbolic_moments
from pymc_adaptcal.posterior.gaussian import by_call_density, diagonal_density, low_rank_density, one_call_density
from pymc_adaptcal.posterior.region import Barrier

_ROUNDING = 1e-4
"""The most nats of rounding error that a faster way to the likelihood may risk."""


class DensityOp(FormulaOp):
    """Its outputs are a log density, then the gradient for each input."""

    def make_node(self, *inputs: Any) -> Apply:
        variables = [pt.as_tensor(value) for value in inputs]
        return Apply(self, variables, [pt.dscalar(), *(variable.type() for variable in variables)])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(g.type, DisconnectedType) for g in cotangents[1:]):
            return [grad_not_implemented(self, i, value) for i, value in enumerate(inputs)]
        return [cotangents[0] * gradient for gradient in outputs[1:]]

    L_op = pullback


def _or_impossible(xp: Any, value: Any, *gradients: Any) -> list[Any]:
    """−∞ and no slope where the formula fails, as it does for an invalid scale."""
    valid = value > -np.inf
    if xp is np and valid:
        return [value, *gradients]
    return [xp.where(valid, value, -np.inf), *(xp.where(valid, gradient, 0.0) for gradient in gradients)]


class LowRankDensity(DensityOp):
    """Of residuals r with the covariance I + F·Fᵀ, from r and F."""

    __props__ = ()

    def formula(self, run: Runner, *inputs: Any) -> list[Any]:
        return _or_impossible(run.xp, *run(low_rank_density, *inputs))

    def plain(self, *inputs: Any) -> list[Any]:
        value = _plain_low_rank(*inputs)
        return [value, *grad(value, list(inputs))]


def _plain_low_rank(residuals: Any, loadings: Any) -> Any:
    root = cholesky(loadings.T @ loadings + np.eye(loadings.type.shape[1]))
    half = pt.linalg.solve_triangular(root, residuals @ loadings, lower=True, check_finite=False)
    errors = pt.linalg.solve_triangular(root.T, half, lower=False, check_finite=False)
    return -0.5 * (((residuals - loadings @ errors) ** 2).sum() + errors @ errors) - pt.log(pt.diagonal(root)).sum()


def general_likelihood(
    factors: Sequence[Factor], data: Any, design: Any, moments: dict[Group, Moments], *, plain: bool = False
) -> Any:
    """The factors' density, from each group's symbolic moments. If `plain`, it holds no op of ours."""
    value = 0.0
    for factor in factors:
        residuals, loadings = factor.standardized(data, design, [moments[g] for g in factor.groups], pt)
        loadings = pt.specify_shape(loadings, (factor.size, sum(group.n_errors for group in factor.groups)))
        value += _plain_low_rank(residuals, loadings) if plain else LowRankDensity()(residuals, loadings)[0]
    return value


class _Observed:
    """One simulator's factors, taken together. Its groups are padded to one size by repeating their last calls."""

    def __init__(self, factors: Sequence[Factor], n_rows: int, barrier: Barrier | None) -> None:
        groups = [factor.groups[0] for factor in factors]
        self.block = block = groups[0].block
        emulator = block.emulator
        size = max(group.shape[1] for group in groups)
        places = np.array([group.own.start + np.arange(size) for group in groups])
        padded = np.minimum(places, [[group.own.stop - 1] for group in groups])
        predictor = groups[0].predictor if len(groups) == 1 else emulator.at(emulator.signature.calls[padded.ravel()])
        # Components are in units of the noise, so an error in `relative` moves the density by about this much.
        sensitivity = emulator.variances.max() * padded.size
        self.linearize = linearization_of(predictor, size, _ROUNDING / (sensitivity + 1e-300))

        calls = np.concatenate([i * size + np.asarray(factor.owners) for i, factor in enumerate(factors)])
        strands = np.concatenate([factor.strands for factor in factors])
        parts = calls // size * (1 + strands.max()) + strands
        order = np.lexsort((calls, parts))
        self.rows = np.concatenate([np.arange(n_rows)[factor.rows] for factor in factors])[order]
        self._index = as_slice(self.rows)
        ends = np.append(np.flatnonzero(np.diff(parts[order], prepend=-1)), len(parts))
        self._layout = (calls[order], ends) if padded.size > 1 else ()
        all_independent = len(ends) - 1 == len(self.rows)
        of_one_call = diagonal_density if all_independent else one_call_density
        self._density: Callable[..., Any] = by_call_density if self._layout else of_one_call

        weights = barrier.weights[block.calls][padded] * (places == padded) if barrier else np.zeros(padded.shape)
        self.barrier_weights = (weights[:, :, None] * np.eye(size)).reshape(-1, size)

    def own(self, data: Any, design: Any) -> tuple[Any, Any]:
        return data[self._index], design[self._index, self.block.components]

    def density(self, run: Runner, mean: Any, relative: Any, system: Any) -> Any:
        return run(self._density, mean, relative, *system, self.block.emulator.variances, *self._layout)


class EmulatorLikelihood(DensityOp):
    """Of the factors and the barrier, from the model's θ, the data and the design.

    With `known` data and design, θ is the only input.
    """

    def __init__(self, factors: Sequence[Factor], barrier: Barrier | None, known: Sequence[Array] = ()) -> None:
        self.factors = factors
        self.barrier = barrier
        self.known = known
        self._suite = factors[0].suite
        self._n_rows = sum(factor.size for factor in factors)
        by_simulator = groupby(factors, lambda factor: factor.groups[0].block.calls)
        self._parts = [_Observed(list(own), self._n_rows, barrier) for _, own in by_simulator]
        self._systems = [part.own(*known) for part in self._parts] if known else None
        self._ranks = as_slice(np.argsort(np.concatenate([part.rows for part in self._parts])))

    @staticmethod
    def suits(factors: Sequence[Factor]) -> bool:
        """Whether each datum depends on one call, with no scatter, and groups can be taken together."""
        for factor in factors:
            group = factor.groups[0]
            if factor.owners is None or group.scatter:
                return False
            if len(group.block.groups) > 1 and not group.predictor.linearization(group.shape[1], 0.0):
                return False
        return True

    def formula(self, run: Runner, *inputs: Any) -> list[Any]:
        xp = run.xp
        theta, *given = inputs
        parts = self._parts
        systems = self._systems or [part.own(*given) for part in parts]
        means, relatives, pullbacks = zip(*(p.linearize(theta[p.block.columns], run) for p in parts), strict=True)
        densities = [part.density(run, *own) for part, *own in zip(parts, means, relatives, systems, strict=True)]
        values, d_means, d_relatives, d_datas, d_designs = zip(*densities, strict=True)
        value = sum(values)
        if self.barrier:
            error = sum((p.barrier_weights * relative).sum() for p, relative in zip(parts, relatives, strict=True))
            if xp is not np or error > self.barrier.limit:
                value = value + self.barrier.at(error, xp)
                slope = 2.0 * self.barrier.slope(error, xp)
                d_relatives = tuple(d + slope * p.barrier_weights for p, d in zip(parts, d_relatives, strict=True))
        d_thetas = [pullback(*own) for pullback, *own in zip(pullbacks, d_means, d_relatives, strict=True)]
        gradients = [self._whole_theta(d_thetas, xp)]
        if given:
            d_designs = tuple(self._all_components(p, d, xp) for p, d in zip(parts, d_designs, strict=True))
            gradients += [_joined(d_datas, xp)[self._ranks], _joined(d_designs, xp)[self._ranks]]
        return _or_impossible(xp, value, *gradients)

    def plain(self, *inputs: Any) -> list[Any]:
        moments = {}
        variances = pt.zeros(self._suite.shape[1])
        for group in (factor.groups[0] for factor in self.factors):
            mean, relative = EmulatorMoments(group).plain(inputs[0][group.block.columns])
            moments[group] = symbolic_moments(group, mean, relative, group.block.emulator.variances)
            variances = pt.set_subtensor(variances[group.calls], pt.diagonal(relative))
        data, design = map(pt.as_tensor, self.known or inputs[1:])
        value = general_likelihood(self.factors, data, design, moments, plain=True)
        if self.barrier:
            value += self.barrier.log_factor(variances, pt)
        return [value, *grad(value, list(inputs))]

    def _whole_theta(self, gradients: list[Any], xp: Any) -> Any:
        """With zeros for the simulators that have no data."""
        found = {part.block.calls.start: own for part, own in zip(self._parts, gradients, strict=True)}
        blocks = self._suite.blocks
        return _joined([found.get(b.calls.start, np.zeros(b.columns.stop - b.columns.start)) for b in blocks], xp)

    def _all_components(self, part: _Observed, d_design: Any, xp: Any) -> Any:
        """With zeros for those that only other simulators have."""
        spare = self._suite.shape[0] - len(part.block.emulator.variances)
        return xp.concatenate([d_design, np.zeros((len(part.rows), spare))], axis=1) if spare else d_design


def _joined(parts: Sequence[Any], xp: Any) -> Any:
    return xp.concatenate(parts) if len(parts) > 1 else parts[0]
