"""Completing the sampler's draws with the simulator's output and all that follows from it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model.graph.snapshot import Entry
from pymc_adaptcal.model.surrogate.conditional import Draw, Postprocessor

MAX_STORED = 25_000_000
"""The most numbers that one variable of the result may hold."""


def complete(
    idata: Any, processor: Postprocessor, draws: list[Draw], log_likelihood: bool, idata_kwargs: Mapping[str, Any]
) -> list[str]:
    """Add the deterministics that y reaches, and the log likelihood of each observation.

    Returns the names of those that are too large to keep.
    """
    group = compat.dataset(idata, "posterior")
    snapshot = processor.snapshot
    form = processor.form
    shape = group.sizes["chain"], group.sizes["draw"]
    left_out: list[str] = []
    first = [*draws[0].values, processor.suite.expand(draws[0].components)]

    def affordable(entries: list[Entry], values: Sequence[Array]) -> list[Entry]:
        large = [e for e, value in zip(entries, values, strict=True) if np.size(value) * len(draws) > MAX_STORED]
        left_out.extend(entry.name for entry in large)
        return [entry for entry in entries if entry not in large]

    def stacked(entries: list[Entry], rows: Iterable[Sequence[Array]]) -> xr.Dataset:
        # Filled draw by draw, so that a long output is never held twice.
        arrays: list[Array] = []
        for index, row in zip(np.ndindex(shape), rows, strict=True):
            arrays = arrays or [np.empty(shape + np.shape(value), np.asarray(value).dtype) for value in row]
            for array, value in zip(arrays, row, strict=True):
                array[index] = value
        return _labelled(dict(zip(entries, arrays, strict=True)), group, snapshot.coords, idata_kwargs)

    def with_output(function: Any) -> Iterator[Sequence[Array]]:
        return (function(*draw.values, processor.suite.expand(draw.components)) for draw in draws)

    entries = affordable(form.outputs, processor.deterministics(form.outputs)(*first)) + (
        form.missing if form.marginal else []
    )
    if entries:
        outputs = stacked(entries, with_output(processor.deterministics(entries)))
        compat.set_group(idata, "posterior", group.assign(outputs))
    observed = snapshot.of_kind("observed")
    if not log_likelihood or not observed or affordable(observed, processor.densities(observed)(*first)) != observed:
        return left_out
    terms = [term.entry for term in form.terms]
    others = [entry for entry in observed if entry not in terms]
    parts = [stacked(terms, map(processor.leave_one_out(), draws))] if terms else []
    parts += [stacked(others, with_output(processor.densities(others)))] if others else []
    compat.set_group(idata, "log_likelihood", xr.merge(parts))
    return left_out


def _labelled(
    arrays: Mapping[Entry, Array], posterior: xr.Dataset, coords: Mapping[str, Any], idata_kwargs: Mapping[str, Any]
) -> xr.Dataset:
    """Labelled as PyMC would. Where the `posterior` has a dimension, its labels stand, or xarray would realign."""
    columns = {}
    for entry, array in arrays.items():
        given = (idata_kwargs.get("dims") or {}).get(entry.name, ())
        dims = (*given, *entry.axes(array.ndim - 2)[len(given) :])
        columns[entry.name] = (("chain", "draw", *dims), array)
    result = xr.Dataset(columns)
    known = {**coords, **(idata_kwargs.get("coords") or {}), **posterior.indexes}
    origin = az.rcParams["data.index_origin"]
    for dim, size in result.sizes.items():
        labels = known.get(dim)
        result.coords[dim] = list(range(origin, origin + size) if labels is None else labels)
    return result


def doubts_of_draws(processor: Postprocessor, draws: Sequence[Draw], rng: np.random.Generator) -> Iterator[Doubt]:
    """The emulator's error at the draws, measured by the likelihood itself."""
    densities = processor.densities(processor.form.likelihood)
    jumps = []
    for draw in draws[:: max(1, len(draws) // 200)]:
        other = processor.with_other_error(draw, rng)
        ours, theirs = (
            sum(map(np.sum, densities(*draw.values, processor.suite.expand(c)))) for c in (draw.components, other)
        )
        jumps.append(not abs(ours - theirs) < settings.LATENT_ERROR)
    if (share := np.mean(jumps)) > settings.LATENT_ERROR_SHARE:
        yield Doubt(
            "latent_error",
            f"At {share:.0%} of the draws, the emulator's error changes the log likelihood by over "
            f"{settings.LATENT_ERROR:g}.",
            "Raise the budget. If the likelihood has a hard limit on y, make that a steep smooth penalty.",
        )
