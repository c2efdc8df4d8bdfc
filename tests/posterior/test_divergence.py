import numpy as np
import pandas as pd
import pytest

from pymc_adaptcal import kl_divergence

N = 8000
TOLERANCE = 0.06  # About three standard errors at this size.


def gaussian_kl(mean, cov):
    """KL(N(0, I) ‖ N(mean, cov))."""
    precision = np.linalg.inv(cov)
    return 0.5 * (np.trace(precision) + mean @ precision @ mean - len(mean) + np.linalg.slogdet(cov)[1])


def metropolis(rng, mean, sd, chains=40, length=1000):
    """Draws of N(mean, sd²), three in five of them repeats, and more often so near the mode."""
    x, draws = rng.standard_normal(chains), []
    for _ in range(length):
        new = x + 2.8 * rng.standard_normal(chains)
        x = np.where(np.log(rng.random(chains)) < (x**2 - new**2) / 2, new, x)
        draws.append(x)
    return mean + sd * np.ravel(draws)


@pytest.mark.parametrize(
    ("mean", "cov"),
    [([0.0], [[1.0]]), ([1.0], [[1.0]]), ([0.0], [[9.0]]), ([0.5, -0.5], [[2.0, 0.8], [0.8, 1.5]])],
)
def test_matches_the_formula_for_gaussians(mean, cov):
    rng = np.random.default_rng(0)
    p, q = rng.standard_normal((N, len(mean))), rng.multivariate_normal(mean, cov, 2 * N)
    assert kl_divergence(p, q) == pytest.approx(gaussian_kl(np.array(mean), cov), abs=TOLERANCE)


def test_sees_more_than_the_first_two_moments():
    rng = np.random.default_rng(0)
    p, q = rng.uniform(-np.sqrt(3), np.sqrt(3), N), rng.standard_normal(N)
    assert kl_divergence(p, q) == pytest.approx(0.5 * np.log(2 * np.pi * np.e / 12), abs=TOLERANCE)


def test_ignores_units_and_any_other_affine_map():
    rng = np.random.default_rng(0)
    p, q = rng.normal(0, 1, (500, 3)), rng.normal(0.5, 1.5, (500, 3))
    matrix = rng.normal(size=(3, 3)) * [1e-9, 1, 1e12]
    assert kl_divergence((p + 7) @ matrix, (q + 7) @ matrix) == pytest.approx(kl_divergence(p, q), abs=1e-8)


@pytest.mark.parametrize("chain", ["p", "q"])
def test_accepts_the_repeated_draws_of_a_metropolis_chain(chain):
    rng = np.random.default_rng(0)
    p = metropolis(rng, 0, 1) if chain == "p" else rng.normal(0, 1, N)
    q = metropolis(rng, 1, 2) if chain == "q" else rng.normal(1, 2, N)
    assert kl_divergence(p, q) == pytest.approx(gaussian_kl(np.ones(1), [[4.0]]), abs=TOLERANCE)


def test_repeats_count_as_weight():
    rng = np.random.default_rng(0)
    p, q = rng.random(N), rng.random(N)
    p = np.repeat(p, np.where(p < 0.5, 9, 1))
    assert kl_divergence(p, q) == pytest.approx(0.9 * np.log(1.8) + 0.1 * np.log(0.2), abs=TOLERANCE)


def test_a_sample_is_no_distance_from_itself():
    draws = np.random.default_rng(0).normal(size=(100, 2))
    assert kl_divergence(draws, draws[::-1]) == 0


def test_the_columns_of_tables_are_matched_by_name():
    draws = pd.DataFrame(np.random.default_rng(0).normal([0, 5], size=(100, 2)), columns=["a", "b"])
    assert kl_divergence(draws, draws[["b", "a"]]) == 0


GOOD = np.random.default_rng(0).normal(size=(20, 2))


@pytest.mark.parametrize(
    ("p", "message"),
    [
        (GOOD[:, 0], "1 parameters"),
        (GOOD.T, "Each draw must be a row"),
        (np.ones((20, 2)), "too few distinct"),
        (GOOD[None], "must have shape"),
        (np.r_[GOOD, [[0, np.nan]]], "NaN"),
        (GOOD * [1, 0], "no density"),
        (GOOD[:, [0, 0]], "no density"),
    ],
)
def test_refuses_bad_draws(p, message):
    with pytest.raises(ValueError, match=message):
        kl_divergence(p, GOOD)
