"""What the runs so far say. `assess` is pure: it depends only on the runs and on the warm start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.descent import Descent, descend
from pymc_adaptcal.design.finding import find_modes
from pymc_adaptcal.design.problem import Problem
from pymc_adaptcal.design.ranking import Ranking, WarmStart, rank, tabulate
from pymc_adaptcal.design.slices import Slice
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.emulator import Emulator, Hyperparameters, Suite, fine_runs_needed
from pymc_adaptcal.emulator.linalg import SMOOTH_NUGGET
from pymc_adaptcal.posterior.basins import Posterior
from pymc_adaptcal.posterior.information import Information
from pymc_adaptcal.posterior.likelihood import Likelihood, surrogate_likelihood
from pymc_adaptcal.posterior.members import Alternative
from pymc_adaptcal.posterior.modes import Mode, modes_at
from pymc_adaptcal.posterior.prior import Prior
from pymc_adaptcal.posterior.region import Barrier, Basin
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.limits import MIN_RUNS, max_components
from pymc_adaptcal.spec.run import Run


@dataclass(frozen=True, eq=False)
class Unready:
    """Some simulator has too few good runs for an emulator."""

    problem: Problem
    runs: Sequence[Run]
    tables: list[Table]
    ready: Literal[False] = False


def assess(problem: Problem, runs: Sequence[Run], warm: WarmStart) -> "Fit | Unready":
    if warm.nuisance is not None:
        problem = replace(problem, nuisance=np.array(warm.nuisance))
    tables = tabulate(problem, runs, warm)
    if any(len(table.ok) < MIN_RUNS for table in tables):
        return Unready(problem, runs, tables)
    ranking = _focused_on_other_modes(problem, tables, rank(problem, tables, warm), warm)
    suite, hyperparameters = _emulate(problem, tables, ranking, warm)
    found = find_modes(problem, tables, ranking, suite, warm)
    return Fit(problem, runs, tables, warm, ranking, hyperparameters, *found)


def _emulate(
    problem: Problem, tables: Sequence[Table], ranking: Ranking, warm: WarmStart
) -> tuple[Suite, list[Hyperparameters]]:
    fits = []
    for index, (table, outputs) in enumerate(zip(tables, problem.layout.outputs, strict=True)):
        runs = table.training(
            table.filled, ranking.excess[index], ranking.observation.precision[outputs], ranking.misfit
        )
        runs = replace(runs, theta_excess=ranking.theta_excess)
        cache = problem.caches.setdefault(("emulator", index), {})
        fits.append(problem.method.fit(runs, warm.start(index), cache=cache))
    return Suite([emulator for emulator, _ in fits]), [found for _, found in fits]


def _focused_on_other_modes(problem: Problem, tables: Sequence[Table], ranking: Ranking, warm: WarmStart) -> Ranking:
    """Keep the runs at other modes in focus, where those modes have a likelihood of their own.

    The main mode's likelihood takes such runs for misses. So a run's excess is at most its misfit to the run that is
    nearest to one of those modes.
    """
    excesses = list(ranking.excess)
    for point, _ in warm.other_modes:
        theta = problem.prior.evaluate(np.array([point]))[1]
        for index, (table, columns) in enumerate(zip(tables, problem.layout.columns, strict=True)):
            scale = table.domain.scale
            precision = ranking.observation.precision[problem.layout.outputs[index]]
            nearest = cdist(scale(theta[:, columns]), scale(table.inputs.theta)).argmin()
            weights = precision.reshape(-1, table.signature.run_size).mean(axis=0)
            excesses[index] = np.minimum(excesses[index], (table.outputs - table.outputs[nearest]) ** 2 @ weights)
    return replace(ranking, excess=excesses)


@dataclass(frozen=True, eq=False)
class Fit:
    """The emulators, the surrogate posterior and how far to trust it. The particles are drawn when first needed."""

    problem: Problem
    runs: Sequence[Run]
    tables: list[Table]
    warm: WarmStart
    ranking: Ranking
    hyperparameters: list[Hyperparameters]
    likelihood: Likelihood
    modes: list[Mode]
    alternatives: list[Alternative]
    ready: Literal[True] = True

    @property
    def prior(self) -> Prior:
        return self.problem.prior

    @property
    def suite(self) -> Suite:
        return self.likelihood.suite

    @property
    def emulators(self) -> dict[str, Emulator]:
        return self.suite.emulators

    @property
    def observation(self) -> Observation:
        return self.likelihood.observation

    @property
    def n_ok(self) -> int:
        return sum(len(table.ok) for table in self.tables)

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.problem.seed, self.n_ok, stream])

    @cached_property
    def misfits(self) -> list[Array]:
        """For each simulator, each good run's whitened sum of squares."""
        table = self.tables[0]
        if not self.problem.runs_have_points:  # A run has only part of the model's θ.
            return [self.mode_misfit + excess for excess in self.ranking.excess]
        if not self.problem.runs_have_misfits:  # It has all of θ, and the emulator gives the rest of the output.
            return [self.likelihood.misfit(table.inputs.theta)]
        same = self.observation is self.ranking.observation
        return [self.ranking.misfits if same else self.observation.misfit(table.outputs, table.inputs.theta)]

    @cached_property
    def costs(self) -> list[Array]:
        """Minus twice each run's log posterior density, as far as it has one."""
        return [self.misfits[0] + self.ranking.penalties] if self.problem.runs_have_points else self.misfits

    @property
    def best(self) -> int:
        """The row of the first simulator's best run."""
        return int(self.costs[0].argmin())

    @property
    def best_misfit(self) -> float:
        return float(self.misfits[0][self.best])

    @cached_property
    def mode_misfit(self) -> float:
        return float(self.likelihood.misfit(self.modes[0].theta[None])[0])

    @cached_property
    def flat(self) -> bool:
        """Whether the data cannot tell any run from another, as on a plateau. The emulator then knows nothing."""
        return self.problem.runs_have_misfits and self.is_flat(0)

    def is_flat(self, simulator: int) -> bool:
        precision = self.suite.blocks[simulator].by_row(self.ranking.observation.precision).max(axis=0)
        return bool(np.ptp(self.tables[simulator].outputs, axis=0) ** 2 @ precision < settings.FLAT)

    def is_noisy(self, simulator: int) -> bool:
        """Whether its runs have shown a scatter."""
        return self.suite.blocks[simulator].emulator.run_scatter is not None

    @property
    def is_searchable(self) -> bool:
        """Whether every run says how well its θ fits. One site does not, nor does one draw of a noisy simulator."""
        return not any(table.signature.pointwise or self.is_noisy(index) for index, table in enumerate(self.tables))

    @cached_property
    def slices(self) -> list[Slice]:
        """One for each simulator."""
        return [Slice.of(self.problem, table, self.likelihood, self.modes[0].theta) for table in self.tables]

    @cached_property
    def descent(self) -> Descent | None:
        """The step down from the best run, if one run gives the model's whole output."""
        return descend(self.slices[0], self.likelihood, self.best) if self.problem.runs_have_misfits else None

    @property
    def confirmed_modes(self) -> list[Mode]:
        return [mode for mode, confirmed in zip(self.modes, self.posterior.confirmed, strict=True) if confirmed]

    @cached_property
    def scatter_errors(self) -> Array:
        """For each simulator, the nats of `kl_estimate` that are due to the error in its scatter."""
        return self.likelihood.scatter_errors(self.reported_theta, self.rng(4))

    @cached_property
    def posterior(self) -> Posterior:
        return self._posterior(int(np.clip(3e8 / self._particle_cost, 128, 512)))

    @property
    def stray_mass(self) -> float:
        return self.posterior.stray_mass

    @property
    def n_particles(self) -> int:
        """How many particles the information measures can afford."""
        return int(np.clip(1e8 / self._particle_cost, 48, 192))

    @cached_property
    def reported_theta(self) -> Array:
        """Equal-weight draws of θ from the posterior that `kl_estimate` judges."""
        return self.prior.evaluate(self.posterior.reported.draw(self.n_particles, self.rng(1)))[1]

    @cached_property
    def variance_inflation(self) -> float:
        """How much larger than claimed the squared errors are, when each of the latest runs near the posterior is
        predicted from the others. Each emulator counts by its share of the error at the main mode."""
        errors = self.suite.moments(self.modes[0].theta[None], full=False)[1][0] * self.posterior.weights
        ratios = [self._inflation_of(simulator) for simulator in range(len(self.tables))]
        return float(np.average(ratios, weights=[errors[block.calls].sum() + 1e-300 for block in self.suite]))

    def _inflation_of(self, simulator: int) -> float:
        block = self.suite.blocks[simulator]
        table = self.tables[simulator]
        emulator = block.emulator
        if emulator.run_scatter:  # The scatter was fitted to these very errors.
            return 1.0
        left_out = emulator.leave_one_out()
        weights = block.own(self.likelihood.precision).sum(axis=1)
        ratios = left_out.errors**2 @ weights / (left_out.relative * (emulator.variances @ weights) + 1e-300)
        p = table.signature.n_params
        by_fit = np.argsort(self.costs[simulator], kind="stable")
        by_fit = by_fit[np.isin(table.ids[by_fit], emulator.ids)]  # With Jacobians, some runs are left out.

        def of_latest(rows: Array, count: int) -> float:
            latest = table.ids[np.sort(rows[: 3 * (p + 1)])[-count:]]
            return float(ratios[np.isin(emulator.ids, latest)].mean())

        ratio = of_latest(by_fit, max(3, p))
        # Only fine runs test the correction of a coarse model, and the many coarse ones would hide them.
        fine = by_fit[~table.inputs.coarse[by_fit]]
        if not 1 < len(fine) < len(by_fit):
            return ratio
        of_fine = of_latest(fine, max(fine_runs_needed(table.signature), p))
        # The errors and their claimed size both come after a regression on these runs. Without its own run, one of
        # leverage h would be missed by 1 / (1 − h) times as much.
        return max(ratio, of_fine, 1.0) / (1.0 - emulator.findings.leverage) ** 2

    @cached_property
    def kl_estimate(self) -> float:
        """The expected KL(true posterior ‖ surrogate posterior), in nats. See `Information`."""
        remaining = Information(self.likelihood, self.reported_theta[: self._n_path_particles]).remaining(self.rng(2))
        remaining += self.own_divergences.sum()
        return remaining * max(self.variance_inflation, 1.0) + 0.5 * self._dropped

    @cached_property
    def worst_error(self) -> float:
        """The expected error of the worst single parameter or linear combination, in its posterior sds."""
        rng = self.rng(7)
        points = self.posterior.reported.draw(self._n_path_particles, rng)
        offsets = points - points.mean(axis=0)
        if self._is_one_gaussian:  # Its particles are too few for a covariance.
            scores = self.modes[0].laplace.whiten(offsets)
        elif self.posterior.gaussian:
            scores = offsets / offsets.std(axis=0)
        else:
            scores = np.sqrt(len(points)) * np.linalg.svd(offsets, full_matrices=False).U
        error = Information(self.likelihood, self.prior.evaluate(points)[1]).worst_error(scores, rng)
        return error * np.sqrt(max(self.variance_inflation, 1.0))

    @cached_property
    def kl_limit(self) -> float:
        """The largest `kl_estimate` that is trusted. That sums over all parameters, so a large problem may have more,
        provided that no one direction holds much of it."""
        if not self._is_one_gaussian or self.problem.layout.has_members:
            return settings.UNRESOLVED
        limit = min(settings.KL_PER_DIMENSION * len(self.prior.spread), settings.MAX_KL)
        if self.kl_estimate <= limit and self.worst_error > settings.WORST_ERROR:
            return settings.UNRESOLVED
        return max(limit, settings.UNRESOLVED)

    @property
    def _is_one_gaussian(self) -> bool:
        return self.posterior.gaussian and len(self.modes) == 1 and not self.alternatives

    @cached_property
    def own_divergences(self) -> Array:
        """What each confirmed mode with a likelihood of its own adds to `kl_estimate`. The particles hold the rest."""
        shares = softmax([mode.log_mass for mode in self.modes])
        rng = self.rng(6)
        divergences = np.zeros(len(self.modes))
        for row, mode in enumerate(self.modes):
            if mode.own and self.posterior.confirmed[row] and shares[row] > settings.MINOR_MODE:
                theta = self.prior.evaluate(self.posterior.around(mode, self.n_particles // 2, rng))[1]
                divergences[row] = shares[row] * Information(mode.own, theta).remaining(rng)
        return divergences

    @property
    def _dropped(self) -> float:
        """What the components that an emulator had no room for add to a good run's misfit.

        Where the solver is rough, they are its own noise, which no run removes.
        """
        misfit = 0.0
        for block in self.suite:
            emulator = block.emulator
            if emulator.nugget <= SMOOTH_NUGGET and len(emulator.variances) >= max_components(emulator.signature):
                misfit += float(block.by_row(self.observation.precision).sum(axis=0) @ emulator.basis.leftover)
        return misfit

    def region(self, confirmed_only: bool) -> tuple[list[Basin], Barrier | None]:
        """The basins to sample, from many more particles than a step uses, and the barrier around them."""
        # The design looks further into the tails, where a run can settle what is there.
        cap = self.posterior.tail_error if confirmed_only else np.inf
        posterior = self._posterior(int(np.clip(4e9 / self.likelihood.cost, 256, 8192)), cap)
        confined = confirmed_only and posterior.confirmed.any()
        basins = [b for b in posterior.basins(confined=True) if b.confirmed] if confined else []
        barrier = posterior.barrier if basins else None
        basins = basins or posterior.basins(confined=False)
        if len(basins) > 1 and not self.prior.target.fixed_observation:
            basins = [replace(basin, log_mass=basin.log_mass + self._own_noise(basin.mode)) for basin in basins]
        return basins, barrier

    def warm_start(self) -> WarmStart:
        own_misfits = self.problem.runs_have_misfits
        # Where a basin is slow to find, the last particles often beat Laplace's approximation as a start for SMC.
        moments = None
        if not own_misfits and not self.posterior.gaussian:
            particles = self.posterior.confined if self.is_searchable else self.posterior.whole
            moments = [moment.tolist() for moment in particles.moments()]
        gaps = any(table.gaps.any() or table.signature.partial for table in self.tables)
        excess = [] if own_misfits and not gaps else [values.tolist() for values in self.ranking.excess]
        best = int(self.tables[0].ids[self.best])
        warm = WarmStart(self.hyperparameters, excess, best, self.modes[0].point.tolist(), moments, n_ok=self.n_ok)
        if not self.observation.stands_in or self.problem.layout.has_members:
            return warm
        others = [[mode.point.tolist(), mode.own.observation.nuisance.tolist()] for mode in self.modes if mode.own]
        return replace(warm, nuisance=self.observation.nuisance.tolist(), other_modes=others)

    @property
    def _n_path_particles(self) -> int:
        """Paths are drawn jointly over all particles and all members of a group."""
        largest = max(group.stop - group.start for group in self.suite.groups)
        return min(self.n_particles, max(600 // largest, 48)) if self.problem.layout.has_members else self.n_particles

    @property
    def _particle_cost(self) -> float:
        """In multiplications. The gain takes logarithms for each component and each of hundreds of candidates."""
        return self.likelihood.cost + 3e4 * self.likelihood.n_errors

    def _posterior(self, size: int, cap: float = np.inf) -> Posterior:
        seed = int(self.rng(0).integers(2**62))
        return Posterior(self.prior, self.likelihood, self.modes, self.alternatives, size, seed, self.warm.moments, cap)

    def _own_noise(self, label: int) -> float:
        """The change in a basin's log mass when it gets the noise that suits it, by Laplace's method."""
        if not 0 < label < len(self.modes) or self.modes[label].own:
            return 0.0
        shared = self.modes[label]
        nuisance = self.observation.nuisance if self.observation.stands_in else None
        observation = replace(self.problem, nuisance=nuisance).observe_emulators(shared.point, self.suite)
        (own,) = modes_at(self.prior, surrogate_likelihood(self.suite, observation), shared.point[None])
        change = observation.log_weight - self.observation.log_weight
        return change + own.log_mass - shared.log_mass
