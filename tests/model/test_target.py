"""The design sees the same model as the sampler."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_adaptcal as ac
from pymc_adaptcal.model.graph.form import Form
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.target.adapter import ModelTarget
from tests.model import zoo
from tests.model.zoo import COUNTS, X, Z

pytestmark = [pytest.mark.usefixtures("uncompiled"), pytest.mark.filterwarnings("ignore:Data in z contains missing")]
BEST = zoo.decay(X, 5.0, 0.8)


def observe(case, output=BEST):
    target = ModelTarget(Snapshot(zoo.build(case)))
    return target.observe(target.space.point.start, output)


@pytest.mark.parametrize(
    ("mean", "marginal"),
    [
        (lambda y: pt.cumsum(y) / 3 - 1, True),
        (lambda y: zoo.COV @ y, True),
        (lambda y: pt.switch(X > 1, y, 2.0), True),
        (lambda y: pt.concatenate([y[3:], -y[:3]]), True),
        (lambda y: y.reshape((2, 3)).T.ravel() - y.mean(), True),
        (lambda y: pt.set_subtensor(y[1:], pt.diff(y)), True),
        (lambda y: y * y, False),
        (lambda y: 1 / y, False),
        (lambda y: pt.switch(y > 1, y, 2.0), False),
        (lambda y: y - y.max(), False),
        (lambda y: pt.log(y), False),
        (lambda y: pt.cumprod(y), False),
    ],
)
def test_only_an_affine_mean_is_integrated_out(mean, marginal):
    def case(sim):
        pm.Normal("z", mean(sim(*zoo.priors())), 0.1, observed=Z)

    assert Form(Snapshot(zoo.build(case))).marginal == marginal
    expected = (((Z - mean(pt.as_tensor(BEST)).eval()) / 0.1) ** 2).sum()
    if marginal:
        assert observe(case).misfit(BEST[None])[0] == pytest.approx(expected)


def test_offsets_are_integrated_into_the_noise():
    outputs = BEST + 0.2 * np.random.default_rng(0).standard_normal((5, 6))
    groups = np.arange(6) // 2
    precision = np.linalg.inv(0.01 * (np.eye(6) + (groups[:, None] == groups)))
    expected = np.einsum("ki,ij,kj->k", Z - outputs, precision, Z - outputs)
    np.testing.assert_allclose(observe(zoo.random_effects).misfit(outputs), expected, rtol=1e-4)


@pytest.mark.parametrize("case", [zoo.missing, zoo.missing_counts, zoo.heavy_tails])
def test_missing_values_say_nothing(case):
    np.testing.assert_array_equal(observe(case).precision > 0, zoo.GAPS == 0)


def test_the_stand_in_for_counts_has_their_slope_and_fisher_information():
    def case(sim):
        pm.Poisson("z", sim(*zoo.priors()), observed=COUNTS)

    mean = COUNTS * np.array([0.02, 30, 0.9, 1.1, 0.8, 1.2])
    observation, steps = observe(case, mean), 1e-3 * np.eye(6)
    slope = (observation.misfit(mean - steps) - observation.misfit(mean + steps)) / 4e-3
    np.testing.assert_allclose(slope, COUNTS / mean - 1, rtol=1e-5)
    np.testing.assert_allclose(observation.precision, 1 / mean, rtol=0.01)


def test_a_negative_poisson_mean_still_tells_good_runs_from_bad():
    misfits = observe(zoo.missing_counts, BEST - 2).misfit(np.array([BEST, BEST - 2, 2 * BEST]))
    assert misfits[0] + 10 < misfits[1:].min()


def test_prior_draws_follow_potentials_bounds_and_other_data():
    with pm.Model():
        a, b = pm.Normal("a", 5, 1), pm.Normal("b", 1, 0.3)
        pm.Potential("soft", -0.5 * (a - 3) ** 2)
        pm.Normal("assay", a, 1, observed=7.0)
        pm.Normal("z", zoo.emulated(a, b, bounds={"b": (0.9, None)}), 0.1, observed=Z)
        target = ModelTarget(Snapshot())
    theta = target.evaluate(target.draw(2000, np.random.default_rng(0)))[1]
    assert stats.kstest(theta[:, 0], stats.norm(5, 3**-0.5).cdf).statistic < 0.06
    assert stats.kstest(theta[:, 1], stats.truncnorm(-1 / 3, np.inf, 1, 0.3).cdf).statistic < 0.06


def test_no_run_breaks_a_potential_or_a_bound():
    with pm.Model():
        a, b = pm.Normal("a", 5, 1), pm.LogNormal("b", 0, 0.5)
        pm.Potential("limit", pt.switch(a + b < 5.7, 0, -np.inf))
        pm.Normal("z", zoo.emulated(a, b, bounds={"b": (0.8, 2)}), 0.1, observed=Z)
        a, b = ac.Calibration(random_seed=1).run(14, progressbar=False).runs["theta"].values.T
    assert (a + b < 5.7).all() and (b >= 0.8).all() and (b <= 2).all()


def test_a_noise_that_other_data_share_is_fitted_to_the_simulators_data_too():
    output = Z + 0.01 * np.resize([1.0, -1.0], len(Z))
    with pm.Model() as model:
        height, noise = pm.Normal("height", 5, 1), pm.HalfNormal("noise", 1)
        pm.Normal("direct", height, noise, observed=5.01)
        pm.Normal("z", ac.Simulator("y", lambda height: height * X, [height], shape=len(X)), noise, observed=Z)
    target = ModelTarget(Snapshot(model))
    grid = np.geomspace(1e-3, 1, 4000)
    log_density = (len(Z) + 1) * stats.norm.logpdf(0.01, scale=grid) + stats.halfnorm.logpdf(grid) + np.log(grid)
    precision = target.observe(target.space.point.start, output).precision
    np.testing.assert_allclose(precision**-0.5, grid[log_density.argmax()], rtol=0.02)
