"""The library's own cost, as ratios to plain PyMC measured in the same run.

python benchmarks/speed.py gradients step members pruning cold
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
import pytensor
import pytensor.tensor as pt
import yardstick
from threadpoolctl import threadpool_limits

import pymc_adaptcal as ac
from pymc_adaptcal.design.paper.criterion import Improvement
from pymc_adaptcal.model._backend.linker import NUMPY
from pymc_adaptcal.model._backend.machine_code import in_machine_code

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


def with_pm_gp(problem, runs):
    """The model with a `pm.gp` of fixed hyperparameters, conditioned on the runs."""
    inputs, outputs = np.hstack([runs["x"], runs["theta"]]), runs["output"].values
    with pm.Model() as model:
        tau = pm.Uniform("tau", 0, 1, shape=3)
        field = pt.concatenate([problem.sites, pt.tile(tau, (60, 1))], axis=1)
        gp = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(1.0), cov_func=pm.gp.cov.Matern52(6, ls=np.full(6, 0.7)))
        mean, cov = gp._predict_at(field, given={"X": inputs, "y": outputs, "sigma": pm.gp.cov.WhiteNoise(1e-3)})
        pm.MvNormal("z", mean, cov + problem.noise**2 * np.eye(60), observed=problem.data)
    return model


def on_numpy(inputs, outputs):
    return pm.compile(inputs, outputs, mode=NUMPY)


def gradient_of(model, compiler):
    """A function that takes the model's log density and gradient at a point near the prior's centre."""
    density, rng = pm.pytensorf.rewrite_pregrad(model.logp()), np.random.default_rng(0)
    point = [rng.normal(0, 0.2, model.values_to_rvs[value].type.shape) for value in model.value_vars]
    start = time.process_time()
    function = compiler(model.value_vars, [density, *pytensor.grad(density, model.value_vars)])
    assert all(np.isfinite(result).all() for result in function(*point))
    print(f"  ({compiler.__name__} was ready in {time.process_time() - start:.1f} s)", flush=True)
    function.trust_input = True
    return lambda: function(*point)


def arithmetic(count):
    """A product of square matrices with this many multiplications: as fast as the machine can do them."""
    matrix = np.ones((round(count ** (1 / 3)),) * 2)
    return lambda: matrix @ matrix


def timed(tasks, rounds=15, seconds=0.02):
    """The median microseconds of each task. They take turns, so that other work on the machine slows all alike."""
    times = np.zeros((rounds, len(tasks)))
    repeats = np.full(len(tasks), 3)
    for row, (column, task) in itertools.product(range(rounds), enumerate(tasks.values())):
        start = time.process_time()
        for _ in range(repeats[column]):
            task()
        times[row, column] = (time.process_time() - start) / repeats[column]
        repeats[column] = max(3, seconds / times[row, column])
    return dict(zip(tasks, 1e6 * np.median(times, axis=0), strict=True))


def gradients():
    """The paper's pointwise case, with M runs at n sites."""
    problem = paper_problems.six_dimensional(0)
    m, n = 300, 60
    calibration = ac.Calibration(problem.model, initial=m, random_seed=0).run(m, progressbar=False)
    surrogate = calibration.surrogate_model()
    times = timed(
        {
            "pm.gp": gradient_of(with_pm_gp(problem, calibration.runs), pm.compile),
            "on NumPy": gradient_of(surrogate, on_numpy),
            "compiled": gradient_of(surrogate, in_machine_code),
            # The sums by site, the products with the sites' correlations, and the covariance's inverse.
            "bare arithmetic": arithmetic(m**2 + 2 * m * n + 4 * n**3 + n**3 / 2),
        }
    )
    for label, own in times.items():
        print(f"{label}: {own:.0f} µs, {times['pm.gp'] / own:.1f} times as fast as pm.gp")


def step():
    wave = ac.Calibration(paper_problems.two_dimensional(np.arange(1, 10) / 10, 0).model, random_seed=0)
    wave.run(10, progressbar=False)
    start = time.process_time()
    wave.run(30, progressbar=False)
    print(f"one design step: {1e3 * (time.process_time() - start) / 20:.0f} ms")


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
    models = {count: population(count) for count in (20, 200)}
    for compiler in (on_numpy, in_machine_code):
        few, many = timed({count: gradient_of(model, compiler) for count, model in models.items()}).values()
        print(f"{compiler.__name__}: 20 members {few:.0f} µs, 200 members {many:.0f} µs, ratio {many / few:.1f}")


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
    measures = {function.__name__: function for function in (gradients, step, members, pruning, cold)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measures", nargs="+", choices=measures)
    print("PyMC", pm.__version__)
    with threadpool_limits(1):
        for name in parser.parse_args().measures:
            measures[name]()
