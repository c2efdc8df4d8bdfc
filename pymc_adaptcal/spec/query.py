"""What an emulator is asked about: single runs, or the calls that a model makes at each θ."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array


@dataclass(frozen=True, eq=False)
class Query:
    """C runs of one simulator, made or not: their parameters (C, p), known inputs (C, d), and which are coarse."""

    theta: Array
    sites: Array
    coarse: Array

    @classmethod
    def fine(cls, theta: Array, sites: Array | None = None) -> "Query":
        return cls(theta, np.empty((len(theta), 0)) if sites is None else sites, np.zeros(len(theta), bool))

    @classmethod
    def joined(cls, queries: Sequence["Query"]) -> "Query":
        return cls(*(np.concatenate([getattr(q, name) for q in queries]) for name in ("theta", "sites", "coarse")))

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, rows: Any) -> "Query":
        return Query(self.theta[rows], self.sites[rows], self.coarse[rows])

    @property
    def originals(self) -> Array:
        """For each run, the first that has the same inputs."""
        inputs = np.column_stack([self.theta, self.sites, self.coarse])
        _, first, place = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
        return first[place.ravel()]

    @property
    def repeats(self) -> Array:
        """Which runs have the same inputs as an earlier one."""
        return self.originals != np.arange(len(self))


@dataclass(frozen=True, eq=False)
class Calls:
    """n calls of one simulator. Call i has the known inputs `sites[i]`, and the parameters `theta[index[i]]`.

    A whole output is one call. Pointwise calls share their parameters, and members have their own.
    """

    sites: Array
    index: Array

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, rows: Any) -> "Calls":
        return Calls(self.sites[rows], self.index[rows])

    @cached_property
    def shared(self) -> bool:
        """Whether all calls have the same parameters."""
        return bool((self.index == self.index[0]).all())

    def at(self, sites: Array) -> "Calls":
        """The first call's parameters, at other sites."""
        return Calls(sites, np.broadcast_to(self.index[0], (len(sites), self.index.shape[1])))

    def query(self, theta: Array) -> Query:
        """The S·n runs that the calls are at θ (S, P), those of one θ together."""
        return Query.fine(theta[:, self.index].reshape(-1, self.index.shape[1]), np.tile(self.sites, (len(theta), 1)))
