import numpy as np
from scipy.special import expit, logit

from pymc_adaptcal.posterior.copula import CopulaRegression


def test_the_regression_inverts_monotone_maps_of_shuffled_coordinates():
    rng = np.random.default_rng(0)
    points, order = rng.logistic(size=(2000, 30)), rng.permutation(30)
    theta = rng.uniform(0.05, 0.95, (50, 30))
    found = CopulaRegression(expit(points)[:, order], points)(theta[:, order])
    np.testing.assert_allclose(found, logit(theta), atol=0.01)
