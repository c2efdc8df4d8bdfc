"""Time one budget on one worker and on eight, with runs that sleep 5 to 15 s.

python benchmarks/asynchronous.py [--budget 64]
"""

import argparse
import sys
import time

import numpy as np
import pymc as pm

import pymc_adaptcal as ac

TARGET = 5
X = np.linspace(0.2, 6.0, 30)


def oscillator(x, frequency, damping):
    return np.exp(-damping * x) * np.cos(frequency * x)


def slow(x, frequency, damping):
    time.sleep(np.random.default_rng(abs(hash((frequency, damping)))).uniform(5, 15))
    return oscillator(x, frequency, damping)


def timed(budget, **execution):
    start = time.perf_counter()
    with pm.Model():
        y = ac.Simulator("y", slow, [pm.Uniform("frequency", 1, 3), pm.Uniform("damping", 0, 1)], x=X)
        pm.Normal("z", y, 0.03, observed=oscillator(X, 1.7, 0.25) + np.random.default_rng(1).normal(0, 0.03, len(X)))
        *_, last = ac.Calibration(random_seed=1).steps(budget, progressbar=False, **execution)
    seconds = time.perf_counter() - start
    print(f"{execution}: {last.runs} runs in {seconds:.0f} s, kl_estimate {last.kl_estimate:.1g}", flush=True)
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budget", type=int, default=64)
    budget = parser.parse_args().budget
    asynchronous, batches, serial = (
        timed(budget, **execution)
        for execution in ({"workers": 8, "asynchronous": True}, {"workers": 8}, {"workers": 1})
    )
    print(f"Speed-up: {serial / batches:.1f} in batches, {serial / asynchronous:.1f} asynchronous (target {TARGET}).")
    return int(serial / asynchronous < TARGET)


if __name__ == "__main__":
    sys.exit(main())
