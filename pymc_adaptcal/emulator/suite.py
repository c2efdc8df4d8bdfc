"""All of a model's emulators as one, over the model's θ and its list of calls."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.predictor import Errors
from pymc_adaptcal.spec.layout import Layout


class Block(NamedTuple):
    """An emulator, and its `columns` of θ, its `outputs`, its `calls` and its `components`."""

    emulator: Emulator
    columns: slice
    outputs: slice
    calls: slice
    components: slice

    def own(self, components: Any) -> Any:
        """Its part of an array (..., J, N)."""
        return components[..., self.components, self.calls]

    def by_row(self, flat: Array) -> Array:
        """Its part of a value for each of the model's outputs, with a row for each run that they take."""
        return flat[self.outputs].reshape(-1, self.emulator.signature.run_size)

    @property
    def groups(self) -> list[slice]:
        """Its calls, in groups whose errors are taken as independent. There is one, unless it has many members."""
        size = self.calls.stop - self.calls.start
        count = max(1, round(size / settings.GROUP_SIZE)) if self.emulator.signature.members else 1
        return [slice(*ends) for ends in pairwise(size * i // count for i in range(count + 1))]

    def errors(self, theta: Array) -> Errors:
        """Jointly over rows of the model's θ."""
        field = self.emulator.field
        own = theta[:, self.columns]
        return field.errors(own) if len(self.groups) == 1 else Errors(field, own, self.groups)


class Suite:
    """Components have the `shape` (J, N): N calls in all, each padded with zeros to the most components of any.

    The relative covariance (N, N) is block-diagonal, with a block for each of the `groups` of calls.
    """

    def __init__(self, emulators: Sequence[Emulator]) -> None:
        self.layout = layout = Layout([emulator.signature for emulator in emulators])
        parts = zip(emulators, layout.columns, layout.outputs, layout.calls, strict=True)
        self.blocks = [Block(*part, slice(0, len(part[0].variances))) for part in parts]
        self.shape = max(len(emulator.variances) for emulator in emulators), layout.calls[-1].stop

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks)

    @property
    def emulators(self) -> dict[str, Emulator]:
        return {block.emulator.signature.name: block.emulator for block in self}

    def for_likelihood(self) -> "Suite":
        """The same at the observed outputs. It is the suite itself, unless an emulator has components to spare."""
        seen = [block.emulator.for_likelihood() for block in self]
        return self if all(own is block.emulator for own, block in zip(seen, self, strict=True)) else Suite(seen)

    @cached_property
    def variances(self) -> Array:
        """(J, N)."""
        return self.padded([np.outer(b.emulator.variances, np.ones(len(b.emulator.signature.calls))) for b in self])

    @cached_property
    def groups(self) -> list[slice]:
        return [slice(b.calls.start + own.start, b.calls.start + own.stop) for b in self for own in b.groups]

    @property
    def owners(self) -> Array | None:
        """The call that gives each entry of the flat output, if each has just one."""
        return self.layout.owners

    @property
    def cost(self) -> float:
        return sum(block.emulator.field.cost for block in self)

    def padded(self, parts: Sequence[Array]) -> Array:
        """Each emulator's (..., J_b, n_b), as one array (..., J, N)."""
        if len(parts) == 1:
            return parts[0]
        whole = np.zeros((*parts[0].shape[:-2], *self.shape))
        for block, part in zip(self, parts, strict=True):
            block.own(whole)[...] = part
        return whole

    def mean(self, theta: Array) -> Array:
        """(S, J, N)."""
        return self.padded([block.emulator.field.mean(theta[:, block.columns]) for block in self])

    def moments(self, theta: Array, *, full: bool = True) -> tuple[Array, Array]:
        """The mean (S, J, N) and the relative covariance (S, N, N), or its diagonal."""
        means, covs = zip(*(b.emulator.field.moments(theta[:, b.columns], full=full) for b in self), strict=True)
        if not full or len(self.groups) == 1:
            return self.padded(means), np.concatenate(covs, axis=1)
        relative = np.zeros((len(theta), self.shape[1], self.shape[1]))
        for block, cov in zip(self, covs, strict=True):
            for group in block.groups:
                relative[:, block.calls, block.calls][:, group, group] = cov[:, group, group]
        return self.padded(means), relative

    def outputs(self, theta: Array) -> tuple[Array, Array]:
        """The flat output's mean and variance, (S, n) each, on the emulated scale."""
        means, variances = zip(*(block.emulator.outputs(theta[:, block.columns]) for block in self), strict=True)
        return np.hstack(means), np.hstack(variances)

    def expand(self, components: Array) -> Array:
        """The flat output (..., n) from components (..., J, N)."""
        parts = [self.output_of(block.emulator.signature.name, block.own(components)) for block in self]
        return np.concatenate(parts, axis=-1)

    def output_of(self, name: str, components: Any) -> Any:
        """One simulator's flat output from its own components, which may be symbolic."""
        return self.emulators[name].expand(components)

    def at_all_calls(self, components: Array) -> Array:
        """Components (..., J, N) at every call that the model makes. A subclass may hold fewer."""
        return components

    def variances_of(self, name: str, relative: Any) -> Any:
        """The relative variance at each call that a group of one simulator stands for, from its covariance."""
        return relative.diagonal()

    def patterns(self) -> Array:
        """The flat output's offset, then how it moves with each component at all calls at once: (1 + J, n)."""
        rows = np.zeros((1 + self.shape[0], self.layout.size))
        for block in self:
            basis = block.emulator.basis
            count = len(block.emulator.signature.site_index)
            rows[: 1 + len(basis.vectors), block.outputs] = np.tile(np.vstack([basis.offset, basis.vectors]), count)
        return rows

    def directions(self) -> Array:
        """The offset, then how the output moves with each component at each call alone: (1 + J·N, n)."""
        patterns = self.patterns()
        if self.shape[1] == 1:
            return patterns
        rows = np.zeros((1 + self.shape[0] * self.shape[1], self.layout.size))
        rows[0] = patterns[0]
        rows[1:].reshape(*self.shape, -1)[:, self.layout.owners, np.arange(self.layout.size)] = patterns[1:]
        return rows
