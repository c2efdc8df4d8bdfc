"""The models behind the stores and results here, which release 0.2 wrote by running this file. Never make them again.

A simulator's source is part of what they hold, so these must not change either.
"""

import json
import lzma
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_adaptcal as ac

X = np.linspace(0.1, 2.0, 5)
BUDGETS = {"whole": 20, "pointwise": 12, "members": 12, "several": 12, "coarse": 5, "jacobian": 5, "stochastic": 24}


def decay(x, a, k):
    return a * np.exp(-k * x)


def named(x, a, k):
    return {"level": decay(x, a, k)[: 4 if k > 1.2 else 5], "total": a / k}


def rough(x, a, k):
    return 1.05 * decay(x, a, 1.03 * k)


def sloped(x, a, k):
    return decay(x, a, k), np.column_stack([decay(x, 1, k), -x * decay(x, a, k)])


def noisy(x, a, k, seed):
    return decay(x, a, k) + np.random.default_rng(seed).normal(0, 0.1, len(x))


def model(case):
    options = {
        "pointwise": {"pointwise": True},
        "coarse": {"coarse": ac.Coarse(rough, cost=0.125)},
        "jacobian": {"jacobian": True},
        "stochastic": {"stochastic": True},
        "several": {"transform": "log"},
    }.get(case, {})
    with pm.Model() as built:
        a, k = pm.Uniform("a", 0.5, 2), pm.Uniform("k", 0.1, 2, shape=(2,) * (case == "members"))
        if case == "members":
            y = ac.Simulator("y", decay, [a], x=X, each={"k": k})
        else:
            y = ac.Simulator("y", {"jacobian": sloped, "stochastic": noisy}.get(case, decay), [a, k], x=X, **options)
        pm.Normal("z", y, 0.05, observed=np.broadcast_to(decay(X, 1.2, 0.7), y.type.shape))
        if case == "several":
            outputs = {"level": ac.Output(), "total": ac.Output(shape=())}
            w = ac.Simulator("w", named, [a, k], x=X, outputs=outputs, partial=True, cost=0.5)
            pm.Normal("total", w["total"], 0.05, observed=1.2 / 0.7)
    return built


def readings(store, idata):
    """What users read from the two files, as JSON."""
    summary = ac.summary(idata)
    return {
        "table": ac.Store(store).table().to_csv(),
        "doubts": [doubt.message for doubt in summary.doubts],
        "figures": {name: summary.figures[name] for name in ("kl_estimate", "r_hat", "error_to_noise")},
        "medians": summary.parameters["median"].tolist(),
        "predict": ac.predict(idata, simulator="y").mean(("chain", "draw")).values.tolist(),
    }


if __name__ == "__main__":
    for case, budget in BUDGETS.items():
        store, result = (Path(tempfile.mkdtemp(), name) for name in ("runs.db", "result.nc"))
        calibration = ac.Calibration(model(case), store=store, random_seed=1).run(budget, progressbar=False)
        idata = calibration.sample(draws=15, chains=2, cores=1, progressbar=False)
        idata = calibration.verify(idata, 2, progressbar=False) if case == "whole" else idata
        for name in idata.groups():  # The prior's draws are most of a file.
            idata[name] = idata[name].isel(prior_draw=slice(200), missing_dims="ignore")
        idata.to_netcdf(str(result), compress=False)
        calibration.fail(calibration.ask(2)[0], "the mesh tangled")
        with closing(sqlite3.connect(store, isolation_level=None)) as db:
            db.execute("UPDATE runs SET owner = 'node:4242:1700000000' WHERE owner != 'ask'")
            db.execute("UPDATE calibrations SET paths = '[]'")
            db.execute("VACUUM")
        found = json.dumps(readings(store, az.from_netcdf(str(result)))).encode()
        for suffix, content in {"db": store.read_bytes(), "nc": result.read_bytes(), "json": found}.items():
            Path(sys.argv[1], f"{case}.{suffix}.xz").write_bytes(lzma.compress(content))
