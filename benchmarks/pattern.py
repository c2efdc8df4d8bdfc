"""How often the summary sees a pattern in the residuals: of 100 data sets from a right model, and 20 from a wrong one.

    python -m benchmarks.pattern

The data sets take four likelihoods in turn. The wrong model lacks a cycle whose amplitude is twice the noise. The last
two values of each curve are not observed, so false alarms of `unobserved_error` are counted too. Each line is kept in
results/, and the study goes on from there. Exits 1 if over 5% of the right ones are said to have a pattern.
"""

import json
import logging
import sys
import warnings
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_adaptcal as ac

RESULTS = Path(__file__).parent / "results" / "pattern.json"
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


def trial(seed, cycle):
    rng = np.random.default_rng([seed, 31])
    calibration = ac.Calibration(model(KINDS[seed % len(KINDS)], cycle, rng), random_seed=seed)
    report = ac.summary(calibration.run(12, progressbar=False))
    findings = [*report.doubts, *report.remarks]
    return {
        "pattern": any("have a pattern" in finding.cause for finding in findings),
        "unobserved_error": any(finding.code == "unobserved_error" for finding in findings),
        "trusted": report.trusted,
    }


def main():
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    RESULTS.parent.mkdir(exist_ok=True)
    known, counts = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}, {}
    for name, cycle, count in [("right", 0.0, 100), ("wrong", 2.0, 20)]:
        for seed in range(count):
            if f"{name} {seed}" not in known:
                known[f"{name} {seed}"] = trial(seed, cycle)
                RESULTS.write_text(json.dumps(known))
        rows = [known[f"{name} {seed}"] for seed in range(count)]
        counts[name] = {key: sum(row[key] for row in rows) for key in rows[0]}
        print(f"Of {count} {name} models: {counts[name]}", flush=True)
    return counts["right"]["pattern"] > 5


if __name__ == "__main__":
    sys.exit(main())
