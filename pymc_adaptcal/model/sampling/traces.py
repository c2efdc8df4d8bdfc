"""Chains as the groups that `pm.sample` returns."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import NDArray
from pymc.backends.base import MultiTrace

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model._backend.evaluator import Evaluator
from pymc_adaptcal.model.sampling.chain import Chain, Plan


def inference_data(
    density: Density, chains: Sequence[Chain], plan: Plan, idata_kwargs: Mapping[str, Any], **attrs: float
) -> Any:
    """After Ctrl-C the last chain is short. Then it goes or the others are cut, whichever keeps more draws."""
    tuning = plan.tune if plan.keep_tuning else 0
    lengths = [len(chain.vectors) - tuning for chain in chains]
    count = max(range(1, len(chains) + 1), key=lambda count: count * lengths[count - 1])
    if (length := lengths[count - 1]) <= 0:
        raise KeyboardInterrupt
    idata = _converted(density, [chain.part(slice(tuning, tuning + length)) for chain in chains[:count]], idata_kwargs)
    for name in ("posterior", "sample_stats"):
        idata[name].attrs.update(attrs)
    idata["sample_stats"].attrs.update(nuts_sampler="nutpie")
    if tuning:
        warmup = _converted(density, [chain.part(slice(tuning)) for chain in chains[:count]], idata_kwargs)
        for name in ("posterior", "sample_stats"):
            compat.set_group(idata, f"warmup_{name}", compat.dataset(warmup, name))
    return idata


def _converted(density: Density, chains: Sequence[Chain], idata_kwargs: Mapping[str, Any]) -> Any:
    """Chains of one length, through PyMC's own traces, so that names and coords are as it would give them."""
    length = len(chains[0].vectors)
    model = density.model
    variables = model.unobserved_value_vars
    function = Evaluator(density.variables, variables)
    first = dict(zip((v.name for v in variables), function(*density.unflatten(density.start).values()), strict=True))
    layout = {
        "var_shapes": {n: v.shape for n, v in first.items()},
        "var_dtypes": {n: v.dtype for n, v in first.items()},
    }
    traces = []
    for number, (vectors, statistics) in enumerate(chains):
        trace = NDArray(model=model, vars=variables, fn=function, **layout)
        trace.setup(length, number, [{name: values.dtype for name, values in statistics.items()}])
        for draw in range(length):
            own = {name: values[draw] for name, values in statistics.items()}
            own["lp"] -= density.log_jacobian(vectors[draw])
            trace.record(density.unflatten(vectors[draw]), [own], in_warmup=False)
        traces.append(trace)
    return pm.to_inference_data(MultiTrace(traces), **{"model": model, **idata_kwargs, "save_warmup": False})


def thinned(idata: Any, thinning: int) -> Any:
    """The result of `pm.sample` with one draw in `thinning`, in memory and as the default trace names it.

    A `ZarrTrace` reads lazily from a store that the next chains overwrite, and numbers each statistic by its step.
    """
    posterior = compat.dataset(idata, "posterior").load()
    stats = compat.dataset(idata, "sample_stats").load()
    plain = {name: re.sub(r"^sampler_\d+__", "", str(name)) for name in stats}
    counts = Counter(plain.values())
    stats = stats.rename({name: short for name, short in plain.items() if counts[short] == 1})
    for name, group in (("posterior", posterior), ("sample_stats", stats)):
        kept = group.isel(draw=slice(None, None, thinning))
        compat.set_group(idata, name, kept.assign_coords(draw=group["draw"].values[: kept.sizes["draw"]]))
    return idata


def flat(group: xr.Dataset) -> dict[str, Array]:
    """Each variable's draws along one axis."""
    return {str(name): values.values.reshape(-1, *values.shape[2:]) for name, values in group.items()}


def statistic(idata: Any, name: str) -> Array:
    """One of `sample_stats`. It is zero if NUTS had nothing to move, and so made no record."""
    stats = compat.dataset(idata, "sample_stats")
    return stats[name].values if name in stats else np.zeros(1)
