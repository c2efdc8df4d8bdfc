"""Fields of thousands of values. The aquifer and its true posterior come from the folder that is named first.

    python benchmarks/large_fields.py ../shared/yardstick plain adjoint smoother scale

plain     The aquifer in 300 runs.
adjoint   The same in 20 runs that return their Jacobian.
smoother  ES-MDA on it, from iterative-ensemble-smoother, with and without localisation.
scale     CPU time and memory at 2,025 and at 19,881 values, with 500 runs of a cheap simulator.
"""

import argparse
import resource
import sys
import time
import warnings

import numpy as np
import pymc as pm

import pymc_adaptcal as ac

SAMPLE = {"cores": 1, "chains": 2, "draws": 600, "progressbar": False}
LIMITS = np.array([0.15, 0.2, 0.1])


def with_adjoint(case, k):
    """The aquifer's outputs, and their derivatives in k, from one more solve for each."""
    n = case.cells
    inverse, rows, columns = case.factor(k)

    def at(*index, values=1.0):
        weights = np.zeros((n, n))
        weights[index] = values
        return weights

    def slopes(state, weights):
        """Of Σ weights·state."""
        ours, adjoint = np.pad(state, 1), np.pad(inverse(weights), 1)
        down = (np.diff(ours, axis=0) * np.diff(adjoint, axis=0))[:, 1:-1] * rows**2
        right = (np.diff(ours, axis=1) * np.diff(adjoint, axis=1))[1:-1] * columns**2
        return (down[1:] + down[:-1] + right[:, 1:] + right[:, :-1]) / (-2 * k**2)

    well, far, whole = (int(0.44 * n), int(0.56 * n)), (int(0.7 * n), int(0.3 * n)), slice(None)
    heads, drawdown = inverse(np.full((n, n), 10 / n**2)), inverse(at(*well))
    ahead = [
        slopes(heads, at(0, values=rows[0])) + at(0, values=2 * heads[0]),
        slopes(heads, at(whole, -1, values=columns[:, -1])) + at(whole, -1, values=2 * heads[:, -1]),
        slopes(heads, at(n // 16, n // 2)),
        slopes(heads, at(well[0], well[0])),
        *(slopes(drawdown, at(*place)) / drawdown[place] for place in (well, far)),
    ]
    at_wells = [slopes(heads, np.outer(down, across)) for down in case.wells for across in case.wells]
    return case.solve(k), {"heads": np.reshape(at_wells, (49, -1)), "ahead": np.reshape(ahead, (6, -1))}


def report(fields, label, case, log_k, ahead):
    ks, shift, width = fields.errors(case, log_k, ahead) * LIMITS
    print(f"{label}: forecasts' distance {ks:.3f}, means' error {shift:.3f} sds, sds off by {width:.1%}", flush=True)


def ours(fields, seed, budget, jacobian):
    case = fields.Aquifer()
    n = case.cells
    with pm.Model():
        k = pm.math.exp(case.waves @ (case.spectrum * pm.Normal("weights", shape=(n, n))) @ case.waves.T)
        fn = (lambda k: with_adjoint(case, k)) if jacobian else (lambda k: case.solve(k))
        outputs = {"heads": ac.Output(shape=49), "ahead": ac.Output(shape=6)}
        y = ac.Simulator("y", fn, {"k": k}, outputs=outputs, jacobian=jacobian)
        pm.Normal("z", y["heads"], case.noise, observed=case.z)
        idata = ac.calibrate(budget, random_seed=seed, progressbar=False, sample_kwargs=SAMPLE)
    draws = idata["posterior"]
    log_k = case.field(draws["weights"].values.reshape(-1, n, n))
    label = f"seed {seed}, {budget} runs, doubts {[doubt.code for doubt in ac.summary(idata).doubts]}"
    report(fields, label, case, log_k, draws["y_ahead"].values.reshape(-1, 6))


def smoother(fields, seed, budget, radius):
    """Four assimilations and a last round for the forecasts. `radius` is in cells, or "adaptive"."""
    import iterative_ensemble_smoother as ies

    case = fields.Aquifer()
    n = case.cells
    rng = np.random.default_rng(seed)
    ensemble = case.field(rng.standard_normal((budget // 5, n, n))).reshape(-1, n * n).T

    def solved(name):
        return np.array([case.solve(np.exp(member.reshape(n, n)))[name] for member in ensemble.T])

    kind = ies.AdaptiveESMDA if radius == "adaptive" else ies.LocalizedESMDA
    method = kind(np.full(49, case.noise**2), case.z, alpha=np.array([64.0, 16.0, 4.0, 1.0]), seed=rng)
    gaps = (np.arange(n)[:, None] + 0.5 - np.arange(1, 8) * n / 8) ** 2
    squares = (gaps[:, None, :, None] + gaps[None, :, None, :]).reshape(n * n, 49)
    taper = (
        {}
        if radius == "adaptive"
        else {"localization_callback": lambda gain: gain * np.exp(-0.5 * squares / radius**2)}
    )
    for _ in range(method.num_assimilations()):
        method.prepare_assimilation(Y=solved("heads").T, truncation=1.0)
        ensemble = method.assimilate_batch(X=ensemble, **taper)
    report(
        fields,
        f"ES-MDA seed {seed}, {budget} runs, radius {radius}",
        case,
        ensemble.T.reshape(-1, n, n),
        solved("ahead"),
    )


def scale(fields, side):
    """The simulator is the logarithm of 49 local harmonic means. Returns the CPU seconds."""
    case = fields.Aquifer(cells=side)
    windows = np.exp(-0.5 * ((np.arange(side) / side - np.arange(1, 8)[:, None] / 8) / 0.06) ** 2)
    windows /= windows.sum(axis=1, keepdims=True)

    def solve(k):
        return -np.log(windows @ (1.0 / k) @ windows.T).ravel()

    rng = np.random.default_rng(0)
    data = rng.normal(solve(np.exp(case.field(rng.standard_normal((side, side))))), 0.05)
    start = time.process_time()
    with pm.Model():
        k = pm.math.exp(case.waves @ (case.spectrum * pm.Normal("weights", shape=(side, side))) @ case.waves.T)
        pm.Normal("z", ac.Simulator("y", solve, {"k": k}, shape=49), 0.05, observed=data)
        calibration = ac.Calibration(random_seed=0).run(500, progressbar=False)
    design = time.process_time() - start
    print(f"{side**2:,} values: design {design:.0f} s", flush=True)
    found = ac.summary(calibration.sample(**SAMPLE))
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"  sampling and summary {seconds - design:.0f} s, peak {peak:.1f} GB, trusted {found.trusted}", flush=True)
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("yardstick")
    parser.add_argument("studies", nargs="+", choices=["plain", "adjoint", "smoother", "scale"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--runs", type=int, nargs="+", default=[300, 1200], help="the smoother's budgets")
    parser.add_argument("--draws", type=int, default=SAMPLE["draws"], help="for each of two chains")
    args = parser.parse_args()
    SAMPLE["draws"] = args.draws
    sys.path.insert(0, args.yardstick)
    import fields

    warnings.simplefilter("ignore")
    for seed in args.seeds:
        if "plain" in args.studies:
            ours(fields, seed, 300, jacobian=False)
        if "adjoint" in args.studies:
            ours(fields, seed, 20, jacobian=True)
        for budget in args.runs if "smoother" in args.studies else []:
            for radius in (np.inf, 40, 20, "adaptive"):
                smoother(fields, seed, budget, radius)
    if "scale" in args.studies:
        small, large = (scale(fields, side) for side in (45, 141))
        print(f"ratio {large / small:.1f}")
