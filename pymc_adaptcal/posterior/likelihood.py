"""The surrogate likelihood for batches of θ, in the few directions that the emulator can move the data."""

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.emulator import Emulator
from pymc_adaptcal.posterior.target import Observation

_CHUNK = 2**16
"""Numbers in the largest temporary array."""


class Likelihood:
    """`data` ~ N(`loadings`·components, I) in k directions; the rest of the misfit is the constant `floor`.

    `factor` (k, J, n_sites) carries the emulator's error to the data, from J independent processes of
    unit variance. For a whole-output simulator it is diagonal, and so is every covariance here.
    """

    def __init__(self, emulator: Emulator, observation: Observation) -> None:
        self.emulator, self.observation = emulator, observation
        self.shape = n_components, n_sites = len(emulator.basis.vectors), len(emulator.signature.sites)
        whitened = observation.whiten(emulator.directions())
        drift = whitened[:0] if observation.drift is None else observation.drift
        axes, loadings = np.linalg.qr(np.vstack([whitened[1:], drift]).T)
        loadings = loadings[:, : len(whitened) - 1]
        loadings[np.abs(loadings) < 1e-15 * np.linalg.norm(loadings, axis=0)] = 0.0
        factor = loadings.reshape(-1, *self.shape) * np.sqrt(emulator.process.variances)[:, None]
        left, _, right = np.linalg.svd(factor.swapaxes(1, 2).reshape(-1, n_components), full_matrices=n_sites == 1)
        self.factor = np.einsum("kjn,ij->kin", factor, right[: len(left)])
        if n_sites == 1:
            axes, loadings = axes @ left, left.T @ loadings
            self.factor = np.tensordot(left.T, self.factor, 1)
        misses = observation.data - whitened[0]
        self.loadings, self.data, self._drift = loadings, misses @ axes, drift @ axes
        self.floor = float(np.sum((misses - axes @ self.data) ** 2))
        square = self.factor.reshape(len(self.data), -1)
        direct = (
            n_components == 1
            and len(square) == n_sites
            and np.count_nonzero(square) == np.count_nonzero(square.diagonal())
        )
        self._weights = np.outer(square.diagonal(), square.diagonal()) if direct else None
        self.precision = (loadings**2).sum(axis=0).reshape(self.shape)
        """What a unit of variance in each component at each site adds to the expected misfit."""

    @property
    def diagonal(self) -> bool:
        return self.shape[1] == 1

    @property
    def cost(self) -> float:
        """About how many multiplications one θ takes."""
        runs, size = len(self.emulator.process.u), self.factor[0].size
        return self.shape[1] * runs * (runs + size + 40) + (0 if self.diagonal else 2 * size**3)

    def residuals(self, theta: Array) -> Array:
        """The data minus the emulator's mean, (S, k)."""
        return self.miss(self.emulator.field.mean(self.emulator.scale(theta)), theta)

    def miss(self, components: Array, theta: Array) -> Array:
        misses = self.data - components.reshape(len(components), -1) @ self.loadings.T
        return misses - theta @ self._drift if len(self._drift) else misses

    def misfit(self, theta: Array) -> Array:
        return self.floor + (self.residuals(theta) ** 2).sum(axis=1)

    def expected_misfit(self, theta: Array) -> Array:
        """E[SS] = ‖z − μ‖² + tr V, whitened."""
        mean, relative = self.emulator.relative_moments(theta)
        rows = self.factor.reshape(-1, self.shape[1])
        return self.floor + (self.miss(mean, theta) ** 2).sum(axis=1) + (relative * (rows.T @ rows)).sum(axis=(1, 2))

    def spread(self, theta: Array) -> tuple[Array, Array]:
        """The residuals, and what the emulator's error adds to the misfit (S,), were the sites independent."""
        mean, relative = self.emulator.relative_moments(theta, full=False)
        return self.miss(mean, theta), relative @ (self.emulator.process.variances @ self.precision)

    def covariance(self, relative: Array) -> Array:
        """The emulator's share of the residuals' covariance: (S, k) if `diagonal`, or else (S, k, k)."""
        k, _, n_sites = self.factor.shape
        if self.diagonal:
            return relative[:, 0] * (self.factor**2).sum(axis=(1, 2))
        if self._weights is not None:  # Each site is observed on its own, as in the paper.
            return relative * self._weights
        half = (self.factor.reshape(-1, n_sites) @ relative).reshape(len(relative) * k, -1)
        return (half @ self.factor.reshape(k, -1).T).reshape(-1, k, k)

    def inverse(self, relative: Array) -> Array:
        """The inverse covariance of the residuals, noise included, (S, k, k)."""
        cov, eye = self.covariance(relative), np.eye(len(self.data))
        return eye / (1.0 + cov[:, None]) if self.diagonal else np.linalg.inv(cov + eye)

    def log_density(self, theta: Array) -> tuple[Array, Array]:
        """The log likelihood (S,) up to a constant, and the relative variance at each site (S, n_sites)."""
        width = self.factor.size if not self.diagonal else len(self.data)
        values, variances = [], []
        for chunk in np.array_split(theta, min(len(theta), 1 + len(theta) * width // _CHUNK)):
            mean, relative = self.emulator.relative_moments(chunk)
            values.append(self.log_normal(self.miss(mean, chunk), relative))
            variances.append(np.einsum("snn->sn", relative))
        return np.concatenate(values), np.maximum(np.concatenate(variances), 0.0)

    def log_normal(self, residuals: Array, relative: Array) -> Array:
        cov = self.covariance(relative)
        if self.diagonal:
            return -0.5 * (residuals**2 / (1.0 + cov) + np.log1p(cov)).sum(axis=1)
        # NumPy has no batched triangular solve, but a bordered matrix's factor ends in L⁻¹·residuals.
        count, k = residuals.shape
        bordered = np.empty((count, k + 1, k + 1))
        bordered[:, :k, :k], bordered[:, k, :k], bordered[:, :k, k] = cov, residuals, residuals
        bordered[:, k, k] = 1e100
        np.einsum("skk->sk", bordered)[:, :k] += 1.0
        try:
            root = np.linalg.cholesky(bordered)
        except np.linalg.LinAlgError:  # Rounding in the covariance outweighs a tiny noise.
            values, vectors = np.linalg.eigh(cov)
            values = 1.0 + np.abs(values)
            return -0.5 * ((residuals[:, None] @ vectors)[:, 0] ** 2 / values + np.log(values)).sum(axis=1)
        return -0.5 * (root[:, k, :k] ** 2).sum(axis=1) - np.log(np.einsum("skk->sk", root)[:, :k]).sum(axis=1)
