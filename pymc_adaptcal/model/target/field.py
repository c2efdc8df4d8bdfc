"""How a field follows from the model's free variables, for a design that can afford nothing of the size p²."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.multivariate import MvNormalRV
from pytensor.gradient import grad
from pytensor.graph.replace import vectorize_graph

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import Evaluator
from pymc_adaptcal.model.graph.snapshot import Entry
from pymc_adaptcal.model.target.space import Space
from pymc_adaptcal.posterior.laplace import curvature_of, positive_spectrum
from pymc_adaptcal.posterior.target import Source

_MAX_COUPLED = 3000
"""The prior of a variable with more entries than this must be independent between them, or a `pm.MvNormal`."""


class ModelField:
    """The `FieldTarget` of a PyMC model. `draw` gives valid points from its priors as they are written."""

    def __init__(self, space: Space, draw: Callable[[int, np.random.Generator], Array], in_likelihood: bool) -> None:
        self._space = space
        self.draw = draw
        self.in_likelihood = in_likelihood
        places = space.point.split(np.arange(len(space.point.start)))
        self._places = dict(zip(space.point.entries, map(np.asarray, places), strict=True))

    @property
    def variables(self) -> list[slice]:
        return [slice(own.min(), own.max() + 1) for own in self._places.values()]

    def sources(self, simulator: int) -> list[Source]:
        snapshot = self._space.snapshot
        parents = snapshot.parents([snapshot.simulators[simulator].theta])
        return [Source(entry.name, own) for entry, own in self._places.items() if entry.variable in parents]

    def values(self, point: Array) -> Array:
        pairs = zip(self._values(point), self._places.values(), strict=True)
        return np.concatenate([(value if value.shape == own.shape else point[own]).ravel() for value, own in pairs])

    def pullback(self, point: Array, gradients: Array) -> Array:
        return np.nan_to_num(self._pullback(point, gradients)[0])

    def tie_gradient(self, point: Array) -> Array | None:
        return self._tie_gradient(point)[0] if self._tie_gradient else None

    def roots(self, point: Array, scales: Array) -> list[tuple[slice, Array]]:
        found = []
        for entry, rows in zip(self._places, self.variables, strict=True):
            node = entry.variable.owner
            if isinstance(node.op, MvNormalRV) and entry.variable.ndim == 1 and entry.transform is None:
                (cov,) = Evaluator([self._space.point.vector], self._space.graph([node.op.dist_params(node)[1]]))(point)
                found.append((rows, np.linalg.cholesky(cov)))
            elif (
                getattr(node.op, "ndim_supp", 0) and (root := self._root(entry, rows, point, scales[rows])) is not None
            ):
                found.append((rows, root))
        return found

    def _root(self, entry: Entry, rows: slice, point: Array, scales: Array) -> Array | None:
        """From the curvature of the variable's own density, if that couples its entries."""
        vector = self._space.point.vector
        slope = Evaluator([vector], [grad(self._space.log_density([entry]), vector)])

        def gradient(own: Array) -> Array:
            moved = point.copy()
            moved[rows] = own
            return slope(moved)[0][rows]

        steps = 1e-4 * scales * np.random.default_rng(0).choice([-1.0, 1.0], (2, len(scales)))
        diagonals = [(gradient(point[rows] - step) - gradient(point[rows] + step)) / step for step in steps]
        if np.allclose(diagonals[0], diagonals[1], rtol=1e-2):
            return None
        if len(scales) > _MAX_COUPLED:
            raise ValueError(
                f"The prior of {entry.name!r} couples {len(scales):,} values; the limit is {_MAX_COUPLED:,}. Build "
                "the field from independent variables, as pm.gp.HSGP and a cumulative sum of pm.Normal steps do."
            )
        curvature = curvature_of(gradient, point[rows], 1e-4 * scales) * scales * scales[:, None]
        values, axes = positive_spectrum(curvature)
        root = scales[:, None] * axes / np.sqrt(np.maximum(values, 0.1 / len(scales)))
        upper = np.linalg.qr(root.T).R
        return upper.T * np.sign(upper.diagonal())

    @cached_property
    def _values(self) -> Evaluator:
        return Evaluator([self._space.point.vector], self._space.graph([entry.variable for entry in self._places]))

    @cached_property
    def _pullback(self) -> Evaluator:
        vector = self._space.point.vector
        (theta,) = self._space.graph([self._space.snapshot.theta])
        cotangent = pt.tensor(dtype=theta.dtype, shape=theta.type.shape)
        rows = pt.tensor(dtype=theta.dtype, shape=(None, *theta.type.shape))
        slopes = vectorize_graph(grad(None, vector, known_grads={theta: cotangent}), {cotangent: rows})
        return Evaluator([vector, rows], [slopes])

    @cached_property
    def _tie_gradient(self) -> Evaluator | None:
        space = self._space
        if not (ties := [entry for entry in space.prior_terms if entry.kind != "free"]):
            return None
        density = space.log_density(ties, constraints=False)
        slope = grad(density, space.point.vector, disconnected_inputs="ignore", return_disconnected="zero")
        return Evaluator([space.point.vector], [slope])
