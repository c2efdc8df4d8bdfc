"""The sampler's transition leaves a density invariant, however poor its approximation. The oracles are exact."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model._backend.step import TransitionStep
from pymc_adaptcal.model.sampling import laplace
from pymc_adaptcal.model.sampling.approximation import Approximation, Component, fit_mixture, fit_scores
from pymc_adaptcal.model.sampling.convergence import judge, particle_distance
from pymc_adaptcal.model.sampling.kernel import MarkovKernel
from pymc_adaptcal.posterior.region import Basin

NONE = np.empty(0)


class Formula:
    """A `Density` from a function, with a PyMC model only for the step method's constructor."""

    def __init__(self, function, like, rounded=(False, False)):
        self.__dict__.update(vars(like), rounded=np.array(rounded), _formula=function, unflatten=like.unflatten)

    def __call__(self, vector):
        return self._formula(*vector)


@pytest.fixture(scope="module")
def plane():
    with pm.Model() as model:
        pm.Normal("x", [3e-16, 0.0], [1e-16, 1e9])
    return Density(model, {}, {})


def component(mean, factor, weight=1.0, discrete=(), scales=()):
    return Component(weight, *(np.array(part, float) for part in (mean, factor, scales, discrete)))


def moved(kernel, exact, repeats=2):
    """Exact draws after a few transitions each, which must be exact still, and the transitions' statistics."""
    step: TransitionStep = kernel.step({"rng": 1})
    step.stop_tuning()
    ends, records = [], []
    for vector in exact:
        for _ in range(repeats):
            vector, record = kernel(vector, step)
            records.append(record)
        ends.append(vector)
    assert (np.array(ends) != exact).any(axis=1).mean() > 0.6
    return np.array(ends), {key: np.mean([r[key] for r in records]) for key in ("diverging", "hit_wall", "jumps")}


def assert_standard(*columns):
    assert min(stats.kstest(column, "norm").pvalue for column in columns) > 1e-3


def funnel(v, x):
    return -(v**2) / 8 - v - 0.5 * (x * np.exp(-v)) ** 2, np.array(
        [-v / 4 - 1 + (x * np.exp(-v)) ** 2, -x * np.exp(-2 * v)]
    )


def test_split_steps_cross_a_funnel_with_few_divergences(plane):
    v, z = np.random.default_rng(0).standard_normal((2, 600))
    kernel = MarkovKernel(Formula(funnel, plane), Approximation([component([0, 0], [[2, 0], [0, 0.5]])]), 0.7, tries=0)
    ends, shares = moved(kernel, np.column_stack([2 * v, z * np.exp(2 * v)]), 1)
    assert_standard(ends[:, 0] / 2, ends[:, 1] * np.exp(-ends[:, 0]))
    assert shares["diverging"] < 0.03  # Whole steps are unstable wherever v < -1.7, a fifth of the mass.


def banana(a, b):
    miss = (b - a**2) / 0.3
    return -0.5 * (a**2 + miss**2), np.array([-a + 2 * a * miss / 0.3, -miss / 0.3])


@pytest.mark.parametrize(("tries", "short"), [(0, 0.0), (4, 1.0)])
def test_a_lopsided_mixture_does_not_bias_the_draws(plane, tries, short):
    a, z = np.random.default_rng(0).standard_normal((2, 700))
    mixture = Approximation([component([-1, 1], [[0.5, 0], [-1, 0.4]], 9.0), component([0.5, 1], [[1, 0], [0.5, 1]])])
    kernel = MarkovKernel(Formula(banana, plane), mixture, 0.5, tries, short)
    ends, shares = moved(kernel, np.column_stack([a, a**2 + 0.3 * z]))
    assert_standard(ends[:, 0], (ends[:, 1] - ends[:, 0] ** 2) / 0.3)
    assert (shares["jumps"] > 0.5) == bool(tries)


def test_a_wall_ends_a_trajectory_and_is_no_divergence(plane):
    def half(a, b):
        return -0.5 * (a**2 + b**2) if a > 0 else -np.inf, -np.array([a, b])

    exact = np.random.default_rng(0).standard_normal((500, 2))
    exact[:, 0] = abs(exact[:, 0])
    ends, shares = moved(
        MarkovKernel(Formula(half, plane), Approximation([component([1, 0], np.eye(2))]), 0.5, 0), exact
    )
    assert_standard(stats.norm.ppf(stats.halfnorm.cdf(ends[:, 0])), ends[:, 1])
    assert shares["diverging"] == 0 and shares["hit_wall"] > 0.2


def test_a_rounded_entry_moves_though_nuts_holds_it(plane):
    def stairs(u, b):
        return -0.5 * (u**2 + (b - 2 * np.round(u)) ** 2), np.array([-u, 2 * np.round(u) - b])

    u, z = np.random.default_rng(0).standard_normal((2, 500))
    kernel = MarkovKernel(
        Formula(stairs, plane, (True, False)), Approximation([component([0, 0], [[1, 0], [2, 1]])]), 0.8, 0
    )
    ends, _ = moved(kernel, np.column_stack([u, z + 2 * np.round(u)]), 3)
    assert_standard(ends[:, 0], ends[:, 1] - 2 * np.round(ends[:, 0]))
    assert (ends[:, 0] != u).mean() > 0.5


def test_jumps_weigh_discrete_values_and_entries_without_correlations(plane):
    def switched(a, b, s):
        z = np.array([a - 30 * s, b / (1 + 3 * s)])
        return -0.5 * z @ z - np.log(1 + 3 * s) + np.log(0.25 if s else 0.75), -z / [1, 1 + 3 * s]

    parts = [component([30 * s, 0], [[1.2]], 1.0, [s], [1 + 2.5 * s]) for s in (0, 1)]
    ends, _ = moved(
        MarkovKernel(Formula(switched, plane), Approximation(parts), 0.8, 8, 1.0), np.tile([30.0, 1, 1], (300, 1)), 3
    )
    assert ends[:, 2].mean() == pytest.approx(0.25, abs=4 * np.sqrt(0.25 * 0.75 / 300))


def test_the_mixture_has_one_component_for_a_normal_and_follows_a_ridge_at_any_scale():
    a, z = np.random.default_rng(0).standard_normal((2, 1000))
    assert len(fit_mixture(np.column_stack([a, a + 0.01 * z]))) == 1
    parts = fit_mixture(np.column_stack([1e-16 * a, a**2 + 0.1 * z]))
    # The ridge's area is 0.1, and that of one normal around it 1.4.
    assert sum(weight * np.prod(np.diag(factor)) for weight, _, factor in parts) < 0.06e-16


def test_gradients_give_a_covariance_from_few_draws():
    rng = np.random.default_rng(0)
    root = np.linalg.qr(rng.standard_normal((10, 10)))[0] * np.logspace(-1, 1, 10)
    fitted = component(np.zeros(10), np.eye(10))
    for _ in range(4):
        z = rng.standard_normal((30, 10))
        fitted = fit_scores(fitted, z @ root.T, -z @ np.linalg.inv(root))
    np.testing.assert_allclose(np.linalg.svd(fitted.inverse @ root)[1], 1.0, atol=0.1)


def test_widths_are_found_at_any_scale(plane):
    np.testing.assert_allclose(laplace.widths(plane, plane.start, np.arange(2)), [1e-16, 1e9], rtol=1e-3)


def test_convergence_needs_chains_that_agree_and_move():
    chains = np.random.default_rng(0).standard_normal((2, 500, 3))
    calm = np.zeros((2, 500), bool)
    assert judge(chains, calm).passed and judge(chains[:1], calm[:1]).passed
    assert not judge(chains + np.array([0.0, 0.6])[:, None, None], calm).passed
    assert not judge(chains, np.arange(1000).reshape(2, 500) < 8).passed
    stuck = judge(chains * [1, 0, 1], calm)
    assert np.isnan(stuck.r_hat) and not stuck.passed


def test_the_distance_to_the_particles_is_kolmogorovs():
    draws, left, right = np.random.default_rng(0).standard_normal((3, 300, 2))
    basins = [Basin(left, left, np.log(0.25), True, 0), Basin(right + 1, right, np.log(0.75), True, 1)]
    pooled = np.vstack([left, *[right + 1] * 3])
    assert particle_distance(draws, basins) == pytest.approx(stats.ks_2samp(draws, pooled).statistic.max())
