"""Calibrate a program that reads an input deck: a cooling fin, whose deck and solver are in fin_deck/."""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_adaptcal as ac

SENSORS = np.linspace(0.02, 0.2, 10)  # m from the base


def read_profile(directory, x):
    position, temperature = np.loadtxt(directory / "profile.csv", delimiter=",", unpack=True)
    return np.interp(x, position, temperature)


solver = ac.Command(
    [sys.executable, "solve.py", "fin.ini"], deck=Path(__file__).parent / "fin_deck", parse=read_profile
)


def main(**sample_kwargs):
    measured = solver(SENSORS, base=90.0, transfer=25.0) + np.random.default_rng(1).normal(0, 0.3, len(SENSORS))
    with pm.Model():
        base = pm.Normal("base", 80, 20)
        transfer = pm.LogNormal("transfer", np.log(15), 0.7)
        temperature = ac.Simulator("temperature", solver, params=[base, transfer], x=SENSORS)
        pm.Normal("measured", temperature, 0.3, observed=measured)
        idata = ac.calibrate(budget=16, workers=2, timeout=600, random_seed=1, sample_kwargs=sample_kwargs)
    print(az.summary(idata, var_names=["base", "transfer"]))
    print("The data were made with base 90 and transfer 25.")
    return idata


if __name__ == "__main__":
    main()
