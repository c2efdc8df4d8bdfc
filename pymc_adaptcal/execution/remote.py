"""Attempts on the user's own executor or Dask cluster."""

import math
import threading
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any

import cloudpickle

from pymc_adaptcal.execution.runner import Interrupted, Runner
from pymc_adaptcal.execution.workers import crashed, pickled
from pymc_adaptcal.spec.outcome import Job, Outcome

_RELAUNCHES = 3


class Remote(Runner):
    """Has `runner` called wherever the executor puts it. The executor is the user's, and stays open."""

    def __init__(self, executor: Any, runner: Runner) -> None:
        # Dask would otherwise take a retry for the same task, and answer from its cache.
        self._executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        self._runner = runner
        self._waiting: dict[int, threading.Event] = {}
        self._interrupted = False

    def __call__(self, job: Job) -> Outcome:
        # A scheduler that ends a worker's job stops its program first. Another worker then takes the run.
        for _ in range(_RELAUNCHES):
            try:
                return self._attempt(job)
            except Interrupted:
                if self._interrupted:
                    raise
        return self._attempt(job)

    def interrupt(self, job: Job) -> None:
        self._interrupted = True
        self._runner.interrupt(job)
        if woken := self._waiting.get(job.id):
            woken.set()

    def tidy(self, job: Job, outcome: Outcome) -> None:
        self._runner.tidy(job, outcome)

    def close(self) -> None:
        self._runner.close()

    def _attempt(self, job: Job) -> Outcome:
        woken = self._waiting[job.id] = threading.Event()
        try:
            future = self._executor.submit(simulate, _Parcel(self._runner), job)
        except Exception as error:
            raise RuntimeError(f"The executor takes no more runs: {error!r}. Go on with a new one.") from error
        future.add_done_callback(lambda _: woken.set())
        woken.wait()
        del self._waiting[job.id]
        if not future.done():
            future.cancel()
            raise Interrupted
        try:
            return future.result()
        except CancelledError as error:
            raise RuntimeError(f"The executor cancelled run {job.id}, which stays pending.") from error
        except Exception as error:
            # Dask moves a task from a lost worker by itself, and gives up on one that keeps killing them.
            if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
                return crashed(error, math.nan)
            raise


class _Parcel:
    """Travels by cloudpickle on any executor, so lambdas work. Between threads it is not pickled at all."""

    def __init__(self, runner: Runner | bytes) -> None:
        self.content = runner

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (self.content if isinstance(self.content, bytes) else pickled(self.content),)


def simulate(parcel: _Parcel, job: Job) -> Outcome:
    # Unpickled here, a failed import is an error of this task, and does not break the executor.
    runner = cloudpickle.loads(parcel.content) if isinstance(parcel.content, bytes) else parcel.content
    return runner(job)
