"""The local start, the trust region, and the search for other basins."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special

import pymc_adaptcal as ac
from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import assess
from pymc_adaptcal.design.descent import descend, next_radius
from pymc_adaptcal.design.kl import KLState
from pymc_adaptcal.posterior.least_squares import differentiate, minimize_within
from pymc_adaptcal.spec.run import VERIFICATION
from tests.box import Box, decay, draws


def sources(fit):
    return [run.source for run in fit.runs]


def test_the_start_is_the_median_and_orthogonal_steps():
    box = decay()
    fit = box.calibrate(4)
    scores = special.ndtri((fit.tables[0].inputs.theta[:3] - box.low) / (box.high - box.low))
    steps = scores[1:] - scores[0]
    assert sources(fit) == ["initial"] * 3 + ["descent"] and np.abs(scores[0]).max() < 0.06
    np.testing.assert_allclose(steps @ steps.T, settings.FIRST_STEP**2 * np.eye(2), atol=0.02)


@pytest.mark.parametrize("options", [{"initial": 6}, {"strategy": "A"}])
def test_a_given_size_or_the_papers_strategy_fills_the_space(options):
    box = decay()
    unit = (box.calibrate(6, **options).tables[0].inputs.theta - box.low) / (box.high - box.low)
    assert (np.arange(6) == np.sort(np.floor(6 * unit), axis=0).T).all()


@pytest.mark.parametrize("radius", [0.2, 1.0, 10.0])
def test_the_least_cost_in_a_ball_is_scipys(radius):
    def objective(points, owners):
        x, y = points.T
        return 10 * np.column_stack([3 * (y - np.sin(x)), x - 2]), 20 * y**2

    def cost(point):
        residuals, penalty = objective(point[None], None)
        return (residuals**2).sum() + penalty[0]

    start, spread = np.array([0.1, 0.5]), np.array([1.0, 2.0])
    inside = {"type": "ineq", "fun": lambda point: radius**2 - (((point - start) / spread) ** 2).sum()}
    expected = optimize.minimize(lambda point: cost(point) / 100, start, constraints=inside, tol=1e-10).x
    found = minimize_within(
        objective, lambda at: differentiate(objective, at, np.zeros(1), spread), start, spread, radius
    )
    assert inside["fun"](found) > -1e-6 and cost(found) < 1.05 * cost(expected)


def test_a_step_stays_in_its_region():
    fit = decay().calibrate(3)
    step = descend(fit, fit.likelihood, fit.best, 0.1)
    moved = (fit.prior.locate(step.theta[None])[0] - fit.ranking.points[fit.best]) / fit.prior.spread
    assert 0.07 < np.linalg.norm(moved) < 0.1001 and step.reduction > 0


@pytest.mark.parametrize(("spoiled", "low", "high"), [(False, 1.3, 2.01), (True, 0.0, 0.501)])
def test_the_region_grows_after_a_good_step_and_shrinks_after_a_poor_one(spoiled, low, high):
    x, calls = np.linspace(0, 1, 6), []

    def spoil(output, theta):
        calls.append(theta)
        return output - 1.0 * (spoiled and len(calls) == 3)

    fit = Box(lambda x, t: t * x, x, [(0, 1)], [0.98], 0.001).calibrate(4, spoil=spoil)
    points, costs = fit.ranking.points[:, 0], fit.costs[0]
    first, second = (abs(points[row] - points[costs[:row].argmin()]) for row in (2, 3))
    assert sources(fit)[2:] == ["descent"] * 2 and low < second / first < high


@pytest.mark.parametrize(("ratio", "radius"), [(-1.0, 0.4), (0.05, 0.4), (0.3, 1.0), (0.9, 1.6)])
def test_the_radius_follows_the_share_of_the_predicted_gain(ratio, radius):
    assert next_radius(1.0, 0.8, ratio) == radius


def test_scouts_leave_a_false_basin_at_the_median():
    def code(x, t):  # A wide basin that fits poorly, and a narrow one behind a ridge.
        return np.hstack([t * (t - 3) * (t + 3) / 10, special.expit(4 * (1.5 - t))])

    box = Box(code, np.arange(2.0), [(-4, 4)], [3.0], 0.01)
    fit = box.calibrate(25)
    assert fit.misfits[0][: sources(fit).index("scout")].min() > 1000
    assert draws(fit).mean() == pytest.approx(3.0, abs=0.02)


@pytest.mark.slow
def test_sixty_parameters_need_few_more_runs_than_a_jacobian():
    rng = np.random.default_rng(0)
    matrix, truth = rng.normal(size=(60, 90)), rng.uniform(-0.5, 0.5, 60)
    box = Box(lambda x, t: t @ matrix + 0.002 * (t @ matrix) ** 2, np.arange(90.0), [(-1, 1)] * 60, truth, 0.1)
    best = optimize.least_squares(lambda t: (box.code(box.x, t) - box.z) / box.sigma, truth)
    sd, theta = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal()), draws(box.calibrate(130))
    assert (np.abs(theta.mean(axis=0) - best.x) < 0.5 * sd).all()
    np.testing.assert_allclose(theta.std(axis=0), sd, rtol=0.25)


@pytest.mark.parametrize(("signal", "searches"), [(np.sin(np.arange(40) / 3), True), (np.zeros(40), False)])
def test_a_pattern_that_unknown_noise_absorbs_starts_a_search_at_once(signal, searches):
    x = np.linspace(0, 1, 40)
    with pm.Model():
        y = ac.Simulator("y", lambda x, a, k: a * np.exp(-k * x), [pm.Uniform("a", 0, 2), pm.Uniform("k", 0, 3)], x=x)
        z = np.exp(-x) + signal + np.random.default_rng(0).normal(0, 0.4, 40)
        pm.Normal("z", y, pm.HalfNormal("noise", 1), observed=z)
        made = ac.Calibration(random_seed=0).run(8, progressbar=False).runs["source"].values.tolist()
    assert (made.index("scout") < made.index("kl") if "scout" in made else False) == searches, made


def test_scouts_keep_out_of_the_priors_tails():
    with pm.Model():
        theta = pm.Laplace("theta", 0, 1, shape=4)
        y = ac.Simulator("y", lambda theta: np.r_[theta, 0.0], [theta], shape=5)
        pm.Normal("z", y, 0.1, observed=[0, 0, 0, 0, 9.0])
        runs = ac.Calibration(random_seed=0).run(60, progressbar=False).runs
    scouts = np.abs(runs["theta"].values[runs["source"].values == "scout"])
    assert len(scouts) > 10 and scouts.mean() < 1 + 3 / np.sqrt(scouts.size)


def test_a_restart_descends_into_the_other_of_two_mirror_modes():
    def code(x, t):
        return t[:, :1] * (np.exp(-t[:, 1:2] * x) + np.exp(-t[:, 2:] * x))

    fit = Box(code, np.linspace(0.05, 5, 25), [(0.2, 3), (0.05, 4), (0.05, 4)], [1.2, 0.4, 2.2], 0.02).calibrate(45)
    theta, misfits, made = fit.tables[0].inputs.theta, fit.misfits[0], np.array(sources(fit))
    side = theta[:, 1] < theta[:, 2]
    other = side != side[np.argmax(misfits < 100)]
    assert misfits[other & (made == "restart")].min() < 0.5 * misfits[other & (made == "scout")].min()
    assert misfits[other].min() < 100


def test_tol_stops_although_weak_data_make_every_scout_a_start_and_none_worth_taking():
    matrix = np.random.default_rng(0).normal(size=(8, 20))
    box = Box(lambda x, t: t @ matrix, np.arange(20.0), [(-1, 1)] * 8, np.zeros(8), 6.0)
    assert len(box.calibrate(120, batch=8, tol=0.05).runs) < 100


def test_runs_that_verify_a_posterior_do_not_pass_for_scouts():
    fit = decay().calibrate(12, initial=12)
    verified = [replace(run, source=VERIFICATION) if run.id > 2 else run for run in fit.runs]
    assert not KLState().needs_scouts(fit)
    assert KLState().needs_scouts(assess(fit.problem, verified, fit.warm))
