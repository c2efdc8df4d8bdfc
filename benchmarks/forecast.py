"""`forecast` with 2p + 4 runs, against running the new scenario at every draw."""

from functools import partial

import numpy as np
import pymc as pm
from made_up import WELLS, heads
from scipy.integrate import odeint

import pymc_adaptcal as ac


def infected(days, contact, recovery, seeded, cut=0.0):
    """The infected share in an SIR epidemic, whose contacts fall by `cut` around day 25."""

    def rates(state, day):
        new = contact * (1.0 - cut / (1.0 + np.exp(25.0 - day))) * state[0] * state[1]
        return -new, new - recovery * state[1]

    return odeint(rates, [1.0 - seeded, seeded], [0.0, *days], rtol=1e-9, atol=1e-12)[1:, 1]


def epidemic(rng):
    """Calibrated on the rise; forecast through the peak, under a lockdown."""
    days = np.arange(2.0, 26.0, 2.0)
    params = [pm.LogNormal("contact", np.log(0.4), 0.3), pm.LogNormal("recovery", np.log(0.15), 0.2)]
    y = ac.Simulator("y", infected, [*params, pm.LogNormal("seeded", np.log(1e-3), 0.5)], x=days, transform="log")
    pm.Normal("z", pm.math.log(y), 0.08, observed=rng.normal(np.log(infected(days, 0.42, 0.16, 8e-4)), 0.08))
    return 40, partial(infected, cut=0.4), np.arange(26.0, 62.0, 3.0)


def temperatures(times, log_k, loss, period=np.inf):
    """At three depths of a wall of seven layers, whose face is heated steadily or in cycles."""
    conductance = 40.0 * np.exp(log_k).repeat(3)
    matrix = np.diag(conductance + np.append(conductance[1:], loss)) - np.diag(conductance[1:], -1)
    rates, modes = np.linalg.eigh(matrix)
    turn = 2j * np.pi / period
    response = ((np.exp(turn * times)[:, None] - np.exp(-np.outer(times, rates))) / (rates + turn)).real
    return (response * conductance[0] * modes[0] @ modes[[4, 11, 18]].T).ravel()


def heat(rng):
    """Calibrated on a step; forecast under a cycle."""
    times = np.linspace(0.5, 8.0, 8)
    params = [pm.Normal("log_k", 0.0, 0.3, shape=7), pm.Uniform("loss", 1.0, 6.0)]
    y = ac.Simulator("y", temperatures, params, x=times, shape=24)
    pm.Normal("z", y, 0.01, observed=rng.normal(temperatures(times, rng.normal(0.0, 0.3, 7), 3.0), 0.01))
    return 60, partial(temperatures, period=6.0), times


def aquifer(rng):
    """Calibrated at rest; forecast under pumping, at other wells."""
    wells = WELLS[1::2, 1::2].ravel()
    y = ac.Simulator("y", heads, [pm.Normal("field", shape=32)], x=wells)
    pm.Normal("z", y, 0.02, observed=rng.normal(heads(wells, rng.normal(size=32)), 0.02))
    return 130, partial(heads, pumping=3.0), WELLS[2::3, 2::3].ravel()


def trial(name, seed):
    """For the worst output, the error of the mean in standard deviations, and that of the standard deviation."""
    with pm.Model() as model:
        budget, scenario, x = {"epidemic": epidemic, "heat": heat, "aquifer": aquifer}[name](np.random.default_rng(0))
        sampling = {"draws": 1000, "chains": 2, "cores": 1}
        idata = ac.calibrate(budget, tol=0.02, random_seed=seed, progressbar=False, sample_kwargs=sampling)
    draws = {variable.name: np.concatenate(idata["posterior"][variable.name].values) for variable in model.free_RVs}
    exact = np.array([scenario(x, **dict(zip(draws, row, strict=True))) for row in zip(*draws.values(), strict=True)])
    p = sum(values[0].size for values in draws.values())
    found = ac.forecast(idata, scenario, 2 * p + 4, x=x, shape=exact.shape[1], random_seed=seed, progressbar=False)
    mean = np.abs((found.mean(("chain", "draw")).values - exact.mean(axis=0)) / exact.std(axis=0)).max()
    sd = np.abs(found.std(("chain", "draw")).values / exact.std(axis=0) - 1.0).max()
    return {"mean": float(mean), "sd": float(sd)}
