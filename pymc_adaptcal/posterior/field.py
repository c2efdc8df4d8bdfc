"""The prior and the posterior of a field, in the scores z in which its prior is about standard normal.

The data inform only a few directions of z. Draws of the prior are moved along those until they fit perturbed data
(randomised maximum likelihood; Oliver, He and Reynolds, 1996), and stay as they are across them.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.posterior.density import Likelihood
from pymc_adaptcal.posterior.laplace import Laplace
from pymc_adaptcal.posterior.prior import Prior
from pymc_adaptcal.posterior.target import FieldTarget, Target

_DRAWS = 512
_MAX_TIES = 256
_MAX_STEPS, _SETTLED = 12, 0.1
"""A draw takes at most so many Gauss–Newton steps, and they end once the typical one would gain less than this."""


class FieldPrior(Prior):
    """`root` takes scores to steps from the `mean` point.

    The draws know nothing of Potentials, nor of data on the field itself. Those are the `ties`.
    """

    def __init__(self, target: Target, field: FieldTarget, rng: np.random.Generator) -> None:
        super().__init__(target, rng, field.draw(_DRAWS, rng))
        self.field = field
        self.mean = self.points.mean(axis=0)
        scales = self.points.std(axis=0)
        for rows in field.variables:
            if np.log(scales[rows]).std() < 1.5 / np.sqrt(2 * _DRAWS):  # They differ only by chance.
                scales[rows] = scales[rows].mean()
            if np.std(self.mean[rows] / scales[rows]) < 1.5 / np.sqrt(_DRAWS):
                self.mean[rows] = self.mean[rows].mean()
        blocks = tuple(field.roots(self.mean, scales))
        for rows, _ in blocks:
            scales[rows] = 1.0
        self.root = Laplace(scales, np.empty((len(scales), 0)), np.empty(0), blocks)
        self.ties = self._ties()

    def _ties(self) -> tuple[Array, Array]:
        """As an observation `goals` ~ N(z·`slopes`, I), from a regression of their gradients at the draws."""
        if self.field.tie_gradient(self.mean) is None:
            return np.empty(0), np.empty((len(self.mean), 0))
        gradients = self.root.pull(np.nan_to_num([self.field.tie_gradient(point) for point in self.points]))
        _, sizes, axes = np.linalg.svd(gradients / np.sqrt(_DRAWS), full_matrices=False)
        axes = axes[sizes > max(0.1, 1e-2 * sizes[0] * (sizes[-1] > 0.1))]
        if len(axes) > _MAX_TIES:
            raise ValueError(
                f"Potentials, or data on the field itself, bind it in more than {_MAX_TIES} directions. Put them into "
                "its prior: a penalty on roughness is a pm.MvNormal, or a pm.gp.HSGP."
            )
        places = np.column_stack([np.ones(_DRAWS), self.root.whiten(self.points - self.mean) @ axes.T])
        fitted = np.linalg.lstsq(places, gradients @ axes.T)[0]
        curvatures, turn = np.linalg.eigh(-(fitted[1:] + fitted[1:].T) / 2)
        roots = np.sqrt(np.maximum(curvatures, 1e-2))
        return fitted[0] @ turn / roots, axes.T @ turn * roots


class FieldPosterior:
    """Under the `likelihood` of a field's emulator, with the map from z to θ linearised on average over `anchors`.

    The likelihood's k directions are independent, and `errors` (k,) are the emulator's variances in them.
    """

    def __init__(self, prior: FieldPrior, likelihood: Likelihood, anchors: Array) -> None:
        self.prior = prior
        self.likelihood = likelihood
        self.anchors = anchors
        self.errors = likelihood.covariance(np.ones((1, 1)))[0]
        plane = likelihood.suite.blocks[0].emulator.coordinates
        assert plane
        self._plane = plane
        loadings = likelihood.load(np.eye(plane.projection.shape[1])[..., None]).T
        pairs = zip(anchors, prior.evaluate(anchors)[1], strict=True)
        slopes = np.mean([prior.field.pullback(point, plane.pullback(theta, loadings)) for point, theta in pairs], 0)
        slopes = np.hstack([prior.root.pull(slopes).T, prior.ties[1]])
        # The informed directions (d, r), and how each moves the data and the ties.
        self._span, self._slopes = np.linalg.qr(slopes)
        self._steps = prior.root.color(self._span.T)

    @cached_property
    def laplace(self) -> Laplace:
        variances, turn = np.linalg.eigh(self._covariance(1.0 + self.errors))
        return replace(self.prior.root, axes=self._span @ turn, sds=np.sqrt(np.maximum(variances, 1e-16)))

    @cached_property
    def centre(self) -> Array:
        """The point that the prior's mean moves to."""
        return self.moved(self.prior.mean[None])[0]

    def moved(self, draws: Array, rng: np.random.Generator | None = None, tempering: float = 1.0) -> Array:
        """Draws of the prior, as draws of the posterior with `tempering` times the noise's variance.

        Each minimises |a|² + |residuals + ε|² over its step a in the informed directions. Without `rng`, ε is zero.
        """
        variances = tempering + self.errors
        weights = self._weights(variances)
        covariance = self._covariance(variances)
        noise = rng.standard_normal((len(draws), len(weights))) if rng else 0.0
        goals, ties = self.prior.ties

        def misses(steps: Array, bent: bool) -> tuple[Array, Array]:
            points = draws + steps @ self._steps
            log_prior, theta = self.prior.evaluate(points)
            untied = goals - self.prior.root.whiten(points - self.prior.mean) @ ties if len(goals) else points[:, :0]
            components = self.likelihood.suite.mean(theta) if bent else self._plane(theta)[..., None]
            residuals = np.hstack([self.likelihood.miss(components, theta), untied]) * weights + noise
            costs = np.vecdot(steps, steps) + np.vecdot(residuals, residuals)
            return residuals, np.where(np.isfinite(log_prior), costs, np.inf)

        steps = np.zeros((len(draws), len(covariance)))
        # The emulator's bends hold only near the posterior, so its plane leads there.
        for bent in (False, True):
            sizes = np.ones((len(draws), 1))
            residuals, costs = misses(steps, bent)
            for _ in range(_MAX_STEPS):
                pull = residuals * weights @ self._slopes.T - steps
                change = sizes * (pull @ covariance)
                if np.quantile(np.vecdot(change, pull), 0.9) < _SETTLED:
                    break
                trial, trial_costs = misses(steps + change, bent)
                better = trial_costs < costs
                steps[better] += change[better]
                residuals[better] = trial[better]
                costs[better] = trial_costs[better]
                sizes[~better] /= 2
        return draws + steps @ self._steps

    @cached_property
    def lost(self) -> Array:
        """For each cell, the variance that it has only through the emulator's error, as a share of the rest.

        By the law of total variance, that is also the expected square of its mean's error, in its true sds.
        """
        scale = self._plane.scale
        point = self.anchors[0]
        ahead, behind = (scale(self.prior.evaluate(point + sign * self._steps)[1]) for sign in (0.05, -0.05))
        effects = (ahead - behind) / 0.1

        def variance(covariance: Array) -> Array:
            return np.einsum("rp,rp->p", covariance @ effects, effects)

        across = np.maximum(scale(self.prior.theta).var(axis=0) - variance(np.eye(len(effects))), 0.0)
        exact = across + variance(self._covariance(np.ones(len(self.errors))))
        return np.maximum((across + variance(self._covariance(1.0 + self.errors))) / (exact + 1e-300) - 1.0, 0.0)

    def _weights(self, variances: Array) -> Array:
        return np.r_[variances**-0.5, np.ones(len(self.prior.ties[0]))]

    def _covariance(self, variances: Array) -> Array:
        """In the informed directions, if the data have these variances."""
        axes, sizes, _ = np.linalg.svd(self._slopes * self._weights(variances), full_matrices=False)
        return axes / (1.0 + sizes**2) @ axes.T
