"""Stochastic simulators: the runs needed beside SMC-ABC, the coverage of intervals, and convergence of "mean".

    python -m benchmarks.stochastic abc --yardstick FOLDER
    python -m benchmarks.stochastic coverage
    python -m benchmarks.stochastic mean

Our posterior is scored on the design's particles. Each line is kept in results/, and a study goes on from there.
"""

import argparse
import importlib
import json
import logging
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np

from tests.random_box import RandomBox, exact, gaussian, particles

RESULTS = Path(__file__).parent / "results"


def kept(study, key, compute):
    """What `compute` gave for this key, now or in an earlier run."""
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / f"stochastic_{study}.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    if key not in known:
        known[key] = compute()
        path.write_text(json.dumps(known))
    return known[key]


def off(draws, mean, sd):
    """The worst marginal's error, where 1 is a mean off by 0.5 sd or an sd off by a factor of 1.5."""
    ratios = np.maximum(draws.std(axis=0) / sd, 1e-9)
    return float(max(np.abs((draws.mean(axis=0) - mean) / sd).max() / 0.5, np.abs(np.log(ratios)).max() / np.log(1.5)))


def queue(theta, rng):
    """Arrivals at the rate θ₀, of which each leaves at the rate θ₁: the roots of six counts."""
    counts, stays = [0], np.exp(-theta[1])
    for _ in range(6):
        counts.append(rng.binomial(counts[-1], stays) + rng.poisson(theta[0] * (1 - stays) / theta[1]))
    return np.sqrt(counts[1:])


def coverage(args):
    limits = np.array([(5.0, 40.0), (0.1, 1.0)])

    def covered(seed):
        rng = np.random.default_rng([seed, 7])
        truth = rng.uniform(*limits.T)
        box = RandomBox(queue, limits, queue(truth, rng) + 0.2 * rng.standard_normal(6), 0.2)
        low, high = np.quantile(particles(box.calibrate(80, seed=seed)), [0.05, 0.95], axis=0)
        return ((low < truth) & (truth < high)).tolist()

    hits = np.array([kept("coverage", str(seed), lambda seed=seed: covered(seed)) for seed in range(50)])
    print(f"90% intervals cover each parameter in {hits.mean(axis=0)} of {len(hits)} data sets")
    return bool(((hits.mean(axis=0) >= 0.8) & (hits.mean(axis=0) <= 0.97)).all())


def mean(args):
    x, errors = np.linspace(0.1, 5, 20), []
    moments = lambda theta: (theta[0] * np.exp(-theta[1] * x), 0.04**2 * np.eye(20))  # noqa: E731
    box = gaussian(moments, [2, 0.7], [(0.2, 6), (0.05, 3)], 0.02, stochastic="mean")
    truth = exact(box, box.grid(60, [1.9, 0.65], [2.1, 0.75]))
    for runs in (25, 100, 400, 1600):

        def score(seed, runs=runs):
            fit = box.calibrate(runs, seed=seed)
            return [off(particles(fit), *truth), fit.kl_estimate]

        rows = [kept("mean", f"{runs} {seed}", lambda seed=seed: score(seed)) for seed in range(args.seeds)]
        errors.append(np.mean(rows, axis=0))
        print(f"{runs:5} runs: {errors[-1][0]:.2f} of the limit, kl_estimate {errors[-1][1]:.3f}", flush=True)
    return errors[-1][0] < min(0.3, errors[0][0] / 3)


def summaries(y):
    """Made for the tank: its early level, its late level, and its roughness, each in about its own sd."""
    return np.array([y[:5].mean() / 0.2, y[10:].mean() / 0.25, np.log(np.diff(y, 2).std()) / 0.22])


ABC = {
    "outbreak": [("identity", 1.2), ("identity", 2.0)],
    "tank": [("identity", 0.3), (summaries, 0.2), (summaries, 0.5)],
}
"""The summary statistics and the kernel's width that are tried."""


def smc_abc(box, statistic, epsilon, draws, seed):
    """Its draws of θ, and how many runs it made."""
    import pymc as pm

    runs = 0

    def simulate(rng, *theta_and_size):
        nonlocal runs
        runs += 1
        return box.simulate(np.array([np.ravel(value)[0] for value in theta_and_size[:-1]]), rng)

    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theta = pm.Uniform("theta", box.low, box.high)
        options = {"sum_stat": statistic, "epsilon": epsilon, "observed": box.z}
        pm.Simulator("z", simulate, *(theta[i] for i in range(len(box.low))), **options)
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        idata = pm.sample_smc(draws, chains=1, cores=1, random_seed=seed, **quiet)
    return idata["posterior"]["theta"].values[0], runs


def abc(args):
    logging.disable(logging.INFO)
    sys.path.insert(0, args.yardstick)
    shapes, seeds, met = importlib.import_module("shapes"), range(args.seeds), True
    # The yardstick hands its simulator and data to this function, which here also keeps them.
    build = shapes.random_curves
    shapes.random_curves = lambda *a, **k: (RandomBox(a[0], *a[2:5]), build(*a, **k))
    for name, settings in ABC.items():
        box, case = shapes.CASES[name]()
        truth = np.array(
            kept("truth", name, lambda case=case: [(t := case.truth()).mean(0).tolist(), t.std(0).tolist()])
        )

        def ours(runs, seed, box=box, truth=truth):
            return [runs, off(particles(box.calibrate(runs, seed=seed)), *truth)]

        def theirs(*options, box=box, truth=truth):
            draws, runs = smc_abc(box, *options)
            return [runs, off(draws, *truth)]

        trials = {f"ours, {runs} runs": (ours, runs) for runs in (50, 100, 200)}
        for (statistic, epsilon), draws in product(settings, args.draws):
            label = f"ABC, {getattr(statistic, '__name__', statistic)}, epsilon {epsilon}, {draws} draws"
            trials[label] = theirs, statistic, epsilon, draws
        needed = {ours: np.inf, theirs: np.inf}
        for label, (method, *options) in trials.items():
            rows = [kept("abc", f"{name} {label} {s}", lambda m=method, o=(*options, s): m(*o)) for s in seeds]
            runs, error = np.median(rows, axis=0)
            print(f"{name:9} {label:45} {runs:7.0f} runs, {error:.2f} of the limit", flush=True)
            needed[method] = min(needed[method], runs if error < 1 else np.inf)
        print(f"{name:9} within the limit: ours at {needed[ours]} runs, ABC at {needed[theirs]}")
        met &= np.isfinite(needed[ours]) and 10 * needed[ours] <= needed[theirs]
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["abc", "coverage", "mean"])
    parser.add_argument("--yardstick", help="the folder that holds shapes.py")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--draws", type=int, nargs="+", default=[25, 50, 100], help="SMC-ABC's numbers of particles")
    args = parser.parse_args()
    if args.study == "abc" and not args.yardstick:
        parser.error("abc needs --yardstick")
    return not {"abc": abc, "coverage": coverage, "mean": mean}[args.study](args)


if __name__ == "__main__":
    sys.exit(main())
