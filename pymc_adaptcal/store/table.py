"""Runs as the rows of a table. Inputs and outputs are named as in `design.parameter`: `k`, `b[0]`, `y_head[0]`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_adaptcal.spec.archive import output_labels
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.spec.signature import Signature, entry_labels

_FIRST = ("id", "simulator", "status")
_OPTIONAL = ("level", "seed", "member")
_LAST = ("source", "step", "seconds", "attempts", "cost", "message")


def output_columns(signature: Signature) -> list[str]:
    """A column for each entry of a run's flat output."""
    return _apart([label for key in signature.parts for label in output_labels(signature, key)], "output", ())


def input_columns(signature: Signature, outputs: Sequence[str] = ()) -> list[str]:
    """A column for each entry of a run's θ, and then of its site."""
    s = signature
    known = {"x": np.shape(s.x)[1:]} if s.pointwise else s.known_shapes
    parameters = _apart(s.labels, s.name, [*outputs, *output_columns(s)])
    return parameters + _apart(entry_labels(known), "site", [*outputs, *output_columns(s), *parameters])


def jacobian_columns(signature: Signature) -> list[str]:
    """A column for each entry of a run's flat Jacobian, if it has one: `dy[0]/dk`."""
    outputs = output_columns(signature) if signature.any_jacobian else []
    return [f"d{output}/d{label}" for output in outputs for label in signature.labels]


def requests_of(signatures: Sequence[Signature], runs: Sequence[Run], blanks: bool = False) -> dict[str, Any]:
    """The columns that say how to make the runs. `blanks` adds those that their answers go in."""
    columns = columns_of(signatures, runs, outputs=blanks, jacobians=blanks)
    return {name: values for name, values in columns.items() if name not in ("status", *_LAST)}


def columns_of(
    signatures: Sequence[Signature], runs: Sequence[Run], outputs: bool = True, jacobians: bool = False
) -> dict[str, Any]:
    """The table, column by column. A cell that does not apply is NaN, or None among integers and text."""
    applies = {
        "level": any(s.coarse for s in signatures),
        "seed": any(s.stochastic for s in signatures),
        "member": any(s.members for s in signatures),
    }
    first = {name: [getattr(run, name) for run in runs] for name in (*_FIRST, *_OPTIONAL) if applies.get(name, True)}
    taken = [column for s in signatures for column in output_columns(s)]
    inputs: dict[str, Any] = {}
    results: dict[str, Any] = {}
    for s in signatures:
        rows = [row for row, run in enumerate(runs) if run.simulator == s.name]
        _fill(inputs, input_columns(s, taken), {row: runs[row].inputs for row in rows}, len(runs))
        if outputs:
            _fill(results, output_columns(s), {row: runs[row].output for row in rows}, len(runs))
        if jacobians and s.any_jacobian:
            _fill(results, jacobian_columns(s), {row: runs[row].jacobian for row in rows}, len(runs))
    return first | inputs | results | {name: [getattr(run, name) for run in runs] for name in _LAST}


def _fill(columns: dict[str, Any], names: Sequence[str], rows: dict[int, Any], count: int) -> None:
    block = np.full((count, len(names)), math.nan)
    for row, values in rows.items():
        if values is not None:
            block[row] = values.ravel()
    for name, column in zip(names, block.T, strict=True):  # Simulators may share a parameter's name.
        columns[name] = np.fmax(columns[name], column) if name in columns else column


def _apart(labels: Sequence[str], prefix: str, taken: Sequence[str]) -> list[str]:
    """A parameter may be called `level` or `step`, like one of the table's own columns."""
    others = {*_FIRST, *_OPTIONAL, *_LAST, *taken}
    return [f"{prefix}.{label}" if label in others else label for label in labels]
