"""Kill calibrations and their workers with SIGKILL at random moments, resume them, and compare with unbroken ones.

    python benchmarks/kills.py [--kills 200] [--seed 0]

The simulator, a Python function or an external program, logs each run as its last act. A run is lost if it is in the
log and not in the final store, and repeated if it is in the log twice. A repeat is in the instant if a kill came
within 0.1 s of that last act, when the result may still have been on its way to the store. Needs `fork`.
"""

import argparse
import itertools
import logging
import multiprocessing
import os
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import pymc_adaptcal as ac

BUDGET, SECONDS, INSTANT = 16, 0.2, 0.1
COLUMNS = ("script kills", "worker kills", "calibrations", "runs", "repeated in the instant")
FAULTS = ("repeated otherwise", "lost", "failed", "designs changed")
DESIGN = ["theta", "output", "status", "source", "step", "cost"]
X = np.linspace(0.0, 2.0, 5)
SCRIPT = """
sleep "$4"
awk -v a="$1" -v b="$2" 'BEGIN { for (x = 0; x <= 2; x += 0.5) printf "%.17g\\n", a * exp(-b * x) }'
echo "$1 $2 $(date +%s.%N)" >> "$3"
"""


def function(log):
    def decay(x, a, b):
        time.sleep(SECONDS)
        output = a * np.exp(-b * x)
        with log.open("a") as file:
            print(a, b, time.time(), file=file)
        return output

    return decay


def program(log):
    args = ["sh", "-c", SCRIPT, "decay", "{{ a }}", "{{ b }}", log, SECONDS]
    return ac.Command(args, parse=lambda directory: np.loadtxt(directory / "stdout.txt"))


def calibration(simulator, folder):
    import pymc as pm

    with pm.Model():
        y = ac.Simulator("y", simulator(folder / "log"), [pm.Uniform("a", 0, 2), pm.Uniform("b", 0, 2)], x=X)
        pm.Normal("z", y, 0.05, observed=1.2 * np.exp(-0.7 * X))
        return ac.Calibration(store=folder / "runs.db", random_seed=1)


def drive(simulator, folder, workers):
    # What a killed script leaves behind, such as loky's tracker, has last words.
    os.dup2(os.open(folder / "errors", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    calibration(simulator, folder).run(BUDGET, workers=workers, progressbar=False)


def workers_of(driver):
    """Its worker processes, or its programs and their supervisors."""
    found = []
    with suppress(psutil.Error):
        for process in psutil.Process(driver.pid).children(recursive=True):
            words = " ".join(process.cmdline())
            found += [process] * any(word in words for word in ("popen_loky", "supervisor.py", "sh -c"))
    return found


def trial(simulator, workers, folder, unbroken, max_kills, rng):
    """One calibration, killed until it is complete or `max_kills` is reached."""
    counts, kills, driver = Counter(calibrations=1), [], None
    (log := folder / "log").touch()
    while driver is None or driver.exitcode != 0:
        if driver is not None and driver.exitcode not in (None, -9):
            raise RuntimeError(f"A calibration raised an error:\n{(folder / 'errors').read_text()[-3000:]}")
        if driver is None or driver.exitcode == -9:
            # A fork has PyMC imported already, so that the kills fall in the calibration.
            driver = multiprocessing.get_context("fork").Process(target=drive, args=(simulator, folder, workers))
            driver.start()
        # Most kills wait for a run to end first. On a slow machine they would otherwise all fall in the start.
        logged, patient = log.stat().st_size, rng.random() < 0.8
        while patient and log.stat().st_size == logged and driver.is_alive():
            time.sleep(0.02)
        driver.join(rng.uniform(0, 2 * SECONDS) if len(kills) < max_kills else None)
        if driver.exitcode is not None:
            continue
        victims = workers_of(driver) if rng.random() < 2 / 3 else []
        with suppress(psutil.NoSuchProcess):
            (victims[rng.integers(len(victims))] if victims else driver).kill()
            kills.append(time.time())
            counts["worker kills" if victims else "script kills"] += 1
        if not victims:
            driver.join()

    runs, log = calibration(simulator, folder).runs, np.loadtxt(log)
    kept = {tuple(row) for row in runs.theta.values[runs.status == "ok"]}
    for i, (a, b, ended) in enumerate(log):
        if (log[i + 1 :, :2] == (a, b)).all(axis=1).any():
            near = any(abs(ended - kill) < INSTANT for kill in kills)
            counts["repeated in the instant" if near else "repeated otherwise"] += 1
    counts["runs"], counts["lost"] = len(kept), len({(a, b) for a, b, _ in log} - kept)
    counts["failed"] = int((runs.status != "ok").sum())
    counts["designs changed"] = not runs[DESIGN].equals(unbroken[DESIGN])
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="shared among four kinds of calibration")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["function", "program"])
    options = parser.parse_args()
    logging.getLogger("pymc_adaptcal").setLevel(logging.WARNING)
    simulators = [each for each in (function, program) if options.only in (None, each.__name__)]
    rng, faults, share = np.random.default_rng(options.seed), 0, -(-options.kills // (2 * len(simulators)))
    print(f"| simulator | workers | {' | '.join(COLUMNS + FAULTS)} |", flush=True)
    for simulator, workers in itertools.product(simulators, (1, 2)):
        with tempfile.TemporaryDirectory() as root:
            unbroken = calibration(simulator, Path(root)).run(BUDGET, batch_size=workers, progressbar=False).runs
        total = Counter()
        while (left := share - total["script kills"] - total["worker kills"]) > 0:
            with tempfile.TemporaryDirectory() as root:
                total += trial(simulator, workers, Path(root), unbroken, left, rng)
        cells = [simulator.__name__, workers, *(total[key] for key in COLUMNS + FAULTS)]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
        faults += sum(total[key] for key in FAULTS)
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
