"""What the runs show of a coarse model, and of Jacobians."""

from collections.abc import Iterator

import numpy as np

from pymc_adaptcal.design import Fit
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.emulator import fine_runs_needed
from pymc_adaptcal.posterior.fine_runs import has_fine_runs


def jacobian_doubts(fit: Fit) -> Iterator[Doubt]:
    for name, emulator in fit.emulators.items():
        for fault in emulator.findings.faults:
            whose = f"{name!r}" if fault.level == "fine" else f"the coarse model of {name!r}"
            yield Doubt(
                "jacobian",
                f"The Jacobian of {whose} disagrees with its outputs, and was not used: {fault}",
                "Check it against finite differences, in the units of the parameters and the output. If it is right, "
                "the solver's output is too rough for it. Without `jacobian`, the outputs so far stay valid.",
            )


def level_doubts(fit: Fit) -> Iterator[Doubt]:
    yield from jacobian_doubts(fit)
    if not has_fine_runs(fit.likelihood, np.array([mode.theta for mode in fit.modes])).any():
        needed = max(fine_runs_needed(table.signature) for table in fit.tables if table.signature.coarse)
        yield Doubt(
            "unconfirmed",
            "The posterior rests on the coarse model: too few fine runs have been made there to correct it.",
            f"Raise the budget, so that it pays for at least {needed} fine runs, and one in the posterior.",
        )


def level_remarks(fit: Fit) -> Iterator[Doubt]:
    declared = fit.problem.layout.signatures
    unusable = "its runs mostly failed, or were all alike"
    for signature, table, block in zip(declared, fit.tables, fit.suite, strict=True):
        finding = block.emulator.findings.dropped
        if signature.coarse and (finding or not table.signature.coarse):
            yield Doubt(
                "coarse_dropped",
                f"The coarse model of {signature.name!r} was dropped: {finding or unusable}.",
                "The posterior does not rest on it. Check that it takes the same parameters in the same order and "
                "gives the same outputs, or use a less coarse one.",
            )
