"""How often the error of `evidence` covers the truth, and what `data_worth` costs at its largest usual size.

    python benchmarks/evidence.py coverage [--seeds 50]
    python benchmarks/evidence.py worth

Each seed draws new data for a decay with two parameters, whose evidence a grid gives. Its budget is between 6 and 15
runs, so that the emulator's error dominates for some seeds and the sampling's for others.
"""

import argparse
import logging
import time
import tracemalloc
import warnings

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special, stats

import pymc_adaptcal as ac

TIMES, NOISE = np.linspace(0.1, 5, 20), 0.05
SAMPLING = {"chains": 2, "cores": 1, "draws": 300, "until_converged": False}


def decay(times, height, rate):
    return height * np.exp(-rate * times)


def exact_evidence(data):
    """The priors are uniform, so it is the likelihood's mean over their box."""
    middles = (np.arange(600) + 0.5) / 600
    heights = 0.5 + 4.5 * middles[:, None]
    rows = [stats.norm.logpdf(data, decay(TIMES, heights, 0.1 + 1.9 * u), NOISE).sum(axis=1) for u in middles]
    return special.logsumexp(rows) - 2 * np.log(len(middles))


def trial(seed):
    rng = np.random.default_rng(seed)
    data = decay(TIMES, rng.uniform(1, 4), rng.uniform(0.3, 1.5)) + rng.normal(0, NOISE, len(TIMES))
    with pm.Model():
        y = ac.Simulator("y", decay, [pm.Uniform("height", 0.5, 5), pm.Uniform("rate", 0.1, 2)], x=TIMES)
        pm.Normal("z", y, NOISE, observed=data)
        idata = ac.calibrate(6 + seed % 10, random_seed=seed, progressbar=False, sample_kwargs=SAMPLING)
        found = ac.evidence(idata, random_seed=seed)
    off = found.log_evidence - exact_evidence(data)
    print(f"seed {seed}: off by {off:.3f}; errors {found.sampling_error:.3f}, {found.emulator_error:.3f}", flush=True)
    return off / found.error


def coverage(seeds):
    scores = np.abs([trial(seed) for seed in range(seeds)])
    for width, claim in ((1, "68%"), (2, "95%"), (3, "99.7%")):
        print(f"within {width} errors: {(scores < width).sum()} of {seeds}, where {claim} is claimed")


def worth():
    rng = np.random.default_rng(0)
    parameters = rng.standard_normal((4, 1000, 12))
    values = np.tanh(parameters @ rng.standard_normal((12, 1000)) / 3)
    candidates = xr.DataArray(values, dims=("chain", "draw", "site"))
    about = xr.DataArray(parameters[..., :3], dims=("chain", "draw", "parameter"))
    tracemalloc.start()
    start = time.process_time()
    ac.data_worth(candidates, 0.1, about=about, n=5)
    peak = tracemalloc.get_traced_memory()[1]
    print(f"1,000 candidates, 4,000 draws, n=5: {time.process_time() - start:.0f} CPU s, {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("study", choices=["coverage", "worth"])
    parser.add_argument("--seeds", type=int, default=50)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    coverage(arguments.seeds) if arguments.study == "coverage" else worth()
