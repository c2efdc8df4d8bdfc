"""How the runs of one loop are carried out: the user's options, checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pymc_adaptcal.execution.dispatch import Dispatcher
from pymc_adaptcal.execution.remote import Remote
from pymc_adaptcal.execution.runner import InProcess, Program, Refusal, Runner, Setting
from pymc_adaptcal.execution.workers import Isolated, Workers, pickled, thread_limits
from pymc_adaptcal.spec.checks import check_count, check_limit
from pymc_adaptcal.store.ledger import Ledger


@dataclass(frozen=True)
class Execution:
    batch_size: int | None = None
    workers: int = 1
    executor: Any = None
    asynchronous: bool = False
    timeout: float | None = None
    retries: int = 0

    def __post_init__(self) -> None:
        check_count("workers", self.workers, 1)
        check_count("retries", self.retries, 0)
        check_limit("timeout", self.timeout)
        if self.batch_size is not None:
            check_count("batch_size", self.batch_size, 1)
        if self.asynchronous not in (True, False):
            raise TypeError(f"asynchronous must be True or False, not {self.asynchronous!r}.")
        if self.executor is None:
            return
        if isinstance(self.executor, type) or not hasattr(self.executor, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask client, not {self.executor!r}.")
        if self.workers != 1:
            raise ValueError("Give workers or executor, not both: the executor has its own workers.")
        if self.batch_size is None:
            raise ValueError("With an executor, batch_size must say how many runs to have under way at once.")

    @property
    def batch(self) -> int:
        return int(self.batch_size or self.workers)

    def dispatcher(
        self, simulator: Callable[..., Any] | None, ledger: Ledger, budget: int, needed: bool = True
    ) -> Dispatcher:
        """Starts nothing yet. Unless runs are `needed`, the simulator may be missing or out of reach."""
        try:
            runner = self._runner(simulator, ledger)
        except (ValueError, TypeError) as error:
            if needed:
                raise
            runner = Refusal(error)
        if self.executor is not None:
            return Dispatcher(ledger, Remote(self.executor, runner), self.batch, self.retries, budget)
        return Dispatcher(ledger, runner, 0 if self._inline else self.workers, self.retries, budget)

    @property
    def _inline(self) -> bool:
        return self.workers == 1 and self.timeout is None

    def _runner(self, simulator: Callable[..., Any] | None, ledger: Ledger) -> Runner:
        if simulator is None:
            raise ValueError("The Simulator has fn=None, so its runs must come from `ask` and `tell`, or `add_runs`.")
        timeout = None if self.timeout is None else float(self.timeout)
        local, env = self.executor is None, thread_limits(self.workers)
        setting = Setting(ledger.path, ledger.token, timeout, env, local)
        if isinstance(simulator, Program) and (runner := simulator.runner(setting)):
            return runner
        if self._inline:
            return InProcess(simulator)
        if local:
            return Workers(pickled(simulator), timeout, env)
        return Isolated(pickled(simulator), timeout or math.inf)
