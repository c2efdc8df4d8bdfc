"""Runs that were made elsewhere, checked and put into the ledger's form."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.identity import identify
from pymc_adaptcal.spec.labels import as_floats, is_labelled, is_xarray, label, only_counts, without_other_columns
from pymc_adaptcal.spec.outcome import Outcome, judge
from pymc_adaptcal.spec.reading import Expected, ShapeError, names_in, read_output
from pymc_adaptcal.spec.run import ADDED, Run, new_run
from pymc_adaptcal.spec.signature import Shape, Signature, entry_labels


def archived_runs(
    signature: Signature,
    params: Any,
    outputs: Any,
    x: Any = None,
    *,
    level: Any = "fine",
    seed: Any = None,
    jacobian: Any = None,
) -> list[Run]:
    """One run for each row. A pointwise archive without `x` holds whole outputs, at the field sites."""
    s, rows = signature, _Rows()
    if jacobian is not None and not s.jacobian:
        raise ValueError(f"Simulator {s.name!r} takes no Jacobians. Give it jacobian=True.")
    theta, sites = _inputs(s, params, rows)
    whole = s.pointwise and x is None
    if s.pointwise and not whole:
        sites = s.as_sites(rows.aligned("x", x) if np.ndim(x) == np.ndim(s.x) else x)
        if len(sites) != len(theta) and 1 not in (len(sites), len(theta)):
            raise ValueError(f"x has {len(sites)} sites, but params has {len(theta)} runs.")
        count = max(len(sites), len(theta))
        sites, theta = (np.broadcast_to(array, (count, array.shape[1])) for array in (sites, theta))
    elif x is not None and identify(s)["x"] != identify(Signature("", {}, (), x))["x"]:
        raise ValueError(f"Simulator {s.name!r} is not pointwise, so runs must be at its own x.")
    if whole and jacobian is not None:
        raise ValueError("With a Jacobian, give x, the site of each run.")

    count, of_row = len(theta), replace(s, pointwise=False) if whole else s
    levels = [_level(s, item) for item in _column("level", rows.aligned("level", level), count)]
    seeds = [_seed(s, item) for item in _column("seed", rows.aligned("seed", seed), count)]
    values = _values("outputs", outputs, of_row, count, rows, hint=" Or give x, the site of each run." * whole)
    slopes = [None] * count if jacobian is None else _values("jacobian", jacobian, s, count, rows, (s.n_params,))
    runs, expected, of_whole = [], Expected.of(s), Expected.of(of_row)
    for row in range(count):
        try:
            calls, moved = _calls(s, values[row], of_whole) if whole else ([(sites[row], values[row])], False)
            for site, value in calls:
                outcome = judge((value, slopes[row]) if s.jacobian else value, expected)
                if outcome.misshapen:
                    raise ShapeError(outcome.message)
                if not np.isfinite([*theta[row], *site]).all():
                    outcome = Outcome("failed", None, "The parameters hold NaN or infinity.")
                reading = "labels" * (moved or outcome.reordered)
                runs.append(
                    added_run(s, theta[row], site, outcome, level=levels[row], seed=seeds[row], reading=reading)
                )
        except ShapeError as error:
            raise ValueError(f"Row {row} cannot be added, so none was. {error}") from error
    return runs


def added_run(signature: Signature, theta: Array, site: Any, outcome: Outcome, **details: Any) -> Run:
    details |= {name: getattr(outcome, name) for name in ("status", "output", "jacobian", "message", "seconds")}
    return new_run(signature, 0, theta, site, source=ADDED, **details)


def output_labels(signature: Signature, key: str | None) -> list[str]:
    """A table's columns for one output of one run: `y[0]`, or `y_head[0]`."""
    return entry_labels({signature.variable(key): signature.parts[key].shape[signature.rowwise :]})


class _Rows:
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


def _inputs(s: Signature, params: Any, rows: _Rows) -> tuple[Array, Array]:
    """Each row's θ, and its known inputs of `each`."""
    inputs = replace(s, parameters={**s.parameters, **s.known_shapes})
    if hasattr(params, "keys"):
        shapes = dict.fromkeys(inputs.labels, ()) | dict(inputs.parameters)
        params = {name: _numbers(name, params[name], shapes[name], rows) for name in shapes if name in params} | {
            name: None for name in names_in(params) or () if name not in shapes
        }
    packed = inputs.pack(params)
    return packed[:, : s.n_params], packed[:, s.n_params :]


def _numbers(name: str, value: Any, shape: Shape, rows: _Rows) -> Array:
    if is_labelled(value) and value.ndim == len(shape) + 1:
        value = rows.aligned(f"params[{name!r}]", value)
    try:
        return as_floats(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"params[{name!r}] must hold numbers: {error}") from error


def _values(
    what: str, given: Any, s: Signature, count: int, rows: _Rows, more: Shape = (), hint: str = ""
) -> list[Any]:
    """For each row, what `fn` would have returned. `more` is the Jacobian's further axis."""
    names, slots, columns = names_in(given), Expected.of(s).slots, {}
    if s.outputs and isinstance(given, list | tuple) and all(names_in(item) for item in given):
        return _column(what, list(given), count)
    if not s.outputs and isinstance(given, Mapping):
        raise ValueError(f"{what} is a mapping. To give named outputs, declare them with the Simulator's `outputs`.")
    for key, part in s.parts.items():
        shape = (*part.shape[s.rowwise :], *more)
        if not more and hasattr(given, "columns") and set(labels := output_labels(s, key)).issubset(names or ()):
            value = given[labels]
        elif key is not None and key not in (names or ()):
            raise ValueError(f"{what} must hold {list(s.parts)} by name, but {key!r} is not among {names or []}.")
        else:
            value = without_other_columns(given if key is None else given[key], slots[key].axes * (not more))
        columns[key] = _rows_of(what if key is None else f"{what}[{key!r}]", value, shape, count, rows, s.partial, hint)
    return (
        [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if s.outputs
        else columns[None]
    )


def _rows_of(what: str, value: Any, shape: Shape, count: int, rows: _Rows, partial: bool, hint: str) -> list[Any]:
    """Rows may be flat, as in a table, and a single run needs no row."""
    if isinstance(value, list | tuple) and len(value) == count and shape and (partial or any(map(is_labelled, value))):
        return list(value)  # Each has its own length or labels.
    if count == 1 and is_labelled(value) and np.shape(value) == shape:
        return [value]
    value = rows.aligned(what, value)
    if getattr(value, "shape", None) == (count,) and value.dtype == object and any(map(np.ndim, value)):
        return list(value)  # A column that holds an array in each cell.
    try:
        values = as_floats(value)
    except (TypeError, ValueError) as error:
        ragged = " If runs may end early, give the Simulator partial=True." * ("inhomogeneous" in str(error))
        raise ValueError(f"{what} must be an array of numbers, one row for each run: {error}{ragged}") from error
    size, labelled = math.prod(shape), bool(shape and is_labelled(value))
    as_they_are = values.shape[:1] == (count,) and values.ndim == len(shape) + 1
    if as_they_are and labelled:
        return list(value) if is_xarray(value) else [value.iloc[row] for row in range(count)]
    if values.shape in [(count, *shape), (count, size), *[(count,)] * (size == 1), *[shape] * (count == 1)]:
        return list(values.reshape(count, *shape))
    if as_they_are and (partial or values.shape[1:] == shape[::-1]):
        return list(values)
    raise ValueError(f"{what} has shape {values.shape}, but {count} runs need {(count, *shape)}.{hint}")


def _calls(s: Signature, value: Any, expected: Expected) -> tuple[list[tuple[Array, Any]], bool]:
    """A whole output of a pointwise simulator, as a site and a value for each of its runs."""
    output, moved = read_output(value, expected)
    parts, first = expected.split(output), np.unique(s.site_index, return_index=True)[1]
    values = [{key: part[row] for key, part in parts.items()} if s.outputs else output[row] for row in first]
    return list(zip(s.sites, values, strict=True)), moved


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
