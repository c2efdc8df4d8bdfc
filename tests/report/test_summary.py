import copy
import re

import numpy as np
import pytest
from pymc_adaptcal.report.access import read_group
from scipy.optimize import curve_fit

import pymc_adaptcal as ac
from tests.report.cases import NOISE, TIMES, calibrated, decay, errors


def codes(findings):
    return [finding.code for finding in findings]


def numbers(pattern, text):
    return [float(number) for number in re.search(pattern, text).groups()]


def with_facts(idata, **facts):
    changed, group = copy.deepcopy(idata), read_group(idata, "emulator")
    changed["emulator"] = group.assign({f"facts.{name}": (f"basins_{name}", values) for name, values in facts.items()})
    return changed


def test_a_healthy_calibration_is_trusted(loaded):
    found = ac.summary(loaded("healthy"))
    assert found.trusted
    assert "can be used" in found.verdict
    assert found.next_step.startswith("No more runs are needed")
    assert set(codes(found.remarks)) <= {"sampler"}
    assert found.figures["runs"]["ok"] == 25
    assert found.figures["error_to_noise"] < 0.1


def test_the_fit_is_that_of_least_squares(loaded):
    data = decay(TIMES, 2.0, 0.8) + errors()
    best = curve_fit(lambda t, height, rate: decay(t, height, rate), TIMES, data, [2.0, 0.8])[0]
    expected = np.sqrt(np.mean((data - decay(TIMES, *best)) ** 2)) / NOISE
    assert ac.summary(loaded("healthy")).figures["residual_to_noise"] == pytest.approx(expected, rel=0.01)


def test_too_small_a_budget(loaded):
    found = ac.summary(loaded("starved"))
    assert not found.trusted
    assert "Do not trust" in found.verdict
    assert found.doubts[0].code in ("unconfirmed", "unresolved", "outside_runs")
    assert found.next_step.startswith("Raise the budget")


def test_a_discontinuous_simulator(loaded):
    found = ac.summary(loaded("jump"))
    assert found.doubts[0].code == "discontinuity"
    size, low, high = numbers(r"by (\S+) times the noise as rate goes from (\S+) to (\S+)\. ", found.doubts[0].cause)
    assert low <= 0.8 <= high
    assert size == pytest.approx(np.sqrt(np.mean((0.08 * np.cos(5 * TIMES)) ** 2)) / NOISE, rel=0.2)
    assert "Remove the jump" in found.next_step


def test_noise_stated_ten_times_too_small(loaded):
    found = ac.summary(loaded("overstated"))
    assert found.doubts[0].code == "misfit"
    assert "noise seems stated too small" in found.doubts[0].cause
    (factor,) = numbers(r"Make the noise unknown, or (\S+) times as large", found.next_step)
    assert factor == pytest.approx(10 * np.sqrt(np.mean(errors() ** 2)) / NOISE, rel=0.1)
    assert "prior_conflict" not in codes(found.doubts)


def test_the_truth_outside_the_prior(loaded):
    found = ac.summary(loaded("excluded"))
    assert found.doubts[0].code == "prior_conflict"
    assert numbers(r"for rate above (\S+), which", found.doubts[0].cause) == [pytest.approx(2.0, abs=0.05)]
    assert found.next_step.startswith("Widen that prior")


def test_a_parameter_with_no_effect_is_a_remark(loaded):
    found = ac.summary(loaded("idle"))
    assert found.trusted
    (remark,) = [remark for remark in found.remarks if remark.code != "sampler"]
    assert remark.code == "no_effect"
    assert "idle" in remark.cause
    assert "rate" not in remark.cause
    assert "fix its value" in remark.remedy


@pytest.mark.slow
def test_parameters_that_offset_each_other_are_not_said_to_have_no_effect(loaded):
    remarks = {remark.code: remark for remark in ac.summary(loaded("confounded")).remarks}
    assert "no_effect" not in remarks
    assert "share" in remarks["unidentified"].cause


@pytest.mark.parametrize("name", ["healthy", "starved", "jump", "overstated", "excluded", "idle"])
def test_every_doubt_was_a_warning_and_nothing_else_was(fresh, name):
    idata, caught = fresh(name)
    doubts = [doubt.message for doubt in ac.summary(idata).doubts if doubt.code != "sampler"]
    assert [str(warning.message) for warning in caught if warning.category is ac.CalibrationWarning] == doubts


def test_failures_are_counted_and_quoted(loaded):
    found, status = ac.summary(loaded("logged")), loaded("logged")["design"]["status"].values
    failed = int((status == "failed").sum())
    assert failed
    assert f"{30 - failed} ok, {failed} failed" in str(found)
    assert "RuntimeError: no convergence" in next(r.cause for r in found.remarks if r.code == "failed_runs")
    assert "as the model has it" in str(found)


@pytest.mark.parametrize(
    ("facts", "said", "remedy"),
    [
        ({"r_hat": [1.0, 1.3]}, "r_hat is 1.300", "more draws"),
        ({"ess": [900.0, 12.0]}, "sample size is 12", "more draws"),
        ({"divergences": [0.0, 0.2]}, "20.0% of the draws diverged", "target_accept"),
    ],
)
def test_one_badly_sampled_basin_is_a_doubt(fresh, facts, said, remedy):
    found = ac.summary(with_facts(fresh("healthy")[0], **facts))
    assert codes(found.doubts) == ["sampler"]
    assert said in found.doubts[0].cause
    assert remedy in found.next_step


@pytest.mark.slow
def test_chains_that_are_too_short_are_a_doubt():
    assert "sampler" in codes(ac.summary(calibrated("healthy", draws=15)[0]).doubts)


@pytest.mark.slow
def test_a_single_chain_is_not_passed_as_converged():
    found = ac.summary(calibrated("healthy", chains=1)[0])
    assert "too few chains or draws for r_hat" in str(found)
    assert "sampler" in codes(found.remarks + found.doubts)


def test_it_fits_a_terminal_and_escapes_html(fresh):
    idata = copy.deepcopy(fresh("logged")[0])
    design = read_group(idata, "design")
    idata["design"] = design.assign(message=("run", ["<b>mesh</b> " * 40] * design.sizes["run"]))
    found = ac.summary(idata)
    assert max(map(len, str(found).splitlines())) <= 100
    for label in ("Next step", "Runs", "kl_estimate", "stray_mass", "Emulator", "Fit", "Sampler"):
        assert f"\n{label} " in str(found)
        assert f">{label}</th>" in found._repr_html_()
    assert "&lt;b&gt;mesh" in found._repr_html_()
    assert "<b>" not in found._repr_html_()
