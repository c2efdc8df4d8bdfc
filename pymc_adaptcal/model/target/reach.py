"""Which observed variable sees which of the simulators' outputs."""

from typing import Any

import numpy as np
from pytensor.gradient import grad

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import Evaluator
from pymc_adaptcal.model.target.space import Space

_MAX_VARIABLES = 24
"""More than this many could not each have a panel."""


def observers(space: Space, output: Array) -> Array:
    """For each flat output, the place among the observed variables of the first whose density it moves, or −1.

    A lone variable gets all outputs.
    """
    observed, found = space.snapshot.of_kind("observed"), np.full(len(output), -1)
    entries = [entry for entry in observed if entry in space.form.dependent]
    if not 1 < len(entries) <= _MAX_VARIABLES:
        return np.full(len(output), observed.index(entries[0])) if len(entries) == 1 else found
    slopes = [_slope(space.log_density([entry]), space.output) for entry in entries]
    evaluate = Evaluator([space.point.vector, space.nuisance.vector, space.output], slopes)
    # Off the initial point, where a factor may be zero.
    values = evaluate(space.point.start + 0.1, space.nuisance.start + 0.1, output)
    for entry, slope in zip(entries, values, strict=True):
        found[(found < 0) & (np.abs(slope) > 0)] = observed.index(entry)
    return found


def _slope(density: Any, output: Any) -> Any:
    return grad(density, output, disconnected_inputs="ignore", return_disconnected="zero")
