"""The density for which the design chooses runs is that of the rebuilt model, which is sampled."""

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal import settings
from pymc_adaptcal.model._backend.evaluator import Evaluator
from tests.model import shapes
from tests.model.zoo import COV, NOISE, X, Z, decay, priors


def noisy(x, a, b, seed, dose=1.0):
    return dose * decay(x, a, b) + 0.1 * np.random.default_rng(seed).standard_normal(np.shape(x))


def sloped(x, a, b):
    return decay(x, a, b), np.column_stack([decay(x, 1, b), -x * decay(x, a, b)])


def observed(y):
    pm.Normal("z", y, 0.1, observed=shapes.ROWS if y.ndim == 2 else Z)


def several():
    y, w = shapes.two(ac.Simulator)
    observed(y)
    pm.Normal("v", w, 0.1, observed=shapes.rise(X[:3], 0.8, 2.0) + 0.05 * NOISE[:3])


CASES = {
    "whole": lambda: observed(ac.Simulator("y", decay, priors(), x=X)),
    "correlated noise": lambda: pm.MvNormal("z", ac.Simulator("y", decay, priors(), x=X), cov=COV, observed=Z),
    "pointwise": lambda: observed(ac.Simulator("y", decay, priors(), x=X, pointwise=True)),
    "named": lambda: shapes.named(ac.Simulator),
    "several": several,
    "summed": lambda: shapes.summed_solvers(ac.Simulator),
    "members": lambda: observed(shapes.population(ac.Simulator)),
    "pooled members": lambda: shapes.pooled_members(ac.Simulator),
    "known inputs": lambda: shapes.experiments(ac.Simulator),
    "partial": lambda: observed(
        ac.Simulator("y", lambda x, a, b: decay(x, a, b)[: 6 - (b > 0.9)], priors(), x=X, partial=True)
    ),
    "coarse": lambda: observed(
        ac.Simulator("y", decay, priors(), x=X, coarse=ac.Coarse(lambda x, a, b: a / (1 + b * x / 3) ** 3, cost=0.3))
    ),
    "jacobian": lambda: observed(ac.Simulator("y", sloped, priors(), x=X, jacobian=True)),
    "stochastic": lambda: observed(ac.Simulator("y", noisy, priors(), x=X, stochastic=True)),
}


@pytest.mark.parametrize(
    ("name", "group_size"),
    [
        *(pytest.param(name, 20, marks=[] if name in ("whole", "members") else pytest.mark.slow) for name in CASES),
        ("members", 1.5),
        ("pooled members", 1.5),
    ],
)
def test_the_designs_density_is_the_rebuilt_models(name, group_size, monkeypatch):
    monkeypatch.setattr(settings, "GROUP_SIZE", group_size)
    with pm.Model():
        CASES[name]()
        calibration = ac.Calibration(random_seed=0)
    calibration.run({"stochastic": 14, "jacobian": 2}.get(name, 5), progressbar=False)
    fit = calibration._loop.ready_state(calibration._ledger.read())
    target, model = calibration._target, calibration.surrogate_model()
    points = target.draw(20, np.random.default_rng(0))[:6]
    log_prior, theta = target.evaluate(points)
    values = {value.name: value for value in model.value_vars}
    logp = Evaluator([values[value.name] for value in target.space.point.values], [model.logp()])
    theirs = np.array([logp(*target.space.point.split(point))[0] for point in points])
    ours = log_prior + fit.likelihood.log_density(theta)[0]
    assert np.ptp(ours - theirs) < 1e-5 * np.ptp(theirs)
    # So few runs leave an error that a density without it would show.
    assert np.ptp(log_prior - 0.5 * fit.likelihood.misfit(theta) - theirs) > 1e-3 * np.ptp(theirs)
