"""The paper's Design 3: expected improvement on a Gaussian process of the sum of squares itself."""

from dataclasses import dataclass

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.paper.search import maximize, search_pool
from pymc_adaptcal.design.state import FEWEST_RUNS, State
from pymc_adaptcal.design.strategy import Proposal, Strategy
from pymc_adaptcal.emulator.gp.emulator import Emulator
from pymc_adaptcal.emulator.gp.fitting import Training, fit
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True)
class DirectEI(Strategy):
    """Bayesian optimisation of the sum of squares. A pointwise simulator is run at all sites for each θ."""

    starts_at_all_sites = True

    def extend(self, state: State, proposal: Proposal, n: int, rng: np.random.Generator) -> None:
        prior = state.prior
        theta, first = np.unique(state.theta, axis=0, return_index=True)
        misfits = state.misfits[first]
        # Where every site was run, the emulator's mean gives the sum of squares exactly.
        complete = (state.theta[:, None] == theta).all(axis=2).sum(axis=0) >= len(state.signature.sites)
        if complete.sum() >= FEWEST_RUNS:
            theta, misfits = theta[complete], misfits[complete]
        runs = Training(theta, np.empty((len(theta), 0)), misfits[:, None], np.ones(1), np.zeros(len(theta)))
        emulator = fit(Signature("misfit", state.signature.parameters, (1,)), state.problem.options, prior.scale, runs)[
            0
        ]
        centres = prior.locate(theta[np.argsort(misfits)[:8]])
        while len(proposal) < n:
            pending = np.unique(state.planned(proposal)[0], axis=0)
            model = emulator.anticipate(pending, np.empty((len(pending), 0)))
            best = model.outputs(np.vstack([theta, pending]))[0].min()
            point, value = maximize(_Score(state, model, best), search_pool(prior, centres, rng), rng)
            for site in state.signature.sites:
                proposal.add(prior.evaluate(point[None])[1][0], site, "direct", np.exp(value))


@dataclass(frozen=True)
class _Score:
    state: State
    emulator: Emulator
    best: float

    def predict(self, theta: Array, return_std: bool = True) -> tuple[Array, Array]:
        """What scikit-optimize asks of a model."""
        mean, variance = self.emulator.outputs(theta)
        return mean[:, 0], np.sqrt(variance[:, 0])

    def __call__(self, points: Array, keep: int | None = None) -> Array:
        from skopt.acquisition import gaussian_ei  # Takes seconds to import.

        log_prior, theta = self.state.prior.evaluate(points)
        sites = np.tile(self.state.signature.sites.mean(axis=0), (len(theta), 1))
        values = gaussian_ei(theta, self, y_opt=self.best, xi=0.0) * self.state.chance(theta, sites) ** 4
        return np.where(np.isfinite(log_prior), np.log(np.maximum(values, 1e-300)), -np.inf)
