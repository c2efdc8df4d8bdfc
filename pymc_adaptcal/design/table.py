"""The runs of each simulator as arrays, and what follows from them without an emulator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.feasibility import Feasibility
from pymc_adaptcal.emulator import Training
from pymc_adaptcal.emulator.gaps import Filled, roughly_filled
from pymc_adaptcal.emulator.geometry import Geometry
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.limits import MIN_RUNS, is_field
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import Request, Run
from pymc_adaptcal.spec.signature import Signature

_LARGEST = 1e60
"""A solver that has blown up may return numbers whose squares overflow."""


@dataclass(frozen=True, eq=False)
class Domain:
    """Where a simulator may be run. `draws` (S, width) are of its θ under the prior."""

    signature: Signature
    draws: Array

    @cached_property
    def run_draws(self) -> Array:
        """As many draws (S, p) of one run's θ, taking the calls in turn."""
        index = self.signature.calls.index
        return np.take_along_axis(self.draws, index[np.arange(len(self.draws)) % len(index)], axis=1)

    @cached_property
    def scale(self) -> Scale:
        return self.geometry.scale if self.geometry else Scale.of_prior(self.run_draws)

    @cached_property
    def geometry(self) -> Geometry | None:
        return Geometry(self.signature, self.draws) if is_field(self.signature) else None

    @cached_property
    def without_coarse(self) -> "Domain":
        return Domain(replace(self.signature, coarse=None), self.draws)

    def scaled(self, query: Query) -> Array:
        return np.hstack([self.scale(query.theta), Scale.of_sites(self.signature.sites)(query.sites)])

    def query(self, runs: Sequence[Run | Request]) -> Query:
        p = self.signature.n_params
        d = self.signature.sites.shape[1]
        sites = np.reshape([run.site for run in runs], (len(runs), d)) if d else np.empty((len(runs), 0))
        coarse = np.array([run.level == "coarse" for run in runs], bool)
        return Query(np.reshape([run.theta for run in runs], (len(runs), p)), sites, coarse)


class RunList:
    """One simulator's runs as they were recorded. `ids` and `inputs` are of those that succeeded, listed in `ok`.

    Coarse runs are left out if the signature has no coarse level.
    """

    def __init__(self, domain: Domain, runs: Sequence[Run]) -> None:
        self.domain = domain
        self.signature = domain.signature
        own = [run for run in runs if run.simulator == self.signature.name and run.status != "cancelled"]
        self.made = [run for run in own if self.signature.coarse or run.level == "fine"]
        """The runs that have ended or will."""
        self.ok = [run for run in self.made if run.status == "ok"]
        if sum(run.level == "coarse" for run in self.ok) < MIN_RUNS:
            self.ok = [run for run in self.ok if run.level == "fine"]
        self.pending = [run for run in self.made if run.status == "pending"]
        self.ids = np.array([run.id for run in self.ok], int)
        self.inputs = domain.query(self.ok)

    def recorded(self) -> tuple[Array, Array | None]:
        """The outputs (M, m) and Jacobians (M, m, p) on the emulated scale, with NaN for what a run left out."""
        shape = len(self.ok), self.signature.run_size
        outputs = self.signature.emulated(np.reshape([run.output for run in self.ok], shape))
        outputs.clip(-_LARGEST, _LARGEST, out=outputs)
        return outputs, self._jacobians(outputs)

    @cached_property
    def rough(self) -> Filled:
        """What is `recorded`, with a rough value in each gap, and no variance for it."""
        outputs, jacobians = self.recorded()
        if self.gaps.any():
            outputs, _, jacobians = roughly_filled(outputs, jacobians)
        return Filled(outputs, None, jacobians)

    def training(self, values: Filled, excess: Array, precision: Array | None = None, misfit: float = 0.0) -> Training:
        """For an emulator of these runs. `precision` is the observation's at this simulator's outputs, if known."""
        size = self.signature.run_size
        with np.errstate(divide="ignore"):
            noise = np.full(size, np.inf) if precision is None else precision.reshape(-1, size).mean(axis=0) ** -0.5
        described = self.signature, self.domain.scale, self.ids, self.inputs
        unknown = None if precision is None else self._unknown(precision.reshape(-1, size) > 0)
        optional = values.jacobians, values.variances, unknown
        return Training(*described, values.outputs, noise, excess, misfit, *optional, geometry=self.domain.geometry)

    def _unknown(self, observed: Array) -> Array | None:
        """The added runs' gaps in what is `observed` at their site. Another run's gap is the simulator's own."""
        added = np.array([run.cost == 0 for run in self.ok])
        if not self.gaps[added].any():
            return None
        sites = self.signature.calls.sites[self.signature.site_index]
        same_site = (self.inputs.sites[:, None] == sites).all(axis=2)
        same_site[~same_site.any(axis=1)] = True
        return self.gaps & added[:, None] & (same_site @ observed)

    @cached_property
    def gaps(self) -> Array:
        """Which outputs the runs left out."""
        if not any(np.isnan(np.asarray(run.output)).any() for run in self.ok):
            return np.zeros((len(self.ok), 0), bool)
        return np.array([np.isnan(np.asarray(run.output)).ravel() for run in self.ok])

    def _jacobians(self, outputs: Array) -> Array | None:
        if not self.signature.any_jacobian:
            return None
        logged = self.signature.logged
        values = np.full((*outputs.shape, self.signature.n_params), np.nan)
        for row, run in enumerate(self.ok):
            if run.jacobian is not None and self.signature.has_jacobian(run.level):
                values[row] = run.jacobian.reshape(values.shape[1:])
        values[:, logged] /= np.exp(outputs[:, logged, None])
        return values

    @property
    def coarse_fails(self) -> bool:
        """Whether the coarse model has failed or stood still well beyond the start, or failed in most of many runs."""
        statuses = [run.status for run in self.made if run.level == "coarse"]
        p = self.signature.n_params
        if statuses.count("ok") > 5 * (p + 1) and not np.ptp(self.rough.outputs[self.inputs.coarse], axis=0).any():
            return True
        return statuses.count("failed") > p + 4 * (1 + statuses.count("ok"))

    def feasibility(self, candidates: Query) -> Array:
        """The probability that each would succeed. A failure at one level says nothing of the other."""
        chances = np.ones(len(candidates))
        inputs = self.domain.scaled(candidates)
        for coarse, model in self._feasibilities.items():
            chances[candidates.coarse == coarse] = model(inputs[candidates.coarse == coarse])
        return chances

    @cached_property
    def _feasibilities(self) -> dict[bool, Feasibility]:
        finished = [run for run in self.made if run.finished]
        query = self.domain.query(finished)
        failed = np.array([run.status != "ok" for run in finished], bool)
        levels = {bool(coarse): query.coarse == coarse for coarse in np.unique(query.coarse[failed])}
        return {coarse: Feasibility(self.domain.scaled(query[rows]), failed[rows]) for coarse, rows in levels.items()}

    @cached_property
    def uncovered(self) -> Array:
        """For each parameter, the share of its prior that lies well beyond all runs."""
        u = self.domain.scale(self.domain.query(self.made).theta)
        draws = self.domain.scale(self.domain.run_draws[:512])
        margin = settings.UNCOVERED_MARGIN
        return ((draws < u.min(axis=0) - margin) | (draws > u.max(axis=0) + margin)).mean(axis=0)


class Table(RunList):
    """The runs with a value for every output. `filled` is what they returned, with the gaps filled. In `outputs`, a
    coarse run has what the fine simulator is expected to give."""

    def __init__(self, runs: RunList, filled: Filled, outputs: Array) -> None:
        super().__init__(runs.domain, runs.made)
        self.filled = filled
        self.outputs = outputs
