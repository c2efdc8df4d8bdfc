"""Gravity from D. Bingham's wiffle-ball drops, by a model without drag, with and without a discrepancy.

    python examples/ball_drop.py ball_drop.csv

The file's columns are the height (m) and the time (s).
"""

import sys

import arviz as az
import numpy as np
import pymc as pm

import pymc_adaptcal as ac


def fall_time(height, g):
    return (2 * height / g) ** 0.5


def build(path, discrepancy, emulated=True):
    """Without `emulated`, the formula stands in the model, for `pm.sample`."""
    height, time = np.loadtxt(path, delimiter=",", skiprows=1).T
    with pm.Model() as model:
        g, noise = pm.Uniform("g", 6, 14), pm.HalfNormal("noise", 0.2)
        y = ac.Simulator("y", fall_time, [g], x=height) if emulated else fall_time(height, g)
        if discrepancy:
            cov = pm.HalfNormal("size", 0.1) ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 2))
            pm.gp.Marginal(mean_func=lambda _: y, cov_func=cov).marginal_likelihood("z", height[:, None], time, noise)
        else:
            pm.Normal("z", y, noise, observed=time)
    return model


if __name__ == "__main__":
    plain = ac.calibrate(budget=10, random_seed=1, model=build(sys.argv[1], discrepancy=False))
    # The second model needs no new run.
    flexible = ac.Calibration(build(sys.argv[1], discrepancy=True), random_seed=1).add_runs(plain).sample()
    for idata in (plain, flexible):
        print(az.summary(idata, var_names=["g", "noise"], round_to=3))
    print(az.compare({"no discrepancy": plain, "discrepancy": flexible}))
