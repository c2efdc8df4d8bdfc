"""Simulation-based calibration of whole calibrations with `tol` (Talts et al. 2018).

    python benchmarks/sbc.py marginal latent --sets 200

Each data set is made from a draw of the prior. If the pipeline is right, that draw's rank among the posterior's is
uniform. The misfit's rank tests the parameters jointly. Each data set's ranks are saved, so the command resumes.
"""

import argparse
import json
import logging
import warnings

import numpy as np
import pymc as pm
from scipy.stats import chisquare
from yardstick import RESULTS

import pymc_adaptcal as ac

TIMES = np.linspace(0.2, 4.0, 12)
KEPT, BINS = 49, 10


def decay(times, height, rate):
    return height * np.exp(-rate * times)


def marginal(rng):
    """Normal noise of unknown size."""
    truth = {"height": rng.uniform(10, 60), "rate": rng.lognormal(-0.5, 0.5), "noise": rng.lognormal(0, 0.3)}
    data = rng.normal(decay(TIMES, truth["height"], truth["rate"]), truth["noise"])
    y = ac.Simulator("y", decay, [pm.Uniform("height", 10, 60), pm.LogNormal("rate", -0.5, 0.5)], x=TIMES)
    pm.Normal("z", y, pm.LogNormal("noise", 0, 0.3), observed=data)
    return truth, data


def latent(rng):
    """Counts."""
    truth = {"height": rng.uniform(30, 200), "rate": rng.lognormal(-0.5, 0.5)}
    data = rng.poisson(decay(TIMES, **truth))
    params = [pm.Uniform("height", 30, 200), pm.LogNormal("rate", -0.5, 0.5)]
    pm.Poisson("z", ac.Simulator("y", decay, params, x=TIMES, transform="log"), observed=data)
    return truth, data


def trial(build, number):
    with pm.Model():
        truth, data = build(np.random.default_rng([number, 2018]))
        sampling = {"draws": 2 * KEPT, "chains": 2, "cores": 1}
        idata = ac.calibrate(40, tol=0.01, random_seed=number, progressbar=False, sample_kwargs=sampling)
    draws = {name: np.append(idata["posterior"][name].values.ravel()[::4], value) for name, value in truth.items()}
    draws["misfit"] = ((decay(TIMES, draws["height"][:, None], draws["rate"][:, None]) - data) ** 2).sum(axis=1)
    ranks = {name: int((values[:-1] < values[-1]).sum()) for name, values in draws.items()}
    return {"ranks": ranks, "runs": idata["design"].sizes["run"]}


def study(build, sets):
    path = RESULTS / f"sbc-{build.__name__}.json"
    done = json.loads(path.read_text()) if path.exists() else []
    for number in range(len(done), sets):
        done.append(trial(build, number))
        path.write_text(json.dumps(done))
    print(f"{build.__name__}: {len(done)} data sets, a median of {np.median([own['runs'] for own in done]):g} runs")
    for name in done[0]["ranks"]:
        counts = np.bincount([own["ranks"][name] * BINS // (KEPT + 1) for own in done], minlength=BINS)
        print(f"  {name:7} {counts}  χ² test of uniformity: p = {chisquare(counts).pvalue:.2f}", flush=True)


if __name__ == "__main__":
    models = {"marginal": marginal, "latent": latent}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="+", choices=models)
    parser.add_argument("--sets", type=int, default=200)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ac.CalibrationWarning)
    logging.disable()
    RESULTS.mkdir(exist_ok=True)
    for name in args.models:
        study(models[name], args.sets)
