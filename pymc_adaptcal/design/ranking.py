"""The first stages of an assessment: a value for every output of every run, and how well each run fits.

That decides where the emulators must be accurate. Where it needs an emulator itself, a *pilot* serves: one with the
last step's hyperparameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.problem import Problem
from pymc_adaptcal.design.table import RunList, Table
from pymc_adaptcal.emulator import Emulator, Findings, Hyperparameters, Suite
from pymc_adaptcal.emulator.gaps import Filled
from pymc_adaptcal.posterior.likelihood import Likelihood, surrogate_likelihood
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.limits import MIN_RUNS
from pymc_adaptcal.spec.run import Run

RULED_OUT = 1e250
"""The cost of a run that the prior rules out."""


@dataclass(frozen=True)
class WarmStart:
    """What one assessment hands to the next, as JSON. The lists have an item for each simulator.

    `best` is a run's id, `point` the main mode's, and `moments` the particles' mean and covariance.
    `kl_estimate` is the higher of those before and after the last run. It steers no run, and only tells the
    diagnostics how new a low estimate is.
    """

    hyperparameters: list[Hyperparameters] = field(default_factory=list)
    excess: list[list[float]] = field(default_factory=list)
    best: int | None = None
    point: list[float] | None = None
    moments: list[list] | None = None
    kl_estimate: float = 0.0
    n_ok: int = 0
    nuisance: list[float] | None = None
    """The main mode's, if its observation only stands in for the likelihood."""
    other_modes: list[list[list[float]]] = field(default_factory=list)
    """The point and the nuisance parameters of each mode that has a likelihood of its own."""
    progress: list[float] = field(default_factory=list)
    """`last_progress`, which only tells the diagnostics whether the design has stalled."""

    def start(self, simulator: int) -> Hyperparameters | None:
        return self.hyperparameters[simulator] if self.hyperparameters else None


@dataclass(frozen=True, eq=False)
class Ranking:
    """The `observation` at the best fit so far, its `misfit`, and each simulator's runs' `excess` over that.

    If `Problem.runs_have_points`, each run has its `points`, `misfits`, and `penalties`: minus twice its log prior.
    """

    observation: Observation
    misfit: float
    excess: list[Array]
    points: Array = field(default_factory=lambda: np.empty((0, 0)))
    misfits: Array = field(default_factory=lambda: np.empty(0))
    penalties: Array = field(default_factory=lambda: np.empty(0))
    theta_excess: Array | None = None
    """As in `Training`."""


def tabulate(problem: Problem, runs: Sequence[Run], warm: WarmStart) -> list[Table]:
    return [_table(problem, index, RunList(domain, runs), warm) for index, domain in enumerate(problem.domains)]


def _table(problem: Problem, index: int, runs: RunList, warm: WarmStart) -> Table:
    """A pilot fills the gaps, and corrects the coarse runs."""
    if Findings.recalled(warm.start(index)).drops_coarse(runs.ids) or runs.coarse_fails:
        runs = RunList(runs.domain.without_coarse, runs.made)
    coarse = runs.inputs.coarse
    if len(runs.ok) < MIN_RUNS or not (runs.gaps.any() or coarse.any()):
        return Table(runs, runs.rough, runs.rough.outputs)
    pilot = _pilot_of(problem, index, runs, runs.rough, warm)
    filled = pilot.filled(runs.ids, *runs.recorded()) if runs.gaps.any() else runs.rough
    if not coarse.any():
        return Table(runs, filled, filled.outputs)
    return Table(runs, filled, np.where(coarse[:, None], pilot.corrected(runs.inputs, filled.outputs), filled.outputs))


def rank(problem: Problem, tables: Sequence[Table], warm: WarmStart) -> Ranking:
    if not problem.runs_have_points:
        return _by_distance(problem, tables, warm)
    (table,) = tables
    prior = problem.prior
    theta = table.inputs.theta
    steps = [np.array([run.theta for run in runs]) for _, runs in groupby(table.ok, lambda run: run.step)]
    if table.signature.stochastic:  # A budget may cut a wave into two steps, which must not change the rounding.
        steps = np.split(theta, range(64, len(theta), 64))
    points = np.vstack([prior.locate_set(rows) for rows in steps])
    penalties = np.minimum(-2.0 * prior.log_density_at(points, theta), RULED_OUT)
    if problem.runs_have_misfits:
        best = next((i for i, run in enumerate(table.ok) if run.id == warm.best), 0)
        for _ in range(4):
            observation = problem.observe_run(theta[best], table.outputs[best])
            misfits = observation.misfit(table.outputs, theta)
            if best == (best := int(np.argmin(misfits + penalties))):
                break
    else:
        pilot = _pilot(problem, tables, warm)
        observation = problem.observe_emulators(points[0] if warm.point is None else np.array(warm.point), pilot)
        likelihood = surrogate_likelihood(pilot, observation)
        misfits = likelihood.misfit(theta)
        best = int(np.argmin(misfits + penalties))
        if pilot.blocks[0].emulator.run_scatter:
            excess = _by_density(likelihood, theta)
            return Ranking(observation, float(misfits[best]), [excess], points, misfits, penalties)
    excess = excess_over(best, misfits, penalties)
    if table.signature.rowwise:  # One site cannot tell how well its θ fits, so no run may be given up as a miss.
        return Ranking(observation, float(misfits[best]), [np.zeros(len(theta))], points, misfits, penalties, excess)
    return Ranking(observation, float(misfits[best]), [excess], points, misfits, penalties)


def excess_over(row: int, misfits: Array, penalties: Array) -> Array:
    """How much worse than one run each is, both in its fit and with its prior."""
    costs = misfits + penalties
    return np.maximum(np.minimum(misfits - misfits[row], costs - costs[row]), 0.0)


def _pilot(problem: Problem, tables: Sequence[Table], warm: WarmStart) -> Suite:
    return Suite([_pilot_of(problem, index, table, table.filled, warm) for index, table in enumerate(tables)])


def _pilot_of(problem: Problem, index: int, runs: RunList, values: Filled, warm: WarmStart) -> Emulator:
    """It has the last step's focus too, and no knowledge of the noise."""
    known = warm.excess[index][: len(runs.ok)] if warm.excess else []
    excess = np.pad(np.array(known, float), (0, len(runs.ok) - len(known)))
    cache = problem.caches.setdefault(("emulator", index), {})
    return problem.method.fit(runs.training(values, excess), warm.start(index), optimize=False, cache=cache)[0]


def _by_density(likelihood: Likelihood, theta: Array) -> Array:
    """A random run is as good as its θ is likely. Its own fit is luck, and a misfit is blind to the scatter's size."""
    values = likelihood.log_density(theta)[0]
    return 2.0 * (values.max() - values)


def _by_distance(problem: Problem, tables: Sequence[Table], warm: WarmStart) -> Ranking:
    """A run is as good as its output is near, in units of the noise, to one that the last mode calls for."""
    pilot = _pilot(problem, tables, warm)
    point = problem.prior.center if warm.point is None else np.array(warm.point)
    observation = problem.observe_emulators(point, pilot)
    theta = problem.prior.evaluate(point[None])[1]
    wanted = pilot.outputs(theta)[0]
    excess = []
    for table, block in zip(tables, pilot, strict=True):
        scatter = block.emulator.run_scatter
        if scatter and table.signature.calls.shared:
            moved = theta.repeat(len(table.ok), axis=0)
            moved[:, block.columns] = table.inputs.theta
            excess.append(_by_density(surrogate_likelihood(pilot, observation), moved))
            continue
        size = table.signature.run_size
        emulator = block.emulator
        outputs = table.outputs
        precision = block.by_row(observation.precision).mean(axis=0)
        if scatter:  # A random run is as good as its mean, and its scatter is more noise.
            fine = replace(table.inputs, coarse=np.zeros(len(table.ok), bool))
            outputs = emulator.mean(fine) @ emulator.basis.vectors + emulator.basis.offset
            roots = scatter.root(table.signature.calls.query(theta[:, block.columns])).mT @ emulator.basis.vectors
            precision = precision / (1.0 + precision * (roots**2).sum(axis=1).mean(axis=0))
        weights = np.sqrt(precision)
        squares = cdist(outputs * weights, wanted[0, block.outputs].reshape(-1, size) * weights, "sqeuclidean")
        excess.append(squares.min(axis=1) - squares.min())
    return Ranking(observation, float(observation.misfit(wanted, theta)[0]), excess)
