"""Gaussian observed variables, each with the solves that its covariance Σ allows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.basic import Variable

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.compat import cholesky
from pymc_adaptcal.model.graph.snapshot import Entry


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """`data` ~ N(`mean`, Σ), where the mean is affine in the output, and Σ is free of it.

    `scale` is one tensor that holds all that Σ depends on. Only the term knows how to read it: callers substitute
    in it and hand it back. W is a matrix with WᵀW = Σ⁻¹, and r is `data.size`.
    """

    entry: Entry
    data: Array
    mean: Variable
    scale: Variable

    multivariate: ClassVar[bool] = False
    """Whether PyMC gives one log density for all of the last axis."""

    @abstractmethod
    def _whiten(self, rows: Any, scale: Any) -> Any:
        """W applied to each of (k, *data.shape), in any shape that keeps their order."""

    @abstractmethod
    def log_scale(self, scale: Any) -> Any:
        """Minus the log of the density's constant: ½ log det 2πΣ."""

    @abstractmethod
    def log_density(self, mean: Any, scale: Any) -> Any:
        """The data's, in the shape that PyMC gives it."""

    @abstractmethod
    def widened(self, scale: Any, variance: Any) -> Any:
        """The scale of Σ plus independent errors, whose `variance` broadcasts against the data."""

    @abstractmethod
    def precision(self, scale: Any) -> Any:
        """The diagonal of Σ⁻¹, (r,)."""

    @abstractmethod
    def coupled(self, marked: Array) -> Array:
        """For masks (k, *data.shape), the data that Σ ties to a marked one."""

    def whiten(self, rows: Any, scale: Any) -> Any:
        """W applied to (k, ...) tensors that broadcast against the data, giving (k, r)."""
        count = rows.shape[0]
        rows = pt.expand_dims(rows, tuple(range(1, 2 + self.data.ndim - rows.ndim)))
        return self._whiten(pt.broadcast_to(rows, (count, *self.data.shape)), scale).reshape((count, self.data.size))

    def whiten_transposed(self, rows: Any, scale: Any) -> Any:
        """Wᵀ applied to each row of (k, r)."""
        zeros = pt.zeros((rows.shape[0], *self.data.shape))
        return grad(None, zeros, known_grads={self.whiten(zeros, scale): rows}).reshape(rows.shape)


class Independent(Term):
    """A Normal. `scale` is the standard deviation."""

    def _whiten(self, rows: Any, scale: Any) -> Any:
        return rows / scale

    def log_scale(self, scale: Any) -> Any:
        return (pt.log(scale).mean() + 0.5 * np.log(2 * np.pi)) * self.data.size

    def log_density(self, mean: Any, scale: Any) -> Any:
        return pt.specify_shape(pm.logp(pm.Normal.dist(mean, scale), self.data), self.data.shape)

    def widened(self, scale: Any, variance: Any) -> Any:
        return pt.sqrt(scale**2 + variance)

    def precision(self, scale: Any) -> Any:
        return pt.broadcast_to(1.0 / scale**2, self.data.shape).ravel()

    def coupled(self, marked: Array) -> Array:
        return marked


class Multivariate(Term):
    """An MvNormal. `scale` is the covariance along the last axis, which the other axes share."""

    multivariate = True

    def _whiten(self, rows: Any, scale: Any) -> Any:
        return _solved(scale, rows.reshape((-1, self.data.shape[-1])).T).T

    def log_scale(self, scale: Any) -> Any:
        return (pt.log(pt.diagonal(cholesky(scale))).mean() + 0.5 * np.log(2 * np.pi)) * self.data.size

    def log_density(self, mean: Any, scale: Any) -> Any:
        return pt.specify_shape(pm.logp(pm.MvNormal.dist(mean, scale), self.data), self.data.shape[:-1])

    def widened(self, scale: Any, variance: Any) -> Any:
        rows = pt.broadcast_to(variance, self.data.shape).reshape((-1, self.data.shape[-1]))
        return scale + pt.diag(rows.mean(axis=0))

    def precision(self, scale: Any) -> Any:
        whitener = _solved(scale, pt.eye(self.data.shape[-1]))
        return pt.broadcast_to((whitener**2).sum(axis=0), self.data.shape).ravel()

    def coupled(self, marked: Array) -> Array:
        return np.broadcast_to(marked.any(axis=-1, keepdims=True), marked.shape)


def _solved(cov: Any, columns: Any) -> Any:
    return pt.linalg.solve_triangular(cholesky(cov), columns, lower=True, check_finite=False)
