"""One call of a simulator as a calibration of its own, with every other call held at the main mode.

That gives each of its runs a misfit, whatever the model's shape. Where the model makes one call, nothing is held.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.problem import Problem
from pymc_adaptcal.design.ranking import RULED_OUT, excess_over
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.emulator import Emulator, Hyperparameters, Suite, Training
from pymc_adaptcal.posterior.likelihood import Likelihood, surrogate_likelihood
from pymc_adaptcal.posterior.prior import Prior
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True, eq=False)
class Slice:
    """`rows` are the table's runs with the known inputs of `call`. `prior` and `observation` are of one run's θ and
    output, and `columns` are that θ's entries in the model's."""

    problem: Problem
    table: Table
    emulator: Emulator
    call: int
    columns: Array
    prior: Prior
    observation: Observation

    @classmethod
    def of(cls, problem: Problem, table: Table, likelihood: Likelihood, mode: Array) -> "Slice":
        """Of the call that the data say most about. Among members like that, the one that fits worst at θ = `mode`."""
        (block,) = [block for block in likelihood.suite if block.emulator.signature.name == table.signature.name]
        calls = table.signature.calls
        layout = problem.layout
        if layout.single_call:
            return cls(problem, table, block.emulator, 0, calls.index[0], problem.prior, likelihood.observation)
        weights = np.bincount(layout.owners, likelihood.observation.precision)[block.calls]
        alike = (calls.sites == calls.sites[weights.argmax()]).all(axis=1)
        misfits = (likelihood.by_call(mode).residuals[block.calls] ** 2).sum(axis=1)
        call = int(np.where(alike, misfits, -1.0).argmax())
        columns = block.columns.start + calls.index[call]
        observation = _given_the_others(likelihood, mode, block.calls.start + call, columns, table.signature.run_size)
        return cls(problem, table, block.emulator, call, columns, problem.marginal(columns), observation)

    @property
    def site(self) -> Array:
        return self.table.signature.sites[self.call]

    def query(self, theta: Array) -> Query:
        """Fine runs of this call at θ (C, p)."""
        return Query.fine(theta, np.tile(self.site, (len(theta), 1)))

    @cached_property
    def rows(self) -> Array:
        return np.flatnonzero((self.table.inputs.sites == self.site).all(axis=1))

    @cached_property
    def theta(self) -> Array:
        return self.table.inputs.theta[self.rows]

    @cached_property
    def points(self) -> Array:
        steps = groupby((self.table.ok[row] for row in self.rows), lambda run: run.step)
        return np.vstack([self.prior.locate_set(np.array([run.theta for run in runs])) for _, runs in steps])

    @cached_property
    def misfits(self) -> Array:
        return self.observation.misfit(self.table.outputs[self.rows], self.theta)

    @cached_property
    def penalties(self) -> Array:
        """Minus twice each run's log prior."""
        return np.minimum(-2.0 * self.prior.log_density_at(self.points, self.theta), RULED_OUT)

    @property
    def costs(self) -> Array:
        return self.misfits + self.penalties

    def local_likelihood(self, kept: Array, start: int, hyperparameters: Hyperparameters) -> Likelihood:
        """From an emulator of only the runs in the mask `kept`, focused on the run `start`.

        They are too few to learn hyperparameters, correct a coarse model or check Jacobians, so they take what all runs
        have shown.
        """
        table = self.table
        filled = table.filled
        rows = self.rows
        sloped = self.emulator.uses_jacobians and not table.inputs.coarse.any()
        jacobians = filled.jacobians[rows] if sloped and filled.jacobians is not None else None
        signature = Signature("local", table.signature.parameters, (table.signature.run_size,), jacobian=sloped)
        with np.errstate(divide="ignore"):
            noise = self.observation.precision**-0.5
        runs = Training(
            signature,
            table.domain.scale,
            table.ids[rows],
            Query.fine(self.theta),
            table.outputs[rows],
            noise,
            excess_over(start, self.misfits, self.penalties),
            self.misfits[start],
            jacobians,
            None if filled.variances is None else filled.variances[rows],
        )
        emulator, _ = self.problem.method.fit(runs.only(np.flatnonzero(kept)), hyperparameters, optimize=False)
        return surrogate_likelihood(Suite([emulator]), self.observation)


def _given_the_others(likelihood: Likelihood, theta: Array, call: int, columns: Array, size: int) -> Observation:
    """The data as an observation of one call's output, of this `size`. The others are as predicted at θ."""
    whole = likelihood.observation
    suite = likelihood.suite
    own = np.flatnonzero(suite.layout.owners == call)
    others = suite.expand(suite.mean(theta[None]))
    held = theta[None].copy()
    others[:, own] = 0.0
    held[:, columns] = 0.0

    def whiten(outputs: Array) -> Array:
        flat = np.zeros((len(outputs), suite.layout.size))
        flat[:, own] = np.tile(outputs, len(own) // size)  # Several rows of the output may share a call.
        return whole.whiten(flat)

    return replace(
        whole,
        data=whole.residuals(others, held)[0],
        whiten=whiten,
        precision=whole.precision[own].reshape(-1, size).sum(axis=0),
        direct_jacobian=None if whole.direct_jacobian is None else whole.direct_jacobian[columns],
    )
