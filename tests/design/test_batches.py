"""`ask(n)` gives n runs, whatever the shape, the strategy or the state."""

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac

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
