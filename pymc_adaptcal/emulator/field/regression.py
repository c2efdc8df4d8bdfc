"""Outputs as functions of more cells than there are runs.

This is a Gaussian process with an unknown constant and the kernel

    k(x, x′) = Σ a·(S·x)ᵀ·D·(S·x′) + Σ v·xᵢ·x′ᵢ + Σ b·(Σ w·φ·φ′)² + nugget

The sums are over the geometry's smoothers S, over single cells that stand out, and over the windows w of `Bends`. All
outputs share the weights a. D is diagonal and constant on each patch; it, v, b and the nugget are each output's own.
Every weight comes from MacKay's (1992) fixed point for the evidence: it is multiplied by what its term explains, over
what that term would explain by chance.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.field.bends import Bends
from pymc_adaptcal.emulator.gaps import fill
from pymc_adaptcal.emulator.geometry import Geometry, Smoother, clusters, unit_rows
from pymc_adaptcal.emulator.linalg import inverse_cholesky

_SHARED_ROUNDS, _OWN_ROUNDS = 15, 3
"""The steps of the fixed point for the weights that all outputs share, and for each one's own."""
_LEAST_WEIGHT, _LEAST_NUGGET, _UNUSED = 1e-9, 1e-7, 1e-4
"""As shares of the kernel's variance. A smaller nugget would leave the slopes to rounding."""
_LEAST_MOVE = 1e-10
"""In the scaled cells, which are of order one."""


class Surface(NamedTuple):
    """outputs = `level` + x·`slopes` + ψ(x)·`curvature`. `errors` are each run's when left out, and zero in a gap."""

    level: Array
    slopes: Array
    curvature: Array
    errors: Array


def regress(
    geometry: Geometry, bends: Bends, x: Array, y: Array, noise: Array, remoteness: Array, gaps: Array
) -> Surface:
    """From scaled cells x (M, p) and outputs y (M, m), which have anything in their `gaps`.

    `noise` (m,) is infinite for an unobserved output. A run's nugget grows with its `remoteness`, which is about 1 in
    the posterior.
    """
    weights = 1.0 / remoteness
    centre = weights @ x / weights.sum()
    products = bends(x)
    priors, windows = _by_window(bends.weights(geometry.windows[1]), products, weights)
    # A cell that no run has moved must be exactly zero, or its rounding error would be taken for a term.
    x = np.where(np.ptp(x, axis=0) > _LEAST_MOVE, x - centre, 0.0)
    smoothers = geometry.smoothers
    # A Gram matrix for each smoother, then the bends, a nugget, and a nugget that grows with remoteness.
    grams = np.empty((len(smoothers) + 3, len(x), len(x)))
    for gram, (cells, apply) in zip(grams, smoothers, strict=False):
        features = apply(x[:, cells])
        gram[:] = features @ features.T
    grams[-3:] = windows.sum(axis=0), np.eye(len(x)), np.diag(remoteness)
    sizes = np.maximum(np.einsum("kmm->k", grams) / len(x), 1e-300)
    grams /= sizes[:, None, None]

    # The weights that all outputs share.
    shares = np.r_[np.ones(len(smoothers)), 0.02, 0.01, 0.01]
    y = _filled(y, gaps, _Inverse.of(np.tensordot(shares, grams, 1)))
    components = _components(y, noise, weights)
    shares, cell_variances = _shared_weights(grams, shares, x, components)
    standouts = np.flatnonzero(cell_variances)
    y = _filled(y, gaps, _Covariance(grams, x[:, standouts], shares, cell_variances[standouts]).inverse)

    # The same kernel, split into a term for each patch and window.
    least = _UNUSED * shares.sum()
    used = [(own, share / size) for own, share, size in zip(smoothers, shares, sizes, strict=False) if share > least]
    nugget = np.tensordot(shares[-2:], grams[-2:], 1)
    del grams
    bent = shares[-3] / sizes[-3]
    terms = np.concatenate([_by_patch(geometry.patches, used, x), bent * windows, nugget[None]])

    # Each output weighs those terms for itself.
    level = np.empty(y.shape[1])
    alpha, errors = np.empty((2, *y.shape))
    by_patch = np.empty((y.shape[1], len(terms)))
    by_cell = np.empty((y.shape[1], len(standouts)))
    halves = [np.ascontiguousarray(terms[:, half::2, half::2]) for half in (0, 1)]
    for group in _output_groups(y, noise, weights):
        own = _Covariance(terms, x[:, standouts], np.ones(len(terms)), cell_variances[standouts])
        own, errors[:, group] = _cross_fitted(own, halves, y[:, group], gaps[:, group])
        by_patch[group] = own.factors
        by_cell[group] = own.cell_variances
        level[group], alpha[:, group], _ = own.inverse.solved(y[:, group], gaps[:, group])

    # From kriging weights to the coefficients of the cells and their products.
    plain = alpha.T @ x
    slopes = np.zeros(plain.shape)
    slopes[:, standouts] = by_cell * plain[:, standouts]
    for (cells, apply), weight in used:
        slopes[:, cells] += weight * apply(by_patch[:, geometry.patches[cells]] * apply(plain[:, cells]))
    curvature = bent * (by_patch[:, -1 - len(windows) : -1] @ priors).T * (products.T @ alpha)
    return Surface(level - slopes @ centre, slopes.T, curvature, errors)


def _by_window(priors: Array, products: Array, weights: Array) -> tuple[Array, Array]:
    """The `priors` of the products, scaled so that the windows' kernels (windows, M, M) are of one size, and those.

    Few runs could not tell a bend from a slope, and get none.
    """
    if len(products) < settings.FIELD_BENDS:
        return priors[:0], np.zeros((0, len(products), len(products)))
    priors = priors / np.maximum(priors @ (weights @ products**2), 1e-300)[:, None]
    features = (products[:, prior > 0] * np.sqrt(prior[prior > 0]) for prior in priors)
    return priors, np.array([own @ own.T for own in features])


class _Inverse(NamedTuple):
    """For a covariance K and an unknown constant: the `average` that estimates it, and K⁻¹ with it integrated out."""

    matrix: Array
    average: Array

    @classmethod
    def of(cls, covariance: Array) -> "_Inverse":
        root = inverse_cholesky(covariance + _LEAST_NUGGET * covariance.diagonal().mean() * np.eye(len(covariance)))
        inverse = root.T @ root
        sums = inverse.sum(axis=0)
        return cls(inverse - np.outer(sums, sums / sums.sum()), sums / sums.sum())

    def solved(self, y: Array, gaps: Array) -> tuple[Array, Array, Array]:
        """Each output's constant, kriging weights and leave-one-out errors, from the runs that have it."""
        y = _filled(y, gaps, self)
        level = self.average @ y
        alpha = self.matrix @ (y - level)
        precisions = np.repeat(self.matrix.diagonal()[:, None], y.shape[1], axis=1)
        for column in np.flatnonzero(gaps.any(axis=0)):
            missing = gaps[:, column]
            rows = self.matrix[missing]
            precisions[:, column] -= np.vecdot(rows.T @ np.linalg.pinv(rows[:, missing], hermitian=True), rows.T)
        return level, alpha, np.divide(alpha, precisions, out=np.zeros(y.shape), where=~gaps & (precisions > 0))


def _filled(y: Array, gaps: Array, inverse: _Inverse) -> Array:
    if not gaps.any():
        return y
    y = y.copy()
    fill(inverse.matrix.__getitem__, y, gaps, np.ones(y.shape[1]), np.zeros(y.shape))
    return y


def _deviations(y: Array, weights: Array) -> Array:
    return (y - weights @ y / weights.sum()) * np.sqrt(weights / weights.sum())[:, None]


def _components(y: Array, noise: Array, weights: Array) -> Array:
    """The outputs' leading principal components (M, J). The unobserved ones together count as ten times a noise."""
    deviations = _deviations(y, weights)
    unseen = np.isinf(noise)
    units = np.where(unseen, np.linalg.norm(deviations, axis=0) * np.sqrt(unseen.sum()) / 10 + 1e-300, noise)
    scores, sizes, _ = np.linalg.svd(deviations / units, full_matrices=False)
    count = np.clip(np.sum(sizes > 0.3), 1, np.clip(len(y) // 3, 1, settings.WEIGHTED_COMPONENTS))
    return scores[:, :count] / np.sqrt(weights)[:, None]


def _shared_weights(grams: Array, shares: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """The weights of the `grams`, and the further variance (p,) of each cell's slope, which is zero for most."""
    count, width = y.shape
    cell_variances = np.zeros(x.shape[1])
    threshold = chi2.isf(settings.FALSE_CELLS / x.shape[1], width) / width
    for step in range(_SHARED_ROUNDS):
        standouts = np.flatnonzero(cell_variances)
        inverse = _Covariance(grams, x[:, standouts], shares, cell_variances[standouts]).inverse.matrix
        # With the components' covariance profiled out, the evidence's slope in K is pull·pullᵀ − K⁻¹.
        pull = inverse @ y
        pull = pull @ inverse_cholesky(y.T @ pull).T * np.sqrt((count - 1) / width)
        if step % 4 == 3:
            cell_variances = _standing_out(x, cell_variances, inverse, pull, threshold)
        else:
            shares = shares * np.tensordot(grams, pull @ pull.T) / np.maximum(np.tensordot(grams, inverse), 1e-300)
        total = max(shares.sum() + cell_variances @ np.mean(x**2, axis=0), 1e-300)
        shares = np.maximum(shares / total, _LEAST_WEIGHT)
        cell_variances = cell_variances / total
    return shares, cell_variances


def _standing_out(x: Array, cell_variances: Array, inverse: Array, pull: Array, threshold: float) -> Array:
    """Each cell's best further variance by Tipping and Faul's (2003) formula, where the evidence for one is clear."""
    chance = np.maximum(np.einsum("mp,mp->p", inverse @ x, x), 1e-300)
    kept = np.maximum(1.0 - cell_variances * chance, 1e-9)  # Takes the cell's own present term out of K.
    ratios = ((pull.T @ x) ** 2).sum(axis=0) / (chance * kept)
    clear = ratios > max(threshold, np.sort(ratios)[::-1][min(len(x) // 3, len(ratios) - 1)])
    return np.where(clear, (ratios - 1.0) * kept / chance, 0.0)


def _by_patch(patches: Array, smoothers: list[tuple[Smoother, float]], x: Array) -> Array:
    """Each patch's share of the smoothers' weighted sum, (patches, M, M)."""
    terms = np.zeros((patches.max() + 1, len(x), len(x)))
    for (cells, apply), weight in smoothers:
        features = apply(x[:, cells])
        for patch in np.unique(patches[cells]):
            own = features[:, patches[cells] == patch]
            terms[patch] += weight * (own @ own.T)
    return terms


def _output_groups(y: Array, noise: Array, weights: Array) -> list[Array]:
    """The outputs that share weights of their own. With few runs, all do."""
    if len(y) < settings.FIELD_OWN_WEIGHTS:
        return [np.arange(y.shape[1])]
    shapes = unit_rows(_deviations(y, weights).T)
    groups = []
    for own, most in [
        (np.isfinite(noise), settings.MAX_OBSERVED_WEIGHTS),
        (np.isinf(noise), settings.MAX_UNOBSERVED_WEIGHTS),
    ]:
        columns = np.flatnonzero(own)
        labels = clusters(shapes[own], most) if len(columns) > most else np.arange(len(columns))
        groups += [columns[labels == label] for label in np.unique(labels)]
    return groups


@dataclass(frozen=True, eq=False)
class _Covariance:
    """Between M runs: Σ `factors`·`terms`, plus the `standouts` (M, s), cells whose slopes have `cell_variances`."""

    terms: Array
    standouts: Array
    factors: Array
    cell_variances: Array

    @cached_property
    def inverse(self) -> _Inverse:
        of_cells = (self.standouts * self.cell_variances) @ self.standouts.T
        return _Inverse.of(np.tensordot(self.factors, self.terms, 1) + of_cells)

    def improved(self, y: Array) -> "_Covariance":
        """After one damped step of the fixed point, for outputs that count as one together."""
        y = y - y.mean(axis=0)
        y = y[:, y.any(axis=0)]
        if not y.size:
            return self
        inverse = self.inverse.matrix
        pull = inverse @ y
        pull /= np.sqrt(np.maximum(np.einsum("mj,mj->j", y, pull), 1e-300) * y.shape[1] / (len(y) - 1))
        both = np.array([(pull @ pull.T).ravel(), inverse.ravel()]) @ self.terms.reshape(len(self.terms), -1).T
        explained, chance = self.factors * both + settings.FIELD_DAMPING
        cells = self.standouts
        of_cells = np.array([((pull.T @ cells) ** 2).sum(axis=0), np.vecdot(cells.T @ inverse, cells.T)])
        by_cells, by_chance = self.cell_variances * of_cells + 0.1 * settings.FIELD_DAMPING
        factors = self.factors * explained / chance
        return replace(self, factors=factors, cell_variances=self.cell_variances * by_cells / by_chance)


def _cross_fitted(shared: _Covariance, halves: list[Array], y: Array, gaps: Array) -> tuple[_Covariance, Array]:
    """The kernel of some outputs' own, and their leave-one-out errors.

    So many weights would flatter the errors of the runs that they were fitted to. So each half of the runs is judged
    under the weights of the other. `halves` are their parts of the terms.
    """
    if len(y) < settings.FIELD_OWN_WEIGHTS:
        return shared, shared.inverse.solved(y, gaps)[2]
    errors = np.empty(y.shape)
    logs = []
    for half, terms in enumerate(halves):
        own = replace(shared, terms=terms, standouts=shared.standouts[half::2])
        for _ in range(_OWN_ROUNDS):
            own = own.improved(y[half::2])
        whole = replace(shared, factors=own.factors, cell_variances=own.cell_variances)
        errors[1 - half :: 2] = whole.inverse.solved(y, gaps)[2][1 - half :: 2]
        logs.append(np.log(np.r_[own.factors, own.cell_variances]))
    factors, cell_variances = np.split(np.exp(np.mean(logs, axis=0)), [len(shared.factors)])
    return replace(shared, factors=factors, cell_variances=cell_variances).improved(y), errors
