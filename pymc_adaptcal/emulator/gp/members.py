"""A Gaussian process at calls that have parameters of their own."""

from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.process import ConditionedGP, regressors
from pymc_adaptcal.emulator.linalg import JITTER
from pymc_adaptcal.emulator.predictor import Gaussian, Predictor, Pullback
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Calls


class MemberPredictor(Predictor):
    """The factor of the kernel in the known inputs is computed once."""

    def __init__(self, emulator: Gaussian, calls: Calls, process: ConditionedGP, site_scale: Scale) -> None:
        super().__init__(emulator, calls)
        self.process, sites, k = process, site_scale(calls.sites), process.correlation
        self._to_runs, self._among = k.between_sites(sites, process.sites), k.between_sites(sites, sites)
        self._level = regressors(np.zeros(calls.index.shape), sites, process.linear) @ process.coefficients
        self._before = k.constant + JITTER * np.eye(len(calls))

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        process, k, own = self.process, self.process.correlation, theta[self.calls.index]
        u = self.emulator.scale(own)
        inputs, warp_slope = k.warped_with_slope(u)
        features = inputs @ k.metric
        to_runs, to_calls = features[:, None] - process.features, features[:, None] - features
        radial, slope = k.radial_with_slope(np.vecdot(to_runs, to_runs))
        among, among_slope = k.radial_with_slope(np.vecdot(to_calls, to_calls))
        w = process.whiten(radial * self._to_runs + k.constant)

        def pullback(d_mean: Array, d_relative: Array) -> Array:
            d_rows = (d_mean.T @ process.innovations.T - d_relative @ w) @ process.inverse_factor
            d_features = (d_rows * self._to_runs * slope)[:, None] @ to_runs
            d_features += (d_relative * self._among * among_slope)[:, None] @ to_calls
            d_u = 2.0 * warp_slope * (d_features[:, 0] @ k.metric.T) + d_mean.T @ process.slopes.T
            return np.bincount(self.calls.index.ravel(), (d_u * self.emulator.scale.slope(own)).ravel(), len(theta))

        mean = w @ process.innovations + self._level + u @ process.slopes
        return mean.T, among * self._among + self._before - w @ w.T, pullback

    def expression(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        process, k = self.process, self.process.correlation
        u = self.emulator.scale(theta[self.calls.index], xp)
        features = k.features(u, xp)
        to_runs, among = (
            k.radial(((features[:, None] - others) ** 2).sum(axis=2), xp) for others in (process.features, features)
        )
        w = (to_runs * self._to_runs + k.constant) @ process.inverse_factor.T
        mean = w @ process.innovations + self._level + u @ process.slopes
        return mean.T, among * self._among + self._before - w @ w.T
