"""NUTS in one basin: chains start at its particles, with a dense mass matrix from them."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt
from scipy.linalg import blas, cholesky

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.linker import without_compiling
from pymc_adaptcal.model.sampling.options import NUTS_OPTIONS
from pymc_adaptcal.model.surrogate.ops import OBJECT_MODE
from pymc_adaptcal.model.target.space import Space
from pymc_adaptcal.posterior.region import Basin

_MOST_DENSE = 30
"""Past this many dimensions, tuning has too few draws to learn all their correlations."""


class Start(NamedTuple):
    """`draw` gives the values that a chain starts from. `variances` are the nuisance parameters', roughly."""

    draw: Callable[[], dict[str, Array]]
    variances: Array


def run_nuts(model: Any, space: Space, basin: Basin, start: Start, seed: int, options: dict[str, Any]) -> Any:
    """`pm.sample(**options)`, each chain from a `start`. What the user asks for overrides the choices made here."""
    chains = options.get("chains") or compat.default_chains(options.get("cores"))
    options = {**options, "chains": chains, "random_seed": seed}
    sampler = options["nuts_sampler"] = options.get("nuts_sampler") or "pymc"
    starts = [start.draw() for _ in range(chains)]
    if sampler in ("numpyro", "blackjax"):
        options = compat.without_jitter(options, dense=sampler == "numpyro")
    with _quiet():
        if sampler == "nutpie":
            return compat.sample_nutpie(model, starts[0], options)
        options.setdefault("initvals", starts)
        if sampler != "pymc":
            return pm.sample(model=model, **options)

        def sample() -> Any:
            given = dict(options)
            if "init" not in given:
                given.setdefault("tune", 500)  # Half of PyMC's, since the starts and the mass matrix are good.
                settings = {name: given.pop(name) for name in NUTS_OPTIONS if name in given} | given.pop("nuts", {})
                settings |= compat.step_options(given)
                given["step"] = _step(model, space, basin, starts[0], start.variances, settings)
            return pm.sample(model=model, **given)

        return sample() if options.get("compile_kwargs") or options.get("backend") else without_compiling(sample)


def _step(
    model: Any, space: Space, basin: Basin, start: dict[str, Array], variances: Array, settings: dict[str, Any]
) -> Any:
    names = [value.name for value in space.point.values]
    variables = sorted(
        model.continuous_value_vars, key=lambda v: names.index(v.name) if v.name in names else len(names)
    )
    point = compat.initial_point(model, start)
    mean = np.concatenate([point[variable.name].ravel() for variable in variables])
    known = dict(zip([value.name for value in space.nuisance.values], space.nuisance.split(variances), strict=True))
    sizes = [np.ravel(known.get(v.name, np.ones(point[v.name].size))) for v in variables]
    cov, d = np.diag(np.concatenate(sizes)), basin.points.shape[1]
    particles = np.atleast_2d(np.cov(basin.points.T))
    cov[:d, :d] = particles + 1e-6 * np.diag(np.diag(particles)) + 1e-14 * np.eye(d)
    mean[:d] = basin.points.mean(axis=0)
    dense = len(mean) if len(mean) <= _MOST_DENSE else d
    return pm.NUTS(variables, potential=_BlockAdapt(mean, cov, dense), model=model, initial_point=point, **settings)


class _BlockAdapt(QuadPotentialFullAdapt):
    """Learns the covariance of the first `dense` dimensions, and the variances of the rest."""

    def __init__(self, mean: Array, cov: Array, dense: int) -> None:
        self._kept = np.eye(len(mean), dtype=bool)
        self._kept[:dense, :dense] = True
        super().__init__(len(mean), mean, cov, initial_weight=50, update_window=10)

    def random(self) -> Array:
        """The same momentum as PyMC's, without SciPy's checks of the arguments."""
        return blas.dtrsv(self._chol, self.rng.normal(size=self._n), lower=1, trans=1).astype(self.dtype, copy=False)

    def _update_from_weightvar(self, weightvar: Any) -> None:
        cov = weightvar.current_covariance() * self._kept
        if np.isfinite(cov).all() and np.linalg.eigvalsh(cov)[0] > 0:
            self._cov, self._chol = cov, cholesky(cov, lower=True)


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back what the user cannot act on. PyMC's warnings about convergence get through."""

    def matters(record: logging.LogRecord) -> bool:
        advice = record.name == "pymc.stats.convergence" and not record.getMessage().startswith("We recommend")
        return advice or record.levelno >= logging.WARNING

    loggers = [logging.getLogger(name) for name in ("pymc.sampling.mcmc", "pymc.stats.convergence")]
    for logger in loggers:
        logger.addFilter(matters)
    try:
        with warnings.catch_warnings():
            for message in (
                OBJECT_MODE,
                "QuadPotentialFullAdapt is an experimental",
                "PyTensor could not link to a BLAS",
            ):
                warnings.filterwarnings("ignore", message=message)
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"pymc\.step_methods")
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(matters)
