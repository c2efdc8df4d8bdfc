"""Many small regressions that learn their prior from each other."""

from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array

_ROUNDS = 4


class SlotVariances(NamedTuple):
    """Slot c has a common value of variance `common[c]`, from which each regression departs by `own[c]`."""

    common: Array
    own: Array


class Pooled(NamedTuple):
    """The `coefficients` (J, P), the `prior` that they suggest, and their errors.

    Those are independent with the covariances `own` (J, P, P), plus `carried` (J, P, P) times an error in the
    common values, whose covariance is `common` (P, P).
    """

    coefficients: Array
    prior: SlotVariances
    own: Array
    carried: Array
    common: Array

    def draw(self, rng: np.random.Generator) -> Array:
        """Coefficients from their posterior."""
        shared = _root(self.common) @ rng.standard_normal(len(self.common))
        alone = _root(self.own) @ rng.standard_normal((*self.coefficients.shape, 1))
        return self.coefficients + alone[..., 0] + self.carried @ shared


def pool(grams: Array, moments: Array, guess: SlotVariances, prior: SlotVariances | None = None) -> Pooled:
    """J regressions with unit noise, given as XᵀX (J, P, P) and Xᵀy (J, P).

    The prior's variances follow MacKay's rule from `prior`, or from `guess`, which switches idle slots off.
    """
    prior = prior or guess
    eye = np.eye(moments.shape[1])
    for _ in range(_ROUNDS):
        own = np.linalg.inv(grams + eye / prior.own)
        carried = own / prior.own
        common = np.linalg.inv((grams @ carried).sum(axis=0) + eye / prior.common)
        level = common @ np.einsum("jpq,jp->q", carried, moments)
        coefficients = (own @ moments[..., None])[..., 0] + carried @ level
        determined = 1.0 - common.diagonal() / prior.common, (1.0 - np.einsum("jpp->jp", carried)).sum(axis=0)
        squares = level**2, ((coefficients - level) ** 2).sum(axis=0)
        prior = SlotVariances(*map(_variance, squares, determined, guess))
    return Pooled(coefficients, prior, own, carried, common)


def _variance(squares: Array, count: Array, guess: Array) -> Array:
    weight = settings.POOLING_FLOOR_WEIGHT
    return (squares + weight * settings.POOLING_FLOOR * guess) / (np.maximum(count, 0.0) + weight)


def _root(covariances: Array) -> Array:
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]
