import copy
import json
import lzma
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_adaptcal as ac
from pymc_adaptcal.report.access import read_group
from pymc_adaptcal.report.groups import read_result
from tests.report.cases import (
    CASES,
    SAMPLING,
    TIMES,
    decay,
    decay_model,
    emulator_of,
    saved_and_loaded,
    slow,
    unsampled,
)

REPORTS = [ac.summary, ac.validate, ac.plot_design, ac.plot_convergence, ac.plot_fit, ac.plot_validation]


@pytest.mark.slow
def test_the_layout(loaded):
    design, stats = (read_group(loaded("logged"), name) for name in ("design", "design_stats"))
    assert design["theta"].dims == ("run", "parameter")
    assert design["parameter"].values.tolist() == ["height", "rate"]
    assert design["output"].shape == (30, len(TIMES), 2)
    assert "x" not in design
    assert all(design[name].dims == ("run",) for name in ("status", "message", "source", "step", "seconds"))
    failed = design["status"].values == "failed"
    assert set(design["status"].values) == {"ok", "failed"}
    assert np.isnan(design["output"].values[failed]).all()
    assert np.isfinite(design["output"].values[~failed]).all()
    assert set(stats) == {"runs", "criterion", "best_misfit", "kl_estimate", "stray_mass"}
    assert list(stats.dims) == ["step"]
    assert stats["runs"].values.tolist() == np.cumsum(np.bincount(design["step"].values)).tolist()


@pytest.mark.slow
def test_pointwise_runs_have_their_sites(loaded):
    design = read_group(loaded("single"), "design")
    np.testing.assert_allclose(design["output"], np.sin(design["theta"].sel(parameter="k") * design["x"]))


def test_the_names_in_a_file(loaded):
    """They are the format. To change one, raise its number and keep a reader for this."""
    idata = loaded("several")
    assert set(map(str, read_group(idata, "assessment"))) == {
        *("kl_estimate", "stray_mass", "best_misfit", "n_data", "fixed_noise", "basin_log_mass", "basin_confirmed"),
        *("kl_limit", "worst_error"),
        *("r_hat", "ess", "divergences", "barrier_weights", "barrier_limit"),
    }
    for name in ("near", "far"):
        group = read_group(idata, f"emulator_{name}")
        assert {key for key in group if not key.startswith("emulator.")} == {
            *("theta", "components", "prior", "scale_log", "scale_center", "scale_width", "spread", "misfit"),
            *("precision", "observer", "field_index", "field_values", "field_noise", "field_residuals"),
            "field_resolution",
        }
        assert group.attrs["format"] == 2
        assert read_group(idata, f"design_{name}").attrs["simulator"] == name
    assert "emulator" not in idata and "design" not in idata


@pytest.mark.parametrize("name", ["several", *slow("members", "outputs", "single", "coarse", "jacobian", "stochastic")])
def test_a_file_gives_back_the_same_result(ran, loaded, name):
    before, after = unsampled(ran(name)), loaded(name)
    assert str(ac.summary(before)) == str(ac.summary(after))
    for simulator, own in read_result(after).simulators.items():
        xr.testing.assert_identical(*(ac.validate(idata, simulator=simulator) for idata in (before, after)))
        live = ran(name).emulators[simulator]
        np.testing.assert_allclose(own.emulator.outputs(own.prior[:5]), live.outputs(own.prior[:5]), 1e-5, 1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")
@pytest.mark.parametrize("name", ["several", "members", "outputs", "stochastic"])
def test_a_sampled_result_of_each_shape_is_used_again(ran, sampled, name):
    idata, model = saved_and_loaded(sampled(name)), CASES[name][0]()
    for simulator in ran(name).emulators:
        found = ac.predict(idata, simulator=simulator)
        for variable in found.values() if isinstance(found, xr.Dataset) else [found]:
            xr.testing.assert_allclose(variable, idata["posterior"][variable.name])
    few = idata.isel(draw=slice(50), missing_dims="ignore")
    replicates = pm.sample_posterior_predictive(few, ac.surrogate_model(idata, model), progressbar=False, random_seed=1)
    for observed, data in idata["observed_data"].items():
        draws = replicates["posterior_predictive"][observed]
        assert (abs(draws.mean(("chain", "draw")) - data) < 5 * draws.std(("chain", "draw"))).all()
    with pytest.raises(ValueError, match="another simulator"):
        ac.surrogate_model(idata, decay_model())


def test_runs_from_a_file_go_into_a_new_calibration(loaded, old):
    for idata in (loaded("healthy"), old("healthy")):
        calibration = ac.Calibration(decay_model(), random_seed=1).add_runs(idata)
        for name in ("theta", "output"):
            np.testing.assert_array_equal(calibration.runs[name], idata["design"][name])


@pytest.mark.slow
@pytest.mark.parametrize("asked", [False, True])
def test_a_result_of_added_runs_with_two_modes(tmp_path, asked):
    with pm.Model():
        y = ac.Simulator("y", None, [pm.Uniform("k", -2.0, 2.0)], shape=2)
        pm.Normal("z", y, 0.05, observed=[1.0, 2.0])
        calibration = ac.Calibration(random_seed=1)
    k = np.linspace(-2.0, 2.0, 17)
    calibration.add_runs({"k": [*k, np.nan]}, [*np.outer(k**2, [1.0, 2.0]), [np.nan, np.nan]])
    if asked:
        calibration.cancel(calibration.ask(2)[0])
    calibration.sample(progressbar=False, **SAMPLING).to_netcdf(path := str(tmp_path / "result.nc"))
    idata = az.from_netcdf(path)
    found = ac.summary(idata)
    assert found.figures["confirmed_basins"] == 2
    assert found.figures["runs"] == {"ok": 17, "failed": 1, "timeout": 0, "pending": asked, "cancelled": asked}
    assert {"no_effect", "unidentified"}.isdisjoint(remark.code for remark in found.remarks)
    assert not ac.validate(idata)["near"].sel(run=8)  # At k = 0, between the modes.
    for plot in REPORTS[2:]:
        plot(idata).flat[0].figure.canvas.draw()


@pytest.mark.parametrize("name", ["healthy", "starved", "single", "logged", "robust"])
def test_a_result_of_format_1_gives_what_its_release_gave(old, name):
    idata = old(name)
    then = json.loads(lzma.decompress((Path(__file__).with_name("format_1") / f"{name}.json.xz").read_bytes()))
    found, few = ac.summary(idata), idata.isel(draw=[0, 7], missing_dims="ignore")
    assert found.figures["runs"] == then["figures"].pop("runs")
    assert {key: found.figures[key] for key in then["figures"]} == pytest.approx(then["figures"], rel=0.01)
    assert [doubt.message for doubt in found.doubts] == then["doubts"]
    assert [remark.code for remark in found.remarks] == then["remarks"]
    checks = ac.validate(idata).isel(output=slice(None, None, 12))
    for key in ("region", "run", "near", "observed"):
        assert checks[key].values.tolist() == then["validate"].pop(key)
    for key, values in then["validate"].items():
        if key.startswith("pivot"):  # Rounding orders tied runs. `mahalanobis` sums them in any order.
            continue
        np.testing.assert_allclose(checks[key], values, rtol=0.01, atol=0.01 * ("error" in key), err_msg=key)
    np.testing.assert_allclose(ac.predict(few), then["predict"], rtol=1e-12)
    if then["predict_between"]:
        np.testing.assert_allclose(ac.predict(few, [0.2, 0.65], random_seed=1), then["predict_between"], atol=1e-4)


def test_the_emulator_of_format_1_still_predicts(old):
    mean, _ = emulator_of(old("healthy")).predict({"height": 2.0, "rate": 0.8})
    np.testing.assert_allclose(mean[0], decay(TIMES, 2.0, 0.8), atol=1e-4)
    assert {"height", "rate", "z"} <= set(ac.surrogate_model(old("healthy"), decay_model()).named_vars)


@pytest.mark.parametrize("report", [*REPORTS, ac.sensitivity, ac.predict])
def test_what_is_not_a_result_is_refused(loaded, report):
    with pytest.raises(TypeError, match="Expected the result of `calibrate`"):
        report(read_group(loaded("healthy"), "posterior"))
    with pytest.raises(ValueError, match="has no group"):
        report(xr.DataTree.from_dict({"posterior": read_group(loaded("healthy"), "posterior")}))
    later = copy.deepcopy(loaded("healthy"))
    later["assessment"] = read_group(later, "assessment").assign_attrs(format=99)
    with pytest.raises(ValueError, match="format 99"):
        report(later)


def test_reports_follow_a_thinned_result(loaded):
    whole, thinned = loaded("healthy"), loaded("healthy").isel(draw=slice(None, None, 100), missing_dims="ignore")
    medians = np.median(whole["emulator"]["theta"].values[0, ::100], axis=0)
    np.testing.assert_allclose(ac.summary(thinned).parameters["median"], medians, rtol=1e-12)
    before, after = ac.validate(whole), ac.validate(thinned)
    xr.testing.assert_equal(before["error"], after["error"])
    assert (after["distance"] > before["distance"]).any()
