"""A simulator outside any model, declared and checked as `Simulator` would."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model.graph.arguments import ReorderedWarning
from pymc_adaptcal.model.graph.simulator import Output, Simulator
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.spec.labels import Axis, label
from pymc_adaptcal.spec.signature import Part, Signature

Coords = Mapping[str, Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Cohort:
    """A scenario's members: their `labels` if they have any, and the place of each in the calibration, or −1."""

    dim: str | None
    labels: Sequence[Any] | None
    origin: Array

    @property
    def axis(self) -> Axis:
        return Axis(self.dim, None if self.labels is None else tuple(self.labels))


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a scenario takes, by name. Uncertain values have a first axis over the draws.

    Those that are `varying` have the members next, and those that are `known` have them first. `prior` holds
    prior draws of the uncertain values that the calibrated simulator took too.
    """

    shared: dict[str, Array]
    varying: dict[str, Array]
    known: dict[str, Array]
    prior: dict[str, Array]
    members: Cohort | None
    unused: list[str]
    """The calibrated parameters that it does not take."""
    defaults: list[str]
    """The posterior's other variables that it names, but has a default for."""

    def theta(self, signature: Signature) -> Array:
        draws = self.shared | self.varying
        return np.hstack([draws[key].reshape(len(draws[key]), -1) for key in signature.parameters])

    def prior_theta(self, signature: Signature) -> Array:
        """Likewise from the prior, for which the posterior stands in where it is not known."""
        draws = self.shared | self.varying | self.prior
        rows = np.arange(min(map(len, (self.prior or draws).values())))
        return np.hstack([draws[key][rows % len(draws[key])].reshape(len(rows), -1) for key in signature.parameters])


def scenario_signature(
    name: str, fn: Any, source: Signature, inputs: Inputs, inherited: Coords, coords: Coords, given: Mapping[str, Any]
) -> Signature:
    """That of `fn`. `given` are arguments of `Simulator`, and what they leave out follows the calibration's `source`.

    `coords` are the user's, and `inherited` those of the calibration.
    """
    members = inputs.members
    declared, labels = _with_defaults(name, dict(given), source, members)
    outputs = declared["outputs"].values() if isinstance(declared["outputs"], Mapping) else ()
    for number, dims in enumerate([declared["dims"], *(getattr(output, "dims", None) for output in outputs)]):
        dims = names_of(dims)
        labels |= _along_x(dims[bool(members) :], declared["x"], source, inherited, main=not number)
        if members and dims:
            labels[dims[0]] = range(len(members.origin)) if members.labels is None else members.labels
    with pm.Model(model=None) as model:
        for dim, values in {**inherited, **labels, **coords}.items():
            if dim not in ("chain", "draw"):
                model.add_coord(dim, values)
        shapes = {key: draws.shape[1:] for key, draws in (inputs.shared | inputs.varying).items()}
        tensors = {key: pm.Flat(f"{name} input {n}", shape=shape) for n, (key, shape) in enumerate(shapes.items())}
        each = {key: tensors.pop(key) for key in inputs.varying} | inputs.known
        with warnings.catch_warnings(action="ignore", category=ReorderedWarning):  # A forecast has no data.
            Simulator(name, fn, tensors, each=each or None, **declared)
    return Snapshot(model).signatures[0]


def names_of(dims: Any) -> list[str]:
    return [dims] if isinstance(dims, str) else list(dims or ())


def axis_along_x(signature: Signature, part: Part) -> int | None:
    """The axis of an output that has an entry for each row of the simulator's `x`."""
    if not isinstance(signature.x, np.ndarray) or not signature.x.ndim:
        return None
    axes = [axis for axis in range(bool(signature.members), len(part.shape)) if part.shape[axis] == len(signature.x)]
    labelled = [
        axis for axis in axes if part.dims and same_labels(signature.coords.get(part.dims[axis] or ""), signature.x)
    ]
    return next(iter(labelled or axes), None)


def _with_defaults(
    name: str, declared: dict[str, Any], source: Signature, members: Cohort | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments with the output's shape filled in, and the labels of any dimensions that this makes up."""
    if any(declared[key] is not None for key in ("shape", "dims", "outputs")):
        return declared, {}

    def as_calibrated(part: Part) -> dict[str, Any]:
        shape = (len(members.origin), *part.shape[bool(source.members) :]) if members else part.shape
        named = part.dims and source.coords and None not in part.dims and len(shape) == len(part.shape)
        return {"shape": shape, "dims": part.dims if named else None}

    if declared["x"] is None and source.outputs:
        return declared | {"outputs": {key: Output(**as_calibrated(part)) for key, part in source.outputs.items()}}, {}
    if declared["x"] is None:
        return declared | as_calibrated(source.parts[None]), {}
    # If the calibration's x labelled its output, so does the scenario's.
    if _is_vector(declared["x"]) and any(same_labels(labels, source.x) for labels in source.coords.values()):
        dims = [f"{name}_dim_{axis}" for axis in range(1 + bool(members))]
        return declared | {"dims": dims}, {dims[-1]: np.asarray(declared["x"])}
    return declared, {}


def _along_x(dims: list[str], x: Any, source: Signature, inherited: Coords, main: bool) -> dict[str, Any]:
    """A scenario's own times or places label the axis that runs along them, whatever the calibration's were."""
    axes = [(part.dims, axis_along_x(source, part)) for part in source.parts.values()]
    calibrated = [names[axis] for names, axis in axes if names and axis is not None]
    # A forcing, such as the weather, has its dates in its index.
    if isinstance(x, pd.Series | pd.DataFrame) and isinstance(x.index, pd.DatetimeIndex):
        for dim in set(dims).intersection(calibrated, inherited):
            if isinstance(label(next(iter(inherited[dim]))), np.datetime64) and not same_labels(
                inherited[dim], source.x
            ):
                return {dim: x.index}
    if not _is_vector(x):
        return {}
    if found := [dim for dim in dims if dim in calibrated]:
        return {} if same_labels(x, source.x) and found[0] in inherited else {found[0]: np.asarray(x)}
    found = dims if main and len(dims) == 1 and not calibrated else [dim for dim in dims if dim not in inherited]
    return {found[0]: np.asarray(x)} if len(found) == 1 else {}


def _is_vector(x: Any) -> bool:
    listed = isinstance(x, list | tuple | range) and all(np.ndim(item) == 0 for item in x)
    return (hasattr(x, "__array__") or listed) and np.ndim(x) == 1


def same_labels(labels: Any, x: Any) -> bool:
    return labels is not None and _is_vector(x) and [*map(label, labels)] == [*map(label, np.asarray(x))]
