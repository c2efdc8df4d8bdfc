"""The runs that each method needs: where it stops by itself, and where its posterior is first correct."""

import math
from collections import Counter
from functools import partial

import other_methods
import yardstick
from scipy.stats import ks_2samp

import pymc_adaptcal as ac

CORRECT = 0.15
"""The largest Kolmogorov distance of a marginal in a correct posterior."""
SMALL = 10
"""The most parameters at which the score's sampling error is well below 0.1."""
BATCH = 32
SAMPLING = {"chains": 2, "draws": 750, "cores": 1, "progressbar": False}


def distance(problem, theta):
    if len(theta) < 500:
        return 1.0
    return float(ks_2samp(yardstick.reference(problem), theta, method="asymp").statistic.max())


def our_stop(problem, seed, batch_size=1):
    """With `tol="auto"`, and a budget that it is not meant to reach."""
    budget = max(40 * len(problem.box), 20 * batch_size)
    calibration = ac.Calibration(yardstick.model(problem), random_seed=seed)
    idata = calibration.run(budget, tol="auto", batch_size=batch_size, progressbar=False).sample(**SAMPLING)
    steps = Counter(idata["design"]["step"].values.tolist())
    return {
        "runs": steps.total(),
        "rounds": sum(math.ceil(count / batch_size) for count in steps.values()),
        "distance": distance(problem, yardstick.draws(idata)),
        "trusted": ac.summary(idata).trusted,
    }


def our_rounds(problem, seed):
    return our_stop(problem, seed, BATCH)


def dfols_stop(problem, seed, **options):
    runs, theta = other_methods.dfols_to_its_end(problem, seed, **options)
    return {"runs": runs, "distance": distance(problem, theta)}


def dfols_loose_stop(problem, seed):
    return dfols_stop(problem, seed, rhoend=0.01)


def esmda_stop(problem, seed):
    """It has no test of convergence. An ensemble of 100 and four passes are the usual choice."""
    return {"runs": 400, "distance": distance(problem, other_methods.smoothed(problem, 100, 4, seed))}


def is_close(problem, theta):
    """The test of a first correct posterior, which is sterner than the distance alone."""
    p = len(problem.box)
    if len(theta) < 500:
        return False
    if p <= SMALL:
        return yardstick.score(problem, theta) < 0.1
    return distance(problem, theta) < CORRECT and yardstick.score(problem, theta) < 0.05 * p


def our_first(problem, seed):
    """To save time, `sample` is called only once a mode is confirmed."""
    calibration = ac.Calibration(yardstick.model(problem), random_seed=seed)
    for budget in other_methods.ladder(len(problem.box) + 2, 1.08, 1000):
        fit = yardstick.state(calibration.run(budget, progressbar=False))
        if not fit.posterior.confirmed.any():
            continue
        if is_close(problem, yardstick.draws(calibration.sample(cores=1, progressbar=False))):
            return budget
    return None


def dfols_first(problem, seed):
    return other_methods.dfols(problem, partial(is_close, problem), 3000, seed)


def esmda_first(problem, seed):
    return other_methods.esmda(problem, partial(is_close, problem), 3000, seed)


def pyvbmc_first(problem, seed):
    return other_methods.pyvbmc(problem, partial(is_close, problem), 200, seed)
