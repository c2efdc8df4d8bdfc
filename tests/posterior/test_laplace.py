"""Laplace's approximation against the dense inverse of the precision."""

import numpy as np
import pytest

from pymc_adaptcal.posterior.laplace import Laplace, curvature_of


def check(laplace, covariance):
    eye = np.eye(len(covariance))
    root = laplace.color(eye).T
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-9)
    np.testing.assert_allclose(laplace.times(eye), covariance, atol=1e-9)
    np.testing.assert_allclose(laplace.pull(eye), root, atol=1e-9)
    np.testing.assert_allclose(laplace.whiten(root.T), eye, atol=1e-9)
    np.testing.assert_allclose(laplace.factor, np.linalg.cholesky(covariance), atol=1e-9)
    assert laplace.log_volume == pytest.approx(np.linalg.slogdet(covariance)[1] / 2)


@pytest.mark.parametrize("white", [True, False])
@pytest.mark.parametrize(("d", "k"), [(3, 7), (9, 2)])
def test_gauss_newton_has_the_dense_covariance(d, k, white):
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(d, k))
    weights = np.eye(k) if white else np.cov(rng.normal(size=(k, 30)))
    curvature, units = rng.uniform(0.6, 3, (2, d))
    laplace = Laplace.gauss_newton(jacobian, None if white else jacobian @ weights, curvature, units)
    assert laplace.axes.shape == (d, min(d, k))
    check(laplace, np.linalg.inv(jacobian @ weights @ jacobian.T + np.diag(curvature)) * np.outer(units, units))


def test_a_normal_density_is_recovered_from_its_gradient():
    covariance = np.cov(np.random.default_rng(0).normal(size=(4, 9)))
    curvature = curvature_of(lambda x: -np.linalg.solve(covariance, x), np.ones(4), np.full(4, 0.1))
    check(Laplace.of_curvature(curvature, np.array([1.0, 2.0, 0.5, 1.0])), covariance)
