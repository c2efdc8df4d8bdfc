"""What each of the design's heuristics buys, with one switched off at a time.

    python benchmarks/ablation.py ../shared/yardstick accuracy pointwise search

`accuracy` and `pointwise` are errors at a small budget. `search` is the runs until one fits the data, where the first
descent often ends in a false basin. Each result is saved, so the command resumes.
"""

import argparse
import json
import logging
import warnings
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pymc as pm
import yardstick
from threadpoolctl import threadpool_limits

import pymc_adaptcal as ac
from pymc_adaptcal import settings

ACCURACY = {
    "local start": {"FIRST_STEP": 0.0},
    "limit on a step": {"MAX_STEP": np.inf},
    "steep directions": {"STEEPNESS_POWER": 0.0},
    "doubt of those directions": {"FREE_DIRECTIONS": np.inf},
    "own lengths": {"LENGTH_SD": 1e-3},
    "warps": {"WARP_SD": 0.0},
    "weighted evidence": {"FOCUS_POWER": 0.0},
    "bent draws": {"BENDS": 0},
    "shrunk candidates": {"STRETCHES": (0.0,), "INWARD_STRETCHES": (0.0,)},
    "fresh searches": {"SEARCH_GROWTH": 1e9},
    "the sampler's closer barrier": {"MIN_TAIL": np.inf},
}
POINTWISE = {name: ACCURACY[name] for name in ("own lengths", "warps", "shrunk candidates", "fresh searches")}
SEARCH = {
    "restarts": {"RESTART_GAIN": 1e9},
    "mirror images": {"MIRRORS": 0, "FOLDED_MIRRORS": 0},
    "sweeps": {"FOLDED_SWEEPS": 0},
    "runs at the stray mass": {"STRAYS": 0},
    "limit on a step": ACCURACY["limit on a step"],
    "early end of a restart": {"RESTART_GAIN": 1e-9},
    "search where little is explained": {"UNEXPLAINED": np.inf},
    "scouts short of the tails": {"CROWDED": 1.0},
    "slowness": {"SLOW": 1e9},
}
RUNS_PER_PARAMETER = 4.5
MOST = 150
HARD = ["hymod", "boehm", "frame", "bruno", "darcy32"]


def accuracy(problem, seed):
    budget = problem.budget if problem.name in HARD else round(RUNS_PER_PARAMETER * len(problem.box))
    calibration = ac.Calibration(yardstick.model(problem), random_seed=seed).run(budget, progressbar=False)
    if len(problem.box) <= settings.MAX_SMC_DIMENSIONS:
        return yardstick.score(problem, yardstick.particles(calibration))
    return yardstick.score(problem, yardstick.draws(calibration.sample(chains=2, cores=1, progressbar=False)))


def pointwise(make, seed):
    from score import build, true_kl

    calibration = ac.Calibration(build(problem := make(seed))[0], random_seed=seed)
    return true_kl(problem, calibration.run(problem.budget, progressbar=False).emulator)


def ringing(x, theta):
    return theta[0] * np.exp(-theta[1] * x) * np.sin(theta[2] * x + theta[3])


def peaks(x, theta):
    return np.exp(-(((x - theta[0]) / theta[1]) ** 2)) + 0.6 * np.exp(-(((x - theta[2]) / theta[3]) ** 2))


CURVES = {
    f"{curve.__name__}, {'known' if known else 'unknown'} noise": (curve, np.array(box).T, known)
    for curve, box in [(ringing, [(0.5, 3), (0, 0.5), (1, 9), (-3, 3)]), (peaks, [(0, 6), (0.2, 0.8)] * 2)]
    for known in (True, False)
}


def search(case, seed):
    (curve, (low, high), known), rng, x, noise = case, np.random.default_rng(seed), np.linspace(0, 6, 40), 0.03
    z = curve(x, low + rng.uniform(0.05, 0.95, len(low)) * (high - low)) + rng.normal(0, noise, len(x))
    with pm.Model() as model:
        y = ac.Simulator("y", curve, {"theta": pm.Uniform("theta", low, high)}, x=x)
        pm.Normal("z", y, noise if known else pm.HalfNormal("noise", 1), observed=z)
    calibration = ac.Calibration(model, random_seed=seed)
    for step in calibration.steps(MOST, progressbar=False):
        if (((calibration.runs["output"].values - z) / noise) ** 2).sum(axis=1).min() < 3 * len(x):
            return step.runs
    return MOST


def saved(measure, label, changes, name, problem, seed):
    path = yardstick.RESULTS / "ablation" / f"{measure.__name__} {label} {name} {seed}.json"
    if not path.exists():
        with patch.multiple(settings, **changes) if changes else nullcontext():
            value = measure(problem, seed)
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(value))
    return json.loads(path.read_text())


def compare(measure, switches, problems, seeds):
    """Geometric means of the ratios to the same cases with everything on."""

    def logs(label, changes):
        return np.log([[saved(measure, label, changes, *item, seed) for seed in seeds] for item in problems.items()])

    def each(values):
        return ", ".join(f"{name} {np.exp(row.mean()):.2g}" for name, row in zip(problems, values, strict=True))

    print("With everything:", each(base := logs("nothing", {})), flush=True)
    for label, changes in switches.items():
        ratios = logs(label, changes) - base
        margin = 2 * np.sqrt(ratios.var(axis=1, ddof=1).mean() / ratios.size)
        low, ratio, high = np.exp(ratios.mean() + np.array([-margin, 0, margin]))
        print(f"Without {label}: {ratio:.2f} ({low:.2f} to {high:.2f}); {each(ratios)}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("yardstick", type=Path, help="the folder of problems.py")
    parser.add_argument("studies", nargs="+", choices=["accuracy", "pointwise", "search"])
    parser.add_argument("--seeds", type=int, default=5)
    args = parser.parse_args()
    problems = yardstick.load(args.yardstick, HARD)
    if "accuracy" in args.studies:
        compare(accuracy, ACCURACY, problems, range(args.seeds))
    if "pointwise" in args.studies:
        compare(pointwise, POINTWISE, yardstick.source().POINTWISE, range(args.seeds))
    if "search" in args.studies:
        compare(search, SEARCH, CURVES, range(args.seeds))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable()
    with threadpool_limits(1):
        main()
