"""One bar, heated in one test and struck in another. The density enters both solvers. The data are made up.

python examples/two_solvers.py
"""

import numpy as np
import pymc as pm

import pymc_adaptcal as ac

SECONDS = np.linspace(60, 900, 15)
LENGTH, RADIUS, HEAT_CAPACITY = 0.2, 0.005, 900.0


def tip_temperature(seconds, conductivity, density):
    """Stands in for a slow transient solver: the insulated end of a bar whose other end is held 80 K warmer."""
    odd = np.arange(1, 40, 2)[:, None]
    decay = conductivity / (density * HEAT_CAPACITY) * (odd * np.pi / (2 * LENGTH)) ** 2
    return 80 * (1 - 4 / np.pi * (np.sin(odd * np.pi / 2) / odd * np.exp(-decay * seconds)).sum(axis=0))


def frequencies(stiffness, density):
    """Stands in for a quicker modal solver: the first bending modes of a cantilever, in hertz."""
    roots = np.array([1.8751, 4.6941, 7.8548])
    return roots**2 / (2 * np.pi * LENGTH**2) * np.sqrt(1e9 * stiffness / density) * RADIUS / 2


def build():
    rng = np.random.default_rng(0)
    kelvin = tip_temperature(SECONDS, 170.0, 2700.0) + rng.normal(0, 0.3, len(SECONDS))
    hertz = frequencies(69.0, 2700.0) + rng.normal(0, 3.0, 3)
    with pm.Model() as model:
        density = pm.Normal("density", 2750, 100)
        conductivity, stiffness = pm.Uniform("conductivity", 80, 300), pm.Uniform("stiffness", 40, 100)
        heat = ac.Simulator("heat", tip_temperature, [conductivity, density], x=SECONDS)
        modes = ac.Simulator("modes", frequencies, [stiffness, density], shape=3, cost=0.2)
        pm.Normal("kelvin", heat, 0.3, observed=kelvin)
        pm.Normal("hertz", modes, 3.0, observed=hertz)
    return model


if __name__ == "__main__":
    print(ac.summary(ac.calibrate(budget=15, random_seed=1, model=build())))
