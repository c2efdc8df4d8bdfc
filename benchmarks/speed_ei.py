"""Time the exact log EI against 10,000 Monte Carlo draws, per candidate, at 60 sites.

python benchmarks/speed_ei.py
"""

import sys
import time

import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import pymc_adaptcal as ac

SITES, CANDIDATES, DRAWS, TARGET = 60, 50, 10_000, 20


def candidates(rng):
    """Means and Matérn 5/2 covariances of full rank, a different length scale for each candidate."""
    sites = rng.random((SITES, 3))
    distance = np.sqrt(5) * cdist(sites, sites) / rng.uniform(0.2, 1, (CANDIDATES, 1, 1))
    return rng.normal(size=(CANDIDATES, SITES)), (1 + distance + distance**2 / 3) * np.exp(-distance)


def sampled(mean, cov, best, rng):
    """The Monte Carlo estimate for data at zero, and its standard error."""
    draws = rng.standard_normal((DRAWS, SITES)) @ np.linalg.cholesky(cov).T
    draws += mean
    gains = np.maximum(best - np.einsum("ij,ij->i", draws, draws), 0)
    return gains.mean(), gains.std() / np.sqrt(DRAWS)


def timed(function):
    start = time.process_time()
    result = function()
    return (time.process_time() - start) / CANDIDATES, result


def main():
    rng = np.random.default_rng(0)
    (mean, cov), best = candidates(rng), 2.0 * SITES
    times = []
    for _ in range(5):
        fast, exact = timed(lambda: ac.expected_improvement(mean, cov, np.zeros(SITES), best, log=True))
        slow, estimates = timed(lambda: [sampled(m, c, best, rng) for m, c in zip(mean, cov, strict=True)])
        times.append((fast, slow))
    fast, slow = np.median(times, axis=0)
    estimate, error = np.transpose(estimates)
    print(f"exact log EI   {1e3 * fast:6.2f} ms a candidate")
    print(f"{DRAWS} draws    {1e3 * slow:6.2f} ms a candidate")
    print(f"ratio          {slow / fast:6.1f} (target {TARGET})")
    print(f"largest gap    {np.max(np.abs(np.exp(exact) - estimate) / error):6.1f} standard errors")
    return slow / fast < TARGET


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(int(main()))
