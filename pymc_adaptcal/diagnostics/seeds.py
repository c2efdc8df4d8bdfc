"""A simulator that is declared stochastic, but does not scatter."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import chi2

from pymc_adaptcal import settings
from pymc_adaptcal.design import Fit
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.diagnostics.conflict import best_fit
from pymc_adaptcal.diagnostics.skew import in_noise
from pymc_adaptcal.emulator import Block
from pymc_adaptcal.spec.run import Run

_ROUNDING = 1e-11
"""Runs that differ by this share are the same. A sum over threads does not repeat to the last digit."""


def seed_doubts(fit: Fit) -> Iterator[Doubt]:
    for table in fit.tables:
        if _ignores_seed(table) and not _data_rule_out_scatter(fit):
            yield _ignored_seed(f"Runs of {table.signature.name!r} with different seeds gave the very same output.")


def seed_remarks(fit: Fit) -> Iterator[Doubt]:
    for table, block in zip(fit.tables, fit.suite, strict=True):
        name = table.signature.name
        if _ignores_seed(table):
            if _data_rule_out_scatter(fit):
                yield _ignored_seed(f"Runs of {name!r} with different seeds gave the very same output.")
        elif table.signature.stochastic is True and not _scatters(fit, block):
            yield _ignored_seed(f"{name!r} is declared stochastic, but its runs hardly scatter beside the noise.")


def _ignored_seed(finding: str) -> Doubt:
    return Doubt(
        "ignored_seed",
        f"{finding} If it holds a fixed seed of its own, the posterior leaves out the scatter, and is too narrow.",
        "Draw all of its random numbers from the `seed` that it is given, and start with new runs. If it is not "
        "random, drop `stochastic`.",
    )


def _ignores_seed(table: Table) -> bool:
    """Whether fine runs with the same inputs have had different seeds, and all such runs agree but for rounding."""
    first: dict[bytes, Run] = {}
    same = []
    for run in table.ok:
        if run.level == "fine" and (earlier := first.setdefault(run.inputs.tobytes(), run)).seed != run.seed:
            same.append(np.allclose(np.asarray(earlier.output), np.asarray(run.output), _ROUNDING, 0.0, equal_nan=True))
    return bool(same) and all(same)


def _data_rule_out_scatter(fit: Fit) -> bool:
    """Whether a known noise explains all the misfit. An unknown one would swallow the scatter."""
    return fit.prior.target.fixed_observation and best_fit(fit) < chi2.isf(0.05, len(fit.observation.data))


def _scatters(fit: Fit, block: Block) -> bool:
    """Whether the runs depart from the emulator's mean by anything worth modelling."""
    if not block.emulator.scatter:
        return False
    errors = block.emulator.leave_one_out().errors @ in_noise(fit, block)
    return bool(np.median(np.abs(errors), axis=0).max() > settings.NO_SCATTER)
