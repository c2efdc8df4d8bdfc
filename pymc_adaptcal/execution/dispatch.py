"""Carries pending runs through to the ledger, several at a time if asked."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from types import TracebackType

from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.execution.runner import POLL, AttemptRunner, Detached, Interrupted
from pymc_adaptcal.spec.outcome import Job, Outcome
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.store.ledger import Ledger

MAX_LAUNCHES = 5
"""How often one attempt is started, if it keeps being stopped from outside."""
_SIGNAL_LAG = 0.5  # Seconds by which a run may feel Ctrl-C before the loop does.

# Runs that an interrupted loop could not stop, by store and id. Each event is set once its run is saved.
_DETACHED: dict[tuple[str, int], threading.Event] = {}
_log = logging.getLogger("pymc_adaptcal")


class Dispatcher:
    """A queue of runs, with a runner for each (simulator, level).

    With `threads=0` runs are carried out in the calling thread, during `collect`. Otherwise a thread attends each
    run, so that it is saved as it ends, even while the loop is busy planning. `exposed` says that a terminal's
    Ctrl-C reaches the simulator too, and may make it fail.

    On leaving the `with` block, runs under way are waited for; Ctrl-C ends them instead. Runs that did not end
    stay pending, for the next loop.
    """

    def __init__(
        self,
        ledger: Ledger,
        runners: Mapping[tuple[str, str], AttemptRunner],
        threads: int,
        retries: int,
        budget: float,
        exposed: bool = False,
    ) -> None:
        self._ledger = ledger
        self._runners = runners
        self._retries = retries
        self._budget = budget
        self._pool = ThreadPoolExecutor(threads, "adaptcal") if threads else None
        self._exposed = exposed
        self._queue: deque[Run] = deque()
        self._futures: list[Future[Outcome | None]] = []
        self._unsaved: set[int] = set()
        self._under_way: dict[int, Job] = {}
        self._draining = threading.Event()
        self._left = threading.Event()
        self._left_at = math.inf
        self._interrupted = False

    def __len__(self) -> int:
        """The number of runs submitted and not yet collected."""
        return len(self._queue) + len(self._futures)

    def __enter__(self) -> "Dispatcher":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._left_at = time.monotonic()
        self._interrupted = isinstance(error, KeyboardInterrupt | SystemExit)
        self._left.set()
        try:
            self.drain()
            while not self._interrupted and wait(self._futures, POLL).not_done:
                pass
        finally:
            self._interrupted = True
            while not all(future.done() for future in self._futures):
                for job in list(self._under_way.values()):
                    self._runner(job).interrupt(job)
                wait(self._futures, POLL)
            if self._pool:
                self._pool.shutdown()
            for runner in self._runners.values():
                runner.close()
            with suppress(StoreError):  # If the store has failed, that error is already on its way.
                self._ledger.release(sorted(self._unsaved.copy()))
        if isinstance(error, GeneratorExit):
            for future in self._futures:
                future.result()

    def submit(self, runs: list[Run]) -> None:
        self._unsaved.update(run.id for run in runs)
        for run in () if self._draining.is_set() else runs:
            if self._pool:
                self._futures.append(self._pool.submit(self._attend, run))
            else:
                self._queue.append(run)

    def drain(self) -> None:
        """Start nothing more. Queued runs stay pending, and those under way can still be collected."""
        self._draining.set()
        self._queue.clear()
        self._futures = [future for future in self._futures if not future.cancel()]

    def collect(self) -> list[Outcome]:
        """Wait until a run ends. Returns the outcomes of all that have ended, which are already saved."""
        if self._queue:
            outcomes = [self._attend(self._queue.popleft())]
        else:
            while not (done := wait(self._futures, POLL, FIRST_COMPLETED).done) and self._futures:
                pass
            ended = [future for future in self._futures if future in done]
            self._futures = [future for future in self._futures if future not in done]
            outcomes = [future.result() for future in ended]
        return [outcome for outcome in outcomes if outcome]

    def reread(self, run: Run) -> Outcome | None:
        """What today's `parse` makes of the folder that a run has left. Nothing is launched or saved."""
        runner = self._runners.get((run.simulator, run.level))
        return runner.reread(self._job(run, run.attempts)) if runner else None

    def _runner(self, job: Job) -> AttemptRunner:
        return self._runners[job.simulator, job.level]

    def _job(self, run: Run, attempt: int) -> Job:
        return Job.of(run, self._ledger.expected_of(run), attempt)

    def _attend(self, run: Run) -> Outcome | None:
        earlier = _DETACHED.get((self._ledger.token, run.id))
        while earlier and not earlier.wait(POLL) and not self._draining.is_set():
            pass
        attempt = run.attempts
        while ended := self._attempt(run, attempt):
            job, outcome = ended
            again = outcome.status != "ok" and attempt <= self._retries
            if not (again and self._ledger.retry(run.id, outcome, self._budget)):
                self._save(job, outcome)
                return outcome
            self._runner(job).tidy(job, outcome)
            attempt += 1
        return None

    def _attempt(self, run: Run, attempt: int) -> tuple[Job, Outcome] | None:
        """One attempt, launched again at no cost if it is lost. None if the run is no longer to be made here."""
        launches = 0
        while not self._draining.is_set() and self._ledger.start(run.id):
            self._under_way[run.id] = job = self._job(run, attempt)
            try:
                outcome = self._runner(job)(job)
            except Detached as detached:
                self._save_later(job, detached.future)
                break
            except Interrupted as lost:
                if self._draining.wait(_SIGNAL_LAG):
                    break
                if (launches := launches + 1) < MAX_LAUNCHES:
                    _log.info("Run %d starts again, at no cost. %s", run.id, lost)
                    continue
                if lost.verdict is None:
                    raise RuntimeError(
                        f"Run {run.id} was lost {launches} times in a row, and stays pending. {lost} If the run "
                        "itself is the cause, as when it needs too much memory, end it with `fail`."
                    ) from lost
                outcome = lost.verdict
            finally:
                del self._under_way[run.id]
            return None if outcome.status == "failed" and self._came_with_interrupt() else (job, outcome)
        return None

    def _came_with_interrupt(self) -> bool:
        """Ctrl-C in the body of a loop over `steps` shows here only as the generator being closed."""
        now = time.monotonic()
        if not (self._exposed and self._left.wait(_SIGNAL_LAG)):
            return False
        return self._interrupted or now < self._left_at + _SIGNAL_LAG

    def _save(self, job: Job, outcome: Outcome) -> None:
        self._ledger.finish(job.id, outcome)
        self._unsaved.discard(job.id)
        self._runner(job).tidy(job, outcome)

    def _save_later(self, job: Job, future: Future[Outcome]) -> None:
        """Keep the result of a run that goes on after the loop. A failure may be the interrupt's doing."""
        key = self._ledger.token, job.id
        saved = _DETACHED[key] = threading.Event()

        def save(future: Future[Outcome]) -> None:
            try:
                if not future.cancelled() and future.exception() is None and future.result().status == "ok":
                    self._save(job, future.result())
            finally:
                _DETACHED.pop(key, None)
                saved.set()

        future.add_done_callback(save)
