"""Carries pending runs through to the ledger, several at a time if asked."""

import copy
import threading
from collections import deque
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from types import TracebackType

from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.execution.runner import Runner
from pymc_adaptcal.spec.outcome import Job, Outcome
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.store.ledger import Ledger


class Dispatcher:
    """A queue of runs. With `threads=0` they are carried out in the calling thread, during `collect`.

    Otherwise a thread attends each run, so that it is saved as it ends, even while the loop is busy
    planning. On leaving the `with` block, runs under way are waited for; Ctrl-C ends them instead. Runs
    that did not end stay pending, for the next loop.
    """

    def __init__(self, ledger: Ledger, runner: Runner, threads: int, retries: int, budget: int) -> None:
        self._ledger, self._runner, self._retries, self._budget = ledger, runner, retries, budget
        self._pool = ThreadPoolExecutor(threads, "adaptcal") if threads else None
        self._queue: deque[Run] = deque()
        self._futures: list[Future[Outcome | None]] = []
        self._unsaved: set[int] = set()
        self._under_way: dict[int, Job] = {}
        self._closing = threading.Event()

    def __len__(self) -> int:
        """The number of runs submitted and not yet collected."""
        return len(self._queue) + len(self._futures)

    def __enter__(self) -> "Dispatcher":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._closing.set()
        try:
            if not isinstance(error, KeyboardInterrupt | SystemExit):
                wait(self._futures)
        finally:
            while wait(self._futures, timeout=0.05).not_done:
                for job in list(self._under_way.values()):
                    self._runner.interrupt(job)
            if self._pool:
                self._pool.shutdown()
            self._runner.close()
            with suppress(StoreError):  # If the store has failed, that error is already on its way.
                self._ledger.release(sorted(self._unsaved))
        if isinstance(error, GeneratorExit):
            for future in self._futures:
                future.result()

    def submit(self, runs: list[Run]) -> None:
        self._unsaved.update(run.id for run in runs)
        for run in runs:
            if self._pool:
                self._futures.append(self._pool.submit(self._attend, run))
            else:
                self._queue.append(run)

    def collect(self) -> list[Outcome]:
        """Wait until a run ends. Returns the outcomes of all that have ended, which are already saved."""
        if self._queue:
            outcomes = [self._attend(self._queue.popleft())]
        else:
            done = wait(self._futures, return_when=FIRST_COMPLETED).done
            ended = [future for future in self._futures if future in done]
            self._futures = [future for future in self._futures if future not in done]
            outcomes = [future.result() for future in ended]
        return [outcome for outcome in outcomes if outcome]

    def _attend(self, run: Run) -> Outcome | None:
        signature, attempt = self._ledger.signature, run.attempts
        while not self._closing.is_set() and self._ledger.start(run.id):
            # The simulator gets copies, as it may write to its arguments.
            x, params = copy.deepcopy((run.x, run.params))
            job = Job(run.id, attempt, x, params, signature.run_shape, signature.transform == "log")
            self._under_way[run.id] = job
            try:
                outcome = self._runner(job)
            finally:
                del self._under_way[run.id]
            again = outcome.status != "ok" and attempt <= self._retries
            if not (again and self._ledger.retry(run.id, outcome, self._budget)):
                self._ledger.finish(run.id, outcome)
                self._unsaved.discard(run.id)
                self._runner.tidy(job, outcome)
                return outcome
            self._runner.tidy(job, outcome)
            attempt += 1
        return None
