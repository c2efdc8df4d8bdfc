"""What differs between PyMC 5 and PyMC 6."""

from functools import partial
from typing import Any
from unittest.mock import patch

import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_fn

from pymc_adaptcal.arrays import Array

PYMC_5 = pm.__version__.startswith("5.")


def cholesky(matrix: Any) -> Any:
    """NaN, not an error, for a matrix that is not positive definite."""
    return pt.linalg.cholesky(matrix, on_error="nan") if PYMC_5 else pt.linalg.cholesky(matrix)


def dataset(idata: Any, group: str) -> xr.Dataset:
    return idata[group] if PYMC_5 else idata[group].to_dataset()


def groups(idata: Any) -> list[str]:
    return list(idata.groups() if PYMC_5 else idata.children)


def initial_point(model: Any, start: dict[str, Array]) -> dict[str, Array]:
    return make_initial_point_fn(model=model, overrides=start, jitter_rvs=set(), return_transformed=True)(0)


def step_options(options: dict[str, Any]) -> dict[str, Any]:
    """How `pm.sample`'s choice of backend reaches a step method."""
    compile_kwargs = options.get("compile_kwargs")
    if not PYMC_5:
        compile_kwargs = pm.sampling.mcmc.resolve_backend_compile_kwargs(options.get("backend"), compile_kwargs)
    return {"compile_kwargs": compile_kwargs}


def default_chains(cores: int | None) -> int:
    return max(2, cores or min(4, pm.sampling.parallel._cpu_count()))


def sample_nutpie(model: Any, start: dict[str, Array], options: dict[str, Any]) -> Any:
    """`pm.sample` with nutpie, which takes one start for all chains, and here does not jitter it."""
    options = {key: value for key, value in options.items() if key != "idata_kwargs" or value}
    start = options.pop("initvals", start)
    if not PYMC_5:
        compile_kwargs = {"jitter_rvs": set(), **(options.pop("compile_kwargs", None) or {})}
        return pm.sample(model=model, initvals=start, compile_kwargs=compile_kwargs, **options)
    import nutpie

    # PyMC 5 has no way to pass these on.
    compile_model = partial(nutpie.compile_pymc_model, initial_points=start, jitter_rvs=set())
    with patch.object(nutpie, "compile_pymc_model", compile_model):
        return pm.sample(model=model, **options)


def without_jitter(options: dict[str, Any], *, dense: bool) -> dict[str, Any]:
    """Options that make a JAX sampler start exactly where it is told."""
    kernel = {"dense_mass": True} if dense else {}
    if PYMC_5:
        return options | {
            "nuts_sampler_kwargs": {
                "jitter": False,
                "nuts_kwargs": kernel,
                **(options.get("nuts_sampler_kwargs") or {}),
            }
        }
    return options | {"nuts": {"jitter": False, **kernel, **options.get("nuts", {})}}
