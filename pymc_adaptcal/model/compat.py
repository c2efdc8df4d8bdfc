"""What differs between PyMC 5 and PyMC 6."""

from typing import Any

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


def start_nutpie(options: dict[str, Any], start: dict[str, Array], model: Any) -> dict[str, Any]:
    """nutpie takes one start for all chains, and PyMC 5 does not pass it on, so it goes into the model."""
    if not PYMC_5:
        return {"initvals": start, **options, "compile_kwargs": {"jitter_rvs": set(), **(options.get("compile_kwargs") or {})}}
    raise NotImplementedError


def without_jitter(options: dict[str, Any], *, dense: bool) -> dict[str, Any]:
    """Options that make a JAX sampler start exactly where it is told."""
    kernel = {"dense_mass": True} if dense else {}
    if PYMC_5:
        return options | {"nuts_sampler_kwargs": {"jitter": False, "nuts_kwargs": kernel, **(options.get("nuts_sampler_kwargs") or {})}}
    return options | {"nuts": {"jitter": False, **kernel, **options.get("nuts", {})}}
