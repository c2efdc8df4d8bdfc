"""Calibrate a damped oscillator to noisy measurements, in a few dozen runs of its solver."""

import numpy as np
import pymc as pm
from scipy.integrate import solve_ivp

import pymc_adaptcal as ac


def solver(times, stiffness, damping):
    """Stands in for a program that takes an hour."""

    def slope(t, state):
        return [state[1], -stiffness * state[0] - damping * state[1]]

    return solve_ivp(slope, (0, times[-1]), [1.0, 0.0], t_eval=times, rtol=1e-8, atol=1e-10).y[0]


def main():
    times = np.linspace(0.2, 6.0, 30)
    measured = solver(times, stiffness=3.0, damping=0.5) + np.random.default_rng(1).normal(0, 0.03, len(times))
    with pm.Model():
        stiffness = pm.LogNormal("stiffness", np.log(2.0), 0.5)
        damping = pm.Uniform("damping", 0.05, 2.0)
        noise = pm.HalfNormal("noise", 0.2)
        position = ac.Simulator("position", solver, params=[stiffness, damping], x=times)
        pm.Normal("measured", position, noise, observed=measured)
        idata = ac.calibrate(budget=60, tol="auto", random_seed=1)
    print(ac.summary(idata))
    print("The data were made with stiffness 3.0, damping 0.5 and noise 0.03.")


if __name__ == "__main__":
    main()
