"""Giving a calibration the runs of an archive, an earlier result or a store."""

import os
from typing import Any

import numpy as np

from pymc_adaptcal.progress import say
from pymc_adaptcal.report.earlier_runs import holds_runs, runs_in
from pymc_adaptcal.simulators import Simulators
from pymc_adaptcal.spec.archive import archived_runs
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.wording import counted

_USAGE = "add_runs takes params and outputs, or an earlier result or store without them. Give `fixed` by its name."


def add_runs(
    simulators: Simulators, params: Any, outputs: Any, x: Any, simulator: str | None, fixed: Any, **details: Any
) -> None:
    """The arguments are those of `Calibration.add_runs`. `details` holds its `level`, `seed` and `jacobian`."""
    ledger = simulators.ledger
    codes = None
    fine = isinstance(details["level"], str) and details["level"] == "fine"
    if holds_runs(params) and fine and outputs is x is details["seed"] is details["jacobian"] is None:
        ours = list(ledger.signatures.values()) if simulator is None else [_signature(ledger, simulator)]
        runs, codes = runs_in(params, ours, ledger.identities, fixed)
    elif outputs is None:
        raise TypeError(_USAGE)
    else:
        signature = _signature(ledger, simulator)
        if program := simulators.program(signature.name):
            params, outputs = program.archive(params, outputs)
        if isinstance(params, str | os.PathLike):
            raise TypeError(_USAGE)
        runs = archived_runs(signature, params, outputs, x, fixed=fixed, **details)
    if answered := ledger.add(runs, codes):
        say(f"Took {counted(len(answered), 'row')} as the answer to a pending run, as `tell` would.")
    if short := [run for run in runs if run.output is not None and np.isnan(run.output).any()]:
        say(f"{counted(len(short))} of those given lack some outputs, and are used for what they hold.")


def _signature(ledger: Ledger, simulator: str | None) -> Signature:
    signatures = ledger.signatures
    if simulator is None and len(signatures) == 1:
        return next(iter(signatures.values()))
    if simulator not in signatures:
        raise ValueError(f"simulator must be one of {list(signatures)}, not {simulator!r}.")
    return signatures[simulator]
