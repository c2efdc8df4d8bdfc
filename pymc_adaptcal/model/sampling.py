"""Sampling the surrogate posterior, basin by basin, and completing the draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.particles import log_sum, resample
from pymc_adaptcal.design.region import Basin, Fence
from pymc_adaptcal.emulator.emulator import Emulator
from pymc_adaptcal.model import compat
from pymc_adaptcal.model.nuts import run_nuts
from pymc_adaptcal.model.outputs import Replay
from pymc_adaptcal.model.snapshot import Entry
from pymc_adaptcal.model.surrogate import build_surrogate
from pymc_adaptcal.model.target import ModelTarget

MOST_STORED = 25_000_000
"""The most numbers that one variable of the result may hold."""
_LEAST_MASS = 0.002


@dataclass(eq=False)
class Sample:
    """`theta` and `components` are by chain and draw. `diagnostics` are each basin's, before they were mixed."""

    idata: Any
    diagnostics: dict[str, Any]
    theta: Array = field(init=False)
    components: Array = field(init=False)
    left_out: list[str] = field(default_factory=list)


def sample_surrogate(
    target: ModelTarget,
    emulator: Emulator,
    basins: Sequence[Basin],
    fence: Fence | None,
    options: dict[str, Any],
) -> Sample:
    options = dict(options)
    if not options.get("return_inferencedata", True) or "model" in options:
        raise ValueError(
            "A calibration samples its own model and returns its groups: drop `model` and `return_inferencedata`."
        )
    seed, wanted = options.pop("random_seed", None), options.pop("var_names", None)
    rng = np.random.default_rng(seed.randint(2**30) if isinstance(seed, np.random.RandomState) else seed)
    options["idata_kwargs"] = dict(options.get("idata_kwargs") or {})
    log_likelihood = options["idata_kwargs"].pop("log_likelihood", True)
    snapshot = target.space.snapshot
    model, replay = (
        build_surrogate(snapshot, emulator, fence=fence, outputs=False),
        Replay(snapshot, emulator),
    )
    total = log_sum(np.array([basin.log_mass for basin in basins]))
    basins = [basin for basin in basins if basin.log_mass - total > math.log(_LEAST_MASS)]
    results = []
    for basin in basins:
        output, variance = emulator.outputs(basin.theta[:1])
        nuisance = target.observer.best_nuisance(basin.points[0], output[0], np.sqrt(variance[0]))
        results.append(run_nuts(model, target.space, basin, nuisance, rng, options))
    diagnostics = _diagnose(results, [entry.name for entry in snapshot.of_kind("free")])
    sample = Sample(results[0] if len(results) == 1 else _mix(results, basins, replay, rng), diagnostics)
    _complete(sample, replay, rng, bool(log_likelihood))
    if wanted is not None:
        sample.idata["posterior"] = compat.dataset(sample.idata, "posterior")[list(wanted)]
    return sample


def _flat(group: xr.Dataset) -> dict[str, Array]:
    return {str(name): values.values.reshape(-1, *values.shape[2:]) for name, values in group.items()}


def _diagnose(results: list[Any], names: list[str]) -> dict[str, Any]:
    r_hat, ess, divergences = [], [], []
    for idata in results:
        posterior, stats = compat.dataset(idata, "posterior")[names], compat.dataset(idata, "sample_stats")
        enough = posterior.sizes["chain"] > 1 and posterior.sizes["draw"] > 3
        with np.errstate(all="ignore"):
            r_hat.append(max(float(v.max()) for v in az.rhat(posterior).data_vars.values()) if enough else np.nan)
            ess.append(min(float(v.min()) for v in az.ess(posterior).data_vars.values()) if enough else np.nan)
        divergences.append(float(stats["diverging"].mean()) if "diverging" in stats else 0.0)
    return {"r_hat": r_hat, "ess": ess, "divergences": divergences}


def _mix(results: list[Any], basins: Sequence[Basin], replay: Replay, rng: np.random.Generator) -> Any:
    """Equal-weight draws with each basin in its right proportion.

    A chain may leave its basin, so each draw counts for the basin of its nearest particle.
    """
    theta = []
    for idata in results:
        posterior = _flat(compat.dataset(idata, "posterior"))
        theta += [replay.theta(replay.values(posterior, i)) for i in range(len(next(iter(posterior.values()))))]
    scale = replay.emulator.scale
    owners = np.repeat(np.arange(len(basins)), [len(basin.theta) for basin in basins])
    labels = owners[KDTree(scale(np.vstack([basin.theta for basin in basins]))).query(scale(np.array(theta)))[1]]
    log_weights = np.array([basin.log_mass for basin in basins])[labels] - np.log(np.bincount(labels)[labels])
    chosen = resample(log_weights, len(theta) // len(results), rng)
    for name in ("posterior", "sample_stats"):
        parts = [compat.dataset(idata, name) for idata in results]
        stacked = [_flat(part) for part in parts]
        values = {
            key: np.concatenate([s[key] for s in stacked])[chosen].reshape(parts[0][key].shape) for key in stacked[0]
        }
        results[0][name] = parts[0].copy(data=values)
    return results[0]


def _complete(sample: Sample, replay: Replay, rng: np.random.Generator, log_likelihood: bool) -> None:
    """Add the deterministics that y reaches, and the log likelihood of each observation."""
    group, snapshot, form = compat.dataset(sample.idata, "posterior"), replay.snapshot, replay.form
    shape = group.sizes["chain"], group.sizes["draw"]
    draws = list(replay.draws(_flat(group), rng))
    sample.theta = np.reshape([draw.theta for draw in draws], (*shape, -1))
    sample.components = np.reshape([draw.components for draw in draws], (*shape, *draws[0].mean.shape))
    first = [*draws[0].values, replay.emulator.expand(draws[0].components)]

    def affordable(entries: list[Entry], values: Sequence[Array]) -> list[Entry]:
        large = [e for e, value in zip(entries, values, strict=True) if np.size(value) * len(draws) > MOST_STORED]
        sample.left_out += [entry.name for entry in large]
        return [entry for entry in entries if entry not in large]

    def stacked(entries: list[Entry], rows: list[Sequence[Array]]) -> xr.Dataset:
        columns = {}
        for i, entry in enumerate(entries):
            values = np.reshape([row[i] for row in rows], (*shape, *np.shape(rows[0][i])))
            dims = [
                dim or f"{entry.name}_dim_{axis}" for axis, dim in enumerate(entry.dims or [None] * (values.ndim - 2))
            ]
            columns[entry.name] = ("chain", "draw", *dims[: values.ndim - 2]), values
        result = xr.Dataset(columns, {"chain": group["chain"], "draw": group["draw"]})
        labels = {d: snapshot.coords.get(str(d)) or range(n) for d, n in result.sizes.items() if d not in result.coords}
        return result.assign_coords({dim: list(values) for dim, values in labels.items()})

    def with_output(function: Any) -> list[Sequence[Array]]:
        return [function(*draw.values, replay.emulator.expand(draw.components)) for draw in draws]

    entries = affordable(form.outputs, replay.deterministics(form.outputs)(*first)) + (
        form.missing if form.marginal else []
    )
    if entries:
        sample.idata["posterior"] = group.assign(stacked(entries, with_output(replay.deterministics(entries))))
    observed = snapshot.of_kind("observed")
    if not log_likelihood or not observed or affordable(observed, replay.densities(observed)(*first)) != observed:
        return
    terms = [term.entry for term in form.terms]
    others = [entry for entry in observed if entry not in terms]
    parts = [stacked(terms, list(map(replay.conditionals(), draws)))] if terms else []
    parts += [stacked(others, with_output(replay.densities(others)))] if others else []
    sample.idata["log_likelihood"] = xr.merge(parts)
