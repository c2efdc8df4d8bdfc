"""Designs with a coarse model or Jacobians, against posteriors that are known."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.design import Planner
from pymc_adaptcal.diagnostics.doubts import find_doubts, find_remarks
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.spec import limits
from pymc_adaptcal.spec.run import requested_run
from pymc_adaptcal.spec.signature import Level, Signature
from tests.box import draws
from tests.design.curves import NOISE, T, assert_matches, decay, exact_moments, noisy
from tests.study import Study

PLAIN = Signature("y", {"t": (2,)}, T.shape)
LEVELS, SLOPED = replace(PLAIN, coarse=Level(0.05)), replace(PLAIN, jacobian=True)
STUDY = Study([], {}, 2, lambda points: points, noisy(decay([0.5, 0.8])), NOISE)


def euler(theta, steps=3):
    """Alone, it puts the posterior several sd off."""
    return np.exp(0.3 * theta[0]) / (1 + np.exp(0.3 * theta[1]) * T / steps) ** steps


def slopes(theta):
    return 0.3 * decay(theta)[:, None] * np.column_stack([np.ones(len(T)), -np.exp(0.3 * theta[1]) * T])


def calibrate(signature, budget, coarse=euler, jacobian=slopes, batch=1, tol=None, fine=decay, study=STUDY, after=None):
    """The last assessment, and the planner's memory. A run fails if its output is NaN."""
    planner, (runs, memory) = Planner(study, [signature]), after or ([], {})
    while not (tol and planner.settled(planner.assess(runs, memory), tol)):
        left = budget - sum(run.cost for run in runs) + 1e-9
        if (
            left < signature.price("coarse")
            or not (step := planner.propose(runs, memory, batch, limit=left, budget=budget)).requests
        ):
            break
        memory, runs, number = json.loads(json.dumps(step.memory)), list(runs), len(runs)
        for request in step.requests:
            output = (coarse if request.level == "coarse" else fine)(request.theta)
            result = {
                "status": "ok",
                "output": output,
                "jacobian": jacobian(request.theta) if signature.jacobian else None,
            }
            run = requested_run(signature, runs[-1].id + 1 if runs else 0, request, number)
            runs.append(replace(run, **result if np.isfinite(output).all() else {"status": "failed"}))
    assert sum(run.cost for run in runs) <= budget + 1e-9
    return planner.assess(runs, memory), memory


def codes(findings):
    return [finding.code for finding in findings]


def spent(fit):
    return Counter(run.level for run in fit.runs)


@pytest.fixture(scope="module")
def truth():
    return exact_moments(STUDY, decay)


@pytest.mark.parametrize("batch", [1, 4])
def test_the_posterior_is_the_fine_one_after_a_few_fine_runs(truth, batch):
    fit, _ = calibrate(LEVELS, 6, batch=batch)
    assert np.abs((exact_moments(STUDY, euler)[0] - truth[0]) / truth[1]).max() > 2
    assert_matches(draws(fit), *truth)
    assert not find_doubts(fit) and fit.runs[0].level == "coarse" and spent(fit)["fine"] <= 5


def test_coarse_runs_alone_confirm_nothing_however_good_the_model():
    fit, _ = calibrate(LEVELS, 0.9, coarse=decay)
    assert not spent(fit)["fine"] and not fit.posterior.confirmed.any()
    assert any("rests on the coarse model" in doubt.cause for doubt in find_doubts(fit))


@pytest.mark.slow
def test_each_basin_gets_a_fine_run_before_it_is_confirmed():
    def folded(theta):
        return decay([theta[0], (theta[1] - 0.2) ** 2 + 0.16])

    fit, _ = calibrate(LEVELS, 9, coarse=lambda theta: folded(theta) + 0.05, fine=folded)
    fine = np.array([run.theta[1] for run in fit.runs if run.level == "fine"])
    confirmed = [mode.theta[1] for mode, known in zip(fit.modes, fit.posterior.confirmed, strict=True) if known]
    assert len(confirmed) == 2 and all(np.abs(fine - mode).min() < 0.4 for mode in confirmed)


@pytest.mark.parametrize("coarse", [lambda theta: decay(theta[::-1]), lambda theta: 0 * T, lambda theta: np.nan * T])
def test_a_useless_coarse_model_is_dropped_and_reported(truth, coarse):
    fit, _ = calibrate(LEVELS, 14, coarse=coarse)
    assert_matches(draws(fit), *truth)
    assert "coarse_dropped" in codes(find_remarks(fit)) and not find_doubts(fit)
    assert spent(fit)["fine"] >= 12 and all(run.level == "fine" for run in fit.runs[-6:])


@pytest.mark.slow
def test_a_mended_coarse_model_gets_another_try():
    fit, memory = calibrate(LEVELS, 6, coarse=lambda theta: decay(theta[::-1]))
    assert "coarse_dropped" in codes(find_remarks(fit))
    fit, _ = calibrate(LEVELS, 8, after=([run for run in fit.runs if run.level == "fine"], memory))
    assert "coarse_dropped" not in codes(find_remarks(fit)) and fit.emulators["y"].inputs.coarse.any()


@pytest.mark.slow
def test_coarse_failures_do_not_keep_fine_runs_away(truth):
    fit, _ = calibrate(LEVELS, 11, coarse=lambda theta: euler(theta) * (1 if theta[1] < 0.4 else np.nan))
    assert_matches(draws(fit), *truth)
    assert "failures" not in codes(find_doubts(fit))


def test_cheap_runs_stay_within_the_limit_on_runs(monkeypatch):
    monkeypatch.setattr(limits, "MAX_RUNS", 14)
    fit, _ = calibrate(replace(PLAIN, coarse=Level(1e-4)), 5)
    assert len(fit.runs) <= 14 and spent(fit)["fine"] == 4


@pytest.mark.parametrize(("signature", "most"), [(LEVELS, 15), (SLOPED, 25)])  # Only a coarse search is cheap.
def test_tol_stops_the_design(truth, signature, most):
    fit, _ = calibrate(signature, 40, tol=0.02)
    assert spent(fit)["fine"] < most
    assert_matches(draws(fit), *truth)


def test_jacobians_need_fewer_runs_than_there_are_parameters():
    p, rng = 30, np.random.default_rng(0)
    mixing = rng.normal(size=(40, p)) / np.sqrt(p)
    study = Study([], {}, p, lambda points: points, mixing @ rng.normal(size=p) + rng.normal(0, 0.1, 40), 0.1)
    signature = Signature("y", {"t": (p,)}, (40,), jacobian=True)
    fit, _ = calibrate(signature, 5, fine=lambda theta: mixing @ theta, jacobian=lambda theta: mixing, study=study)
    cov = np.linalg.inv(mixing.T @ mixing / 0.01 + np.eye(p))
    assert_matches(draws(fit), cov @ mixing.T @ study.z / 0.01, np.sqrt(cov.diagonal()))
    assert not find_doubts(fit)


def test_a_wrong_jacobian_is_the_first_doubt_and_spoils_nothing(truth):
    fit, memory = calibrate(SLOPED, 12, jacobian=lambda theta: slopes(theta) * [1, 60])
    assert_matches(draws(fit), *truth)
    (doubt,) = find_doubts(fit)
    assert doubt.code == "jacobian" and "t[1] were multiplied by 0.017" in doubt.cause
    # The remedy: the same runs, without it.
    assert not find_doubts(calibrate(PLAIN, 13, after=(fit.runs, memory))[0])


@pytest.mark.slow
def test_both_work_with_named_and_logged_outputs_several_simulators_and_unknown_noise():
    def rise(t):
        return {"early": np.exp(0.3 * t[0] + 0.2 * t[1] * T), "late": np.sin(t[0] / 2) * T}

    def with_slopes(t):
        early, late = rise(t)["early"][:, None] * np.c_[0.3 + 0 * T, 0.2 * T], np.c_[np.cos(t[0] / 2) * T / 2, 0 * T]
        return rise(t), {"early": early, "late": late}

    outputs, rng = {"early": ac.Output(shape=8, transform="log"), "late": ac.Output(shape=8)}, np.random.default_rng(0)
    clean = np.r_[np.log(rise([0.5, 0.8])["early"]), rise([0.5, 0.8])["late"], np.log(decay([0.5, 0.8]))]
    z = clean + rng.normal(0, 0.05, 24)
    with pm.Model():
        t, coarse = pm.Normal("t", shape=2), ac.Coarse(lambda t: {"all": euler(t, steps=20)}, cost=0.1)
        a = ac.Simulator("a", with_slopes, [t], outputs=outputs, jacobian=True)
        logged = {"all": ac.Output(shape=8, transform="log")}
        b = ac.Simulator("b", lambda t: {"all": decay(t)}, [t], outputs=logged, coarse=coarse)
        mean = pm.math.concatenate([pm.math.log(a["early"]), a["late"], pm.math.log(b["all"])])
        pm.Normal("z", mean, pm.HalfNormal("noise", 0.1), observed=z)
        idata = ac.calibrate(
            14, random_seed=1, progressbar=False, sample_kwargs={"cores": 1, "chains": 2, "draws": 500}
        )
    grid = np.stack(np.meshgrid(np.linspace(0.3, 0.7, 60), np.linspace(0.6, 1, 60)), -1).reshape(-1, 2)
    squares = np.array(
        [np.sum((z - np.r_[np.log(rise(t)["early"]), rise(t)["late"], np.log(decay(t))]) ** 2) for t in grid]
    )
    noise = np.linspace(0.015, 0.15, 80)[:, None]
    mass = np.exp(-0.5 * (squares / noise**2 + (noise / 0.1) ** 2 + (grid**2).sum(axis=1)) - 24 * np.log(noise)).sum(
        axis=0
    )
    centre = np.average(grid, 0, mass)
    assert_matches(
        idata["posterior"]["t"].values.reshape(-1, 2), centre, np.sqrt(np.average((grid - centre) ** 2, 0, mass))
    )
    saved = read_result(idata).suite.emulators
    assert saved["a"].uses_jacobians and saved["b"].inputs.coarse.any()
    assert ac.summary(idata).trusted


@pytest.mark.slow
def test_restarts_descend_on_the_corrected_coarse_model(monkeypatch):
    # A decay is one-to-one, and gets restarts only if it is taken to fold.
    monkeypatch.setattr("pymc_adaptcal.settings.FOLD", 1.1)
    monkeypatch.setattr("pymc_adaptcal.settings.FOLDED_SCOUTS", 2)
    fit, _ = calibrate(LEVELS, 9, coarse=lambda theta: 3 * decay(theta) + 5)
    made = np.array([run.source for run in fit.tables[0].ok])
    # The first fine run is at the uncorrected model's best fit, where a restart on that model would end too.
    uncorrected = fit.misfits[0][made == "anchor"][0]
    assert fit.misfits[0][made == "restart"].min() < 0.1 * uncorrected


@pytest.mark.parametrize("sign", [1, -1])
def test_restarts_use_jacobians_unless_they_are_faulty(sign):
    fit, _ = calibrate(SLOPED, 16, jacobian=lambda theta: sign * slopes(theta))
    (block,) = fit.slices[0].local_likelihood(np.arange(16) < 8, 0, fit.hyperparameters[0]).suite
    assert block.emulator.uses_jacobians == (sign > 0)
