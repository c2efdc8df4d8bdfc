"""The single-diode model of the RTC France solar cell (Easwarakhanthan et al., 1986), run in ngspice.

    python examples/solar_cell.py CASE rtc_france_iv.csv

CASE/deck/cell.cir has a placeholder for each parameter, and writes the current at each measured voltage to the
third column of iv.txt. The data's columns are the voltage (V) and the current (A).
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_adaptcal as ac


def ngspice(case):
    return ac.Command(
        ["ngspice", "-n", "-b", "cell.cir"],
        deck=Path(case) / "deck",
        parse=lambda directory: np.loadtxt(directory / "iv.txt", skiprows=1)[:, 2],
    )


def main(case, data, **sample_kwargs):
    current = np.loadtxt(data, delimiter=",", skiprows=1)[:, 1]
    with pm.Model():
        iph = pm.Uniform("iph", 0.7, 0.8)
        i0 = pm.Deterministic("i0", pm.math.exp(pm.Uniform("log_i0", np.log(1e-8), np.log(1e-5))))
        rs = pm.Uniform("rs", 0.01, 0.1)
        rsh = pm.Deterministic("rsh", pm.math.exp(pm.Uniform("log_rsh", np.log(10), np.log(200))))
        n = pm.Uniform("n", 1, 2)
        y = ac.Simulator("y", ngspice(case), params=[iph, i0, rs, rsh, n], shape=len(current))
        pm.Normal("current", y, pm.HalfNormal("noise", 0.01), observed=current)
        idata = ac.calibrate(budget=100, random_seed=1, sample_kwargs=sample_kwargs)
    print(az.summary(idata, var_names=["iph", "i0", "rs", "rsh", "n", "noise"], round_to=9))
    return idata


if __name__ == "__main__":
    main(*sys.argv[1:])
