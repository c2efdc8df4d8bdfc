"""Where to run a function of parameters whose posterior is known by its draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist, pdist
from scipy.stats import ortho_group

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.planner import Proposal
from pymc_adaptcal.design.table import Domain
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.chart import Chart
from pymc_adaptcal.spec.limits import MIN_RUNS
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import Request, Run, draw_seed
from pymc_adaptcal.spec.signature import Signature

_MAX_CANDIDATES = 4000
_SAME = 1e-6
"""Points closer than this, in posterior standard deviations, are one."""


class Progress(NamedTuple):
    """What the loop asks of an assessment. A forecast has no data, and so none of its figures."""

    ready: bool
    best_misfit: float = math.nan
    kl_estimate: float = math.nan
    stray_mass: float = math.nan


@dataclass(frozen=True, eq=False)
class Forecaster:
    """A planner for the loop. `draws` (S, width) are of the simulator's θ, and `scale` suits one run's.

    Its `plan` is one fixed sequence, so any number of runs can be made at once. The `earlier` runs of a store
    may have been made for another posterior. They count towards the `budget` only as far as they serve this one.
    """

    signature: Signature
    draws: Array
    scale: Scale
    seed: int
    budget: int
    earlier: Sequence[Run] = ()

    def assess(self, runs: Sequence[Run], memory: dict[str, Any]) -> Progress:
        return Progress(sum(run.status == "ok" for run in self.within(runs)) >= MIN_RUNS)

    def propose(self, runs: Sequence[Run], memory: dict[str, Any], n: int, *, limit: float, **_: Any) -> Proposal:
        old = {run.id for run in self.earlier}
        made = sum(run.status != "cancelled" and run.id not in old for run in runs)
        skipped = sum(run.status != "cancelled" for run in self.earlier)
        requests = []
        for place in range(made, min(made + min(n, int(limit)), len(self.plan))):
            request = Request(self.signature.name, self.plan.theta[place], self.plan.sites[place], "forecast")
            seed = draw_seed(np.random.default_rng([self.seed, skipped + place]))
            requests.append(replace(request, seed=seed) if self.signature.stochastic else request)
        return Proposal(requests, {}, math.nan)

    @cached_property
    def plan(self) -> Query:
        """The runs that are still to make."""
        runs = self._query(self.within(self.earlier))
        points = self._whitened(runs)
        fresh = self._fresh
        same = cdist(self._whitened(fresh), points) < _SAME
        if same.any(axis=0).all():
            return fresh[~same.any(axis=1)]
        # Runs for a narrower posterior crowd together, and a crowd counts as one.
        apart: list[int] = []
        for row, point in enumerate(points):
            if np.linalg.norm(points[apart] - point, axis=1).min(initial=np.inf) >= self._spacing / 2:
                apart.append(row)
        return self._farthest(runs, self.budget - len(apart))

    def within(self, runs: Sequence[Run]) -> list[Run]:
        """The runs that lie among the draws, and have known inputs that are still wanted."""
        runs = [run for run in runs if run.status != "cancelled" and np.isfinite(run.theta).all()]
        query = self._query(runs)
        points = self._whitened(query)
        near = cdist(points, self._whitened(self._candidates)).min(axis=1) <= max(self._reach, self._spacing / 2)
        # The chart is blind to directions in which the draws do not vary.
        on_chart = np.abs(self.chart.inverse(points) - self.scaled(query)).max(axis=1) < _SAME
        wanted = (query.sites[:, None] == self.signature.sites).all(axis=2).any(axis=1)
        return [run for run, kept in zip(runs, near & on_chart & wanted, strict=True) if kept]

    @cached_property
    def chart(self) -> Chart:
        """Members and sites form clusters, which no curve runs through."""
        return Chart.of(self.scaled(self._candidates), curved=not self.signature.rowwise)

    def scaled(self, query: Query) -> Array:
        return np.hstack([self.scale(query.theta), Scale.of_sites(self.signature.sites)(query.sites)])

    def _whitened(self, query: Query) -> Array:
        return self.chart(self.scaled(query))

    def _query(self, runs: Sequence[Run]) -> Query:
        return Domain(self.signature, self.draws).query(runs)

    @cached_property
    def _candidates(self) -> Query:
        """Some of the calls at some of the draws."""
        rng = np.random.default_rng([self.seed, 0, 0])
        calls = self.signature.calls
        return calls.query(rng.permutation(self.draws)[: max(_MAX_CANDIDATES // len(calls), 4)])

    @cached_property
    def _reach(self) -> float:
        """How far a draw may be from its nearest neighbour."""
        points = self._whitened(self._candidates)
        among = cdist(points[:300], points)
        return float(np.quantile(np.where(among > 0, among, np.inf).min(axis=1), 0.99))

    @cached_property
    def _start(self) -> Query:
        """The centre, then opposite pairs along random axes, as far out as a typical draw.

        The mean over the pairs is exact for a cubic, and their differences give slopes free of curvature. A
        point that would lie apart from the draws, as between two modes, moves to the nearest draw.
        """
        pool = self._candidates
        k = self.chart.rank
        points = self._whitened(pool)
        if self.signature.rowwise:
            return pool[[np.linalg.norm(points, axis=1).argmin()]]
        axes = ortho_group.rvs(k, random_state=np.random.default_rng([self.seed, 0, 1])) if k > 1 else np.ones((1, 1))
        theta = self.scale.inverse(self.chart.inverse(np.sqrt(k) * np.vstack([np.zeros(k), axes, -axes])))
        theta = theta.clip(pool.theta.min(axis=0), pool.theta.max(axis=0))
        distances = cdist(self._whitened(Query.fine(theta)), points)
        off_chart = np.abs(self.chart.inverse(self.chart(self.scale(theta))) - self.scale(theta)).max(axis=1) >= _SAME
        apart = (distances.min(axis=1) > self._reach) | off_chart
        theta[apart] = pool.theta[distances.argmin(axis=1)[apart]]
        return Query.fine(theta[np.sort(np.unique(theta, axis=0, return_index=True)[1])])

    @cached_property
    def _fresh(self) -> Query:
        """The design for an empty store."""
        return Query.joined([self._start, self._farthest(self._start, self.budget - len(self._start))])[: self.budget]

    @cached_property
    def _spacing(self) -> float:
        """The least distance between two of its runs."""
        return float(pdist(self._whitened(self._fresh)).min())

    def _farthest(self, made: Query, count: int) -> Query:
        """Each time the draw that is farthest from all runs, outliers apart."""
        points = self._whitened(self._candidates)
        radii = np.linalg.norm(points, axis=1)
        gaps = cdist(points, self._whitened(made)).min(axis=1) * (radii <= np.quantile(radii, 0.99))
        chosen: list[int] = []
        while len(chosen) < count and gaps.max() > _SAME:
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        return self._candidates[chosen]
