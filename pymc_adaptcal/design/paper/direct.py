"""The paper's Design 3: expected improvement on a Gaussian process of the sum of squares itself."""

from dataclasses import dataclass

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.paper.base import PaperPolicy, feasibility
from pymc_adaptcal.design.paper.search import maximize, search_pool
from pymc_adaptcal.design.policy import Batch, Stateless
from pymc_adaptcal.emulator import Emulator, Training
from pymc_adaptcal.spec.limits import MIN_RUNS
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True)
class DirectEI(PaperPolicy):
    """Bayesian optimisation of the sum of squares. A pointwise simulator is run at all sites for each θ."""

    starts_at_all_sites = True

    def propose(self, rng: np.random.Generator, state: Stateless, fit: Fit, batch: Batch) -> tuple[Batch, Stateless]:
        prior = fit.prior
        (table,) = fit.tables
        theta, first, counts = np.unique(table.inputs.theta, axis=0, return_index=True, return_counts=True)
        # Where every site was run, the emulator's mean gives the sum of squares exactly.
        if (complete := counts >= len(table.signature.sites)).sum() >= MIN_RUNS:
            theta = theta[complete]
            first = first[complete]
        misfits = fit.misfits[0][first]
        signature = Signature("misfit", table.signature.parameters, (1,))
        inputs = signature, prior.scale, table.ids[first], Query.fine(theta)
        emulator, _ = fit.problem.method.fit(Training(*inputs, misfits[:, None], np.ones(1), np.zeros(len(theta))))
        centres = prior.locate(theta[np.argsort(misfits)[:8]])
        while batch.open([table.signature]):
            pending = np.unique(batch.planned(table).theta, axis=0)
            model = emulator.fantasize(Query.fine(pending))
            best = model.outputs(np.vstack([theta, pending]))[0].min()
            point, value = maximize(_DirectImprovement(fit, model, best), search_pool(prior, centres, rng), rng)
            for call in range(len(table.signature.calls)):
                batch = batch.plus(
                    table.signature, prior.evaluate(point[None])[1][0], "direct", np.exp(value), call=call
                )
        return batch, state


@dataclass(frozen=True)
class _DirectImprovement:
    fit: Fit
    emulator: Emulator
    best: float

    def predict(self, theta: Array, return_std: bool = True) -> tuple[Array, Array]:
        """What scikit-optimize asks of a model."""
        mean, variance = self.emulator.outputs(theta)
        return mean[:, 0], np.sqrt(variance[:, 0])

    def __call__(self, points: Array, keep: int | None = None) -> Array:
        from skopt.acquisition import gaussian_ei  # Takes seconds to import.

        log_prior, theta = self.fit.prior.evaluate(points)
        values = gaussian_ei(theta, self, y_opt=self.best, xi=0.0) * feasibility(self.fit.tables[0], theta) ** 4
        return np.where(np.isfinite(log_prior), np.log(np.maximum(values, 1e-300)), -np.inf)
