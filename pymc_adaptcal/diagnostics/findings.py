"""The doubts and remarks that follow from a result's figures, with no model."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.wording import percent, reason, rounded


def no_emulator(failed: int, pending: int) -> Doubt:
    """For a calibration with too few good runs, and so many others."""
    remedy = "Make runs, by `Calibration.run`, by `ask` and `tell`, or by `add_runs`."
    if failed > pending:
        remedy = "Read why they failed, then repair the solver, or rule that region out with `bounds` or the prior."
    elif pending:
        remedy = "Finish the runs that are pending."
    return Doubt("unconfirmed", "Too few runs have succeeded to fit an emulator.", remedy)


def sampler_doubts(r_hat: float, ess: float, divergences: float) -> Iterator[Doubt]:
    """From the worst basin's figures."""
    return _of_sampler(r_hat, ess, divergences, settings.SAMPLER_DOUBT)


def sampler_remarks(r_hat: float, ess: float, divergences: float) -> Iterator[Doubt]:
    return _of_sampler(r_hat, ess, divergences, settings.SAMPLER_REMARK)


def failure_remarks(messages: Sequence[str]) -> Iterator[Doubt]:
    """From the messages of the runs that failed."""
    if messages:
        commonest, count = Counter(map(reason, messages)).most_common(1)[0]
        yield Doubt(
            "failed_runs",
            f'The commonest failure ({count} of {len(messages)}) is "{commonest}".',
            "Every run's parameters and message are in `Calibration.runs`, and in a result's design group.",
        )


def stray_remarks(stray_mass: float) -> Iterator[Doubt]:
    if stray_mass > settings.MUCH_STRAY:
        yield Doubt(
            "stray_mass",
            f"{stray_mass:.0%} of the emulator's posterior lies where no run has checked it. That is mostly its own "
            "uncertainty, but another mode may be there.",
            "If the simulator may fit the data in a second way, raise the budget and leave `tol` out.",
        )


def validation_remarks(error_to_claim: float, error_to_noise: float, simulator: str | None) -> Iterator[Doubt]:
    """`simulator` is named if there are several."""
    if error_to_claim > settings.OVERCONFIDENT and error_to_noise > settings.VISIBLE_ERROR:
        whose = "the emulator's errors" if simulator is None else f"the errors of the emulator of {simulator!r}"
        yield Doubt(
            "overconfident",
            f"Near the posterior, {whose} are {rounded(error_to_claim)} times as large as it claims.",
            "Check it with fresh runs: `Calibration.verify` makes them, and `ac.validate` takes ones of your own.",
        )


def jump_remarks(description: str, doubts: Iterable[Doubt]) -> Iterator[Doubt]:
    """Of a jump in the output that is no cause for doubt."""
    if description and all(doubt.code != "discontinuity" for doubt in doubts):
        advice = "That is away from the posterior, but if the fit is poor, try a prior that keeps to the other side."
        yield Doubt("discontinuity", description, advice)


def _of_sampler(r_hat: float, ess: float, divergences: float, limits: tuple[float, float, float]) -> Iterator[Doubt]:
    """The sampler's faults past these limits."""
    max_r_hat, min_ess, max_divergences = limits
    again = "Sample again, which costs no run,"
    faults = []
    remedy = f"{again} with more draws and tuning."
    if np.isnan(r_hat):
        faults.append("r_hat could not be computed, since the chains are too few, too short or stuck")
    if r_hat > max_r_hat:
        faults.append(f"r_hat is {r_hat:.3f}, above {max_r_hat}")
    if ess < min_ess:
        faults.append(f"the effective sample size is {ess:.0f}, below {min_ess}")
    if divergences > max_divergences:
        faults.append(f"{percent(divergences)} of the draws diverged")
        remedy = f"{again} with target_accept=0.95 and more tuning."
    if faults:
        yield Doubt("sampler", f"The draws may be imprecise: {'; '.join(faults)}.", remedy)
