"""The data as a Gaussian observation of the output, with the nuisance parameters at their best."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from scipy.optimize import minimize

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import Evaluator, constant_value, substitute
from pymc_adaptcal.model.graph.form import inputs_of
from pymc_adaptcal.model.graph.terms import Term
from pymc_adaptcal.model.target.curvature import gaussian_fit
from pymc_adaptcal.model.target.space import Space
from pymc_adaptcal.posterior.laplace import Laplace, curvature_of
from pymc_adaptcal.posterior.target import Observation, ZeroLikelihood

_STEP = 1e-5
_MAX_TIED = 20
"""The largest variable that is climbed by finite differences."""

_NOT_FINITE = (
    "The likelihood is not finite at the model's initial point. Check that the data hold no infinity, and no NaN "
    "inside pm.Data, that the noise is positive, and that the initial values break no Potential."
)

Whiten = Callable[[Array], Array]


class GaussianApproximation:
    """`Target.observe` for a model. `fixed` tells whether the answer is always the same.

    `uses_point` tells whether the likelihood depends on θ's variables directly, beside through the output.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        form = space.form
        self._sd = space.output.type()
        layout = space.snapshot.layout
        # The emulator's error is added to the noise, except where one deterministic run gives the whole output.
        self._uncertain = not layout.single_call or bool(layout.signatures[0].stochastic)
        self._inputs = inputs = [space.point.vector, space.nuisance.vector, space.output]
        densities = space.snapshot.of_kind("free", "observed", "potential")
        prior = space.log_density([e for e in densities if e not in space.prior_terms and e not in form.dependent])
        likelihood = (
            self._marginal_graphs(form.terms)
            if form.marginal
            else space.log_density(form.likelihood, constraints=False)
        )
        self.fixed = form.marginal and set(inputs[:2]).isdisjoint(ancestors([likelihood]))
        total = prior + likelihood
        self._posterior = Evaluator([*inputs, self._sd], [total, _gradient(total, inputs[1])])
        self._prior = Evaluator(inputs[:2], [prior, _gradient(prior, inputs[1])])
        self._theta = Evaluator(inputs[:1], space.graph([space.snapshot.theta]))
        direct = space.graph([term.mean for term in form.terms]) if form.marginal else [likelihood]
        self.uses_point = inputs[0] in ancestors(direct)
        if not form.marginal:
            self._score = Evaluator(inputs, [_gradient(likelihood, space.output), likelihood])
            # Two densities of one output would merge into one datum, which a nuisance parameter of either could
            # then explain away. So with such parameters, each density gets data of its own.
            apart = len(form.likelihood) > 1 and self._outputs_are_shared()
            parts = [space.log_density([entry], constraints=False) for entry in form.likelihood if apart]
            self._exponentiated = form.exponentiated()
            self._scores = [Evaluator(inputs, [_gradient(part, space.output), part]) for part in parts] or [self._score]
        self._log_prior = Evaluator(inputs[:1], [space.log_prior()])
        self._tied = self._tied_entries()
        self._check()

    def __call__(self, point: Array, output: Array, variance: Array | None, start: Array) -> Observation:
        """The nuisance parameters climb from `start`."""
        sd = np.sqrt(variance) if variance is not None and self._uncertain else 0.0 * output
        output = self._usable(point, output, start)
        point = self._with_best_tied(point, output, sd, start)
        nuisance = self._best_nuisance(point, output, sd, start)
        build = self._gaussian if self._space.form.marginal else self._approximate
        data, whiten, precision, residuals = build(point, nuisance, output)
        level = float(self._posterior(point, nuisance, output, 0.0 * sd)[0]) + 0.5 * np.sum(
            (data - whiten(output[None])) ** 2
        )
        if not np.isfinite(data).all() or not np.isfinite(precision).all():
            raise ZeroLikelihood(_NOT_FINITE)
        direct = None
        if self.uses_point:
            direct = self._direct_jacobian(point, lambda at: residuals(nuisance, at))
            data = data + self._theta(point)[0] @ direct
        discrete = self._discrete(nuisance)
        stands_in = bool(discrete) or not self._space.form.marginal
        held = Observation(data, whiten, precision, level, direct, stands_in, nuisance, discrete)
        if not residuals or not 0 < len(nuisance) <= settings.MAX_NUISANCES:
            return held
        shift, project = self._integrate(point, nuisance, lambda other: residuals(other, point))
        direct = None if direct is None else project(direct)
        integrated = replace(
            held, data=project(data - shift), whiten=lambda rows: project(whiten(rows)), direct_jacobian=direct
        )
        return held if self._couples_members(integrated) and not self._couples_members(held) else integrated

    def log_likelihood(self, point: Array, output: Array, nuisance: Array) -> float:
        value = float(self._posterior(point, nuisance, output, 0.0 * output)[0])
        return value if np.isfinite(value) else -np.inf

    def scattered(self, point: Array, nuisance: Array, rng: np.random.Generator) -> Array:
        """About the initial values, as widely as the prior's curvature there allows. A flat prior says nothing."""
        block = self._space.nuisance
        centre = np.where(block.discrete, nuisance, block.start)
        curvature = self._prior_curvature(point, centre).diagonal()
        widths = np.where(curvature > 0, curvature, np.inf) ** -0.5
        return centre + widths * rng.standard_normal(len(centre))

    def neighbours(
        self, point: Array, nuisance: Array, rng: np.random.Generator
    ) -> Iterator[tuple[Array, tuple[int, ...]]]:
        units = np.eye(len(nuisance))[self._space.nuisance.discrete]
        for other in nuisance + rng.permutation(np.vstack([units, -units])):
            if self.allows(point, other):
                yield other, self._discrete(other)

    def allows(self, point: Array, nuisance: Array) -> bool:
        """Whether the prior does. A discrete value outside its support may be used as an index."""
        with suppress(IndexError):
            if nuisance.shape == self._space.nuisance.start.shape:
                return bool(np.isfinite(self._prior(point, nuisance)[0]))
        return False

    def _discrete(self, nuisance: Array) -> tuple[int, ...]:
        return tuple(nuisance[self._space.nuisance.discrete].round().astype(int).tolist())

    def _prior_curvature(self, point: Array, nuisance: Array) -> Array:
        return curvature_of(lambda other: self._prior(point, other)[1], nuisance, np.full(len(nuisance), _STEP))

    def _couples_members(self, observation: Observation) -> bool:
        layout = self._space.snapshot.layout
        if not layout.has_members or layout.calls[-1].stop <= settings.MAX_COUPLED_MEMBERS:
            return False
        return observation.owners(layout.owners) is None

    def _direct_jacobian(self, point: Array, residuals: Callable[[Array], Array]) -> Array:
        """How the whitened mean moves with θ while the output is held, (p, r)."""
        steps = _STEP * np.eye(len(point))
        moves = np.array([residuals(point - step) - residuals(point + step) for step in steps])
        changes = np.array([self._theta(point + step)[0] - self._theta(point - step)[0] for step in steps])
        units = np.maximum(np.linalg.norm(changes, axis=0), 1e-300)
        return np.linalg.pinv(changes / units, 1e-8) @ np.nan_to_num(moves) / units[:, None]

    def observed_by(self, point: Array, output: Array) -> dict[str, Array]:
        """For each density of the likelihood, by name, the outputs that it has a slope in."""
        space = self._space
        entries = self._space.form.likelihood
        slopes = Evaluator(self._inputs, [_gradient(space.log_density([entry]), space.output) for entry in entries])
        # Moved a little, since an exact fit has no slope.
        near = (
            self._usable(point, output, space.nuisance.start)
            * np.random.default_rng(0).uniform(0.999, 1.0, len(output))
            + 1e-200
        )
        values = slopes(point, space.nuisance.start, near)
        return {entry.name: np.nan_to_num(slope) != 0 for entry, slope in zip(entries, values, strict=True)}

    def _tied_entries(self) -> Array:
        """The entries of a point that the likelihood uses and θ does not, as a noise that other data share."""
        block = self._space.point
        used = self._space.snapshot.parents([x for entry in self._space.form.likelihood for x in inputs_of(entry)])
        (theta,) = self._theta(block.start)
        tied = [np.empty(0, int)]
        for entry, places in zip(block.entries, block.split(np.arange(len(block.start))), strict=True):
            if entry.variable in used and np.size(places) <= _MAX_TIED:
                moved = block.start.copy()
                moved[places] += np.random.default_rng(0).uniform(0.05, 0.1, np.shape(places))
                if np.array_equal(self._theta(moved)[0], theta):
                    tied.append(np.ravel(places))
        return np.concatenate(tied)

    def _with_best_tied(self, point: Array, output: Array, sd: Array, nuisance: Array) -> Array:
        """The design's prior fits those entries only to the other data. Here the simulator's data count too."""
        if not len(self._tied):
            return point

        def moved(values: Array) -> Array:
            other = point.copy()
            other[self._tied] = values
            return other

        def loss(values: Array) -> float:
            value = self._log_prior(moved(values))[0] + self._posterior(moved(values), nuisance, output, sd)[0]
            return float(np.arcsinh(-value / 1e3)) * 1e3 if np.isfinite(value) else 1e7

        nuisance = self._best_nuisance(point, output, sd, nuisance)
        return moved(minimize(loss, point[self._tied], method="L-BFGS-B", options={"maxiter": 30}).x)

    def _best_nuisance(self, point: Array, output: Array, sd: Array, start: Array) -> Array:
        def loss(nuisance: Array) -> tuple[float, Array]:
            value, slope = self._posterior(point, nuisance, output, sd)
            if not (np.isfinite(value) and np.isfinite(slope).all()):
                return 1e4, np.zeros(len(nuisance))
            # The same minimum, but far from it the line search is not thrown by values of 1e12.
            return float(np.arcsinh(-value / 1e3)), -slope / np.hypot(1e3, value)

        if self._space.nuisance.discrete.all():
            return start
        return minimize(loss, start, jac=True, method="L-BFGS-B", options={"gtol": 1e-6, "ftol": 1e-9, "maxfun": 300}).x

    def _check(self) -> None:
        """Refuse, before any run, a likelihood that can guide none."""
        space = self._space
        point = space.point.start
        nuisance = space.nuisance.start
        ones = np.ones(space.snapshot.layout.size)
        if space.form.marginal:
            if not np.isfinite(self._posterior(point, nuisance, ones, 0.0 * ones)[0]):
                raise ValueError(_NOT_FINITE)
            return
        wobble = np.random.default_rng(0).uniform(0.1, 0.9, len(ones))
        probes = [sign * scale * wobble for scale in np.logspace(-6, 6, 13) for sign in (1, -1)]
        results = [self._score(point, nuisance, probe) for probe in (*probes, *self._data_as_outputs())]
        slopes = [slope for slope, value in results if np.isfinite(value)]
        if slopes and not np.any(slopes):
            raise ValueError(
                "The likelihood is flat in the simulator's output wherever it is above zero, so it cannot guide the "
                "runs. Use smooth noise, such as pm.Normal, or a steep smooth penalty in place of a hard limit."
            )

    def _data_as_outputs(self) -> list[Array]:
        """Outputs whose parts are set to the first, or the last, data of their size that depend on them."""
        snapshot = self._space.snapshot
        layout = self._space.snapshot.layout
        observed = [entry for entry in self._space.form.likelihood if entry.kind == "observed"]
        data = [(snapshot.parents(inputs_of(e)), np.asarray(constant_value(e.data), float).ravel()) for e in observed]
        guesses = np.ones((2, layout.size))
        found = False
        for simulator, rows in zip(snapshot.simulators, layout.outputs, strict=True):
            signature = simulator.signature
            for output, places in zip(
                simulator.outputs, signature.split(np.arange(signature.size)).values(), strict=True
            ):
                if alike := [z for parents, z in data if output in parents and z.size == places.size]:
                    guesses[:, rows.start + places.ravel()] = [alike[0], alike[-1]]
                    found = True
            with np.errstate(all="ignore"):
                guesses[:, rows] = signature.emulated(guesses[:, rows])
        return list(guesses) if found else []

    def _usable(self, point: Array, output: Array, nuisance: Array) -> Array:
        """`output`, or a likely substitute if the likelihood has no slope there, as at a negative Poisson mean."""
        if self._space.form.marginal:
            return output
        positive = np.maximum(np.abs(output), 1e-3 * np.abs(output).mean() + 1e-12)
        for candidate in (output, positive, -positive, np.clip(output, 1e-3, 1 - 1e-3), *self._data_as_outputs()):
            slope, value = self._score(point, nuisance, candidate)
            if np.isfinite(value) and np.isfinite(slope).all() and (value or slope.any()):
                return candidate
        return output

    def _marginal_graphs(self, terms: list[Term]) -> Any:
        """Prepare the whitened system, and return the log likelihood with `_sd` added to the noise."""
        space = self._space
        rows = pt.tensor(dtype="float64", shape=(None, *self._sd.type.shape))
        data = []
        moved = []
        density = 0.0
        for term in terms:
            mean, scale = space.graph([term.mean, term.scale])
            offset, scale = substitute([mean, scale], {space.output: pt.zeros(self._sd.type.shape)})
            data.append(term.whiten((term.data - offset)[None], scale)[0])
            moved.append(term.whiten(vectorize_graph(mean, {space.output: rows}) - offset, scale))
            if self._uncertain:
                scale = term.widened(scale, (substitute([mean], {space.output: self._sd})[0] - offset) ** 2)
            density -= 0.5 * (term.whiten((term.data - mean)[None], scale) ** 2).sum() + term.log_scale(scale)
        whitened = pt.concatenate(moved, axis=1)
        self._data = Evaluator(self._inputs[:2], [pt.concatenate(data)])
        self._whiten = Evaluator([*self._inputs[:2], rows], [whitened])
        self._times_precision = Evaluator([*self._inputs[:2], rows], [_gradient(0.5 * (whitened**2).sum(), rows)])
        means = [space.graph([term.mean])[0] for term in terms]
        held = {vector: vector.type() for vector in self._inputs[:2]}
        scales = [substitute(space.graph([term.scale]), dict(held))[0] for term in terms]
        misses = [
            t.whiten((t.data - mean)[None], scale)[0] for t, mean, scale in zip(terms, means, scales, strict=True)
        ]
        in_mean = not set(held).isdisjoint(ancestors(means))
        self._misses = Evaluator([*self._inputs, *held.values()], [pt.concatenate(misses)]) if in_mean else None
        return density

    def _gaussian(self, point: Array, nuisance: Array, output: Array) -> tuple[Array, Whiten, Array, Any]:
        # The rows' norms in AᵀΣ⁻¹A, from a few probes: its diagonal if it is diagonal, and more otherwise.
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (8, len(output)))
        precision = np.sqrt((self._times_precision(point, nuisance, probes)[0] ** 2).mean(axis=0))
        misses = self._misses
        return (
            self._data(point, nuisance)[0],
            lambda rows: self._whiten(point, nuisance, rows)[0],
            precision,
            misses and (lambda other, moved: misses(moved, other, output, point, nuisance)[0]),
        )

    def _outputs_are_shared(self) -> bool:
        space = self._space
        if space.nuisance.discrete.all():
            return False
        probe = np.random.default_rng(0).uniform(0.1, 0.9, space.snapshot.layout.size)
        return bool(np.sum(list(self.observed_by(space.point.start, probe).values()), axis=0).max() > 1)

    def _approximate(self, point: Array, nuisance: Array, output: Array) -> tuple[Array, Whiten, Array, Any]:
        parts = [self._stand_in(score, point, nuisance, output) for score in self._scores]
        data, whiteners, precisions, residuals = zip(*parts, strict=True)
        # Away from the best output, a change in the noise's size would pass for a shift.
        block = self._space.nuisance
        sizes = np.array([np.size(value) for value in block.split(nuisance)], int)
        shifts = np.repeat(np.array(self._space.form.may_shift(block.entries), bool), sizes)
        return (
            np.concatenate(data),
            lambda rows: np.hstack([whiten(rows) for whiten in whiteners]),
            np.sum(precisions, axis=0),
            lambda other, moved: np.concatenate([own(np.where(shifts, other, nuisance), moved) for own in residuals]),
        )

    def _stand_in(
        self, evaluate: Evaluator, point: Array, nuisance: Array, output: Array
    ) -> tuple[Array, Whiten, Array, Any]:
        """For the density whose slope and value `evaluate` gives."""

        def score(at: Array, other: Array = nuisance, moved: Array = point) -> Array:
            return np.nan_to_num(evaluate(moved, other, at)[0], nan=0.0, posinf=0.0, neginf=0.0)

        def valid(at: Array) -> bool:
            slope, value = evaluate(point, nuisance, at)
            return bool(np.isfinite(value) and slope.any())

        # Rates and probabilities: one output past its limit would take the slope from all the others.
        low = 0.0 if (output > 0).all() and not valid(-output) else -np.inf
        high = 1.0 if (output < 1).all() and not valid(output + 1) else np.inf
        root, slope = gaussian_fit(score, output, low, high, self._exponentiated)
        if root.ndim == 1:
            seen = np.flatnonzero(root) if root.any() else np.arange(len(root))
            inverse = np.divide(1.0, root, out=np.zeros(len(root)), where=root > 0)
            best = output + inverse**2 * slope
            return (
                (root * best)[seen],
                lambda rows: (rows * root)[:, seen],
                root**2,
                lambda other, moved: (inverse * score(best if valid(best) else output, other, moved))[seen],
            )
        inverse = np.linalg.pinv(root)
        best = output + inverse @ (slope @ inverse)
        return (
            root @ best,
            lambda rows: rows @ root.T,
            (root**2).sum(axis=0),
            lambda other, moved: score(best, other, moved) @ inverse,
        )

    def _integrate(self, point: Array, nuisance: Array, residuals: Callable[[Array], Array]) -> tuple[Array, Whiten]:
        """Integrate out what the nuisance parameters add to the mean, linearised, under a normal prior.

        With G their effect on the whitened mean and C their prior covariance, the data's covariance becomes
        I + G·C·Gᵀ. This gives the shift in the data's mean, and the function that whitens them again.
        """
        steps = _STEP * np.eye(len(nuisance))
        shifts = np.array([residuals(nuisance - step) - residuals(nuisance + step) for step in steps]).T / (2 * _STEP)
        slope = np.nan_to_num(self._prior(point, nuisance)[1])
        prior = Laplace.of_curvature(self._prior_curvature(point, nuisance))
        return shifts @ prior.times(slope), Laplace.gauss_newton(prior.pull(shifts)).color


def _gradient(cost: Any, variable: Any) -> Any:
    return grad(pt.as_tensor(cost), variable, disconnected_inputs="ignore", return_disconnected="zero")
