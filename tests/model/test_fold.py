"""NUTS on the folded density draws from the density itself, however poor the frames. The oracles are exact."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.sampling.chain import Plan, run_chain
from pymc_adaptcal.model.sampling.convergence import judge, particle_distance
from pymc_adaptcal.model.sampling.fold import Fold
from pymc_adaptcal.model.sampling.folded import lengthened
from pymc_adaptcal.model.sampling.frames import Frame, diagonal_root, fit_scores, root_of
from pymc_adaptcal.model.sampling.mixture import fit_mixture
from pymc_adaptcal.model.sampling.warmup import Pilot, first_frame, pieces
from pymc_adaptcal.posterior.region import Basin

pytestmark = pytest.mark.filterwarnings("ignore:More chains", "ignore:Found chain dimension")
BOTH = np.arange(2)


class Formula:
    """A `Density` of two continuous entries, from a function."""

    size = 2

    def __init__(self, function):
        self._function = function

    def __call__(self, vector):
        return self._function(*vector)


def frame(center, factor, weight=1.0):
    return Frame(np.array(center, float), root_of(np.array(factor, float)), np.log(weight))


def chain_of(function, frames, draws=600, careful=False, **hooks):
    """A `careful` chain takes short steps, since a usual one may stick in a stiff tail."""
    plan = Plan(200, draws, {"target_accept": 0.98}) if careful else Plan(50, draws, {})
    return run_chain(Fold(Formula(function), frames, BOTH), frames[0].center, plan, 1, **hooks)


def assert_standard(*columns):
    """Within the Kolmogorov distance that their effective sample size passes once in a thousand."""
    for column in columns:
        ess = min(az.ess(column[None]), len(column))
        assert ess > 50
        assert stats.kstest(column, "norm").statistic < 1.95 / np.sqrt(ess)


def banana(a, b):
    miss = (b - a**2) / 0.3
    return -0.5 * (a**2 + miss**2), np.array([-a + 2 * a * miss / 0.3, -miss / 0.3])


LOPSIDED = [frame([-1, 1], [[0.5, 0], [-1, 0.4]], 9.0), frame([0.5, 1], [[1, 0], [0.5, 1]])]


def test_the_folded_density_keeps_the_integral_and_has_its_own_gradient():
    fold = Fold(Formula(banana), LOPSIDED, BOTH)
    z, w = np.random.default_rng(0).standard_normal((2, 2))
    assert (fold(z + 1e-6 * w)[0] - fold(z - 1e-6 * w)[0]) / 2e-6 == pytest.approx(fold(z)[1] @ w, rel=1e-5)
    grid = np.linspace(-9, 9, 61)
    total = sum(np.exp(fold(np.array([a, b]))[0]) for a in grid for b in grid) * 0.3**2
    assert total * np.exp(LOPSIDED[0].root.log_volume) == pytest.approx(2 * np.pi * 0.3, rel=0.01)


def test_lopsided_frames_do_not_bias_the_draws_or_their_log_density():
    vectors, statistics = chain_of(banana, LOPSIDED, 1000, careful=True)
    assert_standard(vectors[:, 0], (vectors[:, 1] - vectors[:, 0] ** 2) / 0.3)
    np.testing.assert_allclose(statistics["lp"], [banana(*vector)[0] for vector in vectors])


def test_the_pieces_of_a_funnel_are_crossed_with_few_divergences():
    def funnel(v, x):
        return -(v**2) / 2 - v - 0.5 * (x / np.exp(v)) ** 2, np.array(
            [(x / np.exp(v)) ** 2 - v - 1, -x / np.exp(2 * v)]
        )

    rng = np.random.default_rng(0)
    v, z = rng.standard_normal((2, 1000))
    points = np.column_stack([v, z * np.exp(v)])
    parts = pieces(Basin(points, points, 0.0, True, 0), rng)
    frames = [frame(p.points.mean(0), np.linalg.cholesky(np.cov(p.points.T)), np.exp(p.log_mass)) for p in parts]
    vectors, statistics = chain_of(funnel, frames, 1000, careful=True)
    assert len(parts) > 1 and statistics["diverging"].mean() < 0.01
    assert_standard(vectors[:, 0], vectors[:, 1] / np.exp(vectors[:, 0]))


def test_modes_get_their_true_weights_from_frames_with_wrong_ones():
    def switched(a, b, s):
        z = np.array([a - 30 * s, b / (1 + 3 * s)])
        return -0.5 * z @ z - np.log(1 + 3 * s) + np.log(0.25 if s else 0.75), -z / [1, 1 + 3 * s]

    frames = [frame([30 * s, 0, s], np.diag([1.2, 1 + 2.5 * s]), 1 + 8 * s) for s in (0, 1)]
    share = chain_of(switched, frames).vectors[:, 2].mean()
    assert share == pytest.approx(0.25, abs=4 * np.sqrt(0.25 * 0.75 / 500))


def test_a_wall_ends_a_trajectory_and_is_no_divergence():
    def half(a, b):
        return -0.5 * (a**2 + b**2) if a > 0 else -np.inf, -np.array([a, b])

    vectors, statistics = chain_of(half, [frame([1, 0], np.eye(2))], 1500)
    assert_standard(stats.norm.ppf(stats.halfnorm.cdf(vectors[:, 0])), vectors[:, 1])
    assert not statistics["diverging"].any() and statistics["hit_wall"].mean() > 0.2


@pytest.mark.slow
def test_longer_trajectories_keep_the_mass_of_a_narrow_side():
    def split(a, b):
        precision = 1.0 if a < 0 else 1 / 36
        return -0.5 * precision * a**2, np.array([-precision * a, 0.0])

    plan = lengthened(Plan(200, 3000, {"target_accept": 0.9}), Pilot([], [], steps=2.0, slowness=3.0))
    fold = Fold(Formula(split), [Frame(np.zeros(2), diagonal_root(np.ones(1)))], BOTH[:1])
    vectors, statistics = run_chain(fold, np.ones(2), plan, 1)
    narrow = 1.0 * (vectors[None, :, 0] < 0)
    assert narrow.mean() == pytest.approx(1 / 7, abs=4 * np.sqrt(6 / 49 / az.ess(narrow)))
    assert statistics["n_steps"].mean() > 2.9 and not statistics["reached_max_treedepth"].any()


@pytest.mark.parametrize("limit", [-np.inf, 1.5])
def test_an_error_in_the_density_is_raised_as_itself(limit):
    with pytest.raises(ZeroDivisionError):
        chain_of(lambda a, b: banana(a, b) if a < limit else 1 // 0, LOPSIDED)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(("beyond", "statistic"), [(-np.inf, "hit_wall"), (np.nan, "diverging")])
def test_only_a_density_of_zero_is_a_wall(count, beyond, statistic):
    def disc(a, b):
        return -0.5 * (a**2 + b**2) if a**2 + b**2 < 2 else beyond, -np.array([a, b])

    statistics = chain_of(disc, [frame([0, 0], np.eye(2)), frame([0.1, 0], np.eye(2))][:count], 100).statistics
    assert statistics[statistic].sum() == (statistics["hit_wall"] | statistics["diverging"]).sum() > 10


def test_a_chain_that_is_stopped_while_it_tunes_has_no_draws():
    fold = Fold(Formula(banana), LOPSIDED, BOTH)
    chain = run_chain(fold, np.zeros(2), Plan(10**5, 10, {}), 1, stop=lambda: True)
    assert len(chain.vectors) == len(chain.statistics["lp"]) == 0


def test_a_chain_that_is_stopped_keeps_the_draws_so_far():
    ticks = []
    chain = chain_of(banana, LOPSIDED, 10**5, tick=lambda: ticks.append(1), stop=lambda: len(ticks) > 100)
    assert 50 <= len(chain.vectors) < 10**5
    np.testing.assert_allclose(chain.statistics["lp"], [banana(*vector)[0] for vector in chain.vectors])


def test_the_mixture_has_one_component_for_a_normal_and_follows_a_ridge_at_any_scale():
    a, z = np.random.default_rng(0).standard_normal((2, 1000))
    assert len(fit_mixture(np.column_stack([a, a + 0.01 * z]))) == 1
    parts = fit_mixture(np.column_stack([1e-16 * a, a**2 + 0.1 * z]))
    # The ridge's area is 0.1, and that of one normal around it 1.4.
    assert sum(weight * np.prod(np.diag(factor)) for weight, _, factor in parts) < 0.06e-16


@pytest.mark.parametrize("size", [10, 2000])
def test_gradients_give_a_covariance_from_few_draws(size):
    rng = np.random.default_rng(0)
    axes, sds = np.linalg.qr(rng.standard_normal((size, 3)))[0], np.array([0.01, 0.1, 0.2])
    fitted = diagonal_root(np.ones(size))
    for _ in range(3):
        z = rng.standard_normal((30, size))
        fitted = fit_scores(fitted, z + z @ axes * (sds - 1) @ axes.T, -z - z @ axes * (1 / sds - 1) @ axes.T)
    np.testing.assert_allclose(np.linalg.norm(fitted.pull(axes.T), axis=1), sds, rtol=0.3)
    assert len(fitted.sds) <= 40


def test_a_frame_is_found_at_any_scale():
    with pm.Model() as model:
        pm.Normal("x", [3e-16, 0.0], [1e-16, 1e9])
    density = Density(model, {}, {})
    starts = density.start[None]
    basin = Basin(starts, starts, 0.0, True, 0, starts_only=True)
    root = first_frame(density, basin, starts, BOTH, np.random.default_rng(0)).root
    np.testing.assert_allclose(np.diag(root.factor), [1e-16, 1e9], rtol=1e-3)


def test_one_stuck_entry_is_found_among_thousands():
    chains = np.random.default_rng(0).standard_normal((2, 100, 1500))
    chains[0, :, 1234] += 2
    assert judge(chains, np.zeros(1)).r_hat == pytest.approx(float(az.rhat(chains[..., 1234])))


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
