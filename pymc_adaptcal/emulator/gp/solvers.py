"""Ways to apply the inverse of the rows' covariance K + N, where N is their noise. `Dense` is the plain one.

A solver is a matrix W with WᵀW = (K + N)⁻¹, which it need not hold. For a point whose covariance with the rows is b,
the mean is b·α with α = WᵀW·y, and the runs explain ‖W·b‖² of its variance.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
from scipy.linalg import blas

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.kernels import Kernel
from pymc_adaptcal.emulator.gp.rows import Points, Rows, covariance, row_covariance
from pymc_adaptcal.emulator.linalg import extended, inverse_cholesky


class Solver(Protocol):
    @property
    def cost(self) -> float:
        """About how many multiplications it takes to whiten one vector."""

    @property
    def factors(self) -> list[tuple[Array, Array]]:
        """W as places and matrices. Each piece of b[places] times its matrix gives entries of W·b, in some order."""

    def whiten(self, vectors: Any, xp: Any = np) -> Any:
        """W·b for each b of (C, N)."""

    def weights(self, residuals: Array) -> Array:
        """α (N, J), for the rows less their trend."""

    def left_out(self, residuals: Array, full: bool) -> tuple[Array, Array]:
        """Each run's error (M, J) when predicted from the others, and their relative covariance or its diagonal."""

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the rows' noise, whitened."""


class Exact(ABC):
    """A solver from a Cholesky factor, which takes the runs in their order. Entry i of W·y is then the standardised
    error in a row of run `owners[i]` given the rows before it, whose sd has the logarithm `log_sds[i]`."""

    owners: Array
    log_sds: Array

    @abstractmethod
    def whiten(self, vectors: Any, xp: Any = np) -> Any: ...

    @abstractmethod
    def transposed(self, whitened: Array) -> Array:
        """Wᵀ·w for each w."""

    @abstractmethod
    def _left_out_columns(self) -> Array:
        """Columns whose products with the first entries of W·y are the runs' errors."""

    def weights(self, residuals: Array) -> Array:
        return self.transposed(self.whiten(residuals.T)).T

    def left_out(self, residuals: Array, full: bool) -> tuple[Array, Array]:
        columns = self._left_out_columns()
        errors = (self.whiten(residuals.T)[:, : len(columns)] @ columns).T
        return errors, columns.T @ columns if full else np.einsum("im,im->m", columns, columns)


class Dense(Exact):
    """W = L⁻¹, for the Cholesky factor L of the whole matrix."""

    def __init__(self, inverse_factor: Array, nuggets: Array) -> None:
        self.inverse_factor = inverse_factor
        self.nuggets = nuggets
        self.owners = np.arange(len(nuggets))
        self.log_sds = -np.log(inverse_factor.diagonal())
        self.cost = float(inverse_factor.size)

    @classmethod
    def of(cls, matrix: Array, nuggets: Array) -> Self:
        """The matrix is overwritten."""
        np.einsum("ii->i", matrix)[:] += nuggets
        return cls(inverse_cholesky(matrix), nuggets)

    @property
    def factors(self) -> list[tuple[Array, Array]]:
        return [(self.owners, self.inverse_factor.T)]

    def whiten(self, vectors: Any, xp: Any = np) -> Any:
        if xp is not np:
            return vectors @ self.inverse_factor.T
        return blas.dtrmm(1.0, self.inverse_factor, vectors.T, lower=1).T

    def transposed(self, whitened: Array) -> Array:
        return blas.dtrmm(1.0, self.inverse_factor, whitened.T, lower=1, trans_a=1).T

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        return self.whiten(np.sqrt(self.nuggets) * rng.standard_normal((count, len(self.nuggets))))

    def _left_out_columns(self) -> Array:
        return self.inverse_factor / np.einsum("im,im->m", self.inverse_factor, self.inverse_factor)


class Span(Exact):
    """For rows with derivatives, under a kernel that is `aligned` so that the runs differ only in their first features.

    Along any other feature δ is zero. The derivatives along it then covary with nothing else, and with each other by
    −2k′. So these directions share one small matrix, and the large one stops growing with p once p passes M.
    """

    def __init__(self, kernel: Kernel, rows: Rows) -> None:
        points = rows.points
        sloped = rows.points.with_slopes
        self._count, self._p = points.u.shape
        self._rank = _rank(points)
        self._across_shape = len(sloped), self._p - self._rank
        x = kernel.features(points.u)[:, : self._rank]
        pairs = kernel.pairs(points, points)

        axes = np.concatenate([np.full(self._count, -1), np.tile(np.arange(self._p), len(sloped))])
        within = np.flatnonzero(axes < self._rank)
        by_run = np.argsort(points.owners[within], kind="stable")
        self._places = within[by_run]
        matrix = row_covariance(pairs, x, sloped, x, sloped)
        self._within = Dense.of(matrix[np.ix_(by_run, by_run)], rows.noise[self._places])

        slope = pairs.derivatives(((x[:, None] - x) ** 2).sum(axis=2), 1)[1]
        self._across = Dense.of(-2.0 * slope[np.ix_(sloped, sloped)], rows.gradient_nuggets)

        spare = self._across_shape[1]
        self.owners = np.concatenate([points.owners[self._places], sloped.repeat(spare)])
        self.log_sds = np.concatenate([self._within.log_sds, self._across.log_sds.repeat(spare)])
        self.cost = self._within.cost / 2 + spare * self._across.cost

    @property
    def factors(self) -> list[tuple[Array, Array]]:
        within = self._places, self._within.inverse_factor.T
        across = self._count + np.arange(self._rank, self._p)[:, None] + self._p * np.arange(self._across_shape[0])
        return [within, (across.ravel(), self._across.inverse_factor.T)] if across.size else [within]

    def whiten(self, vectors: Any, xp: Any = np) -> Any:
        within = self._within.whiten(xp.take(vectors, self._places, axis=1), xp)
        count, spare = self._across_shape
        if not spare:
            return within
        derivatives = vectors[:, self._count :].reshape((-1, count, self._p))
        across = self._across.inverse_factor @ derivatives[:, :, self._rank :]
        return xp.concatenate([within, across.reshape((-1, count * spare))], axis=1)

    def transposed(self, whitened: Array) -> Array:
        size = len(self._places)
        across = self._across.inverse_factor.T @ whitened[:, size:].reshape(len(whitened), *self._across_shape)
        derivatives = np.zeros((*across.shape[:2], self._p))
        derivatives[..., self._rank :] = across
        vectors = np.hstack([np.zeros((len(whitened), self._count)), derivatives.reshape(len(whitened), -1)])
        vectors[:, self._places] = self._within.transposed(whitened[:, :size])
        return vectors

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        shape = count, *self._across_shape
        across = np.sqrt(self._across.nuggets)[:, None] * rng.standard_normal(shape)
        return np.hstack([self._within.noise(count, rng), (self._across.inverse_factor @ across).reshape(count, -1)])

    def _left_out_columns(self) -> Array:
        """A run's gradient is left out with its value, which is the first of its rows."""
        owners = self.owners[: len(self._places)]
        own_columns = (self._within.inverse_factor[:, owners == run] for run in range(self._count))
        return np.column_stack([np.linalg.pinv(columns, rcond=1e-14)[0] for columns in own_columns])


def _rank(points: Points) -> int:
    return max(min(points.u.shape[1], len(points) - 1), 1)


def aligned(kernel: Kernel, points: Points) -> Kernel:
    """The same kernel, with its features turned so that the first axes span the differences between the points."""
    if _rank(points) == points.u.shape[1]:
        return kernel
    x = kernel.features(points.u)
    return replace(kernel, metric=kernel.metric @ np.linalg.qr((x[:-1] - x[-1]).T, mode="complete").Q)


def factorised(kernel: Kernel, rows: Rows) -> tuple[Kernel, Dense | Span]:
    """The exact solver that suits the rows, and the kernel as that needs it."""
    if rows.points.sloped.any():
        kernel = aligned(kernel, rows.points)
        return kernel, Span(kernel, rows)
    return kernel, Dense.of(covariance(kernel, rows.points, rows.points), rows.nuggets)


@dataclass(frozen=True, eq=False)
class Inducing:
    """For many noisy runs: all that they say, as `Spectrum` found it, held at a few centres. W is `factor`ᵀ.

    A share `unexplained` of each whitened entry's variance is noise. Component j has its own kriging weights, for a
    kernel that is `ratios[j]` times as large. `errors` hold each run's scatter, and `error_variances` do not.
    """

    factor: Array
    unexplained: Array
    kriging_weights: Array
    ratios: Array
    errors: Array
    error_variances: Array

    @property
    def cost(self) -> float:
        return float(self.factor.size)

    @property
    def factors(self) -> list[tuple[Array, Array]]:
        return [(np.arange(len(self.factor)), self.factor)]

    def whiten(self, vectors: Any, xp: Any = np) -> Any:
        return vectors @ self.factor

    def weights(self, residuals: Array) -> Array:
        return self.kriging_weights

    def left_out(self, residuals: Array, full: bool) -> tuple[Array, Array]:
        return self.errors, np.diag(self.error_variances) if full else self.error_variances

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        return np.sqrt(self.unexplained) * rng.standard_normal((count, len(self.unexplained)))


@dataclass(frozen=True, eq=False)
class Extended:
    """Any solver, with more rows that come out as predicted. They change no mean.

    The rows at the places `old` are those of `base`. `cross` (k, N) is the whitened covariance of the `new` ones
    with them, and `corner` solves for what is left of the new ones' own.
    """

    base: Solver
    old: Array
    new: Array
    cross: Array
    corner: Dense

    @classmethod
    def of(cls, base: Solver, kernel: Kernel, points: Points, count: int, nuggets: Array) -> Self:
        """`base` is for the first `count` of the points, and `nuggets` are those of the other points' rows."""
        added = points[count:]
        cross = base.whiten(covariance(kernel, added, points[:count]))
        corner = Dense.of(covariance(kernel, added, added) - cross @ cross.T, nuggets)
        return cls(base, np.flatnonzero(points.owners < count), np.flatnonzero(points.owners >= count), cross, corner)

    @cached_property
    def cost(self) -> float:
        return self.base.cost + self.cross.size + self.corner.cost

    @property
    def factors(self) -> list[tuple[Array, Array]]:
        size = len(self.old) + len(self.new)
        return [(np.arange(size), self.whiten(np.eye(size)))]

    def whiten(self, vectors: Any, xp: Any = np) -> Any:
        first = self.base.whiten(xp.take(vectors, self.old, axis=1), xp)
        second = self.corner.whiten(xp.take(vectors, self.new, axis=1) - first @ self.cross.T, xp)
        return xp.concatenate([first, second], axis=1)

    def weights(self, residuals: Array) -> Array:
        weights = np.zeros((len(self.old) + len(self.new), residuals.shape[1]))
        weights[self.old] = self.base.weights(residuals)
        return weights

    def left_out(self, residuals: Array, full: bool) -> tuple[Array, Array]:
        return self.base.left_out(residuals, full)

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        first = self.base.noise(count, rng)
        return np.hstack([first, self.corner.noise(count, rng) - self.corner.whiten(first @ self.cross.T)])


class Updater:
    """Keeps the factorisation of the first runs' values, so that k more cost O(k·M²) and not O(M³).

    Its answers do not depend on what it has kept, so a resumed design equals an unbroken one.
    """

    def __init__(self) -> None:
        self._key: list[bytes] = []
        self._kept = np.empty((0, 0))

    def solver(self, kernel: Kernel, rows: Rows, first: int) -> Dense:
        head = rows.points[:first]
        tail = rows.points[first:]
        numbers = kernel.metric, kernel.warp, kernel.site_lengths, head.u, head.sites, rows.nuggets[:first]
        key = [part.tobytes() for part in numbers] + [repr((kernel.radial, kernel.site_radial)).encode()]
        if key != self._key:
            self._kept = Dense.of(covariance(kernel, head, head), rows.nuggets[:first]).inverse_factor
            self._key = key
        block = covariance(kernel, tail, rows.points)
        np.einsum("ii->i", block[:, first:])[:] += rows.nuggets[first:]
        return Dense(extended(self._kept, block), rows.nuggets)
