"""The model's observed variables, as far as advice on the likelihood depends on them."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
from pytensor.tensor.random.basic import NormalRV

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.conflict import Observer
from pymc_adaptcal.model.graph.form import op_name
from pymc_adaptcal.model.graph.snapshot import Entry
from pymc_adaptcal.model.target.adapter import ModelTarget

_CENTRES = {"normal": 0, "lognormal": 0, "laplace": 0, "poisson": 0, "studentt": 1, "t": 1}
"""Which of a distribution's parameters is its centre."""
_PASSING = {"Identity", "ViewOp", "SpecifyShape", "Cast", "Alloc"}


def observers(target: ModelTarget, output: Array) -> Iterator[Observer]:
    """Those that depend on the simulators, given a likely flat output."""
    space = target.space
    masks = target.observed_by(space.point.start, output)
    logged = np.concatenate([np.resize(own.logged, own.size) for own in space.snapshot.signatures])
    for entry in space.snapshot.of_kind("observed"):
        if entry.name in masks:
            mask = masks[entry.name]
            # PyMC splits a variable whose data have gaps.
            name = entry.name.removesuffix("_observed")
            noise = _noise(entry)
            # Otherwise the data may be negative.
            on_logs = bool(logged[mask].any()) and (space.form.marginal or noise == "counts")
            yield Observer(name, mask, noise, on_logs, _is_direct(entry, space.snapshot.outputs, on_logs))


def _is_direct(entry: Entry, outputs: Sequence[Any], on_logs: bool) -> bool:
    """Whether its distribution is centred on one of the `outputs`, or `on_logs` on its logarithm."""
    node = entry.variable.owner
    if (place := _CENTRES.get(getattr(node.op, "name", ""))) is None:
        return False
    passing = _PASSING | ({"Log"} if on_logs or node.op.name == "lognormal" else set())
    if entry.name.endswith("_observed"):
        passing |= {"AdvancedSubtensor", "AdvancedSubtensor1"}
    centre = node.op.dist_params(node)[place]
    while centre not in outputs and centre.owner and op_name(centre.owner) in passing:
        centre = centre.owner.inputs[0]
    return centre in outputs


def _noise(entry: Entry) -> Literal["normal", "correlated", "counts", "other"]:
    op = entry.variable.owner.op
    if not entry.variable.dtype.startswith("float"):
        return "counts"
    return "normal" if isinstance(op, NormalRV) else "correlated" if getattr(op, "ndim_supp", 0) else "other"
