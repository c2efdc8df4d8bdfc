"""How much of the prior its hard limits leave."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_adaptcal.model._backend.evaluator import substitute
from pymc_adaptcal.model.graph.placeholder import placeholders_in
from pymc_adaptcal.model.graph.snapshot import Snapshot

_BATCH, _MAX_DRAWS = 1000, 50_000
_WANTED_ERROR, _LEAST_KEPT = 0.015, 10


@pytensor.config.change_flags(cxx="")  # Or even FAST_COMPILE would compile PyTensor's C loop.
def log_prior_mass(snapshot: Snapshot, rng: np.random.Generator) -> tuple[float, float]:
    """The log of the share of the prior's draws that no hard limit rules out, and its standard error.

    The limits are `bounds`, a Potential of −inf that needs no run, and a transform such as `ordered`. PyMC does not
    renormalise for any of them, so without this a tighter limit would count against a model.
    """
    for entry in snapshot.of_kind("free"):
        if entry.improper:
            raise ValueError(
                f"{entry.name!r} has an improper prior, so the model has no evidence. Give it a proper one."
            )
    conditions = _conditions(snapshot)
    if not conditions:
        return 0.0, 0.0
    (allowed,) = substitute([pt.all(conditions)], {e.variable: e.data for e in snapshot.of_kind("observed")})
    kept = drawn = 0
    with np.errstate(all="ignore"):
        draw = pm.compile([], allowed, random_seed=int(rng.integers(2**30)), mode="FAST_COMPILE")
        while drawn < _MAX_DRAWS and (not kept or _error(kept, drawn) > _WANTED_ERROR):
            kept += sum(bool(draw()) for _ in range(_BATCH))
            drawn += _BATCH
    if kept < _LEAST_KEPT:
        raise ValueError(
            f"Only {kept} of {drawn:,} draws from the prior are within its bounds and other hard limits, too few to "
            "normalise it. Write the limits into the priors themselves, as pm.Truncated does."
        )
    return float(np.log(kept / drawn)), _error(kept, drawn)


def _error(kept: int, drawn: int) -> float:
    return float(np.sqrt(1 / kept - 1 / drawn))


def _conditions(snapshot: Snapshot) -> list[pt.TensorVariable]:
    conditions = [pt.all(entry.variable > -np.inf) for entry in snapshot.of_kind("potential")]
    if snapshot.bounded:
        conditions.append(pt.all((snapshot.theta >= snapshot.low) & (snapshot.theta <= snapshot.high)))
    for entry in snapshot.of_kind("free"):
        if entry.transform and not placeholders_in([entry.variable]) and _can_be_drawn(entry.variable):
            unconstrained = entry.transform.forward(entry.variable, *entry.variable.owner.inputs)
            conditions.append(~pt.any(pt.isnan(unconstrained)))
    return [condition for condition in conditions if not placeholders_in([condition])]


def _can_be_drawn(variable: pt.TensorVariable) -> bool:
    """Not so a `CustomDist` that has only a density. Its author vouches that the density is normalised."""
    try:
        pm.draw(variable, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:
        return False
    return True
