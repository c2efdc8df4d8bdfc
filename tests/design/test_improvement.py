import numpy as np
import pytest
from scipy import integrate, special, stats

from pymc_adaptcal import expected_improvement
from pymc_adaptcal.design.improvement import log_ei, log_ei_bound


def chi_squared_log_ei(n, noncentrality, best):
    """log E[(best − X)₊] for a noncentral χ², from the recurrence for its truncated mean."""
    cdf = stats.ncx2.cdf(best, [n, n + 2, n + 4], noncentrality)
    return np.log(cdf @ [best, -n, -noncentrality])


def random_case(rng, count, n):
    """Residuals, covariances of any rank and spread, and bests on both sides of the mean."""
    factor = rng.normal(size=(count, n, n)) * 10 ** rng.uniform(-4, 0, (count, 1, n))
    factor *= (rng.random((count, 1, n)) < 0.8) * 10 ** rng.uniform(-4, 3, (count, 1, 1))
    residuals = rng.normal(size=(count, n))
    return residuals, factor @ factor.mT, np.square(residuals).sum(axis=1) * 10 ** rng.uniform(-2, 1, count)


@pytest.mark.parametrize("n", [1, 2, 9, 60, 500])
@pytest.mark.parametrize("noncentrality", [1e-9, 3.0, 150.0])
@pytest.mark.parametrize("share", [0.3, 1.0, 5.0])
def test_matches_the_noncentral_chi_squared_formula(n, noncentrality, share):
    variance, best = 0.37, share * (n + noncentrality)
    observed = np.full(n, 2 + np.sqrt(noncentrality * variance / n))
    value = expected_improvement(np.full(n, 2.0), variance * np.eye(n), observed, variance * best, log=True)
    assert value == pytest.approx(np.log(variance) + chi_squared_log_ei(n, noncentrality, best), abs=1e-7)


@pytest.mark.parametrize(("n", "noncentrality", "best"), [(3, 5000.0, 2.0), (60, 1e4, 60.0), (400, 1.0, 0.5)])
def test_stays_accurate_where_the_improvement_underflows(n, noncentrality, best):
    # A Poisson mixture of central χ², each of whose improvements is a series of positive terms.
    j, k = np.arange(3000)[:, None], np.arange(300)
    power = n / 2 + j + k + 1
    terms = np.log(2 * (k + 1)) + power * np.log(best / 2) - best / 2 - special.gammaln(power + 1)
    expected = special.logsumexp(terms + stats.poisson.logpmf(j, noncentrality / 2))
    value = expected_improvement(np.zeros(n), np.eye(n), np.full(n, np.sqrt(noncentrality / n)), best, log=True)
    assert expected < -1000
    assert value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_matches_quadrature_for_very_unequal_variances(seed):
    rng = np.random.default_rng(seed)
    sd, mean, best = 10 ** rng.uniform([-5, -1], [-1, 2]), rng.normal(0, 0.7, 2), rng.uniform(2, 5)

    def given_first(u):
        room = (best - (mean[0] + sd[0] * u) ** 2) / sd[1] ** 2
        return stats.norm.pdf(u) * sd[1] ** 2 * np.exp(chi_squared_log_ei(1, (mean[1] / sd[1]) ** 2, room))

    rotation = stats.ortho_group.rvs(2, random_state=seed)
    value = expected_improvement(rotation @ mean, rotation * sd**2 @ rotation.T, [0, 0], best)
    assert value == pytest.approx(integrate.quad(given_first, -7, 7, epsabs=0, epsrel=1e-9)[0], rel=1e-6)


def test_matches_sampling_for_a_singular_covariance():
    rng = np.random.default_rng(0)
    factor, mean, observed = rng.normal(size=(7, 4)), rng.normal(size=7), rng.normal(size=7)
    draws = np.maximum(30 - np.square(observed - mean - rng.normal(size=(400_000, 4)) @ factor.T).sum(1), 0)
    value = expected_improvement(mean, factor @ factor.T, observed, 30)
    assert value == pytest.approx(draws.mean(), abs=4 * stats.sem(draws))
    assert value > 1


@pytest.mark.parametrize("variance", [0.0, 1e-300, 1e-25, 1e-12])
def test_a_certain_output_improves_by_the_plain_difference(variance):
    values = expected_improvement([1, 2], variance * np.eye(2), [0, 0], [-1, 0, 4, 7.5])
    np.testing.assert_allclose(values, [0, 0, 0, 2.5], rtol=1e-8)


def test_is_zero_when_the_certain_residuals_are_already_too_large():
    assert expected_improvement([0, 2], np.diag([1, 0]), [0, 0], 4, log=True) == -np.inf


def test_broadcasts_like_separate_calls():
    residuals, cov, best = random_case(np.random.default_rng(0), 3, 4)
    values = expected_improvement(residuals, cov, np.zeros(4), 30 * best[:2, None])
    one_by_one = [
        [expected_improvement(r, c, np.zeros(4), 30 * m) for r, c in zip(residuals, cov, strict=True)] for m in best[:2]
    ]
    np.testing.assert_allclose(values, one_by_one, rtol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n", [1, 2, 5, 30])
def test_properties_that_always_hold(n):
    residuals, cov, best = random_case(np.random.default_rng(n), 500, n)
    values = log_ei(residuals, cov, best)
    assert np.isfinite(values).mean() > 0.4
    assert (values <= log_ei_bound(residuals, cov, best)).all()
    assert (values <= log_ei(residuals, cov, 1.01 * best)).all()
    jensen = best - np.square(residuals).sum(axis=1) - np.trace(cov, axis1=1, axis2=2)
    assert (np.exp(values) >= jensen - 1e-8 * best).all()
    unit = 2.0**-60
    rescaled = log_ei(residuals * unit, cov * unit**2, best * unit**2)
    np.testing.assert_allclose(rescaled - np.log(unit**2), values, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cov": np.ones(2)}, "must have shapes"),
        ({"observed": [0, 0, 0]}, "must have shapes"),
        ({"mean": [0, np.nan]}, "mean holds NaN"),
        ({"best": np.inf}, "best holds NaN or infinity"),
        ({"cov": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"cov": [[1, 0.5], [0, 1]]}, "symmetric"),
    ],
)
def test_refuses_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        expected_improvement(**{"mean": [0, 0], "cov": np.eye(2), "observed": [0, 0], "best": 1} | change)
