"""One attempt at a run: what is asked of the simulator, and the verdict on what comes back."""

import math
import reprlib
import signal
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array

_LONGEST_MESSAGE = 8000


class UnavailableError(RuntimeError, ValueError):
    """The simulator cannot be run as it is set up, whatever the parameters. No run is charged with it."""


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs for one attempt. A `shape` of None accepts any output."""

    id: int
    attempt: int
    x: Any
    params: dict[str, Any]
    shape: tuple[int, ...] | None
    positive: bool = False


@dataclass(frozen=True, eq=False)
class Outcome:
    """How an attempt ended. `misshapen` marks a failure that may be a mistake in the model instead."""

    status: str
    output: Array | None = None
    message: str = ""
    seconds: float = math.nan
    misshapen: bool = False

    def __post_init__(self) -> None:
        # Neither SQLite nor netCDF takes every Python string.
        text = self.message.encode(errors="replace").decode().replace("\0", "")
        if len(text) > _LONGEST_MESSAGE:
            text = f"{text[: _LONGEST_MESSAGE // 2]}\n[...]\n{text[-_LONGEST_MESSAGE // 2 :]}"
        object.__setattr__(self, "message", text)


def judge(value: Any, shape: tuple[int, ...] | None, positive: bool, seconds: float = math.nan) -> Outcome:
    """The outcome of a run that returned `value`."""

    def failed(message: str, misshapen: bool = False) -> Outcome:
        return Outcome("failed", None, message, seconds, misshapen)

    try:
        output = as_floats(value)
    except (TypeError, ValueError):
        return failed(f"The output is not an array of real numbers: {reprlib.repr(value)}.", misshapen=True)
    finite = np.isfinite(output)
    if shape is not None and output.size == 1 == math.prod(shape):
        output = output.reshape(shape)
    # A lone NaN is a common way to report failure, whatever the shape.
    if shape is not None and output.shape != shape and (output.size != 1 or finite.all()):
        return failed(f"The output has shape {output.shape}, but must have shape {shape}.", misshapen=True)
    if not finite.all():
        return failed(f"The output holds NaN or infinity in {(~finite).sum()} of its {finite.size} values.")
    if positive and (output <= 0).any():
        return failed(f'The output must be positive for transform="log", but holds {output.min():g}.')
    return Outcome("ok", output, "", seconds)


def as_floats(value: Any) -> Array:
    """A fresh array of floats, with NaN for masked values. Raises where NumPy would guess."""
    if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
        raise TypeError(f"Expected real numbers, not {reprlib.repr(value)}.")
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    return np.asarray(value, float).copy()


def call(fn: Callable[..., Any], job: Job) -> Outcome:
    """Call a Python simulator. Whatever goes wrong inside it makes a failed outcome."""
    start = time.perf_counter()
    try:
        value = fn(**job.params) if job.x is None else fn(job.x, **job.params)
    except (Exception, SystemExit) as error:
        if isinstance(error, UnavailableError) or _raised_by_termination(error):
            raise
        return Outcome("failed", None, explain(error), time.perf_counter() - start)
    return judge(value, job.shape, job.positive, time.perf_counter() - start)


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
