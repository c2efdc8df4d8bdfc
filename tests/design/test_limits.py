import tracemalloc

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac


@pytest.mark.parametrize(
    ("budget", "parameters", "options", "message"),
    [
        (10**6, 2, {"shape": 5}, "runs"),
        (10, 201, {"shape": 5}, "parameters"),
        (10, 2, {"shape": 10**8}, "outputs"),
        (1000, 2, {"shape": 10**5}, "numbers to hold"),
        (10, 2, {"x": np.arange(1001.0), "pointwise": True}, "distinct sites"),
        (10, 2, {"x": np.arange(100.0), "pointwise": True, "shape": (100, 50)}, "outputs per site"),
    ],
)
def test_too_large_a_problem_is_refused_before_it_costs_runs_or_memory(budget, parameters, options, message):
    calls = []
    with pm.Model() as model:
        y = ac.Simulator("y", lambda *x, theta: calls.append(theta), [pm.Normal("theta", shape=parameters)], **options)
        pm.Normal("z", y[0], 1.0, observed=np.zeros(y.type.shape[1:]))
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"{message}.*the limit is"):
        ac.calibrate(budget, model=model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not calls and peak < 200e6
