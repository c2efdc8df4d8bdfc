"""Designs that must notice something: θ in the likelihood itself, a plateau, or a model that has changed."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_adaptcal as ac
from pymc_adaptcal.diagnostics.doubts import find_doubts
from tests.box import draws

X = np.linspace(0.1, 3, 15)
ERRORS = np.random.default_rng(0).normal(0, 0.05, len(X))


def code(x, a, k):
    return a**2 * np.sin(k * x)


def build(fn=code, low=0.2, mean=lambda y, a, k: y, kind=pm.Normal, **options):
    with pm.Model() as model:
        a, k = pm.Uniform("a", low, 4), pm.Uniform("k", 0.5, 2)
        y = ac.Simulator("y", fn, [a, k], x=X, **options)
        kind("z", mu=mean(y, a, k), sigma=0.05, observed=mean(fn(X, 2.0, 1.2), 2.0, 1.2) + ERRORS)
    return model


def state_of(calibration):
    return calibration._loop.ready_state(calibration._ledger.read())


def codes(calibration):
    return {doubt.code for doubt in find_doubts(state_of(calibration))}


def nearly_normal(name, **options):
    return pm.StudentT(name, nu=1e4, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pm.Normal, nearly_normal])
@pytest.mark.parametrize("mean", [lambda y, a, k: y * a, lambda y, a, k: y + 5 * k], ids=["gain", "offset"])
def test_theta_may_also_enter_the_likelihood_directly(mean, kind):
    calibration = ac.Calibration(build(mean=mean, kind=kind), random_seed=0).run(22, progressbar=False)
    a, k = (axis.reshape(-1, 1) for axis in np.meshgrid(np.linspace(1.96, 2.04, 120), np.linspace(1.17, 1.23, 120)))
    misses = mean(code(X, a, k), a, k) - mean(code(X, 2.0, 1.2), 2.0, 1.2) - ERRORS
    mass, grid = special.softmax(-0.5 * ((misses / 0.05) ** 2).sum(axis=1)), np.hstack([a, k])
    sd, theta = np.sqrt(mass @ (grid - mass @ grid) ** 2), draws(state_of(calibration))
    assert (np.abs(theta.mean(axis=0) - mass @ grid) < 0.2 * sd).all() and not codes(calibration)
    np.testing.assert_allclose(theta.std(axis=0), sd, rtol=0.15)


def test_a_plateau_is_doubted_and_searched():
    model = build(lambda x, a, k: code(x, a, k) * (abs(a - 2) < 1e-4))
    calibration = ac.Calibration(model, random_seed=0).run(15, tol=0.01, progressbar=False)
    assert calibration.runs["source"].values.tolist() == ["initial"] * 15 and "flat" in codes(calibration)


@pytest.mark.slow
def test_a_wider_prior_is_doubted_and_then_explored(tmp_path):
    ac.Calibration(build(low=1.0), store=tmp_path / "runs.db", random_seed=0).run(18, progressbar=False)
    wider = ac.Calibration(build(low=-4), store=tmp_path / "runs.db", random_seed=0)
    assert "uncovered" in codes(wider)
    assert np.mean(draws(state_of(wider.run(50, progressbar=False)))[:, 0] < 0) == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_another_kernel_takes_effect_on_resuming(tmp_path):
    ac.Calibration(build(), store=tmp_path / "runs.db", random_seed=0).run(10, progressbar=False)
    resumed = ac.Calibration(build(), store=tmp_path / "runs.db", emulator=ac.GP(kernel="matern32"))
    assert resumed.emulator.process.kernel.shape == "matern32"


def test_strategy_a_finishes_its_sites_over_several_asks():
    calibration = ac.Calibration(build(pointwise=True), strategy="A", random_seed=0).run(9, progressbar=False)
    runs = [run for _ in range(5) for run in calibration.ask(3)]
    assert [run.x for run in runs] == X.tolist() and len({run.theta.tobytes() for run in runs}) == 1


def test_a_start_that_was_cut_short_is_completed():
    calibration = ac.Calibration(build(), initial=12, random_seed=0).run(4, progressbar=False)
    assert (calibration.run(13, progressbar=False).runs["source"] == "initial").sum() == 12
