"""Studies with members, named outputs or several simulators. Each takes `sim`: `ac.Simulator`, or `formula`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_adaptcal as ac
from tests.model.zoo import COV, GAPS, NOISE, X, Z, decay, priors

DOSES = np.array([1.0, 0.6, 1.4])
ROWS = DOSES[:, None] * decay(X, 5.0, np.array([[0.7], [0.8], [0.9]])) + 0.1 * np.array([NOISE, -NOISE, NOISE[::-1]])


def dosed(x, a, b, dose, xp=np):
    return dose * decay(x, a, b, xp)


def curve_and_time(x, a, b, dose=1.0, xp=np):
    return {"curve": dosed(x, a, b, dose, xp), "time": a * dose / b}


def rise(x, b, c, xp=np):
    return c * xp.tanh(b * x)


def formula(name, fn, params, *, x, each=None, outputs=None, **options):
    params = {param.name: param for param in params}
    count = 0 if each is None else len(each["dose"])
    runs = [fn(x, **params, **{key: values[i] for key, values in each.items()}, xp=pt) for i in range(count)]

    def part(key):
        if each is None:
            value = fn(x, **params, xp=pt)
            return value[key] if key else value
        return pt.stack([run[key] if key else run for run in runs])

    if outputs is None:
        return pm.Deterministic(name, part(None))
    return {key: pm.Deterministic(f"{name}_{key}", part(key)) for key in outputs}


def build(case, sim=ac.Simulator):
    with pm.Model() as model:
        case(sim)
    return model


def population(sim, fn=dosed, doses=DOSES, **options):
    a, b = pm.Uniform("a", 4, 6), pm.Uniform("b", 0.5, 1.1, shape=len(doses))
    return sim("y", fn, [a], x=X, each={"b": b, "dose": doses}, **options)


def two(sim):
    a, b = priors()
    return sim("y", decay, [a, b], x=X), sim("w", rise, [b, pm.Uniform("c", 1, 3)], x=X[:3], cost=0.5)


def members(sim):
    pm.Normal("z", population(sim), pm.HalfNormal("s", 0.3), observed=ROWS)


def members_with_own_noise(sim):
    y, s = population(sim), pm.HalfNormal("s", 0.3, shape=3)
    pm.Normal("z", pm.LogNormal("gain", 0, 0.1) * y[::-1], s[:, None], observed=ROWS[::-1] + GAPS)


def members_with_correlated_noise(sim):
    pm.MvNormal("z", population(sim)[:2], cov=COV, observed=ROWS[:2])


def correlated_members(sim):
    pm.MvNormal("z", population(sim).T, cov=COV[:3, :3], observed=ROWS.T)


def pooled_members(sim):
    y = population(sim)
    pm.Normal("z", y[0], 0.1, observed=ROWS[0])
    pm.Normal("pooled", y.sum(axis=0), 0.1, observed=ROWS.sum(axis=0))


def switched_members(sim):
    y = population(sim)
    pm.Normal("z", pt.switch(pm.Uniform("change", 0, 2) < X, y[0], y[1]), 0.1, observed=ROWS[0])


def experiments(sim):
    doses = DOSES[[0, 1, 0]]
    y = sim("y", dosed, priors(), x=X, each={"dose": doses})
    pm.Normal("z", y, 0.1, observed=doses[:, None] * Z)


def named(sim):
    y = sim(
        "y", curve_and_time, priors(), x=X, outputs={"curve": ac.Output(), "time": ac.Output(shape=(), transform="log")}
    )
    pm.Normal("z", y["curve"], 0.1, observed=Z)
    pm.Normal("t", pt.log(y["time"]), 0.02, observed=np.log(6.2))


def named_members(sim):
    y = population(sim, curve_and_time, outputs={"time": ac.Output(shape=3, transform="log"), "curve": ac.Output()})
    pm.Normal("z", y["curve"], pm.HalfNormal("s", 0.3), observed=ROWS)
    pm.Normal("t", pt.log(y["time"]), 0.05, observed=np.log(6.2 * DOSES))


def two_solvers(sim):
    y, w = two(sim)
    pm.Normal("z", y, 0.1, observed=Z)
    pm.Normal("v", w, pm.HalfNormal("s", 0.1), observed=rise(X[:3], 0.8, 2.0) + 0.05 * NOISE[:3])


def summed_solvers(sim):
    y, w = two(sim)
    pm.Normal("z", y + pt.repeat(w, 2), 0.1, observed=Z + rise(X[:3], 0.8, 2.0).repeat(2))


def multiplied_solvers(sim):
    y, w = two(sim)
    pm.Normal("z", y, 0.1, observed=Z)
    pm.Normal("v", y[:3] * w, 0.1, observed=Z[:3] * rise(X[:3], 0.8, 2.0))


def counted_members(sim):
    pm.Poisson("z", 30 * population(sim, transform="log"), observed=np.round(30 * ROWS))


BY_CALL = [
    members,
    members_with_own_noise,
    members_with_correlated_noise,
    experiments,
    named,
    named_members,
    two_solvers,
]
MIXED = [correlated_members, pooled_members, switched_members, summed_solvers]
LATENT = [multiplied_solvers, counted_members]
