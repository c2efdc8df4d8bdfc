"""The user's model over NumPy arrays, as the design sees it."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Ordered
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import Evaluator, substitute
from pymc_adaptcal.model.graph.snapshot import Entry, Snapshot
from pymc_adaptcal.model.target.approximation import GaussianApproximation
from pymc_adaptcal.model.target.field import ModelField
from pymc_adaptcal.model.target.space import Space
from pymc_adaptcal.posterior.particles import metropolis, resample, temper
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.limits import is_field

_FIELD_ROWS = 64
"""So many points of a field are evaluated at once, since its graph may hold arrays that are larger still."""


class ModelTarget:
    """The `Target` of a PyMC model. Nothing is compiled."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.space = space = Space(snapshot)
        self._approximation = GaussianApproximation(space)
        self.fixed_observation = self._approximation.fixed
        self.log_likelihood = self._approximation.log_likelihood
        self.scattered = self._approximation.scattered
        self.neighbours = self._approximation.neighbours
        self._start = space.nuisance.start
        self._evaluate = _batched([space.point.vector], [space.log_prior(), *space.graph([snapshot.theta])])
        self._own_density = _batched([space.point.vector], [space.log_density(space.point.entries)])

    @cached_property
    def field(self) -> ModelField:
        return ModelField(self.space, self._draw_unweighted, self._approximation.uses_point)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        if len(chunks := self._chunks(points)) > 1:
            densities, values = zip(*map(self.evaluate, chunks), strict=True)
            return np.concatenate(densities), np.vstack(values)
        log_prior, theta = self._evaluate(points)
        return np.where(np.isfinite(log_prior), log_prior, -np.inf), theta

    def observe(self, point: Array, output: Array, variance: Array | None = None) -> Observation:
        return self._approximation(point, output, variance, self._start)

    def starting_at(self, nuisance: Array) -> "ModelTarget":
        """Values that were saved for a model with other nuisance parameters are ignored."""
        other = copy.copy(self)
        other._start = nuisance if self._approximation.allows(self.space.point.start, nuisance) else self._start
        return other

    def observed_by(self, point: Array, output: Array) -> dict[str, Array]:
        """For each observed variable or Potential, by name, a mask of the flat outputs that it depends on."""
        return self._approximation.observed_by(point, output)

    def _log_unweighted(self, points: Array) -> Array:
        """The density that `pm.draw` follows, which knows nothing of bounds, Potentials and other data."""
        return np.nan_to_num(self._own_density(points)[0], nan=-np.inf, neginf=-np.inf)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        kept = np.empty((0, len(self.space.point.start)))
        for attempt in range(1, 51):
            points = self._forward(n, rng)
            kept = np.vstack([kept, points[self._valid(points)]])[:n]
            if len(kept) == n or (attempt >= 5 and len(kept) >= 200):
                break
            if attempt == 5 and len(kept) < 2 and self._valid(self.space.point.start[None])[0]:
                spliced = self._spliced(points, rng)
                if np.ptp(spliced, axis=0).all():
                    return self._mixed(spliced, rng)
        if len(kept) < 20:
            raise ValueError(
                f"Only {len(kept)} of {attempt * n:,} draws from the prior give a finite θ within the bounds and "
                "Potentials. Move the priors to the region that those allow."
            )
        points = kept[np.arange(n) % len(kept)]
        if any(map(_ordering, self.space.point.entries)):
            return self._mixed(points, rng)
        values = self._log_prior(points)
        if len(kept) < n or np.ptp(values - self._log_unweighted(points)) > 1e-6:
            points, log_weights = temper(lambda p: self.evaluate(p)[0], self._log_unweighted, points, values, 10, rng)
            points = points[resample(log_weights, n, rng)]
        return points

    def _valid(self, points: Array) -> Array:
        return np.isfinite(self._log_prior(points))

    def _log_prior(self, points: Array) -> Array:
        """−inf also where θ is not finite."""
        parts = map(self.evaluate, self._chunks(points))
        return np.concatenate([np.where(np.isfinite(theta).all(axis=1), values, -np.inf) for values, theta in parts])

    def _chunks(self, points: Array) -> list[Array]:
        large = any(map(is_field, self.space.snapshot.signatures))
        return np.split(points, range(_FIELD_ROWS, len(points), _FIELD_ROWS)) if large else [points]

    def _draw_unweighted(self, n: int, rng: np.random.Generator) -> Array:
        kept = np.empty((0, len(self.space.point.start)))
        tried = 0
        while len(kept) < n:
            if tried > 200 + 20 * len(kept):
                if kept.shape[1] <= settings.FEW_VARIABLES:
                    return self.draw(n, rng)
                raise ValueError(
                    f"Only {len(kept)} of {tried} draws of the field are finite in every cell, and within the bounds "
                    "and Potentials. Keep the cells inside by the field's own formula, as pm.math.clip, a sigmoid or "
                    "a truncated prior does."
                )
            points = self._forward(max(n - len(kept), min(tried, 64)), rng)
            kept = np.vstack([kept, points[self._valid(points)]])
            tried += len(points)
        return kept[:n]

    def _spliced(self, draws: Array, rng: np.random.Generator) -> Array:
        """Valid points from parts of invalid draws. With many members, one of them is nearly always out of bounds."""
        start = self.space.point.start
        n, d = draws.shape
        for column, centre in zip(draws.T, start, strict=True):
            inside = np.isfinite(column)
            others = column[inside] if inside.sum() >= 20 else centre + rng.standard_normal(n)
            column[~inside] = rng.choice(others, (~inside).sum())
        points = np.tile(start, (n, 1))
        for _ in range(5):
            for part in np.array_split(rng.permutation(d), min(d, 50)):
                trials = points.copy()
                trials[:, part] = rng.permutation(draws[:, part])
                points = np.where(self._valid(trials)[:, None], trials, points)
        return points

    def _mixed(self, points: Array, rng: np.random.Generator) -> Array:
        """Valid points whose density is unknown, taken towards the prior."""

        def log_prior(trials: Array) -> Array:
            return self._log_prior(trials)[:, None]

        moves = min(100 + 20 * points.shape[1], 300)
        return metropolis(log_prior, np.ones(1), points, log_prior(points), moves, rng)[0]

    def _forward(self, n: int, rng: np.random.Generator) -> Array:
        """Points from the priors as they are written."""
        entries = self.space.point.entries
        variables = [entry.variable for entry in entries]
        options: dict[str, Any] = {"random_seed": int(rng.integers(2**30)), "mode": "FAST_COMPILE"}
        with pytensor.config.change_flags(cxx=""):  # Or even this mode would compile PyTensor's C loop.
            try:
                if any(set(variables).intersection(ancestors(variable.owner.inputs)) for variable in variables):
                    draws = [values[:n] for values in pm.draw(variables, draws=max(n, 2), **options)]
                else:
                    draws = pm.draw([change_dist_size(variable, n, expand=True) for variable in variables], **options)
            except NotImplementedError as error:
                raise ValueError(
                    "The prior of the simulator's parameters cannot be drawn from. Give the distribution a `random` "
                    "or `dist` function, or write it as a standard prior times a pm.Potential."
                ) from error
        draws = [_in_order(_ordering(entry), values) for entry, values in zip(entries, draws, strict=True)]
        inputs = [variable.type() for variable in variables]
        given = dict(zip(variables, inputs, strict=True))
        values = []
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
