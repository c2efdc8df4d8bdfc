"""What differs between PyMC 5 and PyMC 6."""

from collections.abc import Mapping
from inspect import signature
from typing import Any
from unittest.mock import patch

import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_fn
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_adaptcal.arrays import Array

PYMC_5 = pm.__version__.startswith("5.")
JAX_DEPTHS = {"numpyro": "max_tree_depth", "blackjax": "max_num_doublings"}


def cholesky(matrix: Any) -> Any:
    """NaN, not an error, for a matrix that is not positive definite."""
    return pt.linalg.cholesky(matrix, on_error="nan") if PYMC_5 else pt.linalg.cholesky(matrix)


def dataset(idata: Any, group: str) -> xr.Dataset:
    return idata[group] if PYMC_5 else idata[group].to_dataset()


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add a group or replace it."""
    if PYMC_5 and name in idata:
        # `idata[name] = group` would list it twice, and what works in place would then apply twice.
        setattr(idata, name, group)
    else:
        idata[name] = group


def groups(idata: Any) -> list[str]:
    return list(idata.groups() if PYMC_5 else idata.children)


def initial_point(model: Any, given: dict[str, Array]) -> dict[str, Array]:
    return make_initial_point_fn(model=model, overrides=given, jitter_rvs=set(), return_transformed=True)(0)


def compile_kwargs(options: Mapping[str, Any]) -> dict[str, Any]:
    """How the user's choice of backend, among the arguments of `pm.sample`, reaches a function. Empty for none."""
    given = dict(options.get("compile_kwargs") or {})
    return pm.pytensorf.resolve_backend_compile_kwargs(options["backend"], given) if options.get("backend") else given


def default_chains(cores: int | None) -> int:
    return max(2, cores or min(4, pm.sampling.parallel._cpu_count()))


def log_convergence(idata: Any, model: Any) -> None:
    """What `pm.sample` would have said of these chains."""
    log_warnings(run_convergence_checks(idata, model))


def sample(**arguments: Any) -> Any:
    """`pm.sample`, which itself turns Ctrl-C before the first draw into a ValueError."""
    try:
        return pm.sample(**arguments)
    except ValueError as error:
        if str(error).startswith("Not enough samples to build a trace"):
            raise KeyboardInterrupt from None
        raise


def sample_with_jax(model: Any, options: dict[str, Any], nuts: Mapping[str, Any], *, dense: bool) -> Any:
    """`pm.sample` with NumPyro or BlackJAX, starting exactly at the options' `initvals`.

    `nuts` holds `target_accept`, `max_treedepth` and the sampler's own settings.
    """
    options = {key: value for key, value in options.items() if key != "idata_kwargs" or value}
    sampler = options["nuts_sampler"]
    settings = dict(nuts)
    if "max_treedepth" in settings:
        settings[JAX_DEPTHS[sampler]] = settings.pop("max_treedepth")
    if "target_accept" in settings:
        options["target_accept"] = settings.pop("target_accept")
    import pymc.sampling.jax as jax

    # Each version of PyMC has another way to pass these on, or none.
    own = {name: settings.pop(name) for name in [*settings] if name in signature(jax.sample_jax_nuts).parameters}
    kernel = ({"dense_mass": True} if dense and sampler == "numpyro" else {}) | settings
    fixed = {"jitter": False, **own, "nuts_kwargs": kernel | own.get("nuts_kwargs", {})}
    original = jax.sample_jax_nuts
    with patch.object(jax, "sample_jax_nuts", lambda *arguments, **given: original(*arguments, **given | fixed)):
        return pm.sample(model=model, **options)
