"""The solves that a population needs as it grows. The data are made up.

    python benchmarks/members_runs.py --members 20 200

A design is done once `kl_estimate`, summed over all members, is below 0.1 and real runs agree: their error at draws
from the members' posteriors is below a tenth of the noise.
"""

import argparse
import time

import numpy as np
import pymc as pm

import pymc_adaptcal as ac

HOURS, TYPICAL, NOISE = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]), np.array([0.5, -2.4, -0.8]), 0.7


def concentration(hours, theta):
    absorption, elimination, volume = theta
    size = 4.5 * absorption / (volume * (absorption - elimination))
    return size * (np.exp(-elimination * hours) - np.exp(-absorption * hours))


def solves_needed(count, seed):
    rng = np.random.default_rng(seed)
    truth = np.exp(TYPICAL + [0.6, 0.15, 0.15] * rng.standard_normal((count, 3)))
    outputs = np.array([concentration(HOURS, theta) for theta in truth])
    with pm.Model():
        typical, spread = pm.Normal("typical", TYPICAL, 0.5), pm.HalfNormal("spread", 0.5, shape=3)
        theta = pm.math.exp(typical + spread * pm.Normal("offset", shape=(count, 3)))
        y = ac.Simulator("y", concentration, {}, each={"theta": theta}, x=HOURS)
        pm.Normal("z", y, NOISE, observed=rng.normal(outputs, NOISE))
        calibration = ac.Calibration(random_seed=seed)
    for step in calibration.steps(150, progressbar=False):
        # Each member's true values are one draw from its posterior.
        error = np.sqrt(np.mean((calibration.emulator.predict({"theta": truth})[0] - outputs) ** 2)) / NOISE
        if step.kl_estimate < 0.1 and error < 0.1:
            return step.runs, error
    return "over 150", error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--members", type=int, nargs="+", default=[20, 200])
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    for count in arguments.members:
        for seed in range(arguments.seeds):
            start = time.process_time()
            runs, error = solves_needed(count, seed)
            seconds = time.process_time() - start
            print(
                f"{count} members, seed {seed}: {runs} solves, error {error:.3f} of the noise, {seconds:.0f} CPU s",
                flush=True,
            )
