"""Bridge sampling: the integral of a density, from its own draws and as many from a fitted proposal.

With l = log(density ÷ proposal) and f = logistic(l − log Z), the optimal bridge of Meng and Wong (1996) solves
mean(1 − f over the density's draws) = mean(f over the proposal's). Either side is the *overlap* of the two.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import arviz as az
import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.sampling.frames import Frame, diagonal_root, fit_scores, log_terms, root_of
from pymc_adaptcal.model.sampling.mixture import MAX_FITTED, fit_mixture

_LEAST_DRAWS = 10
"""A part of the mixture needs so many draws to be fitted."""


class Bridge(NamedTuple):
    """`log_integral` has the standard `error`.

    `mismatch` is the convergence measure of Hahn and Then (2010), beyond three of its own errors. It is at most
    zero if the draws follow the density, and tends to one if they do not.
    """

    log_integral: float
    error: float
    mismatch: float


def bridge(at_draws: Array, at_proposals: Array) -> Bridge:
    """From l at the density's draws, by chain and draw, and at as many independent draws of the proposal."""
    pooled = np.concatenate([at_draws.ravel(), at_proposals])
    finite = pooled[np.isfinite(pooled)]
    log_integral = brentq(lambda level: expit(pooled - level).mean() - 0.5, finite.min() - 50, finite.max() + 50)
    own = expit(log_integral - at_draws)
    proposed = expit(at_proposals - log_integral)
    overlap = proposed.mean()
    # The relative error of Frühwirth-Schnatter (2004), in which only the chains are autocorrelated.
    effective = float(az.ess(own, method="mean"))
    error = np.sqrt(own.var() / effective + proposed.var() / len(proposed)) / overlap
    second_estimate = (own * (1 - own)).mean() + (proposed * (1 - proposed)).mean()
    return Bridge(log_integral, float(error), float(1 - second_estimate / overlap - 3 * error))


@dataclass(frozen=True, eq=False)
class BridgeProposal:
    """A normal mixture for the continuous entries of a vector. Each discrete entry is drawn from its `seen` values."""

    components: list[Frame]
    seen: Array

    @classmethod
    def fitted(cls, density: Density, vectors: Array, own: Array) -> "BridgeProposal":
        """The mixture is split along the entries in the mask `own`, and not along the emulator's latent errors."""
        points = vectors[:, : density.size]
        split = points if density.size <= MAX_FITTED else points[:, own][:, :MAX_FITTED]
        parts = [Frame(mean, root_of(factor), np.log(weight)) for weight, mean, factor in fit_mixture(split)]
        if density.size > MAX_FITTED:
            labels = log_terms(parts, split).argmax(axis=0)
            groups = [vectors[labels == label] for label in range(len(parts))]
            parts = [_from_scores(density, group) for group in groups if len(group) >= _LEAST_DRAWS]
        total = logsumexp([part.log_weight for part in parts])
        return cls([replace(part, log_weight=part.log_weight - total) for part in parts], vectors[:, density.size :])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.components), count, p=np.exp([part.log_weight for part in self.components]))
        parts = [self.components[index] for index in chosen]
        points = [part.center + part.root.draw(1, rng)[0] for part in parts]
        return np.column_stack([points, *(rng.choice(values, count) for values in self.seen.T)])

    def log_density(self, vectors: Array) -> Array:
        size = len(self.components[0].center)
        total = logsumexp(log_terms(self.components, vectors[:, :size]), axis=0)
        with np.errstate(divide="ignore"):
            for values, seen in zip(vectors[:, size:].T, self.seen.T, strict=True):
                total += np.log((values[:, None] == seen).mean(axis=1))
        return total


def _from_scores(density: Density, vectors: Array) -> Frame:
    """In many dimensions the gradients give the covariance from far fewer draws than the draws alone do."""
    points = vectors[:, : density.size]
    gradients = np.array([density(vector)[1] for vector in vectors])
    center = points.mean(axis=0)
    root = diagonal_root(points.std(axis=0))
    for _ in range(2):  # Each fit is shrunk towards the one before.
        root = fit_scores(root, points - center, gradients - gradients.mean(axis=0))
    return Frame(center, root, np.log(len(vectors)))
