"""The surrogate likelihood for batches of θ, in the few directions that the emulators can move the data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.posterior.gaussian import log_normal
from pymc_adaptcal.posterior.target import Observation

_CHUNK = 2**16
"""Numbers in the largest temporary array."""


class CallResiduals(NamedTuple):
    """For each of N calls, in K directions of its own: the `residuals`, the `loadings` (N, K, J) of its components,
    and the `variances` that a unit of its relative variance adds."""

    residuals: Array
    loadings: Array
    variances: Array


class Likelihood(ABC):
    """`data` ~ N(loadings·components, I) in k directions; the rest of the misfit is the constant `floor`.

    The emulators' errors reach the data from `n_errors` independent processes of unit variance at each of the
    N calls. `precision` (J, N) is what a unit of variance in each component there adds to the expected misfit.
    A `relative` or other covariance is a matrix for each θ, or only its diagonal if `diagonal`.
    """

    diagonal: bool
    data: Array
    floor: float
    precision: Array
    n_errors: int
    _direct: Array

    def __init__(self, suite: Suite, observation: Observation) -> None:
        self.suite = suite
        self.observation = observation

    @abstractmethod
    def load(self, components: Array) -> Array:
        """How components (..., J, N) move the data, (..., k)."""

    @abstractmethod
    def unload(self, weights: Array) -> Array:
        """The transpose of `load`."""

    @abstractmethod
    def push(self, errors: Array) -> Array:
        """How errors of unit variance (..., n_errors, N) move the data."""

    @abstractmethod
    def score(self, weights: Array) -> Array:
        """The transpose of `push`."""

    @abstractmethod
    def covariance(self, relative: Array) -> Array:
        """The emulators' share of the residuals' covariance."""

    @abstractmethod
    def explained(self, inverse: Array, cross: Array, calls: slice) -> Iterator[Array]:
        """For each error, what the data explain of its variance at C runs, (S, C).

        `cross` (S, n, C) is those runs' covariance with some `calls`.
        """

    @abstractmethod
    def _of_call(self, call: int) -> tuple[slice, Array]:
        """The data that a call moves, and its loadings on them."""

    @property
    def cost(self) -> float:
        """About how many multiplications one θ takes."""
        return self.suite.cost + (0 if self.diagonal else 2 * (self.n_errors * self.suite.shape[1]) ** 3)

    def miss(self, components: Array, theta: Array) -> Array:
        misses = self.data - self.load(components)
        return misses - theta @ self._direct if len(self._direct) else misses

    def residuals(self, theta: Array) -> Array:
        """The data minus the emulators' mean, (S, k)."""
        return self.miss(self.suite.mean(theta), theta)

    def jacobian(self, theta: Array) -> Array:
        """The derivatives (P, k) of `residuals` at one θ. Their cost grows with the calls, and not with P."""
        jacobian = -self._direct if len(self._direct) else np.zeros((len(theta), len(self.data)))
        for block in self.suite:
            field = block.emulator.field
            for call, slopes in enumerate(field.slopes(theta[block.columns])):
                rows, loadings = self._of_call(block.calls.start + call)
                jacobian[block.columns.start + field.calls.index[call], rows] -= slopes @ loadings.T[block.components]
        return jacobian

    def by_call(self, theta: Array) -> CallResiduals:
        """At one θ, in the directions that each call can move the data."""
        residuals = self.residuals(theta[None])[0]
        count = self.suite.shape[1]
        rows, loadings = zip(*map(self._of_call, range(count)), strict=True)
        axes, sizes, _ = np.linalg.svd(loadings * np.sqrt(self.suite.variances.T)[:, None], full_matrices=False)
        along = np.array([residuals[own] for own in rows])[:, None] @ axes
        return CallResiduals(along[:, 0], axes.mT @ loadings, sizes**2)

    def moments(self, theta: Array) -> tuple[Array, Array]:
        """The residuals and the relative covariance."""
        mean, relative = self.suite.moments(theta, full=not self.diagonal)
        return self.miss(mean, theta), relative

    def misfit(self, theta: Array) -> Array:
        return self.floor + (self.residuals(theta) ** 2).sum(axis=1)

    def expected_misfit(self, theta: Array) -> Array:
        """E[SS] = ‖z − μ‖² + tr V, whitened."""
        residuals, relative = self.moments(theta)
        return self.floor + (residuals**2 + self.variances(self.covariance(relative))).sum(axis=1)

    def spread(self, theta: Array) -> tuple[Array, Array]:
        """The residuals, and what the emulators' error adds to the misfit (S,), were the calls independent."""
        mean, relative = self.suite.moments(theta, full=False)
        return self.miss(mean, theta), relative @ (self.suite.variances * self.precision).sum(axis=0)

    def variances(self, cov: Array) -> Array:
        return cov if self.diagonal else np.einsum("skk->sk", cov)

    def inverse(self, relative: Array, extra: Array | None = None) -> Array:
        """The inverse covariance of the residuals, with the noise and any `extra_noise`."""
        cov = self.covariance(relative) if extra is None else self.covariance(relative) + extra
        return 1.0 / (1.0 + cov) if self.diagonal else np.linalg.inv(cov + np.eye(len(self.data)))

    def extra_noise(self, theta: Array) -> Array | None:
        """What the noise's covariance (S, k, k) has beyond I, if it changes with θ."""
        return None

    def scatter_errors(self, theta: Array, rng: np.random.Generator) -> Array:
        """For each simulator, the KL divergence that the error in its scatter adds, over the particles `theta`."""
        return np.zeros(len(self.suite.blocks))

    def times(self, rows: Array, matrices: Array) -> Array:
        """Rows (S, m, k), each times its own covariance or inverse."""
        return rows * matrices[:, None] if self.diagonal else rows @ matrices

    def log_density(self, theta: Array) -> tuple[Array, Array]:
        """The log likelihood (S,) up to a constant, and the relative variance at each call (S, N).

        This is log N(residuals; 0, I + V(θ) + extra noise), as in the rebuilt model's marginal form.
        """
        width = len(self.data) * self.n_errors * self._largest_group if self._is_correlated else len(self.data)
        values = []
        variances = []
        for chunk in np.array_split(theta, min(len(theta), 1 + len(theta) * width // _CHUNK)):
            residuals, own, parts = self._independent_parts(chunk, self.extra_noise(chunk))
            values.append(sum(log_normal(residuals[:, rows], cov) for rows, cov in parts))
            variances.append(own)
        return np.concatenate(values), np.maximum(np.concatenate(variances), 0.0)

    def solve(self, theta: Array, vectors: Array, extra: Array | None = None) -> Array:
        """Rows (S, m, k), each times the inverse of I + V(θ) + `extra`."""
        solved = np.empty(vectors.shape)
        for rows, cov in self._independent_parts(theta, extra)[2]:
            if cov.ndim == 2:
                solved[..., rows] = vectors[..., rows] / (1.0 + cov[:, None])
            else:
                solved[..., rows] = np.linalg.solve(cov + np.eye(cov.shape[1]), vectors[..., rows].mT).mT
        return solved

    @property
    def _largest_group(self) -> int:
        return max(group.stop - group.start for group in self.suite.groups)

    @property
    def _is_correlated(self) -> bool:
        return not self.diagonal or self._largest_group > 1

    def _independent_parts(self, theta: Array, extra: Array | None) -> tuple[Array, Array, list[tuple[slice, Array]]]:
        """The residuals, the calls' relative variances, and the blocks of V(θ) + `extra` with their rows."""
        residuals, relative = self.moments(theta)
        cov = self.covariance(relative)
        return residuals, self.variances(relative), [(slice(None), cov if extra is None else cov + extra)]

    def _rotated(self, factor: Array) -> Array:
        """A factor (k, J, N) with each emulator's errors turned to the principal axes of their effect on the data."""
        parts = []
        for block in self.suite:
            own = block.own(factor)
            axes = np.linalg.svd(own.swapaxes(1, 2).reshape(-1, own.shape[1]), full_matrices=False).Vh
            parts.append(np.einsum("kjn,ij->kin", own, axes))
        self.n_errors = max(part.shape[1] for part in parts)
        return np.concatenate([np.pad(p, [(0, 0), (0, self.n_errors - p.shape[1]), (0, 0)]) for p in parts], axis=2)
