"""The rounds that a cluster user waits for, with every batch full. Needs Numba.

    python benchmarks/rounds.py DATA [--seeds 3]

Ours are the rounds until the summary trusts a correct posterior. The other two methods have no verdict, so theirs are
the fewest that give a correct one, in hindsight.
"""

import argparse
from functools import partial

import numpy as np
import yardstick
from other_methods import _in_prior, _misses, smoothed
from scipy import stats

import pymc_adaptcal as ac

BATCHES = {"pinene": 32, "lynx": 32, "boehm": 32, "frame": 32, "bruno": 32, "darcy32": 64}
MOST = 16
_STEP = 1e-6


def is_correct(truth, theta):
    return len(theta) > 100 and stats.ks_2samp(truth, theta, method="asymp").statistic.max() < 0.15


def ours(problem, size, correct, seed):
    calibration = ac.Calibration(yardstick.model(problem), random_seed=seed)
    for done in range(1, MOST + 1):
        for run in calibration.ask(size):
            with np.errstate(all="ignore"):
                calibration.tell(run, problem.f(problem.x, run.params["theta"][None])[0])
        if ac.summary(calibration).trusted:
            return done if correct(yardstick.particles(calibration)) else None
    return None


def levenberg_marquardt(problem, size, correct, seed):
    """From the prior's centre, with Laplace's approximation after each round.

    A round tries as many dampings as there is room for, each with the p further runs of its own Jacobian.
    """
    p = len(problem.box)
    normal = yardstick.is_normal(problem)
    origin, unit = (np.zeros(p), np.ones(p)) if normal else (problem.lo, problem.hi - problem.lo)
    low, high = (-np.inf, np.inf) if normal else (0.0, 1.0)

    def linearized(u):
        points = u + _STEP * np.vstack([np.zeros(p), np.eye(p)])
        residuals = np.hstack([_misses(problem, origin + unit * points), points[:, : p * normal]])
        return residuals[0] @ residuals[0], u, residuals[0], (residuals[1:] - residuals[0]).T / _STEP

    count = size // (p + 1)
    factors = 10.0 ** (np.arange(count) - (count - 1) / 2)
    cost, u, residuals, slopes = linearized(np.full(p, 0.0 if normal else 0.5))
    damping = 1e-3 * np.linalg.norm(slopes, 2) ** 2
    for done in range(1, MOST + 1):
        curvature = slopes.T @ slopes
        gradient = slopes.T @ residuals
        cov = np.linalg.inv(curvature + (not normal) * np.eye(p))
        mean = origin + unit * (u - cov @ gradient)
        if correct(_in_prior(problem, mean, cov * np.outer(unit, unit), np.random.default_rng(seed))):
            return done
        steps = [np.linalg.solve(curvature + damping * factor * np.eye(p), gradient) for factor in factors]
        trials = [linearized(np.clip(u - step, low, high)) for step in steps]
        best = np.argmin([trial[0] for trial in trials])
        if trials[best][0] < cost:
            cost, u, residuals, slopes = trials[best]
            damping *= factors[best] / 10
        else:
            damping *= 10 * factors[-1]
    return None


def esmda(problem, size, correct, seed):
    """With one pass for each round, and an ensemble as large as the batch."""
    passes = (2, 3, 4, 5, 6, 8, 12, MOST)
    return next((count for count in passes if correct(smoothed(problem, size, count, seed))), None)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", help="the folder of the problems")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    problems = yardstick.load(args.data, hard=["boehm", "frame", "bruno", "darcy32"])
    for name, size in BATCHES.items():
        problem = problems[name]
        correct = partial(is_correct, yardstick.reference(problem))
        for method in (ours, levenberg_marquardt, esmda):
            rounds = [method(problem, size, correct, seed) for seed in range(args.seeds)]
            print(f"{name:8} in batches of {size}, {method.__name__}: {rounds}", flush=True)


if __name__ == "__main__":
    main()
