"""Local worker processes, on loky. Each has a pool of its own, so a crash or a timeout costs one run."""

import functools
import multiprocessing
import os
import re
import sys
import threading
import time
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import cloudpickle
import loky

from pymc_adaptcal.execution.runner import Interrupted, Runner
from pymc_adaptcal.execution.supervisor import kill_family
from pymc_adaptcal.spec.outcome import Job, Outcome, call, timed_out

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
_STARTING = threading.Lock()


def thread_limits(workers: int) -> dict[str, str]:
    """Environment variables that share the cores among the workers. A lower limit of the user's stays."""
    if workers == 1:
        return {}

    def limit(name: str, most: int) -> int:
        value = os.environ.get(name, "")
        return min(int(value), most) if value.isdecimal() and int(value) else most

    share = limit("OMP_NUM_THREADS", max(1, loky.cpu_count() // workers))
    return {name: str(limit(name, share)) for name in _THREAD_VARIABLES}


def pickled(fn: Any) -> bytes:
    try:
        return cloudpickle.dumps(fn)
    except Exception as error:
        raise TypeError(
            f"The simulator cannot be pickled, so it cannot be sent to a worker process: {error}. Open files "
            "and connections inside it, or use one worker and no timeout, or a ThreadPoolExecutor."
        ) from error


class Workers(Runner):
    """Calls a pickled simulator in worker processes, which start as they are needed."""

    def __init__(self, payload: bytes, timeout: float | None, env: dict[str, str]) -> None:
        self._payload, self._timeout, self._env = payload, timeout, env
        self._idle: list[_Worker] = []
        self._busy: dict[int, _Worker] = {}

    def __call__(self, job: Job) -> Outcome:
        try:
            worker = self._idle.pop()
        except IndexError:
            worker = _Worker(self._env)
        self._busy[job.id] = worker
        try:
            return worker.attempt(self._payload, job, self._timeout)
        finally:
            del self._busy[job.id]
            self._idle.append(worker)

    def interrupt(self, job: Job) -> None:
        if worker := self._busy.get(job.id):
            worker.interrupt()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()


@dataclass
class Isolated(Runner):
    """Gives each attempt a process of its own. This is how a timeout is kept on an executor's worker."""

    payload: bytes
    timeout: float

    def __call__(self, job: Job) -> Outcome:
        with closing(Workers(self.payload, self.timeout, {})) as workers:
            return workers(job)


class _Worker:
    """One process at a time: the next attempt replaces one that has died."""

    def __init__(self, env: dict[str, str]) -> None:
        self._env = env
        self._pool: Any = None
        self._pid: int | None = None
        self._interrupted = False

    def attempt(self, payload: bytes, job: Job, timeout: float | None) -> Outcome:
        self._prepare(payload)
        start = time.perf_counter()
        try:
            return self._submit(_call, payload, job).result(timeout)
        except TimeoutError:
            self.close()
            return timed_out(timeout or 0)
        except BrokenExecutor as error:
            self.close()
            if self._interrupted:
                raise Interrupted from error
            return crashed(error, time.perf_counter() - start)

    def interrupt(self) -> None:
        self._interrupted = True
        if pid := self._pid:
            kill_family(pid)

    def close(self) -> None:
        # The family goes first: once the worker is dead, its children can no longer be traced to it.
        if pid := self._pid:
            kill_family(pid)
        if self._pool:
            self._pool.shutdown(kill_workers=True)
        self._pool = self._pid = None

    def _prepare(self, payload: bytes) -> None:
        """Start the process and import what the simulator needs, before the run's clock starts."""
        while not self._interrupted:
            fresh = self._pool is None
            if fresh:
                self._pool = loky.ProcessPoolExecutor(1, initializer=_set_up, initargs=(os.getpid(),), env=self._env)
            try:
                self._pid = self._submit(os.getpid).result()
                self._submit(_preload, payload).result()
                self._pid = self._submit(os.getpid).result()  # loky replaces a process that has grown much.
                return
            except Exception as error:
                self.close()
                if fresh and not self._interrupted:
                    raise RuntimeError(f"A worker process could not load the simulator: {error!r}") from error
        raise Interrupted

    def _submit(self, *task: Any) -> Any:
        # Dask's workers are daemons, which may start no process lest it be orphaned. Ours see to that.
        with _STARTING:
            process = multiprocessing.current_process()
            daemon, process.daemon = process.daemon, False
            try:
                return self._pool.submit(*task)
            finally:
                process.daemon = daemon


def crashed(error: BaseException, seconds: float) -> Outcome:
    code = re.search(r"exit codes of the workers are \{(.+?)\}", str(error))
    detail = code[1] if code else f"{type(error).__name__}: {error}"
    return Outcome("failed", None, f"The worker process crashed: {detail}", seconds)


def _set_up(driver: int) -> None:
    """In a session of its own the worker misses Ctrl-C, and whatever it starts can be found and ended."""

    def follow_driver() -> None:
        while os.getppid() == driver:
            time.sleep(0.2)
        kill_family(os.getpid())
        os._exit(1)

    if hasattr(os, "setsid"):
        os.setsid()
        threading.Thread(target=follow_driver, daemon=True).start()


_load = functools.lru_cache(1)(cloudpickle.loads)


def _preload(payload: bytes) -> None:
    _load(payload)


def _call(payload: bytes, job: Job) -> Outcome:
    try:
        return call(_load(payload), job)
    finally:  # The process is killed when it is no longer needed, and would take its buffers along.
        sys.stdout.flush()
        sys.stderr.flush()
