"""The stochastic emulator, against known moments and dense formulas."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import pymc_adaptcal as ac
from pymc_adaptcal.emulator import KINDS, Training
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.emulator.stochastic.pooling import SlotVariances, pool
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Signature
from tests.random_box import walk

SCALE = Scale(np.zeros(2, bool), np.array([1.0, 0.7]), np.array([2.0, 0.6]))
THETA = np.array([[0.8, 0.6], [1.3, 0.85]])


def fitted(simulate, count, stochastic=True):
    rng = np.random.default_rng(0)
    theta = SCALE.inverse(rng.uniform(-0.5, 0.5, (count, 2)))
    outputs = np.array([simulate(row, rng) for row in theta])
    signature = Signature("y", {"theta": (2,)}, outputs.shape[1:], stochastic=stochastic)
    noise = np.full(outputs.shape[1], 0.1)
    return ac.GP().fit(
        Training(signature, SCALE, np.arange(count), Query.fine(theta), outputs, noise, np.zeros(count))
    )[0]


@pytest.fixture(scope="module")
def emulator():
    return fitted(walk().simulate, 400)


def test_predictions_are_the_moments_of_a_realisation(emulator):
    for theta, found, found_cov in zip(THETA, *emulator.predict({"theta": THETA}, full_cov=True), strict=True):
        true, cov = walk().moments(theta)
        # A regression on six terms leaves each of ten means an error of variance 6/400.
        assert (found - true) @ np.linalg.solve(cov, found - true) < 3 * 10 * 6 / 400
        # Each log variance has an error of √(2·6/400) = 0.17 at most.
        assert np.abs(np.log(np.linalg.eigvals(np.linalg.solve(cov, found_cov)).real)).max() < 0.5


def test_a_mean_over_seeds_is_predicted_without_the_scatter():
    emulator = fitted(walk().simulate, 200, "mean")
    variances = emulator.predict({"theta": THETA})[1]
    assert emulator.scatter is None and emulator.run_scatter is not None
    assert (variances[0] < 0.1 * walk().moments(THETA[0])[1].diagonal()).all()


def test_the_correlation_between_outputs_changes_with_theta():
    def simulate(theta, rng):
        first, second = rng.standard_normal(2)
        return np.array([first, (theta[0] - 1.0) * first + 0.5 * second])

    cov = fitted(simulate, 400).predict({"theta": [[0.4, 0.7], [1.6, 0.7]]}, full_cov=True)[1]
    np.testing.assert_allclose(cov[:, 0, 1] / cov[:, 0, 0], [-0.6, 0.6], atol=0.15)


def test_outputs_that_never_scatter_or_follow_from_others_are_modelled():
    def simulate(theta, rng):
        ill = theta[0] + rng.standard_normal()
        return np.array([5.0, ill, 10.0 - ill])

    (found,), (cov,) = fitted(simulate, 100).predict({"theta": THETA[:1]}, full_cov=True)
    np.testing.assert_allclose([found[0], found[1] + found[2]], [5.0, 10.0], atol=0.01)
    assert max(cov[0, 0], cov[1:, 1:].sum()) < 0.1 * 0.1**2
    assert cov[1, 1] == pytest.approx(1.0, rel=0.5)


def test_a_long_output_keeps_its_mean_and_the_size_of_its_scatter():
    fast = np.sin(np.arange(600.0))
    emulator = fitted(lambda theta, rng: theta[0] * fast + 0.3 * rng.standard_normal(600), 150)
    vectors = emulator.basis.vectors
    assert len(vectors) <= 44
    root = emulator.scatter.root(Query.fine(THETA))[0].T @ vectors
    assert np.sum(root**2) / len(vectors) == pytest.approx(0.3**2, rel=0.15)
    # Blocks average this wave away, so only a principal component can hold it.
    assert emulator.predict({"theta": THETA})[0] @ fast / (fast @ fast) == pytest.approx(THETA[:, 0], abs=0.05)


def test_gradients_match_differences_and_expressions_match_values(emulator):
    rng, theta, steps = np.random.default_rng(1), THETA[0], 1e-4 * np.eye(2)
    root, pullback = emulator.scatter.linearize(Query.fine(THETA))
    d_root = rng.standard_normal(root.shape)
    changes = emulator.scatter.root(Query.fine(theta + steps)) - emulator.scatter.root(Query.fine(theta - steps))
    np.testing.assert_allclose(pullback(d_root)[0], np.tensordot(changes, d_root[0]) / 2e-4, rtol=1e-4)
    np.testing.assert_allclose(emulator.scatter.expression(THETA, np.empty((2, 0)), np), root, atol=1e-10)

    found, relative, pullback = emulator.field.linearize(theta)
    ahead, behind = (emulator.field.moments(theta + step) for step in (10 * steps, -10 * steps))
    d_mean = rng.standard_normal(found.shape)
    expected = np.tensordot(ahead[0] - behind[0], d_mean) / 2e-3, 0.5 * (ahead[1] - behind[1]).ravel() / 2e-3
    np.testing.assert_allclose(pullback(d_mean, np.zeros((1, 1))), expected[0], rtol=1e-3)
    np.testing.assert_allclose(pullback(0 * d_mean, np.ones((1, 1))), expected[1], rtol=1e-2)
    for symbolic, value in zip(emulator.field.expression(theta, np), (found, relative), strict=True):
        np.testing.assert_allclose(symbolic, value, rtol=1e-6)


def test_a_saved_emulator_predicts_the_same(emulator):
    restored = KINDS[emulator.kind].from_arrays(emulator.signature, emulator.to_arrays())
    for ours, theirs in zip(*(e.predict({"theta": THETA}, full_cov=True) for e in (emulator, restored)), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_pooled_regressions_match_one_joint_regression(monkeypatch):
    monkeypatch.setattr("pymc_adaptcal.emulator.stochastic.pooling._ROUNDS", 1)
    rng, prior = np.random.default_rng(0), SlotVariances(np.array([2.0, 0.5]), np.array([0.3, 0.1]))
    x, moments = rng.standard_normal((3, 5, 2)), rng.standard_normal((3, 2))
    pooled = pool(x.mT @ x, moments, prior)
    before = np.kron(np.ones((3, 3)), np.diag(prior.common)) + np.kron(np.eye(3), np.diag(prior.own))
    after = np.linalg.inv(np.linalg.inv(before) + block_diag(*(x.mT @ x)))
    np.testing.assert_allclose(pooled.coefficients.ravel(), after @ moments.ravel())
    draws = np.array([pooled.draw(rng).ravel() for _ in range(2000)])
    np.testing.assert_allclose(np.cov(draws.T), after, atol=4 * after.max() * np.sqrt(2 / 2000))
