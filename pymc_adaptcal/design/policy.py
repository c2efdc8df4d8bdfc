"""What the planner asks of a way to choose runs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.spec.layout import Layout
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import Request
from pymc_adaptcal.spec.signature import Signature

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Batch:
    """The runs of one step as they are chosen: `size` are wanted, and `left` of the budget is still free.

    `tol` is the accuracy at which the design will stop, or zero. `room` is how many more runs each simulator may have.
    """

    size: int
    left: float = math.inf
    tol: float = 0.0
    room: Mapping[str, int] = field(default_factory=dict)
    requests: tuple[Request, ...] = ()
    criterion: float = math.nan

    def __len__(self) -> int:
        return len(self.requests)

    def affords(self, signature: Signature, level: str = "fine") -> bool:
        return signature.price(level) <= self.left + _ROUNDING and self.room.get(signature.name, 1) > 0

    def resolves(self, fit: Fit) -> bool:
        """Whether the known basins are accurate enough that looking for others is worth more than refining them."""
        return fit.kl_estimate < max(settings.RESOLVED, self.tol)

    def open(self, signatures: Sequence[Signature]) -> bool:
        """Whether another run is wanted, and some is affordable."""
        return len(self) < self.size and any(self.affords(s, level) for s in signatures for level in s.levels)

    def plus(
        self,
        signature: Signature,
        theta: Array,
        source: str,
        criterion: float = math.nan,
        *,
        site: Array | None = None,
        call: int = 0,
        level: str = "fine",
    ) -> "Batch":
        """With a run of one of the model's calls, or at another `site`. The step's criterion is its first run's."""
        site = signature.sites[call] if site is None else site
        request = Request(signature.name, theta, site, source, level, member=signature.member_of(call))
        return self.including(signature, request, criterion)

    def including(self, signature: Signature, request: Request, criterion: float = math.nan) -> "Batch":
        criterion = self.criterion if self.requests else float(criterion)
        left = self.left - signature.price(request.level)
        room = {name: count - (name == signature.name) for name, count in self.room.items()}
        return replace(self, left=left, room=room, requests=(*self.requests, request), criterion=criterion)

    def of(self, table: Table) -> list[Request]:
        return [request for request in self.requests if request.simulator == table.signature.name]

    def planned(self, table: Table) -> Query:
        """A simulator's runs that are pending, or in this batch."""
        return table.domain.query([*table.pending, *self.of(table)])

    def fantasized(self, fit: Fit) -> Suite:
        """The emulators as they would be if all planned runs came out as predicted."""
        pairs = zip(fit.suite, fit.tables, strict=True)
        return Suite([block.emulator.fantasize(self.planned(table)) for block, table in pairs])


@dataclass(frozen=True)
class Stateless:
    """The state of a policy that needs none."""


class Policy(ABC):
    """Chooses the runs that follow the start. It keeps nothing itself.

    Its `State` is a frozen dataclass of JSON values with defaults, which is stored with each step's runs.
    """

    State: ClassVar[type[Any]] = Stateless
    starts_locally = False
    """Whether the start may be just enough runs for a Jacobian at the prior's median."""
    starts_at_all_sites = False
    """Whether a pointwise simulator's initial design runs every site at each of its θ."""

    def check(self, layout: Layout) -> None:  # noqa: B027
        """Raise ValueError if the policy does not suit these simulators."""

    @abstractmethod
    def propose(self, rng: np.random.Generator, state: Any, fit: Fit, batch: Batch) -> tuple[Batch, Any]:
        """The batch filled up, and the next state. Runs past the budget wait for a later step."""

    def has_searched(self, state: Any, fit: Fit) -> bool:
        """Whether the design has looked for other basins, without which `tol` does not stop it."""
        return math.isnan(fit.stray_mass) or fit.stray_mass < settings.STRAY_TO_STOP
