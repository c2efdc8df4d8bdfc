"""What a move of the default policy works on: the fit, the batch so far, and what earlier runs were for."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Self

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.policy import Batch
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.emulator import fine_runs_needed
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import Request, Run


class Purpose(StrEnum):
    """What a run is for. The value is shown as its `source`."""

    REPEAT = "repeat"
    REPLICATE = "replicate"
    DESCENT = "descent"
    SURROUND = "surround"
    ANCHOR = "anchor"
    PAIR = "pair"
    RIVAL = "rival"
    MIRROR = "mirror"
    SWEEP = "sweep"
    SCOUT = "scout"
    STRAY = "stray"
    RESTART = "restart"
    GAIN = "kl"
    WAVE = "wave"


SEARCHING = (Purpose.MIRROR, Purpose.SWEEP, Purpose.SCOUT, Purpose.STRAY, Purpose.RESTART)


@dataclass(frozen=True)
class Notes:
    """The default policy's state. It knows a run by a hash of its inputs, since a request has no id yet.

    `purposes` are of the runs that it chose. `parents` holds the id of the run that each sweep, adjusted mirror or
    step of a restart left from, and `dead_ends` the ids of runs from which a restart would gain nothing.
    """

    purposes: dict[str, str] = field(default_factory=dict)
    parents: dict[str, int] = field(default_factory=dict)
    dead_ends: list[int] = field(default_factory=list)

    @classmethod
    def of_sources(cls, runs: Sequence[Run]) -> Self:
        """As much as the runs themselves tell. That is for diagnostics: no policy reads a source."""
        return cls({_key(run): run.source for run in runs if run.source in set(Purpose)})

    def purpose(self, run: Run | Request) -> str | None:
        return self.purposes.get(_key(run))

    def parent(self, run: Run | Request) -> int | None:
        return self.parents.get(_key(run))

    def including(self, request: Request, purpose: Purpose, parent: int | None) -> Self:
        parents = self.parents if parent is None else self.parents | {_key(request): parent}
        return replace(self, purposes=self.purposes | {_key(request): purpose.value}, parents=parents)


def _key(run: Run | Request) -> str:
    site = b"" if run.site is None else run.site.tobytes()
    return f"{zlib.crc32(f'{run.simulator} {run.level}'.encode() + run.theta.tobytes() + site):x}"


@dataclass(frozen=True, eq=False)
class Turn:
    """A move takes one, and returns it with more runs. A `simulator` is its place among the fit's tables.

    It `is_served` once the runs under way are expected to resolve the known modes.
    """

    fit: Fit
    batch: Batch
    notes: Notes
    rng: np.random.Generator
    is_served: bool = False

    def runs(self, table: Table) -> list[Run | Request]:
        """A simulator's runs that have ended or will, this batch's included."""
        return [*table.made, *self.batch.of(table)]

    @cached_property
    def purposes(self) -> list[str | None]:
        """Of all runs in their order, this batch's included."""
        return self._purposes([run for run in self.fit.runs if run.status != "cancelled"])

    def is_under_way(self, purpose: Purpose) -> bool:
        return purpose in self._under_way

    @property
    def fit_places(self) -> int:
        """How many more runs can be under way for the known modes, and still teach much."""
        fit = self.fit
        taken = sum(purpose not in SEARCHING for purpose in self._under_way)
        return settings.FIT_PLACES * (fit.problem.layout.width + 1) - taken

    @cached_property
    def _under_way(self) -> list[str | None]:
        return self._purposes([run for run in self.fit.runs if run.status == "pending"])

    def levels(self, simulator: int) -> list[str]:
        """Those at which the simulator may be run now, the cheapest first."""
        fine = ["fine"] * self.batch.affords(self.fit.tables[simulator].signature)
        return ["coarse", *fine] if self._may_be_coarse(simulator) else fine

    def plus(
        self,
        purpose: Purpose,
        simulator: int,
        theta: Array,
        criterion: float = math.nan,
        *,
        call: int = 0,
        level: str | None = None,
        parent: int | None = None,
    ) -> Self:
        """With one more run, by default at the cheapest level where it is likely to succeed.

        A fine run is paired with its coarse counterpart, so that the two show the correction there.
        """
        table = self.fit.tables[simulator]
        signature = table.signature
        coarse = Request(signature.name, theta, signature.sites[call], purpose.value, "coarse")
        coarse = replace(coarse, member=signature.member_of(call))
        works = bool(signature.coarse) and table.feasibility(table.domain.query([coarse]))[0] > settings.COARSE_WORKS
        level = level or self.levels(simulator)[0 if works else -1]
        request = replace(coarse, level=level)
        if signature.coarse:
            coarse = replace(coarse, theta=self._counterpart(simulator, theta, call))
        request = coarse if level == "coarse" and purpose == Purpose.GAIN else request
        turn = self._including(table, request, purpose, criterion, parent)
        if level == "coarse" or not works or not turn._may_be_coarse(simulator):
            return turn
        if _key(coarse) in map(_key, turn.runs(table)):
            return turn
        return turn._including(table, replace(coarse, source=Purpose.PAIR.value), Purpose.PAIR)

    def plus_again(self, purpose: Purpose, simulator: int, row: int, criterion: float) -> Self:
        """With the table's run in `row` made once more. The notes keep what it was first for."""
        table = self.fit.tables[simulator]
        run = table.ok[row]
        site = table.inputs.sites[row]
        request = Request(run.simulator, run.theta, site, purpose.value, run.level, member=run.member)
        return replace(self, batch=self.batch.including(table.signature, request, criterion))

    def _counterpart(self, simulator: int, theta: Array, call: int) -> Array:
        """The θ of the coarse run that says most about a fine one, as nearly as the prior allows."""
        fit = self.fit
        block = self.fit.suite.blocks[simulator]
        (moved,) = block.emulator.counterpart(Query.fine(theta[None], block.emulator.signature.sites[[call]])).theta
        if np.array_equal(moved, theta):
            return theta
        whole = fit.modes[0].theta.copy()
        whole[block.columns] = moved
        return fit.prior.evaluate(fit.prior.locate(whole[None]))[1][0, block.columns]

    def _purposes(self, runs: list[Run]) -> list[str | None]:
        return [*map(self.notes.purpose, runs), *map(self.notes.purpose, self.batch.requests)]

    def _including(
        self, table: Table, request: Request, purpose: Purpose, criterion: float = math.nan, parent: int | None = None
    ) -> Self:
        batch = self.batch.including(table.signature, request, criterion)
        return replace(self, batch=batch, notes=self.notes.including(request, purpose, parent))

    def _may_be_coarse(self, simulator: int) -> bool:
        """Not once the coarse model is dropped, nor with the budget or the room that fine runs will need."""
        table = self.fit.tables[simulator]
        batch = self.batch
        signature = table.signature
        if not signature.coarse or self.fit.suite.blocks[simulator].emulator.findings.dropped:
            return False
        if not batch.affords(signature, "coarse"):
            return False
        if math.isinf(batch.left):
            return True
        owed = signature.cost * (fine_runs_needed(signature) - sum(run.level == "fine" for run in self.runs(table)))
        takes_what_is_owed = batch.left - signature.price("coarse") < owed <= batch.left + 1e-9
        return not takes_what_is_owed and batch.left / signature.cost + 1 <= batch.room.get(signature.name, math.inf)
