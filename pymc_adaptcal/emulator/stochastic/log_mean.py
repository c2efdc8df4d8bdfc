"""The logarithm of a mean over seeds, which the mean of the runs' logarithms falls short of."""

from dataclasses import replace

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator.base import Emulator
from pymc_adaptcal.emulator.training import Training


def is_log_of_mean(runs: Training) -> bool:
    return runs.signature.stochastic == "mean" and bool(runs.signature.logged.any())


def working_response(runs: Training, pilot: Emulator, weights: Array) -> Training:
    """The runs with each log y replaced by a value whose expectation is log E[y], whatever the law of the scatter.

    It is the working response of a generalised linear model with a log link: η + y·exp(−η) − 1, for a guess η of
    log E[y]. Its bias is half the square of that guess's error. The guess is the `pilot`, which was fitted to the
    logarithms, plus Duan's smearing term log mean(exp(residual)).

    Far from the posterior the `weights` (M,) fall from 1 to 0. A residual there is the pilot's own error, so such a
    run only gets the smearing term.
    """
    residuals = runs.outputs - pilot.mean(runs.inputs) @ pilot.basis.vectors - pilot.basis.offset
    # No run is over M times the mean of M, so anything larger is the pilot's error too.
    residuals = np.minimum(residuals, np.log(len(residuals)))
    smearing = np.log(np.average(np.exp(residuals), axis=0, weights=weights))
    log_ratios = residuals - smearing
    own = np.expm1(log_ratios) - log_ratios
    shares = weights[:, None]
    corrections = shares * own + (1.0 - shares) * smearing
    return replace(runs, outputs=runs.outputs + runs.signature.logged * corrections)
