"""One attempt at a run: what is asked of the simulator, and the verdict on what comes back."""

import copy
import math
import reprlib
import signal
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.kept import worth_keeping
from pymc_adaptcal.spec.reading import (
    Expected,
    ShapeError,
    interpolation_error,
    is_lone_nan,
    read_jacobian,
    read_output,
)
from pymc_adaptcal.spec.run import Run

MAX_MAGNITUDE = 1e150
"""Beyond this, the variance of outputs overflows."""
_MAX_MESSAGE = 8000
_KEPT = "What the run returned is kept in the store, and is read again whenever a model opens it."


class UnavailableError(RuntimeError, ValueError):
    """The simulator cannot be run as it is set up, whatever the parameters. No run is charged with it."""


class RefusedError(ValueError):
    """A value that the user told has the wrong form. `returned` is what to keep of it, as in `Outcome`."""

    def __init__(self, message: str, returned: str | None = None) -> None:
        super().__init__(message)
        self.returned = returned


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs for one attempt. With nothing `expected`, any array of finite numbers will do."""

    id: int
    attempt: int
    x: Any
    params: dict[str, Any]
    expected: Expected | None = None
    simulator: str = ""
    level: str = "fine"
    seed: int | None = None

    @classmethod
    def of(cls, run: Run, expected: Expected, attempt: int) -> "Job":
        # The simulator gets copies, as it may write to its arguments.
        x, params = copy.deepcopy((run.x, run.params))
        return cls(run.id, attempt, x, params, expected, simulator=run.simulator, level=run.level, seed=run.seed)

    @property
    def arguments(self) -> dict[str, Any]:
        """The simulator's keyword arguments."""
        return self.params if self.seed is None else self.params | {"seed": self.seed}


@dataclass(frozen=True, eq=False)
class Outcome:
    """How an attempt ended.

    `misshapen` marks a failure that may be a mistake in the model instead. A `symptom` names a fault that is
    a mistake only if run after run has it. `reordered` says that labels moved the output's values. `held`
    is the output of a failed run that would be good under other options, such as `partial`. `returned` is
    what a run gave that could not be read, with its labels, in the form of `spec.kept`. `interpolation_error` is an
    estimate for each entry of `output`.
    """

    status: str
    output: Array | None = None
    message: str = ""
    seconds: float = math.nan
    misshapen: bool = False
    jacobian: Array | None = None
    symptom: str = ""
    reordered: bool = False
    held: Array | None = None
    returned: str | None = None
    interpolation_error: Array | None = None

    def __post_init__(self) -> None:
        # Neither SQLite nor netCDF takes every Python string.
        text = self.message.encode(errors="replace").decode().replace("\0", "")
        if len(text) > _MAX_MESSAGE:
            text = f"{text[: _MAX_MESSAGE // 2]}\n[...]\n{text[-_MAX_MESSAGE // 2 :]}"
        object.__setattr__(self, "message", text)


def judge(value: Any, expected: Expected | None = None, seconds: float = math.nan) -> Outcome:
    """The outcome of a run that returned `value`, from `fn`, `parse`, `tell` or `add_runs`."""
    expected = expected or Expected()
    derivatives = None
    paired = expected.parameters is not None and isinstance(value, tuple | list) and len(value) == 2
    if paired:
        value, derivatives = value
    if is_lone_nan(value):
        return Outcome("failed", None, "The output holds NaN or infinity in 1 of its 1 values.", seconds)
    if expected.parameters is not None and not paired:
        message = f"With jacobian=True a run gives (output, jacobian) or (output, None), not {reprlib.repr(value)}."
        return Outcome("failed", None, message, seconds, misshapen=True, symptom=message * (value is None))
    outcome = _read(value, derivatives, expected)
    if outcome.status == "ok" or expected.archived:
        return replace(outcome, seconds=seconds)
    if not expected.partial:
        lenient = _read(value, derivatives, replace(expected, partial=True))
        if lenient.status == "ok":
            outcome = replace(outcome, held=lenient.output, jacobian=lenient.jacobian, reordered=lenient.reordered)
    refused = bool(outcome.misshapen or outcome.symptom)
    returned = worth_keeping(value, derivatives, expected, refused) if refused or outcome.held is None else None
    message = f"{outcome.message} {_KEPT}" if returned and refused else outcome.message
    return replace(outcome, message=message, seconds=seconds, returned=returned)


def _read(value: Any, derivatives: Any, expected: Expected) -> Outcome:
    try:
        read = read_output(value, expected)
        if fault := fault_in(read.values, expected, read.absent):
            held = read.values if np.isfinite(read.values).any() else None
            return replace(fault, held=held, reordered=read.moved)
        if (jacobian := read_jacobian(derivatives, value, expected)) is not None:
            jacobian = np.where(np.isnan(read.values)[..., None], np.nan, jacobian)
    except ShapeError as error:
        # With some of the model's labels and no others, it is the solver that stopped, and no mistake of form.
        misshapen = not (error.labels and error.labels.subset)
        return Outcome("failed", None, str(error), misshapen=misshapen, symptom=str(error) * error.short)
    estimate = interpolation_error(value, read.values, expected) if read.moved else None
    return Outcome("ok", read.values, jacobian=jacobian, reordered=read.moved, interpolation_error=estimate)


def told(value: Any, expected: Expected) -> Outcome:
    """The outcome of a value that the user gives, who can be asked for another if it has the wrong form."""
    if (outcome := judge(value, expected)).misshapen:
        state = "No answer was recorded." if outcome.returned else "Nothing was recorded."
        raise RefusedError(f"{outcome.message} {state} If the run failed, call `fail`.", outcome.returned)
    return outcome


def failure(reason: object) -> Outcome:
    text = f"{type(reason).__name__}: {reason}" if isinstance(reason, BaseException) else str(reason)
    return Outcome("failed", None, text)


def fault_in(output: Array, expected: Expected, excused: Array | bool = False) -> Outcome | None:
    """The failure that the values of an output in the run's shape make, if they make one.

    Gaps where it is `excused` make none, even without `partial`.
    """
    missing = np.isnan(output)
    if (expected.partial or np.any(excused)) and missing.all():
        return Outcome("failed", None, "The output has no values: all are missing.")
    for key, values in expected.split(np.where(missing & excused, 1.0, output)).items():
        what = "The output" if key is None else f"The output {key!r}"
        if (bad := np.isinf(values) if expected.partial else ~np.isfinite(values)).any():
            hint = " If runs may leave values out, give partial=True." * (0 < int(missing.sum()) < missing.size)
            message = f"{what} holds NaN or infinity in {bad.sum()} of its {bad.size} values."
            return Outcome("failed", None, message + hint * (not expected.partial))
        if expected.slots[key].positive:
            if (values <= 0).any():
                message = f'{what} must be positive for transform="log", but holds {np.nanmin(values):g}.'
                return Outcome("failed", None, message)
        elif (np.abs(values) > MAX_MAGNITUDE).any():
            message = (
                f"{what} reaches {np.nanmax(np.abs(values)):.3g}, which is too large to emulate. Unless the solver "
                'has diverged, give it in larger units, or use transform="log".'
            )
            return Outcome("failed", None, message, symptom="too large")
    return None


def call(fn: Callable[..., Any], job: Job) -> Outcome:
    """Call a Python simulator. Whatever goes wrong inside it makes a failed outcome."""
    start = time.perf_counter()
    try:
        value = fn(**job.arguments) if job.x is None else fn(job.x, **job.arguments)
    except (Exception, SystemExit) as error:
        if isinstance(error, UnavailableError) or _raised_by_termination(error):
            raise
        return Outcome("failed", None, explain(error), time.perf_counter() - start)
    return judge(value, job.expected, time.perf_counter() - start)


def timed_out(timeout: float) -> Outcome:
    return Outcome("timeout", None, f"The run was stopped at its timeout of {timeout:g} s.", timeout)


def explain(error: BaseException) -> str:
    """The exception on the first line, then where in the user's code it came from."""
    frames = traceback.extract_tb(error.__traceback__)[1:][-4:]
    return "".join([f"{type(error).__name__}: {error}\n", *traceback.format_list(frames)]).rstrip()


def _raised_by_termination(error: BaseException) -> bool:
    """Whether a SIGTERM handler raised it. A scheduler that ends the job says nothing of the simulator."""
    handler = getattr(signal.getsignal(signal.SIGTERM), "__code__", None)
    return any(frame.f_code is handler for frame, _ in traceback.walk_tb(error.__traceback__))
