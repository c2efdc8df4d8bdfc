import numpy as np
import pytest

from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.report.field import MAX_SHOWN, field_data
from pymc_adaptcal.spec.layout import Layout
from pymc_adaptcal.spec.signature import Members, Part, Signature


def field_of(observation, prediction, signature=None):
    layout = Layout([signature or Signature("y", {"k": ()}, prediction.shape)])
    return vars(field_data(observation, layout, np.zeros(len(prediction), int), prediction)[0])


def plain(size):
    return Observation(np.ones(size), lambda rows: rows, np.ones(size)), np.zeros(size)


def observed(data, matrix, cov):
    """data ~ N(matrix·y, cov)."""
    whitener = np.linalg.inv(np.linalg.cholesky(cov))
    whitened = whitener @ matrix
    return Observation(whitener @ data, lambda rows: rows @ whitened.T, (whitened**2).sum(axis=0))


def test_replicates_scale_factors_and_unobserved_outputs():
    matrix = np.array([[1.0, 0, 0], [1.0, 0, 0], [0, 0, 1000.0]])
    field = field_of(observed(np.array([1.0, 2.0, 5000.0]), matrix, np.diag([0.04, 0.04, 9.0])), np.ones(3))
    assert field["index"].tolist() == [0, 2]
    np.testing.assert_allclose(field["values"], [1.5, 5.0])
    np.testing.assert_allclose(field["noise"], [0.2 / np.sqrt(2), 0.003])
    np.testing.assert_allclose(field["residuals"], [0.5 / (0.2 / np.sqrt(2)), 4 / 0.003])


def test_correlated_noise_gives_each_residual_given_the_others():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 6)
    cov, data = np.exp(-(np.subtract.outer(x, x) ** 2)) + 0.01 * np.eye(6), rng.normal(size=6)
    field = field_of(observed(data, np.eye(6), cov), np.zeros(6))
    np.testing.assert_allclose(field["values"], data)
    np.testing.assert_allclose(field["noise"], np.sqrt(1.01))
    weights = np.linalg.solve(cov[1:, 1:], cov[0, 1:])
    assert field["residuals"][0] == pytest.approx((data[0] - weights @ data[1:]) / np.sqrt(1.01 - weights @ cov[0, 1:]))


def test_outputs_seen_only_in_a_sum_have_a_residual_but_no_value():
    field = field_of(observed(np.array([3.0, 4.0]), np.array([[1.0, 1, 0], [0, 0, 1]]), np.eye(2)), np.ones(3))
    np.testing.assert_allclose(field["values"], [np.nan, np.nan, 4.0])
    np.testing.assert_allclose(field["residuals"], [1.0, 1.0, 3.0])


def test_a_long_output_is_thinned_from_end_to_end():
    data = np.arange(100_000.0)
    field = field_of(Observation(data / 2, lambda rows: rows / 2, np.full(len(data), 0.25)), np.zeros(len(data)))
    assert 20 <= len(field["index"]) <= MAX_SHOWN
    assert field["index"][[0, -1]].tolist() == [0, 99_999]
    np.testing.assert_allclose(field["values"], field["index"])


def test_a_long_output_crowds_out_no_short_one():
    outputs = {"long": Part((3000,)), "short": Part((5,)), "longer": Part((4000,))}
    index = field_of(*plain(7005), Signature("y", {"k": ()}, (7005,), outputs=outputs))["index"]
    assert set(range(3000, 3005)) <= set(index)
    assert len(index) <= MAX_SHOWN


def test_of_many_members_some_are_kept_whole():
    index = field_of(*plain(2000), Signature("y", {"k": ()}, (200, 10), members=Members(200, ("k",))))["index"]
    assert np.unique(index // 10, return_counts=True)[1].tolist() == [10] * 60
