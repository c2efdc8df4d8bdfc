"""A discrepancy as a random variable, and as a Gaussian term of the likelihood."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.gradient import grad
from pytensor.tensor.random.op import RandomVariable

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.compat import cholesky
from pymc_adaptcal.model.discrepancy.ops import KalmanGains, KalmanPredictions
from pymc_adaptcal.model.discrepancy.process import Locations, given_data, matern
from pymc_adaptcal.model.graph.terms import Term


class DiscrepancyRV(RandomVariable):
    """mean + δ + ε at `points`, which list its entries. `mean`, `noise` and `sd` have its shape, and `length` one
    more axis, over the coordinates. `kind` is that of the places: "number", "date" or "duration".

    `read_once` names the arguments that were tensors, each with the value that it had.
    """

    __props__ = (*RandomVariable.__props__, "points", "kind")
    name = "discrepancy"
    dtype = "float64"
    _print_name = ("Discrepancy", "\\operatorname{Discrepancy}")

    def __init__(self, points: Locations, kind: str, **options: Any) -> None:
        self.points = points
        self.kind = kind
        self.read_once: dict[str, tuple[Any, Any]] = {}
        super().__init__(**options)

    @classmethod
    def of_rank(cls, rank: int, points: Locations, kind: str) -> "DiscrepancyRV":
        axes = ",".join(f"a{axis}" for axis in range(rank))
        return cls(points, kind, signature=f"({axes}),({axes}),({axes}),({axes},d)->({axes})")

    def __str__(self) -> str:
        return "Discrepancy"

    def rng_fn(self, rng: Any, mean: Array, noise: Array, sd: Array, length: Array, size: Any) -> Array:
        if np.size(mean) != len(self.points) or size is not None:
            raise NotImplementedError("A discrepancy is drawn one whole set of data at a time.")
        nothing = np.empty(0)
        none = Locations(self.points.places[:0], self.points.series[:0])
        delta = given_data(none, self.points, nothing, nothing, sd.ravel(), length.reshape(sd.size, -1), rng)
        return rng.normal(mean + delta.reshape(mean.shape), np.abs(noise))


def stacked(noise: Any, sd: Any, length: Any) -> Any:
    """The variable's parameters as one scale, (2 + d, N): the noise's variance, the discrepancy's, and the lengths."""
    return pt.concatenate(
        [noise.reshape((1, -1)) ** 2, sd.reshape((1, -1)) ** 2, length.reshape((-1, _last(length))).T]
    )


def _last(tensor: Any) -> Any:
    return tensor.type.shape[-1] or tensor.shape[-1]


class Correlated(Term):
    """Σ = diag(sd)·R·diag(sd) + diag(noise²), where R is a Matérn 3/2 correlation within each series."""

    @property
    def points(self) -> Locations:
        return self.entry.variable.owner.op.points

    def _whiten(self, rows: Any, scale: Any) -> Any:
        return _whitened(self.points, rows.reshape((rows.shape[0], self.data.size)), scale)[0]

    def log_scale(self, scale: Any) -> Any:
        return _whitened(self.points, pt.zeros((1, self.data.size)), scale)[1].sum()

    def log_density(self, mean: Any, scale: Any) -> Any:
        return _log_densities(self.points, self.data - mean, scale).reshape(self.data.shape)

    def widened(self, scale: Any, variance: Any) -> Any:
        return scale[0].inc(pt.broadcast_to(variance, self.data.shape).ravel())

    def precision(self, scale: Any) -> Any:
        # ∂ log det Σ / ∂Σᵢᵢ = (Σ⁻¹)ᵢᵢ
        added = pt.zeros(self.data.shape)
        return 2.0 * grad(self.log_scale(self.widened(scale, added)), added).ravel()

    def coupled(self, marked: Array) -> Array:
        series = self.points.series
        hits = [np.bincount(series, mask.ravel())[series] > 0 for mask in marked]
        return np.reshape(hits, marked.shape)


def _whitened(points: Locations, rows: Any, scale: Any) -> tuple[Any, Any]:
    """Each datum of the rows (k, N) as it departs from what the earlier ones of its series predict, in units of its
    standard deviation given those; and the log of √2π times that standard deviation, (N,)."""
    unit = pt.sqrt(scale[1] + 1e-20 * scale[0])  # Lets sd be zero.
    nugget = scale[0] / unit**2
    solver = _filtered if points.on_a_line else _factorised
    white, sds = solver(points, rows / unit, nugget, scale[2:])
    return white, pt.log(np.sqrt(2 * np.pi) * unit * sds)


def _filtered(points: Locations, rows: Any, nugget: Any, length: Any) -> tuple[Any, Any]:
    in_order = np.array_equal(points.order, np.arange(len(points)))
    order, ranks = (slice(None), slice(None)) if in_order else (points.order, points.ranks)
    steps = points.steps(length[0][order], pt)
    filter_ = KalmanGains()(steps, nugget[order])
    rows = rows[:, order]
    sds = pt.sqrt(filter_[2])
    return ((rows - KalmanPredictions()(steps, filter_, rows)[..., 0]) / sds)[:, ranks], sds[ranks]


def _factorised(points: Locations, rows: Any, nugget: Any, length: Any) -> tuple[Any, Any]:
    """By a Cholesky factor for each series. A short series is padded with points that are independent of the rest."""
    sizes = np.array([len(group) for group in points.groups])
    real = np.arange(sizes.max()) < sizes[:, None]
    table = np.zeros(real.shape, int)
    table[real] = points.order
    back = np.flatnonzero(real)[points.ranks]
    if len(table) == 1:  # A batch of one would cost a compiler.
        table = table[0]
        real = real[0]
    eye = np.eye(sizes.max())
    correlations = matern(points.places[table], length.T[table], pt)
    root = cholesky(pt.where(real[..., None] & real[..., None, :], correlations, eye) + eye * nugget[table][..., None])
    white = pt.linalg.solve_triangular(root, rows.T[table], lower=True, check_finite=False, b_ndim=2)
    return white.reshape((table.size, rows.shape[0]))[back].T, pt.diagonal(root, axis1=-2, axis2=-1).ravel()[back]


def _log_densities(points: Locations, residuals: Any, scale: Any) -> Any:
    """Of each datum given the earlier ones, (N,)."""
    white, log_scales = _whitened(points, residuals.reshape((1, len(points))), scale)
    return -0.5 * white[0] ** 2 - log_scales


MeasurableOp.register(DiscrepancyRV)


@_logprob.register(DiscrepancyRV)
def _discrepancy_logp(op: Any, values: Any, rng: Any, size: Any, mean: Any, *parameters: Any, **kwargs: Any) -> Any:
    total = _log_densities(op.points, values[0] - mean, stacked(*parameters)).sum()
    return pt.switch(pt.isnan(total), -np.inf, total)


@_support_point.register(DiscrepancyRV)
def _discrepancy_support_point(op: Any, variable: Any, rng: Any, size: Any, mean: Any, *parameters: Any) -> Any:
    return mean
