"""Strategies A, B and C: θ by expected improvement, then the sites to run there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.paper.base import PaperPolicy, feasibility
from pymc_adaptcal.design.paper.criterion import Improvement
from pymc_adaptcal.design.paper.search import maximize, search_pool
from pymc_adaptcal.design.policy import Batch
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.posterior.likelihood import Likelihood, surrogate_likelihood
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.layout import Layout


@dataclass(frozen=True)
class EIState:
    """The θ that have been `chosen`, and whose `turn` it is among the grids."""

    chosen: list[list[float]] = field(default_factory=list)
    turn: int = 0


@dataclass(frozen=True, kw_only=True, eq=False)
class EI(PaperPolicy):
    """The paper's strategies, with its options: θ maximises the expected improvement of the sum of squares.

    Parameters
    ----------
    sites : {"influence", "variance", "all"}
        For a pointwise simulator, what to run at that θ: the site where the emulator is unsure and θ
        matters (strategy C), the site where it is most unsure (B), or every site (A).
    anywhere : bool
        Choose the site in the bounding box of `x`, not only among the field sites.
    grids : list of mappings, optional
        Finite sets of θ to search in turn, one each step, in place of the continuous space. Each maps the
        parameters' names to equally many values. Points that cannot win are pruned by an upper bound.
    prior : bool
        Add −2 log π(θ) to the sum of squares, for an informative prior.
    discrepancy : array (n, n), optional
        A covariance between the outputs, added to the noise's when the sum of squares is weighted.
        A discrepancy term in the model is always taken into account, and need not be given here.
    """

    State = EIState

    sites: str = "influence"
    anywhere: bool = False
    grids: Sequence[Mapping[str, Any]] | None = None
    prior: bool = False
    discrepancy: Any = None

    def __post_init__(self) -> None:
        if self.sites not in ("influence", "variance", "all"):
            raise ValueError(f"sites must be 'influence', 'variance' or 'all', not {self.sites!r}.")
        if self.anywhere and self.sites == "all":
            raise ValueError("anywhere=True chooses one site, so it cannot go with sites='all'.")
        if self.grids is not None and (not isinstance(self.grids, Sequence) or not self.grids):
            raise TypeError("grids must be a list of mappings from the parameters' names to their values.")

    def check(self, layout: Layout) -> None:
        super().check(layout)
        (signature,) = layout.signatures
        if self.anywhere and not signature.pointwise:
            raise ValueError("anywhere=True needs a pointwise simulator.")
        if not all(np.isfinite(theta := signature.pack(grid)).all() and len(theta) for grid in self.grids or []):
            raise ValueError("A grid is empty, or holds NaN or infinity.")
        if self.discrepancy is not None:
            cov = np.asarray(self.discrepancy, float)
            n = signature.size
            if cov.shape != (n, n):
                raise ValueError(f"discrepancy must have shape {(n, n)}, not {cov.shape}.")
            if not np.allclose(cov, cov.T) or np.linalg.eigvalsh(cov)[0] < -1e-10 * np.abs(cov).max():
                raise ValueError("discrepancy must be symmetric and positive semi-definite.")

    def propose(self, rng: np.random.Generator, state: EIState, fit: Fit, batch: Batch) -> tuple[Batch, EIState]:
        observation = self._weighted(fit.observation)
        (table,) = fit.tables
        signature = table.signature
        chosen = list(state.chosen)
        turn = state.turn
        # One site says little of its θ, so there only the choices so far set the level to beat.
        earlier = [
            r.theta for r in (*table.ok, *table.pending) if fit.problem.runs_have_misfits or r.theta.tolist() in chosen
        ]
        while batch.open([signature]):
            suite = batch.fantasized(fit)
            if earlier:
                likelihood = surrogate_likelihood(suite, observation)
                choice, value = self._choose(fit, likelihood, np.unique(earlier, axis=0), turn, rng)
                turn += 1
            else:
                choice = _posterior_mean(fit)
                value = np.nan
            earlier.append(choice)
            chosen.append(choice.tolist())
            for site in self._sites(fit, suite.blocks[0].emulator, choice, rng):
                call = int(np.argmax((signature.sites == site).all(axis=1)))
                batch = batch.plus(signature, choice, "ei", np.exp(value), site=site, call=call)
        return batch, EIState(chosen, turn)

    def _weighted(self, observation: Observation) -> Observation:
        if self.discrepancy is None:
            return observation
        extra = observation.whiten(observation.whiten(np.asarray(self.discrepancy, float)).T)
        root = np.linalg.cholesky(np.eye(len(extra)) + extra)
        direct = observation.direct_jacobian
        return replace(
            observation,
            data=solve_triangular(root, observation.data, lower=True),
            whiten=lambda rows: solve_triangular(root, observation.whiten(rows).T, lower=True).T,
            direct_jacobian=None if direct is None else solve_triangular(root, direct.T, lower=True).T,
        )

    def _choose(
        self, fit: Fit, likelihood: Likelihood, earlier: Array, turn: int, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """The θ of largest EI, and its logarithm. The level to beat is the least expected at an earlier θ."""
        prior = fit.prior
        points = fit.prior.locate(earlier)
        levels = likelihood.expected_misfit(earlier) + self._penalty(fit, points)
        improvement = Improvement(likelihood, float(levels.min()))

        def score(points: Array, keep: int | None = None, theta: Array | None = None) -> Array:
            log_prior, theta = prior.evaluate(points) if theta is None else (prior.log_density_at(points, theta), theta)
            bonus = np.where(np.isfinite(log_prior), 4.0 * np.log(feasibility(fit.tables[0], theta)), -np.inf)
            return improvement(theta, self._penalty(fit, points), bonus, keep)

        if self.grids:
            grid = fit.tables[0].signature.pack(self.grids[turn % len(self.grids)])
            values = score(prior.locate_set(grid), 1, grid)
            if np.isfinite(values.max()):
                return grid[values.argmax()], float(values.max())
        centres = np.vstack([fit.posterior.modes[0].point, points[np.argsort(levels)[:8]]])
        point, value = maximize(score, search_pool(prior, centres, rng), rng)
        if not np.isfinite(value):  # Nothing can improve on the best fit, so learn the posterior around it.
            point = fit.posterior.reported.draw(1, rng)[0]
        return prior.evaluate(point[None])[1][0], value

    def _penalty(self, fit: Fit, points: Array) -> Array:
        return -2.0 * fit.prior.log_density_of_theta(points) if self.prior else np.zeros(len(points))

    def _sites(self, fit: Fit, emulator: Emulator, theta: Array, rng: np.random.Generator) -> Array:
        calls = emulator.signature.calls
        if self.sites == "all" or fit.problem.runs_have_misfits:
            return calls.sites
        if self.anywhere:
            others = rng.uniform(calls.sites.min(axis=0), calls.sites.max(axis=0), (512, calls.sites.shape[1]))
            calls = calls.at(np.vstack([calls.sites, others]))
        predictor = emulator.at(calls)
        score = predictor.moments(theta[None], full=False)[1][0]
        if self.sites == "influence":
            score = score * (fit.likelihood.precision.sum(axis=1) @ predictor.mean(fit.prior.theta[:512]).var(axis=0))
        return calls.sites[[np.argmax(score * fit.tables[0].feasibility(calls.query(theta[None])) ** 2)]]


def _posterior_mean(fit: Fit) -> Array:
    """The paper's first choice, moved to the nearest θ that the prior allows."""
    particles = fit.posterior.whole
    weights = np.exp(particles.log_weights - particles.log_weights.max())
    mean = weights @ fit.prior.evaluate(particles.points)[1] / weights.sum()
    return fit.prior.evaluate(fit.prior.locate(mean[None]))[1][0]
