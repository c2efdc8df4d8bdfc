"""A stochastic SIR epidemic by Gillespie's algorithm, of which some cases are reported. The data are made up.

python examples/epidemic.py
"""

import arviz as az
import numpy as np
import pymc as pm

import pymc_adaptcal as ac

PEOPLE, FIRST_CASES, REPORTED, BACKGROUND = 1000, 10, 0.6, 2.0
DAYS = np.arange(3, 37, 3)


def new_cases(days, r0, recovery, seed):
    """The infections between each of the days and the one before."""
    rng = np.random.default_rng(seed)
    well, ill, time, infections = PEOPLE - FIRST_CASES, FIRST_CASES, 0.0, []
    while ill and time < days[-1]:
        infecting, recovering = r0 * recovery * ill * well / PEOPLE, recovery * ill
        time += rng.exponential(1 / (infecting + recovering))
        if rng.random() * (infecting + recovering) < infecting:
            well, ill = well - 1, ill + 1
            infections.append(time)
        else:
            ill -= 1
    return np.histogram(infections, [0, *days])[0]


def expected_reports(days, r0, recovery, seed):
    return BACKGROUND + REPORTED * new_cases(days, r0, recovery, seed)


def root_reports(days, r0, recovery, seed):
    """For a Poisson count n of mean m, √(n + 3/8) is about Normal(√(m + 1/8), 1/2). Roots also scatter more evenly."""
    return np.sqrt(expected_reports(days, r0, recovery, seed) + 1 / 8)


def build():
    reports = np.random.default_rng(1).poisson(expected_reports(DAYS, r0=2.2, recovery=0.25, seed=1))
    with pm.Model(coords={"day": DAYS}) as model:
        params = [pm.Uniform("r0", 1.2, 4), pm.Uniform("recovery", 0.1, 0.6)]
        y = ac.Simulator("y", root_reports, params, x=DAYS, dims="day", stochastic=True)
        pm.Normal("reports", y, 0.5, observed=np.sqrt(reports + 3 / 8), dims="day")
    return model


if __name__ == "__main__":
    idata = ac.calibrate(budget=400, random_seed=1, model=build())
    print(az.summary(idata, var_names=["r0", "recovery"], round_to=3))
    print(ac.summary(idata))
