"""The runs of each simulator as arrays, and what follows from them without an emulator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.feasibility import Feasibility
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.emulator.gaps import Filled, roughly_filled
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.limits import MIN_RUNS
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
        return Scale.of_prior(self.run_draws)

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


class Table:
    """One simulator's runs. `ids`, `inputs`, `outputs` and `jacobians` are of those that succeeded, listed in `ok`.

    A `pilot` emulator of the same runs fills the gaps that they left, which otherwise get a rough value. It also
    corrects the coarse runs' outputs. Those runs are left out if the signature has no coarse level.
    """

    def __init__(self, domain: Domain, runs: Sequence[Run], pilot: Emulator | None = None) -> None:
        self.domain = domain
        self.signature = domain.signature
        self._pilot = pilot
        own = [run for run in runs if run.simulator == self.signature.name and run.status != "cancelled"]
        self.made = [run for run in own if self.signature.coarse or run.level == "fine"]
        """The runs that have ended or will."""
        self.ok = [run for run in self.made if run.status == "ok"]
        if sum(run.level == "coarse" for run in self.ok) < MIN_RUNS:
            self.ok = [run for run in self.ok if run.level == "fine"]
        self.pending = [run for run in self.made if run.status == "pending"]
        self.ids = np.array([run.id for run in self.ok], int)
        self.inputs = domain.query(self.ok)

    @property
    def returned(self) -> Array:
        """(M, m), on the emulated scale, with no gaps."""
        return self._filled.outputs

    @cached_property
    def outputs(self) -> Array:
        """`returned`, but what the fine simulator is expected to give where a run was coarse."""
        if not self._pilot or not self.inputs.coarse.any():
            return self.returned
        corrected = self._pilot.corrected(self.inputs, self.returned)
        return np.where(self.inputs.coarse[:, None], corrected, self.returned)

    @property
    def gap_variances(self) -> Array | None:
        """Those of `outputs`, which are zero but in the gaps."""
        return self._filled.variances if self._pilot and self.gaps.any() else None

    @cached_property
    def gaps(self) -> Array:
        """Which of `outputs` the runs left out."""
        if not any(np.isnan(np.asarray(run.output)).any() for run in self.ok):
            return np.zeros((len(self.ok), 0), bool)
        return np.array([np.isnan(np.asarray(run.output)).ravel() for run in self.ok])

    @property
    def jacobians(self) -> Array | None:
        """(M, m, p), on the emulated scale, with NaN for a run that has none."""
        return self._filled.jacobians

    @cached_property
    def _filled(self) -> Filled:
        outputs = self.signature.emulated(np.reshape([run.output for run in self.ok], (len(self.ok), -1)))
        outputs.clip(-_LARGEST, _LARGEST, out=outputs)
        jacobians = self._jacobians(outputs)
        if not self.gaps.any():
            return Filled(outputs, np.zeros((len(outputs), 0)), jacobians)
        return self._pilot.filled(self.ids, outputs, jacobians) if self._pilot else roughly_filled(outputs, jacobians)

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
        if statuses.count("ok") > 5 * (p + 1) and not np.ptp(self.returned[self.inputs.coarse], axis=0).any():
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
        u, draws = map(self.domain.scale, (self.domain.query(self.made).theta, self.domain.run_draws[:512]))
        margin = settings.UNCOVERED_MARGIN
        return ((draws < u.min(axis=0) - margin) | (draws > u.max(axis=0) + margin)).mean(axis=0)
