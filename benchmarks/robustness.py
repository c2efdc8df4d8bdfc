"""Whether stops and warnings are honest, and how the default design copes with hard conditions.

python benchmarks/robustness.py ../shared/yardstick stopping warnings modes conditions batches
"""

import argparse
import copy
import json
import logging
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import yardstick
from scipy import special
from threadpoolctl import threadpool_limits

import pymc_adaptcal as ac


def calibrated(problem, seed, budget, spoil=lambda output, theta: output, **options):
    return ac.Calibration(yardstick.model(problem, spoil), random_seed=seed).run(budget, progressbar=False, **options)


def judged(problem, calibration):
    """The score of NUTS's draws, and a code for each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = calibration.sample(progressbar=False, cores=1)
    codes = [code for code, *_ in json.loads(idata["assessment"].attrs["doubts"])]
    warned = any(warning.category is ac.CalibrationWarning for warning in caught)
    return yardstick.score(problem, yardstick.draws(idata)), (codes or ["chains"]) if warned else []


def sampled(problem, seed, budget):
    return yardstick.draws(calibrated(problem, seed, budget).sample(progressbar=False, cores=1))


def stopping(problems, seeds):
    scores, shares = [], []
    for problem in problems.values():
        done = [calibrated(problem, seed, 4 * problem.budget, tol=0.01) for seed in seeds]
        runs = [calibration.runs.sizes["run"] for calibration in done]
        own = [judged(problem, c)[0] for c, n in zip(done, runs, strict=True) if n < 4 * problem.budget]
        scores += own
        shares += [n / problem.budget for n in runs]
        print(problem.name, "stops at", runs, "on a budget of", problem.budget, "scoring", np.round(own, 3), flush=True)
    print(f"{len(scores)} of {len(shares)} stopped; {sum(s < 0.1 for s in scores)} of those score under 0.1.")
    print(f"The median stop is at {np.median(shares):.2f} budgets, and the worst score is {max(scores):.2g}.")


def warned(problems, seeds):
    for share, label, counts in [(1 / 3, "over 1", lambda s: s > 1), (1, "under 0.1", lambda s: s < 0.1)]:
        flags = []
        for problem in problems.values():
            results = [judged(problem, calibrated(problem, seed, round(share * problem.budget))) for seed in seeds]
            flags += [bool(codes) for value, codes in results if counts(value)]
            print(problem.name, *(f"{value:.2g}{codes or ''}" for value, codes in results), flush=True)
        print(f"At {share:.2g} of the budget, {sum(flags)} of {len(flags)} results {label} have a warning.", flush=True)


def modes(problems, seeds):
    grid, errors = np.linspace(5, 15, 4000), []
    for seed in seeds:
        problem = yardstick.source().forrester(seed, [0.1, 0.3, 0.8])
        density = problem.loglik(grid[:, None])
        valleys = grid[1:-1][(density[1:-1] < density[:-2]) & (density[1:-1] < density[2:])]
        weights = np.bincount(np.searchsorted(valleys, grid), special.softmax(density))
        cells = np.searchsorted(valleys, sampled(problem, seed, 30)[:, 0])
        errors.append(np.abs(weights - np.bincount(cells, minlength=len(weights)) / len(cells)).max())
    print("three sites, largest error in a mode's weight:", np.round(errors, 3), flush=True)

    def two_rates(x, theta):
        return theta[:, :1] * (np.exp(-theta[:, 1:2] * x.T) + np.exp(-theta[:, 2:] * x.T))

    x, box = np.linspace(0.05, 5, 25)[:, None], {"a": (0.2, 3), "k1": (0.05, 4), "k2": (0.05, 4)}
    z = two_rates(x, np.array([[1.2, 0.4, 2.2]]))[0] + np.random.default_rng(0).normal(0, 0.02, 25)
    problem = yardstick.source().Problem("mirror", two_rates, x, z, 0.02, box, 120)
    draws = (sampled(problem, seed, 120) for seed in seeds)
    print("mirror image, weight of one mode:", np.round([np.mean(d[:, 1] < d[:, 2]) for d in draws], 3), flush=True)


def conditions(problems, seeds):
    def show(label, problem, budgets, **options):
        results = [judged(problem, calibrated(problem, s, int(budgets * problem.budget), **options)) for s in seeds]
        scores, codes = [value for value, _ in results], Counter(code for _, found in results for code in found)
        silent = sum(value >= 0.1 and not found for value, found in results)
        figures = f"median {np.median(scores):.2g}, worst {max(scores):.2g}, wrong in silence {silent}"
        print(f"{problem.name}, {label}: {figures}, warnings {dict(codes)}", flush=True)

    def rounded(output, theta):
        return np.array([float(f"{value:.3g}") for value in output])

    def failing(output, theta, rng=np.random.default_rng(0)):  # noqa: B008
        low, high = problems["theis"].lo[0], problems["theis"].hi[0]
        return output * np.nan if theta[0] > low + 0.8 * (high - low) or rng.random() < 0.1 else output

    show("failures", problems["theis"], 2, spoil=failing)
    for name in ("theis", "pinene"):
        tight = copy.copy(problems[name])
        tight.sigma /= 10
        vars(tight).pop("reference", None)
        show("noise ten times too small", tight, 2)
    for problem in problems.values():
        show("three digits", problem, 2, spoil=rounded)


def batches(problems, seeds):
    """The runs after which the score first meets the yardstick's limit on its median."""
    from score import TARGETS, build, true_kl

    def needed(problem, seed, size):
        calibration = ac.Calibration(build(problem)[0], random_seed=seed)
        for step in calibration.steps(4 * problem.budget, batch_size=size, progressbar=False):
            if problem.pointwise and true_kl(problem, calibration.emulator) < TARGETS[problem.name][0]:
                return step.runs
            if not problem.pointwise and yardstick.score(problem, yardstick.particles(calibration)) < 0.1:
                return step.runs
        return np.inf

    for name in ("theis", "pinene", "forrester"):
        cases = [problems.get(name) or yardstick.source().forrester(seed) for seed in seeds]
        one, four = ([needed(case, seed, size) for seed, case in enumerate(cases)] for size in (1, 4))
        print(
            name, "alone", one, "in fours", four, f"ratio of medians {np.median(four) / np.median(one):.2f}", flush=True
        )


STUDIES = {"stopping": stopping, "warnings": warned, "modes": modes, "conditions": conditions, "batches": batches}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("yardstick", type=Path, help="the folder of problems.py")
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    problems = yardstick.load(args.yardstick)
    warnings.simplefilter("ignore", ac.CalibrationWarning)
    logging.disable()
    for study in args.studies:
        STUDIES[study](problems, range(args.seeds))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
