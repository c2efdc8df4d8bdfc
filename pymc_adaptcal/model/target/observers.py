"""The model's observed variables, as far as advice on the likelihood depends on them."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pytensor.tensor.random.basic import NormalRV

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.conflict import Observer
from pymc_adaptcal.model.graph.snapshot import Entry
from pymc_adaptcal.model.target.adapter import ModelTarget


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
            yield Observer(name, mask, noise, bool(logged[mask].any()) and (space.form.marginal or noise == "counts"))


def _noise(entry: Entry) -> Literal["normal", "correlated", "counts", "other"]:
    op = entry.variable.owner.op
    if not entry.variable.dtype.startswith("float"):
        return "counts"
    return "normal" if isinstance(op, NormalRV) else "correlated" if getattr(op, "ndim_supp", 0) else "other"
