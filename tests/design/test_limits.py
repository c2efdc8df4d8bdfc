import tracemalloc

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.spec import limits


@pytest.mark.parametrize(
    ("budget", "parameters", "options", "message"),
    [
        (10**6, 2, {"shape": 5}, "runs"),
        (10, 20_001, {"shape": 5}, "parameters"),
        (10, 2, {"shape": 10**8}, "outputs"),
        (10, 130, {"shape": 10**6, "jacobian": True}, "derivatives in a run"),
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


def dear_and_cheap():
    x = np.linspace(0, 1, 5)
    with pm.Model() as model:
        k = pm.Normal("k")
        for name, cost in [("dear", 1.0), ("cheap", 0.01)]:
            y = ac.Simulator(name, lambda x, k: np.sin(k + x), [k], x=x, cost=cost)
            pm.Normal(f"z_{name}", y, 0.1, observed=np.sin(x))
    return ac.Calibration(model, random_seed=0)


def test_each_simulator_is_held_to_the_limit_by_its_own_runs(monkeypatch):
    monkeypatch.setattr(limits, "MAX_RUNS", 6)
    calibration = dear_and_cheap()
    k = np.linspace(-1, 1, 6)
    calibration.add_runs({"k": k}, np.sin(k[:, None] + np.linspace(0, 1, 5)), simulator="cheap")
    assert [run.simulator for run in calibration.ask(6)] == ["dear"] * 6
    with pytest.raises(ValueError, match="7 runs; the limit is 6"):
        calibration.ask(1)
    with pytest.raises(ValueError, match="'cheap' would have 7 runs"):
        calibration.add_runs({"k": [3.0]}, np.ones((1, 5)), simulator="cheap")


def test_a_cheap_simulator_stops_at_the_limit_and_the_other_goes_on(monkeypatch):
    monkeypatch.setattr(limits, "MAX_RUNS", 6)
    names = dear_and_cheap().run(5.9, progressbar=False).runs["simulator"].values.tolist()
    assert (names.count("dear"), names.count("cheap")) == (5, 6)
