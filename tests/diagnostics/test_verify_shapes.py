"""`verify` for simulators of every shape. Each is linear, and gets a bias of known size once it has been calibrated."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac

pytestmark = pytest.mark.slow

X, NOISE = np.array([1.0, 2.0, 3.0, 4.0]), 0.05
BIAS = NOISE / np.sqrt(12)
"""In all of twelve values, it is worth half a nat."""


def members_with_jacobians(bias):
    def solver(level):
        return np.full(3, level + bias[0]), np.ones((3, 1))

    y = ac.Simulator("y", solver, [], each={"level": pm.Normal("level", 1, 1, shape=4)}, shape=(4, 3), jacobian=True)
    pm.Normal("z", y, NOISE, observed=np.ones((4, 3)))


def sites_with_a_coarse_model(bias):
    coarse = ac.Coarse(lambda x, level: np.full(3, 1.1 * level + 0.2 * x), cost=0.25)
    options = {"x": X, "pointwise": True, "shape": (4, 3), "coarse": coarse}
    y = ac.Simulator("y", lambda x, level: np.full(3, level + 0.2 * x + bias[0]), [pm.Normal("level", 1, 1)], **options)
    pm.Normal("z", y, NOISE, observed=np.tile(1 + 0.2 * X[:, None], 3))


def partial_with_missing_data(bias):
    def solver(level):
        return np.full(12 if level < 1.5 else 14, level + bias[0])

    y = ac.Simulator("y", solver, [pm.Normal("level", 1, 1)], shape=14, partial=True)
    pm.Normal("z", y, NOISE, observed=np.append(np.ones(12), [np.nan, np.nan]))


def beside_a_realisation(bias):
    def scattered(drift, seed):
        return drift + 0.3 * np.random.default_rng(seed).standard_normal(3)

    y = ac.Simulator("y", lambda level: np.full(12, level + bias[0]), [pm.Normal("level", 1, 1)], shape=12)
    w = ac.Simulator("w", scattered, [pm.Normal("drift")], shape=3, stochastic=True, cost=0.2)
    pm.Normal("z", y, NOISE, observed=np.ones(12))
    pm.Normal("v", w, NOISE, observed=[0.2, -0.3, 0.1])


def random_members(bias):
    def solver(level, site, seed):
        return level + 0.2 * site + 40 * bias[0] + 0.1 * np.random.default_rng(seed).standard_normal(3)

    y = ac.Simulator(
        "y", solver, [pm.Normal("level", 1, 1)], each={"site": X}, shape=(4, 3), stochastic="mean", cost=0.3
    )
    pm.Normal("z", y, NOISE, observed=np.tile(1 + 0.2 * X[:, None], 3))


def before_and_after(build):
    bias = [0.0]
    with warnings.catch_warnings(action="ignore"), pm.Model():
        build(bias)
        calibration = ac.Calibration(random_seed=1).run(14, progressbar=False)
        idata = calibration.sample(draws=500, chains=1, cores=1, until_converged=False, progressbar=False)
        before = ac.summary(calibration.verify(idata, progressbar=False, random_seed=1))
        bias[0] = BIAS
        after = ac.summary(calibration.verify(idata, progressbar=False, random_seed=2))
    assert "verification" not in [doubt.code for doubt in before.doubts]
    assert "verification" in [doubt.code for doubt in after.doubts]
    return before, after


@pytest.mark.parametrize(
    "build", [members_with_jacobians, sites_with_a_coarse_model, partial_with_missing_data, beside_a_realisation]
)
def test_half_a_nat_is_measured(build):
    before, after = before_and_after(build)
    assert before.figures["kl_measured"] < 0.02
    # From 500 draws of one chain, the figure has a relative sd of about 0.15.
    assert after.figures["kl_measured"] == pytest.approx(0.5, rel=0.45)


def test_random_members_are_checked_by_their_scatter():
    before, _ = before_and_after(random_members)
    assert "fresh runs scatter" in str(before) and "nan" not in str(before).split()
