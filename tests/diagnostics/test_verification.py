"""Real runs against a divergence that is known in closed form."""

import numpy as np
import pytest

from pymc_adaptcal.diagnostics.verification import Measurement, choose_probes, measure
from pymc_adaptcal.spec.signature import Members, Signature
from tests.study import Study

LOADINGS = np.random.default_rng(0).normal(size=(6, 2))
NOISE = 0.1
PRECISION = LOADINGS.T @ LOADINGS / NOISE**2 + np.eye(2)


def linear(count):
    """`count` members, or a whole output if it is None. The emulator of so many runs is all but exact."""
    members, n = count and Members(count, ("t",)), count or 1
    signature = Signature("y", {"t": (2,)}, (count, 6) if count else (6,), members=members)
    study = Study([signature], {"y": lambda theta, site: LOADINGS @ theta}, 2 * n, lambda p: p, np.zeros(6 * n), NOISE)
    theta = np.random.default_rng(1).multivariate_normal(np.zeros(2), np.linalg.inv(PRECISION), (1000, n))
    return study.calibrate(25, initial=25).likelihood, theta.reshape(1000, -1)


def measured(likelihood, theta, nats, seed):
    """With a real simulator whose bias shifts the posterior by `nats` in all."""
    shift = np.array([1.0, -0.5])
    shift *= np.sqrt(2 * nats / likelihood.suite.shape[1] / (shift @ PRECISION @ shift))
    bias = LOADINGS @ np.linalg.solve(PRECISION - np.eye(2), PRECISION @ shift)
    probes = choose_probes(likelihood, theta, 10, np.random.default_rng(seed))
    outputs = [LOADINGS @ theta[probe.draw].reshape(-1, 2)[probe.call] + bias for probe in probes]
    return measure(likelihood, theta, probes, outputs)[0].kl


@pytest.mark.parametrize("count", [None, 8])
def test_ten_runs_tell_half_a_nat_from_a_fiftieth(count):
    likelihood, theta = linear(count)
    large, small = (np.array([measured(likelihood, theta, nats, seed) for seed in range(60)]) for nats in (0.5, 0.02))
    assert np.mean(large > 0.1) >= 0.9 and np.mean(small < 0.1) >= 0.9
    # Stratified draws spread a little more than independent ones, by at most n / (n − 1).
    assert large.mean() == pytest.approx(0.5, abs=0.5 / 9 + 4 * large.std() / np.sqrt(60))


def test_a_measurement_replaces_the_estimate_but_not_the_doubts_of_modes():
    good = Measurement(10, 0, 0.01)
    assert not good.doubts and "unresolved" in good.settled and "rival" not in good.settled
    assert "0.5 nats" in Measurement(10, 0, 0.5).doubts[0].cause
    assert "3 of 10" in Measurement(10, 3, 0.01).doubts[0].cause


@pytest.mark.parametrize(("ratio", "doubted"), [(1.1, False), (2.0, True), (0.3, True)])
def test_a_stochastic_simulator_is_checked_by_its_scatter_alone(ratio, doubted):
    measurement = Measurement(10, 0, np.nan, 10, ratio)
    assert bool(measurement.doubts) == doubted and not measurement.settled
