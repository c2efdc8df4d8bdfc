"""How well a setting of the hyperparameters predicts the runs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.gp.hyperparameters import Family, Hyperprior, Setting, correction_priors, kernel_priors
from pymc_adaptcal.emulator.gp.kernels import Kernel
from pymc_adaptcal.emulator.gp.options import Options
from pymc_adaptcal.emulator.gp.process import ConditionedGP, listed_regressors, regressors
from pymc_adaptcal.emulator.gp.rows import Points, Rows, listed
from pymc_adaptcal.emulator.gp.solvers import Dense, Span, Updater, factorised
from pymc_adaptcal.emulator.gp.spectrum import Spectrum, spanning


@dataclass(frozen=True, eq=False)
class Evidence:
    """Runs at `points` gave `values` (M, J) and `gradients` (K, p, J). Coarse ones come first, then worst to best.

    Their likelihood is a product of each row's density given those before it. With e the standardised error of a
    row, sd its relative sd, and w the `weights` of its run, the cost is

        ½·log σ²·Σ w + Σ w·log sd,    σ² = Σ w·‖e‖² / Σ w

    The weights ask how well the good runs are predicted, while the bad ones still help to predict them. The trend and
    σ² are profiled out, and with equal weights this is the ordinary marginal likelihood. A run's nugget grows by its
    `remoteness` times the hyperparameter `focus`.

    Many coarse runs would outvote a few fine ones. So given `variance`, the σ² of the coarse level, only the fine runs
    are judged, and only the correction is free.

    With `scatter`, the variance (M,) of each run about its mean, the components cannot share one ratio of signal to
    noise. The cost is then that of a `Spectrum`, at the `centres`.
    """

    options: Options
    points: Points
    values: Array
    gradients: Array
    weights: Array
    remoteness: Array
    directions: Array
    variance: float | None = None
    scatter: Array | None = None
    centres: Points | None = None

    def only(self, chosen: Array, sloped: Array | None = None) -> Self:
        """Of the runs in a mask, with the derivatives of those in another."""
        sloped = self.points.sloped & chosen & (True if sloped is None else sloped)
        return replace(
            self,
            points=replace(self.points, sloped=sloped)[chosen],
            values=self.values[chosen],
            gradients=self.gradients[sloped[self.points.sloped]],
            weights=self.weights[chosen],
            remoteness=self.remoteness[chosen],
        )

    @cached_property
    def priors(self) -> dict[str, Hyperprior]:
        """Those of the hyperparameters that this evidence judges."""
        noisy = self.scatter is not None
        coarse = self.points.coarse
        priors: dict[str, Hyperprior] = {}
        if self.variance is None:
            focused = bool(self.remoteness.any())
            steep = bool(len(self.directions))
            priors |= kernel_priors(self.options, self.points, focused=focused, steep=steep, noisy=noisy)
        if self.variance is not None or (noisy and coarse.any()):
            priors |= correction_priors(self.options, self.points[~coarse], noisy=noisy)
        return priors

    @property
    def has_gradient(self) -> bool:
        return self.variance is None and self.scatter is None and not self.points.sloped.any()

    def conditioned(self, setting: Setting, updater: Updater | None = None, first: int = 0) -> ConditionedGP:
        """The process of runs without scatter. An `updater` may hold the factorisation of the `first` ones."""
        kernel = self._family.kernel(setting)
        rows = self._rows(setting)
        kernel, solver = (kernel, updater.solver(kernel, rows, first)) if updater else factorised(kernel, rows)
        return self._with_trend(kernel, rows, solver)

    def spectrum(self, setting: Setting) -> Spectrum:
        """The regression through runs with scatter. Its trend is fitted first, by weighted least squares."""
        kernel = self._family.kernel(setting)
        rows = self._rows(setting)
        design = regressors(kernel, self.points, self._linear)
        coefficients = np.zeros((design.shape[1], self.values.shape[1]))
        if self._fits_trend:
            coefficients = _least_squares(design, self.values, 1.0 / rows.nuggets)
        return Spectrum(kernel, rows, self._linear, coefficients, self.centres or spanning(kernel, rows))

    def cost(self, setting: Setting) -> float:
        """Minus the log likelihood, up to a constant."""
        if self.scatter is not None:
            return self.spectrum(setting).cost
        process = self.conditioned(setting)
        return self._cost(process)[0] + self._overfit_penalty(setting)[0]

    def cost_with_gradient(self, setting: Setting) -> tuple[float, dict[str, Array]]:
        """If it `has_gradient`."""
        kernel, matrix, pullback = self._family.linearize(setting)
        rows = self._rows(setting)
        solver = Dense.of(matrix, rows.nuggets)
        process = self._with_trend(kernel, rows, solver)
        cost, variance = self._cost(process)

        # For K = L·Lᵀ, the cotangent of K is L⁻ᵀ·Φ·L⁻¹, where Φ is the lower triangle of Lᵀ·L̄ with half its diagonal.
        errors = process.innovations
        lower = np.tril((errors * (self.weights / -variance)[:, None]) @ errors.T)
        np.einsum("ii->i", lower)[:] = 0.5 * (lower.diagonal() + self.weights)
        half = solver.inverse_factor.T @ lower @ solver.inverse_factor
        d_matrix = 0.5 * self._power * (half + half.T)

        gradient = pullback(d_matrix)
        gradient["nugget"] = np.exp(setting.values["nugget"]) * d_matrix.trace()
        gradient["focus"] = np.exp(setting.values["focus"]) * d_matrix.diagonal() @ self.remoteness
        penalty, slope = self._overfit_penalty(setting)
        gradient["steep"] += slope
        gradient["steep_axes"] -= slope
        return cost + penalty, gradient

    def _cost(self, process: ConditionedGP) -> tuple[float, float]:
        """And σ². The components are in units of the noise, so their pooled variance weighs them as they matter."""
        solver = process.solver
        sloped = self.points.sloped
        assert isinstance(solver, Dense | Span)
        judged = self.weights if self.variance is None else self.weights * ~self.points.coarse
        weights = judged[solver.owners]
        squares = weights @ np.vecdot(process.innovations, process.innovations)
        if self.variance is None:
            variance = max(squares / weights.sum(), 1e-300)
            cost = 0.5 * weights.sum() * np.log(variance)
        else:
            variance = self.variance
            cost = 0.5 * squares / variance
        cost += weights @ solver.log_sds
        if sloped.any():  # The derivatives were observed in u, but the rows are in the features.
            cost += judged[sloped].sum() * np.linalg.slogdet(process.kernel.metric)[1]
        return float(self._power * cost), variance

    def _overfit_penalty(self, setting: Setting) -> tuple[float, float]:
        """A penalty on `steep` past `steep_axes`, and its slope.

        Without Jacobians R was fitted to these same runs, so they flatter it, the more so the more entries it has.
        """
        if not len(self.directions) or not self.has_gradient:
            return 0.0, 0.0
        stiffness = (self.points.u.shape[1] / settings.FREE_DIRECTIONS) ** 3
        lead = max(float(setting.values["steep"] - setting.values["steep_axes"]), 0.0)
        return 0.5 * stiffness * lead**2, stiffness * lead

    def _rows(self, setting: Setting) -> Rows:
        values = setting.values
        sloped = self.points.sloped
        extra = np.exp(values["focus"]) * self.remoteness + (0.0 if self.scatter is None else self.scatter)

        def by_level(name: str) -> Array:
            first = values.get(name, -np.inf)
            fine = values.get(f"fine_{name}")
            return np.exp(first if fine is None else np.where(self.points.coarse, first, fine)) + extra

        gradient_nuggets = by_level("gradient_nugget")[sloped] if len(self.gradients) else np.empty(0)
        return Rows(self.points, self.values, by_level("nugget"), self.gradients, gradient_nuggets)

    def _with_trend(self, kernel: Kernel, rows: Rows, solver: Dense | Span) -> ConditionedGP:
        """The trend's coefficients are those of generalised least squares, with the runs' weights."""
        coefficients = np.zeros((regressors(kernel, self.points[:1], self._linear).shape[1], self.values.shape[1]))
        if self._fits_trend or kernel.correction:
            # The kernel's constant stands for the first level's mean, but the fine one's shift may be far larger.
            free = slice(None) if self._fits_trend else slice(-1, None)
            design = solver.whiten(listed_regressors(kernel, self.points, self._linear)[:, free].T).T
            observed = solver.whiten(listed(kernel, self.points, rows.values, rows.gradients).T).T
            coefficients[free] = _least_squares(design, observed, self.weights[solver.owners])
        return ConditionedGP(kernel, rows, self._linear, coefficients, solver, self.points)

    @cached_property
    def _family(self) -> Family:
        return Family(self.options, self.points, self.directions)

    @property
    def _linear(self) -> bool:
        return self.options.trend == "linear"

    @property
    def _fits_trend(self) -> bool:
        return self._linear or self.options.plain

    @property
    def _power(self) -> float:
        return 1.0 if self.options.plain else min(settings.INDEPENDENT_COMPONENTS, self.values.shape[1])


def _least_squares(design: Array, values: Array, weights: Array) -> Array:
    root = np.sqrt(weights)[:, None]
    return np.linalg.lstsq(root * design, root * values, rcond=1e-10)[0]
