"""Whether the summary sees a pattern in the residuals, under four likelihoods in turn."""

import numpy as np
import pymc as pm

import pymc_adaptcal as ac

KINDS = "unknown noise", "three series", "counts", "heavy tails"
TIMES, GAINS, NOISE = np.linspace(0.1, 4.2, 42), np.array([1.0, 0.6, 1.5]), 5.0


def decay(x, a, k):
    return 20.0 + 100.0 * a * np.exp(-k * x)


def three_decays(x, a, k):
    return decay(x[:, None], a, k * GAINS)


def model(kind, cycle, rng):
    solver = three_decays if kind == "three series" else decay
    true = solver(TIMES, rng.uniform(1.5, 2.5), rng.uniform(0.5, 1.0))
    sd = np.sqrt(true) if kind == "counts" else NOISE
    mean = (true + (cycle * np.sin(4 * TIMES) * np.transpose(sd * np.ones_like(true))).T)[:-2]
    with pm.Model() as built:
        params = [pm.Uniform("a", 1, 3), pm.Uniform("k", 0.3, 1.3)]
        y = ac.Simulator("y", solver, params, x=TIMES, shape=true.shape, transform="log")[:-2]
        if kind == "counts":
            pm.Poisson("z", y, observed=rng.poisson(mean))
        elif kind == "heavy tails":
            pm.StudentT("z", nu=4, mu=y, sigma=NOISE, observed=mean + NOISE * rng.standard_t(4, mean.shape))
        else:
            pm.Normal("z", y, pm.HalfNormal("noise", 20), observed=rng.normal(mean, NOISE))
    return built


def trial(cycle, seed):
    """The model lacks a cycle whose amplitude is `cycle` times the noise."""
    rng = np.random.default_rng([seed, 31])
    calibration = ac.Calibration(model(KINDS[seed % len(KINDS)], cycle, rng), random_seed=seed)
    report = ac.summary(calibration.run(12, progressbar=False))
    return any("have a pattern" in finding.cause for finding in [*report.doubts, *report.remarks])
