"""The runs that each method needs for a correct posterior, and the CPU time that it takes.

    python benchmarks/runs_needed.py ../shared/yardstick --methods kl --seeds 5
    python benchmarks/runs_needed.py ../shared/yardstick --methods A direct one-shot pyvbmc

A posterior is correct once the Gaussianised symmetric KL divergence from true draws is under 0.1. Each result
is saved, so the command resumes, and the table shows all that the folder holds.
"""

import argparse
import json
import os
import time
import warnings
from pathlib import Path

import numpy as np
import yardstick
from threadpoolctl import threadpool_limits

import pymc_adaptcal as ac

CORRECT, MOST_RUNS = 0.1, 200
METHODS = ["kl", "A", "direct", "one-shot", "pyvbmc"]


def cpu_seconds():
    return sum(os.times()[:4])


def ladder(first, growth):
    while first < MOST_RUNS:
        yield first
        first = max(first + 1, round(first * growth))
    yield MOST_RUNS


def ours(problem, method, seed):
    """The runs needed, and for the default on seed 0 the CPU time, with NUTS and without the scoring."""
    model, spent = yardstick.model(problem), 0.0
    calibration = None
    for budget in ladder(2 * len(problem.box) + 3, 1.08 if method == "kl" else 1.25):
        start = cpu_seconds()
        if method == "one-shot":
            calibration = ac.Calibration(model, initial=budget, random_seed=seed)
        calibration = calibration or ac.Calibration(model, strategy=method, random_seed=seed)
        calibration.run(budget, progressbar=False)
        spent += cpu_seconds() - start
        if yardstick.score(problem, yardstick.particles(calibration)) < CORRECT:
            if method != "kl" or seed:
                return budget, None
            start = cpu_seconds()
            calibration.sample(progressbar=False)
            return budget, spent + cpu_seconds() - start
    return None, None


class Correct(Exception):
    pass


def pyvbmc(problem, seed):
    """With its defaults, scored after each of its iterations."""
    from pyvbmc import VBMC

    np.random.seed(seed)  # noqa: NPY002
    low, width, start, seen = problem.lo, problem.hi - problem.lo, cpu_seconds(), {"runs": 0, "iterations": 0}

    def log_joint(theta):
        history = search.iteration_history["vp"]
        if history is not None and len(history) > seen["iterations"]:
            seen["iterations"] = len(history)
            if yardstick.score(problem, history[-1].sample(4000)[0]) < CORRECT:
                raise Correct
        seen["runs"] += 1
        return float(problem.loglik(theta)[0] - np.log(width).sum())

    limits = [(low + share * width)[None] for share in (0.5, 0.0, 1.0, 0.1, 0.9)]
    search = VBMC(log_joint, *limits, options={"max_fun_evals": MOST_RUNS, "display": "off"})
    try:
        correct = yardstick.score(problem, search.optimize()[0].sample(4000)[0]) < CORRECT
    except Correct:
        correct = True
    return seen["runs"] if correct else None, cpu_seconds() - start


def table(folder, problems):
    print("| problem | parameters |", " | ".join(METHODS), "| CPU s: kl | CPU s: pyvbmc |")
    for name, problem in problems.items():
        cells, times = [], []
        for method in METHODS:
            results = [json.loads(path.read_text()) for path in sorted(folder.glob(f"{name}-{method}-*.json"))]
            runs = np.median([runs or np.inf for runs, _ in results]) if results else np.nan
            cells.append(f"{runs:.0f}".replace("inf", f"over {MOST_RUNS}") + f" ({len(results)})")
            times += [f"{seconds:.0f}" for _, seconds in results[:1] if seconds]
        print("|", " | ".join([name, str(len(problem.box)), *cells, *times]), "|")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("yardstick", type=Path, help="the folder of problems.py")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=1)
    args = parser.parse_args()
    problems, folder = yardstick.load(args.yardstick), yardstick.RESULTS / "runs"
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    for seed in range(args.seeds):
        for method in args.methods:
            for name, problem in problems.items():
                if not (path := folder / f"{name}-{method}-{seed}.json").exists():
                    result = pyvbmc(problem, seed) if method == "pyvbmc" else ours(problem, method, seed)
                    path.write_text(json.dumps(result))
                    print(time.strftime("%X"), name, method, seed, *result, flush=True)
    table(folder, problems)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
