import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac

X = np.linspace(0.2, 3, 4)
RUNS = 300
# Each has a mean of 1 and a variance of at most 0.6. The mean of its logarithm at a = 2 is −0.18 or less.
FACTORS = {
    "gamma": lambda a, rng: rng.gamma(2, 0.5, 4),
    "growing": lambda a, rng: rng.lognormal(-0.5 * (0.3 * a) ** 2, 0.3 * a, 4),
    "two-valued": lambda a, rng: rng.choice([0.25, 1.75], 4),
}


@pytest.mark.parametrize("law", FACTORS)
def test_a_logged_mean_over_seeds_is_the_arithmetic_mean(law):
    rng = np.random.default_rng(0)
    with pm.Model():
        y = ac.Simulator("y", None, [pm.Uniform("a", 1.5, 2.5)], x=X, stochastic="mean", transform="log")
        pm.Normal("z", pm.math.log(y), 0.3, observed=np.log(2.0) - X)
        calibration = ac.Calibration(random_seed=1)
    values = rng.uniform(1.5, 2.5, RUNS)
    outputs = [a * np.exp(-X) * FACTORS[law](a, rng) for a in values]
    calibration.add_runs({"a": values}, outputs, seed=np.arange(1, RUNS + 1))

    mean, _ = calibration.emulator.predict({"a": [2.0]})
    standard_error = np.sqrt(0.6 / (RUNS * len(X)))
    assert np.log(mean / (2.0 * np.exp(-X))).mean() == pytest.approx(0.0, abs=3 * standard_error)
