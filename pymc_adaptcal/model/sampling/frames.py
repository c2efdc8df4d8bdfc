"""Frames: linear coordinates in which one part of the posterior is about standard normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.laplace import Laplace

MAX_DENSE = 500
"""Past this many entries, a frame corrects only some directions, so that nothing has the size d²."""
_MAX_RANK, _LEAST_STRETCH = 200, 1.3
"""There it keeps at most so many, in each of which the sd is off by this factor or more."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates z stand for the vector `center`, with `root`·z added to the entries that move.

    `log_weight` is about the log of the mass that it describes. In a new fit, the frame counts as `worth` draws.
    """

    center: Array
    root: Laplace
    log_weight: float = 0.0
    worth: float = 1.0


def log_terms(frames: Sequence[Frame], points: Array) -> Array:
    """The log density (K, S) at each point of each frame's normal distribution, times its weight."""
    terms = []
    for frame in frames:
        z = frame.root.whiten(points - frame.center)
        terms.append(frame.log_weight - frame.root.log_volume - 0.5 * (z**2 + np.log(2 * np.pi)).sum(axis=1))
    return np.array(terms)


def root_of(factor: Array) -> Laplace:
    """With the covariance `factor`·`factor`ᵀ."""
    scales = np.linalg.norm(factor, axis=1)
    axes, sds, _ = np.linalg.svd(factor / scales[:, None], full_matrices=False)
    return Laplace(scales, axes, sds)


def diagonal_root(scales: Array) -> Laplace:
    return Laplace(scales, np.empty((len(scales), 0)), np.empty(0))


def fit_scores(root: Laplace, steps: Array, slopes: Array, caution: float = 1.0) -> Laplace:
    """The root, corrected by some `steps` (n, d) and by the changes of the log density's gradient over them.

    With the sums of squares A of the steps and B of the `slopes`, the covariance Σ solves Σ·B·Σ = A. For a normal
    density that has no sampling error (Seyboldt et al.'s estimate, in nutpie). The old root counts as `caution` steps
    in every direction.
    """
    size = steps.shape[1]
    z = root.whiten(steps)
    g = root.pull(slopes)
    # A right root has g = −z. In many dimensions, only the directions in which that fails most are corrected.
    wrong = np.linalg.svd(z + g, full_matrices=False).Vh[: len(z) // 4].T if size > MAX_DENSE else np.eye(size)
    prior = np.sqrt(caution) * np.eye(wrong.shape[1])
    # With A = UᵀU and U·B·Uᵀ = V·S²·Vᵀ, a root of Σ is Uᵀ·V·S^(−1/2). QR and SVD avoid squaring A and B.
    upper = np.linalg.qr(np.vstack([z @ wrong, prior])).R
    _, values, turn = np.linalg.svd(np.vstack([g @ wrong, prior]) @ upper.T, full_matrices=False)
    correction = upper.T @ turn.T / np.sqrt(values)

    # The old stretch times the new one, in the space that they span.
    basis = np.linalg.qr(np.hstack([wrong, root.axes])).Q
    new_axes = basis.T @ wrong
    old_axes = basis.T @ root.axes
    product = np.eye(len(new_axes)) + new_axes @ (correction - np.eye(len(correction))) @ new_axes.T
    axes, sds, _ = np.linalg.svd(product + old_axes * (root.sds - 1.0) @ (old_axes.T @ product))
    if size > MAX_DENSE:
        stretches = np.abs(np.log(sds))
        kept = np.argsort(-stretches)[: min(_MAX_RANK, np.sum(stretches > np.log(_LEAST_STRETCH)))]
        axes = axes[:, kept]
        sds = sds[kept]
    return replace(root, axes=basis @ axes, sds=sds)


def fit_scales(root: Laplace, steps: Array, slopes: Array) -> Array:
    """The factor by which each of the root's scales is too small, by the same estimate for each entry alone."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (np.sum(root.whiten(steps) ** 2, axis=0) / np.sum(root.pull(slopes) ** 2, axis=0)) ** 0.25
