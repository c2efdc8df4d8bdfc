"""A simulator's outputs at a result's draws: their labels, their values, and the emulator's share in them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.emulator.base import Scatter
from pymc_adaptcal.report.schema import Emulated
from pymc_adaptcal.spec.matching import places_among
from pymc_adaptcal.spec.signature import Signature

Labels = tuple[list[str], dict[str, Any]]
"""The names of an output's dimensions, and the coordinates of those that have any."""
_MAX_NUMBERS = 250_000_000


def thinned(items: Array, most: int) -> Array:
    """At most so many of the items, evenly spread."""
    return items[np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)]


def part_outputs(signature: Signature) -> dict[str | None, Array]:
    """Each named output's places in the flat output, in its own shape."""
    return signature.split(np.arange(signature.size))


def check_numbers(count: int) -> None:
    if count > _MAX_NUMBERS:
        raise ValueError(
            f"That would be {count:,} numbers. Thin the result first, as in idata.isel(draw=slice(None, None, 100))."
        )


def labels_of(signature: Signature, key: str | None, posterior: xr.Dataset) -> Labels:
    """The posterior's, if it holds this output, and otherwise the signature's."""
    name = signature.variable(key)
    part = signature.parts[key]
    if name in posterior:
        dims = [str(dim) for dim in posterior[name].dims if dim not in ("chain", "draw")]
        if tuple(posterior.sizes[dim] for dim in dims) == part.shape:
            found = {dim: posterior[dim].values for dim in dims if dim in posterior.coords}
            return dims, {dim: _in_order(labels, signature.coords.get(dim)) for dim, labels in found.items()}
    named = [*(part.dims or ()), *[None] * len(part.shape)][: len(part.shape)]
    dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)]
    return dims, {dim: np.array(signature.coords[dim]) for dim in dims if signature.coords.get(dim) is not None}


def _in_order(labels: Array, calibrated: Sequence[Any] | None) -> Array:
    """The posterior's labels in the emulator's order, which they leave if the user sorts the result."""
    places = None if calibrated is None else places_among(list(labels), calibrated)
    return labels if places is None or (places < 0).any() else labels[places]


def labelled(
    signature: Signature, flat: Array, labels: Mapping[str | None, Labels], posterior: xr.Dataset
) -> xr.DataArray | xr.Dataset:
    """Flat outputs on the emulated scale, one for each draw, in the user's units. Named outputs make a Dataset."""
    draws = {dim: posterior[dim].variable for dim in ("chain", "draw")}
    arrays = {}
    for key, values in signature.split(flat.reshape(*map(len, draws.values()), -1)).items():
        dims, coords = labels[key]
        part = signature.parts[key]
        name = signature.variable(key)
        coords = {dim: coords.get(dim, np.arange(n)) for dim, n in zip(dims, part.shape, strict=True)}
        values = np.exp(values) if part.transform == "log" else values
        arrays[name] = xr.DataArray(values, draws | coords, (*draws, *dims), name)
    return xr.Dataset(arrays) if signature.outputs else arrays[signature.name]


def values_at(emulator: Emulator, components: Array, index: Array) -> Array:
    """From components (S, J, calls), some of the flat outputs, without forming the rest."""
    calls, columns = _places(emulator.signature, index)
    values = np.empty((len(components), len(index)))
    for call in np.unique(calls):
        values[:, calls == call] = components[..., call] @ emulator.basis.vectors[:, columns[calls == call]]
    return values + emulator.basis.offset[columns]


def fitted(own: Emulated, key: str | None, index: Array, rows: Any = slice(None)) -> Array:
    """Some of the posterior's draws of an output at its flat entries `index`, in the user's units."""
    values = values_at(own.emulator, own.component_draws[rows], part_outputs(own.signature)[key].ravel()[index])
    return np.exp(values) if own.signature.parts[key].transform == "log" else values


def error_at(emulator: Emulator, theta: Array, index: Array) -> Array:
    """The standard deviation of the emulator's error at some flat outputs, on average over draws of θ."""
    calls, columns = _places(emulator.signature, index)
    basis = emulator.basis
    relative = emulator.field.moments(thinned(theta, max(8, 100 // len(emulator.signature.calls))), full=False)[1]
    sizes = emulator.variances @ basis.vectors[:, columns] ** 2
    return np.sqrt(relative.mean(axis=0)[calls] * sizes + basis.leftover[columns])


def scatter_at(emulator: Emulator, scatter: Scatter, theta: Array, index: Array) -> Array:
    """Likewise, that of a stochastic simulator's scatter."""
    signature = emulator.signature
    calls, columns = _places(signature, index)
    roots = scatter.root(signature.calls.query(thinned(theta, max(8, 50 // len(signature.calls)))))
    covs = (roots @ roots.mT).reshape(-1, len(signature.calls), roots.shape[1], roots.shape[1]).mean(axis=0)
    variances = np.empty(len(index))
    for call in np.unique(calls):
        vectors = emulator.basis.vectors[:, columns[calls == call]]
        variances[calls == call] = np.einsum("jn,jn->n", vectors, covs[call] @ vectors)
    return np.sqrt(variances)


def _places(signature: Signature, index: Array) -> tuple[Array, Array]:
    """The call that gives each flat output, and its place in that call's output."""
    rows, columns = np.divmod(index, signature.run_size)
    return signature.site_index[rows], columns
