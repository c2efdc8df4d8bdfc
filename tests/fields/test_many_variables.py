"""Fields of many variables, against the exact posterior of a linear simulator.

The design's 256 draws give a mean to 0.06 sds, and an sd to 4%.
"""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.diagnostics.doubts import find_doubts
from tests.fields.cases import SAMPLE, Averages, assessed, drawn_fields

CASE = Averages()
slow = pytest.mark.slow


def run(model, budget, **options):
    return ac.Calibration(model, random_seed=0).run(budget, progressbar=False, **options)


def check(case, calibration, *further):
    fit = assessed(calibration)
    shift, width = case.errors(np.log(fit.reported_theta), *further)
    assert shift < 0.2
    assert width == pytest.approx(1.0, abs=0.1)
    return fit


def codes(calibration):
    return [doubt.code for doubt in find_doubts(assessed(calibration))]


@slow
@pytest.mark.parametrize("prior", ["weights", "mvnormal", "independent", "walk"])
def test_each_kind_of_prior_gives_the_true_marginals(prior):
    case = Averages(independent=prior == "independent")
    if prior == "walk":
        case.cov = 0.01 * (1.0 + np.minimum.outer(np.arange(240), np.arange(240)))
        model = case.model(lambda: pm.GaussianRandomWalk("w", sigma=0.1, init_dist=pm.Normal.dist(0, 0.1), shape=240))
    else:
        model = case.model(prior)
    calibration = run(model, 200, tol="auto")
    assert check(case, calibration).n_ok < 150
    assert not codes(calibration)


def test_too_few_runs_are_doubted_and_never_narrow_the_posterior():
    calibration = run(CASE.model(), 15)
    assert {"unconfirmed", "unresolved"} <= set(codes(calibration))
    assert CASE.errors(np.log(assessed(calibration).reported_theta))[1] > 0.96


def test_no_divergence_is_reported_since_none_is_estimated():
    calibration = run(CASE.model(), 15)
    found = ac.summary(calibration)
    assert np.isnan(found.figures["kl_estimate"])
    assert "unreliable until more runs test it" in " ".join(str(found).split())
    panel = ac.plot_convergence(calibration)[1]
    plt.close(panel.figure)
    assert panel.get_ylabel() == "worst_error (sds)"
    assert panel.lines[0].get_ydata()[-1] == pytest.approx(found.figures["worst_error"])


@slow
def test_a_simulator_that_no_plane_follows_is_doubted():
    def folded(k):
        return {name: np.sin(40.0 * values) + values for name, values in CASE.solve(k).items()}

    assert "unresolved" in codes(run(CASE.model(fn=folded), 120))


@slow
def test_data_that_no_field_fits_are_doubted():
    def biased(k):
        return CASE.solve(k) | {"seen": CASE.solve(k)["seen"] + 0.6 * (-1.0) ** np.arange(12)}

    assert {"misfit", "prior_conflict"} & set(codes(run(CASE.model(fn=biased), 100)))


@slow
def test_data_on_the_field_itself_count():
    def measured():
        field = CASE.root @ pm.Normal("w", shape=240)
        pm.Normal("cores", field[[200, 230]], 0.1, observed=[1.0, -1.0])
        return field

    check(CASE, run(CASE.model(measured), 80), np.eye(240)[[200, 230]] / 0.1, [10.0, -10.0])


@slow
def test_jacobians_need_few_runs_and_a_wrong_one_is_found():
    calibration = run(CASE.model(fn=CASE.with_jacobian, jacobian=True), 16)
    check(CASE, calibration)
    assert not codes(calibration)

    def of_logarithms(k):
        return CASE.solve(k), {"seen": -CASE.matrix[:12] / k, "ahead": CASE.matrix[12:] / k}

    assert "jacobian" in codes(run(CASE.model(fn=of_logarithms, jacobian=True), 16))


@slow
def test_a_biased_coarse_model_is_corrected():
    def coarse(k):
        return {name: 0.8 * values + 0.3 for name, values in CASE.solve(k).items()}

    fit = check(CASE, run(CASE.model(coarse=ac.Coarse(coarse, cost=0.1)), 30))
    assert sum(own.level == "fine" for own in fit.runs) <= 20


@slow
def test_runs_that_are_asked_for_singly_include_fine_ones():
    calibration = run(CASE.model(coarse=ac.Coarse(CASE.solve, cost=0.2)), 3)
    (first,), (second,) = calibration.ask(), calibration.ask()
    assert (first.level, second.level) == ("fine", "coarse")
    assert np.array_equal(first.theta, calibration.runs["theta"][14])


@slow
def test_a_prior_of_unknown_amplitude_gets_runs_that_fit():
    calibration = run(CASE.model(lambda: pm.LogNormal("sd", 0, 0.3) * (CASE.root @ pm.Normal("w", shape=240))), 94)
    assert np.median(assessed(calibration).misfits[0][-15:]) < 2 * 12
    assert not codes(calibration)


@slow
def test_runs_that_fail_or_leave_gaps_are_used_for_what_they_hold():
    def flaky(k):
        luck = np.random.default_rng(int(1e6 * k[0]))
        if luck.random() < 0.04:
            raise RuntimeError("diverged")
        return {name: np.where(luck.random(len(y)) < 0.1, np.nan, y) for name, y in CASE.solve(k).items()}

    check(CASE, run(CASE.model(fn=flaky, partial=True), 120))


@slow
def test_an_ensemble_is_taken_up_and_a_store_resumes_as_if_unbroken(tmp_path):
    k = np.exp(np.random.default_rng(0).standard_normal((40, 240)) @ CASE.root.T)
    outputs = {name: np.array([CASE.solve(row)[name] for row in k]) for name in ("seen", "ahead")}

    def start(store):
        return ac.Calibration(CASE.model(), store=store, random_seed=0).add_runs({"k": k}, outputs)

    whole = start(None).run(32, batch_size=4, progressbar=False)
    start(tmp_path / "runs.db").run(16, batch_size=4, progressbar=False)
    resumed = start(tmp_path / "runs.db").run(32, batch_size=4, progressbar=False)
    assert np.array_equal(resumed.runs["theta"], whole.runs["theta"])
    assert np.array_equal(whole.runs["theta"][:40], k)
    assert "initial" not in whole.runs["source"]
    check(CASE, resumed)
    assert len(resumed.ask(3)) == 3


@slow
def test_a_result_is_sampled_saved_reported_verified_and_forecast(tmp_path):
    calibration = run(CASE.model(noise=lambda: pm.LogNormal("sigma", np.log(CASE.noise), 0.05)), 100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ac.CalibrationWarning)  # So few draws leave r_hat high.
        calibration.sample(**SAMPLE).to_netcdf(tmp_path / "result.nc")
    idata = az.from_netcdf(tmp_path / "result.nc")
    shift, width = CASE.errors(drawn_fields(idata))
    assert shift < 0.2
    assert width == pytest.approx(1.0, abs=0.1)
    mean, cov = CASE.exact()

    def check_outputs(draws, rows):
        sds = np.sqrt(np.diag(rows @ cov @ rows.T))
        assert (np.abs(draws.mean(("chain", "draw")) - rows @ mean) < 0.3 * sds).all()
        assert draws.std(("chain", "draw")).values == pytest.approx(sds, rel=0.2)

    check_outputs(idata["posterior"]["y_ahead"], CASE.matrix[12:])
    rows = np.array([CASE.matrix[3] - CASE.matrix[8], np.full(240, 1 / 240)])
    check_outputs(ac.forecast(idata, lambda k: rows @ np.log(k), 45, shape=2, random_seed=0, progressbar=False), rows)

    found = ac.summary(calibration.verify(idata, 10, progressbar=False))
    informed = np.sum(np.linalg.svd(CASE.matrix[:12] @ CASE.root / CASE.noise, compute_uv=False) > 1.02)
    assert found.figures["informed_directions"] == ac.sensitivity(idata)["informed_directions"] == informed
    assert "verification" not in [doubt.code for doubt in found.doubts]
    assert "field" in [remark.code for remark in found.remarks]
    assert "k (240 entries)" in str(found)

    narrowing = ac.plot_field(idata, x=CASE.x)[2].lines[0].get_ydata()
    assert narrowing.mean() == pytest.approx(np.sqrt(cov.diagonal()).mean(), rel=0.1)
    with pytest.raises(ValueError, match="one or two axes"):
        ac.plot_field(idata, "sigma")
    for plot in (ac.plot_fit, ac.plot_design, ac.plot_convergence, ac.plot_validation, ac.plot_sensitivity):
        assert np.size(plot(idata))
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "strategy", "message"),
    [({"stochastic": True}, "kl", "does not work with stochastic"), ({}, "direct", "paper's strategies")],
)
def test_what_does_not_work_with_a_field_is_refused_before_any_run(options, strategy, message):
    calls = []
    with pytest.raises(ValueError, match=message):
        ac.calibrate(30, strategy=strategy, model=CASE.model(fn=lambda k, seed=0: calls.append(k), **options))
    assert not calls
