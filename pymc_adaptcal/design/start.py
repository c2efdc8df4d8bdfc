"""The start, local or space-filling, and runs that fill the space while the emulators have nothing to go on."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit, Unready
from pymc_adaptcal.design.initial import maximin
from pymc_adaptcal.design.policy import Batch
from pymc_adaptcal.design.problem import Problem
from pymc_adaptcal.design.stopping import uncovered
from pymc_adaptcal.design.table import Domain, Table
from pymc_adaptcal.posterior.copula import copula_quantiles
from pymc_adaptcal.spec.limits import MIN_RUNS
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.spec.signature import Signature

INITIAL = "initial"
Plan = list[list[int]]
"""For each simulator, the size of its initial design, and how many of those runs have been handed out."""


@dataclass(frozen=True)
class Start:
    """`initial` is the user's size for each simulator. Sites are the field's if `restricted`.

    If `local`, runs that have a misfit of their own start with just enough for a Jacobian at the prior's median.
    """

    initial: int | None
    restricted: bool
    all_sites: bool
    local: bool = False

    def size(self, problem: Problem, table: Table) -> int:
        signature = table.signature
        p = signature.n_params
        n_calls, d = signature.sites.shape
        if self.initial:
            return self.initial
        if self._has_slopes(signature):
            return MIN_RUNS
        if self._is_local(problem):
            return p + 1
        whole = self.all_sites or not signature.rowwise
        size = (2 * p + 2) * n_calls if whole else 3 * (p + (min(d, 3) if signature.members else d))
        # A dear simulator keeps its runs until cheaper ones have narrowed the posterior.
        prices = [own.price(own.first_level) for own in problem.layout.signatures]
        share = (
            min(prices) / signature.price(signature.first_level) if len(prices) > 1 and not signature.stochastic else 1
        )
        return min(size, max(math.ceil(size * share), settings.DEAR_START))

    def propose(
        self, rng: np.random.Generator, plan: Plan, fit: Fit | Unready, batch: Batch, budgeted: bool
    ) -> tuple[Batch, Plan]:
        """What is left of the initial designs, all at once if `budgeted`. The batch is empty once the start is over."""
        plan = plan or self._plan(fit, batch, budgeted)
        after = []
        for table, (size, used) in zip(fit.tables, plan, strict=True):
            if used < size:
                design, calls = self._design(fit.problem, table.domain, size)
            signature = table.signature
            level = table.signature.first_level
            while used < size and batch.affords(signature, level) and (budgeted or len(batch) < batch.size):
                theta = design.theta[used]
                site = design.sites[used]
                batch = batch.plus(signature, theta, INITIAL, site=site, call=calls[used], level=level)
                used += 1
            after.append([size, used])
        needy = [table for table in fit.tables if batch.of(table) or self._needs_filling(table, fit)]
        while len(batch) < batch.size and (
            needy := [t for t in needy if batch.affords(t.signature, t.signature.first_level)]
        ):
            table = min(needy, key=lambda t: (len(t.made) + len(batch.of(t))) * t.signature.cost)
            theta, call, _ = in_a_gap(batch, table, rng, settings.START_DRAWS)
            batch = batch.plus(table.signature, theta, INITIAL, call=call, level=table.signature.first_level)
        return batch, after

    def _is_local(self, problem: Problem) -> bool:
        return self.local and problem.runs_have_misfits and bool(settings.FIRST_STEP)

    def _has_slopes(self, signature: Signature) -> bool:
        """Whether the start needs only two runs: one for its Jacobian, and one a short step away to check that."""
        return self.local and signature.has_jacobian(signature.first_level) and not signature.pointwise

    def _plan(self, fit: Fit | Unready, batch: Batch, budgeted: bool) -> Plan:
        sizes = [max(self.size(fit.problem, table) - _count(table, table.ok), 0) for table in fit.tables]
        # Filling the last batch takes no more time, and with whole outputs it often saves a later one.
        spare = -sizes[0] % batch.size
        if (
            not self.initial
            and fit.problem.layout.single_call
            and (self._is_local(fit.problem) or spare <= sizes[0] / 3)
        ):
            sizes[0] += spare
        cost = sum(
            size * table.signature.price(table.signature.first_level)
            for size, table in zip(sizes, fit.tables, strict=True)
        )
        # Several simulators leave half of the budget for the runs that only the data can place.
        room = batch.left if self.initial or len(sizes) == 1 else batch.left / 2
        if budgeted and cost > room:
            sizes = [min(size, max(math.floor(size * room / cost + 1e-9), MIN_RUNS)) for size in sizes]
        return [[size, 0] for size in sizes]

    def _needs_filling(self, table: Table, fit: Fit | Unready) -> bool:
        """Whether the start was cut short or has failed, or has left the emulator nothing to go on."""
        size = self.size(fit.problem, table)
        usable = _count(table, [*table.ok, *table.pending])
        if not fit.ready:
            return len(table.ok) < MIN_RUNS
        if self._has_slopes(table.signature) and not fit.emulators[table.signature.name].uses_jacobians:
            size = max(size, table.signature.n_params + 1)
        if len(fit.tables) == 1 and (len(table.made) < size or usable < min(size, table.signature.n_params + 2)):
            return True
        return fit.flat or table in uncovered(fit)

    def _design(self, problem: Problem, domain: Domain, size: int) -> tuple[Query, Array]:
        """The runs, and the call that each is for."""
        rng = np.random.default_rng([problem.seed, 1])
        signature = domain.signature
        p = signature.n_params
        sites = signature.sites
        own_draws = domain.draws[:, signature.calls.index[0]]

        def quantiles(unit: Array) -> Array:
            return problem.prior.quantiles(unit) if problem.runs_have_points else copula_quantiles(own_draws, unit)

        if self._is_local(problem) or self._has_slopes(signature):
            axes = np.linalg.qr(rng.standard_normal((p, p))).Q * rng.choice([-1.0, 1.0], p)
            axes = axes[:, :1] / 3 if self._has_slopes(signature) else axes
            unit = ndtr(np.vstack([np.zeros(p), settings.FIRST_STEP * axes.T]))[:size]
            # Runs at middling distances show the first descent its curvature. Further ones scout.
            for end, share in ((min(size, settings.NEAR_START * (p + 1)), settings.NEAR_SHARE), (size, 1.0)):
                if end > len(unit):
                    unit = np.vstack([unit, 0.5 + share * (maximin(end - len(unit), p, rng)[0] - 0.5)])
            return Query.fine(quantiles(unit), sites[:1].repeat(size, axis=0)), np.zeros(size, int)
        if not signature.rowwise or self.all_sites:
            theta = quantiles(maximin(-(-size // len(sites)), p, rng)[0])
            calls = np.tile(np.arange(len(sites)), len(theta))
            return Query.fine(theta.repeat(len(sites), axis=0), sites[calls]), calls
        if not signature.calls.shared:
            unit = maximin(size, p, rng)[0]
            calls = np.resize(rng.permutation(len(sites)), size)
            draws = (domain.draws[:, signature.calls.index[call]] for call in calls)
            theta = np.vstack([copula_quantiles(own, row[None]) for own, row in zip(draws, unit, strict=True)])
            return Query.fine(theta, sites[calls]), calls
        unit, chosen = maximin(size, p, rng, sites, self.restricted or bool(signature.members))
        return Query.fine(quantiles(unit), np.asarray(chosen)), cdist(chosen, sites).argmin(axis=1)


def _count(table: Table, runs: list[Run]) -> int:
    return sum(run.level == table.signature.first_level for run in runs)


def in_a_gap(
    batch: Batch, table: Table, rng: np.random.Generator, count: int, enough: float = 1.0, call: int | None = None
) -> tuple[Array, int, float]:
    """Of `count` prior draws, the one that lies furthest from all runs and is likely to succeed: θ, call and gap.

    Gaps past their quantile `enough` count alike. Unless a `call` is given, each draw is for a random one.
    """
    domain = table.domain
    calls = table.signature.calls
    draws = domain.draws[rng.integers(len(domain.draws), size=count)]
    which = rng.integers(len(calls), size=count) if call is None else np.full(count, call)
    coarse = np.full(count, table.signature.first_level == "coarse")
    candidates = Query(np.take_along_axis(draws, calls.index[which], axis=1), calls.sites[which], coarse)
    taken = domain.scaled(domain.query([*table.made, *batch.of(table)]))
    gaps = cdist(domain.scaled(candidates), taken).min(axis=1, initial=1e3)
    scores = np.minimum(gaps, np.quantile(gaps, enough)) * table.feasibility(candidates)
    best = np.argmax(scores)
    return candidates.theta[best], int(which[best]), float(scores[best])
