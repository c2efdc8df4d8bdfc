"""Checks of the ops' gradients against finite differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt

from pymc_adaptcal.model._backend.evaluator import Evaluator
from pymc_adaptcal.model.surrogate.groups import factors_of, groups_of
from pymc_adaptcal.model.surrogate.likelihood import EmulatorLikelihood, general_likelihood
from pymc_adaptcal.model.surrogate.ops import EmulatorMoments, symbolic_moments
from pymc_adaptcal.posterior.region import Barrier


def check_gradients(inputs, cost, values):
    function = Evaluator(inputs, [cost, *pytensor.grad(cost, inputs)])
    rng, gradients = np.random.default_rng(0), function(*values)[1:]
    for i, gradient in enumerate(gradients):
        for step in 1e-5 * rng.standard_normal((3, *gradient.shape)):
            ahead, behind = (function(*values[:i], values[i] + s, *values[i + 1 :])[0] for s in (step, -step))
            np.testing.assert_allclose((gradient * step).sum() / 1e-5, (ahead - behind) / 2e-5, rtol=2e-3, atol=1e-4)


def check_likelihood(suite, thetas, rows, owners):
    """With a random design, and a barrier near θ: the op's gradients, and its other forms' values."""
    rng, (mean, relative) = np.random.default_rng(1), suite.moments(thetas[0][None] * 1.02, full=False)
    barrier = Barrier(np.ones(relative.size) / relative.sum(), 0.3)
    factors = [factor for factor in factors_of(suite, groups_of(suite), rows, owners) if factor.size]
    seen = mean.reshape(1, -1) if owners is None else mean[0].T[owners]
    design = rng.standard_normal((rows, seen.shape[1]))
    known = [(design * seen).sum(axis=1) + rng.standard_normal(rows), design]
    inputs = [pt.dvector(), pt.dvector(), pt.dmatrix()]

    def general(plain):
        moments, variances = {}, pt.zeros(suite.shape[1])
        for group in (group for factor in factors for group in factor.groups):
            op = EmulatorMoments(group)
            mean, relative, *scatter = (op.plain if plain else op)(inputs[0][group.block.columns])
            moments[group] = symbolic_moments(group, mean, relative, group.block.emulator.variances, *scatter)
            variances = variances[group.calls].set(pt.diagonal(relative))
        value = general_likelihood(factors, *inputs[1:], moments, plain=plain) + barrier.log_factor(variances, pt)
        return [value, *pytensor.grad(value, inputs)]

    forms, plain = [general(False)], Evaluator(inputs, general(True))
    if EmulatorLikelihood.suits(factors):
        fixed = EmulatorLikelihood(factors, barrier, known)
        forms = [EmulatorLikelihood(factors, barrier)(*inputs), fixed(inputs[0]), *forms]
        forms += [fixed.plain(inputs[0])] if rows == 6 else []
    for theta in thetas:
        check_gradients(inputs, forms[0][0], [theta, *known])
        for outputs in forms:
            for value, expected in zip(Evaluator(inputs, outputs)(theta, *known), plain(theta, *known), strict=False):
                np.testing.assert_allclose(value, expected, rtol=1e-3, atol=1e-4)
