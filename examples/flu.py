"""An SIR model of the 1978 boarding-school influenza outbreak, with negative binomial counts.

    python examples/flu.py boarding_school_flu.csv

The file's columns are the day and the number of boys in bed.
"""

import sys

import arviz as az
import numpy as np
import pymc as pm
from scipy.integrate import odeint

import pymc_adaptcal as ac

BOYS = 763


def infected(days, beta, gamma):
    def slope(logs, t):
        susceptible, ill = np.exp(logs) / BOYS
        return [-beta * ill, beta * susceptible - gamma]

    return np.exp(odeint(slope, np.log([BOYS - 1, 1]), [0, *days], rtol=1e-9, atol=1e-9)[1:, 1])


def build(path):
    days, in_bed = np.loadtxt(path, delimiter=",", skiprows=1, dtype=int).T
    with pm.Model(coords={"day": days}) as model:
        params = [pm.Normal("beta", 2, 1), pm.Normal("gamma", 0.4, 0.5)]
        bounds = {"beta": (0.5, 4), "gamma": (0.1, 1.5)}
        y = ac.Simulator("y", infected, params, x=days, dims="day", bounds=bounds, transform="log")
        pm.NegativeBinomial("in_bed", mu=y, alpha=1 / pm.Exponential("dispersion", 5), observed=in_bed, dims="day")
    return model


if __name__ == "__main__":
    idata = ac.calibrate(budget=30, random_seed=1, model=build(sys.argv[1]))
    print(az.summary(idata, var_names=["beta", "gamma", "dispersion"], round_to=3))
