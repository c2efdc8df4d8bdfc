"""Partial centring changes the coordinates of a hierarchy, and not its posterior. The oracles are exact."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_adaptcal as ac
from pymc_adaptcal.model._backend.density import Density

pytestmark = pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")
DATA = np.array([-0.9, -0.2, 0.1, 0.4, 1.3])
NOISE = np.array([0.02, 0.02, 0.05, 0.05, 3.0])


def density_of(member):
    with pm.Model() as model:
        pm.Normal("z", member(pm.HalfNormal("spread", 1)), NOISE, observed=DATA)
    return Density(model, {}, {})


def test_offsets_keep_their_width_at_every_spread_and_the_density_keeps_its_mass(uncompiled):
    density = density_of(lambda spread: spread * pm.Normal("offset", shape=5))
    density.centre([np.zeros(6)], np.r_[1.0, 1.0 + NOISE**-2])
    for vector in np.random.default_rng(0).standard_normal((3, 6)):
        value, gradient = density(vector)
        assert density(vector + np.r_[0.0, np.ones(5)])[1][1:] - gradient[1:] == pytest.approx(-1.0)
        step = np.r_[1e-6, np.zeros(5)]
        assert (density(vector + step)[0] - density(vector - step)[0]) / 2e-6 == pytest.approx(gradient[0], rel=1e-5)

        point = density.unflatten(vector)
        spread, offset = np.exp(vector[0]), point["offset"]
        own = (
            stats.halfnorm.logpdf(spread)
            + vector[0]
            + stats.norm.logpdf([offset, (DATA - spread * offset) / NOISE]).sum()
        )
        assert density.log_jacobian(vector) == pytest.approx(np.log(offset / vector[1:]).sum())
        assert value - density.log_jacobian(vector) == pytest.approx(own - np.log(NOISE).sum())
        np.testing.assert_allclose(density.flatten(point), vector)
        np.testing.assert_allclose(density.vectors({k: v[None] for k, v in density.values(vector).items()})[0], vector)


@pytest.mark.parametrize(
    ("member", "offsets"),
    [
        (lambda spread: pm.Normal("offset", shape=5) * pm.math.sqrt(spread) * np.arange(5.0), ["offset"]),
        (lambda spread: pm.math.stack([spread * pm.Normal("offset")] * 5), ["offset"]),
        (lambda spread: (offset := pm.Normal("offset", shape=5)) + spread * offset, []),
        (lambda spread: spread + 2.0 * pm.Normal("offset", shape=5), []),
        (lambda spread: spread * pm.Normal("offset", 0, 10, shape=5), []),
        (lambda spread: spread + pm.Normal("a", shape=5) * pm.Normal("b", shape=5), []),
        (lambda spread: ((spread ** np.array([[1.0], [2.0]])) * pm.Normal("offset", shape=(1, 5))).sum(axis=0), []),
    ],
)
def test_an_offset_is_a_standard_normal_with_one_spread_for_each_entry(member, offsets, uncompiled):
    assert density_of(member).centring.offsets == offsets


@pytest.mark.parametrize("sampler", ["nutpie", pytest.param("pymc", marks=pytest.mark.slow)])
def test_a_population_with_strong_data_takes_short_trajectories_to_its_true_spread(sampler):
    with pm.Model() as model:
        k = pm.HalfNormal("spread", 1) * pm.Normal("offset", shape=5)
        y = ac.Simulator("y", lambda k: np.array([k]), {}, each={"k": k}, shape=(5, 1))
        pm.Normal("z", y[:, 0], NOISE, observed=DATA)
    runs = np.linspace(-8, 8, 17)
    calibration = ac.Calibration(model, random_seed=1).add_runs({"k": runs}, runs[:, None])
    idata = calibration.sample(draws=200, cores=1, progressbar=False, nuts_sampler=sampler, until_converged=False)

    grid = np.linspace(0, 5, 2001)
    marginal = stats.halfnorm.logpdf(grid) + stats.norm.logpdf(DATA, 0, np.hypot(grid[:, None], NOISE)).sum(axis=1)
    spread, offset = (idata["posterior"][name].values for name in ("spread", "offset"))
    distance = stats.kstest(spread.ravel(), lambda x: np.interp(x, grid, softmax(marginal).cumsum())).statistic
    assert az.ess(spread) > 150 and distance < 1.95 / np.sqrt(150)
    assert idata["sample_stats"]["n_steps"].mean() < 12

    misses = (DATA - spread[..., None] * offset) / NOISE
    exact = stats.halfnorm.logpdf(spread) + np.log(spread) + stats.norm.logpdf([offset, misses]).sum(axis=(0, 3))
    assert np.std(idata["sample_stats"]["lp"].values - exact) < 0.05
