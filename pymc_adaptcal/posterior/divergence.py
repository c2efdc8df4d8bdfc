"""The Kullback-Leibler divergence between two distributions that are known only by their draws."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pymc_adaptcal.arrays import Array

_RANK = 3
"""Which nearest neighbour measures the density. A farther one has less variance and more bias."""
_REPEAT_NEIGHBOURS = 50


def kl_divergence(p_draws: Any, q_draws: Any) -> float:
    """Estimate KL(p‖q) in nats from the distances between nearest neighbours.

    Units do not matter, and draws may repeat, as those of a Metropolis chain do.

    Parameters
    ----------
    p_draws, q_draws : array_like, shape (draws,) or (draws, parameters)
        Samples from the two continuous distributions. Their sizes may differ. Two DataFrames with the same columns
        may have them in any order.

    Returns
    -------
    float
        The estimate. Its noise is about 0.02 for 4,000 independent draws, so it can be slightly negative.
        It reads too low where p has mass that no draw of q comes near.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> round(kl_divergence(rng.normal(0, 1, 10_000), rng.normal(1, 1, 10_000)), 1)
    0.5
    """
    are_tables = isinstance(p_draws, pd.DataFrame) and isinstance(q_draws, pd.DataFrame)
    if are_tables and set(p_draws.columns) == set(q_draws.columns):
        q_draws = q_draws.reindex(columns=p_draws.columns)
    p, p_counts = _distinct(p_draws, "p_draws")
    q, q_counts = _distinct(q_draws, "q_draws")
    if p.shape[1] != q.shape[1]:
        raise ValueError(f"p_draws has {p.shape[1]} parameters (columns), but q_draws has {q.shape[1]}.")
    p, q = _whiten(p, q)
    log_ratio = _log_density(p, p, p_counts) - _log_density(p, q, q_counts)
    return float(np.average(log_ratio, weights=p_counts))


def _distinct(draws: Any, name: str) -> tuple[Array, Array]:
    """The distinct draws as rows, and how often each occurs."""
    draws = np.asarray(draws, float)
    if draws.ndim not in (1, 2) or draws.size == 0:
        raise ValueError(f"{name} must have shape (draws,) or (draws, parameters), not {draws.shape}.")
    if not np.isfinite(draws).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    points, counts = np.unique(draws.reshape(len(draws), -1), axis=0, return_counts=True)
    if len(points) <= max(_RANK, points.shape[1]):
        raise ValueError(
            f"{name} has too few distinct draws: {len(points)}, of {points.shape[1]} parameters. "
            "Each draw must be a row; stack several chains along the first axis."
        )
    return points, counts


def _whiten(p: Array, q: Array) -> tuple[Array, Array]:
    """Both samples in coordinates where p has unit covariance. The divergence is the same in these."""
    centre = p.mean(axis=0)
    if np.ptp(p, axis=0).all():
        scale = p.std(axis=0)
        _, spread, axes = np.linalg.svd((p - centre) / scale, full_matrices=False)
        if spread[-1] > 1e-10 * spread[0]:
            transform = axes.T / spread / scale[:, None]
            return (p - centre) @ transform, (q - centre) @ transform
    raise ValueError("p_draws has no density: a column is constant or follows from the others. Leave it out.")


def _log_density(at: Array, points: Array, counts: Array) -> Array:
    """The log density of a sample, up to a constant that depends only on the dimension.

    It is the density of the distinct points, times the number of times that those nearby repeat.
    """
    repeats = counts.max() > 1
    neighbours = min(_REPEAT_NEIGHBOURS if repeats else _RANK + 1, len(points))
    distances, index = KDTree(points).query(at, neighbours)
    # A point that is in the sample is not its own neighbour.
    own = (distances[:, 0] == 0).astype(int)
    radius = distances[np.arange(len(at)), _RANK - 1 + own]
    nearby = (counts[index].sum(axis=1) - own * counts[index[:, 0]]) / (neighbours - own)
    return np.log(nearby / (counts.sum() - own)) - at.shape[1] * np.log(radius)
