"""How CPU time and peak memory grow with size. Each case is a whole calibration in a process of its own.

python benchmarks/scale.py outputs runs sites parameters members steps refusals
"""

import argparse
import gc
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
import pymc as pm
import pytensor
from threadpoolctl import threadpool_limits

import pymc_adaptcal as ac

STEPS = 5
# A usual case, and one at the limit. All but the last STEPS runs are space-filling.
CASES = {
    "outputs": [{"outputs": size, "runs": 50} for size in (10_000, 1_000_000)],
    "runs": [{"outputs": 50, "runs": size} for size in (200, 5000)],
    "sites": [{"sites": size, "runs": 150} for size in (50, 1000)],
    "parameters": [{"parameters": size, "outputs": 200, "runs": 100 + size} for size in (20, 200)],
    "members": [{"members": size, "parameters": 1, "outputs": 10, "runs": 30} for size in (20, 1000)],
}


def build(outputs=None, sites=None, parameters=3, members=None):
    def code(x, theta):
        return np.exp(np.cos(np.pi * np.multiply.outer(x, np.arange(parameters))) @ theta / parameters)

    x, rows = np.linspace(0, 1, sites or outputs), (members,) if members else ()
    z = code(x, np.full(parameters, 0.3)) + np.random.default_rng(0).normal(0, 0.02, (*rows, len(x)))
    with pm.Model() as model:
        theta = {"theta": pm.Uniform("theta", -1, 1, shape=(*rows, parameters))}
        arguments = {"params": {}, "each": theta} if members else {"params": theta, "pointwise": bool(sites)}
        pm.Normal("z", ac.Simulator("y", code, x=x, **arguments), pm.HalfNormal("noise", 0.1), observed=z)
    return model


def calibrate(runs, **sizes):
    start = time.process_time()
    calibration = ac.Calibration(build(**sizes), initial=runs - STEPS, random_seed=0).run(runs, progressbar=False)
    designed = time.process_time()
    idata = calibration.sample(draws=100, tune=100, chains=2, cores=1, until_converged=False, progressbar=False)
    theta = idata["posterior"]["theta"]
    miss = float(np.abs((theta.mean(("chain", "draw")) - 0.3) / theta.std(("chain", "draw"))).max())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    times = f"design {designed - start:.1f} s, sampling {time.process_time() - designed:.1f} s"
    return f"{times}, {peak:.2f} GB, truth within {miss:.1f} sd"


def steps():
    """Compilations and resident memory over 300 steps."""
    # Every compiled function is made by an instance of this class.
    maker, compiled = type(pytensor.function([], [], mode="FAST_COMPILE").maker), []
    create = maker.create
    maker.create = lambda *args, **kwargs: compiled.append(1) or create(*args, **kwargs)
    calibration, lines = ac.Calibration(build(outputs=20, parameters=2), random_seed=0), []
    for budget in (10, 110, 210, 310):
        calibration.run(budget, progressbar=False)
        gc.collect()
        lines.append(
            f"{budget} runs: {len(compiled)} compilations, {psutil.Process().memory_info().rss / 2**20:.0f} MB"
        )
    return "; ".join(lines)


def refusals():
    """Past each limit, with room for only 1 GB more."""
    cap = psutil.Process().memory_info().vms + 2**30
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    lines = []
    for runs, sizes in [
        (10**6, {"outputs": 50}),
        (50, {"outputs": 5 * 10**6}),
        (3000, {"outputs": 10**5}),
        (50, {"sites": 20_000}),
        (50, {"outputs": 50, "parameters": 50_000}),
    ]:
        start = time.process_time()
        try:
            ac.Calibration(build(**sizes)).run(runs)
        except ValueError as error:
            lines.append(f"\n  after {time.process_time() - start:.1f} s: {error}")
        else:
            raise AssertionError(f"{runs} runs of {sizes} were not refused.")
    return "".join(lines)


def quietly(function, options):
    warnings.simplefilter("ignore", ac.CalibrationWarning)
    with threadpool_limits(1):
        return function(**options)


def apart(function, **options):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(quietly, function, options).result()


if __name__ == "__main__":
    others = {"steps": steps, "refusals": refusals}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="+", choices=[*CASES, *others])
    for name in parser.parse_args().cases:
        if name in others:
            print(f"{name}: {apart(others[name])}", flush=True)
        for case in CASES.get(name, ()):
            print(f"{case}: {apart(calibrate, **case)}", flush=True)
