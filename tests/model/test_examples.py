"""The examples. benchmarks/real_models.py compares them all with their reference posteriors."""

import arviz as az
import numpy as np
import pytest

import pymc_adaptcal as ac
from examples import (
    ball_drop,
    catchment,
    curves,
    epidemic,
    flu,
    indometh,
    lynx,
    named_outputs,
    population,
    theis,
    two_solvers,
)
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
        (lambda data: catchment.build(catchment.read(data / "catchment.csv")), True),
        (lambda data: curves.build(), True),
        (lambda data: indometh.build(), False),
        (lambda data: population.build(), True),
    ],
)
def test_an_example_runs_and_takes_its_form(shared, uncompiled, build, marginal):
    model = build(shared / "data")
    assert Form(Snapshot(model)).marginal == marginal
    assert (ac.Calibration(model, random_seed=1).run(3, progressbar=False).runs["status"] == "ok").all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "budget", "truth"),
    [
        (two_solvers, 15, {"conductivity": 170, "stiffness": 69, "density": 2700}),
        (named_outputs, 15, {"conductivity": 8, "recharge": 8e-4}),
        (epidemic, 400, {"r0": 2.2, "recovery": 0.25}),
    ],
)
def test_an_example_is_trusted_and_covers_its_truth(example, budget, truth):
    options = {"chains": 2, "cores": 1}
    idata = ac.calibrate(budget, model=example.build(), random_seed=1, progressbar=False, sample_kwargs=options)
    assert ac.summary(idata).trusted
    for name, value in truth.items():
        draws = idata["posterior"][name].values
        assert (np.abs(draws.mean(axis=(0, 1)) - value) < 3 * draws.std(axis=(0, 1))).all(), name
