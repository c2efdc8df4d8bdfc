"""What `Discrepancy` costs: in time as the points grow, and in width when the simulator is right.

python benchmarks/model_error.py speed
python benchmarks/model_error.py width [--sets 20]
"""

import argparse
import logging
import time
import warnings

import numpy as np
import pymc as pm

import pymc_adaptcal as ac
from pymc_adaptcal.model._backend.density import Density


def decay(x, height, rate):
    return height * np.exp(-rate * x)


def build(count, seed, discrepancy=True):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 1, count))
    data = rng.normal(decay(x, 2.0, 3.0), 0.015)
    with pm.Model() as model:
        y = ac.Simulator("y", decay, [pm.LogNormal("height", 0.7, 0.7), pm.LogNormal("rate", 1.1, 0.7)], x=x)
        if discrepancy:
            ac.Discrepancy("z", y, x=x, observed=data)
        else:
            pm.Normal("z", y, pm.HalfNormal("z_noise", data.std()), observed=data)
    return model


def speed():
    """Of one gradient of the density that is sampled, by the best of several tries."""
    seconds = {}
    for count in (1000, 10_000):
        calibration = ac.Calibration(build(count, 0), random_seed=0).run(12, progressbar=False)
        density, tries = Density(calibration.surrogate_model(), {}, {}), []
        for _ in range(30):
            start = time.process_time()
            assert np.isfinite(density(density.start)[0])
            tries.append(time.process_time() - start)
        seconds[count] = min(tries)
        print(f"{count:6} points: {1000 * seconds[count]:.1f} ms")
    print(f"ratio {seconds[10_000] / seconds[1000]:.1f}")


def width(sets):
    """Each parameter's 90% interval with a discrepancy, over that with independent noise."""
    ratios = []
    options = {"draws": 400, "tune": 200, "chains": 1, "until_converged": False, "progressbar": False}
    for seed in range(sets):
        flexible = ac.Calibration(build(40, seed), random_seed=seed).run(14, progressbar=False).sample(**options)
        plain = ac.Calibration(build(40, seed, False), random_seed=seed).add_runs(flexible).sample(**options)
        ends = [
            [np.quantile(r["posterior"][name], [0.05, 0.95]) for name in ("height", "rate")] for r in (flexible, plain)
        ]
        ratios.append(np.divide(*np.ptp(ends, axis=2)))
        print(f"data set {seed}: {ratios[-1].round(2)}", flush=True)
    print(f"medians {np.median(ratios, axis=0).round(2)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["speed", "width"])
    parser.add_argument("--sets", type=int, default=20)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    speed() if arguments.study == "speed" else width(arguments.sets)
