"""Whether the model can explain the data: conflict with the prior, too large a misfit, and patterned residuals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2, norm
from scipy.stats import t as student

from pymc_adaptcal.design import Fit
from pymc_adaptcal.diagnostics.codes import Doubt

_LEVEL = 2e-4
"""How often a truth at the very end of its prior is taken for one beyond it, or white noise for a pattern."""
_CONFLICT = 0.2
"""The share of the misfit that the prior must be to blame for. With less, the posterior only leans on its end."""
_DISCREPANCY = (
    "Add what the simulator lacks, or a discrepancy term: observe with pm.MvNormal(mu=y, cov=K + noise), for K from "
    "pm.gp.cov."
)


class Pull(NamedTuple):
    """The `parameters` that the data would take beyond their prior, in words, and the `share` of the misfit gained."""

    parameters: list[str]
    share: float


def best_fit(fit: Fit) -> float:
    """The misfit of the best run, or of the emulator's mean at the main mode if that is less."""
    return min(fit.best_misfit, fit.mode_misfit)


def model_doubts(fit: Fit) -> Iterator[Doubt]:
    if not fit.posterior.confirmed[0]:
        return
    pull = _pull(fit)
    if conflict := bool(pull.parameters) and pull.share > _CONFLICT:
        yield Doubt(
            "prior_conflict",
            f"The data ask for {' and '.join(pull.parameters)}, which the prior all but rules out.",
            "Widen that prior, and its `bounds` if it has any, or check the units. The runs so far stay valid.",
        )
    if not _misses(fit):
        return
    times = f"{float(f'{np.sqrt(best_fit(fit) / len(fit.observation.data)):.2g}'):g}"
    cause = f"The best fit misses the data by {times} times the stated noise"
    if conflict:
        yield Doubt("misfit", f"{cause}.", "If that remains with a wider prior, make the noise unknown.")
    elif _autocorrelation(fit) > min(2.5 / np.sqrt(len(fit.observation.data)), 0.5):
        yield Doubt(
            "misfit",
            f"{cause}, and the residuals have a pattern, so the posterior is too narrow and may be in the wrong place.",
            f"{_DISCREPANCY} If a better fit may lie elsewhere, raise the budget.",
        )
    else:
        yield Doubt(
            "misfit",
            f"{cause}, with no clear pattern. The noise seems stated too small, so the posterior is too narrow.",
            f"Make the noise unknown, or {times} times as large. The runs so far stay valid.",
        )


def model_remarks(fit: Fit) -> Iterator[Doubt]:
    if not fit.posterior.confirmed[0]:
        return
    if (pull := _pull(fit)).parameters and pull.share <= _CONFLICT:
        yield Doubt(
            "prior_tail",
            f"The posterior leans on an end of the prior: the data alone would take {' and '.join(pull.parameters)}.",
            "That would improve the fit only a little. Widen the prior if it leaves out what you think possible.",
        )
    limit = min(norm.isf(_LEVEL) / np.sqrt(len(fit.observation.data)), 0.7)
    if not _misses(fit) and not _scatters(fit) and (correlation := _autocorrelation(fit)) > max(limit, 0.2):
        yield Doubt(
            "pattern",
            f"The residuals have a pattern: neighbours are correlated by {correlation:.2f}. The noise covers its size, "
            "but counts them as independent, so the posterior is likely too narrow.",
            _DISCREPANCY,
        )


def _scatters(fit: Fit) -> bool:
    """Whether a realisation's own scatter is in the residuals, which the noise then need not explain."""
    return any(block.emulator.scatter for block in fit.suite)


def _misses(fit: Fit) -> bool:
    n_data = len(fit.observation.data)
    return best_fit(fit) > max(chi2.isf(1e-4, n_data), 1.5 * n_data)


def _autocorrelation(fit: Fit) -> float:
    """Of the whitened residuals at the main mode. Interleaved series, such as times × species, are a row apart."""
    theta, observation = fit.modes[0].theta[None], fit.observation
    residuals = observation.data - observation.whiten(fit.suite.expand(fit.suite.mean(theta)))[0]
    if observation.direct_jacobian is not None:
        residuals -= theta[0] @ observation.direct_jacobian
    parts = [part for signature in fit.problem.layout.signatures for part in signature.parts.values()]
    lags = {1, *(int(np.prod(part.shape[1:])) for part in parts)}
    return max(residuals[lag:] @ residuals[:-lag] for lag in lags) / max(residuals @ residuals, 1e-300)


def _pull(fit: Fit) -> Pull:
    """A Gauss–Newton step from the main mode, free of the prior, in its own standard errors.

    A member's own parameters are left out: their prior is the population, which is meant to hold them back.
    """
    likelihood, layout, theta, draws = fit.likelihood, fit.problem.layout, fit.modes[0].theta, fit.prior.theta
    if layout.has_members:
        return Pull([], 0.0)
    # Simulators that share a parameter move together.
    _, first, copies = np.unique(draws[:8], axis=1, return_index=True, return_inverse=True)
    steps = (copies.ravel() == np.arange(len(first))[:, None]) / fit.prior.scale.slope(theta)
    jacobian = -steps @ likelihood.jacobian(theta)
    residuals, relative = likelihood.moments(theta[None])
    weighted = likelihood.times(np.vstack([jacobian, residuals])[None], likelihood.inverse(relative))[0]
    # The ridge keeps a parameter with no effect within a few widths of its prior.
    cov = np.linalg.pinv(weighted[:-1] @ jacobian.T + 0.1 * np.eye(len(first)), hermitian=True)
    step = cov @ weighted[:-1] @ residuals[0]
    before = likelihood.floor + weighted[-1] @ residuals[0]
    after = likelihood.floor + (weighted[-1] - step @ weighted[:-1]) @ (residuals[0] - step @ jacobian)
    degrees = max(len(fit.observation.data) - len(first), 1)
    scatter = np.sqrt(max(after, 0.0) / degrees)
    if fit.prior.target.fixed_observation:
        limit = norm.isf(_LEVEL) * max(scatter, 1.0)
    else:  # Unknown noise has grown to cover the miss, so only the scatter that is left tells its size.
        limit = max(student.isf(_LEVEL, degrees) * scatter, 2.0)
    levels = (draws < theta).mean(axis=0)[first]
    outward = (np.abs(step) > limit * np.sqrt(np.diag(cov))) & (np.sign(step) * (levels - 0.5) > 0.4)
    pulled = sorted(zip(first[outward], step[outward], strict=True))
    words = [f"{layout.labels[i]} {'above' if move > 0 else 'below'} {theta[i]:.3g}" for i, move in pulled]
    return Pull(words, 1.0 - after / max(before, 1e-300))
