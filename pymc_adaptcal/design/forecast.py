"""Runs, and an emulator, for a function of parameters whose posterior is known by its draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import ortho_group

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.planner import Proposal
from pymc_adaptcal.design.table import Domain, Table
from pymc_adaptcal.emulator import GP, Emulator, Training
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.chart import Chart
from pymc_adaptcal.spec.limits import MIN_RUNS, check_size
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import Request, Run, draw_seed
from pymc_adaptcal.spec.signature import Part, Signature

_MAX_CANDIDATES, _CHUNK = 4000, 2000
_SPAN = 8.0
"""The emulator's unit of length, in posterior standard deviations."""


class Progress(NamedTuple):
    """What the loop asks of an assessment. A forecast has no data, and so none of its figures."""

    ready: bool
    best_misfit: float = math.nan
    kl_estimate: float = math.nan
    stray_mass: float = math.nan


class Forecast(NamedTuple):
    """Flat outputs (S, size) on the emulated scale. In units of each one's standard deviation, the emulator's
    `error` at a draw, and the `shift` that it may cause in the mean."""

    values: Array
    error: Array
    shift: Array


@dataclass(frozen=True, eq=False)
class Forecaster:
    """A planner for the loop. `draws` (S, width) are of the simulator's θ, and `scale` suits one run's.

    Its design is one fixed sequence, so any number of runs can be made at once.
    """

    signature: Signature
    draws: Array
    scale: Scale
    seed: int

    def check_size(self, n_runs: int) -> None:
        check_size(self.signature, n_runs)

    def assess(self, runs: Sequence[Run], memory: dict[str, Any]) -> Progress:
        return Progress(sum(run.status == "ok" for run in runs) >= MIN_RUNS)

    def propose(
        self, runs: Sequence[Run], memory: dict[str, Any], n: int, *, limit: float, budget: float, tol: None = None
    ) -> Proposal:
        first, requests = sum(run.status != "cancelled" for run in runs), []
        design = self._design(int(budget))
        for place in range(first, min(first + min(n, int(limit)), len(design))):
            seed = draw_seed(np.random.default_rng([self.seed, place]))
            request = Request(self.signature.name, design.theta[place], design.sites[place], "forecast")
            requests.append(replace(request, seed=seed) if self.signature.stochastic else request)
        return Proposal(requests, {}, math.nan)

    def forecast(self, runs: Sequence[Run], rng: np.random.Generator) -> Forecast:
        """Each draw gets an error of its own, and a realisation's scatter if there is any."""
        (chart, emulator), (count, calls) = self._best_emulator(runs), (len(self.draws), len(self.signature.calls))
        basis, u = emulator.basis, chart(self._scaled(self.signature.calls.query(self.draws)))
        values, relative = np.empty((len(u), len(basis.offset))), np.empty(len(u))
        for start in range(0, len(u), _CHUNK):
            rows = slice(start, start + _CHUNK)
            query = Query.fine(u[rows])
            relative[rows] = emulator.variance(query) + (0.0 if emulator.run_scatter else emulator.nugget)
            components = rng.normal(emulator.mean(query), np.sqrt(np.outer(relative[rows], emulator.variances)))
            if emulator.scatter:
                noise = rng.standard_normal((len(query), 1, emulator.scatter.rank))
                components += np.vecdot(emulator.scatter.root(query.theta), noise)
            values[rows] = rng.normal(components @ basis.vectors + basis.offset, np.sqrt(basis.leftover))
        outputs, sizes = values.reshape(count, calls, -1), emulator.variances @ basis.vectors**2
        some = u.reshape(count, calls, -1)[:: 1 + count // max(20, 1000 // calls)].swapaxes(0, 1)
        covs = [emulator.cross_cov(Query.fine(own), Query.fine(own)) for own in some]
        common = [max(cov.sum() - cov.trace(), 0.0) / (cov.size - len(cov)) for cov in covs]
        spread = np.where(outputs.std(axis=0) > 1e-12 * np.abs(basis.offset), outputs.std(axis=0), np.inf)
        claimed = np.outer(relative.reshape(count, calls).mean(axis=0), sizes) + basis.leftover
        # So few runs can be overfitted. Leaving one out would count scatter, or the loss of a member's only run.
        checked = not emulator.run_scatter and not self.signature.rowwise
        found = ((emulator.leave_one_out().errors @ basis.vectors) ** 2).mean(axis=0) if checked else 0.0
        error = np.sqrt(np.maximum(claimed, found)) / spread
        flat = outputs[:, self.signature.site_index].reshape(count, -1)
        return Forecast(flat, error, np.sqrt(np.outer(common, sizes)) / spread)

    @property
    def rank(self) -> int:
        """The number of directions in which the runs' inputs vary."""
        return self._chart.rank

    @cached_property
    def _candidates(self) -> Query:
        """Some of the calls at some of the draws."""
        calls, rng = self.signature.calls, np.random.default_rng([self.seed, 0, 0])
        return calls.query(rng.permutation(self.draws)[: max(_MAX_CANDIDATES // len(calls), 4)])

    @cached_property
    def _chart(self) -> Chart:
        """Members and sites form clusters, which no curve runs through."""
        return Chart.of(self._scaled(self._candidates), curved=not self.signature.rowwise)

    def _scaled(self, query: Query) -> Array:
        return np.hstack([self.scale(query.theta), Scale.of_sites(self.signature.sites)(query.sites)])

    def _whitened(self, query: Query) -> Array:
        return self._chart(self._scaled(query))

    @cached_property
    def _start(self) -> Query:
        """The centre, then opposite pairs along random axes, as far out as a typical draw.

        The mean over the pairs is exact for a cubic, and their differences give slopes free of curvature. A
        point that would lie apart from the draws, as between two modes, moves to the nearest draw.
        """
        pool, k = self._candidates, self.rank
        points = self._whitened(pool)
        if self.signature.rowwise:
            return pool[[np.linalg.norm(points, axis=1).argmin()]]
        axes = ortho_group.rvs(k, random_state=np.random.default_rng([self.seed, 0, 1])) if k > 1 else np.ones((1, 1))
        theta = self.scale.inverse(self._chart.inverse(np.sqrt(k) * np.vstack([np.zeros(k), axes, -axes])))
        theta = theta.clip(pool.theta.min(axis=0), pool.theta.max(axis=0))
        distances, among = cdist(self._whitened(Query.fine(theta)), points), cdist(points[:300], points)
        apart = distances.min(axis=1) > np.quantile(np.where(among > 0, among, np.inf).min(axis=1), 0.99)
        theta[apart] = pool.theta[distances.argmin(axis=1)[apart]]
        return Query.fine(theta[np.sort(np.unique(theta, axis=0, return_index=True)[1])])

    def _design(self, count: int) -> Query:
        """The start, and then each time the draw that is farthest from all runs, outliers apart."""
        points = self._whitened(self._candidates)
        chosen: list[int] = []
        radii = np.linalg.norm(points, axis=1)
        gaps = cdist(points, self._whitened(self._start)).min(axis=1) * (radii <= np.quantile(radii, 0.99))
        while len(self._start) + len(chosen) < count and gaps.any():
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        return Query.joined([self._start, self._candidates[chosen]])

    def _best_emulator(self, runs: Sequence[Run]) -> tuple[Chart, Emulator]:
        """A scenario like the data is simplest along the posterior's bends, and one unlike them may be simplest
        in the parameters themselves. Leave-one-out errors decide."""
        table, fits = Table(Domain(self.signature, self.draws), runs), []
        for chart in [self._chart, replace(self._chart, bends={})][: 1 + bool(self._chart.bends)]:
            emulator = self._emulator(table, chart)
            errors = emulator.leave_one_out().errors @ emulator.basis.vectors
            fits.append((np.log((errors**2).sum(axis=0) + 1e-300).sum(), chart, emulator))
        return min(fits, key=lambda fit: fit[0])[1:]

    def _emulator(self, table: Table, chart: Chart) -> Emulator:
        """Of one run, in the chart's coordinates. It has a linear trend if the runs can fix one."""
        ours, k, inputs = self.signature, chart.rank, Query.fine(chart(self._scaled(table.inputs)))
        parts = {key: Part((span.stop - span.start,)) for key, span in ours.spans.items() if key} or None
        signature = Signature(ours.name, {"u": (k,)}, (ours.run_size,), outputs=parts, stochastic=ours.stochastic)
        scale = Scale(np.zeros(k, bool), np.zeros(k), np.full(k, _SPAN))
        noise, excess = np.full(ours.run_size, np.inf), np.zeros(len(inputs))
        method = GP(trend="linear" if len(inputs) > k + 1 else "constant", focus=False)
        return method.fit(Training(signature, scale, table.ids, inputs, table.outputs, noise, excess))[0]
