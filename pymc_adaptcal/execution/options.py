"""How the runs of one loop are carried out: the user's options, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymc_adaptcal import system
from pymc_adaptcal.execution.dispatch import Dispatcher
from pymc_adaptcal.execution.remote import Remote, check_executor, is_dask
from pymc_adaptcal.execution.runner import AttemptRunner, InProcess, Program, Refusal, RunContext
from pymc_adaptcal.execution.workers import Pool, Workers, thread_limits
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
        check_executor(self.executor)
        if self.workers != 1:
            raise ValueError("Give workers or executor, not both: the executor has its own workers.")
        if self.batch_size is None:
            raise ValueError("With an executor, batch_size must say how many runs to have under way at once.")

    @property
    def batch(self) -> int:
        return int(self.batch_size or self.workers)

    def dispatcher(
        self,
        functions: Mapping[str, Mapping[str, Any]],
        ledger: Ledger,
        budget: float,
        needed: bool = True,
        store: Path | None = None,
    ) -> Dispatcher:
        """For the simulators `functions[name][level]`, which share the workers. It starts nothing yet.

        Unless runs are `needed`, a simulator may be missing or out of reach. Programs run beside `store`,
        which is by default the ledger's.
        """
        local = self.executor is None
        env = thread_limits(self.workers)
        timeout = None if self.timeout is None else float(self.timeout)
        setting = RunContext(store or ledger.path, ledger.token, timeout, env, local, ledger.former_paths)
        pool = Pool(env, lasting=is_dask(self.executor))
        runners: dict[tuple[str, str], AttemptRunner] = {}
        for name, levels in functions.items():
            for level, fn in levels.items():
                try:
                    runner = self._runner(name, fn, setting, pool)
                    runners[name, level] = runner if local else Remote(self.executor, runner, pool)
                except (ValueError, TypeError) as error:
                    if needed:
                        raise
                    runners[name, level] = Refusal(error)
        threads = self.batch if not local else 0 if self._inline else self.workers
        # On Windows, what a local worker starts still shares the script's console.
        exposed = not local or (threads > 0 and system.WINDOWS)
        return Dispatcher(ledger, runners, threads, self.retries, budget, exposed)

    @property
    def _inline(self) -> bool:
        """Whether a function is called in the process that takes its run.

        Never on Dask, which kills a worker that holds the GIL for long, and lets none start processes.
        """
        return self.workers == 1 and self.timeout is None and not is_dask(self.executor)

    def _runner(self, name: str, fn: Callable[..., Any] | None, setting: RunContext, pool: Pool) -> AttemptRunner:
        if fn is None:
            raise ValueError(
                f"The Simulator {name!r} has fn=None, so its runs must come from `ask` and `tell`, or `add_runs`."
            )
        if isinstance(fn, Program):
            return fn.runner(setting)
        return InProcess(fn) if self._inline else Workers.of(fn, setting.timeout, pool)
