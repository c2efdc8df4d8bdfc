"""The emulators' error in independent groups of calls, and the parts of the data that those reach."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.basic import Variable

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.emulator.linalg import smooth_root
from pymc_adaptcal.emulator.predictor import Linearization, Predictor, Pullback
from pymc_adaptcal.emulator.routines import Runner, summed_by_index
from pymc_adaptcal.emulator.suite import Block
from pymc_adaptcal.model._backend.compat import cholesky
from pymc_adaptcal.model._backend.formula_op import NoSymbolicFormError


class Moments(NamedTuple):
    """A group's components (J, n) are `mean` + `sds` (J, 1) · ε · `root`ᵀ, and each call's `scatter` (n, J, rank) · ε′.

    The fields may be arrays or tensors. `noise` is the standard normal ε and ε′, flat and end to end.
    """

    mean: Any
    sds: Any
    root: Any
    scatter: Any = None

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
    _latest: dict[bytes, Any] = field(default_factory=dict, repr=False)
    """A gradient asks for the moments and then for their pullback, at the same θ."""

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

    def linearize(self, theta: Any, run: Runner) -> tuple[list[Any], Callable[..., Any]]:
        """At its simulator's θ: the mean, the relative covariance and any scatter, and their pullback."""
        key = theta.tobytes() if run.xp is np else None
        if key and (found := self._latest.get(key)):
            return found
        if key:
            theta = theta.copy()  # The pullback outlives this call, and the caller may reuse its array.
        mean, relative, from_moments = linearization_of(self.predictor, self.shape[1], 0.0)(theta, run)
        root, from_scatter = self._scatter_root(theta, run) if self.scatter else (None, None)

        def pullback(d_mean: Any, d_relative: Any, d_root: Any = None) -> Any:
            d_theta = from_moments(d_mean, d_relative + d_relative.T)
            return d_theta + from_scatter(d_root) if from_scatter else d_theta

        found = [mean, relative, root] if self.scatter else [mean, relative], pullback
        if key:
            self._latest.clear()
            self._latest[key] = found
        return found

    def _scatter_root(self, theta: Any, run: Runner) -> tuple[Any, Callable[[Any], Any]]:
        """Each call's F (n, J, rank) at the simulator's θ, and the pullback to that."""
        calls = self.predictor.calls
        if self._scatter_linearization:
            root, pullback = self._scatter_linearization(theta[calls.index], run)
        elif run.xp is np:
            root, pullback = self.scatter.linearize(calls.query(theta[None]))
        else:
            root = self.scatter.expression(theta[calls.index], calls.sites, pt)
            return root, lambda d_root: _pulled_back(theta, [root], [d_root])
        return root, lambda d_root: run(summed_by_index, pullback(d_root), calls.index.ravel(), theta.shape[0])

    @cached_property
    def _scatter_linearization(self) -> Any:
        """A scatter may offer its `linearize` at fixed sites as a formula."""
        offered = getattr(self.scatter, "linearization", None)
        return offered and offered(self.predictor.calls.sites)

    def root(self, relative: Any, xp: Any) -> Any:
        size = self.shape[1]
        jitter = self.predictor.jitter if size > 1 else 0.0
        symbolic = partial(_cholesky_despite_rounding, jitter * np.eye(size)) if xp is pt else None
        return smooth_root(relative, size, jitter, xp, symbolic)

    def moments(self, theta: Array) -> list[Moments]:
        """At each row of its simulator's θ."""
        sds = np.sqrt(self.block.emulator.variances)[:, None]
        means, relatives = self.predictor.moments(theta)
        scatters: list[Any] = [None] * len(theta)
        if self.scatter:
            scatters = np.split(self.scatter.root(self.predictor.calls.query(theta)), len(theta))
        rows = zip(means, relatives, scatters, strict=True)
        return [Moments(mean, sds, self.root(relative, np), scatter) for mean, relative, scatter in rows]


def _cholesky_despite_rounding(jitter: Array, matrix: Any) -> Any:
    """With more of the `jitter` where that is too little. A failure would leave a hole in the density."""
    for factor in (10.0, 1000.0):
        fails = pt.isnan(cholesky(matrix)[-1, -1]).astype("int64")
        # No gradient passes through an index. PyMC would rewrite `disconnected_grad` away, and let the NaN back in.
        matrix = matrix + pt.as_tensor([0.0, factor])[fails] * jitter
    return cholesky(matrix)


def linearization_of(predictor: Predictor, group_size: int, tolerance: float) -> Linearization:
    """The predictor's own. Without one, there is one group, and PyTensor differentiates its `expression`."""

    def without_routines(theta: Any, run: Runner) -> tuple[Any, Any, Pullback]:
        if run.xp is np:
            return predictor.linearize(theta, tolerance)
        try:
            mean, relative = predictor.expression(theta, pt)
        except ValueError as error:
            raise NoSymbolicFormError from error
        return mean, relative, lambda d_mean, d_twice: _pulled_back(theta, [mean, relative], [d_mean, d_twice / 2])

    return predictor.linearization(group_size, tolerance) or without_routines


def _pulled_back(theta: Any, values: list[Any], cotangents: list[Any]) -> Any:
    pairs = zip(values, cotangents, strict=True)
    known = {value: value.type.filter_variable(pt.as_tensor(d)) for value, d in pairs if isinstance(value, Variable)}
    return grad(None, theta, known_grads=known, disconnected_inputs="ignore") if known else pt.zeros_like(theta)


def groups_of(suite: Suite) -> list[Group]:
    return [Group(block, own) for block in suite for own in block.groups]


class Factor:
    """Whitened data, `rows` among all, that are independent of the rest, and the `groups` that they depend on.

    With `owners`, each depends on that one call of the one group, and a design has a column for each component.
    Without, a design has a column for each of the suite's components at each call.
    Data of different `strands` are independent of each other too.
    """

    def __init__(
        self, suite: Suite, groups: Sequence[Group], rows: Array, owners: Array | None, strands: Array
    ) -> None:
        self.suite = suite
        self.groups = groups
        self.owners = owners
        self.strands = strands
        self.size = len(rows)
        self.rows = as_slice(rows)
        self.columns = slice(None) if owners is None else groups[0].block.components

    def standardized(self, data: Any, design: Any, moments: Sequence[Moments], xp: Any) -> tuple[Any, Any]:
        """Its residuals about the mean, and the matrix by which its groups' `noise` moves them."""
        residuals = data[self.rows]
        design = design[self.rows, self.columns]
        loadings = []
        for group, (mean, sds, root, scatter) in zip(self.groups, moments, strict=True):
            size = group.shape[0] * group.shape[1]
            if self.owners is None:
                own = design.reshape((self.size, *self.suite.shape))[:, group.block.components, group.calls]
                residuals = residuals - own.reshape((self.size, size)) @ mean.ravel()
                moved = (own * sds).reshape((-1, group.shape[1])) @ root
            elif group.shape[1] == 1:
                residuals = residuals - design @ mean[:, 0]
                moved = design * (sds.T * root)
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


def as_slice(rows: Array) -> Any:
    """An index as a slice, if it is one."""
    in_order = len(rows) and np.array_equal(rows, np.arange(rows[0], rows[0] + len(rows)))
    return slice(int(rows[0]), int(rows[-1]) + 1) if in_order else rows


def factors_of(
    suite: Suite, groups: Sequence[Group], size: int, owners: Array | None, strands: Array | None = None
) -> list[Factor]:
    """For `size` data that depend on these calls, one each, or on any. A group may have no data."""
    strands = np.zeros(size, int) if strands is None else strands
    if owners is None:
        return [Factor(suite, groups, np.arange(size), None, strands)]
    order = np.argsort(owners, kind="stable")
    pieces = np.split(order, np.searchsorted(owners[order], [group.calls.start for group in groups[1:]]))
    return [
        Factor(suite, [group], rows, owners[rows] - group.calls.start, strands[rows])
        for group, rows in zip(groups, pieces, strict=True)
    ]
