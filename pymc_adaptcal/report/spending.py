"""A calibration's runs in one table, and what each simulator and level took."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_adaptcal.report.schema import Record

FINISHED = ["ok", "failed", "timeout"]


@dataclass(frozen=True)
class Spent:
    """The finished `runs` of one simulator at one level, their `cost` to the budget, and their `seconds` or NaN."""

    simulator: str
    level: str
    runs: int
    cost: float
    seconds: float
    label: str


def all_runs(record: Record) -> xr.Dataset:
    """By run: `simulator`, `level`, `status`, `message`, `cost` and `seconds`."""
    tables = []
    for name, design in record.designs.items():
        count = design.sizes["run"]
        table = design[["status", "message", "seconds"]].assign(simulator=("run", [name] * count))
        table["level"] = design["level"] if "level" in design else ("run", ["fine"] * count)
        if "cost" in design:
            table["cost"] = design["cost"]
        else:  # Format 1, where each attempt cost 1.
            table["cost"] = (design["attempts"] - (design["status"] == "cancelled")) * (design["source"] != "added")
        tables.append(table)
    return xr.concat(tables, "run").sortby("run")


def spending(runs: xr.Dataset) -> list[Spent]:
    """From `all_runs`, for each simulator and level that has finished a run. Fine comes before coarse."""
    runs = runs.isel(run=np.isin(runs["status"], FINISHED))
    found = []
    names = runs["simulator"].values
    levels = runs["level"].values
    for name in dict.fromkeys(names.tolist()):
        for level in ("fine", "coarse"):
            if (rows := (names == name) & (levels == level)).any():
                label = [name] * (len(set(names)) > 1) + [level] * ("coarse" in levels[names == name])
                cost = float(np.nansum(runs["cost"].values[rows]))
                times = runs["seconds"].values[rows]
                seconds = np.nan if np.isnan(times).all() else float(np.nansum(times))
                found.append(Spent(name, level, int(rows.sum()), cost, seconds, " ".join(label)))
    return found
