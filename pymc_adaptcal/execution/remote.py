"""Attempts on the user's own executor or Dask cluster."""

import threading
import time
import uuid
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import suppress
from typing import Any

import cloudpickle

from pymc_adaptcal.execution.payload import pickled
from pymc_adaptcal.execution.runner import AttemptRunner, Detached, Interrupted
from pymc_adaptcal.execution.workers import Pool, dismiss
from pymc_adaptcal.spec.outcome import Job, Outcome


def is_dask(executor: Any) -> bool:
    return _dask_client(executor) is not None


def _dask_client(executor: Any) -> Any:
    """A Dask client itself, or the one behind its `get_executor()`."""
    return next((it for it in (executor, getattr(executor, "_client", None)) if hasattr(it, "get_executor")), None)


def check_executor(executor: Any) -> None:
    """Raise for an executor that would fail only after it was given a run."""
    wanted = "executor must be a concurrent.futures.Executor or a Dask client"
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(f"{wanted}, not {executor!r}.")
    if getattr(_dask_client(executor), "asynchronous", False):
        raise TypeError("The Dask client is asynchronous. Give one that blocks: Client(..., asynchronous=False).")
    if isinstance(executor, Executor) or is_dask(executor):
        return
    probe = executor.submit(int)  # Only its futures can tell whether it keeps to the interface.
    with suppress(Exception):
        probe.cancel()
    if not hasattr(probe, "add_done_callback"):
        raise TypeError(
            f"{wanted}, but the jobs of {type(executor).__name__} are not futures: they have no add_done_callback. "
            "For a batch scheduler, use dask-jobqueue, or submit the runs of `ask` yourself and `tell` the results."
        )


class Remote(AttemptRunner):
    """Has `runner` called wherever the executor puts it. The executor is the user's, and stays open."""

    def __init__(self, executor: Any, runner: AttemptRunner, pool: Pool) -> None:
        self._client = _dask_client(executor)
        self._runner = runner
        self._pool = pool
        self._executor = executor.get_executor() if executor is self._client else executor
        self._waiting: dict[int, threading.Event] = {}
        self._used = False

    def __call__(self, job: Job) -> Outcome:
        self._used = True
        woken = self._waiting[job.id] = threading.Event()
        try:
            future = self._executor.submit(simulate, _Parcel(self._runner), job, uuid.uuid4().hex)
        except Exception as error:
            raise RuntimeError(f"The executor takes no more runs: {error!r}. Go on with a new one.") from error
        future.add_done_callback(lambda _: woken.set())
        woken.wait()
        del self._waiting[job.id]
        if not future.done():
            raise Interrupted if future.cancel() else Detached(future)
        try:
            return future.result()
        except CancelledError as error:
            raise Interrupted("The executor cancelled it.") from error
        except BrokenExecutor as error:
            raise RuntimeError(
                f"The executor broke while it held run {job.id}, which stays pending: {error!r}. If the simulator "
                "crashes its process, use `workers`, where a crash costs only its own run."
            ) from error
        except Exception as error:
            # Dask moves a task from a lost worker by itself, but only a few times.
            if type(error).__name__ == "KilledWorker":
                raise Interrupted("The Dask workers that it was on were lost.") from error
            raise

    def interrupt(self, job: Job) -> None:
        self._runner.interrupt(job)
        if woken := self._waiting.get(job.id):
            woken.set()

    def reread(self, job: Job) -> Outcome | None:
        return self._runner.reread(job)

    def tidy(self, job: Job, outcome: Outcome) -> None:
        self._runner.tidy(job, outcome)

    def close(self) -> None:
        self._runner.close()
        if self._client is not None and self._used:
            with suppress(Exception):  # A cluster that is gone has nothing left to end.
                self._client.run(dismiss, self._pool.name, on_error="ignore", callback_timeout=10)


class _Parcel:
    """Travels by cloudpickle on any executor, so lambdas work. Between threads it is not pickled at all."""

    def __init__(self, runner: AttemptRunner | bytes) -> None:
        self.content = runner

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (self.content if isinstance(self.content, bytes) else pickled(self.content),)


def simulate(parcel: _Parcel, job: Job, launch: str) -> Outcome:
    """`launch` is unique, or Dask would take a second launch for the same task, and answer from its cache."""
    # Unpickled here, a failed import is an error of this task, and does not break the executor.
    runner = cloudpickle.loads(parcel.content) if isinstance(parcel.content, bytes) else parcel.content
    try:
        return runner(job)
    except SystemExit as error:
        raise Interrupted("Its worker was told to stop.") from error
    except Interrupted as lost:
        if lost.verdict:  # A scheduler signals all of a job's processes. If this one is next, the run is blameless.
            time.sleep(0.5)
        raise
