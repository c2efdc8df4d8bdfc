"""The emulators' error in independent groups of calls, and the parts of the data that those reach."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.emulator.linalg import smooth_root
from pymc_adaptcal.emulator.predictor import Predictor
from pymc_adaptcal.emulator.suite import Block
from pymc_adaptcal.model._backend.compat import cholesky
from pymc_adaptcal.posterior.gaussian import ByCall, LogDensity, Mixed, RowsByCall, System


class Moments(NamedTuple):
    """A group's components (J, n) are `mean` + `sds` (J, 1) · ε · `root`ᵀ, and each call's `scatter` (n, J, rank) · ε′.

    The fields may be arrays or tensors. `noise` is the standard normal ε and ε′, flat and end to end.
    """

    mean: Any
    sds: Any
    root: Any
    scatter: Any

    def components(self, noise: Any, shape: tuple[int, int]) -> Any:
        size = shape[0] * shape[1]
        values = self.mean + self.sds * (noise[:size].reshape(shape) @ self.root.T)
        if self.scatter is None:
            return values
        return values + (self.scatter * noise[size:].reshape((shape[1], 1, -1))).sum(axis=2).T


@dataclass(frozen=True, eq=False)
class Group:
    """Calls of one simulator whose errors are correlated: `own` among its calls, and `calls` among the suite's."""

    block: Block
    own: slice

    @cached_property
    def calls(self) -> slice:
        return slice(self.block.calls.start + self.own.start, self.block.calls.start + self.own.stop)

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.block.emulator.variances), self.own.stop - self.own.start

    @cached_property
    def predictor(self) -> Predictor:
        emulator = self.block.emulator
        calls = emulator.signature.calls
        return emulator.field if self.shape[1] == len(calls) else emulator.at(calls[self.own])

    @cached_property
    def scatter(self) -> Any:
        return self.block.emulator.scatter

    @property
    def scatter_size(self) -> int:
        """How many standard normals its calls' scatters take."""
        return self.shape[1] * self.scatter.rank if self.scatter else 0

    @property
    def n_errors(self) -> int:
        return self.shape[0] * self.shape[1] + self.scatter_size

    def scatter_root(self, theta: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Each call's F (n, J, rank) at the simulator's θ, and the pullback to that."""
        calls = self.predictor.calls
        root, pullback = self.scatter.linearize(calls.query(theta[None]))
        return root, lambda d_root: np.bincount(calls.index.ravel(), pullback(d_root).ravel(), len(theta))

    def root(self, relative: Any, xp: Any) -> Any:
        size = self.shape[1]
        return smooth_root(
            relative, size, self.predictor.jitter if size > 1 else 0.0, xp, cholesky if xp is pt else None
        )

    def moments(self, theta: Array) -> Moments:
        """At its simulator's θ."""
        mean, relative, _ = self.predictor.linearize(theta)
        scatter = self.scatter_root(theta)[0] if self.scatter else None
        return Moments(mean, np.sqrt(self.block.emulator.variances)[:, None], self.root(relative, np), scatter)


def groups_of(suite: Suite) -> list[Group]:
    return [Group(block, own) for block in suite for own in block.groups]


class Factor:
    """Whitened data, `rows` among all, that are independent of the rest, and the `groups` that they depend on.

    With `owners`, each depends on that one call of the one group, and a design has a column for each component.
    Without, a design has a column for each of the suite's components at each call.
    """

    def __init__(self, suite: Suite, groups: Sequence[Group], rows: Array, owners: Array | None) -> None:
        self.suite = suite
        self.groups = groups
        self.owners = owners
        self.size = len(rows)
        in_order = len(rows) and np.array_equal(rows, np.arange(rows[0], rows[0] + len(rows)))
        self.rows = slice(int(rows[0]), int(rows[-1]) + 1) if in_order else rows
        self.columns = slice(None) if owners is None else groups[0].block.components

    @cached_property
    def _layout(self) -> RowsByCall:
        if self.owners is None:
            return RowsByCall(np.zeros(self.size, int), self.suite.variances.size, 1)
        return RowsByCall(self.owners, *self.groups[0].shape)

    def system(self, data: Array, design: Array) -> System:
        """Its own, from the whole data and design."""
        data, design = data[self.rows], design[self.rows, self.columns]
        if self.owners is None:
            return Mixed(data, design, self.suite.variances, self._layout)
        return ByCall(data, design, self.groups[0].block.emulator.variances[:, None], self._layout)

    def density(
        self, system: System, theta: Array, tolerance: float, fixed: bool
    ) -> tuple[LogDensity, Array, Callable]:
        """At the model's θ: the density, its calls' relative variances, and the pullback of a density to θ."""
        if self.owners is not None and not self.groups[0].scatter:  # The usual case, spared all assembling.
            columns = self.groups[0].block.columns
            mean, relative, inner = self.groups[0].predictor.linearize(theta[columns], tolerance)

            def own_pullback(density: LogDensity, total: Array) -> None:
                total[columns] += inner(density.d_mean, density.d_relative)

            return system.density(mean, relative, None, fixed=fixed), relative.diagonal(), own_pullback

        shape = self.suite.shape if self.owners is None else self.groups[0].shape
        ends = np.cumsum([0, *(group.scatter_size for group in self.groups)])
        mean = np.zeros(shape)
        relative = np.zeros((shape[1],) * 2)
        scatter = np.zeros((*shape, ends[-1]))
        parts = []
        for group, ranks in zip(self.groups, map(slice, ends, ends[1:]), strict=True):
            rows = group.block.components
            calls = group.calls if self.owners is None else slice(None)
            own = theta[group.block.columns]
            outer = None
            mean[rows, calls], relative[calls, calls], inner = group.predictor.linearize(own, tolerance)
            if group.scatter:
                roots, outer = group.scatter_root(own)
                _by_call(scatter[rows, calls, ranks])[...] = roots
            parts.append((group.block.columns, rows, calls, ranks, inner, outer))

        def pullback(density: LogDensity, total: Array) -> None:
            for columns, rows, calls, ranks, inner, outer in parts:
                total[columns] += inner(density.d_mean[rows, calls], density.d_relative[calls, calls])
                if outer and density.d_scatter is not None:
                    total[columns] += outer(_by_call(density.d_scatter.reshape(scatter.shape)[rows, calls, ranks]))

        flat = scatter.reshape(mean.size, -1) if ends[-1] else None
        return system.density(mean, relative, flat, fixed=fixed), relative.diagonal(), pullback

    def standardized(self, data: Any, design: Any, moments: Sequence[Moments], xp: Any) -> tuple[Any, Any]:
        """Its residuals about the mean, and the matrix by which its groups' `noise` moves them."""
        residuals, design, loadings = data[self.rows], design[self.rows, self.columns], []
        for group, (mean, sds, root, scatter) in zip(self.groups, moments, strict=True):
            size = group.shape[0] * group.shape[1]
            if self.owners is None:
                own = design.reshape((self.size, *self.suite.shape))[:, group.block.components, group.calls]
                residuals = residuals - own.reshape((self.size, size)) @ mean.ravel()
                moved = (own * sds).reshape((-1, group.shape[1])) @ root
            elif group.shape[1] == 1:
                residuals, moved = residuals - design @ mean[:, 0], design * (sds.T * root)
            else:
                residuals = residuals - (design * mean.T[self.owners]).sum(axis=1)
                moved = (design * sds.T)[:, :, None] * root[self.owners][:, None]
            loadings.append(moved.reshape((self.size, size)))
            if scatter is not None:
                if self.owners is not None:
                    own = design[:, :, None] * np.eye(group.shape[1])[self.owners, None]
                scattered = own.transpose(2, 0, 1) @ scatter
                loadings.append(scattered.swapaxes(0, 1).reshape((self.size, group.scatter_size)))
        return residuals, xp.concatenate(loadings, axis=1) if len(loadings) > 1 else loadings[0]


def _by_call(scatter: Array) -> Array:
    """A view (n, J, rank) of each call's own part of a scatter (J, n, n·rank)."""
    return np.einsum("jccr->cjr", scatter.reshape(*scatter.shape[:2], scatter.shape[1], -1))


def factors_of(suite: Suite, groups: Sequence[Group], size: int, owners: Array | None) -> list[Factor]:
    """For `size` data that depend on these calls, one each, or on any. A group may have no data."""
    if owners is None:
        return [Factor(suite, groups, np.arange(size), None)]
    order = np.argsort(owners, kind="stable")
    pieces = np.split(order, np.searchsorted(owners[order], [group.calls.start for group in groups[1:]]))
    return [Factor(suite, [g], rows, owners[rows] - g.calls.start) for g, rows in zip(groups, pieces, strict=True)]
