"""The log evidence of the surrogate model, with each source of its error."""

import copy
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import logsumexp
from scipy.stats import iqr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.evidence.bridge import BridgeProposal, bridge
from pymc_adaptcal.model.evidence.prior import log_prior_mass
from pymc_adaptcal.model.evidence.sensitivity import draws_needed, emulator_error
from pymc_adaptcal.model.graph.form import Form
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.sampling.nuts import quiet
from pymc_adaptcal.model.sampling.traces import flat
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.model.surrogate.conditional import Postprocessor
from pymc_adaptcal.posterior.region import Barrier

_MAX_DRAWS, _LEAST_DRAWS = 4000, 200
_MAX_DRIFT = 0.05
"""In nats. Under the model that made them, the draws have the recorded log density, but for a constant."""


class Estimate(NamedTuple):
    """`trimmed` is the part of `log_evidence` that lies beyond the barrier.

    `follows` says whether the draws follow this model's posterior, as far as can be seen.
    """

    log_evidence: float
    sampling_error: float
    emulator_error: float
    trimmed: float
    follows: bool


def estimate(
    snapshot: Snapshot,
    suite: Suite,
    barrier: Barrier | None,
    posterior: xr.Dataset,
    recorded: xr.DataArray | None,
    rng: np.random.Generator,
) -> Estimate:
    """`posterior` holds the draws that were made within the `barrier`, and `recorded` the sampler's log density."""
    # The sampler's density has terms for missing data, which are left out here.
    recorded = None if Form(snapshot).missing else recorded
    snapshot = _without_missing(snapshot)
    log_mass, mass_error = log_prior_mass(snapshot, rng)
    with quiet():
        density = Density(build_surrogate(snapshot, suite, barrier=barrier, outputs=False), {}, {})
        posterior = _free_variables(posterior, density)
        draws = flat(posterior)
        vectors = density.vectors(draws).reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
        if not np.isfinite(vectors).all():
            raise ValueError("The result holds draws that this model's priors rule out. Pass the model that made it.")

        # A proposal that had seen the draws that test it would bias the estimate.
        half = vectors.shape[1] // 2
        fitting, testing = (part.reshape(-1, vectors.shape[2]) for part in (vectors[:, :half], vectors[:, half:]))
        proposal = BridgeProposal.fitted(density, fitting, _own_entries(snapshot, density))
        proposed = proposal.draw(len(testing), rng)
        at_draws = _log_ratios(density, proposal, testing)
        at_proposals = _log_ratios(density, proposal, proposed)
        if not (np.isfinite(at_draws).mean() > 0.5 and np.isfinite(at_proposals).any()):
            raise ValueError(
                "The model's density is zero at or around the result's draws. Pass the model that made it."
            )
        found = bridge(at_draws.reshape(len(vectors), -1), at_proposals)
        drift = 0.0
        # The record is stale if there are discrete entries, which move after NUTS has made it.
        if recorded is not None and vectors.shape[2] == density.size:
            there = recorded.reindex_like(posterior).transpose("chain", "draw").values[:, half:].ravel()
            drift = _spread(at_draws + proposal.log_density(testing) - there)

        trimmed = 0.0
        if barrier:
            whole = Density(build_surrogate(snapshot, suite, outputs=False), {}, {})
            trimmed = logsumexp(_log_ratios(whole, proposal, proposed)) - logsumexp(at_proposals)

        processor = Postprocessor(snapshot, suite)
        chosen = np.linspace(0, len(fitting) + len(testing) - 1, draws_needed(suite)).astype(int)
        some = list(processor.draws({name: values[chosen] for name, values in draws.items()}, rng))
        return Estimate(
            log_evidence=float(found.log_integral + trimmed - log_mass),
            sampling_error=float(np.hypot(found.error, mass_error)),
            emulator_error=emulator_error(processor, some, rng),
            trimmed=float(trimmed),
            follows=found.mismatch <= 0 and drift <= _MAX_DRIFT,
        )


def _spread(values: Array) -> float:
    """The interquartile range of the finite values."""
    finite = values[np.isfinite(values)]
    return float(iqr(finite)) if len(finite) else 0.0


def _without_missing(snapshot: Snapshot) -> Snapshot:
    """Unobserved values that nothing rests on integrate to one, so they are left out."""
    missing = Form(snapshot).missing
    reduced = copy.copy(snapshot)
    reduced.entries = [entry for entry in snapshot.entries if entry not in missing]
    return reduced


def _free_variables(posterior: xr.Dataset, density: Density) -> xr.Dataset:
    names = [variable.name for variable in density.model.free_RVs]
    if absent := [name for name in names if name not in posterior]:
        raise ValueError(
            f"The evidence needs the draws of every free variable, but the posterior lacks {absent}. Pass the model "
            "that made the result, and sample without `var_names`."
        )
    count = posterior.sizes.get("chain", 0) * posterior.sizes.get("draw", 0)
    if count < _LEAST_DRAWS:
        raise ValueError(f"The evidence needs at least {_LEAST_DRAWS} draws by chain and draw, but there are {count}.")
    thinned = posterior[names].isel(draw=slice(None, None, -(-count // _MAX_DRAWS)))
    return thinned.transpose("chain", "draw", ...)


def _own_entries(snapshot: Snapshot, density: Density) -> Array:
    """A mask of the continuous entries that belong to the user's variables."""
    model = density.model
    names = [model.rvs_to_values[model[entry.name]].name for entry in snapshot.of_kind("free")]
    return density.mask(names)[: density.size]


def _log_ratios(density: Density, proposal: BridgeProposal, vectors: Array) -> Array:
    values = np.array([density(vector)[0] for vector in vectors])
    return np.where(np.isfinite(values), values - proposal.log_density(vectors), -np.inf)
