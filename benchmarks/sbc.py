"""Simulation-based calibration of whole calibrations with `tol` (Talts et al. 2018).

Each data set is made from a draw of the prior. If the pipeline is right, that draw's rank among the posterior's is
uniform. The misfit's rank tests the parameters jointly.
"""

import numpy as np
import pymc as pm
from scipy.stats import chisquare

import pymc_adaptcal as ac

TIMES = np.linspace(0.2, 4.0, 12)
KEPT, BINS = 49, 10


def decay(times, height, rate):
    return height * np.exp(-rate * times)


def marginal(rng):
    """Normal noise of unknown size."""
    truth = {"height": rng.uniform(10, 60), "rate": rng.lognormal(-0.5, 0.5), "noise": rng.lognormal(0, 0.3)}
    data = rng.normal(decay(TIMES, truth["height"], truth["rate"]), truth["noise"])
    y = ac.Simulator("y", decay, [pm.Uniform("height", 10, 60), pm.LogNormal("rate", -0.5, 0.5)], x=TIMES)
    pm.Normal("z", y, pm.LogNormal("noise", 0, 0.3), observed=data)
    return truth, data


def latent(rng):
    """Counts."""
    truth = {"height": rng.uniform(30, 200), "rate": rng.lognormal(-0.5, 0.5)}
    data = rng.poisson(decay(TIMES, **truth))
    params = [pm.Uniform("height", 30, 200), pm.LogNormal("rate", -0.5, 0.5)]
    pm.Poisson("z", ac.Simulator("y", decay, params, x=TIMES, transform="log"), observed=data)
    return truth, data


def trial(name, number):
    build = {"marginal": marginal, "latent": latent}[name]
    with pm.Model():
        truth, data = build(np.random.default_rng([number, 2018]))
        sampling = {"draws": 2 * KEPT, "chains": 2, "cores": 1}
        idata = ac.calibrate(40, tol=0.01, random_seed=number, progressbar=False, sample_kwargs=sampling)
    draws = {name: np.append(idata["posterior"][name].values.ravel()[::4], value) for name, value in truth.items()}
    draws["misfit"] = ((decay(TIMES, draws["height"][:, None], draws["rate"][:, None]) - data) ** 2).sum(axis=1)
    return {key: int((values[:-1] < values[-1]).sum()) for key, values in draws.items()}


def p_values(trials):
    """Of a χ² test of uniformity for each quantity's ranks."""
    bins = np.array([list(ranks.values()) for ranks in trials]) * BINS // (KEPT + 1)
    columns = zip(trials[0], bins.T, strict=True)
    return {name: chisquare(np.bincount(column, minlength=BINS)).pvalue for name, column in columns}
