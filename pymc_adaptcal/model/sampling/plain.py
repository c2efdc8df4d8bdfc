"""A sampler of the user's choice, on the surrogate model as it is. Each mode gets chains of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model._backend.linker import without_compiling
from pymc_adaptcal.model.sampling.chain import Plan
from pymc_adaptcal.model.sampling.fold import Fold
from pymc_adaptcal.model.sampling.mixture import MAX_FITTED
from pymc_adaptcal.model.sampling.options import SamplerOptions
from pymc_adaptcal.model.sampling.traces import flat, thinned


@dataclass(frozen=True, eq=False)
class PlainSampler:
    """Its chains begin at the vectors `starts`."""

    density: Density
    starts: Array
    options: SamplerOptions
    rng: np.random.Generator

    def sample(self, plan: Plan) -> Any:
        model = self.density.model
        starts = [self.density.values(self.starts[i % len(self.starts)]) for i in range(self.options.chains)]
        given = self.options.arguments(plan, self.rng)
        given["initvals"] = given.get("initvals") or starts

        def sample() -> Any:
            return compat.sample(model=model, nuts=dict(plan.settings), **given)

        if self.options.sampler != "pymc":
            idata = compat.sample_with_jax(model, given, plan.settings, dense=self.density.size <= MAX_FITTED)
        else:
            idata = sample() if self.options.compiling else without_compiling(sample)
        return thinned(idata, plan.thinning)

    def learn(self, idata: Any) -> None:
        """It tunes itself from the start each time."""


def mixed(results: Sequence[Any], fold: Fold, rng: np.random.Generator) -> Any:
    """Equal-weight draws with each frame's mode in its proportion. A chain may have left the mode it started in."""
    sets = [fold.density.vectors(flat(compat.dataset(idata, "posterior"))) for idata in results]
    labels = fold.log_shares(np.vstack(sets))[0].argmax(axis=0)
    weights = np.exp([frame.log_weight for frame in fold.frames])[labels] / np.bincount(labels)[labels]
    chosen = interleave(np.split(weights, np.cumsum([len(vectors) for vectors in sets[:-1]])), rng)
    for name in ("posterior", "sample_stats"):
        parts = [compat.dataset(idata, name) for idata in results]
        stacked = [flat(part) for part in parts]
        values = {
            key: np.concatenate([s[key] for s in stacked])[chosen].reshape(parts[0][key].shape) for key in stacked[0]
        }
        compat.set_group(results[0], name, parts[0].copy(data=values))
    return results[0]


def interleave(weights: Sequence[Array], rng: np.random.Generator) -> Array:
    """Indices into the sets of draws laid end to end: as many as the first set has, chosen by their weights.

    Each comes from about the same chain and place in its own set, so that r_hat and the effective sample size still
    see chains that disagree or crawl. This is stratified resampling in that order.
    """
    places = np.concatenate([np.arange(len(own)) / len(own) for own in weights])
    order = places.argsort(kind="stable")
    cumulative = np.concatenate(weights)[order].cumsum()
    count = len(weights[0])
    # Evenly spread offsets give each set its exact share, and shuffled ones give it no rhythm.
    offsets = (rng.permutation(count) + 0.5) / count
    return order[cumulative.searchsorted((np.arange(count) + offsets) / count * cumulative[-1])]
