import copy
import io
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.optimize import curve_fit

import pymc_adaptcal as ac
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.report.access import read_group
from pymc_adaptcal.report.catalogue import forecast_table
from pymc_adaptcal.report.groups import verification_group
from pymc_adaptcal.report.page import page
from pymc_adaptcal.report.schema import Verification
from pymc_adaptcal.report.tables import table_rows
from pymc_adaptcal.spec.signature import Catalogue
from tests.report.cases import NOISE, TIMES, calibrated, decay, decay_model, errors


def codes(findings):
    return [finding.code for finding in findings]


def numbers(pattern, text):
    return [float(number) for number in re.search(pattern, text).groups()]


def changed(idata, name, group):
    idata = copy.deepcopy(idata)
    idata[name] = group
    return idata


def with_chains(idata, **figures):
    figures = {"r_hat": [1.0] * 2, "ess": [900.0] * 2, "divergences": [0.0] * 2} | figures
    group = read_group(idata, "assessment").drop_dims("sampled_basin")
    return changed(idata, "assessment", group.assign({k: ("sampled_basin", v) for k, v in figures.items()}))


def test_it_is_printed_in_an_encoding_that_lacks_its_letters(loaded, monkeypatch):
    """As on Windows, when the output goes to a file."""
    summary = ac.summary(loaded("healthy"))
    monkeypatch.setattr("sys.stdout", log := io.TextIOWrapper(io.BytesIO(), "cp1251", write_through=True))
    print(summary)
    assert rb"Width \xf7 prior's" in log.buffer.getvalue()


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


@pytest.mark.slow
def test_too_small_a_budget(loaded):
    found = ac.summary(loaded("unstarted"))
    assert not found.trusted
    assert "Do not trust" in found.verdict
    assert found.doubts[0].code in ("unconfirmed", "unresolved", "outside_runs")
    assert found.next_step.startswith("Raise the budget")


@pytest.mark.slow
def test_a_discontinuous_simulator(loaded):
    found = ac.summary(loaded("jump"))
    assert found.doubts[0].code == "discontinuity"
    size, low, high = numbers(r"by (\S+) times the noise as rate goes from (\S+) to (\S+)\. ", found.doubts[0].cause)
    assert low <= 0.8 <= high
    assert size == pytest.approx(np.sqrt(np.mean((0.08 * np.cos(5 * TIMES)) ** 2)) / NOISE, rel=0.2)
    assert "Remove the jump" in found.next_step


@pytest.mark.slow
def test_noise_stated_ten_times_too_small(loaded):
    found = ac.summary(loaded("overstated"))
    assert found.doubts[0].code == "misfit"
    assert "noise seems stated too small" in found.doubts[0].cause
    (factor,) = numbers(r"Make the noise unknown, or (\S+) times as large", found.next_step)
    assert factor == pytest.approx(10 * np.sqrt(np.mean(errors() ** 2)) / NOISE, rel=0.1)
    assert "prior_conflict" not in codes(found.doubts)


@pytest.mark.slow
def test_the_truth_outside_the_prior(loaded):
    found = ac.summary(loaded("excluded"))
    assert found.doubts[0].code == "prior_conflict"
    assert numbers(r"for rate above (\S+), which", found.doubts[0].cause) == [pytest.approx(2.0, abs=0.05)]
    assert found.next_step.startswith("Widen that prior")


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unstarted", "overstated"])
def test_every_doubt_was_a_warning_and_nothing_else_was(name):
    idata, caught = calibrated(name)
    doubts = [doubt.message for doubt in ac.summary(idata).doubts]
    assert doubts
    assert [str(warning.message) for warning in caught if warning.category is ac.CalibrationWarning] == doubts


def test_failures_are_counted_and_quoted(old):
    found, status = ac.summary(old("logged")), old("logged")["design"]["status"].values
    failed = int((status == "failed").sum())
    assert failed
    assert f"{30 - failed} ok, {failed} failed" in str(found)
    assert "RuntimeError: no convergence" in next(r.cause for r in found.remarks if r.code == "failed_runs")
    assert "times the estimated noise" in str(found)


@pytest.mark.parametrize(
    ("figures", "said", "remedy"),
    [
        ({"r_hat": [1.0, 1.3]}, "r_hat is 1.300", "more draws"),
        ({"ess": [900.0, 12.0]}, "sample size is 12", "more draws"),
        ({"divergences": [0.0, 0.2]}, "20% of the draws diverged", "target_accept"),
        ({"r_hat": [1.0, np.nan]}, "could not be computed", "more draws"),
    ],
)
def test_one_badly_sampled_basin_is_a_doubt(loaded, figures, said, remedy):
    found = ac.summary(with_chains(loaded("healthy"), **figures))
    assert codes(found.doubts) == ["sampler"]
    assert said in found.doubts[0].cause
    assert remedy in found.next_step


def test_a_small_figure_is_not_printed_as_zero(loaded):
    idata = with_chains(loaded("healthy"), divergences=[0.0, 1 / 4000])
    idata["assessment"] = read_group(idata, "assessment").assign(worst_error=0.002)
    text = str(ac.summary(idata))
    assert "off by under 0.01 sds" in text
    assert "0.025% divergent" in text and "0.025% of the draws diverged" in text


def test_a_solvers_message_cannot_steer_the_terminal():
    calibration = ac.Calibration(decay_model(), random_seed=1)
    calibration.fail(calibration.ask()[0], "\n\x1b[2Jmesh tangled\nat step 3")
    found = ac.summary(calibration)
    assert r'"\x1b[2Jmesh tangled"' in str(found)
    assert np.isnan(found.figures["spent"][0]["seconds"])


def test_the_page_and_the_notebook_qualify_a_verdict_alike(loaded, monkeypatch):
    monkeypatch.setattr("pymc_adaptcal.report.page._PLOTS", {})
    idata = loaded("healthy")
    assert 'class="verdict trusted"' in page(idata, "", "")
    idata = changed(idata, "assessment", read_group(idata, "assessment").assign(stray_mass=0.7))
    assert 'class="verdict qualified"' in page(idata, "", "")
    assert "#e0a010" in ac.summary(idata)._repr_html_()


def test_it_fits_a_terminal_and_escapes_html(old):
    idata = copy.deepcopy(old("logged"))
    design = read_group(idata, "design")
    idata["design"] = design.assign(message=("run", ["<b>mesh</b> " * 40] * design.sizes["run"]))
    found = ac.summary(idata)
    assert max(map(len, str(found).splitlines())) <= 100
    for label in ("Next step", "Runs", "Accuracy", "Modes", "Emulator", "Fit", "Sampler", "Parameter"):
        assert f"\n{label} " in str(found)
        assert f">{label}</th>" in found._repr_html_()
    assert "&lt;b&gt;mesh" in found._repr_html_()
    assert "<b>" not in found._repr_html_()


def test_the_parameters_are_those_of_least_squares(loaded):
    data, table = decay(TIMES, 2.0, 0.8) + errors(), ac.summary(loaded("healthy")).parameters
    best, cov = curve_fit(lambda t, *theta: decay(t, *theta), TIMES, data, [2.0, 0.8], np.full(24, NOISE), True)
    widths = 3.92 * np.sqrt(cov.diagonal())
    assert table.index.tolist() == ["height", "rate"]
    np.testing.assert_allclose((table["median"] - best) / widths, 0.0, atol=0.05)
    np.testing.assert_allclose(table["high"] - table["low"], widths, rtol=0.12)
    np.testing.assert_allclose(table["width_ratio"], widths / (0.95 * np.array([3.5, 1.8])), rtol=0.12)
    printed = numbers(r"\nrate +(\S+) +(\S+) to (\S+) +(\S+)%", str(ac.summary(loaded("healthy"))))
    np.testing.assert_allclose(printed, table.loc["rate"] * [1, 1, 1, 100], rtol=0.02)


@pytest.mark.parametrize("label", ["k{}", "b[{}]"])
def test_two_hundred_parameters_take_a_few_rows(label):
    ratios = np.random.default_rng(0).permutation(np.linspace(0.01, 1.0, 200))
    columns = {"median": 1.0, "low": 0.0, "high": 2.0, "width_ratio": [*ratios, np.nan]}
    rows = table_rows(pd.DataFrame(columns, [*map(label.format, range(200)), "noise"]))
    assert rows[-1] == ("noise", "1.00", "0.00 to 2.00", "")
    if label == "b[{}]":
        assert rows[:-1] == [("b (200 entries)", "1 to 1", "", "1% to 100%")]
    else:
        order = [f"k{number}" for number in np.argsort(ratios)]
        assert [row[0] for row in rows[:-1]] == [*order[:6], "(188 more)", *order[-6:]]


def test_several_simulators_share_a_parameter_and_show_what_each_took(loaded):
    found = ac.summary(idata := loaded("several"))
    assert found.parameters.index.tolist() == ["near.height", "rate", "far.height"]
    np.testing.assert_allclose(found.parameters["median"], [2.0, 0.8, 1.0], atol=0.05)
    near, far = (idata[f"design_{name}"].sizes["run"] for name in ("near", "far"))
    assert found.figures["runs"]["ok"] == near + far
    assert f"near: {near} runs, cost {near}" in str(found)
    assert f"far: {far} runs, cost {far / 4:g}" in str(found)


@pytest.mark.slow
def test_each_level_shows_what_it_took(loaded):
    coarse = int((loaded("coarse")["design"]["level"] == "coarse").sum())
    assert f"coarse: {coarse} runs, cost {coarse / 8:g}" in str(ac.summary(loaded("coarse")))


def test_it_goes_by_a_verification(old):
    idata = old("starved")
    before = [code for code in codes(ac.summary(idata).doubts) if code != "sampler"]
    assert before and "as estimated" in str(ac.summary(idata))
    doubt = Doubt("verification", "Too far.", "Go on.")
    for doubts in ((), (doubt,)):
        group = verification_group(Verification(7, 0.0312, doubts, settled=tuple(before)), xr.Dataset({"a": 1}))
        found = ac.summary(changed(idata, "verification", group))
        assert codes(found.doubts) == [*codes(doubts), "sampler"]
        assert "0.031 nats from the true posterior, measured by 7 runs" in str(found)


def test_a_calibration_under_way(ran, loaded):
    found, later = ac.summary(ran("healthy")), ac.summary(loaded("healthy"))
    assert found.trusted and found.next_step.endswith("Call `sample`.")
    assert found.figures == {key: later.figures[key] for key in found.figures}
    assert "Sampler" not in str(found)


def test_a_calibration_with_no_good_run_yet():
    calibration = ac.Calibration(decay_model(), random_seed=1)
    assert "Runs         none" in str(ac.summary(calibration))
    assert ac.plot_convergence(calibration).shape == (3,)
    calibration.fail(calibration.ask(2)[0], "mesh tangled")
    found = ac.summary(calibration)
    assert not found.trusted and found.parameters is None
    assert "1 failed, 1 pending" in str(found) and "mesh tangled" in found._repr_html_()
    ac.plot_convergence(calibration)[0].figure.canvas.draw()


@pytest.mark.parametrize(
    ("stray", "verdict", "row"),
    [(0.72, "but another mode is not ruled out", "72.0% lies"), (np.nan, "no check failed", "not measured")],
)
def test_the_verdict_agrees_with_the_stray_mass(loaded, stray, verdict, row):
    idata = loaded("healthy")
    found = ac.summary(changed(idata, "assessment", read_group(idata, "assessment").assign(stray_mass=stray)))
    assert found.trusted and verdict in found.verdict and re.search(f"\nModes .*{row}", str(found))


@pytest.mark.slow
def test_model_error_is_the_headline_and_no_doubt():
    with pm.Model():
        y = ac.Simulator("y", decay, [pm.Uniform("height", 0.5, 4.0), pm.Uniform("rate", 0.2, 2.0)], x=TIMES)
        z = decay(TIMES, 2.0, 0.8) + 0.1 * np.sin(4 * TIMES) + errors()
        pm.Normal("level", y, pm.HalfNormal("noise", 0.5), observed=z)
        found = ac.summary(ac.Calibration(random_seed=1).run(18, progressbar=False))
    assert found.trusted and found.verdict.startswith("There are enough runs, but the model misses a pattern")
    assert 'ac.Discrepancy("level", y, x=x, observed=data)' in found.next_step


def test_a_parameter_is_printed_once_and_every_noise_is(loaded):
    idata = loaded("healthy")
    posterior, assessment = read_group(idata, "posterior"), read_group(idata, "assessment")
    noise = np.random.default_rng(0).gamma(5, size=(1, posterior.sizes["draw"], 6))
    posterior = posterior.assign(log_rate=np.log(posterior["draws"][..., 1]), noise=(("chain", "draw", "well"), noise))
    idata = changed(idata, "assessment", assessment.assign_attrs(free='["height", "log_rate", "noise"]'))
    text = str(ac.summary(changed(idata, "posterior", posterior)))
    assert "\nrate " in text and "log_rate" not in text and "\nnoise[5] " in text


def test_no_scale_is_hidden_among_many_parameters():
    labels = [*(f"k{i}" for i in range(30)), *(f"sd[{i}]" for i in range(6))]
    columns = {"median": 1.0, "low": 0.0, "high": 2.0, "width_ratio": [*np.linspace(0.1, 1, 30), *[np.nan] * 6]}
    assert [row[0] for row in table_rows(pd.DataFrame(columns, labels))][-6:] == labels[-6:]


def test_a_named_forecast_is_in_the_users_units(monkeypatch):
    with pm.Model():
        y = ac.Simulator("y", lambda a: np.exp([a, 2 * a]), [pm.Uniform("a", 0, 2)], shape=2, transform="log")
        pm.Normal("z", pm.math.log(y[0]), 0.01, observed=1.0)
        result = ac.Calibration(random_seed=1).run(6, progressbar=False)._interim()
    catalogue = Catalogue(("a",), ("a",), ("seen", "ahead"), forecasts=(1,))
    monkeypatch.setitem(vars(result.one(None).signature), "catalogue", catalogue)
    assert forecast_table(result)["median"].item() == pytest.approx(np.exp(2), rel=0.01)
