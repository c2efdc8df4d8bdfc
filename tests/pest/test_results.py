"""`adaptcal pest`, and the reports by group."""

import shutil
import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.report.tables import table_rows
from tests.pest import toy
from tests.shell import run

slow = pytest.mark.slow
COMMAND = [sys.executable, "-m", "pymc_adaptcal.cli", "pest"]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    path = toy.write(tmp_path_factory.mktemp("pest"), toy.classic(more="++forecasts(q2)"))
    printed = run(*COMMAND, path, "--budget", 14, "--workers", 2, "--seed", 0)
    return path, printed, az.from_netcdf(shutil.copy(path.with_suffix(".nc"), tmp_path_factory.mktemp("result")))


def exact():
    """The mean and covariance of (log₁₀ k1, r). The bounds are far from the posterior."""
    slopes = np.array([[1, -0.5], [1, -1], [0, -200]]) * np.array([[10], [10], [0.1]])
    data = (np.array([2.6, 3.9, 460]) - toy.outputs(1.0, 0.0)[[0, 1, 3]]) * [10, 10, 0.1]
    cov = np.linalg.inv(slopes.T @ slopes + np.diag([1, 1 / 4]))
    return cov @ (slopes.T @ data + [1, 3 / 4]), cov


@slow
def test_the_posterior_is_the_exact_one(case):
    _, printed, idata = case
    mean, cov = exact()
    sd = np.sqrt(cov.diagonal())
    k1, r = idata["posterior"]["par"].values.reshape(-1, 2).T
    # With 500 effective draws, a mean is within 0.045 sds and an sd within 3%.
    assert (np.abs([np.log10(k1).mean(), r.mean()] - mean) < 0.2 * sd).all()
    assert [np.log10(k1).std(), r.std()] == pytest.approx(sd, rel=0.12)
    summary = ac.summary(idata)
    assert summary.trusted and str(summary) in printed
    assert summary.parameters["group"].to_dict() == {"k1": "cond", "r": "flux"}
    expected = 1000 * (mean[0] + np.array([0, -1.96, 1.96]) * sd[0])
    assert summary.forecasts.loc["q2"].values == pytest.approx(expected, abs=400 * sd[0])
    misses = (toy.outputs(10 ** mean[0], mean[1])[[0, 1, 3]] - [2.6, 3.9, 460]) * [10, 10, 0.1]
    assert summary.fits["data"].to_dict() == {"head": 2, "flow": 1}
    assert summary.fits["residual_to_noise"].values == pytest.approx(
        [np.hypot(*misses[:2]) / 2**0.5, abs(misses[2])], abs=0.15
    )


@slow
def test_the_ensembles_open_in_pyemu(case, pyemu):
    path = case[0]
    pst = pyemu.Pst(str(path))
    parameters = pyemu.ParameterEnsemble.from_csv(pst, str(path.with_suffix(".par.csv")))._df
    observations = pyemu.ObservationEnsemble.from_csv(pst, str(path.with_suffix(".obs.csv")))
    assert list(parameters) == pst.par_names and len(parameters) == 500
    assert parameters["k2"].values == pytest.approx(2 * parameters["k1"].values) and (parameters["s"] == 0.5).all()
    truth = toy.outputs(parameters["k1"].values, parameters["r"].values)
    assert observations._df.values == pytest.approx(truth, rel=0.01)
    assert len(observations.phi_vector) == 500
    assert "Observation groups" in path.with_suffix(".html").read_text(encoding="utf-8")


@slow
def test_a_second_call_resumes(case):
    path = case[0]
    run(*COMMAND, path, "--budget", 15, "--draws", 100)
    assert len(list(path.parent.glob("case.db.runs/run-*"))) == 15
    assert not list(path.parent.glob("case.db.runs/*/case.[nh]*"))


@slow
def test_the_plots_go_by_group(case):
    idata = case[2]
    axes = ac.plot_fit(idata)
    panels = {top.get_title("left"): top for top in axes[:, 0]}
    assert set(panels) == {"head", "flow", "future"}
    assert panels["head"].get_ylim()[1] < 10 and panels["flow"].get_ylim()[0] > 100
    assert ac.plot_fit(idata, groups="FLOW").shape == (1, 2)
    with pytest.raises(ValueError, match="no group 'lake'"):
        ac.plot_fit(idata, groups=["lake"])
    assert [ax.get_title("left") for ax in ac.plot_forecast(idata["posterior"]["obs"], idata)] == [
        f"group = {name}" for name in ("head", "flow", "future")
    ]
    assert ac.plot_design(idata, var_names="flux")[0, 0].get_ylabel() == "r"
    found = ac.sensitivity(idata, by_group=True)
    assert found["information"].sel(parameter="flux").idxmax() == "q1"
    assert found["width_ratio"].values == pytest.approx(ac.sensitivity(idata)["width_ratio"].values)
    plt.close("all")


def test_a_long_table_has_a_row_for_each_group():
    columns = {"median": np.arange(30.0), "low": -1.0, "high": 99.0, "width_ratio": 0.5, "group": ["kh", "sy"] * 15}
    rows = table_rows(pd.DataFrame(columns, [f"p{number}" for number in range(30)]))
    assert [row[:2] for row in rows] == [("kh (15 entries)", "0 to 28"), ("sy (15 entries)", "1 to 29")]


def test_a_file_of_the_users_is_not_overwritten(tmp_path):
    from pymc_adaptcal.cli.pest import open_case

    model = ac.from_pest(toy.write(tmp_path))
    (tmp_path / "case.nc").write_text("the model's forcing")
    with pytest.raises(ValueError, match=r"case\.nc exists"):
        open_case(model, tmp_path / "case", None)


def test_a_name_in_an_ensemble_is_no_formula():
    from pymc_adaptcal.cli.pest import _header

    assert list(map(_header, ["k-1", "007", "=1+1", "@a", "a;=b"])) == ["k-1", "007", "'=1+1", "'@a", "a;'=b"]


def test_without_pyemu_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyemu", None)
    with pytest.raises(ImportError, match=r"pymc-adaptcal\[pest\]"):
        ac.from_pest(toy.write(tmp_path))
