"""Whether the model can explain the data: conflict with the prior, too large a misfit, and patterned residuals."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.stats import chi2, norm
from scipy.stats import t as student

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import Fit
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.diagnostics.once import once
from pymc_adaptcal.diagnostics.pattern import Pattern, find_pattern
from pymc_adaptcal.wording import rounded

_MAX_NAMED = 3


class Observer(NamedTuple):
    """An observed variable: its `name`, a mask of the flat `outputs` that it observes, and its kind of `noise`.

    If `logged`, those are emulated as logarithms, and a discrepancy belongs on that scale. If `direct`, the variable
    is centred on the output itself, and not on some function of it.
    """

    name: str
    outputs: Array
    noise: Literal["normal", "correlated", "counts", "other"]
    logged: bool = False
    direct: bool = True


class Pull(NamedTuple):
    """The `parameters` that the data would take beyond their prior, in words, and the `share` of the misfit gained."""

    parameters: list[str]
    share: float


def best_fit(fit: Fit) -> float:
    """The misfit of the best run, or of the emulator's mean at the main mode if that is less."""
    return min(fit.best_misfit, fit.mode_misfit)


def misfit_limit(n_data: int) -> float:
    """The largest χ² that the noise explains."""
    return max(chi2.isf(settings.MISFIT_LEVEL, n_data), settings.MISFIT_RATIO * n_data)


def model_doubts(fit: Fit, observers: Sequence[Observer] = ()) -> Iterator[Doubt]:
    if not fit.posterior.confirmed[0]:
        return
    pull = _pull(fit)
    if conflict := bool(pull.parameters) and pull.share > settings.CONFLICT:
        yield Doubt(
            "prior_conflict",
            f"The data ask for {', and for '.join(pull.parameters)}.",
            "Widen that prior, and its `bounds` if it has any, or check the units. The runs so far stay valid.",
        )
    if not _misses(fit):
        return
    times = rounded(np.sqrt(best_fit(fit) / len(fit.observation.data)))
    fixed = fit.prior.target.fixed_observation
    cause = f"The best fit misses the data by {times} times the {'stated noise' if fixed else 'noise that is allowed'}"
    if fixed:
        wider = f"Make the noise unknown, or {times} times as large."
    elif any(observer.noise == "counts" for observer in observers):
        wider = "Let the counts scatter more, as pm.NegativeBinomial and pm.BetaBinomial can."
    else:
        wider = "Let the likelihood be wider: make its scale unknown, with a prior that allows larger values."
    if conflict:
        yield Doubt("misfit", f"{cause}.", f"See if that remains with a wider prior. If it does: {wider}")
    elif pattern := find_pattern(fit):
        yield Doubt(
            "misfit",
            f"{cause}, and the residuals of {_listed(pattern)} have a pattern. So the intervals are about "
            f"{rounded(pattern.times)} times too narrow, and may be in the wrong place.",
            f"{_discrepancy(pattern, observers)} If a better fit may lie elsewhere, raise the budget.",
        )
    else:
        yield Doubt(
            "misfit",
            f"{cause}, with no clear pattern. The noise seems stated too small, so the posterior is too narrow.",
            f"{wider} The runs so far stay valid.",
        )


def model_remarks(fit: Fit, observers: Sequence[Observer] = ()) -> Iterator[Doubt]:
    if not fit.posterior.confirmed[0]:
        return
    # A discrepancy that covers a cycle still leaves a trace of it, but its intervals are not too narrow.
    correlated = [observer.outputs for observer in observers if observer.noise == "correlated"]
    if not _misses(fit) and (pattern := find_pattern(fit, correlated)):
        yield Doubt(
            "pattern",
            f"The residuals of {_listed(pattern)} have a pattern that the model lacks. The likelihood takes it for "
            f"noise, so intervals that rest on those data are up to about {rounded(pattern.times)} times too narrow.",
            _discrepancy(pattern, observers),
        )
    if (pull := _pull(fit)).parameters and pull.share <= settings.CONFLICT:
        yield Doubt(
            "prior_tail",
            f"The posterior leans on an end of the prior: the data alone would take {', and '.join(pull.parameters)}.",
            "That would improve the fit only a little. Widen the prior if it leaves out what you think possible.",
        )


def _misses(fit: Fit) -> bool:
    """Whether the best fit's residuals are too large for the noise."""
    return best_fit(fit) > misfit_limit(len(fit.observation.data))


def _listed(pattern: Pattern) -> str:
    labels = [series.label for series in pattern.series]
    more = len(labels) - _MAX_NAMED
    return ", ".join(labels[:_MAX_NAMED]) + (f" and {more} more series" if more > 0 else "")


def _discrepancy(pattern: Pattern, observers: Sequence[Observer]) -> str:
    """What to write, in terms that work with the likelihood of the worst series."""
    series = pattern.series[0]
    unknown = Observer("z", series.places, "normal")
    observer = max(observers, key=lambda own: own.outputs[series.places].sum(), default=unknown)
    name = observer.name
    y = series.variable if observer.direct else "mean"
    if observer.noise == "correlated":
        return f"Add what the simulator lacks, or let the discrepancy in {name!r} be larger or shorter than it may now."
    where = (
        "" if observer.direct else f", where `mean` is what {name!r} makes of {series.variable}, in the data's units"
    )
    data = "data"
    if observer.logged:
        y = f"pm.math.log({y})"
        data = "np.log(data + 0.5)" if observer.noise == "counts" else "np.log(data)"
    return (
        f"Add what the simulator lacks, or allow for it with a discrepancy, in place of the likelihood {name!r}: "
        f'`ac.Discrepancy("{name}", {y}, x=x, observed={data})`{where}. The runs so far stay valid.'
    )


@once
def _pull(fit: Fit) -> Pull:
    """A Gauss–Newton step from the main mode, free of the prior, in its own standard errors.

    A member's own parameters are left out: their prior is the population, which is meant to hold them back.
    """
    likelihood = fit.likelihood
    layout = fit.problem.layout
    theta = fit.modes[0].theta
    draws = fit.prior.theta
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
        limit = norm.isf(settings.CONFLICT_LEVEL) * max(scatter, 1.0)
    else:  # Unknown noise has grown to cover the miss, so only the scatter that is left tells its size.
        limit = max(student.isf(settings.CONFLICT_LEVEL, degrees) * scatter, 2.0)
    # A parameter that only follows another, and would stay well within its prior, is not held back.
    scaled = fit.prior.scale(draws)[:, first]
    wanted = fit.prior.scale(theta)[first] + step
    beyond_mode = (np.sign(step) * (draws - theta)[:, first] > 0).mean(axis=0)
    beyond_wanted = (np.sign(step) * (scaled - wanted) > 0).mean(axis=0)
    significant = np.abs(step) > limit * np.sqrt(np.diag(cov))
    outward = significant & (beyond_mode < 0.1) & (beyond_wanted < settings.OUTERMOST)
    words = [
        f"{layout.labels[i]} {'above' if move > 0 else 'below'} {theta[i]:.3g}, which has "
        f"{f'{share:.0%}' if share >= 0.01 else 'under 1%'} of its prior"
        for i, move, share in sorted(zip(first[outward], step[outward], beyond_mode[outward], strict=True))
    ]
    return Pull(words, 1.0 - after / max(before, 1e-300))
