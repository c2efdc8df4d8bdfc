"""Designs for members, several simulators and runs with gaps, against dense formulas and closed forms."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from pymc_adaptcal.design import Planner
from pymc_adaptcal.diagnostics.doubts import find_doubts
from pymc_adaptcal.emulator.predictor import Predictor
from pymc_adaptcal.posterior.likelihood import surrogate_likelihood
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.run import Request, requested_run
from pymc_adaptcal.spec.signature import Members, Signature
from tests.box import Box, draws
from tests.design.curves import NOISE, T, assert_matches, decay, exact_moments, noisy
from tests.study import Study


def population(count=4):
    """θ is a shared height, then each member's own rate. The doses are known."""
    doses, rates = np.linspace(1, 2, count), np.linspace(-1, 1, count)
    signature = Signature("y", {"a": (), "k": ()}, (count, len(T)), members=Members(count, ("k",), {"dose": doses}))
    z = noisy([decay([0.5, rate], [dose]) for rate, dose in zip(rates, doses, strict=True)])
    return Study([signature], {"y": decay}, 1 + count, lambda points: points, z, NOISE)


def pair(second=lambda theta, site: np.sin(theta[0] * T / 2)):
    """Two simulators that share the second parameter. The cheap one costs a fifth as much."""
    signatures = [Signature("dear", {"t": (2,)}, T.shape), Signature("cheap", {"k": ()}, T.shape, cost=0.2)]
    solvers = {"dear": lambda theta, site: decay(theta), "cheap": second}
    z = noisy([decay([0.5, 0.8]), second([0.8], None)])
    return Study(signatures, solvers, 2, lambda points: points[:, [0, 1, 1]], z, NOISE)


def with_gaps(lacks):
    def solve(theta, site):
        return np.where(lacks(theta), np.nan, decay(theta))

    signature = Signature("y", {"t": (2,)}, T.shape, partial=True)
    return Study([signature], {"y": solve}, 2, lambda points: points, noisy(decay([0.5, 0.8])), NOISE)


@pytest.fixture(scope="module")
def members():
    return population().calibrate(9, initial=9)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("shape", ["members", "several"])
def test_the_likelihood_matches_the_dense_formula(members, shape, mixed):
    study = population() if shape == "members" else pair()
    fit = members if shape == "members" else study.calibrate(4.8, initial=4)
    n, theta = len(study.z), fit.prior.theta[:5]
    whitener = np.random.default_rng(0).standard_normal((n - 1, n)) if mixed else np.eye(n) / NOISE
    observation = Observation(whitener @ study.z, lambda rows: rows @ whitener.T, np.ones(n))
    likelihood = surrogate_likelihood(fit.suite, observation)
    assert likelihood.diagonal != mixed
    for row, value in zip(theta, likelihood.log_density(theta)[0], strict=True):
        moments = [block.emulator.outputs(row[None, block.columns], full_cov=True) for block in fit.suite]
        mean, cov = np.concatenate([m[0] for m, _ in moments]), block_diag(*(c[0] for _, c in moments))
        total = whitener @ cov @ whitener.T + np.eye(len(whitener))
        expected = stats.multivariate_normal.logpdf(whitener @ (study.z - mean), cov=total)
        constant = 0.5 * (likelihood.floor + len(whitener) * np.log(2 * np.pi))
        assert value - constant == pytest.approx(expected, rel=1e-4, abs=1e-3)
    steps = 1e-5 * np.eye(theta.shape[1])
    differences = (likelihood.residuals(theta[0] + steps) - likelihood.residuals(theta[0] - steps)) / 2e-5
    np.testing.assert_allclose(likelihood.jacobian(theta[0]), differences, atol=1e-4 * np.abs(differences).max())


def test_the_members_fast_path_matches_finite_differences(members):
    emulator, theta, rng = members.emulators["y"], members.prior.theta[0], np.random.default_rng(0)
    fast, plain = (field.linearize(theta) for field in (emulator.field, Predictor(emulator, emulator.signature.calls)))
    d_mean, d_relative = rng.standard_normal(fast[0].shape), rng.standard_normal(fast[1].shape)
    for ours, theirs in zip(fast[:2], plain[:2], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)
    for ours, theirs in zip(fast[:2], emulator.field.expression(theta, np), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)
    cotangents = d_mean, d_relative + d_relative.T
    np.testing.assert_allclose(fast[2](*cotangents), plain[2](*cotangents), rtol=1e-3, atol=1e-5)


def test_one_emulator_serves_all_members_to_well_below_the_noise():
    fit = population(6).calibrate(26)
    calls, theta = fit.tables[0].signature.calls, fit.reported_theta[:20]
    truth = [np.ravel([decay(row[i], dose) for i, dose in zip(calls.index, calls.sites, strict=True)]) for row in theta]
    assert np.sqrt(np.mean((fit.suite.outputs(theta)[0] - truth) ** 2)) < 0.1 * NOISE
    assert all(run.params["dose"] == calls.sites[run.member, 0] for run in fit.runs)
    assert fit.kl_estimate < 0.1 and not find_doubts(fit)


def test_two_simulators_give_the_joint_posterior_within_the_budget():
    study = pair()
    fit = study.calibrate(11)
    assert 10.8 < sum(run.cost for run in fit.runs) < 11 + 1e-9
    assert_matches(draws(fit)[:, :2], *exact_moments(study, lambda t: np.r_[decay(t), np.sin(t[1] * T / 2)]))


def test_a_dear_simulator_starts_with_few_runs():
    start = next(pair().steps(30))
    assert Counter(run.simulator for run in start.runs) == {"dear": 3, "cheap": 4}


def test_a_simulator_that_teaches_nothing_is_left_alone_however_cheap():
    fit = pair(second=lambda theta, site: 1e-6 * theta[0] * T).calibrate(9.9)
    chosen = [run.simulator for run in fit.runs if run.source != "initial"]
    # It gets only what is left once the other is past affording.
    assert chosen == sorted(chosen, reverse=True) and Counter(chosen)["dear"] >= 3


def test_runs_that_end_early_are_used_and_exclude_nothing():
    rng = np.random.default_rng(0)
    study = with_gaps(lambda theta: (3.5 + 2 * theta[1] < T) | (rng.random(len(T)) < 0.1))
    fit = study.calibrate(18)
    assert fit.tables[0].gaps.any(axis=1).mean() > 0.3
    assert_matches(draws(fit), *exact_moments(study, decay))
    assert not find_doubts(fit)


@pytest.mark.parametrize("observed", [True, False])
def test_a_value_that_the_posterior_lacks_is_a_doubt_if_it_is_observed(observed):
    study = with_gaps(lambda theta: (T > 2.9) & (theta[1] > 0))
    study = study if observed else replace(study, z=np.where(T > 2.9, np.nan, study.z))
    assert ("missing_outputs" in [doubt.code for doubt in find_doubts(study.calibrate(14))]) == observed


def test_stray_mass_is_not_given_as_zero_where_nothing_looked():
    fit = population(3).calibrate(16)
    assert fit.posterior.confirmed.any() and np.isnan(fit.stray_mass)


def test_the_estimate_is_finite_when_the_latest_runs_are_too_wild_to_emulate():
    signature = Signature("y", {"t": (2,)}, T.shape, jacobian=True)
    study = Study([signature], {}, 2, lambda points: points, noisy(decay([0.5, 0.8])), NOISE)
    runs = []
    for theta, size in [([0.5, 0.8], 1), ([0.55, 0.75], 1), ([2, -2], 1e6), ([-2, -2], 1e6), ([2, 2], 1e6)]:
        theta = np.array(theta, float)
        jacobian = np.column_stack([decay(theta + h) - decay(theta - h) for h in 1e-6 * np.eye(2)]) / 2e-6
        run = requested_run(signature, len(runs), Request("y", theta, np.empty(0), "initial"), 0)
        runs.append(replace(run, status="ok", output=size * decay(theta), jacobian=size * jacobian))
    fit = Planner(study, [signature]).assess(runs, {})
    assert sorted(fit.emulators["y"].ids) == [0, 1]
    assert np.isfinite(fit.kl_estimate) and np.isfinite(fit.worst_error)


def test_a_pointwise_simulators_error_bars_hold_far_from_the_posterior():
    x = np.linspace(0.3, 4, 6)
    box = Box(lambda x, t: t[:, :1] * np.sin(t[:, 1:] * x), x, [(0.5, 3), (0.3, 2.5)], [1.5, 1.0], 0.08, pointwise=True)
    theta = box.grid(15)
    mean, variance = box.calibrate(32, batch=4).emulators["y"].predict({"theta": theta})
    assert np.mean(np.abs(mean - box.code(x, theta)) < 1.96 * np.sqrt(variance)) > 0.85
