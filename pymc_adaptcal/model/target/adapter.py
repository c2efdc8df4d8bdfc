"""The user's model over NumPy arrays, as the design sees it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Ordered
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import Evaluator, substitute
from pymc_adaptcal.model.graph.snapshot import Entry, Snapshot
from pymc_adaptcal.model.target.observer import Observer
from pymc_adaptcal.model.target.space import Space
from pymc_adaptcal.posterior.particles import resample, temper
from pymc_adaptcal.posterior.target import Observation


class ModelTarget:
    """The `Target` of a PyMC model. Nothing is compiled."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.space = space = Space(snapshot)
        self.observer = Observer(space)
        self.fixed_observation = self.observer.fixed
        self._evaluate = _batched([space.point.vector], [space.log_prior(), *space.graph([snapshot.theta])])
        self._own_density = _batched([space.point.vector], [space.log_density(space.point.entries)])

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        log_prior, theta = self._evaluate(points)
        return np.where(np.isfinite(log_prior), log_prior, -np.inf), theta

    def observe(self, point: Array, output: Array, variance: Array | None = None) -> Observation:
        return self.observer(point, output, variance)

    def _log_unweighted(self, points: Array) -> Array:
        """The density that `pm.draw` follows, which knows nothing of bounds, Potentials and other data."""
        return np.nan_to_num(self._own_density(points)[0], nan=-np.inf, neginf=-np.inf)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        kept = np.empty((0, len(self.space.point.start)))
        for attempt in range(1, 51):
            try:
                points = self._forward(n, rng)
            except NotImplementedError as error:
                raise ValueError(
                    "The prior of the simulator's parameters cannot be drawn from. Give the distribution a `random` "
                    "or `dist` function, or write it as a standard prior times a pm.Potential."
                ) from error
            log_prior, theta = self.evaluate(points)
            kept = np.vstack([kept, points[np.isfinite(log_prior) & np.isfinite(theta).all(axis=1)]])[:n]
            if len(kept) == n or (attempt >= 5 and len(kept) >= 200):
                break
        if len(kept) < 20:
            raise ValueError(
                f"Only {len(kept)} of {attempt * n:,} draws from the prior give a finite θ within the bounds and "
                "Potentials. Move the priors to the region that those allow."
            )
        points = kept[np.arange(n) % len(kept)]
        values = self.evaluate(points)[0]
        if any(map(_ordering, self.space.point.entries)):
            return self._mixed(points, values, rng)
        if len(kept) < n or np.ptp(values - self._log_unweighted(points)) > 1e-6:
            points, log_weights = temper(lambda p: self.evaluate(p)[0], self._log_unweighted, points, values, 10, rng)
            points = points[resample(log_weights, n, rng)]
        return points

    def _mixed(self, points: Array, values: Array, rng: np.random.Generator) -> Array:
        """Valid points, taken to the prior by differential-evolution Metropolis.

        Sorted draws follow an ordered prior only if its elements are exchangeable, and else their density is unknown.
        """
        n, d = points.shape
        for _ in range(100 + 20 * d):
            sizes = rng.choice([0.3, 1.0], (n, 1)) * 2.38 / np.sqrt(2 * d)
            trials = points + sizes * (points[rng.permutation(n)] - points[rng.permutation(n)])
            trial_values = self.evaluate(trials)[0]
            take = -rng.exponential(size=n) < trial_values - values
            points[take], values[take] = trials[take], trial_values[take]
        return points

    def _forward(self, n: int, rng: np.random.Generator) -> Array:
        """Points from the priors as they are written."""
        entries = self.space.point.entries
        variables = [entry.variable for entry in entries]
        options: dict[str, Any] = {"random_seed": int(rng.integers(2**30)), "mode": "FAST_COMPILE"}
        with pytensor.config.change_flags(cxx=""):  # Or even this mode would compile PyTensor's C loop.
            if any(set(variables).intersection(ancestors(variable.owner.inputs)) for variable in variables):
                draws = pm.draw(variables, draws=n, **options)
            else:
                draws = pm.draw([change_dist_size(variable, n, expand=True) for variable in variables], **options)
        draws = [_in_order(_ordering(entry), values) for entry, values in zip(entries, draws, strict=True)]
        inputs = [variable.type() for variable in variables]
        given, values = dict(zip(variables, inputs, strict=True)), []
        for entry, value in zip(entries, inputs, strict=True):
            parameters = substitute(entry.variable.owner.inputs, given)
            values.append(entry.transform.forward(value, *parameters) if entry.transform else value)
        return np.hstack([np.reshape(value, (n, -1)) for value in _batched(inputs, values)(*draws)])


def _ordering(entry: Entry) -> Any:
    """The transform that keeps the variable in order, if any. `pm.draw` ignores it."""
    chain = getattr(entry.transform, "transform_list", [entry.transform])
    return next((transform for transform in chain if isinstance(transform, Ordered)), None)


def _in_order(ordering: Any, draws: Array) -> Array:
    if ordering is None:
        return draws
    return np.sort(np.abs(draws) if ordering.positive else draws)[..., :: 1 if ordering.ascending else -1]


def _batched(inputs: list[Any], outputs: list[Any]) -> Evaluator:
    batches = [pt.tensor(dtype=value.dtype, shape=(None, *value.type.shape)) for value in inputs]
    return Evaluator(batches, vectorize_graph(outputs, dict(zip(inputs, batches, strict=True))))
