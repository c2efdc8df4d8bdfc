"""Watch the surrogate posterior (SPD) converge on the actual one (APD), in the loop of Damblin et al. (2018).

Each batch runs the code at every field site, for the parameter of the highest expected improvement. The model is then
rebuilt and sampled with NUTS. This code is cheap, so a grid gives the APD to compare with.
"""

import numpy as np
import pymc as pm
from scipy.special import softmax

import pymc_adaptcal as ac

SITES = np.linspace(0.1, 0.9, 9)
NOISE = 0.3
GRID = np.linspace(5, 15, 20_001)[1:-1]


def code(x, tau):
    return (6 * x - 2) ** 2 * np.sin(tau * x - 4)


DATA = code(SITES, 12.0) + np.random.default_rng(1).normal(0, NOISE, len(SITES))


def actual_draws(count=4000):
    log_density = -0.5 * (((code(SITES, GRID[:, None]) - DATA) / NOISE) ** 2).sum(axis=1)
    rng = np.random.default_rng(0)
    return rng.choice(GRID, count, p=softmax(log_density)) + rng.uniform(-0.5, 0.5, count) * (GRID[1] - GRID[0])


def best_fit(emulator):
    """Where the chains start. From the prior's middle, NUTS would stay in a false mode."""
    predicted, _ = emulator.predict({"tau": GRID})
    return {"tau": GRID[((predicted - DATA) ** 2).sum(axis=1).argmin()]}


def divergences(budget=57, draws=1000):
    """After each batch: the runs so far, and KL(APD‖SPD) in nats."""
    with pm.Model() as model:
        y = ac.Simulator("y", code, [pm.Uniform("tau", 5, 15)], x=SITES, pointwise=True)
        pm.Normal("z", y, NOISE, observed=DATA)
    calibration = ac.Calibration(model, strategy="A", initial=12, emulator=ac.GP.paper(), random_seed=1)
    actual = actual_draws()
    for step in calibration.steps(budget, batch_size=len(SITES), progressbar=False):
        if step.runs >= 12:
            with step.model:
                start = best_fit(calibration.emulator)
                idata = pm.sample(
                    draws, tune=300, chains=1, init="adapt_diag", initvals=start, random_seed=1, quiet=True
                )
            yield step.runs, ac.kl_divergence(actual, idata["posterior"]["tau"].values.ravel())


if __name__ == "__main__":
    for runs, divergence in divergences():
        print(f"{runs} runs: KL(APD‖SPD) is {divergence:.2f} nats")
