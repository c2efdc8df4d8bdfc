"""The record of one simulator run."""

import math
from dataclasses import dataclass, field
from typing import Any

from pymc_adaptcal.arrays import Array

ADDED = "added"
"""The `source` of runs that came from `add_runs`."""


@dataclass(frozen=True, eq=False)
class Run:
    """One run of the simulator, as `Calibration.ask` hands it out.

    Attributes
    ----------
    id : int
        Its number within the calibration, for `tell`, `fail` and `cancel`.
    params : dict
        The keyword arguments for the simulator.
    x : object
        The simulator's first argument: one site if pointwise, otherwise the whole `x`, or None.
    theta : ndarray
        `params` as one flat vector.
    site : ndarray or None
        The site as a flat vector, if pointwise.
    status : {"pending", "ok", "failed", "timeout", "cancelled"}
    output : ndarray or None
        What the simulator returned, if the status is "ok".
    message : str
        Why it failed.
    source : str
        What proposed it, or "added" for a run from `add_runs`.
    step : int
        The step of the design that it belongs to.
    seconds : float
        How long it ran, or NaN if that is not known.
    attempts : int
        How often it was tried: one, plus its retries.
    """

    id: int
    params: dict[str, Any]
    x: Any = field(repr=False)
    theta: Array = field(repr=False)
    site: Array | None = None
    status: str = "pending"
    output: Array | None = field(default=None, repr=False)
    message: str = field(default="", repr=False)
    source: str = field(default="", repr=False)
    step: int = field(default=0, repr=False)
    seconds: float = field(default=math.nan, repr=False)
    attempts: int = field(default=1, repr=False)
