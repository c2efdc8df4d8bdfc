"""Lotka–Volterra equations for the Hudson's Bay Company's pelt counts, with wide priors and unknown noise.

    python examples/lynx.py lynx_hare.csv

The file's columns are the year, and the hare and lynx pelts in thousands. The model is posteriordb's
`hudson_lynx_hare-lotka_volterra`.
"""

import sys

import arviz as az
import numpy as np
import pymc as pm
from scipy.integrate import odeint

import pymc_adaptcal as ac

PARAMETERS = ["alpha", "beta", "gamma", "delta", "hare0", "lynx0"]


def populations(years, alpha, beta, gamma, delta, hare0, lynx0):
    def slope(logs, t):  # In logarithms, so that a crash never takes a population below zero.
        return [alpha - beta * np.exp(logs[1]), delta * np.exp(logs[0]) - gamma]

    return np.exp(odeint(slope, np.log([hare0, lynx0]), years, rtol=1e-9, atol=1e-9, mxstep=5000))


def build(path):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    years, dims = table[:, 0], ("year", "species")
    with pm.Model(coords={"year": years.astype(int), "species": ["hare", "lynx"]}) as model:
        params = [
            pm.TruncatedNormal("alpha", 1.0, 0.5, lower=0),
            pm.TruncatedNormal("beta", 0.05, 0.05, lower=0),
            pm.TruncatedNormal("gamma", 1.0, 0.5, lower=0),
            pm.TruncatedNormal("delta", 0.05, 0.05, lower=0),
            pm.LogNormal("hare0", np.log(10), 1),
            pm.LogNormal("lynx0", np.log(10), 1),
        ]
        sigma = pm.LogNormal("sigma", -1, 1, dims="species")
        y = ac.Simulator("y", populations, params, x=years, dims=dims, transform="log")
        pm.Normal("log_pelts", pm.math.log(y), sigma, observed=np.log(table[:, 1:]), dims=dims)
    return model


if __name__ == "__main__":
    idata = ac.calibrate(budget=250, random_seed=1, model=build(sys.argv[1]))
    print(az.summary(idata, var_names=[*PARAMETERS, "sigma"], round_to=4))
