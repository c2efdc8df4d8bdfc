"""The share of some targets' variance that new measurements are expected to remove, from joint posterior draws.

For measurements d = y + ε, that share is Var(E[t | d]) ÷ Var(t). The part of E[t | d] that is linear in d follows from
the covariances. The rest is found by imagining a measurement at each draw: draws whose measurements look alike have
residuals that agree, by just the variance that the linear part misses.
"""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from scipy.spatial import KDTree

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array

_CHUNK = 256
_BLOCKS = 16


class Worth:
    """`values` (S, C) of the candidates, in units of their noise, and `targets` (S, T), in the order of the chains.

    Every target counts alike, so a share is the mean of the targets' shares.
    """

    def __init__(self, values: Array, targets: Array, rng: np.random.Generator) -> None:
        self._values = values - values.mean(axis=0)
        self._measured = self._values + rng.standard_normal(values.shape)
        standard = (targets - targets.mean(axis=0)) / targets.std(axis=0) / np.sqrt(targets.shape[1])
        # A rotation changes no sum of variances, and puts the directions that matter first.
        directions, sizes, _ = np.linalg.svd(standard, full_matrices=False)
        self._targets = directions * sizes
        self._cross = self._values.T @ self._targets / len(values)
        self._variances = self._values.var(axis=0) + 1.0
        self._share = cache(self._estimate)

    def share(self, chosen: Sequence[int]) -> float:
        return self._share(tuple(sorted(chosen)))

    @cached_property
    def alone(self) -> Array:
        return np.array([self.share([index]) for index in range(len(self._variances))])

    def best_set(self, size: int) -> list[int]:
        """Grown greedily and improved by exchanges. Each place in it is the best addition to those before."""
        # Two candidates may be of use only together, as when one measures what disturbs the other.
        starts = [[int(self.alone.argmax())], *([self._best_linear_pair()] if size > 1 else [])]
        unordered = max((self._exchanged(self._grown(start, size)) for start in starts), key=self.share)
        ordered: list[int] = []
        while left := [index for index in unordered if index not in ordered]:
            ordered.append(max(left, key=lambda index: self.share([*ordered, index])))
        return ordered

    def _grown(self, chosen: list[int], size: int) -> list[int]:
        while len(chosen) < size:
            chosen = self._with_best_addition(chosen)
        return chosen

    def _exchanged(self, chosen: list[int]) -> list[int]:
        while len(chosen) > 1:
            trials = [self._with_best_addition([other for other in chosen if other != index]) for index in chosen]
            best = max(trials, key=self.share)
            if self.share(best) <= self.share(chosen):
                break
            chosen = best
        return chosen

    def _with_best_addition(self, chosen: list[int]) -> list[int]:
        between = self._covariance(chosen, slice(None))
        weights = np.linalg.solve(between[:, chosen] + np.eye(len(chosen)), between)
        variances = np.maximum(self._variances - (weights * between).sum(axis=0), 1.0)
        linear_gain = ((self._cross - weights.T @ self._cross[chosen]) ** 2).sum(axis=1) / variances
        nonlinear_alone = self.alone - (self._cross**2).sum(axis=1) / self._variances
        others = np.delete(np.arange(len(variances)), chosen)
        scores = (linear_gain, linear_gain + nonlinear_alone)
        orders = [np.argsort(-score[others], kind="stable") for score in scores]
        shortlist = np.unique([others[order[: settings.WORTH_SHORTLIST]] for order in orders])
        return max(([*chosen, int(index)] for index in shortlist), key=self.share)

    def _best_linear_pair(self) -> list[int]:
        """With K = Cov(d) and G = Cov(d, t)·Cov(t, d), a pair's linear share is tr(K⁻¹G)."""
        count = len(self._variances)
        own = (self._cross**2).sum(axis=1)
        best = []
        for rows in np.array_split(np.arange(count), -(-count // _CHUNK)):
            between = self._covariance(rows.tolist(), slice(None))
            variances = self._variances[rows, None]
            trace = (
                own[rows, None] * self._variances + variances * own - 2 * between * (self._cross[rows] @ self._cross.T)
            )
            shares = trace / np.maximum(variances * self._variances - between**2, variances + self._variances - 1.0)
            shares[np.arange(len(rows)), rows] = -np.inf
            row, column = np.unravel_index(shares.argmax(), shares.shape)
            best.append((shares[row, column], [int(rows[row]), int(column)]))
        return max(best)[1]

    def _covariance(self, rows: list[int], columns: list[int] | slice) -> Array:
        return self._values[:, rows].T @ self._values[:, columns] / len(self._values)

    def _estimate(self, chosen: tuple[int, ...]) -> float:
        rows = list(chosen)
        variances, axes = np.linalg.eigh(self._covariance(rows, rows))
        whitener = axes / np.sqrt(np.maximum(variances, 0.0) + 1.0)
        slopes = whitener.T @ self._cross[rows]
        measured = self._measured[:, rows] @ whitener
        residuals = self._targets[:, : settings.WORTH_DIRECTIONS] - measured @ slopes[:, : settings.WORTH_DIRECTIONS]
        return min(float((slopes**2).sum()) + _explained(measured, residuals), 1.0)


def _explained(measured: Array, residuals: Array) -> float:
    """Var(E[r | d]), as the mean product of each residual with those of its neighbours in d.

    A chain's next draw is alike in everything, so the draws are cut into blocks, and every other block gives the
    neighbours of the rest. Both sides then hold every chain, also if each chain keeps to a mode of its own.
    """
    asks = np.arange(len(measured)) * _BLOCKS // len(measured) % 2 == 1
    _, nearest = KDTree(measured[~asks]).query(measured[asks], settings.WORTH_NEIGHBOURS)
    products = (residuals[asks] * residuals[~asks][nearest].mean(axis=1)).sum(axis=1)
    # Draws share their neighbours, which about doubles the variance of the mean.
    error = products.std() * np.sqrt(2.0 / len(products))
    return float(products.mean()) if products.mean() > settings.WORTH_SIGNIFICANCE * error else 0.0
