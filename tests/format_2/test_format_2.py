"""The stores and results that release 0.2 wrote, one for each shape of simulator, open whole and go on."""

import json
import lzma
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.report.earlier_runs import runs_in
from pymc_adaptcal.spec.identity import identify
from pymc_adaptcal.spec.signature import Signature
from tests.format_2 import released


def unpacked(case, suffix, folder):
    path = folder / f"{case}.{suffix}"
    path.write_bytes(lzma.decompress(Path(__file__).with_name(f"{path.name}.xz").read_bytes()))
    return path


@pytest.mark.parametrize("case", released.BUDGETS)
def test_they_read_as_they_did(case, tmp_path):
    then = json.loads(unpacked(case, "json", tmp_path).read_text())
    now = released.readings(unpacked(case, "db", tmp_path), az.from_netcdf(str(unpacked(case, "nc", tmp_path))))
    assert (now["table"], now["doubts"]) == (then["table"], then["doubts"])
    assert now["figures"] == pytest.approx(then["figures"], rel=0.01, abs=1e-3)
    for name in ("medians", "predict"):
        np.testing.assert_allclose(now[name], then[name], rtol=1e-10)


@pytest.mark.parametrize(
    "case", [case if case == "whole" else pytest.param(case, marks=pytest.mark.slow) for case in released.BUDGETS]
)
def test_the_unchanged_script_goes_on_unaccused(case, tmp_path):
    before = ac.Store(store := unpacked(case, "db", tmp_path)).runs
    with warnings.catch_warnings(action="error", category=ac.CalibrationWarning):
        ac.Calibration(released.model(case), store=store).run(released.BUDGETS[case] + 5, progressbar=False)
    after = ac.Store(store).runs
    assert after[: len(before)] == before
    assert {run.status for run in after[len(before) :]} == {"ok"}


@pytest.mark.parametrize("suffix", ["db", "nc"])
def test_their_runs_carry_over_to_a_grown_study(suffix, tmp_path):
    path = unpacked("jacobian", suffix, tmp_path)
    before = path.read_bytes()
    parameters, x = {"a": (), "rise": (), "k": ()}, np.r_[0, released.X]
    grown = Signature("y", parameters, (6,), x, jacobian=True)
    source = path if suffix == "db" else az.from_netcdf(str(path))
    runs = runs_in(source, [grown], {"y": identify(grown)}, {"rise": 0})[0]
    # One more run failed after the result was saved.
    assert [run.status for run in runs] == ["ok"] * 5 + ["failed"] * (suffix == "db")
    for run in runs[:5]:
        output, jacobian = released.sloped(released.X, run.params["a"], run.params["k"])
        np.testing.assert_allclose(run.output, np.r_[np.nan, output])
        np.testing.assert_allclose(run.jacobian[1:, [0, 2]], jacobian)
    assert path.read_bytes() == before
