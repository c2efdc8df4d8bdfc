"""The examples. benchmarks/real_models.py compares them all with their reference posteriors."""

import arviz as az
import pytest

import pymc_adaptcal as ac
from examples import ball_drop, curves, flu, indometh, lynx, theis
from pymc_adaptcal.model.graph.form import Form
from pymc_adaptcal.model.graph.snapshot import Snapshot


@pytest.mark.slow
def test_theis_finds_the_published_aquifer(shared):
    model, options = theis.build(shared / "data/oude_korendijk.csv"), {"chains": 2, "cores": 1, "tune": 500}
    idata = ac.calibrate(30, strategy="A", model=model, random_seed=1, progressbar=False, sample_kwargs=options)
    k, ss = (idata["posterior"][name].values for name in ("k", "ss"))
    assert k.mean() == pytest.approx(66.1, abs=0.3)
    assert k.std() == pytest.approx(1.7, abs=0.2)
    assert ss.mean() == pytest.approx(2.54e-5, rel=0.02)
    assert max(az.rhat(k), az.rhat(ss)) < 1.01


@pytest.mark.parametrize(
    ("build", "marginal"),
    [
        (lambda data: lynx.build(data / "lynx_hare.csv"), True),
        (lambda data: flu.build(data / "boarding_school_flu.csv"), False),
        (lambda data: ball_drop.build(data / "ball_drop.csv", True), True),
        (lambda data: curves.build(), True),
        (lambda data: indometh.build(), False),
    ],
)
def test_an_example_runs_and_takes_its_form(shared, uncompiled, build, marginal):
    model = build(shared / "data")
    assert Form(Snapshot(model)).marginal == marginal
    assert (ac.Calibration(model, random_seed=1).run(3, progressbar=False).runs["status"] == "ok").all()
