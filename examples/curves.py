"""Six reactor experiments, each a curve, share four parameters. One run simulates one experiment.

    python examples/curves.py

A → B → C, with Arrhenius rates. B was measured for an hour, and the second hour is a forecast. The data are
made up, from `TRUTH`.
"""

import arviz as az
import numpy as np
import pymc as pm

import pymc_adaptcal as ac

KELVIN = np.array([310.0, 318.0, 326.0, 334.0, 342.0, 350.0])
MINUTES = np.arange(5.0, 121.0, 5.0)
MEASURED = 12
NOISE = 0.01
TRUTH = {"k1": 0.06, "k2": 0.015, "e1": 45.0, "e2": 60.0}


def experiment(kelvin, k1, k2, e1, e2):
    """The share of B over time. The rates are per minute at 330 K, and the energies in kJ/mol."""
    first, second = (k * np.exp(e / 8.314e-3 * (1 / 330 - 1 / kelvin)) for k, e in ((k1, e1), (k2, e2)))
    return first / (second - first) * (np.exp(-first * MINUTES) - np.exp(-second * MINUTES))


def all_experiments(kelvin, **params):
    return np.array([experiment(one, **params) for one in kelvin])


def build(pointwise=True):
    """Without `pointwise`, one run simulates all six experiments."""
    data = all_experiments(KELVIN, **TRUTH)[:, :MEASURED]
    data += np.random.default_rng(0).normal(0, NOISE, data.shape)
    with pm.Model(coords={"kelvin": KELVIN, "minute": MINUTES}) as model:
        params = [
            pm.LogNormal("k1", np.log(0.05), 0.5),
            pm.LogNormal("k2", np.log(0.02), 0.5),
            pm.Uniform("e1", 30, 80),
            pm.Uniform("e2", 30, 80),
        ]
        fn = experiment if pointwise else all_experiments
        y = ac.Simulator("y", fn, params, x=KELVIN, pointwise=pointwise, dims=("kelvin", "minute"))
        pm.Normal("z", y[:, :MEASURED], NOISE, observed=data)
    return model


if __name__ == "__main__":
    idata = ac.calibrate(budget=80, random_seed=1, model=build())
    print(az.summary(idata, var_names=list(TRUTH), round_to=4))
    print(az.summary(idata, var_names=["y"], coords={"minute": [120.0]}, round_to=4))
    print("At 322 K, after an hour:", float(ac.predict(idata, x=[322.0]).sel(minute=60.0).mean()))
