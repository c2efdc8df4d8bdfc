"""Kill serial calibrations with SIGKILL at random moments, resume them, and compare them with unbroken ones.

    python benchmarks/kills.py [--kills 50] [--seed 0]

The simulator, a Python function or an external program, logs each run as its last act. A run is lost if it is in
the log and not in the final store, and repeated if it is in the log twice. Needs `fork`.
"""

import argparse
import logging
import multiprocessing
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_adaptcal as ac

BUDGET, SECONDS = 16, 0.2
X = np.linspace(0.0, 2.0, 5)
SCRIPT = """
sleep "$4"
awk -v a="$1" -v b="$2" 'BEGIN { for (x = 0; x <= 2; x += 0.5) printf "%.17g\\n", a * exp(-b * x) }'
echo "$1 $2" >> "$3"
"""


def function(log):
    def decay(x, a, b):
        time.sleep(SECONDS)
        output = a * np.exp(-b * x)
        with log.open("a") as file:
            print(a, b, file=file)
        return output

    return decay


def program(log):
    args = ["sh", "-c", SCRIPT, "decay", "{{ a }}", "{{ b }}", log, SECONDS]
    return ac.Command(args, parse=lambda directory: np.loadtxt(directory / "stdout.txt"))


def calibrated(simulator, folder, seed):
    with pm.Model():
        y = ac.Simulator("y", simulator(folder / "log"), [pm.Uniform("a", 0, 2), pm.Uniform("b", 0, 2)], x=X)
        pm.Normal("z", y, 0.05, observed=1.2 * np.exp(-0.7 * X))
        return ac.Calibration(store=folder / "runs.db", random_seed=seed).run(BUDGET, progressbar=False).runs


def trial(simulator, root, most_kills, rng):
    """One calibration, killed until it is complete or `most_kills` is reached."""
    seed, start = int(rng.integers(2**31)), time.perf_counter()
    unbroken = calibrated(simulator, root / "unbroken", seed)
    longest, kills, folder = (time.perf_counter() - start) / 2, 0, root / "killed"
    while kills < most_kills:
        # A fork has PyMC imported already, so that the kills fall in the calibration.
        driver = multiprocessing.get_context("fork").Process(target=calibrated, args=(simulator, folder, seed))
        driver.start()
        driver.join(rng.uniform(0, longest))
        driver.kill()
        driver.join()
        if driver.exitcode == 0:
            break
        if driver.exitcode != -9:
            raise RuntimeError("A resumed calibration raised an error.")
        kills += 1
    runs = calibrated(simulator, folder, seed)
    logged = [tuple(row) for row in np.loadtxt(folder / "log")]
    kept = [tuple(row) for row in runs.theta.values[runs.status == "ok"]]
    same = runs.drop_vars("seconds").identical(unbroken.drop_vars("seconds"))
    faults = {"lost": len(set(logged) - set(kept)), "repeated": len(logged) - len(set(logged)), "changed": not same}
    return Counter(kills=kills, calibrations=1, runs=len(kept), **faults)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50, help="for each kind of simulator")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["function", "program"])
    options = parser.parse_args()
    logging.getLogger("pymc_adaptcal").setLevel(logging.WARNING)
    rng, faults = np.random.default_rng(options.seed), 0
    print("| simulator | kills | calibrations | runs | lost | repeated | designs changed |", flush=True)
    for simulator in (each for each in (function, program) if options.only in (None, each.__name__)):
        total = Counter()
        while total["kills"] < options.kills:
            with tempfile.TemporaryDirectory() as root:
                total += trial(simulator, Path(root), options.kills - total["kills"], rng)
        counts = [total[key] for key in ("kills", "calibrations", "runs", "lost", "repeated", "changed")]
        print(f"| {simulator.__name__} | {' | '.join(map(str, counts))} |", flush=True)
        faults += sum(counts[3:])
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
