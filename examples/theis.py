"""The Theis model on the Oude Korendijk pumping test (Kruseman and de Ridder, 1970), with strategy A.

    python examples/theis.py oude_korendijk.csv

The file's columns are the distance from the well (m), the time (min) and the drawdown (m).
"""

import sys

import arviz as az
import numpy as np
import pymc as pm
from scipy.special import exp1

import pymc_adaptcal as ac

DISCHARGE = 788.0  # m³/d
THICKNESS = 7.0  # m


def drawdown(x, k, ss):
    distance, days = x[:, 0], x[:, 1] / 1440
    return DISCHARGE / (4 * np.pi * k * THICKNESS) * exp1(distance**2 * ss / (4 * k * days))


def build(path):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    with pm.Model() as model:
        k = pm.Deterministic("k", pm.math.exp(pm.Uniform("log_k", np.log(10), np.log(300))))
        ss = pm.Deterministic("ss", pm.math.exp(pm.Uniform("log_ss", np.log(1e-6), np.log(1e-3))))
        y = ac.Simulator("y", drawdown, params=[k, ss], x=table[:, :2])
        pm.Normal("z", y, pm.HalfNormal("noise", 0.5), observed=table[:, 2])
    return model


if __name__ == "__main__":
    idata = ac.calibrate(budget=30, strategy="A", random_seed=1, model=build(sys.argv[1]))
    print(az.summary(idata, var_names=["k", "ss", "noise"], round_to=7))
