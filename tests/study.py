"""Models of any shape without PyMC, for testing the design on its own. The noise is known and independent."""

import json
from dataclasses import dataclass, replace

import numpy as np

from pymc_adaptcal.design import Planner
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.run import requested_run


@dataclass
class Study:
    """Points are standard normal, and `to_theta` maps them (S, d) to the model's θ (S, P).

    `solvers` maps each simulator's name to a function of one run's θ and known inputs. `z` is the flat output,
    with NaN where it is not observed.
    """

    signatures: list
    solvers: dict
    dimensions: int
    to_theta: object
    z: np.ndarray
    sigma: float

    fixed_observation = True

    def draw(self, n, rng):
        return rng.standard_normal((n, self.dimensions))

    def evaluate(self, points):
        return -0.5 * (points**2).sum(axis=1), self.to_theta(points)

    def observe(self, point, output, variance=None):
        seen = ~np.isnan(self.z)
        return Observation(self.z[seen] / self.sigma, lambda rows: rows[:, seen] / self.sigma, seen / self.sigma**2)

    def steps(self, budget, *, batch=1, seed=0, **options):
        """The assessment after each step."""
        planner, runs, memory = Planner(self, self.signatures, seed=seed, **options), [], {}
        named = {signature.name: signature for signature in self.signatures}
        while (left := budget - sum(run.cost for run in runs)) > 1e-9:
            proposal = planner.propose(runs, memory, batch, limit=left, budget=budget)
            if not proposal.requests:
                return
            memory, runs, step = json.loads(json.dumps(proposal.memory)), list(runs), len(runs)
            for request in proposal.requests:
                run = requested_run(named[request.simulator], len(runs), request, step)
                runs.append(replace(run, status="ok", output=self.solvers[run.simulator](request.theta, request.site)))
            yield planner.assess(runs, memory)

    def calibrate(self, budget, **options):
        *_, fit = self.steps(budget, **options)
        return fit
