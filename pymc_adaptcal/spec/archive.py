"""Runs that were made elsewhere, checked and put into the ledger's form."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.growth import Growth, at_fewer_sites, fixed_values
from pymc_adaptcal.spec.identity import identify
from pymc_adaptcal.spec.labels import Axis, Labelled, as_floats, has_labels, is_labelled, is_xarray, label, only_counts
from pymc_adaptcal.spec.outcome import Outcome, fault_in, judge
from pymc_adaptcal.spec.reading import Expected, ShapeError, names_in, read_jacobian, read_output
from pymc_adaptcal.spec.run import ADDED, Run, new_run
from pymc_adaptcal.spec.signature import Shape, Signature, entry_labels
from pymc_adaptcal.spec.tables import labelled, with_label_coords


def archived_runs(
    signature: Signature,
    params: Any,
    outputs: Any,
    x: Any = None,
    *,
    level: Any = "fine",
    seed: Any = None,
    jacobian: Any = None,
    fixed: Any = None,
) -> list[Run]:
    """One run for each row. A pointwise archive without `x` holds whole outputs, at the field sites."""
    s = signature
    rows = _RowLabels()
    if jacobian is not None and not s.any_jacobian:
        raise ValueError(f"Simulator {s.name!r} takes no Jacobians. Give it jacobian=True.")
    if not s.pointwise and x is not None and identify(s)["x"] != identify(Signature("", {}, (), x))["x"]:
        options = {"level": level, "seed": seed, "jacobian": jacobian, "fixed": fixed}
        return _at_fewer_sites(s, params, outputs, x, options)
    theta, sites = _inputs(s, params, rows, fixed_values(fixed, [s]))
    whole = s.pointwise and x is None
    if s.pointwise and not whole:
        sites = s.as_sites(rows.aligned("x", x) if np.ndim(x) == np.ndim(s.x) else x)
        if len(sites) != len(theta) and 1 not in (len(sites), len(theta)):
            raise ValueError(f"x has {len(sites)} sites, but params has {len(theta)} runs.")
        count = max(len(sites), len(theta))
        sites, theta = (np.broadcast_to(array, (count, array.shape[1])) for array in (sites, theta))

    count = len(theta)
    of_row = replace(s, pointwise=False) if whole else s
    levels = [_level(s, item) for item in _column("level", rows.aligned("level", level), count)]
    seeds = [_seed(s, item) for item in _column("seed", rows.aligned("seed", seed), count)]
    values = _values("outputs", outputs, of_row, count, rows, hint=" Or give x, the site of each run." * whole)
    slopes = [None] * count if jacobian is None else _values("jacobian", jacobian, of_row, count, rows, (s.n_params,))
    expected = {name: replace(Expected.of(s, name), archived=True) for name in s.levels}
    of_whole = replace(Expected.of(of_row), parameters=tuple(s.labels), archived=True)
    runs = []
    for row, own_level in enumerate(levels):
        if not (s.has_jacobian(own_level) or _is_blank(slopes[row])):
            raise ValueError(f"Simulator {s.name!r} takes no Jacobian at the level {own_level!r}, as in row {row}.")
        try:
            if whole:
                outcomes = _at_each_site(s, values[row], slopes[row], of_whole, expected[own_level])
            else:
                value = (values[row], slopes[row]) if s.has_jacobian(own_level) else values[row]
                outcomes = [(sites[row], judge(value, expected[own_level]))]
            for site, outcome in outcomes:
                if outcome.misshapen:
                    raise ShapeError(outcome.message)
                if not np.isfinite([*theta[row], *site]).all():
                    outcome = Outcome("failed", None, "The parameters hold NaN or infinity.")
                reading = "labels" * outcome.reordered
                runs.append(added_run(s, theta[row], site, outcome, level=own_level, seed=seeds[row], reading=reading))
        except ShapeError as error:
            raise ValueError(f"Row {row} cannot be added, so none was. {error}") from error
    return runs


def added_run(signature: Signature, theta: Array, site: Any, outcome: Outcome, **details: Any) -> Run:
    names = "status", "output", "jacobian", "message", "seconds", "interpolation_error"
    details |= {name: getattr(outcome, name) for name in names}
    return new_run(signature, 0, theta, site, source=ADDED, **details)


def carried(growth: Growth, output: Array, jacobian: Array | None, level: str) -> Outcome:
    """A good run of an earlier simulator, as one of today's. It has gaps where that had no such output."""
    output = growth.output(output)
    slopes = growth.jacobian(jacobian) if jacobian is not None and growth.new.has_jacobian(level) else np.array(np.nan)
    good = Outcome("ok", output, jacobian=slopes if np.isfinite(slopes).any() else None)
    return fault_in(output, growth.expected, excused=True) or good


def _at_fewer_sites(s: Signature, params: Any, outputs: Any, x: Any, options: Mapping[str, Any]) -> list[Run]:
    try:
        earlier = at_fewer_sites(s, np.asarray(x))
    except ValueError:
        raise ValueError(
            f"Simulator {s.name!r} is not pointwise, so runs must be at its own x, or some of it."
        ) from None
    growth = Growth(earlier, s, identify(earlier), identify(s))
    runs = []
    for run in archived_runs(earlier, params, outputs, **options):
        outcome = Outcome(run.status, None, run.message)
        if run.output is not None:
            outcome = carried(growth, run.output, run.jacobian, run.level)
        runs.append(added_run(s, run.theta, run.site, outcome, level=run.level, seed=run.seed, reading=run.reading))
    return runs


def output_labels(signature: Signature, key: str | None) -> list[str]:
    """A table's columns for one output of one run: `y[0]`, or `y_head[0]`."""
    return entry_labels({signature.variable(key): signature.parts[key].shape[signature.rowwise :]})


class _RowLabels:
    """The labels of an archive's rows. The first table that has any sets the order, and the others follow it."""

    def __init__(self) -> None:
        self._first: tuple[str, list[Any]] | None = None
        self._dim: Any = None
        self._index: Any = None

    def aligned(self, what: str, value: Any) -> Any:
        """`value`, with its rows first and in that order."""
        if not is_labelled(value) or not value.ndim:
            return value
        if is_xarray(value):
            self._dim = self._dim or value.dims[0]
            value = value.transpose(self._dim, ...) if self._dim in value.dims else value
        index = value.indexes.get(value.dims[0]) if is_xarray(value) else value.index
        if index is None or len(index) == 1 or index.equals(self._index):
            return value
        self._index = index if self._index is None else self._index
        labels = [label(item) for item in index]
        first, wanted = self._first = self._first or (what, labels)
        where = {item: row for row, item in enumerate(labels)}
        if labels == wanted or not any(item in where for item in wanted):
            return value
        counts = not is_xarray(value) and only_counts(index)
        if all(item in where for item in wanted):
            # An index that only counts may be the other table's before it was sorted, or one made afresh after.
            if len(where) == len(labels) and not (counts and len(labels) == len(wanted)):
                order = [where[item] for item in wanted]
                return value[order] if is_xarray(value) else value.iloc[order]
        elif counts or wanted == list(range(len(wanted))):
            return value
        raise ValueError(
            f"The rows of {what} and of {first} have some of the same labels, in other places, so it is not clear "
            "which belong together. Give them the same index, or give NumPy arrays, which go by position."
        )


def _inputs(s: Signature, params: Any, rows: _RowLabels, fixed: Mapping[str, float]) -> tuple[Array, Array]:
    """Each row's θ, and its known inputs of `each`."""
    inputs = replace(s, parameters={**s.parameters, **s.known_shapes})
    if hasattr(params, "keys"):
        shapes = dict.fromkeys(inputs.labels, ()) | dict(inputs.parameters)
        params = {name: _numbers(name, params[name], shapes[name], rows) for name in shapes if name in params} | {
            name: None for name in names_in(params) or () if name not in shapes
        }
        if twice := [name for name in fixed if name in params or name.partition("[")[0] in params]:
            raise ValueError(f"fixed names {twice}, but the runs have values of their own for them.")
        params |= fixed
    packed = inputs.pack(params)
    return packed[:, : s.n_params], packed[:, s.n_params :]


def _numbers(name: str, value: Any, shape: Shape, rows: _RowLabels) -> Array:
    if is_labelled(value) and value.ndim == len(shape) + 1:
        value = rows.aligned(f"params[{name!r}]", value)
    try:
        return as_floats(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"params[{name!r}] must hold numbers: {error}") from error


def _values(
    what: str, given: Any, s: Signature, count: int, rows: _RowLabels, more: Shape = (), hint: str = ""
) -> list[Any]:
    """For each row, what `fn` would have returned. `more` is the Jacobian's further axis."""
    names = names_in(given)
    slots = Expected.of(s).slots
    columns = {}
    if s.outputs and isinstance(given, list | tuple) and all(names_in(item) for item in given):
        return _column(what, list(given), count)
    if not s.outputs and isinstance(given, Mapping):
        raise ValueError(f"{what} is a mapping. To give named outputs, declare them with the Simulator's `outputs`.")
    for key, part in s.parts.items():
        shape = (*part.shape[s.rowwise :], *more)
        if not more and hasattr(given, "columns") and set(labels := output_labels(s, key)).issubset(names or ()):
            value = _without_column_labels(given[labels])
        elif key is None or key in (names or ()):
            given = with_label_coords(given, slots[key].axes, list(slots))
            value = given if key is None else given[key]
        else:
            continue
        where = what if key is None else f"{what}[{key!r}]"
        axes = (*slots[key].axes, *[Axis("parameter", tuple(s.labels))] * len(more))
        columns[key] = _rows_of(where, value, shape, axes, count, rows, s.partial, hint)
    if not columns:
        raise ValueError(f"{what} must hold {list(s.parts)} by name, but none is among {names or []}.")
    return (
        [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if s.outputs
        else columns[None]
    )


def _without_column_labels(table: Any) -> Any:
    return table.set_axis(range(table.shape[1]), axis=1).rename_axis(columns=None)


def _rows_of(
    what: str, value: Any, shape: Shape, axes: tuple[Axis, ...], count: int, rows: _RowLabels, partial: bool, hint: str
) -> list[Any]:
    """Rows may be flat, as in a table, and a single run needs no row."""
    if isinstance(value, list | tuple) and len(value) == count and shape and (partial or any(map(is_labelled, value))):
        return list(value)  # Each has its own length or labels.
    if count == 1 and is_labelled(value) and (value.shape == shape or (value.ndim == len(shape) and len(value) > 1)):
        return [value]
    value = rows.aligned(what, value)
    if is_labelled(value) and value.ndim > 1 and len(value) == count and any(axis.labels for axis in axes):
        with suppress(TypeError, ValueError):  # Text among the numbers is explained below.
            table = labelled(value, (Axis(), *axes))
            each = [Labelled(row, table.indexes[1:]) for row in table.values]
            # Flat rows can be read by their labels only if those have a level for each axis.
            if has_labels(each[:1]) and sum(map(len, table.indexes[1:])) >= sum(size > 1 for size in shape):
                return each
    if getattr(value, "shape", None) == (count,) and value.dtype == object and any(map(np.ndim, value)):
        return list(value)  # A column that holds an array in each cell.
    try:
        values = as_floats(value)
    except (TypeError, ValueError) as error:
        ragged = " If runs may end early, give the Simulator partial=True." * ("inhomogeneous" in str(error))
        raise ValueError(f"{what} must be an array of numbers, one row for each run: {error}{ragged}") from error
    size = math.prod(shape)
    as_they_are = values.shape[:1] == (count,) and values.ndim == len(shape) + 1
    if as_they_are and shape and is_labelled(value):
        return list(value) if is_xarray(value) else [value.iloc[row] for row in range(count)]
    if values.shape in [(count, *shape), (count, size), *[(count,)] * (size == 1), *[shape] * (count == 1)]:
        return list(values.reshape(count, *shape))
    if as_they_are and (partial or values.shape[1:] == shape[::-1]):
        return list(values)
    if as_they_are and values.size < count * size:
        hint += " If the runs are shorter, say where their values lie, by labels or by `x`."
    raise ValueError(f"{what} has shape {values.shape}, but {count} runs need {(count, *shape)}.{hint}")


def _at_each_site(
    s: Signature, value: Any, derivatives: Any, of_whole: Expected, of_run: Expected
) -> list[tuple[Array, Outcome]]:
    """A whole output of a pointwise simulator, as the site and outcome of each run that it holds."""

    def by_site(values: Array, more: Shape = ()) -> Array:
        """Named outputs lie end to end in the whole, and here within each site's row."""
        if not s.outputs:
            return values
        ends = np.cumsum([math.prod(part.shape) for part in s.parts.values()])[:-1]
        return np.hstack([part.reshape(s.shape[0], -1, *more) for part in np.split(values, ends)])

    read = read_output(value, of_whole)
    jacobian = read_jacobian(derivatives, value, of_whole) if of_run.parameters else None
    outputs = by_site(read.values)
    absent = by_site(read.absent)
    slopes = np.full((*outputs.shape, s.n_params), np.nan) if jacobian is None else by_site(jacobian, (s.n_params,))
    outcomes = []
    for site, row in zip(s.sites, np.unique(s.site_index, return_index=True)[1], strict=True):
        if not absent[row].all():
            output = np.array(outputs[row])
            known = np.isfinite(slopes[row]).any()
            good = Outcome("ok", output, jacobian=slopes[row] if known else None, reordered=read.moved)
            outcomes.append((site, fault_in(output, of_run, absent[row]) or good))
    return outcomes


def _is_blank(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(map(_is_blank, value.values()))
    return value is None or bool(np.isnan(as_floats(value)).all())


def _column(what: str, value: Any, count: int) -> list[Any]:
    values = value if isinstance(value, list) else np.asarray(value, object).ravel().tolist()
    if len(values) != count and (isinstance(value, list) or np.ndim(value)):
        raise ValueError(f"{what} has {len(values)} values, but params has {count} runs.")
    return values if len(values) == count else values * count


def _level(s: Signature, level: Any) -> str:
    if level not in ("fine", "coarse"):
        raise ValueError(f"level must be 'fine' or 'coarse', not {level!r}.")
    if level == "coarse" and not s.coarse:
        raise ValueError(f"Simulator {s.name!r} has no coarse model. Give it `coarse`.")
    return str(level)


def _seed(s: Signature, seed: Any) -> int | None:
    if seed is None or (not isinstance(seed, str) and np.isnan(as_floats(seed))):
        return None
    if not s.stochastic:
        raise ValueError(f"Simulator {s.name!r} takes no seed. Give it `stochastic`.")
    if isinstance(seed, str | bool) or not 0 <= seed < 2**63 or seed != int(seed):
        raise ValueError(f"A seed must be a whole number that is not negative, not {seed!r}.")
    return int(seed)
