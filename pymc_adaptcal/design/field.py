"""What the runs so far say of a field: a simulator with too many parameters for the joint posterior to be in reach."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit, Unready
from pymc_adaptcal.design.problem import Problem
from pymc_adaptcal.design.ranking import Ranking, WarmStart
from pymc_adaptcal.design.table import RunList, Table
from pymc_adaptcal.emulator import Emulator, Findings, Suite
from pymc_adaptcal.emulator.gaps import Filled
from pymc_adaptcal.posterior.density import Likelihood
from pymc_adaptcal.posterior.field import FieldPosterior, FieldPrior
from pymc_adaptcal.posterior.likelihood import surrogate_likelihood
from pymc_adaptcal.posterior.modes import Mode
from pymc_adaptcal.posterior.region import Barrier, Basin
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.limits import MIN_RUNS
from pymc_adaptcal.spec.run import Run

_ANCHORS, _PARTICLES = 6, 256
_NUISANCE_ROUNDS = 6


def assess_field(problem: Problem, runs: Sequence[Run], warm: WarmStart) -> "FieldFit | Unready":
    """The stages of `assess`. The emulator fills gaps and corrects coarse runs itself, so it needs no pilot."""
    prior = problem.prior
    assert isinstance(prior, FieldPrior)
    table = _table(RunList(problem.domains[0], runs), warm)
    if len(table.ok) < MIN_RUNS:
        return Unready(problem, runs, [table])
    ranking = _rank(problem, table)
    training = table.training(table.filled, ranking.excess[0], ranking.observation.precision, ranking.misfit)
    emulator, hyperparameters = problem.method.fit(training, warm.start(0))
    suite = Suite([emulator])

    rng = np.random.default_rng([problem.seed, len(table.ok), 8])
    draws = prior.points[-_ANCHORS:]
    posterior = FieldPosterior(prior, surrogate_likelihood(suite, ranking.observation), draws[:2])
    for _ in range(1 if prior.target.fixed_observation else _NUISANCE_ROUNDS):
        anchors = posterior.moved(draws, rng)
        posterior = FieldPosterior(prior, _observed_at(problem, posterior, anchors[0], rng), anchors)

    (log_prior,), (theta,) = prior.evaluate(posterior.centre[None])
    cost = posterior.likelihood.misfit(theta[None])[0] - 2.0 * log_prior
    modes = [Mode(posterior.centre, theta, cost, posterior.laplace)]
    found = [hyperparameters], posterior.likelihood, modes
    return FieldFit(problem, runs, [table], warm, ranking, *found, [], field=posterior)


def _table(runs: RunList, warm: WarmStart) -> Table:
    statuses = [run.status for run in runs.made if run.level == "coarse"]
    fails = statuses.count("failed") > settings.FIELD_ROUND / 2 + 4 * statuses.count("ok")
    if fails or Findings.recalled(warm.start(0)).drops_coarse(runs.ids):
        runs = RunList(runs.domain.without_coarse, runs.made)
    outputs, _, jacobians = runs.rough
    return Table(runs, Filled(outputs, 1.0 * runs.gaps if runs.gaps.any() else None, jacobians), outputs)


def _rank(problem: Problem, table: Table) -> Ranking:
    """By misfit alone, since all draws of so many values have about the same prior density."""
    best = len(table.ok) - 1
    for _ in range(4):
        observation = problem.prior.target.observe(problem.prior.points[0], table.outputs[best])
        misfits = observation.misfit(table.outputs)
        if problem.prior.target.fixed_observation or best == (best := int(misfits.argmin())):
            break
    return Ranking(observation, float(misfits.min()), [misfits - misfits.min()], misfits=misfits)


def _observed_at(problem: Problem, posterior: FieldPosterior, point: Array, rng: np.random.Generator) -> Likelihood:
    """With the nuisance parameters at their best for a draw of the output given the data: a step of stochastic EM."""
    likelihood = posterior.likelihood
    target = problem.prior.target
    if target.fixed_observation:
        return likelihood
    components = _given_the_data(posterior, problem.prior.evaluate(point[None])[1], rng)
    observation: Observation = target.observe(point, likelihood.suite.expand(components)[0])
    return surrogate_likelihood(likelihood.suite, observation)


def _given_the_data(posterior: FieldPosterior, theta: Array, rng: np.random.Generator) -> Array:
    """Draws of the components (S, J, 1) with the emulator's error, by Matheron's rule."""
    likelihood = posterior.likelihood
    components = likelihood.suite.mean(theta)
    components = components + rng.standard_normal(components.shape)
    misses = likelihood.miss(components, theta)
    return components + likelihood.unload((misses + rng.standard_normal(misses.shape)) / (1.0 + posterior.errors))


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldFit(Fit):
    """It has one mode, and its figures are of marginals: `kl_estimate` is that of a typical cell."""

    field: FieldPosterior

    @property
    def emulator(self) -> Emulator:
        return self.suite.blocks[0].emulator

    @cached_property
    def misfits(self) -> list[Array]:
        return [self.observation.misfit(self.tables[0].outputs)]

    @cached_property
    def costs(self) -> list[Array]:
        return self.misfits

    @cached_property
    def mode_misfit(self) -> float:
        """Beside the noise and the emulator's error together."""
        (residuals,) = self.likelihood.residuals(self.modes[0].theta[None])
        return self.likelihood.floor + float(np.sum(residuals**2 / (1.0 + self.field.errors)))

    @property
    def stray_mass(self) -> float:
        return np.nan

    @cached_property
    def particles(self) -> Array:
        return self.field.moved(self.prior.points[:_PARTICLES], self.rng(0))

    @cached_property
    def reported_theta(self) -> Array:
        return self.prior.evaluate(self.particles)[1]

    @cached_property
    def cell_errors(self) -> dict[str, float]:
        """For each parameter, the root mean square error that its cells' means are expected to have, in their sds."""
        lost = self.tables[0].signature.unpack(self.field.lost)
        return {name: float(np.sqrt(np.mean(own))) for name, own in lost.items()}

    @cached_property
    def worst_error(self) -> float:
        return max(self.cell_errors.values())

    @cached_property
    def kl_estimate(self) -> float:
        return 0.5 * self.worst_error**2

    @cached_property
    def kl_limit(self) -> float:
        return 0.5 * settings.FIELD_ERROR**2

    @cached_property
    def output_errors(self) -> Array:
        """For each output, the standard error of its posterior mean, in its sds, from so few samples of the error.

        The data reach it through a regression on their own errors, which extrapolates as far as they pull those.
        """
        vectors = self.emulator.basis.vectors
        draws = _given_the_data(self.field, self.reported_theta, self.rng(1))[..., 0]
        variances = np.einsum("jn,jn->n", np.atleast_2d(np.cov(draws.T)) @ vectors, vectors)
        (residuals,) = self.likelihood.residuals(self.modes[0].theta[None])
        pull = np.sum(self.field.errors * (residuals / (1.0 + self.field.errors)) ** 2)
        squares = np.sum(vectors**2, axis=0) * (1.0 + pull) / self.near.sum() + self.emulator.basis.leftover
        return np.sqrt(squares / (variances + (1e-6 * self.emulator.basis.offset) ** 2 + 1e-300))

    @cached_property
    def near(self) -> Array:
        """Which good runs stand for the posterior."""
        assert self.emulator.typical_runs is not None
        return np.isin(self.tables[0].ids, self.emulator.typical_runs)

    @cached_property
    def lag(self) -> float:
        """How far those runs' outputs are on average from the posterior's, in their spread and the noise."""
        runs = self.observation.whiten(self.tables[0].outputs[self.near])
        centre = self.observation.whiten(self.suite.expand(self.suite.mean(self.modes[0].theta[None])))[0]
        return float(np.sqrt(np.mean((runs.mean(axis=0) - centre) ** 2 / (1.0 + runs.var(axis=0)))))

    @property
    def is_untested(self) -> bool:
        """Whether the runs near the posterior are too few to measure the error."""
        needed = settings.FIELD_TESTED_WITH_JACOBIANS if self.emulator.uses_jacobians else settings.FIELD_TESTED
        return bool(self.near.sum() < needed)

    @property
    def unobserved_error(self) -> float:
        """The `output_errors` that nine in ten unobserved outputs stay below."""
        unseen = self.output_errors[self.observation.precision == 0]
        return float(np.quantile(unseen, 0.9, method="higher")) if len(unseen) else 0.0

    def is_settled(self, limit: float) -> bool:
        """Whether `kl_estimate` is below the `limit`, with nothing that more runs should look into."""
        if self.kl_estimate > limit or self.is_untested or self.flat or self.emulator.inputs.coarse.all():
            return False
        return self.lag <= settings.FIELD_LAG and self.unobserved_error <= settings.FIELD_OUTPUT_ERROR

    def region(self, confirmed_only: bool) -> tuple[list[Basin], Barrier | None]:
        basin = Basin(self.particles, self.reported_theta, 0.0, not self.is_untested, 0, self.field.laplace)
        stands_in = self.observation.stands_in
        return [replace(basin, nuisance=self.observation.nuisance) if stands_in else basin], None

    def warm_start(self) -> WarmStart:
        return WarmStart(self.hyperparameters, n_ok=self.n_ok)
