"""What the runs so far say: the emulator, the surrogate posterior, and how far to trust it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.feasibility import Feasibility
from pymc_adaptcal.design.strategy import Proposal
from pymc_adaptcal.emulator.gp.emulator import Emulator
from pymc_adaptcal.emulator.gp.fitting import Training, Tuning, fit
from pymc_adaptcal.emulator.gp.options import GP
from pymc_adaptcal.emulator.gp.process import Updater
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.basins import Posterior
from pymc_adaptcal.posterior.information import Information
from pymc_adaptcal.posterior.likelihood import Likelihood
from pymc_adaptcal.posterior.modes import Mode, find_modes, laplace, leaders
from pymc_adaptcal.posterior.prior import Prior
from pymc_adaptcal.posterior.region import Basin, Fence
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.run import ADDED, Run
from pymc_adaptcal.spec.signature import Signature

FEWEST_RUNS = 2
UNCOVERED = 1 / 3
"""With more of a parameter's prior beyond the runs, as after widening it, the design fills the space again."""
RULED_OUT = 1e250
"""The cost of a run that the prior rules out."""
_NEGLIGIBLE = 20.0
"""A mode whose cost is this far above the main one's holds no mass worth following."""


@dataclass(frozen=True, eq=False)
class Problem:
    """What stays the same from step to step."""

    prior: Prior
    signature: Signature
    options: GP
    seed: int
    updater: Updater = field(default_factory=Updater)
    _observations: dict[bytes, Observation] = field(default_factory=dict)

    @cached_property
    def fingerprint(self) -> str:
        draws = np.hstack([self.prior.points[:8], self.prior.theta[:8]])
        return sha256(f"{self.options} {[f'{value:.3g}' for value in draws.ravel()]}".encode()).hexdigest()[:16]

    def observe_run(self, theta: Array, output: Array) -> Observation:
        key = b"" if self.prior.target.fixed_observation else theta.tobytes() + output.tobytes()
        if key not in self._observations:
            if len(self._observations) > 3:
                self._observations.clear()
            self._observations[key] = self.prior.target.observe(self.prior.locate(theta[None])[0], output)
        return self._observations[key]

    def observe_emulator(self, point: Array, emulator: Emulator) -> Observation:
        mean, variance = emulator.outputs(self.prior.evaluate(point[None])[1])
        return self.prior.target.observe(point, mean[0], variance[0])


class State:
    """Every part is computed when first asked for, and depends only on the runs and on `memory`.

    `theta`, `sites`, `outputs` and `misfits` are those of the runs that succeeded, listed in `ok`.
    """

    def __init__(self, problem: Problem, runs: Sequence[Run], memory: dict[str, Any]) -> None:
        self.problem, self.prior, self.signature = problem, problem.prior, problem.signature
        # What was learned under another prior, seed or emulator would mislead. Only the plan of the start holds.
        same = memory.get("problem") == problem.fingerprint
        self.runs, self.memory = runs, {key: value for key, value in memory.items() if same or key == "initial"}
        self.ok = [run for run in runs if run.status == "ok"]
        self.pending = [run for run in runs if run.status == "pending"]
        self.theta, self.sites = self.inputs(self.ok)
        self.radius = 0.2 * np.sqrt(self.signature.n_params)
        """Runs that lie further apart, on the prior's scale, may be in different basins."""

    @property
    def ready(self) -> bool:
        return len(self.ok) >= FEWEST_RUNS

    def inputs(self, runs: Sequence[Run]) -> tuple[Array, Array]:
        """θ (M, p) and the sites (M, d) of some runs."""
        p, d = self.signature.n_params, self.signature.sites.shape[1]
        sites = np.reshape([run.site for run in runs], (len(runs), d)) if d else np.empty((len(runs), 0))
        return np.reshape([run.theta for run in runs], (len(runs), p)), sites

    def planned(self, proposal: Proposal) -> tuple[Array, Array]:
        """θ and the sites of the runs that are pending or just proposed."""
        theta, sites = self.inputs(self.pending)
        return np.vstack([theta, *proposal.theta]), np.vstack([sites, *proposal.sites])

    def scaled(self, theta: Array, sites: Array) -> Array:
        return np.hstack([self.prior.scale(theta), Scale.of_sites(self.signature.sites)(sites)])

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.problem.seed, len(self.ok), stream])

    @cached_property
    def outputs(self) -> Array:
        outputs = np.reshape([run.output for run in self.ok], (len(self.ok), -1))
        # A solver that has blown up may return numbers whose squares overflow.
        return np.log(outputs) if self.signature.transform == "log" else outputs.clip(-1e60, 1e60, out=outputs)

    def chance(self, theta: Array, sites: Array) -> Array:
        """The chance that a run at each candidate succeeds."""
        return self._feasibility(self.scaled(theta, sites))

    @cached_property
    def _feasibility(self) -> Feasibility:
        finished = [run for run in self.runs if run.finished]
        return Feasibility(self.scaled(*self.inputs(finished)), np.array([r.status != "ok" for r in finished], bool))

    @cached_property
    def points(self) -> Array:
        points = np.empty((len(self.ok), len(self.prior.spread)))
        bulk = np.array([run.source in (ADDED, "initial") for run in self.ok])
        points[~bulk] = self.prior.locate(self.theta[~bulk])
        if bulk.any():
            points[bulk] = self.prior.locate_set(self.theta[bulk])
        return points

    @cached_property
    def _penalties(self) -> Array:
        """Minus twice each run's log prior, and far more for a run from elsewhere that the prior rules out."""
        return np.minimum(-2.0 * self.prior.log_density_at(self.points, self.theta), RULED_OUT)

    @cached_property
    def _first_look(self) -> tuple[Observation, Array]:
        """The observation at the best run, and each run's misfit, before this state's emulator is fitted."""
        if self.signature.pointwise:
            noise = np.full(self.signature.run_size, np.inf)
            runs = Training(self.theta, self.sites, self.outputs, noise, np.zeros(len(self.ok)))
            rough = self._fit(runs, self.memory.get("tuning"), tune=False, updater=self.problem.updater)[0]
            point = np.array(self.memory["point"]) if "point" in self.memory else self.points[0]
            observation = self.problem.observe_emulator(point, rough)
            return observation, Likelihood(rough, observation).misfit(self.theta)
        best = next((i for i, run in enumerate(self.ok) if run.id == self.memory.get("best")), 0)
        for _ in range(4):
            observation = self.problem.observe_run(self.theta[best], self.outputs[best])
            misfits = observation.misfit(self.outputs, self.theta)
            if best == (best := int(np.argmin(misfits + self._penalties))):
                break
        return observation, misfits

    @cached_property
    def flat(self) -> bool:
        """Whether the data cannot tell any run from another, as on a plateau. The emulator then knows nothing."""
        if self.signature.pointwise:
            return False
        return bool(np.ptp(self.outputs, axis=0) ** 2 @ self._first_look[0].precision < 1e-4)

    @property
    def made(self) -> list[Run]:
        """The runs that have ended or will."""
        return [run for run in self.runs if run.status != "cancelled"]

    @cached_property
    def uncovered(self) -> Array:
        """For each parameter, the share of its prior that lies well beyond all runs."""
        u = self.prior.scale(self.inputs(self.made)[0])
        draws = self.prior.scale(self.prior.theta[:512])
        return ((draws < u.min(axis=0) - 0.15) | (draws > u.max(axis=0) + 0.15)).mean(axis=0)

    @cached_property
    def _fitted(self) -> tuple[Emulator, Tuning]:
        runs = self._training(int(np.argmin(self._first_look[1] + self._penalties)))
        return self._fit(runs, self.memory.get("tuning"), updater=self.problem.updater)

    def focused(self, row: int, start: Tuning | None) -> tuple[Emulator, Tuning]:
        """An emulator fitted for accuracy at the runs that are about as good as run `row`, or better."""
        return self._fit(self._training(row), start)

    def _training(self, row: int) -> Training:
        observation, misfits = self._first_look
        if self.signature.pointwise:  # One site cannot tell how well its θ fits.
            excess = np.zeros(len(misfits))
        else:
            costs = misfits + self._penalties
            excess = np.maximum(np.minimum(misfits - misfits[row], costs - costs[row]), 0.0)
        with np.errstate(divide="ignore"):
            noise = observation.precision.reshape(-1, self.signature.run_size).mean(axis=0) ** -0.5
        return Training(self.theta, self.sites, self.outputs, noise, excess, misfits[row])

    def _fit(self, runs: Training, start: Tuning | None, **options: Any) -> tuple[Emulator, Tuning]:
        return fit(self.signature, self.problem.options, self.prior.scale, runs, start, **options)

    @property
    def emulator(self) -> Emulator:
        return self._fitted[0]

    @property
    def emulators(self) -> dict[str, Emulator]:
        return {self.signature.name: self.emulator}

    @cached_property
    def _shape(self) -> tuple[Likelihood, list[Mode]]:
        """The likelihood, with the noise as it is at the main mode, and the modes that matter."""
        observation, misfits = self._first_look
        likelihood, prior = Likelihood(self.emulator, observation), self.prior
        count = 1024 if self.signature.pointwise else 512
        costs = likelihood.misfit(prior.theta[:count]) - 2.0 * prior.log_density[:count]
        wide = prior.points[leaders(prior.scale(prior.theta[:count]), costs, self.radius / 2)[:4]]
        near = self.points[leaders(prior.scale(self.theta), misfits + self._penalties, self.radius / 2)[:4]]
        caution = np.repeat([0.0 if self.signature.pointwise else 1.0, 0.0], [len(near), len(wide)])
        modes = find_modes(prior, likelihood, np.vstack([near, wide]), caution)
        if not prior.target.fixed_observation:
            likelihood = Likelihood(self.emulator, self.problem.observe_emulator(modes[0].point, self.emulator))
            modes = laplace(prior, likelihood, np.array([mode.point for mode in modes]))
        level = modes[0].cost - 2.0 * modes[0].log_volume + _NEGLIGIBLE
        return likelihood, [mode for mode in modes if mode.cost - 2.0 * mode.log_volume <= level]

    @property
    def likelihood(self) -> Likelihood:
        return self._shape[0]

    @property
    def observation(self) -> Observation:
        return self.likelihood.observation

    @cached_property
    def misfits(self) -> Array:
        """Each run's whitened sum of squares. A pointwise run has that of the emulator's mean at its θ."""
        if self.signature.pointwise:
            return self.likelihood.misfit(self.theta)
        return (
            self._first_look[1]
            if self.observation is self._first_look[0]
            else self.observation.misfit(self.outputs, self.theta)
        )

    @cached_property
    def costs(self) -> Array:
        """Minus twice each run's log posterior density."""
        return self.misfits + self._penalties

    @property
    def best(self) -> int:
        return int(self.costs.argmin())

    @property
    def best_misfit(self) -> float:
        return float(self.misfits[self.best])

    @cached_property
    def posterior(self) -> Posterior:
        return self._posterior(int(np.clip(3e8 / self.likelihood.cost, 128, 512)))

    def _posterior(self, size: int) -> Posterior:
        earlier = self.memory.get("cloud")
        return Posterior(self.prior, *self._shape, size, int(self.rng(0).integers(2**62)), earlier)

    @property
    def stray_mass(self) -> float:
        return self.posterior.stray_mass

    @property
    def n_particles(self) -> int:
        """How many particles the information measures can afford."""
        return int(np.clip(1e8 / self.likelihood.cost, 48, 192))

    @cached_property
    def reported_theta(self) -> Array:
        """Equal-weight draws of θ from the posterior that `sample` gives by default."""
        return self.prior.evaluate(self.posterior.reported.draw(self.n_particles, self.rng(1)))[1]

    @cached_property
    def surprise(self) -> float:
        """How much larger than claimed the squared errors are, when each of the latest runs near the
        posterior is predicted from the others."""
        errors, variances = self.emulator.process.leave_one_out()
        weights = self.likelihood.precision.sum(axis=1)
        ratios = errors**2 @ weights / (variances * (self.emulator.process.variances @ weights) + 1e-300)
        near = np.argsort(self.costs, kind="stable")[: 3 * (self.signature.n_params + 1)]
        latest = self.emulator.scale(self.theta[np.sort(near)[-max(3, self.signature.n_params) :]])
        return float(ratios[(self.emulator.process.u[:, None] == latest).all(axis=2).any(axis=1)].mean())

    @cached_property
    def kl_estimate(self) -> float:
        return Information(self.likelihood, self.reported_theta).remaining(self.rng(2)) * max(self.surprise, 1.0)

    def region(self, confirmed_only: bool) -> tuple[list[Basin], Fence | None]:
        """The basins to sample, from many more particles than a step uses, and the fence around them."""
        posterior = self._posterior(int(np.clip(4e9 / self.likelihood.cost, 256, 8192)))
        basins = [b for b in posterior.basins(fenced=True) if b.confirmed] if confirmed_only else []
        fence = posterior.fence if basins else None
        basins = basins or posterior.basins(fenced=False)
        if len(basins) > 1 and not self.prior.target.fixed_observation:
            basins = [replace(basin, log_mass=basin.log_mass + self._own_noise(basin.mode)) for basin in basins]
        return basins, fence

    def _own_noise(self, label: int) -> float:
        """The change in a basin's log mass when it gets the noise that suits it, by Laplace's method."""
        if not 0 < label < len(self.posterior.modes):
            return 0.0
        shared = self.posterior.modes[label]
        observation = self.problem.observe_emulator(shared.point, self.emulator)
        (own,) = laplace(self.prior, Likelihood(self.emulator, observation), shared.point[None])
        change = observation.log_weight - self.observation.log_weight
        return change - 0.5 * (own.cost - shared.cost) + own.log_volume - shared.log_volume

    def remember(self) -> dict[str, Any]:
        """What the next state starts from."""
        return {
            "tuning": self._fitted[1],
            "best": self.ok[self.best].id,
            "point": self.posterior.modes[0].point.tolist(),
            "cloud": [part.tolist() for part in self.posterior.whole.moments()] if self.signature.pointwise else None,
        }
