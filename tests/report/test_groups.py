import copy
import lzma
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc_adaptcal.report.access import read_group

import pymc_adaptcal as ac
from tests.report.cases import SAMPLING, TIMES, decay, decay_model

REPORTS = [ac.summary, ac.validate, ac.plot_design, ac.plot_convergence, ac.plot_fit, ac.plot_validation]
FORMAT_1 = Path(__file__).with_name("format_1.nc.xz")
"""Made by `python -m tests.report.cases`. Once a format is released, its file stays as it is."""


def test_the_layout(fresh):
    design, stats = (read_group(fresh("logged")[0], name) for name in ("design", "design_stats"))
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


def test_pointwise_runs_have_their_sites(fresh):
    design = read_group(fresh("single")[0], "design")
    np.testing.assert_allclose(design["output"], np.sin(design["theta"].sel(parameter="k") * design["x"]))


@pytest.mark.parametrize("name", ["healthy", "logged", "single"])
def test_a_file_gives_back_the_same_result(fresh, loaded, name):
    before, after = fresh(name)[0], loaded(name)
    for group in ("posterior", "design", "design_stats", "emulator"):
        xr.testing.assert_equal(read_group(before, group), read_group(after, group))
    assert ac.summary(before) == ac.summary(after)
    xr.testing.assert_identical(ac.validate(before), ac.validate(after))


def test_runs_from_a_file_go_into_a_new_calibration(loaded):
    calibration = ac.Calibration(decay_model(), random_seed=1).add_runs(loaded("healthy"))
    for name in ("theta", "output"):
        np.testing.assert_array_equal(calibration.runs[name], loaded("healthy")["design"][name])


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


def test_a_result_of_format_1_still_opens(tmp_path):
    (path := tmp_path / "result.nc").write_bytes(lzma.decompress(FORMAT_1.read_bytes()))
    idata = az.from_netcdf(str(path))
    mean, _ = read_emulator(idata).predict({"height": 2.0, "rate": 0.8})
    np.testing.assert_allclose(mean[0], decay(TIMES, 2.0, 0.8), atol=1e-4)
    found = ac.summary(idata)
    assert [doubt.code for doubt in found.doubts] == ["sampler"]
    assert found.figures["error_to_noise"] < 0.01
    assert all(plot(idata).flat[0].has_data() for plot in REPORTS[2:])
    assert ac.Calibration(decay_model()).add_runs(idata).runs.sizes["run"] == 25


@pytest.mark.parametrize("report", REPORTS)
def test_what_is_not_a_result_is_refused(fresh, report):
    with pytest.raises(TypeError, match="Expected the result of `calibrate`"):
        report(ac.Calibration(decay_model()))
    with pytest.raises(ValueError, match="has no group"):
        report(xr.DataTree.from_dict({"posterior": read_group(fresh("healthy")[0], "posterior")}))
    later = copy.deepcopy(fresh("healthy")[0])
    later["emulator"] = read_group(later, "emulator").assign_attrs(format=99)
    with pytest.raises(ValueError, match="format 99"):
        report(later)


@pytest.mark.parametrize("report", REPORTS[:2])
def test_reports_follow_a_thinned_result(fresh, report):
    thinned = fresh("healthy")[0].isel(draw=slice(None, None, 10))
    assert read_group(thinned, "emulator").sizes["draw"] == 50
    assert "posterior" in str(report(thinned))
