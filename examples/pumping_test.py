"""The Oude Korendijk pumping test (Kruseman and de Ridder, 1970), run in MODFLOW 6 on two workers.

    python examples/pumping_test.py CASE oude_korendijk.csv

CASE/deck has placeholders for k and ss, and writes drawdown.csv with the columns time (d), R30 and R90. The
data's columns are the distance from the well (m), the time (min) and the drawdown (m).
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_adaptcal as ac


def read_drawdown(directory, x):
    table = np.genfromtxt(directory / "drawdown.csv", delimiter=",", names=True, ndmin=1)
    if table["time"][-1] * 1440 < x[:, 1].max() - 1e-3:  # Interpolation would hide a table that ends early.
        raise ValueError("drawdown.csv ends before the last measurement.")
    return [np.interp(minutes / 1440, table["time"], table[f"R{distance:.0f}"]) for distance, minutes in x]


def modflow(case):
    return ac.Command(["mf6"], deck=Path(case) / "deck", parse=read_drawdown)


def main(case, data, **sample_kwargs):
    table = np.loadtxt(data, delimiter=",", skiprows=1)
    with pm.Model():
        k = pm.Deterministic("k", pm.math.exp(pm.Uniform("log_k", np.log(10), np.log(300))))
        ss = pm.Deterministic("ss", pm.math.exp(pm.Uniform("log_ss", np.log(1e-6), np.log(1e-3))))
        y = ac.Simulator("y", modflow(case), params=[k, ss], x=table[:, :2])
        pm.Normal("drawdown", y, pm.HalfNormal("noise", 0.5), observed=table[:, 2])
        idata = ac.calibrate(budget=25, workers=2, random_seed=1, sample_kwargs=sample_kwargs)
    print(az.summary(idata, var_names=["k", "ss", "noise"], round_to=7))
    return idata


if __name__ == "__main__":
    main(*sys.argv[1:])
