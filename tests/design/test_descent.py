"""The local start, descents, and the search for other basins."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special

import pymc_adaptcal as ac
from pymc_adaptcal import settings
from pymc_adaptcal.design import default
from pymc_adaptcal.design.assessment import assess
from pymc_adaptcal.design.policy import Batch
from pymc_adaptcal.design.search import Search
from pymc_adaptcal.design.turn import SEARCHING, Notes, Turn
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


def test_a_step_is_no_longer_than_its_limit(monkeypatch):
    monkeypatch.setattr(settings, "MAX_STEP", 0.1)
    fit = decay().calibrate(3)
    moved = (fit.descent.theta - fit.runs[fit.best].theta) / fit.prior.theta.std(axis=0)
    assert 0.085 < np.sqrt(np.mean(moved**2)) <= 0.1 and fit.descent.reduction > 0


def test_the_search_leaves_a_false_basin_at_the_median():
    def code(x, t):  # A wide basin that fits poorly, and a narrow one behind a ridge.
        return np.hstack([t * (t - 3) * (t + 3) / 10, special.expit(4 * (1.5 - t))])

    box = Box(code, np.arange(2.0), [(-4, 4)], [3.0], 0.01)
    fit = box.calibrate(25)
    assert fit.misfits[0][: np.isin(sources(fit), ["scout", "mirror"]).argmax()].min() > 1000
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
    assert (next(source for source in made if source in (*SEARCHING, "kl")) != "kl") == searches, made


@pytest.mark.slow
def test_scouts_keep_out_of_the_priors_tails():
    with pm.Model():
        theta = pm.Laplace("theta", 0, 1, shape=4)
        y = ac.Simulator("y", lambda theta: np.r_[theta, 0.0], [theta], shape=5)
        pm.Normal("z", y, 0.1, observed=[0, 0, 0, 0, 9.0])
        runs = ac.Calibration(random_seed=0).run(60, progressbar=False).runs
    scouts = np.abs(runs["theta"].values[runs["source"].values == "scout"])
    assert len(scouts) > 10 and scouts.mean() < 1 + 3 / np.sqrt(scouts.size)


@pytest.mark.slow
def test_restarts_descend_into_the_other_of_two_mirror_modes(monkeypatch):
    def code(x, t):
        return t[:, :1] * (np.exp(-t[:, 1:2] * x) + np.exp(-t[:, 2:] * x))

    # Mirrors, sweeps and rivals would each get there first.
    for name in ("MIRRORS", "FOLDED_MIRRORS", "FOLDED_SWEEPS", "STRAYS"):
        monkeypatch.setattr(settings, name, 0)
    monkeypatch.setattr(default, "MOVES", [move for move in default.MOVES if move is not default.check_a_rival])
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


def test_runs_from_elsewhere_pass_for_scouts_by_where_they_lie_and_not_by_their_source():
    def scouts(runs):
        return Search(Turn(assess(fit.problem, runs, fit.warm), Batch(1), Notes(), None), 0, False).n_scouts

    fit = decay().calibrate(12, initial=12)
    assert scouts(fit.runs) == scouts([replace(run, source=VERIFICATION) for run in fit.runs]) > 8
    assert scouts([replace(run, theta=fit.runs[0].theta + 0.01 * run.theta) for run in fit.runs]) == 0
