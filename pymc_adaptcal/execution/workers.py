"""Local worker processes, on loky. Each has an executor of its own, so a crash or a timeout costs one run."""

import math
import multiprocessing
import os
import re
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import loky
import psutil

from pymc_adaptcal import system
from pymc_adaptcal.execution.payload import pickled, unpickled
from pymc_adaptcal.execution.runner import POLL, AttemptRunner, Interrupted
from pymc_adaptcal.execution.supervisor import end_family, end_own_family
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
_LEAK_SIZE = "LOKY_MAX_MEMORY_LEAK_SIZE"
_IDLE_SECONDS = 600  # An idle worker on a cluster ends after this, in case its loop has died.
_STARTING = threading.Lock()
_HOSTED: dict[str, "Pool"] = {}


def thread_limits(workers: int) -> dict[str, str]:
    """Environment variables that share the cores among the workers. A lower limit of the user's stays."""
    if workers == 1:
        return {}

    def limit(name: str, most: int) -> int:
        value = os.environ.get(name, "")
        return min(int(value), most) if value.isdecimal() and int(value) else most

    share = limit("OMP_NUM_THREADS", max(1, loky.cpu_count() // workers))
    return {name: str(limit(name, share)) for name in _THREAD_VARIABLES}


class Pool:
    """The worker processes of one loop, which start as they are needed and serve all its simulators.

    Sent to an executor's worker, it becomes a pool of that worker's children. If it is `lasting`, they stay there
    between runs, until `dismiss`; otherwise each makes one run.
    """

    def __init__(self, env: dict[str, str], lasting: bool = False, idle_seconds: float | None = None) -> None:
        self.name = uuid.uuid4().hex
        self.closing = threading.Event()
        self._env = env
        self._lasting = lasting
        self._idle_seconds = idle_seconds
        self._idle: list[_Worker] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return (_hosted, (self.name,)) if self._lasting else (Pool, ({}, False, 0))

    @contextmanager
    def worker(self) -> Iterator["_Worker"]:
        try:
            worker = self._idle.pop()
        except IndexError:
            worker = _Worker(self._env, self._idle_seconds or None, self.closing)
        try:
            yield worker
        finally:
            self._idle.append(worker)
            if self.closing.is_set() or self._idle_seconds == 0:
                self.close()

    def close(self) -> None:
        """End the idle processes. Each busy one is ended by the thread that waits for it."""
        self.closing.set()
        with suppress(IndexError):
            while True:
                self._idle.pop().close()


def _hosted(name: str) -> Pool:
    return _HOSTED.setdefault(name, Pool({}, idle_seconds=_IDLE_SECONDS))


def dismiss(name: str) -> None:
    """On an executor's worker, end what a loop has running there, and refuse what it has still queued."""
    threading.Thread(target=_hosted(name).close).start()


@dataclass
class Workers(AttemptRunner):
    """Calls a pickled simulator in the processes of a pool."""

    payload: bytes
    timeout: float | None
    pool: Pool

    @classmethod
    def of(cls, fn: Any, timeout: float | None, pool: Pool) -> "Workers":
        return cls(pickled(fn), timeout, pool)

    def __call__(self, job: Job) -> Outcome:
        with self.pool.worker() as worker:
            return worker.attempt(self.payload, job, self.timeout)

    def interrupt(self, job: Job) -> None:
        self.pool.closing.set()

    def close(self) -> None:
        self.pool.close()


class _Overdue(Exception):
    pass


class _Worker:
    """One process at a time: the next attempt replaces one that has died."""

    def __init__(self, env: dict[str, str], idle_seconds: float | None, closing: threading.Event) -> None:
        # loky takes a growth of 300 MB for a leak, and replaces the process. It may be a mesh that the simulator keeps.
        leak = os.environ.get(_LEAK_SIZE, str(psutil.virtual_memory().total // 2))
        self._options = {"env": env | {_LEAK_SIZE: leak}, "timeout": idle_seconds}
        self._closing = closing
        self._executor: Any = None
        self._process: psutil.Process | None = None
        self._exit_code: Callable[[], int | None] = lambda: None

    def attempt(self, payload: bytes, job: Job, timeout: float | None) -> Outcome:
        self._prepare(payload)
        start = time.perf_counter()
        try:
            return self._run(_call, payload, job, timeout=timeout or math.inf)
        except _Overdue:
            self.close()
            return timed_out(timeout or 0)
        except (BrokenExecutor, SystemExit) as error:  # A simulator's SIGTERM handler may raise SystemExit.
            seconds = time.perf_counter() - start
            cause, outside = _cause_of_death(error, self._exit_code())
            self.close(just_died=True)
            outcome = Outcome("failed", None, f"The worker process crashed: {cause}", seconds)
            if outside:
                raise Interrupted(f"Its process was killed: {cause}.", outcome) from error
            return outcome
        except Interrupted:
            self.close()
            raise

    def close(self, just_died: bool = False) -> None:
        # The family goes first: once the worker is dead, its children may no longer be traced to it.
        if self._process and (just_died or self._process.is_running()):
            end_family(self._process)
        if self._executor:
            self._executor.shutdown(kill_workers=True)
        self._executor = self._process = None

    def _prepare(self, payload: bytes) -> None:
        """Start the process and import what the simulator needs, before the run's clock starts."""
        if fresh := self._executor is None:
            # Dask's workers are daemons, which may not have children in case those are orphaned. Ours end with their
            # parent, so lift that rule.
            multiprocessing.current_process().daemon = False
            self._executor = loky.ProcessPoolExecutor(1, initializer=_set_up, initargs=(os.getpid(),), **self._options)
        try:
            self._find_process(os.getpid)
            self._run(_preload, payload)
            # loky replaces a process that has grown much since its first task. A successor's is then the import.
            self._find_process(_preload, payload)
        except Exception as error:
            self.close()
            if isinstance(error, Interrupted):
                raise
            if not fresh:
                return self._prepare(payload)
            if isinstance(error, BrokenExecutor) and _cause_of_death(error, None)[1]:
                raise Interrupted("Its process was killed as it started.") from error
            raise RuntimeError(f"A worker process could not load the simulator: {error!r}") from error

    def _find_process(self, *task: Any) -> None:
        with suppress(psutil.NoSuchProcess):  # The next task will tell how it died.
            self._process = psutil.Process(self._run(*task))
            self._exit_code = system.watch_exit_code(self._process.pid)

    def _run(self, *task: Any, timeout: float = math.inf) -> Any:
        if self._closing.is_set():
            raise Interrupted
        with _STARTING:  # loky changes the process's state while it starts a child.
            future = self._executor.submit(*task)
        deadline = time.monotonic() + timeout
        while wait([future], max(0, min(POLL, deadline - time.monotonic()))).not_done:
            if self._closing.is_set():
                raise Interrupted
            if time.monotonic() >= deadline:
                raise _Overdue
            self._end_orphans()
        return future.result()

    def _end_orphans(self) -> None:
        """Forked children hold a dead worker's pipes open, so loky learns of its death only once they have gone."""
        with suppress(psutil.Error):
            if self._process and self._process.status() == psutil.STATUS_ZOMBIE:
                end_family(self._process)


def _cause_of_death(error: BaseException, code: int | None) -> tuple[str, bool]:
    """How a worker died, and whether that may have come from outside. `code` is for where loky does not say."""
    if said := re.search(r"exit codes of the workers are \{(\w+\((-?\d+)\))", str(error)):
        return said[1], int(said[2]) < 0 and system.came_from_outside(int(said[2]))
    if code is not None:
        return f"it {system.describe_exit(code)}", code in system.TERMINATED or system.came_from_outside(code)
    return f"{type(error).__name__}: {error}", type(error).__name__ in ("TerminatedWorkerError", "SystemExit")


def _set_up(driver: int) -> None:
    """The worker misses Ctrl-C and ends with its driver. All that it starts can be found."""

    def follow_driver() -> None:
        driver_lives = system.watch_parent(driver)
        while driver_lives():
            time.sleep(0.02)
        end_own_family()
        os._exit(1)

    system.lead_family()
    threading.Thread(target=follow_driver, daemon=True).start()


def _preload(payload: bytes) -> int:
    unpickled(payload)
    return os.getpid()


def _call(payload: bytes, job: Job) -> Outcome:
    try:
        return call(unpickled(payload), job)
    finally:  # The process is killed when it is no longer needed, and would take its buffers along.
        sys.stdout.flush()
        sys.stderr.flush()
