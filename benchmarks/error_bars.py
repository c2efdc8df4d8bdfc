"""How often the emulator's 95% intervals hold the outputs at draws from the prior, with and without their widening.

    python -m benchmarks.error_bars FOLDER

FOLDER holds the problems with real data. Each is calibrated with 3(p + 1) runs and with 8(p + 1).
"""

import sys
from dataclasses import replace

import numpy as np

import pymc_adaptcal as ac
from benchmarks import yardstick
from pymc_adaptcal.emulator.gp.widening import Widening


def held(emulator, theta, outputs):
    mean, variance = emulator.predict({"theta": theta})
    return np.mean(np.abs(outputs - mean) < 1.96 * np.sqrt(variance))


if __name__ == "__main__":
    shares, rng = [], np.random.default_rng(0)
    for name, problem in yardstick.load(sys.argv[1]).items():
        theta = rng.uniform(problem.lo, problem.hi, (300, len(problem.box)))
        outputs = problem.f(np.atleast_2d(problem.x), theta)
        finite = np.isfinite(outputs).all(axis=1)
        calibration = ac.Calibration(yardstick.model(problem), random_seed=2)
        for runs in (3 * (len(problem.box) + 1), 8 * (len(problem.box) + 1)):
            emulator = calibration.run(runs, progressbar=False).emulator
            narrow = replace(emulator, process=replace(emulator.process, widening=Widening()))
            shares.append([held(own, theta[finite], outputs[finite]) for own in (emulator, narrow)])
            print(f"{name}, {runs} runs: {shares[-1][0]:.0%}, and {shares[-1][1]:.0%} without", flush=True)
    widened, narrow = np.transpose(shares)
    print(f"Mean {widened.mean():.0%}, least {widened.min():.0%}. Without: {narrow.mean():.0%} and {narrow.min():.0%}.")
