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
        g = pm.Uniform("g", 6, 14)
        y = ac.Simulator("y", fall_time, [g], x=height) if emulated else fall_time(height, g)
        if discrepancy:
            ac.Discrepancy("z", y, x=height, observed=time)
        else:
            pm.Normal("z", y, pm.HalfNormal("z_noise", 0.2), observed=time)
    return model


if __name__ == "__main__":
    plain = ac.calibrate(budget=10, random_seed=1, model=build(sys.argv[1], discrepancy=False))
    # The second model needs no new run.
    flexible = ac.Calibration(build(sys.argv[1], discrepancy=True), random_seed=1).add_runs(plain).sample()
    for idata in (plain, flexible):
        print(az.summary(idata, var_names=["g", "z_noise"], round_to=3))
    print(az.compare({"no discrepancy": plain, "discrepancy": flexible}))
    higher = ac.forecast(flexible, fall_time, 6, x=[5.0, 6.0], like="z", random_seed=1)
    print(higher.quantile([0.05, 0.95], ("chain", "draw")).to_pandas().set_axis(["5 m", "6 m"], axis=1))
