"""An emulator at fixed calls, as a function of θ. These forms suit any emulator, which may have faster ones."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.linalg import JITTER, jitter_for, pivoted_root
from pymc_adaptcal.emulator.routines import Runner
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Calls, Query

Pullback = Callable[[Any, Any], Any]
"""Takes the cotangent of the mean, and that of the relative covariance plus its transpose."""
Linearization = Callable[[Any, Runner], tuple[Any, Any, Pullback]]

_STEP = 1e-5


class Gaussian(Protocol):
    """The part of an `Emulator` that predictions are made from."""

    @property
    def scale(self) -> Scale: ...

    @property
    def variances(self) -> Array: ...

    @property
    def inputs(self) -> Query: ...

    def mean(self, query: Query) -> Array: ...

    def variance(self, query: Query) -> Array: ...

    def cross_cov(self, query: Query, others: Query) -> Array: ...


class Predictor:
    """θ is the simulator's, (S, width), in the user's units. There are n calls and J components."""

    def __init__(self, emulator: Gaussian, calls: Calls) -> None:
        self.emulator = emulator
        self.calls = calls

    @property
    def cost(self) -> float:
        """About how many multiplications the moments take at one θ."""
        runs = len(self.emulator.inputs)
        return len(self.calls) * runs * (runs + len(self.calls) * len(self.emulator.variances) + 40)

    def mean(self, theta: Array) -> Array:
        """(S, J, n), at far less cost than `moments`."""
        return self.emulator.mean(self.calls.query(theta)).reshape(len(theta), len(self.calls), -1).swapaxes(1, 2)

    def moments(self, theta: Array, *, full: bool = True) -> tuple[Array, Array]:
        """The mean (S, J, n) and the relative covariance (S, n, n), or its diagonal."""
        if full and len(self.calls) > 1:
            queries = [self.calls.query(row[None]) for row in theta]
            relative = np.array([self.emulator.cross_cov(query, query) for query in queries])
            return self.mean(theta), relative + JITTER * np.eye(len(self.calls))
        variance = self.emulator.variance(self.calls.query(theta)).reshape(len(theta), -1)
        return self.mean(theta), variance[..., None] if full else variance

    def slopes(self, theta: Array) -> Array:
        """At one θ, the derivatives (n, p, J) of each call's mean in that call's own parameters."""
        query = self.calls.query(theta[None])
        count, p = query.theta.shape
        steps = _STEP / self.emulator.scale.slope(query.theta) * np.ones((count, p))
        moves = steps[:, None] * np.eye(p)
        sites = query.sites.repeat(p, axis=0)
        ahead, behind = (
            self.emulator.mean(Query.fine((query.theta[:, None] + move).reshape(-1, p), sites))
            for move in (moves, -moves)
        )
        return (ahead - behind).reshape(count, p, -1) / (2 * steps[..., None])

    def linearize(self, theta: Array, tolerance: float = 0.0) -> tuple[Array, Array, Pullback]:
        """`moments` at one θ, and their `Pullback` to θ. If it is faster, the covariance may be off by `tolerance`."""
        mean, relative = self.moments(theta[None])

        def pullback(d_mean: Array, d_relative: Array) -> Array:
            steps = np.ones(len(theta))
            steps[self.calls.index] = _STEP / self.emulator.scale.slope(theta[self.calls.index])
            means, covs = self.moments(np.vstack([theta + np.diag(steps), theta - np.diag(steps)]))
            values = np.tensordot(means, d_mean, 2) + 0.5 * np.tensordot(covs, d_relative, 2)
            return (values[: len(theta)] - values[len(theta) :]) / (2 * steps)

        return mean[0], relative[0], pullback

    def linearization(self, group_size: int, tolerance: float) -> Linearization | None:
        """`linearize` as a formula that Numba can compile (see `routines.py`), if there is one.

        The calls are in successive groups of `group_size`, and the covariance (n, `group_size`) is that within each.
        """
        return None

    def expression(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        """`moments` at one θ, from the plain array operations of the module `xp`."""
        raise ValueError("This emulator does not run under JAX. Use the default sampler, or nutpie.")

    def errors(self, theta: Array) -> "Errors":
        return Errors(self, theta)

    @cached_property
    def jitter(self) -> float:
        """What the diagonal of a relative covariance needs to stay positive, judged at runs, where it is least."""
        runs = self.emulator.inputs.theta[:: -(1 + len(self.emulator.inputs) // 8)]
        theta = np.zeros((len(runs), self.calls.index.max() + 1))
        theta[:, self.calls.index] = runs[:, None]
        return jitter_for(self.moments(theta)[1])


class Errors:
    """The emulator's error, at unit variance, jointly over S values of θ and the n calls at each.

    In `paths` and `among`, `groups` of calls are taken as independent of each other.
    """

    def __init__(self, predictor: Predictor, theta: Array, groups: Sequence[slice] = (slice(None),)) -> None:
        self.emulator = predictor.emulator
        self.query = predictor.calls.query(theta)
        self.shape = count, n = len(theta), len(predictor.calls)
        self._groups = groups
        self._rows = [np.arange(count * n).reshape(count, n)[:, group].ravel() for group in groups]

    def with_runs(self, runs: Query) -> tuple[Array, Array]:
        """Its covariance (S, n, C) with the error at some runs, and the variance (C,) there."""
        return self.emulator.cross_cov(self.query, runs).reshape(*self.shape, -1), self.emulator.variance(runs)

    def weighted(self, weights: Array, runs: Query) -> tuple[Array, Array]:
        """`with_runs`, summed over the calls with `weights` (S, J, n), giving (S, J, C)."""
        cross, variance = self.with_runs(runs)
        return weights @ cross, variance

    def among(self, rows: Array, weights: Array) -> Array:
        """Its covariance (K, J, S, n) with its own sums, by `weights` (K, J, n), at K of the θ."""
        count = self.shape[0]
        parts = []
        for group, cov in zip(self._groups, self._covariances, strict=True):
            sums = weights[..., group] @ cov.reshape(count, -1, len(cov))[rows]
            parts.append(sums.reshape(*weights.shape[:2], count, -1))
        return np.concatenate(parts, axis=3)

    def paths(self, count: int, rng: np.random.Generator) -> Array:
        """Joint draws, (count, S, n)."""
        draws = np.empty((count, len(self.query)))
        for rows, root in zip(self._rows, map(pivoted_root, self._covariances), strict=True):
            draws[:, rows] = rng.standard_normal((count, root.shape[1])) @ root.T
        return draws.reshape(count, *self.shape)

    @cached_property
    def _covariances(self) -> list[Array]:
        return [self.emulator.cross_cov(self.query[rows], self.query[rows]) for rows in self._rows]
