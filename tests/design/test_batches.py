"""`ask(n)` gives n runs, whatever the shape, the strategy or the state, and a batch uses its width."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.design import Planner
from pymc_adaptcal.diagnostics.doubts import find_doubts
from tests.box import decay

X = np.linspace(0.1, 6, 6)


def ringing(x, k, seed=None):
    scatter = 0.0 if seed is None else np.random.default_rng(seed).normal(0, 0.1, np.shape(x))
    return np.cos(3 * k * x) + scatter


SHAPES = {
    "whole": lambda k: ac.Simulator("y", None, [k], x=X),
    "pointwise": lambda k: ac.Simulator("y", None, [k], x=X, pointwise=True),
    "coarse": lambda k: ac.Simulator("y", None, [k], x=X, coarse=ac.Coarse(None, cost=0.1)),
    "stochastic": lambda k: ac.Simulator("y", None, [k], x=X, stochastic=True),
    "several": lambda k: ac.Simulator("y", None, [k], x=X) / 2 + ac.Simulator("w", None, [k], x=X, cost=0.3) / 2,
    "members": lambda k: ac.Simulator("y", None, {}, each={"k": pm.math.stack([k, pm.LogNormal("j")])}, x=X),
}


@pytest.mark.parametrize(
    ("shape", "strategy"), [*((shape, "kl") for shape in SHAPES), ("pointwise", "A"), ("pointwise", "direct")]
)
def test_every_batch_is_full(shape, strategy):
    with pm.Model():
        y = SHAPES[shape](pm.LogNormal("k"))
        pm.Normal("z", y, 0.01, observed=np.broadcast_to(ringing(X, 2.2), y.type.shape))
        calibration = ac.Calibration(strategy=strategy, random_seed=1)
    for size, answered in [(1, 1), (12, 12), (5, 4), (4, 4)]:
        runs = calibration.ask(size)
        assert len(runs) == size
        for run in runs[:answered]:
            calibration.tell(run, ringing(run.x, **run.params, seed=run.seed))


def made(fit, step):
    return [run for run in fit.runs if run.step == step]


def test_a_first_batch_stays_near_the_median_before_it_scouts():
    box = decay()
    theta = box.calibrate(20, batch=20).tables[0].inputs.theta
    offsets = np.abs((theta - box.low) / (box.high - box.low) - 0.5).max(axis=1)
    assert offsets[:9].max() < 0.32 and offsets[9:].max() > 0.4


def test_the_fit_comes_first_in_a_batch_and_the_search_takes_the_spare_places():
    sources = [run.source for run in made(decay(noise=0.001).calibrate(12, batch=6), 6)]
    assert sources == ["descent"] + ["surround"] * 5
    planner = Planner(box := decay(noise=0.001), [box.signature])
    runs = box.calibrate(3).runs
    sources = [run.source for run in planner.propose(runs, box.memory, 18, limit=None, budget=None).requests]
    assert sources == ["descent"] + ["surround"] * 14 + ["mirror", "scout", "scout"]


def test_a_free_worker_surrounds_the_descent_that_another_is_making():
    box = decay(noise=0.001)
    *runs, descent = box.calibrate(4).runs
    runs.append(replace(descent, status="pending", output=None))
    (request,) = Planner(box, [box.signature]).propose(runs, box.memory, 1, limit=None, budget=None).requests
    assert (descent.source, request.source) == ("descent", "surround")


def test_three_wide_batches_give_the_true_posterior():
    box = decay()
    fit = box.calibrate(36, batch=12)
    assert not find_doubts(fit)
    assert box.divergence(fit.emulators["y"], box.grid(60, [1.9, 0.6], [2.1, 0.8])) < 0.01
