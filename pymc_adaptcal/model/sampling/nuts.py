"""Calling `pm.sample`, and again with more effort until its chains converge."""

import logging
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model._backend.linker import without_compiling
from pymc_adaptcal.model.sampling import warmup
from pymc_adaptcal.model.sampling.approximation import MAX_FITTED
from pymc_adaptcal.model.sampling.convergence import MIN_JUDGED, Convergence, judge
from pymc_adaptcal.model.sampling.kernel import MarkovKernel
from pymc_adaptcal.model.sampling.options import SamplerOptions
from pymc_adaptcal.model.surrogate.ops import OBJECT_MODE

_MAX_ATTEMPTS, _MAX_THINNING, _MAX_GRADIENTS = 4, 16, 500
"""The limits of the effort. The last is for each draw that a further attempt returns."""


class NutsResult(NamedTuple):
    """`vectors` are the draws of `idata`, chain after chain."""

    idata: Any
    vectors: Array
    convergence: Convergence
    attempts: int
    thinning: int


@dataclass(frozen=True, eq=False)
class Sampler:
    """`judged` masks the entries that must converge. If the modes were `searched`, a discrete one may stay put."""

    density: Density
    judged: Array
    searched: bool
    options: SamplerOptions

    def warm_up(self, kernel: MarkovKernel, starts: Sequence[Array], rng: np.random.Generator) -> MarkovKernel:
        """`starts` holds some vectors for each mode. Pilots, and so chains, start in different ones."""
        n = len(starts)
        walkers = [starts[i % n][i // n % len(starts[i % n])] for i in range(int(np.clip(n, 2, 6)))]
        return warmup.pilot(kernel, walkers, self.options.nuts, rng)

    def finish(self, kernel: MarkovKernel | None, starts: Array, rng: np.random.Generator) -> NutsResult:
        """Chains by the kernel, from its pilots' ends. Without one, by the user's choice of sampler from `starts`."""
        options = self.options
        thinning = 1
        for attempt in range(1, _MAX_ATTEMPTS + 1):
            idata = self._sample(kernel, kernel.trail if kernel else list(starts), options, thinning, rng)
            posterior, stats = _in_memory(idata)
            vectors = self.density.vectors(flat(posterior))
            # Fewer chains or draws come back after Ctrl-C.
            chains = vectors.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
            whole = chains.shape[:2] == (options.chains, options.draws * thinning)
            chains = chains[:, ::thinning]
            result = judge(chains[..., self._moving(vectors)], stats["diverging"].values[:, ::thinning])
            if result.passed or not (options.until_converged and whole and result.draws >= MIN_JUDGED):
                break
            # The first refit usually does most of the work.
            more = 1 if result.mixed else 2 if attempt == 1 or result.ess > result.wanted_ess / 2 else 4
            affordable = _MAX_GRADIENTS / (float(stats["n_steps"].mean()) + (kernel.tries if kernel else 0))
            wanted = int(min(thinning * more, _MAX_THINNING, affordable))
            repeats = attempt > 1 and wanted == thinning and not result.mixed
            if attempt == _MAX_ATTEMPTS or wanted < thinning or repeats:
                break
            accept = options.nuts.get("target_accept", 0.8)
            accept = accept if result.smooth else 1.0 - (1.0 - accept) / 3
            options = replace(
                options, tune=max(options.tune, 200 * attempt), nuts=options.nuts | {"target_accept": accept}
            )
            thinning = wanted
            kernel = kernel and warmup.pilot(warmup.refit(kernel, vectors, rng), list(chains[:, -1]), options.nuts, rng)

        if thinning > 1:
            for name, group in (("posterior", posterior), ("sample_stats", stats)):
                thinned = group.isel(draw=slice(None, None, thinning))
                compat.set_group(idata, name, thinned.assign_coords(draw=group["draw"].values[: chains.shape[1]]))
        if options.checks and not result.passed:
            compat.log_convergence(idata, self.density.model)
        return NutsResult(idata, chains.reshape(-1, chains.shape[2]), result, attempt, thinning)

    def _moving(self, vectors: Array) -> Array:
        settled = (np.arange(vectors.shape[1]) >= self.density.size) & (np.ptp(vectors, axis=0) == 0)
        return self.judged & ~(settled & self.searched)

    def _sample(
        self,
        kernel: MarkovKernel | None,
        starts: Sequence[Array],
        options: SamplerOptions,
        thinning: int,
        rng: np.random.Generator,
    ) -> Any:
        density = self.density
        model = self.density.model
        initvals = [density.values(starts[i % len(starts)]) for i in range(options.chains)]
        given = options.arguments() | {"draws": options.draws * thinning, "random_seed": int(rng.integers(2**30))}
        if options.sampler != "pymc":
            return compat.sample_external(
                model, initvals, given | {"nuts": options.nuts}, dense=density.size <= MAX_FITTED
            )

        def sample() -> Any:
            method = {"step": kernel.step(options.nuts)} if kernel else {"nuts": dict(options.nuts)}
            return pm.sample(model=model, **given | method | {"initvals": given.get("initvals") or initvals})

        return sample() if options.compiling else without_compiling(sample)


def _in_memory(idata: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws and their statistics as the default trace gives them, also put back into `idata`.

    A `ZarrTrace` reads lazily from a store that the next chains overwrite, and numbers each statistic by its step.
    """
    posterior = compat.dataset(idata, "posterior").load()
    stats = compat.dataset(idata, "sample_stats").load()
    plain = {name: re.sub(r"^sampler_\d+__", "", str(name)) for name in stats}
    counts = Counter(plain.values())
    stats = stats.rename({name: short for name, short in plain.items() if counts[short] == 1})
    compat.set_group(idata, "posterior", posterior)
    compat.set_group(idata, "sample_stats", stats)
    return posterior, stats


def flat(group: xr.Dataset) -> dict[str, Array]:
    """Each variable's draws along one axis."""
    return {str(name): values.values.reshape(-1, *values.shape[2:]) for name, values in group.items()}


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back what the user cannot act on. PyMC's warnings about convergence get through."""

    def matters(record: logging.LogRecord) -> bool:
        advice = record.name == "pymc.stats.convergence" and not record.getMessage().startswith("We recommend")
        return advice or record.levelno >= logging.WARNING

    loggers = [logging.getLogger(name) for name in ("pymc.sampling.mcmc", "pymc.stats.convergence")]
    for logger in loggers:
        logger.addFilter(matters)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            for message in (OBJECT_MODE, "PyTensor could not link to a BLAS"):
                warnings.filterwarnings("ignore", message=message)
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"pymc\.step_methods")
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(matters)
