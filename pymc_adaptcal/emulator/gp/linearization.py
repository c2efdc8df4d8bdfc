"""The Gaussian process at the model's calls for one θ, with its pullback: the formula that NUTS runs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.contraction import ByPairOfSites, ByRow, BySite, Contraction, through_distances
from pymc_adaptcal.emulator.gp.kernels import Pairs
from pymc_adaptcal.emulator.gp.solvers import Dense
from pymc_adaptcal.emulator.gp.widening import widths_with_slopes
from pymc_adaptcal.emulator.predictor import Pullback
from pymc_adaptcal.emulator.routines import (
    Runner,
    inner_products,
    product,
    routine,
    row_sums,
    squared_gaps,
    summed_by_index,
)

if TYPE_CHECKING:
    from pymc_adaptcal.emulator.gp.predictor import GPPredictor

_MANY_SITES, _RUNS_PER_SITE = 16, 3
"""With so many calls, and so many runs at each of the runs' sites, it pays to sum by site."""


class GPLinearization:
    """See `Predictor.linearization`."""

    def __init__(self, predictor: "GPPredictor", group_size: int, tolerance: float) -> None:
        self._predictor = predictor
        self._group_size = group_size
        self._process = process = predictor.process
        self._metric = np.ascontiguousarray(process.kernel.metric)
        self._index = predictor.index.ravel()
        self.contraction = _fastest(predictor, group_size, tolerance)

        calls = np.arange(len(predictor.calls))[:, None]
        in_group = calls, calls - calls % group_size + np.arange(group_size)
        among = predictor.among.without_floors()
        jitter = process.floor * (calls == in_group[1])
        terms = tuple((weight[in_group], radial) for weight, radial in among.terms)
        self._among = Pairs(terms, among.constant[in_group] + jitter)
        # Calls that share θ have a prior covariance that does not depend on it.
        self._prior = self._among(np.zeros((1, 1))) if len(predictor.index) == 1 or group_size == 1 else None

    def __call__(self, theta: Any, run: Runner) -> tuple[Any, Any, Pullback]:
        xp = run.xp
        predictor = self._predictor
        process = self._process
        size = self._group_size
        log_widths = process.widening.log_widths
        own = theta[self._index].reshape(predictor.index.shape)
        u = predictor.scaled(own, xp)
        warped, warp_slope = process.kernel.warped_with_slope(u, xp)
        x, r2 = run(_located, warped, self._metric, process.features)
        if predictor.shared:  # A graph broadcasts only along axes that are known to have length 1.
            x = x[0][None]
            r2 = r2[0][None]
        departure, explained, from_runs = self.contraction(x, r2, run)
        prior = self._prior
        if prior is None:
            prior, prior_slope = self._among.derivatives(run(_among_calls, x, size), 1, xp)
        relative = prior - explained
        if size == 1:
            relative = xp.maximum(relative, process.floor)
        if len(log_widths):
            relative, factors, width_slopes = run(_widened, relative, r2, log_widths)

        def pullback(d_mean: Any, d_relative: Any) -> Any:
            d_left = d_relative * factors if len(log_widths) else d_relative
            d_x = from_runs(d_mean, d_left)
            if self._prior is None:
                d_x = d_x + run(through_distances, d_left * prior_slope, x, x)
            if len(log_widths):
                d_x = d_x + run(_through_widths, d_relative, relative, width_slopes, x, process.features)
            d_u = warp_slope * run(_from_features, d_x, self._metric)
            if process.linear:
                d_u = d_u + run(_through_trend, d_mean, predictor.trend_slopes, len(predictor.index))
            return run(summed_by_index, d_u * predictor.emulator.scale.slope(own, xp), self._index, theta.shape[0])

        return departure + predictor.trend(u), relative, pullback


def _fastest(predictor: "GPPredictor", group_size: int, tolerance: float) -> Contraction:
    process = predictor.process
    solver = process.solver
    simple = predictor.shared and group_size == len(predictor.calls) and not process.kernel.correction
    if simple and isinstance(solver, Dense) and group_size >= _MANY_SITES:
        distinct, index = np.unique(process.centres.sites, axis=0, return_inverse=True)
        if _RUNS_PER_SITE * len(distinct) <= len(index):
            arguments = process, solver, process.kernel.between_sites(predictor.points.sites, distinct), index.ravel()
            if tolerance and (by_pair := ByPairOfSites(*arguments)).rounding < tolerance:
                return by_pair
            return BySite(*arguments)
    return ByRow(process, predictor.to_centres.without_floors(), group_size)


@routine
def _located(warped: Array, metric: Array, centres: Array) -> tuple[Array, Array]:
    x = product(warped, metric)
    return x, squared_gaps(x, centres, len(centres))


@routine
def _among_calls(x: Array, group_size: int) -> Array:
    return squared_gaps(x, x, group_size)


@routine
def _widened(left: Array, r2: Array, log_widths: Array) -> tuple[Array, Array, Array]:
    """The covariance times the factors s(a)·s(a′), those factors, and the slopes of log s in r²."""
    widths, slopes = widths_with_slopes(r2, log_widths)
    widths = widths * np.ones((len(left), 1))
    factors = inner_products(widths, widths, left.shape[1])
    return left * factors, factors, slopes


@routine
def _through_widths(d_relative: Array, relative: Array, slopes: Array, x: Array, centres: Array) -> Array:
    return through_distances(row_sums(d_relative * relative) * slopes, x, centres[: slopes.shape[1]])


@routine
def _from_features(d_x: Array, metric: Array) -> Array:
    return inner_products(d_x, metric, len(metric))


@routine
def _through_trend(d_mean: Array, slopes: Array, count: int) -> Array:
    """For each of `count` values of u: one for each call, or one for all."""
    by_value = d_mean if count == d_mean.shape[1] else row_sums(d_mean)
    return inner_products(by_value.T.copy(), slopes, len(slopes))
