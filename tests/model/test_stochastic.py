"""Stochastic simulators from the model to the draws, against quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_adaptcal as ac

T = np.arange(1.0, 7.0)


def wander(drift, kick, seed):
    path = np.cumsum(drift + kick * np.random.default_rng(seed).standard_normal(len(T)))
    return {"early": path[:3], "late": path[3:]}


@pytest.mark.slow
def test_named_outputs_beside_a_deterministic_simulator_with_unknown_noise():
    rng = np.random.default_rng(0)
    path = np.concatenate(list(wander(1.0, 0.6, 5).values())) + 0.1 * rng.standard_normal(6)
    line = np.exp(0.5) * T + 1.0 + 0.1 * rng.standard_normal(6)
    with pm.Model() as model:
        drift, kick, rate = pm.Uniform("drift", -1, 3), pm.Uniform("kick", 0.1, 2), pm.Uniform("rate", 0, 1)
        noise, outputs = pm.Uniform("noise", 0.02, 0.5), {"early": ac.Output(shape=3), "late": ac.Output(shape=3)}
        y = ac.Simulator("y", wander, [drift, kick], outputs=outputs, stochastic=True, cost=0.1)
        w = ac.Simulator("w", lambda x, drift, rate: np.exp(rate) * x + drift, [drift, rate], x=T)
        pm.Normal("early", y["early"], noise, observed=path[:3])
        pm.Normal("late", y["late"], noise, observed=path[3:])
        pm.Normal("line", w, 0.1, observed=line)
    options = {"chains": 2, "cores": 1, "draws": 400}
    idata = ac.calibrate(24, model=model, random_seed=1, progressbar=False, sample_kwargs=options)

    axes = np.linspace(0.6, 1.4, 40), np.linspace(0.1, 2, 40), np.linspace(0.46, 0.54, 40), np.linspace(0.02, 0.5, 12)
    drifts, kicks, rates, noises = np.meshgrid(*axes, indexing="ij", sparse=True)
    sizes, vectors = np.linalg.eigh(np.minimum(T, T[:, None]))
    sd = np.sqrt(kicks[..., None] ** 2 * sizes + noises[..., None] ** 2)
    density = stats.norm.logpdf((path - drifts[..., None] * T) @ vectors, 0, sd).sum(axis=-1)
    density = density + stats.norm.logpdf(line, np.exp(rates[..., None]) * T + drifts[..., None], 0.1).sum(axis=-1)
    mass = special.softmax(density)
    for name, values in {"drift": drifts, "kick": kicks, "rate": rates, "noise": noises}.items():
        mean, draws = np.sum(mass * values), idata["posterior"][name].values
        sd = np.sqrt(np.sum(mass * (values - mean) ** 2))
        assert draws.mean() == pytest.approx(mean, abs=0.5 * sd), name
        assert abs(np.log(draws.std() / sd)) < np.log(1.5), name
    # The posterior's output is the realisation behind the data, and not the mean.
    assert np.abs(idata["posterior"]["y_late"].values.mean(axis=(0, 1)) - path[3:]).max() < 0.3
