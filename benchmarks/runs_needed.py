"""The runs that each method needs for a correct posterior, or the CPU time that it takes.

    python benchmarks/runs_needed.py ../shared/yardstick --methods kl --seeds 5
    python benchmarks/runs_needed.py ../shared/yardstick --methods A direct one-shot pyvbmc
    python benchmarks/runs_needed.py ../shared/yardstick --cpu --seeds 3

A posterior is correct once the Gaussianised symmetric KL divergence from true draws is under 0.1. Each count
of runs is saved, so the command resumes, and the table shows all that the folder holds.
"""

import argparse
import json
import os
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pymc as pm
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


def ours(problem, method, seed, nuts=False):
    """The runs needed, and the CPU time without the scoring. With `nuts`, its draws must be correct too."""
    model, spent = yardstick.model(problem), 0.0
    calibration, p = None, len(problem.box)
    for budget in ladder(p + 2, 1.08) if method == "kl" else ladder(2 * p + 3, 1.25):
        start = cpu_seconds()
        if method == "one-shot":
            calibration = ac.Calibration(model, initial=budget, random_seed=seed)
        calibration = calibration or ac.Calibration(model, strategy=method, random_seed=seed)
        calibration.run(budget, progressbar=False)
        spent += cpu_seconds() - start
        if yardstick.score(problem, yardstick.particles(calibration)) < CORRECT:
            if not nuts:
                return budget, spent
            start = cpu_seconds()
            draws = yardstick.draws(problem, calibration.sample(progressbar=False))
            seconds = spent + cpu_seconds() - start
            if yardstick.score(problem, draws) < CORRECT:
                return budget, seconds
    return None, np.inf


class Stop(Exception):
    pass


def pyvbmc(problem, seed, most_seconds=np.inf):
    """With its defaults, scored after each of its iterations."""
    from pyvbmc import VBMC

    np.random.seed(seed)  # noqa: NPY002
    low, width = problem.lo, problem.hi - problem.lo
    seen = {"runs": 0, "iterations": 0, "start": cpu_seconds(), "correct": False}

    def score(posterior):
        before = cpu_seconds()
        seen["correct"] = yardstick.score(problem, posterior.sample(4000)[0]) < CORRECT
        seen["start"] += cpu_seconds() - before

    def log_joint(theta):
        history = search.iteration_history["vp"]
        if history is not None and len(history) > seen["iterations"]:
            seen["iterations"] = len(history)
            score(history[-1])
            if seen["correct"] or cpu_seconds() - seen["start"] > most_seconds:
                raise Stop
        seen["runs"] += 1
        return float(problem.loglik(theta)[0] - np.log(width).sum())

    limits = [(low + share * width)[None] for share in (0.5, 0.0, 1.0, 0.1, 0.9)]
    search = VBMC(log_joint, *limits, options={"max_fun_evals": MOST_RUNS, "display": "off"})
    with suppress(Stop):
        score(search.optimize()[0])
    return seen["runs"] if seen["correct"] else None, cpu_seconds() - seen["start"]


def cpu_times(problems, seeds):
    """Ours and PyVBMC's in turn. PyVBMC is cut off at twice our time, since it can go on for minutes."""
    ours(problems["theis"], "kl", 100, nuts=True), pyvbmc(problems["theis"], 100, 1.0)  # Neither pays for imports.
    print("PyMC", pm.__version__)
    for name, problem in problems.items():
        own, other, cut = np.zeros((3, len(seeds)))
        for seed in seeds:
            own[seed] = ours(problem, "kl", seed, nuts=True)[1]
            runs, other[seed] = pyvbmc(problem, seed, 2 * own[seed])
            cut[seed] = runs is None
        figures = f"ours {own.round(1)} s, PyVBMC {other.round(1)} s, cut off {cut.astype(bool)}"
        print(f"{name}: {figures}, ratio of totals {own.sum() / other.sum():.2f} (target under 1)", flush=True)


def table(folder, problems):
    print("| problem | parameters |", " | ".join(METHODS), "|")
    for name, problem in problems.items():
        cells = []
        for method in METHODS:
            results = [json.loads(path.read_text()) for path in sorted(folder.glob(f"{name}-{method}-*.json"))]
            runs = np.median([runs or np.inf for runs in results]) if results else np.nan
            cells.append(f"{runs:.0f}".replace("inf", f"over {MOST_RUNS}") + f" ({len(results)})")
        print("|", " | ".join([name, str(len(problem.box)), *cells]), "|")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("yardstick", type=Path, help="the folder of problems.py")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--cpu", action="store_true", help="time the default against PyVBMC instead")
    args = parser.parse_args()
    problems, folder = yardstick.load(args.yardstick), yardstick.RESULTS / "runs"
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    if args.cpu:
        del problems["heat"]
        return cpu_times(problems, range(args.seeds))
    for seed in range(args.seeds):
        for method in args.methods:
            for name, problem in problems.items():
                if not (path := folder / f"{name}-{method}-{seed}.json").exists():
                    result = pyvbmc(problem, seed) if method == "pyvbmc" else ours(problem, method, seed)
                    path.write_text(json.dumps(result[0]))
                    print(time.strftime("%X"), name, method, seed, result[0], flush=True)
    table(folder, problems)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
