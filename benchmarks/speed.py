"""The library's own cost, as ratios to plain PyMC measured in the same run.

python benchmarks/speed.py gradients members pruning cold
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import paper_problems
import pymc as pm
import pytensor.tensor as pt
import yardstick
from pytensor.compile.mode import get_default_mode
from threadpoolctl import threadpool_limits

import pymc_adaptcal as ac
from pymc_adaptcal.design.paper.criterion import Improvement
from pymc_adaptcal.model._backend.linker import without_compiling

FORMULA = """
import arviz as az, numpy as np, pymc as pm
times = np.linspace(0.2, 6.0, 30)
def position(k, c, m):
    w = m.sqrt(m.abs(k - c**2 / 4))
    return m.exp(-c * times / 2) * (m.cos(w * times) + c / (2 * w) * m.sin(w * times))
measured = position(3.0, 0.5, np) + np.random.default_rng(1).normal(0, 0.03, 30)
with pm.Model():
    k, c = pm.LogNormal("k", np.log(2.0), 0.5), pm.Uniform("c", 0.05, 2.0)
    y = pm.Deterministic("y", position(k, c, pm.math))
    pm.Normal("z", y, pm.HalfNormal("noise", 0.2), observed=measured)
    print(az.summary(pm.sample(random_seed=1), var_names=["k", "c", "noise"]))
"""


def with_pm_gp(problem, runs, joint):
    """The model with a `pm.gp` of fixed hyperparameters: conditioned on the runs, or joint with them."""
    inputs, outputs = np.hstack([runs["x"], runs["theta"]]), runs["output"].values
    with pm.Model() as model:
        tau = pm.Uniform("tau", 0, 1, shape=3)
        field = pt.concatenate([problem.sites, pt.tile(tau, (60, 1))], axis=1)
        gp = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(1.0), cov_func=pm.gp.cov.Matern52(6, ls=np.full(6, 0.7)))
        if joint:
            noise = pm.gp.cov.WhiteNoise(np.r_[np.full(len(outputs), 1e-3), np.full(60, problem.noise)])
            gp.marginal_likelihood("all", pt.concatenate([inputs, field]), np.r_[outputs, problem.data], sigma=noise)
        else:
            mean, cov = gp._predict_at(field, given={"X": inputs, "y": outputs, "sigma": pm.gp.cov.WhiteNoise(1e-3)})
            pm.MvNormal("z", mean, cov + problem.noise**2 * np.eye(60), observed=problem.data)
    return model


def gradients():
    problem = paper_problems.six_dimensional(0)
    calibration = ac.Calibration(problem.model, initial=300, random_seed=0).run(300, progressbar=False)
    surrogate = calibration.surrogate_model()
    models = [surrogate, *(with_pm_gp(problem, calibration.runs, joint) for joint in (False, True))]
    functions = [without_compiling(lambda: surrogate.logp_dlogp_function(ravel_inputs=True, mode=get_default_mode()))]
    functions += [model.logp_dlogp_function(ravel_inputs=True) for model in models]
    times = np.zeros((41, 4))
    for row, (column, function) in itertools.product(range(len(times)), enumerate(functions)):
        function.set_extra_values({})
        points, start = np.random.default_rng(row).normal(size=((200, 200, 50, 10)[column], 3)), time.process_time()
        results = [function(point) for point in points]
        times[row, column] = (time.process_time() - start) / len(points)
        assert all(np.isfinite(gradient).all() for _, gradient in results)
    *ours, conditional, joint = np.median(times, axis=0)
    print(f"pm.gp's log density and gradient: {1e3 * conditional:.2f} ms conditioned, {1e3 * joint:.1f} ms joint")
    for label, seconds in zip(("as `sample` runs it", "compiled by PyMC"), ours, strict=True):
        ratios = f"{conditional / seconds:.1f} and {joint / seconds:.0f}"
        print(f"ours, {label}: {1e3 * seconds:.2f} ms, ratios {ratios}")

    wave = ac.Calibration(paper_problems.two_dimensional(np.arange(1, 10) / 10, 0).model, random_seed=0)
    wave.run(10, progressbar=False)
    start = time.process_time()
    wave.run(30, progressbar=False)
    step = (time.process_time() - start) / 20
    print(f"one design step: {1e3 * step:.0f} ms, or {step / conditional:.0f} pm.gp gradients")


def population(count):
    """A surrogate model of subjects with three parameters and a dose each, and unknown noise."""
    rng, hours = np.random.default_rng(0), np.linspace(0.5, 12, 10)
    doses = rng.uniform(3, 6, count)

    def level(hours, theta, dose):
        uptake, clearance, volume = np.exp(theta + np.array([0.5, -2.5, -0.7]))
        return dose / volume * (np.exp(-clearance * hours) - np.exp(-uptake * hours))

    data = [level(hours, rng.normal(0, 0.2, 3), dose) + rng.normal(0, 0.3, 10) for dose in doses]
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mean", 0, 0.3, shape=3), 0.2, shape=(count, 3))
        y = ac.Simulator("y", level, {}, x=hours, each={"theta": theta, "dose": doses})
        pm.Normal("z", y, pm.HalfNormal("noise", 1), observed=data)
    return ac.Calibration(model, initial=60, random_seed=0).run(60, progressbar=False).surrogate_model()


def members():
    functions = [
        without_compiling(lambda m=model: m.logp_dlogp_function(ravel_inputs=True, mode=get_default_mode()))
        for model in map(population, (20, 200))
    ]
    times = np.zeros((11, 2))
    for row, (column, function) in itertools.product(range(len(times)), enumerate(functions)):
        function.set_extra_values({})
        points = np.random.default_rng(row).normal(0, 0.2, (20, 4 + 3 * (20, 200)[column]))
        start = time.process_time()
        results = [function(point) for point in points]
        times[row, column] = (time.process_time() - start) / len(points)
        assert all(np.isfinite(value) for value, _ in results)
    few, many = np.median(times, axis=0)
    print(f"20 members {1e3 * few:.2f} ms, 200 members {1e3 * many:.1f} ms, ratio {many / few:.1f}")


def pruning():
    """The share of exact EI evaluations that the bound saves, on the paper's first 6-D grid."""
    grid = np.array(list(itertools.product(np.linspace(0, 1, 6), repeat=3)))
    calibration = ac.Calibration(
        paper_problems.six_dimensional(0).model, strategy="C", initial=75, emulator=ac.GP.paper(), random_seed=0
    )
    for budget in (90, 120, 150):
        state = yardstick.state(calibration.run(budget, progressbar=False))
        improvement = Improvement(
            state.likelihood, state.likelihood.expected_misfit(state.tables[0].inputs.theta[75:]).min()
        )
        improvement(grid, np.zeros(len(grid)), np.zeros(len(grid)), keep=1)
        print(f"after {budget} runs, pruning saves {1 - improvement.evaluated / len(grid):.0%}", flush=True)


def cold():
    seconds = []
    for arguments in ([Path(__file__).parents[1] / "examples" / "demo.py"], ["-c", FORMULA]):
        with tempfile.TemporaryDirectory() as cache:
            env = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
            start = sum(os.times()[2:4])
            subprocess.run([sys.executable, *arguments], env=env, check=True, capture_output=True)
            seconds.append(sum(os.times()[2:4]) - start)
    print(f"cold demo {seconds[0]:.0f} s, formula {seconds[1]:.0f} s, ratio {seconds[0] / seconds[1]:.2f}")


if __name__ == "__main__":
    measures = {function.__name__: function for function in (gradients, members, pruning, cold)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measures", nargs="+", choices=measures)
    print("PyMC", pm.__version__)
    with threadpool_limits(1):
        for name in parser.parse_args().measures:
            measures[name]()
