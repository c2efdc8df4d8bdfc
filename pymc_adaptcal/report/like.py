"""Draws of what would be measured: a simulator's output, with an observed variable's discrepancy and noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.errors import warn
from pymc_adaptcal.model.discrepancy.places import as_places
from pymc_adaptcal.model.discrepancy.process import Locations, given_data, kriged
from pymc_adaptcal.model.measurement.formula import FAMILIES, evaluate
from pymc_adaptcal.model.measurement.record import Measurement, read_measurements
from pymc_adaptcal.report.access import read_group
from pymc_adaptcal.report.grid import NEW, Correspondence, Grid, as_dataset
from pymc_adaptcal.report.groups import at_posterior
from pymc_adaptcal.report.outputs import fitted
from pymc_adaptcal.report.schema import Result
from pymc_adaptcal.spec.signature import Signature

_MAX_DENSE = 4000
"""The most points, old and new, of a discrepancy whose cost grows with their cube."""


def measurements_in(idata: Any, result: Result) -> dict[str, Measurement]:
    """By name. A result of an earlier release has none."""
    return read_measurements(read_group(idata, "measurement"), result.posterior) if "measurement" in idata else {}


def chosen(idata: Any, result: Result, like: Any, at: Any, simulators: Sequence[str], caller: str) -> list[Measurement]:
    """Those that `like` names. If it is None, warn of any discrepancy that the `simulators` have."""
    if at is not None and not like:
        raise ValueError("at gives places to a discrepancy, so it needs like=.")
    if like is False:
        return []
    known = measurements_in(idata, result)
    if like is None:
        ours = [one for one in known.values() if any(name in simulators for name, _ in one.outputs.values())]
        if names := [one.name for one in ours if one.has_discrepancy and not one.refusal]:
            warn(
                f"{caller} gives the simulator's own output, which leaves out the discrepancy that the model has, so "
                f'its bands will not hold reality. Give like="{names[0]}" for what would be measured, or like=False '
                "for the simulator's output."
            )
        elif names := [one.name for one in ours if one.has_discrepancy or one.family.startswith("multivariate_")]:
            warn(
                f"{caller} gives the simulator's own output, which leaves out any discrepancy in the covariance of "
                f"{names[0]!r}. For what would be measured, write that variable with ac.Discrepancy and give "
                f'like="{names[0]}". Otherwise give like=False.'
            )
        return []
    names = [like] if isinstance(like, str) else like
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"like must be the name of an observed variable, a list of names, or False, not {like!r}.")
    if "measurement" not in idata:
        raise ValueError(
            "like= needs the result's group 'measurement', which earlier releases did not write. Sample again, with "
            "no new run: ac.Calibration(model).add_runs(idata).sample()."
        )
    for name in names:
        if name not in known:
            raise ValueError(f"like must be one of the observed variables {list(known)}, not {name!r}.")
        if known[name].refusal:
            raise ValueError(_cannot(known[name], known[name].refusal))
    return [known[name] for name in names]


def _cannot(measurement: Measurement, reason: str, remedy: str = "") -> str:
    remedy = remedy or "Give like=False, and add the noise to those draws yourself."
    return f"{measurement.name!r} cannot be carried to these points: {reason}. {remedy}"


@dataclass(frozen=True, eq=False)
class Measured:
    """Flat draws (S, size) of the `data`. With a discrepancy, also of their parts, and of the noise's size."""

    data: Array
    mean: Any = None
    discrepancy: Any = None
    noise: Any = None


class Carried:
    """An observed variable at the entries of another output, the `new` one of a forecast or a prediction.

    Making one checks that this can be done, and draws nothing. `origin` gives each member's place in the
    calibration, and `at` the entries' places, if the user has said them.
    """

    def __init__(self, measurement: Measurement, old: Grid, new: Grid, origin: Array | None, at: Any = None) -> None:
        self.measurement = measurement
        self._within = self._axes_within_series(old) if measurement.has_discrepancy else []
        along = self._within[0] if len(self._within) == 1 else old.along
        self._map = Correspondence(old, new, measurement.index, origin, along)
        self._codes = {
            name: self._carried(leaf.codes) for name, leaf in measurement.leaves.items() if leaf.codes is not None
        }
        if measurement.has_discrepancy:
            self._old = Locations(measurement.places, measurement.series)
            self._both = self._old.joined(Locations(self._places(at), self._series()))
            dense = measurement.family == "gp" or not self._old.on_a_line
            if dense and (most := max(map(len, self._both.groups))) > _MAX_DENSE:
                reason = f"with the data they are {most:,}, and the limit is {_MAX_DENSE:,}"
                raise ValueError(_cannot(measurement, reason, "Ask for fewer points at once."))
        elif at is not None:
            raise ValueError(f"at gives places to a discrepancy, but {measurement.name!r} has none.")

    def _axes_within_series(self, old: Grid) -> list[int]:
        series = self.measurement.series
        positions = np.unravel_index(self.measurement.index, old.shape or (1,))[: len(old.shape)]
        _, first, number = np.unique(series, return_index=True, return_inverse=True)
        return [axis for axis, values in enumerate(positions) if (values != values[first[number]]).any()]

    def _carried(self, codes: Array) -> Array:
        axes = self._map.axes_of(codes)
        if axes is None or ((found := self._map.carried(codes, axes)) == NEW).any():
            names = [self._map.old.name(axis) or f"axis {axis}" for axis in axes or ()]
            where = " and ".join(names) or "the data"
            reason = f"its noise or another parameter is given for each entry of {where}, and is not known at new ones"
            raise ValueError(_cannot(self.measurement, reason))
        return found

    def _series(self) -> Array:
        """The number of each new entry's series. One that has no data, such as a new member's, gets a new number."""
        link = self._map
        series = self.measurement.series
        across = [axis for axis in range(len(link.old.shape)) if axis not in self._within]
        axes = link.axes_of(series, across)
        lost = [a for a in across if a not in link.pairs and link.only(a) is None and (a or not link.old.members)]
        if axes is None or lost or (axes != across and (link.carried(series, axes) < 0).any()):
            reason = "it has several series, and the output's shape does not say which each entry is in"
            raise ValueError(_cannot(self.measurement, reason, "Give the output the calibrated one's axes."))
        found = link.carried(series, axes)
        positions = np.indices(link.new.shape).reshape(len(link.new.shape), found.size)
        cells = positions[[link.pairs[axis] for axis in across if axis in link.pairs]]
        fresh = np.unique(cells, axis=1, return_inverse=True)[1].ravel() if len(cells) else 0
        return np.where(found < 0, series.max() + 1 + fresh, found)

    def _places(self, at: Any) -> Array:
        """Those of the new entries, (size, d): from `at`, or from whatever the data's own places follow from."""
        link = self._map
        one = self.measurement
        count = int(np.prod(link.new.shape))
        width = one.places.shape[1]
        axis = link.pairs.get(link.along) if link.along is not None else None
        if at is not None:
            values, kind = as_places(at, "at")
            rows = 1 if axis is None else link.new.shape[axis]
            if kind != one.kind or values.size not in (count * width, rows * width) or not np.isfinite(values).all():
                raise ValueError(f"at must hold a {one.kind} for each of {rows} places and {width} coordinates.")
            return (values if values.size == count * width else link.new.spread(values, axis)).reshape(count, width)
        found = []
        for source in link.old.sources():
            if source == "labels" and link.relabelled:
                continue
            before = link.old.coordinates(source, link.along)
            after = link.new.coordinates(source, axis)
            if before and after and before[1] == after[1] and before[0].shape[-1] == after[0].shape[-1]:
                size = before[0].shape[-1]
                found.append(_followed(before[0].reshape(-1, size)[one.index], one.places, after[0].reshape(-1, size)))
        if candidates := [pair for pair in found if pair]:
            return min(candidates, key=lambda pair: pair[0])[1]
        distinct, codes = np.unique(one.places, axis=0, return_inverse=True)
        axes = link.axes_of(codes.ravel())
        if axes is None or ((found_at := link.carried(codes.ravel(), axes)) < 0).any():
            reason = "its discrepancy's x follows neither from the simulator's x nor from the coords"
            raise ValueError(_cannot(one, reason, "Give at=, with the discrepancy's x for each point."))
        return distinct[found_at]

    def draws(self, fitted: Mapping[str, Array], outputs: Mapping[str, Array], rng: np.random.Generator) -> Measured:
        """From flat draws of the formula's outputs, in the user's units: `fitted` at the data, and at new entries."""
        one = self.measurement
        new = {name: leaf.at(self._codes.get(name)) for name, leaf in one.leaves.items()} | dict(outputs)
        shape = next(iter(outputs.values())).shape
        if not one.has_discrepancy:
            parameters = [np.broadcast_to(value, shape) for value in evaluate(one.steps, one.parameters, new)]
            known = ~np.isnan(parameters).any(axis=0)
            data = np.full(shape, np.nan)
            data[known] = FAMILIES[one.family](rng, *(value[known] for value in parameters))
            return Measured(data)

        old = one.at_data() | dict(fitted)
        plain = one.parameters[:2] if one.family == "gp" else one.parameters
        before = [np.broadcast_to(value, (shape[0], len(one.data))) for value in evaluate(one.steps, plain, old)]
        after = [np.broadcast_to(value, shape) for value in evaluate(one.steps, plain, new)]
        delta = np.empty(shape)
        for draw in range(shape[0]):
            residuals = one.data - before[0][draw]
            if one.family == "gp":
                delta[draw] = kriged(self._covariance(draw), before[1][draw], residuals, rng)[len(residuals) :]
            else:
                sd, *lengths = (np.concatenate([a[draw], b[draw]]) for a, b in zip(before[2:], after[2:], strict=True))
                length = np.nan_to_num(np.column_stack(lengths), nan=1.0)  # Only a series with no data lacks one.
                delta[draw] = given_data(self._old, self._both, residuals, before[1][draw], sd, length, rng)
        noise = np.sqrt(after[1]) if one.family == "gp" else after[1]
        return Measured(after[0] + delta + noise * rng.standard_normal(shape), after[0], delta, noise)

    def _covariance(self, draw: int) -> Array:
        one = self.measurement
        leaves = {name: leaf.values[draw % len(leaf.values)] for name, leaf in one.leaves.items()}
        leaves |= {name: self._both.places[:, list(columns)] for name, columns in one.columns.items()}
        return evaluate(one.steps, one.parameters[2:], leaves)[0]

    def labelled(self, values: Array, like: xr.DataArray) -> xr.DataArray:
        """Flat draws with the labels of the new output. If the variable saw only one of its series, only that."""
        link = self._map
        found = like.copy(data=values.reshape(like.shape)).rename(self.measurement.name)
        for ours, theirs in link.pairs.items():
            series = link.old.shape[ours] > 1 and ours != link.along and (ours or not link.old.members)
            if series and link.along is not None and link.only(ours) is not None:
                rows = np.moveaxis(link.positions(ours), theirs, 0).reshape(link.new.shape[theirs], -1)[:, 0]
                if (rows == link.only(ours)).any():
                    found = found.isel({like.dims[2 + theirs]: int(np.argmax(rows == link.only(ours)))})
        return found


def calibrated_grid(result: Result, measurement: Measurement) -> Grid:
    simulator, key = next(iter(measurement.outputs.values()))
    signature = result.simulators[str(simulator)].signature
    return Grid(signature, signature.parts[key])


def to_forecast(
    result: Result, measurements: Sequence[Measurement], signature: Signature, origin: Array | None, at: Any
) -> list[tuple[Carried, dict[str, str | None]]]:
    """Each variable at a forecast's entries, and the keys of the outputs that it then takes."""
    observed = dict.fromkeys(tuple(output) for one in measurements for output in one.outputs.values())
    if len(measurements) > 1 and len(observed) > len(signature.parts):
        names = [result.simulators[str(name)].signature.variable(key) for name, key in observed]
        raise ValueError(f"The variables in like observe {names}, so give outputs= with one for each of those.")
    found = []
    for one in measurements:
        keys = _stand_ins(result, one, signature)
        new = Grid(signature, signature.parts[next(iter(keys.values()))])
        found.append((Carried(one, calibrated_grid(result, one), new, origin, at), keys))
    return found


def _stand_ins(result: Result, measurement: Measurement, signature: Signature) -> dict[str, str | None]:
    """For each output in the formula, the key of the forecast's output that stands for it."""
    outputs = measurement.outputs
    if len(outputs) == 1 and len(signature.parts) == 1:
        ((simulator, observed),) = outputs.values()
        (key,) = signature.parts
        # One output stands for any, unless it has the key of another.
        if key == observed or key not in result.simulators[str(simulator)].signature.parts:
            return dict(zip(outputs, signature.parts, strict=True))
    names = {leaf: result.simulators[str(name)].signature.variable(key) for leaf, (name, key) in outputs.items()}
    keys = {leaf: key if key and key in signature.parts else names[leaf] for leaf, (_, key) in outputs.items()}
    shapes = {signature.parts[key].shape if key in signature.parts else None for key in keys.values()}
    if None in shapes or len(shapes) > 1 or len(set(keys.values())) < len(keys):
        reason = f"it depends on {' and '.join(names.values())}"
        raise ValueError(_cannot(measurement, reason, f"Give outputs of one shape, named {[*names.values()]}."))
    return dict(keys)


def as_measured(
    idata: Any, result: Result, carried: Carried, outputs: Mapping[str, xr.DataArray], rng: np.random.Generator
) -> xr.DataArray:
    """From labelled draws of the formula's outputs."""
    one = carried.measurement
    first = next(iter(outputs.values()))
    old = {
        leaf: fitted(at_posterior(idata, result, result.simulators[str(name)]), key, one.index)
        for leaf, (name, key) in one.outputs.items()
        if one.has_discrepancy
    }
    flat = {leaf: array.values.reshape(first.shape[0] * first.shape[1], -1) for leaf, array in outputs.items()}
    return carried.labelled(carried.draws(old, flat, rng).data, first)


def together(arrays: Sequence[xr.DataArray], like: Any) -> xr.DataArray | xr.Dataset:
    """A Dataset if `like` was a list."""
    if isinstance(like, str):
        return arrays[0]
    scalars = [[name for name, coord in array.coords.items() if not coord.ndim] for array in arrays]
    return as_dataset([array.drop_vars(names) for array, names in zip(arrays, scalars, strict=True)])


def _followed(source: Array, places: Array, new: Array) -> tuple[int, Array] | None:
    """The places at `new` values of the source, if the data's are some of its columns (0) or affine in them (1)."""
    same = (source[:, :, None] == places[:, None, :]).all(axis=0)
    if same.any(axis=0).all():
        return 0, new[:, same.argmax(axis=0)]
    centre = source.mean(axis=0)
    width = np.where(np.ptp(source, axis=0) > 0, np.ptp(source, axis=0), np.inf)
    terms, others = ((values - centre) / width for values in (source, new))
    if not np.isfinite(terms).all() or len(np.unique(terms, axis=0)) <= terms.shape[1] + 1:
        return None
    slopes = np.linalg.lstsq(terms, places - places.mean(axis=0))[0]
    misses = np.abs(places.mean(axis=0) + terms @ slopes - places).max(axis=0)
    return (1, places.mean(axis=0) + others @ slopes) if (misses <= 1e-8 * np.ptp(places, axis=0)).all() else None
