"""Strategies A, B and C: θ by expected improvement, then the sites to run there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.paper.criterion import Improvement
from pymc_adaptcal.design.paper.search import maximize, search_pool
from pymc_adaptcal.design.state import State
from pymc_adaptcal.design.strategy import Proposal, Strategy
from pymc_adaptcal.emulator.gp.emulator import Emulator
from pymc_adaptcal.posterior.likelihood import Likelihood
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.signature import Signature

_SOURCE = "ei"


@dataclass(frozen=True, kw_only=True, eq=False)
class EI(Strategy):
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

    def check(self, signature: Signature) -> None:
        if self.anywhere and not signature.pointwise:
            raise ValueError("anywhere=True needs a pointwise simulator.")
        if not all(np.isfinite(theta := signature.pack(grid)).all() and len(theta) for grid in self.grids or []):
            raise ValueError("A grid is empty, or holds NaN or infinity.")
        if self.discrepancy is not None:
            cov, n = np.asarray(self.discrepancy, float), signature.size
            if cov.shape != (n, n):
                raise ValueError(f"discrepancy must have shape {(n, n)}, not {cov.shape}.")
            if not np.allclose(cov, cov.T) or np.linalg.eigvalsh(cov)[0] < -1e-10 * np.abs(cov).max():
                raise ValueError("discrepancy must be symmetric and positive semi-definite.")

    def extend(self, state: State, proposal: Proposal, n: int, rng: np.random.Generator) -> None:
        observation = self._weighted(state.observation)
        runs = [r for r in state.runs if r.status in ("ok", "pending")]
        earlier = [r.theta for r in runs if r.source == _SOURCE or not state.signature.pointwise]
        turn = state.memory.get("turn", 0)
        while len(proposal) < n:
            emulator = state.emulator.anticipate(*state.planned(proposal))
            if earlier:
                likelihood = Likelihood(emulator, observation)
                choice, value = self._choose(state, likelihood, np.unique(earlier, axis=0), turn, rng)
                turn += 1
            else:
                choice, value = _posterior_mean(state), np.nan
            earlier.append(choice)
            for site in self._sites(state, emulator, choice, rng):
                proposal.add(choice, site, _SOURCE, np.exp(value))
        proposal.memory["turn"] = turn

    def _weighted(self, observation: Observation) -> Observation:
        if self.discrepancy is None:
            return observation
        extra = observation.whiten(observation.whiten(np.asarray(self.discrepancy, float)).T)
        root = np.linalg.cholesky(np.eye(len(extra)) + extra)
        return replace(
            observation,
            data=solve_triangular(root, observation.data, lower=True),
            whiten=lambda rows: solve_triangular(root, observation.whiten(rows).T, lower=True).T,
            drift=None if observation.drift is None else solve_triangular(root, observation.drift.T, lower=True).T,
        )

    def _choose(
        self, state: State, likelihood: Likelihood, earlier: Array, turn: int, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """The θ of largest EI, and its logarithm. The level to beat is the least expected at an earlier θ."""
        prior, points = state.prior, state.prior.locate(earlier)
        levels = likelihood.expected_misfit(earlier) + self._penalty(state, points)
        improvement = Improvement(likelihood, float(levels.min()))

        def score(points: Array, keep: int | None = None, theta: Array | None = None) -> Array:
            log_prior, theta = prior.evaluate(points) if theta is None else (prior.log_density_at(points, theta), theta)
            sites = np.broadcast_to(state.signature.sites.mean(axis=0), (len(theta), state.sites.shape[1]))
            bonus = np.where(np.isfinite(log_prior), 4.0 * np.log(state.chance(theta, sites)), -np.inf)
            return improvement(theta, self._penalty(state, points), bonus, keep)

        if self.grids:
            grid = state.signature.pack(self.grids[turn % len(self.grids)])
            values = score(prior.locate_set(grid), 1, grid)
            if np.isfinite(values.max()):
                return grid[values.argmax()], float(values.max())
        centres = np.vstack([state.posterior.modes[0].point, points[np.argsort(levels)[:8]]])
        point, value = maximize(score, search_pool(prior, centres, rng), rng)
        if not np.isfinite(value):  # Nothing can improve on the best fit, so learn the posterior around it.
            point = state.posterior.reported.draw(1, rng)[0]
        return prior.evaluate(point[None])[1][0], value

    def _penalty(self, state: State, points: Array) -> Array:
        return -2.0 * state.prior.log_density_of_theta(points) if self.prior else np.zeros(len(points))

    def _sites(self, state: State, emulator: Emulator, theta: Array, rng: np.random.Generator) -> Array:
        sites = state.signature.sites
        if self.sites == "all" or not state.signature.pointwise:
            return sites
        if self.anywhere:
            sites = np.vstack([sites, rng.uniform(sites.min(axis=0), sites.max(axis=0), (512, sites.shape[1]))])
        score = emulator.relative_moments(theta[None], sites, full=False)[1][0]
        if self.sites == "influence":
            means = emulator.at(sites).mean(emulator.scale(state.prior.theta[:512]))
            score = score * (state.likelihood.precision.sum(axis=1) @ means.var(axis=0))
        return sites[[np.argmax(score * state.chance(np.tile(theta, (len(sites), 1)), sites) ** 2)]]


def _posterior_mean(state: State) -> Array:
    """The paper's first choice, moved to the nearest θ that the prior allows."""
    cloud = state.posterior.whole
    weights = np.exp(cloud.log_weights - cloud.log_weights.max())
    mean = weights @ state.prior.evaluate(cloud.points)[1] / weights.sum()
    return state.prior.evaluate(state.prior.locate(mean[None]))[1][0]
