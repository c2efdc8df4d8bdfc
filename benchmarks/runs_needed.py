"""The runs that each method needs for a correct posterior, and where `tol` stops.

    python benchmarks/runs_needed.py
    python benchmarks/runs_needed.py --data ../shared/yardstick --methods first tol --problems theis lynx

Without --data it has only the made-up problems. Each result is saved, so the command resumes.
"""

import argparse
import json
import logging
import time
import warnings
from functools import partial
from pathlib import Path

import made_up
import numpy as np
import other_methods
import yardstick
from scipy.stats import ks_2samp
from threadpoolctl import threadpool_limits

import pymc_adaptcal as ac

TOL = 0.05
SMALL = 10
"""The most parameters at which the score's sampling error is well below 0.1, and at which PyVBMC is run."""


def is_correct(problem, theta):
    p = len(problem.box)
    if len(theta) < 500:
        return False
    if p <= SMALL:
        return yardstick.score(problem, theta) < 0.1
    distance = ks_2samp(yardstick.reference(problem), theta, method="asymp").statistic.max()
    return distance < 0.15 and yardstick.score(problem, theta) < 0.05 * p


def first(problem, is_correct, most, seed):
    """Ours, on the draws of `sample`. To save time, that is called only once a basin is confirmed."""
    calibration = ac.Calibration(yardstick.model(problem), random_seed=seed)
    for budget in other_methods.ladder(len(problem.box) + 2, 1.08, most):
        fit = yardstick.state(calibration.run(budget, progressbar=False))
        if fit.posterior.confirmed.any() and is_correct(sampled(calibration)):
            return budget
    return None


def tol(problem, is_correct, most, seed):
    """Where ours stops by itself, or None if the posterior is not correct there."""
    calibration = ac.Calibration(yardstick.model(problem), random_seed=seed).run(most, tol=TOL, progressbar=False)
    return calibration.runs.sizes["run"] if is_correct(sampled(calibration)) else None


def sampled(calibration):
    return yardstick.draws(calibration.sample(progressbar=False, cores=1))


METHODS = {
    "first": (first, 1000),
    "tol": (tol, 1000),
    "dfols": (other_methods.dfols, 3000),
    "esmda": (other_methods.esmda, 3000),
    "pyvbmc": (other_methods.pyvbmc, 200),
}
"""Each with the most runs that it may take."""


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of the problems with real data")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    problems = (yardstick.load(args.data, ["bruno"]) if args.data else {}) | made_up.problems()
    (folder := yardstick.RESULTS / "runs").mkdir(exist_ok=True)
    for name in args.problems or problems:
        problem, cells, start = problems[name], [], time.process_time()
        for label in args.methods:
            if label == "pyvbmc" and len(problem.box) > SMALL:
                continue
            (method, most), counts = METHODS[label], []
            for seed in range(args.seeds):
                if not (path := folder / f"{name}-{label}-{seed}.json").exists():
                    path.write_text(json.dumps(method(problem, partial(is_correct, problem), most, seed)))
                counts.append(json.loads(path.read_text()) or np.inf)
            cells.append(f"{label} {np.median(counts):g} {counts}".replace("inf", "never"))
        print(
            f"{name}, p = {len(problem.box)}:", "; ".join(cells), f"({time.process_time() - start:.0f} s)", flush=True
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable()
    with threadpool_limits(1):
        main()
