"""The examples against their reference posteriors.

python benchmarks/real_models.py DATA_FOLDER theis flu ball al5083 indometh curves lynx [--seeds 10]
"""

import argparse
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_adaptcal as ac

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from examples import al5083, ball_drop, curves, flu, indometh, lynx, theis

SAMPLER = {"chains": 2, "cores": 1, "tune": 500, "progressbar": False}


def calibrate(model, budget, seed=1, **options):
    return ac.calibrate(budget, model=model, random_seed=seed, progressbar=False, sample_kwargs=SAMPLER, **options)


def show(label, idata, names):
    posterior = idata["posterior"]
    moments = ", ".join(f"{n} {float(posterior[n].mean()):.4g} ± {float(posterior[n].std()):.3g}" for n in names)
    r_hat = max(float(az.rhat(posterior[name].values)) for name in names)
    print(f"{label}: {moments}; r_hat {r_hat:.3f}", flush=True)


def errors(draws, mean, sd):
    """The worst error of a mean, in sd, and the worst relative error of an sd."""
    return np.abs((draws.mean(axis=0) - mean) / sd).max(), np.abs(draws.std(axis=0) / sd - 1).max()


def columns(idata, names):
    posterior = idata["posterior"]
    return np.hstack(
        [posterior[n].values.reshape(posterior.sizes["chain"] * posterior.sizes["draw"], -1) for n in names]
    )


def weighted(values, weights):
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


def run_theis(data, seeds):
    show("Theis, 30 runs", calibrate(theis.build(data / "oude_korendijk.csv"), 30, strategy="A"), ["k", "ss"])


def run_flu(data, seeds):
    path = data / "boarding_school_flu.csv"
    days, counts = np.loadtxt(path, delimiter=",", skiprows=1).T
    grid = np.stack(np.meshgrid(np.linspace(1.4, 2.2, 41), np.linspace(0.3, 0.85, 41)), axis=-1).reshape(-1, 2)
    means, phi = (
        np.array([flu.infected(days, *point) for point in grid]),
        1 / np.linspace(0.005, 1.5, 150)[:, None, None],
    )
    density = logsumexp(stats.nbinom(phi, phi / (phi + means)).logpmf(counts).sum(axis=2) - 5 / phi[:, 0], axis=0)
    mean, sd = weighted(grid, softmax(density + stats.norm([2, 0.4], [1, 0.5]).logpdf(grid).sum(axis=1)))
    print(f"Flu by quadrature: {mean.round(4)} ± {sd.round(4)}")
    show("Flu, 30 runs", calibrate(flu.build(path), 30), ["beta", "gamma"])


def run_ball(data, seeds):
    path, names = data / "ball_drop.csv", ["g", "z_noise", "z_sd", "z_length"]
    show("Ball, 10 runs", plain := calibrate(ball_drop.build(path, False), 10), ["g"])
    reused = ac.Calibration(ball_drop.build(path, True), random_seed=1).add_runs(plain)
    show("With a discrepancy, the same runs", reused.sample(**SAMPLER), names)
    height, time = np.loadtxt(path, delimiter=",", skiprows=1).T
    g, density = np.linspace(6.02, 13.98, 200), []
    spread, middle = time.std(), 0.3 * np.ptp(height)
    grids = np.meshgrid(np.linspace(0.045, 0.11, 20), spread * np.geomspace(1e-4, 1, 50))
    noise, size = (values.reshape(-1, 1) for values in grids)
    for log_length in np.linspace(-4, 4, 41):
        r = np.sqrt(3) * np.abs(height[:, None] - height) / (middle * np.exp(log_length))
        values, vectors = np.linalg.eigh((1 + r) * np.exp(-r))
        misses, variances = (time - ball_drop.fall_time(height, g[:, None])) @ vectors, size**2 * values + noise**2
        fit = (1 / variances) @ misses.T**2 + np.log(variances).sum(axis=1, keepdims=True)
        density.append(logsumexp(-0.5 * (fit + (noise / spread) ** 2 + log_length**2) - 0.3 * np.log(size), 0))
    print("With the formula, by quadrature: g {:.3f} ± {:.3f}".format(*weighted(g, softmax(logsumexp(density, 0)))))
    twin = ball_drop.build(path, True, emulated=False)
    show("With the formula", pm.sample(model=twin, random_seed=1, nuts_sampler="pymc", **SAMPLER), names)


def run_al5083(data, seeds):
    design, outputs, measured = al5083.read(data / "al5083")
    idata = al5083.calibration(design, outputs, measured).sample(**SAMPLER | {"draws": 500, "tune": 300})
    show("Al 5083", idata, list(design))
    misses = (idata["posterior"]["y"].values.mean(axis=(0, 1)) - measured) / np.sqrt(0.01 * measured)
    print(f"Largest miss of a measurement: {np.abs(misses).max():.2f} sd")


def run_indometh(data, seeds):
    show("Indometh, 30 runs", calibrate(indometh.build(), 30), ["k10", "k12", "k21", "noise"])


def run_lynx(data, seeds):
    reference, passed = pd.read_csv(data / "lynx_hare_reference_draws.csv").values, 0
    for seed in range(seeds):
        idata = calibrate(lynx.build(data / "lynx_hare.csv"), 250, seed, tol=0.01)
        mean, sd = errors(columns(idata, [*lynx.PARAMETERS, "sigma"]), reference.mean(axis=0), reference.std(axis=0))
        passed += mean <= 0.2 and sd <= 0.2
        print(f"Lynx, seed {seed}, {idata['design'].sizes['run']} runs: means {mean:.2f} sd, sds {sd:.0%}", flush=True)
    print(f"{passed} of {seeds} seeds are within 0.2 sd and 20%")


def run_curves(data, seeds):
    """The true posterior comes from importance sampling around a first calibration."""
    model, names = curves.build(), list(curves.TRUTH)
    idata = calibrate(model, 60)
    theta = columns(idata, names)
    proposal = stats.multivariate_t(theta.mean(axis=0), 2 * np.cov(theta.T), df=5, seed=0)
    points = proposal.rvs(20_000)
    outputs = np.array([curves.all_experiments(curves.KELVIN, **dict(zip(names, p, strict=True))) for p in points])
    z = idata["observed_data"]["z"].values

    def log_posterior(fit):
        return fit + stats.lognorm(0.5, scale=[0.05, 0.02]).logpdf(points[:, :2]).sum(axis=1) - proposal.logpdf(points)

    weights = softmax(log_posterior(-0.5 * (((outputs[..., : curves.MEASURED] - z) / curves.NOISE) ** 2).sum((1, 2))))
    truth, forecast = weighted(points, weights), weighted(outputs[..., -1], weights)
    print("60 runs of one experiment: means {:.2f} sd, sds {:.0%}".format(*errors(theta, *truth)))
    last = idata["posterior"]["y"].values[..., -1].reshape(len(theta), -1)
    print("The forecast at 120 minutes: means {:.2f} sd, sds {:.0%}".format(*errors(last, *forecast)), flush=True)

    def is_right(emulator):
        some = slice(1500)
        mean, cov = emulator.predict(dict(zip(names, points[some].T, strict=True)), full_cov=True)
        seen = np.flatnonzero(np.tile(np.arange(len(curves.MINUTES)) < curves.MEASURED, len(curves.KELVIN)))
        misses, cov = z.ravel() - mean[:, seen], cov[:, seen[:, None], seen] + curves.NOISE**2 * np.eye(len(seen))
        fit = -0.5 * (np.linalg.slogdet(cov)[1] + (misses * np.linalg.solve(cov, misses[..., None])[..., 0]).sum(1))
        mean, sd = weighted(points[some], softmax(fit + log_posterior(0.0)[some]))
        return np.abs((mean - truth[0]) / truth[1]).max() < 0.2 and np.abs(sd / truth[1] - 1).max() < 0.2

    for pointwise, cost in ((True, 1), (False, len(curves.KELVIN))):
        needed = []
        for seed in range(seeds):
            cal = ac.Calibration(curves.build(pointwise), random_seed=seed)
            counts = range(30 if pointwise else 60, 181, 6)
            needed.append(next((n for n in counts if is_right(cal.run(n // cost, progressbar=False).emulator)), None))
        print(f"Experiments simulated until within 0.2 sd and 20%, pointwise={pointwise}: {needed}", flush=True)


if __name__ == "__main__":
    studies = {name[4:]: study for name, study in dict(globals()).items() if name.startswith("run_")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("studies", nargs="+", choices=list(studies))
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    for name in arguments.studies:
        studies[name](arguments.data, arguments.seeds)
