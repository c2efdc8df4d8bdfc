"""Whether the error of `evidence` covers the truth.

Each seed draws new data for a decay with two parameters, whose evidence a grid gives. Its budget is between 6 and 15
runs, so that the emulator's error dominates for some seeds and the sampling's for others.
"""

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_adaptcal as ac

TIMES, NOISE = np.linspace(0.1, 5, 20), 0.05
SAMPLING = {"chains": 2, "cores": 1, "draws": 300, "until_converged": False}


def decay(times, height, rate):
    return height * np.exp(-rate * times)


def exact_evidence(data):
    """The priors are uniform, so it is the likelihood's mean over their box."""
    middles = (np.arange(600) + 0.5) / 600
    heights = 0.5 + 4.5 * middles[:, None]
    rows = [stats.norm.logpdf(data, decay(TIMES, heights, 0.1 + 1.9 * u), NOISE).sum(axis=1) for u in middles]
    return special.logsumexp(rows) - 2 * np.log(len(middles))


def trial(seed):
    """How many of its stated errors the log evidence is off by."""
    rng = np.random.default_rng(seed)
    data = decay(TIMES, rng.uniform(1, 4), rng.uniform(0.3, 1.5)) + rng.normal(0, NOISE, len(TIMES))
    with pm.Model():
        y = ac.Simulator("y", decay, [pm.Uniform("height", 0.5, 5), pm.Uniform("rate", 0.1, 2)], x=TIMES)
        pm.Normal("z", y, NOISE, observed=data)
        idata = ac.calibrate(6 + seed % 10, random_seed=seed, progressbar=False, sample_kwargs=SAMPLING)
        found = ac.evidence(idata, random_seed=seed)
    return float(abs(found.log_evidence - exact_evidence(data)) / found.error)
