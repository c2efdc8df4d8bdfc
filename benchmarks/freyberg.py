"""The table and pictures of the PEST tutorial: python benchmarks/freyberg.py CASE WORK [ours] [smoother] [report]

CASE is the Freyberg case's folder, as the tutorial prepares it, and WORK keeps the runs and the draws between calls.
It needs MODFLOW 6 as `mf6`, and the extras `pest` and `benchmarks`.
"""

import sys
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytensor
from doc_images import save
from iterative_ensemble_smoother import ESMDA
from scipy.stats import ks_2samp

import pymc_adaptcal as ac

BUDGETS = 250, 750
MEMBERS, UPDATES = 50, 4
"""With the last ensemble's own runs, which give its forecasts, these make as many runs as our smaller budget."""


def ours(model, work):
    calibration = ac.Calibration(model, store=work / "freyberg.db", random_seed=0)
    for budget in BUDGETS:
        if not (path := work / f"{budget}.nc").exists():
            calibration.run(budget, workers=2, progressbar=False)
            calibration.sample(progressbar=False).to_netcdf(str(path))


def smoother(model, work):
    """ES-MDA on the same prior, in its standard normal variables, without localisation."""
    data = model.program.case.weighted
    to_parameters = pytensor.function([model["par_z"]], model["par"], mode="FAST_COMPILE")
    method = ESMDA(data["sd"].to_numpy() ** 2, data["obsval"].to_numpy(), alpha=UPDATES, seed=0)
    ensemble = np.random.default_rng(1).standard_normal((len(model.coords["parnme"]), MEMBERS))
    parameters, outputs = [], []
    for update in range(UPDATES + 1):
        parameters.append([to_parameters(member) for member in ensemble.T])
        outputs.append([model.program(par=values) for values in parameters[-1]])
        if update < UPDATES:
            method.prepare_assimilation(Y=np.transpose(outputs[-1])[data["place"]])
            ensemble = method.assimilate_batch(X=ensemble)
    np.savez(work / "smoother.npz", parameters=parameters, outputs=outputs)


def report(model, work):
    names = list(model.coords["forecast"])
    places = [model.coords["obsnme"].index(name) for name in names]
    results = {budget: az.from_netcdf(str(work / f"{budget}.nc")) for budget in BUDGETS}
    members = np.load(work / "smoother.npz")["outputs"]
    outputs = members[..., places]
    draws = {f"Prior, {MEMBERS} runs": outputs[0], f"ES-MDA, {MEMBERS * (UPDATES + 1)} runs": outputs[-1]}
    for budget, idata in results.items():
        draws[f"pymc_adaptcal, {budget} runs"] = idata["posterior"]["forecasts"].values.reshape(-1, len(names))
    truth = model.program.case.control.observations["obsval"][names].to_numpy()
    longest = list(draws.values())[-1]

    figure, axes = plt.subplots(1, len(names), figsize=(10, 2.4), sharey=True, layout="constrained")
    rows = {}
    for row, (label, values) in enumerate(draws.items()):
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
        rows[label] = [f"{a:.4g} to {b:.4g}" for a, b in zip(low, high, strict=True)]
        rows[label].append(f"{ks_2samp(values, longest).statistic.max():.2f}")
        for column, ax in enumerate(axes):
            colour = ["#9aa0a6", "#e8890c", "#2a6fb0", "#2a6fb0"][row]
            ax.plot([low[column], high[column]], [row, row], color=colour, linewidth=5, solid_capstyle="butt")
            ax.plot(middle[column], row, "|", color="white")
    for ax, name, value in zip(axes, names, truth, strict=True):
        ax.axvline(value, color="#22262a", linestyle="--", linewidth=1)
        ax.set_title(name, loc="left", fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_yticks(range(len(draws)), list(draws))
    axes[0].set_ylim(len(draws) - 0.5, -0.5)
    print(pd.DataFrame(rows, [*names, "distance"]).T.to_string(), truth, *map(ac.summary, results.values()), sep="\n")
    data = model.program.case.weighted
    residuals = (members[-1][:, data["place"]] - data["obsval"].to_numpy()) / data["sd"].to_numpy()
    print(f"The smoother's median misfit is {np.median((residuals**2).sum(axis=1)):.0f}, for {len(data)} data")
    save(figure, "pest-forecasts", 90)
    save(ac.plot_fit(results[BUDGETS[0]]).flat[0].figure, "pest-fit", 80)


if __name__ == "__main__":
    case, work = map(Path, sys.argv[1:3])
    work.mkdir(exist_ok=True)
    model = ac.from_pest(case / "freyberg6_run_glm.pst", parcov="glm_prior.cov", keep="failed")
    for step in sys.argv[3:] or ["ours", "smoother", "report"]:
        {"ours": ours, "smoother": smoother, "report": report}[step](model, work)
