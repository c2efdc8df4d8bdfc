"""The records of a simulator run and of a step of the design."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.signature import Signature

ADDED = "added"
"""The `source` of runs that came from `add_runs`."""
VERIFICATION = "verification"
"""The `source` of runs that check a result. Like added ones, they cost no budget."""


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
    simulator : str
        The name of the simulator to run.
    level : {"fine", "coarse"}
        Whether to run the simulator itself, or its coarse model.
    seed : int or None
        The `seed` argument of a stochastic simulator. It is not among `params`.
    member : int or None
        With `each`, the member that it was chosen for. `params` holds that member's values, known ones too.
    jacobian : ndarray or None
        The output's derivatives, with one more axis in the order of `theta`.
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
    simulator: str = field(default="", repr=False)
    level: str = field(default="fine", repr=False)
    seed: int | None = field(default=None, repr=False)
    member: int | None = field(default=None, repr=False)
    jacobian: Array | None = field(default=None, repr=False)
    price: float = field(default=1, repr=False)
    # The key of the fingerprint of the code that made it.
    code: str | None = field(default=None, repr=False)
    # "labels" if they moved the output's values, "position" if it was read before labels counted.
    reading: str = field(default="", repr=False)
    # An estimate for each entry of an output that was interpolated.
    interpolation_error: Array | None = field(default=None, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Run) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        arrays = self.theta, self.site, self.output
        content = (None if array is None else array.tobytes() for array in arrays)
        return self.id, self.status, self.simulator, self.level, self.seed, *content

    @property
    def inputs(self) -> Array:
        """`theta`, and then `site`."""
        return self.theta if self.site is None else np.concatenate([self.theta, self.site])

    @property
    def finished(self) -> bool:
        """Whether the simulator has answered, for better or worse."""
        return self.status in ("ok", "failed", "timeout")

    @property
    def cost(self) -> float:
        """How much of the budget it takes."""
        return (
            0 if self.source in (ADDED, VERIFICATION) else self.price * (self.attempts - (self.status == "cancelled"))
        )


@dataclass(frozen=True, eq=False)
class Request:
    """A run that the design wants. `source` says why, for display only."""

    simulator: str
    theta: Array
    site: Array
    source: str
    level: str = "fine"
    seed: int | None = None
    member: int | None = None


@dataclass(frozen=True)
class Step:
    """How the calibration stood after one step of the design. What is not known yet is NaN."""

    step: int
    runs: int
    criterion: float = math.nan
    best_misfit: float = math.nan
    kl_estimate: float = math.nan
    stray_mass: float = math.nan


@dataclass(frozen=True, eq=False)
class History:
    """The ledger at one moment. `memory` is the planner's; a step that was never assessed has -1 runs.

    `retired` are the runs of a coarse model that has since changed or gone. `stops` counts the requests to stop.
    """

    runs: list[Run]
    steps: list[Step]
    memory: dict[str, Any]
    next_id: int = 0
    retired: list[Run] = field(default_factory=list)
    stops: int = 0

    @property
    def spent(self) -> float:
        return sum(run.cost for run in self.runs) + sum(run.cost for run in self.retired if run.finished)

    def left(self, budget: float) -> float:
        """What the budget still allows. Rounding must not take the last run: 0.1 + 0.1 + 0.1 > 0.3."""
        left = budget - self.spent
        return left if isinstance(left, int) else left + 1e-11 * budget

    @property
    def finished(self) -> int:
        return sum(run.finished for run in self.runs)

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.runs if run.finished and run.status != "ok"]

    @property
    def pending(self) -> list[Run]:
        return [run for run in self.runs if run.status == "pending"]

    @property
    def located(self) -> list[Run]:
        """The runs that the design can use: an archive's row may lack its parameters."""
        return [run for run in self.runs if np.isfinite(run.theta).all()]

    @property
    def tally(self) -> str:
        return ", ".join(f"{count} {status}" for status, count in Counter(r.status for r in self.runs).items())


def draw_seed(rng: np.random.Generator) -> int:
    """A stochastic simulator's seed. It fits a 32-bit integer, and is never 0, which many codes take for "any"."""
    return int(rng.integers(1, 2**31))


def new_run(signature: Signature, id: int, theta: Any, site: Any, **fields: Any) -> Run:
    """A run at θ and, if the simulator has known inputs, at `site`, with its arguments in the form that `fn` takes."""
    theta = np.array(theta, float)
    x = signature.x
    theta.flags.writeable = False
    params = signature.unpack(theta)
    site = np.array(site, float).ravel() if signature.sites.shape[1] else None
    if site is not None and signature.members:
        start = 0
        for name, values in signature.members.known.items():
            params[name] = _like_a_row(site[start : (start := start + values[0].size)], values)
    elif site is not None:
        x = _like_a_row(site, np.asarray(x))
    fields.setdefault("price", signature.price(fields.get("level", "fine")))
    return Run(id, params, x, theta, site, simulator=signature.name, **fields)


def requested_run(signature: Signature, id: int, request: Request, step: int) -> Run:
    details = {name: getattr(request, name) for name in ("source", "level", "seed", "member")}
    return new_run(signature, id, request.theta, request.site, step=step, **details)


def _like_a_row(values: Array, rows: Array) -> Any:
    # Inputs given as integers, such as the numbers of experiments, reach the simulator as integers.
    whole = rows.dtype.kind in "iub" and (values == values.round()).all()
    row = values.astype(rows.dtype if whole else float).reshape(rows.shape[1:])
    return row if row.ndim else row.item()
