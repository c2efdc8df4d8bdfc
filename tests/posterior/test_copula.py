from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy.special import expit, logit

import pymc_adaptcal as ac
from pymc_adaptcal.posterior.copula import CopulaRegression
from pymc_adaptcal.posterior.prior import Prior


def test_the_regression_inverts_monotone_maps_of_shuffled_coordinates():
    rng = np.random.default_rng(0)
    points, order = rng.logistic(size=(2000, 30)), rng.permutation(30)
    theta = rng.uniform(0.05, 0.95, (50, 30))
    found = CopulaRegression(expit(points)[:, order], points)(theta[:, order])
    np.testing.assert_allclose(found, logit(theta), atol=0.01)


def test_the_marginals_go_on_past_the_draws_and_keep_to_the_support():
    def evaluate(points):
        """A normal, a log-normal and a bounded parameter, and a normal one that the model cuts off."""
        theta = np.column_stack([points[:, 0], np.exp(points[:, 1]), expit(points[:, 2]), points[:, 3]])
        return np.where(np.abs(points[:, 3]) < 4.5, -0.5 * np.vecdot(points, points), -np.inf), theta

    rng = np.random.default_rng(0)
    draws = rng.standard_normal((4096, 4)) * [1, 1, 1, 0.1]
    draws[:20, 3] = np.resize([-4.0, 4.0], 20)
    copula = Prior(SimpleNamespace(evaluate=evaluate), rng, draws).as_copula(rng)
    scores = np.array([-7.0, 7.0])
    theta = copula.target.values_of(np.arange(4), scores[:, None] * np.ones(4))
    # Among 4,096 draws, the one that should be 3 sds out is so to 4%.
    for found in (theta[:, 0], np.log(theta[:, 1]), logit(theta[:, 2])):
        np.testing.assert_allclose(found, scores, rtol=0.15)
    np.testing.assert_allclose(theta[:, 3], [-4.0, 4.0])

    marginal = copula.marginal(np.array([1]), rng)
    np.testing.assert_allclose(np.log(marginal.evaluate(scores[:, None])[1][:, 0]), scores, rtol=0.2)


def test_runs_follow_a_member_that_lies_six_sds_out_in_its_prior():
    x = np.linspace(0.2, 2, 8)

    def solver(k):
        return np.exp(-k * x) + 0.2 * np.sin(6 * k * x)

    with pm.Model():
        y = ac.Simulator("y", solver, [], each={"k": pm.Normal("k", 1, 0.1, shape=2)}, shape=(2, 8))
        pm.Normal("z", y, 0.01, observed=[solver(1.0), solver(1.6)])
        calibration = ac.Calibration(random_seed=1).run(20, progressbar=False)
    assert calibration.emulator.predict({"k": 1.6})[0][0] == pytest.approx(solver(1.6), abs=0.003)
