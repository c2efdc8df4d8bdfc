"""A prior known by its draws, as its marginals and a Gaussian copula."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr, ndtri

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.target import Observation, Target

_KNOTS = np.linspace(-21.0, 21.0, 169)
"""The normal scores at which the marginals are tabulated."""
_EDGE = 3.5
"""The prior's draws reach about this score."""
_ANCHOR, _TAIL_SCORES = 3.0, np.array([3.75, 4.0, 4.5, 5.0, 6.0, 7.0, 10.0, 21.0])
"""A tail is continued from the draw at the first score, and measured at the others."""


def normal_scores(draws: Array) -> Array:
    return ndtri((draws.argsort(axis=0).argsort(axis=0) + 0.5) / len(draws))


def copula_root(draws: Array) -> Array:
    """The symmetric root of the correlation between the draws' normal scores."""
    scores = normal_scores(draws)
    correlation = scores.T @ scores / len(scores)
    values, vectors = np.linalg.eigh(np.where(np.abs(correlation) > settings.LEAST_CORRELATION, correlation, 0.0))
    return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def copula_quantiles(draws: Array, unit: Array) -> Array:
    """The values that rows of the unit cube stand for."""
    levels = ndtr(ndtri(unit) @ copula_root(draws))
    return np.column_stack([np.quantile(*pair) for pair in zip(draws.T, levels.T, strict=True)])


class CopulaRegression:
    """Predicts y from x, linearly in the normal scores of paired draws. It fits any elementwise monotone map."""

    def __init__(self, x: Array, y: Array) -> None:
        self._x = np.sort(x.T).copy()
        self._y = np.sort(y.T).copy()
        self._levels = ndtri((np.arange(len(x)) + 0.5) / len(x))
        self._slopes = np.linalg.lstsq(normal_scores(x), normal_scores(y))[0]

    def __call__(self, x: Array) -> Array:
        scores = np.column_stack([np.interp(*pair, self._levels) for pair in zip(x.T, self._x, strict=True)])
        pairs = zip((scores @ self._slopes).T, self._y, strict=True)
        return np.column_stack([np.interp(score, self._levels, values) for score, values in pairs])


class CopulaTarget:
    """A `Target` whose points are standard normal, and whose θ has the marginal prior of `draws`.

    The design uses it for hierarchies, whose own joint mode is degenerate. The spread between members is then
    averaged over its prior and not learned, so each member's posterior comes out a little wide, which is the safe
    side for choosing runs. `points` are the `model`'s at the draws, and `locate` gives them for other rows of θ.
    """

    def __init__(self, model: Target, draws: Array, points: Array, locate: Callable[[Array], Array]) -> None:
        self._model = model
        self._points = points[:2]
        self.locate = locate
        self._needs_point: bool | None = None
        self._root = copula_root(draws)
        self._quantiles = _marginals(model, draws, points)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((n, len(self._root)))

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        return -0.5 * np.vecdot(points, points), self.values_of(np.arange(len(self._root)), self.scores(points))

    def scores(self, points: Array) -> Array:
        """The normal score of each entry of θ."""
        return points @ self._root

    def with_scores(self, points: Array, scores: Array) -> Array:
        """The points, moved so that they have these scores."""
        return points + (scores - self.scores(points)) @ self.precision @ self._root

    @cached_property
    def precision(self) -> Array:
        """Of the scores. It is large, and not infinite, where some entries of θ follow from others."""
        return np.linalg.inv(self._root @ self._root + 1e-6 * np.eye(len(self._root)))

    def values_of(self, columns: Array, scores: Array) -> Array:
        """These entries of θ, from their scores."""
        places = np.clip((scores - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0]), 0.0, len(_KNOTS) - 1 - 1e-9)
        below = np.nan_to_num(places).astype(int)
        low = self._quantiles[below, columns]
        high = self._quantiles[below + 1, columns]
        return low + (places - below) * (high - low)

    def scores_of(self, columns: Array, values: Array) -> Array:
        """The inverse of `values_of`, for rows of values."""
        pairs = zip(values.T, self._quantiles.T[columns], strict=True)
        return np.column_stack([np.interp(own, quantiles, _KNOTS) for own, quantiles in pairs])

    def observe(self, point: Array, output: Array, variance: Array | None = None) -> Observation:
        if self._needs_point is None:
            first, second = (self._model.observe(other, output, variance) for other in self._points)
            self._needs_point = first.direct_jacobian is not None or not np.allclose(first.data, second.data)
        # Locating is slow with many members, and most likelihoods see θ only through the output.
        own = self.locate(self.evaluate(point[None])[1])[0] if self._needs_point else self._points[0]
        return self._model.observe(own, output, variance)


def _marginals(model: Target, draws: Array, points: Array) -> Array:
    """Each entry of θ at the `_KNOTS`. Data may pull a member beyond all draws, so the tails go on past those."""
    inner = _KNOTS[np.abs(_KNOTS) <= _EDGE]
    bulk = np.quantile(draws, ndtr(inner), axis=0)
    order = draws.argsort(axis=0)
    rank = int(len(draws) * ndtr(-_ANCHOR))
    centre = np.median(points, axis=0)
    below = np.fmin.accumulate([bulk[0], *_tail(model, centre, points[order[rank]])])[1:]
    above = np.fmax.accumulate([bulk[-1], *_tail(model, centre, points[order[-1 - rank]])])[1:]
    scores = np.concatenate([-_TAIL_SCORES[::-1], inner, _TAIL_SCORES])
    return make_interp_spline(scores, np.vstack([below[::-1], bulk, above]), k=1)(_KNOTS)


def _tail(model: Target, centre: Array, anchors: Array) -> Iterator[Array]:
    """Entry i of θ at each of the `_TAIL_SCORES`, as the point `anchors[i]` moves out from the `centre` in proportion.

    Points are unconstrained, so θ keeps to its prior's support. It is NaN where the model rules a point out.
    """
    for score in _TAIL_SCORES:
        log_prior, theta = model.evaluate(centre + score / _ANCHOR * (anchors - centre))
        values = theta.diagonal()
        yield np.where(np.isfinite(log_prior) & np.isfinite(values), values, np.nan)
