"""An observed variable as plain data, and the result's group `measurement`, which holds them all."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model.measurement.formula import Step

FORMAT = 1
_PLAIN = ("name", "family", "refusal", "steps", "parameters", "outputs", "kind", "columns")
_ARRAYS = ("index", "data", "places", "series")


@dataclass(frozen=True, eq=False)
class Leaf:
    """A value in a formula that does not depend on the output.

    `values` have a first axis over the draws, of length one for a constant. If they are one number for each of the
    N data, they are (S, k), and `codes` (N,) says which of the k each datum has.
    """

    values: Array
    codes: Array | None = None

    def at(self, codes: Array | None) -> Array:
        """For entries with these codes, as (S, entries). A negative code gives NaN."""
        if codes is None:
            return self.values.reshape(len(self.values), -1)
        return np.where(codes < 0, np.nan, self.values[:, codes.clip(0)])


@dataclass(frozen=True, eq=False)
class Measurement:
    """An observed variable of N values. If it cannot be carried to new points, `refusal` says why.

    Its distribution's `parameters` are among the `steps` of a formula. The formula's leaves are the `outputs`, each
    a simulator's name and a key, and the other `leaves`. Datum i takes the entry `index[i]` of the flat outputs.

    The `family` is one of `FAMILIES`, or one of two with a discrepancy, which also keep the `data`'s `places`
    (N, d) of some `kind`, and their `series`:
    "discrepancy" has the parameters mean, noise, sd, and a length for each coordinate.
    "gp" has the mean, the noise's variance, and the covariance matrix, a function of some `columns` of the places.
    """

    name: str
    family: str
    refusal: str = ""
    steps: Sequence[Step] = ()
    parameters: Sequence[int] = ()
    outputs: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    leaves: Mapping[str, Leaf] = field(default_factory=dict)
    kind: str = "number"
    columns: Mapping[str, Sequence[int]] = field(default_factory=dict)
    index: Array = field(default_factory=lambda: np.empty(0, int))
    data: Array = field(default_factory=lambda: np.empty(0))
    places: Array = field(default_factory=lambda: np.empty(0))
    series: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def has_discrepancy(self) -> bool:
        return self.family in ("discrepancy", "gp")

    def at_data(self) -> dict[str, Array]:
        """The leaves, as (S, N) or less."""
        return {name: leaf.at(leaf.codes) for name, leaf in self.leaves.items()}

    def thinned(self, rows: Array) -> "Measurement":
        """At some of the draws."""
        leaves = {
            name: replace(leaf, values=leaf.values[rows % len(leaf.values)]) for name, leaf in self.leaves.items()
        }
        return replace(self, leaves=leaves)


def measurement_group(measurements: Sequence[Measurement], posterior: xr.Dataset) -> xr.Dataset:
    sample = {dim: posterior[dim].values for dim in ("chain", "draw")}
    variables = {}
    described = []

    def put(key: str, values: Array, leading: tuple[str, ...] = ()) -> None:
        variables[key] = (*leading, *(f"{key}_{axis}" for axis in range(values.ndim - len(leading)))), values

    for number, one in enumerate(measurements):
        described.append({name: getattr(one, name) for name in _PLAIN} | {"leaves": list(one.leaves)})
        for name in _ARRAYS:
            if getattr(one, name).size:  # netCDF has no empty arrays.
                put(f"m{number}.{name}", getattr(one, name))
        for name, leaf in one.leaves.items():
            if len(leaf.values) == 1:
                put(f"m{number}.{name}", leaf.values[0])
            else:
                by_draw = leaf.values.reshape(*map(len, sample.values()), *leaf.values.shape[1:])
                put(f"m{number}.{name}", by_draw, tuple(sample))
            if leaf.codes is not None:
                put(f"m{number}.{name}.codes", leaf.codes)
    return xr.Dataset(variables, sample, {"format": FORMAT, "variables": json.dumps(described)})


def read_measurements(group: xr.Dataset, posterior: xr.Dataset) -> dict[str, Measurement]:
    """By name, at the posterior's draws, which may have been thinned on their own."""
    if group.attrs.get("format") != FORMAT:
        raise ValueError("The result's group 'measurement' was written by a later release.")
    sample = {dim: np.atleast_1d(posterior[dim].values) for dim in ("chain", "draw")}
    try:
        group = group.sel({dim: labels for dim, labels in sample.items() if dim in group.dims})
    except KeyError:
        raise ValueError("The posterior holds draws that the result's `measurement` group does not.") from None

    def leaf(key: str) -> Leaf:
        own = group[key].transpose("chain", "draw", ..., missing_dims="ignore")
        shape = [size for dim, size in own.sizes.items() if dim not in sample]
        values = own.values.reshape(-1, *shape)
        return Leaf(values, group[f"{key}.codes"].values if f"{key}.codes" in group else None)

    found = {}
    for number, plain in enumerate(json.loads(group.attrs["variables"])):
        arrays = {name: group[key].values for name in _ARRAYS if (key := f"m{number}.{name}") in group}
        leaves = {name: leaf(f"m{number}.{name}") for name in plain["leaves"]}
        found[plain["name"]] = Measurement(**plain | arrays | {"leaves": leaves})
    return found
