"""Faults that the summary's own tests leave out, found without sampling."""

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.diagnostics.doubts import find_doubts, find_remarks
from pymc_adaptcal.diagnostics.jumps import find_jump
from tests.report.cases import NOISE, TIMES, decay, decay_model, errors


def state_of(model, budget=30, seed=1):
    calibration = ac.Calibration(model, random_seed=seed).run(budget, progressbar=False)
    return calibration._loop.ready_state(calibration._ledger.read())


def doubts_of(model, budget=30, seed=1):
    return {doubt.code: doubt for doubt in find_doubts(state_of(model, budget, seed))}


def stepped(times, height, rate):
    """The step cuts off a quarter of the posterior."""
    return decay(times, height, rate) * (1.2 if height + 2 * rate > 3.63 else 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_an_oblique_jump_beside_the_posterior(seed):
    assert "output jumps" in doubts_of(decay_model(stepped), 40, seed)["discontinuity"].cause


def test_one_run_past_a_jump_within_the_posterior_is_enough_for_a_doubt():
    calibration = ac.Calibration(decay_model(), random_seed=1).run(12, progressbar=False)
    calibration.add_runs({"height": [2.01], "rate": [0.815]}, [stepped(TIMES, 2.01, 0.815)])
    doubts = find_doubts(calibration._loop.ready_state(calibration._ledger.read()))
    assert [doubt.cause[:7] for doubt in doubts if doubt.code == "discontinuity"] == ["Run 12 "]


@pytest.mark.slow
def test_a_jump_far_from_the_posterior_is_found_but_no_doubt():
    model = decay_model(lambda times, height, rate: decay(times, height, rate) + 0.5 * (rate > 1.2))
    heights, rates = (grid.ravel() for grid in np.meshgrid([1.0, 2.0, 3.0], [1.15, 1.25, 1.5]))
    outputs = [decay(TIMES, *pair) + 0.5 * (pair[1] > 1.2) for pair in zip(heights, rates, strict=True)]
    calibration = ac.Calibration(model, random_seed=1).run(30, progressbar=False)
    calibration.add_runs({"height": heights, "rate": rates}, outputs)
    state = calibration._loop.ready_state(calibration._ledger.read())
    assert "as rate goes from 1." in find_jump(state).description
    assert "discontinuity" not in [doubt.code for doubt in find_doubts(state)]


@pytest.mark.slow
def test_parameters_that_are_written_with_too_few_digits():
    def rounding(times, height, rate):
        return decay(times, round(height, 1), round(rate, 1))

    assert "all their digits" in doubts_of(decay_model(rounding), 40)["discontinuity"].remedy


@pytest.mark.slow
def test_a_steep_but_smooth_simulator_has_no_jump():
    def steep(times, height, rate):
        return decay(times, height, rate) + 0.3 * np.tanh((rate - 0.8) / 0.03)

    assert find_jump(state_of(decay_model(steep), 35)) is None


@pytest.mark.slow
def test_solver_noise_is_not_taken_for_a_jump():
    def rough(times, height, rate):
        return np.random.default_rng(int(1e12 * height)).normal(decay(times, height, rate), NOISE)

    doubts = doubts_of(decay_model(rough), 35)
    assert "Tighten the solver" in doubts["solver_noise"].remedy
    assert "discontinuity" not in doubts


@pytest.mark.slow
def test_a_missing_effect_is_not_blamed_on_the_noise():
    doubts = doubts_of(decay_model(lambda t, height, rate: decay(t, height, rate) + 0.15 * np.sin(3 * t)))
    assert "have a pattern" in doubts["misfit"].cause
    assert "discrepancy" in doubts["misfit"].remedy


@pytest.mark.slow
def test_a_truth_at_the_very_end_of_the_prior_is_no_doubt():
    assert "prior_conflict" not in doubts_of(decay_model(rate=2.0))


@pytest.mark.slow
@pytest.mark.parametrize(("height", "conflict"), [(0.2, True), (0.7, False)])
def test_unknown_noise_does_not_hide_a_truth_outside_the_prior(height, conflict):
    with pm.Model() as model:
        y = ac.Simulator("y", decay, [pm.Uniform("height", 0.5, 4.0), pm.Uniform("rate", 0.7, 0.9)], x=TIMES)
        pm.Normal("z", y, pm.HalfNormal("noise", 0.5), observed=decay(TIMES, height, 0.8) + errors())
    doubts = doubts_of(model)
    assert ("prior_conflict" in doubts and "height below 0.5" in doubts["prior_conflict"].cause) == conflict
    assert "misfit" not in doubts


def test_a_code_for_no_data_in_an_unobserved_output_is_remarked_on():
    def coded(times, height, rate):
        return np.r_[decay(times, height, rate), -1e30 if rate > 1.2 else height * rate]

    with pm.Model() as model:
        y = ac.Simulator("y", coded, [pm.Uniform("height", 0.5, 4), pm.Uniform("rate", 0.2, 2)], x=TIMES, shape=25)
        pm.Normal("z", y[:-1], NOISE, observed=decay(TIMES, 2.0, 0.8) + errors())
    remarks = {remark.code: remark for remark in find_remarks(state_of(model, 14))}
    assert "runs of 'y' returned values such as -1e+30" in remarks["wild_outputs"].cause
