"""What the planner asks of a way to choose runs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.run import Request
from pymc_adaptcal.spec.signature import Signature

if TYPE_CHECKING:
    from pymc_adaptcal.design.state import State


@dataclass(eq=False)
class Proposal:
    """The runs of one step. `memory` is JSON, stored with them, and comes back in the next state."""

    theta: list[Array] = field(default_factory=list)
    sites: list[Array] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)
    criterion: float = np.nan
    memory: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.theta)

    def add(self, theta: Array, site: Array, source: str, criterion: float = np.nan) -> None:
        """Add a run. The step's criterion is that of its first."""
        if not self.theta:
            self.criterion = float(criterion)
        self.theta.append(theta)
        self.sites.append(site)
        self.sources.append(source)

    def cut(self, limit: int) -> list[Any]:
        """Remove the runs past `limit`, and return them as JSON for a later step."""
        rest = zip(self.theta[limit:], self.sites[limit:], self.sources[limit:], strict=True)
        del self.theta[limit:], self.sites[limit:], self.sources[limit:]
        return [[theta.tolist(), site.tolist(), source] for theta, site, source in rest]


class Strategy(ABC):
    """Chooses the runs that follow the space-filling start."""

    starts_at_all_sites = False
    """Whether a pointwise simulator's initial design runs every site at each of its θ."""

    def check(self, signature: Signature) -> None:  # noqa: B027
        """Raise ValueError if the options do not suit this simulator."""

    @abstractmethod
    def extend(self, state: "State", proposal: Proposal, n: int, rng: np.random.Generator) -> None:
        """Add to `proposal` until it has at least n runs."""

    def has_searched(self, state: "State") -> bool:
        """Whether the design has looked for other basins, without which `tol` does not stop it."""
        return state.stray_mass < 0.01
