"""Sampling the surrogate posterior, basin by basin, and completing the draws."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.doubts import Doubt
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model.graph.snapshot import Entry
from pymc_adaptcal.model.sampling import walls
from pymc_adaptcal.model.sampling.nuts import Start, run_nuts
from pymc_adaptcal.model.sampling.options import check_sample_options
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.model.surrogate.replay import Draw, Replay
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.posterior.particles import log_sum, resample
from pymc_adaptcal.posterior.region import Barrier, Basin

MOST_STORED = 25_000_000
"""The most numbers that one variable of the result may hold."""
_LEAST_MASS = 0.002
_VISITS = 20
"""A basin that other chains enter this often is part of the same hill, and needs no chains of its own."""


@dataclass(eq=False)
class Sample:
    """`theta` and `components` are by chain and draw. `diagnostics` are each basin's, before they were mixed."""

    idata: Any
    diagnostics: dict[str, Any]
    doubts: list[Doubt]
    theta: Array = field(init=False)
    components: Array = field(init=False)
    left_out: list[str] = field(default_factory=list)


def sample_surrogate(
    target: ModelTarget,
    emulator: Emulator,
    basins: Sequence[Basin],
    barrier: Barrier | None,
    options: dict[str, Any],
) -> Sample:
    snapshot, options = target.space.snapshot, dict(options)
    check_sample_options(snapshot, options)
    seed, wanted = options.pop("random_seed", None), options.pop("var_names", None)
    rng = np.random.default_rng(seed.randint(2**30) if isinstance(seed, np.random.RandomState) else seed)
    options["idata_kwargs"] = dict(options.get("idata_kwargs") or {})
    log_likelihood = options["idata_kwargs"].pop("log_likelihood", True)
    model, replay = build_surrogate(snapshot, emulator, barrier=barrier, outputs=False), Replay(snapshot, emulator)

    prepared = [_prepare(target, emulator, basin, rng) for basin in basins]
    before, total = (log_sum(np.array([b.log_mass for b in part])) for part in (basins, [b for b, _ in prepared]))
    doubts = list(walls.doubts_of_share(math.exp(total - before)))
    prepared = [(basin, start) for basin, start in prepared if basin.log_mass - total > math.log(_LEAST_MASS)]
    basins, results = [basin for basin, _ in prepared], []
    labels: list[Array] = []
    for label in np.argsort([-basin.log_mass for basin in basins]):
        if not any(((chains[:, 1:] == label) & (chains[:, :-1] != label)).sum() >= _VISITS for chains in labels):
            basin, start = prepared[label]
            results.append(run_nuts(model, target.space, basin, start, int(rng.integers(2**30)), options))
            labels += [_label(results[-1], basins, replay)] if len(basins) > 1 else []
    diagnostics = _diagnose(results, [entry.name for entry in snapshot.of_kind("free")])
    diagnostics |= {"basin_log_mass": [b.log_mass for b in basins], "basin_confirmed": [b.confirmed for b in basins]}

    sample = Sample(
        results[0] if len(results) == 1 else _mix(results, basins, np.ravel(labels), rng), diagnostics, doubts
    )
    draws = list(replay.draws(_flat(compat.dataset(sample.idata, "posterior")), rng))
    _complete(sample, replay, draws, bool(log_likelihood))
    if not replay.form.marginal:
        sample.doubts += walls.doubts_of_draws(replay, draws, rng)
    if wanted is not None:
        sample.idata["posterior"] = compat.dataset(sample.idata, "posterior")[list(wanted)]
    return sample


def _prepare(target: ModelTarget, emulator: Emulator, basin: Basin, rng: np.random.Generator) -> tuple[Basin, Start]:
    """The basin with its mass under the model's own likelihood, and a source of starts for chains."""
    output, variance = emulator.outputs(basin.theta[:1])
    nuisance, points = target.observer.best_nuisance(basin.points[0], output[0], np.sqrt(variance[0])), basin.points
    if not target.space.form.marginal:
        basin, points = walls.within_walls(target.observer, emulator, basin, nuisance)
    variances = target.observer.nuisance_variances(basin.points[0], nuisance, output[0], np.sqrt(variance[0]))
    return basin, Start(lambda: target.space.values(rng.choice(points), nuisance, output[0]), variances)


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


def _label(idata: Any, basins: Sequence[Basin], replay: Replay) -> Array:
    """By chain and draw, the basin of the nearest particle: a chain may leave the basin that it started in."""
    group = compat.dataset(idata, "posterior")
    posterior, shape = _flat(group), (group.sizes["chain"], group.sizes["draw"])
    theta = [replay.theta(replay.values(posterior, i)) for i in range(math.prod(shape))]
    scale = replay.emulator.scale
    owners = np.repeat(np.arange(len(basins)), [len(basin.theta) for basin in basins])
    nearest = KDTree(scale(np.vstack([basin.theta for basin in basins]))).query(scale(np.array(theta)))[1]
    return owners[nearest].reshape(shape)


def _mix(results: list[Any], basins: Sequence[Basin], labels: Array, rng: np.random.Generator) -> Any:
    """Equal-weight draws with each basin in its right proportion."""
    log_weights = np.array([basin.log_mass for basin in basins])[labels] - np.log(np.bincount(labels)[labels])
    chosen = resample(log_weights, len(labels) // len(results), rng)
    for name in ("posterior", "sample_stats"):
        parts = [compat.dataset(idata, name) for idata in results]
        stacked = [_flat(part) for part in parts]
        values = {
            key: np.concatenate([s[key] for s in stacked])[chosen].reshape(parts[0][key].shape) for key in stacked[0]
        }
        results[0][name] = parts[0].copy(data=values)
    return results[0]


def _complete(sample: Sample, replay: Replay, draws: list[Draw], log_likelihood: bool) -> None:
    """Add the deterministics that y reaches, and the log likelihood of each observation."""
    group, snapshot, form = compat.dataset(sample.idata, "posterior"), replay.snapshot, replay.form
    shape = group.sizes["chain"], group.sizes["draw"]
    sample.theta = np.reshape([draw.theta for draw in draws], (*shape, -1))
    sample.components = np.reshape([draw.components for draw in draws], (*shape, *draws[0].mean.shape))
    first = [*draws[0].values, replay.emulator.expand(draws[0].components)]

    def affordable(entries: list[Entry], values: Sequence[Array]) -> list[Entry]:
        large = [e for e, value in zip(entries, values, strict=True) if np.size(value) * len(draws) > MOST_STORED]
        sample.left_out += [entry.name for entry in large]
        return [entry for entry in entries if entry not in large]

    def stacked(entries: list[Entry], rows: Iterable[Sequence[Array]]) -> xr.Dataset:
        # Filled draw by draw, so that a long output is never held twice.
        arrays: list[Array] = []
        for index, row in zip(np.ndindex(shape), rows, strict=True):
            arrays = arrays or [np.empty(shape + np.shape(value), np.asarray(value).dtype) for value in row]
            for array, value in zip(arrays, row, strict=True):
                array[index] = value
        columns = {e.name: (("chain", "draw", *e.axes(a.ndim - 2)), a) for e, a in zip(entries, arrays, strict=True)}
        result = xr.Dataset(columns, {"chain": group["chain"], "draw": group["draw"]})
        labels = {d: snapshot.coords.get(str(d)) or range(n) for d, n in result.sizes.items() if d not in result.coords}
        return result.assign_coords({dim: list(values) for dim, values in labels.items()})

    def with_output(function: Any) -> Iterator[Sequence[Array]]:
        return (function(*draw.values, replay.emulator.expand(draw.components)) for draw in draws)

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
    parts = [stacked(terms, map(replay.conditionals(), draws))] if terms else []
    parts += [stacked(others, with_output(replay.densities(others)))] if others else []
    sample.idata["log_likelihood"] = xr.merge(parts)
