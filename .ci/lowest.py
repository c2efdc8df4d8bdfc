"""A short calibration that touches every dependency. `make test-lowest` runs it at their lowest versions."""

import contextlib
import tempfile

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from distributed import Client, LocalCluster

import pymc_adaptcal as ac

TIMES = np.linspace(0.1, 3, 8)


def decay(times, amount, rate):
    return pd.Series(amount * np.exp(-rate * times))


def main():
    with pm.Model(coords={"time": TIMES}) as model:
        y = ac.Simulator("y", decay, [pm.Uniform("amount", 0.5, 3), pm.Uniform("rate", 0.1, 2)], x=TIMES, dims="time")
        pm.Normal("z", y, 0.02, observed=decay(TIMES, 1.5, 0.7).to_numpy(), dims="time")
    calibration = ac.Calibration(model, store="runs.db", random_seed=1).run(8, workers=2, progressbar=False)
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        calibration.run(10, executor=client, batch_size=2, progressbar=False)
    calibration.run(20).sample(draws=300, tune=300, chains=2, cores=1, progressbar=False).to_netcdf("result.nc")

    idata = az.from_netcdf("result.nc")
    for name, truth in {"amount": 1.5, "rate": 0.7}.items():
        draws = idata.posterior[name]
        assert abs(draws.mean() - truth) < draws.std() < 0.05, f"{name} is {draws.mean():.3f} ± {draws.std():.3f}"
    print(ac.summary(idata))
    ac.plot_fit(idata)
    ac.plot_design(idata)
    assert ac.Calibration(model).add_runs(idata).runs.sizes["run"] == 20


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main()
