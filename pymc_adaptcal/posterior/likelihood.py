"""The forms of the surrogate `Likelihood`. They exploit structure, and give the same density."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import log_softmax

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.emulator.base import Scatter
from pymc_adaptcal.emulator.linalg import inverse_cholesky
from pymc_adaptcal.posterior.density import Likelihood
from pymc_adaptcal.posterior.gaussian import log_normal
from pymc_adaptcal.posterior.target import Observation


def surrogate_likelihood(suite: Suite, observation: Observation) -> Likelihood:
    """In the diagonal form if each datum depends on one call, and no two calls of a simulator share their θ."""
    if any(block.emulator.scatter for block in suite):
        return Scattered(suite, observation)
    if all(len(s.calls) == 1 or not s.calls.shared for s in suite.layout.signatures):
        owners = observation.owners(suite.layout.owners)
        if owners is not None:
            return Diagonal(suite, observation, owners)
    return DenseLikelihood(suite, observation)


class Diagonal(Likelihood):
    """Each call has K directions of its own, in which its error's covariance is diagonal.

    `log_density` and `solve` also hold the covariance between members. The gain, which only ranks runs, does without.
    """

    diagonal = True

    def __init__(self, suite: Suite, observation: Observation, owners: Array) -> None:
        super().__init__(suite, observation)
        whitened = observation.whiten(suite.patterns())
        n_components, n_calls = suite.shape
        direct = whitened[:0] if observation.direct_jacobian is None else observation.direct_jacobian
        misses = observation.data - whitened[0]
        sds = np.sqrt(suite.variances)
        parts = []
        self.floor = 0.0
        for call in range(n_calls):
            # Keep the directions in which this call can move its data, turned so that its errors are uncorrelated.
            rows = slice(None) if n_calls == 1 else np.flatnonzero(owners == call)
            moves = direct[:, rows]
            axes, loadings = _span(whitened[1:, rows], moves[moves.any(axis=1)])
            left = np.linalg.svd(loadings * sds[:, call]).U
            axes = axes @ left
            data = misses[rows] @ axes
            self.floor += float(np.sum((misses[rows] - axes @ data) ** 2))
            parts.append(np.column_stack([data, left.T @ loadings, (moves @ axes).T]))
        size = max(map(len, parts))
        table = np.array([np.pad(part, [(0, size - len(part)), (0, 0)]) for part in parts])
        self.data = table[..., 0].ravel()
        self._loadings = table[..., 1 : 1 + n_components].copy()
        self._direct = table[..., 1 + n_components :].reshape(len(self.data), -1).T
        self._factor = self._rotated(self._loadings.transpose(1, 2, 0) * sds).transpose(2, 0, 1).copy()
        self._sizes = (self._factor**2).sum(axis=2)
        self.precision = (self._loadings**2).sum(axis=1).T

    def load(self, components: Array) -> Array:
        return _forward(self._loadings, components)

    def unload(self, weights: Array) -> Array:
        return _backward(self._loadings, weights)

    def push(self, errors: Array) -> Array:
        return _forward(self._factor, errors)

    def score(self, weights: Array) -> Array:
        return _backward(self._factor, weights)

    def covariance(self, relative: Array) -> Array:
        return (relative[:, :, None] * self._sizes).reshape(len(relative), -1)

    def explained(self, inverse: Array, cross: Array, calls: slice) -> Iterator[Array]:
        return iter((_backward(self._factor**2, inverse)[..., calls] @ cross**2).swapaxes(0, 1))

    def _of_call(self, call: int) -> tuple[slice, Array]:
        size = self._loadings.shape[1]
        return slice(call * size, (call + 1) * size), self._loadings[call]

    def _independent_parts(self, theta: Array, extra: Array | None) -> tuple[Array, Array, list[tuple[slice, Array]]]:
        if not self._is_correlated:
            return super()._independent_parts(theta, extra)
        mean, relative = self.suite.moments(theta)
        size = self._factor.shape[1]
        parts = []
        for group in self.suite.groups:
            factor = self._factor[group].reshape(-1, self.n_errors)
            among = relative[:, group, group].repeat(size, axis=1).repeat(size, axis=2)
            parts.append((slice(group.start * size, group.stop * size), among * (factor @ factor.T)))
        return self.miss(mean, theta), np.einsum("snn->sn", relative), parts


class DenseLikelihood(Likelihood):
    """For any observation of any calls."""

    diagonal = False

    def __init__(self, suite: Suite, observation: Observation) -> None:
        super().__init__(suite, observation)
        whitened = observation.whiten(suite.directions())
        live = np.flatnonzero(suite.variances)
        direct = whitened[:0] if observation.direct_jacobian is None else observation.direct_jacobian
        axes, loadings = _span(whitened[1 + live], direct)
        padded = np.zeros((len(loadings), suite.variances.size))
        padded[:, live] = loadings
        self._set_loadings(padded)
        misses = observation.data - whitened[0]
        self.data = misses @ axes
        self._direct = direct @ axes
        self.floor = float(np.sum((misses - axes @ self.data) ** 2))

    def _set_loadings(self, loadings: Array) -> None:
        """From how each component at each call moves the data, (k, J·N)."""
        suite = self.suite
        self._loadings = loadings
        self._factor = self._rotated(loadings.reshape(-1, *suite.shape) * np.sqrt(suite.variances))
        self.precision = (loadings**2).sum(axis=0).reshape(suite.shape)

    def load(self, components: Array) -> Array:
        return components.reshape(*components.shape[:-2], -1) @ self._loadings.T

    def unload(self, weights: Array) -> Array:
        return (weights @ self._loadings).reshape(*weights.shape[:-1], *self.suite.shape)

    def push(self, errors: Array) -> Array:
        return np.tensordot(errors, self._factor, ((-2, -1), (1, 2)))

    def score(self, weights: Array) -> Array:
        return np.tensordot(weights, self._factor, 1)

    def covariance(self, relative: Array) -> Array:
        if self._site_by_site is not None:
            return relative * self._site_by_site
        k, _, n_calls = self._factor.shape
        half = (self._factor.reshape(-1, n_calls) @ relative).reshape(len(relative) * k, -1)
        return (half @ self._factor.reshape(k, -1).T).reshape(-1, k, k)

    def explained(self, inverse: Array, cross: Array, calls: slice) -> Iterator[Array]:
        for part in self._factor[..., calls].swapaxes(0, 1):
            yield (cross * (part.T @ inverse @ part @ cross)).sum(axis=1)

    def _of_call(self, call: int) -> tuple[slice, Array]:
        return slice(None), self._loadings[:, call :: self.suite.shape[1]]

    @cached_property
    def _site_by_site(self) -> Array | None:
        """If each site is observed on its own, as in the paper, what `relative` is multiplied by."""
        square = self._factor[:, 0]
        gains = square.diagonal()
        alone = self.n_errors == 1 and len(square) == square.shape[1]
        return np.outer(gains, gains) if alone and np.count_nonzero(square) == np.count_nonzero(gains) else None


class Scattered(DenseLikelihood):
    """Some simulators give one realisation, whose scatter is noise that no run removes.

    The data are whitened by the noise and by the scatter as it is amid the runs, so a misfit is a χ² there. How the
    scatter differs elsewhere is the `extra_noise`, which the density holds and least squares do not.
    """

    def __init__(self, suite: Suite, observation: Observation) -> None:
        super().__init__(suite, observation)
        self._scatters = {i: scatter for i, block in enumerate(suite) if (scatter := block.emulator.scatter)}
        middle = np.zeros((1, suite.layout.width))
        eye = np.eye(len(self.data))
        unseen = 0.0
        for index, scatter in self._scatters.items():
            block = suite.blocks[index]
            middle[0, block.columns][block.emulator.signature.calls.index] = scatter.middle
            leftover = block.emulator.basis.leftover
            unseen += (observation.precision[block.outputs].reshape(-1, len(leftover)) @ leftover).sum()
        whiten = inverse_cholesky(eye + self._scatter(middle, self._scatters)[0])
        self.data = whiten @ self.data
        self._direct = self._direct @ whiten.T
        self._set_loadings(whiten @ self._loadings)
        self.floor /= 1.0 + unseen / max(len(observation.data) - len(eye), 1)
        self._without_scatter = whiten @ whiten.T - eye

    @property
    def cost(self) -> float:
        return self.suite.cost + 4 * len(self.data) ** 3

    def covariance(self, relative: Array) -> Array:
        return relative * self._of_one_call if self.suite.shape[1] == 1 else super().covariance(relative)

    def extra_noise(self, theta: Array) -> Array:
        return self._without_scatter + self._scatter(theta, self._scatters)

    def scatter_errors(self, theta: Array, rng: np.random.Generator) -> Array:
        residuals, relative = self.moments(theta := theta[: settings.SCATTER_PARTICLES])
        cov = self.covariance(relative) + self.extra_noise(theta)
        errors = np.zeros(len(self.suite.blocks))
        fitted = log_normal(residuals, cov)
        for index, scatter in self._scatters.items():
            rest = cov - self._scatter(theta, {index: scatter})
            others = (self._scatter(theta, {index: scatter.plausible(rng)}) for _ in range(settings.SCATTER_DRAWS))
            changes = np.array([log_normal(residuals, rest + other) - fitted for other in others])
            log_weights = log_softmax(changes, axis=1)
            errors[index] = (np.exp(log_weights) * log_weights).sum(axis=1).mean() + np.log(len(theta))
        return errors

    @cached_property
    def _of_one_call(self) -> Array:
        return self._factor[..., 0] @ self._factor[..., 0].T

    def _scatter(self, theta: Array, scatters: dict[int, Scatter]) -> Array:
        """The covariance (S, k, k) that these simulators' scatters give the data. Each call has its own."""
        loadings = self._loadings.reshape(-1, *self.suite.shape)
        roots = []
        for index, scatter in scatters.items():
            block = self.suite.blocks[index]
            own = np.ascontiguousarray(block.own(loadings).transpose(2, 0, 1))
            by_call = scatter.root(block.emulator.signature.calls.query(theta[:, block.columns]))
            moved = own @ by_call.reshape(len(theta), len(own), *by_call.shape[1:])
            roots.append(moved.swapaxes(1, 2).reshape(len(theta), len(loadings), -1))
        root = np.concatenate(roots, axis=2)
        return root @ root.mT


def _span(directions: Array, others: Array) -> tuple[Array, Array]:
    """Orthonormal axes (r, k) that span both sets of rows, and the loadings (k, len(directions)) on them."""
    axes, loadings = np.linalg.qr(np.vstack([directions, others]).T)
    loadings = loadings[:, : len(directions)]
    loadings[np.abs(loadings) < 1e-15 * np.linalg.norm(loadings, axis=0)] = 0.0
    return axes, loadings


def _forward(matrices: Array, values: Array) -> Array:
    """Each call's matrix (N, K, J) times its column of `values` (..., J, N), as (..., N·K)."""
    moved = values.reshape(-1, *values.shape[-2:]).transpose(2, 0, 1).copy() @ matrices.mT
    return moved.swapaxes(0, 1).reshape(*values.shape[:-2], -1)


def _backward(matrices: Array, weights: Array) -> Array:
    moved = weights.reshape(-1, *matrices.shape[:2]).swapaxes(0, 1) @ matrices
    return moved.transpose(1, 2, 0).reshape(*weights.shape[:-1], matrices.shape[2], len(matrices))
