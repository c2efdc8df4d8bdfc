"""Real runs against a divergence that is known in closed form."""

import numpy as np
import pytest

from pymc_adaptcal.diagnostics.verification import Check, MeasuredError
from pymc_adaptcal.spec.signature import Members, Signature
from tests.random_box import gaussian, particles
from tests.study import Study

LOADINGS = np.random.default_rng(0).normal(size=(6, 2))
NOISE = 0.1


def linear(count, shared):
    """`count` members, or a whole output if it is None. The emulator of so many runs is all but exact.

    Returns it, draws of the posterior, and the precision of the parameters of one call.
    """
    n = count or 1
    members = count and (Members(n, (), {"site": np.arange(n) / n}) if shared else Members(n, ("t",)))
    signature = Signature("y", {"t": (2,)}, (count, 6) if count else (6,), members=members)
    solvers = {"y": lambda theta, site: LOADINGS @ theta}
    study = Study([signature], solvers, signature.width, lambda p: p, np.zeros(6 * n), NOISE)
    precision = (n if shared else 1) * LOADINGS.T @ LOADINGS / NOISE**2 + np.eye(2)
    draws = np.random.default_rng(1).multivariate_normal([0, 0], np.linalg.inv(precision), 100 * signature.width)
    return study.calibrate(25, initial=25).suite, draws.reshape(200, -1), precision


def measured(suite, theta, precision, nats, seed, limit=0.1):
    """With a real simulator whose bias, the same at every call, shifts the posterior by `nats` in all."""
    shift = np.array([1.0, -0.5])
    shift *= np.sqrt(2 * nats / (theta.shape[1] / 2) / (shift @ precision @ shift))
    bias = LOADINGS @ np.linalg.solve(precision - np.eye(2), precision @ shift)
    means = suite.outputs(theta)[0]

    def weigh(draw, errors, rng):
        return -0.5 * (((means[draw] + errors) ** 2).sum(axis=1) - means[draw] @ means[draw]) / NOISE**2

    rng = np.random.default_rng(seed)
    check = Check(suite, theta, np.full(suite.layout.size, NOISE**-2), rng, limit)
    probes = check.choose_probes(10, rng)
    outputs = [means[probe.draw].reshape(-1, 6)[probe.call] + bias for probe in probes]
    return check.measure(probes, outputs, weigh, rng)[0]


@pytest.mark.parametrize(("count", "shared"), [(None, False), (16, False), (16, True)])
def test_an_error_that_all_calls_share_is_measured_in_full(count, shared):
    case = linear(count, shared)
    large, small = (measured(*case, nats, seed=0) for nats in (0.5, 0.02))
    # From 200 draws, the divergence has a relative sd of 0.1 if it is small, and 0.18 at half a nat.
    assert large.kl == pytest.approx(0.5, rel=0.5) and large.doubts
    assert small.kl == pytest.approx(0.02, rel=0.3) and small.settled and not small.doubts


@pytest.mark.parametrize(("count", "doubted"), [(16, False), (None, True)])
def test_a_large_problems_limit_holds_only_if_no_one_parameter_moves_much(count, doubted):
    assert bool(measured(*linear(count, False), 0.25, seed=0, limit=0.5).doubts) == doubted


def test_a_measurement_replaces_the_estimate_but_not_the_doubts_of_modes():
    good = MeasuredError(10, 0, 0.01, 0.02)
    assert not good.doubts and "unresolved" in good.settled and "rival" not in good.settled
    assert "0.5 nats" in MeasuredError(10, 0, 0.5, 0.8).doubts[0].cause
    assert "3 of 10" in MeasuredError(10, 3, 0.01, 0.02).doubts[0].cause


def test_a_measurement_that_leaves_a_large_error_likely_clears_no_doubt():
    assert not MeasuredError(10, 0, 0.07, 0.4).settled


@pytest.mark.slow
@pytest.mark.parametrize("stochastic", [True, "mean"])
def test_a_stochastic_simulator_is_checked_by_its_scatter_alone(stochastic):
    x = np.linspace(0.1, 5, 12)

    def moments(theta):
        return theta[0] * np.exp(-theta[1] * x), 0.04**2 * np.eye(12)

    box = gaussian(moments, [2, 0.7], [(1, 3), (0.3, 1.2)], 0.02, stochastic=stochastic)
    fit, rng = box.calibrate(100), np.random.default_rng(0)
    theta = particles(fit)[::10]
    check = Check(fit.suite, theta, fit.observation.precision, rng)
    probes = check.choose_probes(20, rng)
    means = np.array([moments(theta[probe.draw])[0] for probe in probes])
    scatter = 0.04 * rng.standard_normal(means.shape)
    right, wide, narrow = (check.measure(probes, means + k * scatter, None, rng)[0] for k in (1.0, 2.0, 0.2))
    # The ratio of 240 values has an sd of 0.05, and the fitted scatter one of 0.03.
    assert right.scatter_ratio == pytest.approx(1.0, abs=0.2)
    assert not right.doubts and not right.settled and np.isnan(right.kl)
    assert wide.doubts and narrow.doubts
