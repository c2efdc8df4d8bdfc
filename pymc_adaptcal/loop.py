"""Propose, run, record: the planner and the ledger, put to work together."""

import time
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, replace

from pymc_adaptcal.design import Fit, Planner, one_thread
from pymc_adaptcal.errors import SimulatorError, StoreError
from pymc_adaptcal.execution.dispatch import Dispatcher
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.progress import Bar, counted, say
from pymc_adaptcal.spec.outcome import Outcome
from pymc_adaptcal.spec.run import History, Run, Step, requested_run
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.owner import this_process

# Before any run has succeeded, so many failures point to a mistake, which should not cost the whole budget.
_FAILURES_TO_GIVE_UP = 12
# Reading the ledger takes longer the more runs wait, so in a long queue of quick ones it is read only so often.
_LONG_QUEUE, _SECONDS_PER_READ = 50, 0.5


@dataclass(frozen=True)
class Loop:
    """Keeps no state: each decision follows from the ledger, so any process can make the next one."""

    planner: Planner
    ledger: Ledger

    def state(self, history: History) -> Fit:
        return self.planner.assess(history.located, history.memory)

    def ready_state(self, history: History) -> Fit:
        """The state, if it has an emulator."""
        state = self.state(history)
        if not state.ready:
            raise self._too_few(history)
        with one_thread():
            state.emulators  # noqa: B018
        return state

    def assessed(self, history: History, *, afresh: bool = False) -> History:
        """`history` with the figures of its latest step up to date: with the runs, or `afresh` with the model too."""
        if not history.steps or (history.steps[-1].runs == history.finished and not afresh):
            return history
        step, state = replace(history.steps[-1], runs=history.finished), self.state(history)
        if state.ready:
            with one_thread():
                figures = state.best_misfit, state.kl_estimate, state.stray_mass
            step = Step(step.step, step.runs, step.criterion, *map(float, figures))
        with suppress(StoreError):  # A read-only store can still be sampled.
            self.ledger.record(step)
        return replace(history, steps=[*history.steps[:-1], step])

    def propose(self, history: History, n: int, budget: int | None, owner: str) -> list[Run]:
        """Commit the next step's runs. There are none if another process has just made that step."""
        left = None if budget is None else budget - history.spent
        proposal = self.planner.propose(history.located, history.memory, n, limit=left, budget=budget)
        runs = [
            requested_run(self.ledger.signature, id, request, len(history.steps))
            for id, request in enumerate(proposal.requests, history.next_id)
        ]
        return runs if self.ledger.append(history, runs, proposal.memory, float(proposal.criterion), owner) else []

    def steps(
        self, budget: int, tol: float | None, execution: Execution, dispatcher: Dispatcher, bar: Bar
    ) -> Generator[Step, None, None]:
        outcomes: list[Outcome] = []
        reported = 0

        def collect(leaving: int) -> History:
            """Wait until no more than `leaving` runs are under way."""
            while True:
                history = self.ledger.read()
                bar.count(history)
                self._check_hope(history, outcomes, execution.batch)
                if len(dispatcher) <= (leaving if history.spent < budget else 0):
                    return history
                hopeful, due = history.finished > len(history.failures), time.monotonic() + _SECONDS_PER_READ
                outcomes.extend(dispatcher.collect())
                while hopeful and len(dispatcher) > execution.batch + _LONG_QUEUE and time.monotonic() < due:
                    outcomes.extend(dispatcher.collect())

        with bar, dispatcher:
            dispatcher.submit(self.ledger.reclaim(budget))
            while True:
                history = self.assessed(collect(execution.batch - 1 if execution.asynchronous else 0))
                settled = tol is not None and self.planner.settled(self.state(history), tol)
                if settled and len(dispatcher):
                    collect(0)
                    continue
                if len(outcomes) > reported:
                    reported = len(outcomes)
                    bar.show(history.steps[-1])
                    yield history.steps[-1]
                    continue  # The caller may have told, added or cancelled runs.
                if settled or (history.spent >= budget and not len(dispatcher)):
                    break
                if history.spent < budget:
                    free = execution.batch - len(dispatcher)
                    dispatcher.submit(self.propose(history, free, budget, this_process()))
        if settled:
            say(f"Stopped after {counted(history.finished)}: kl_estimate stays below tol={tol:g}.")
        if history.failures and not history.pending:
            self.ready_state(history)

    def _check_hope(self, history: History, outcomes: list[Outcome], batch: int) -> None:
        """Only this loop's `outcomes` count, so that a new loop tries again."""
        if history.finished > len(history.failures):
            return
        if sum(outcome.misshapen for outcome in outcomes) >= batch:
            error = self._too_few(history)
            error.add_note(
                "A wrong output before any good one looks like a mistake: check the Simulator's `shape`. If this is "
                "how the solver fails, raise an error or return NaN there, and the loop will go on."
            )
            raise error
        if len(outcomes) >= _FAILURES_TO_GIVE_UP:
            raise self._too_few(history)

    def _too_few(self, history: History) -> SimulatorError:
        succeeded = history.finished - len(history.failures)
        message = f"Too few runs have succeeded to fit an emulator: {succeeded} of {history.finished}."
        if history.pending:
            message += f" Still pending: {counted(len(history.pending))}."
        if not history.failures:
            return SimulatorError(f"{message} Make more with `run`, `ask` and `tell`, or `add_runs`.")
        first = history.failures[0]
        site = "" if first.site is None else f"x={first.x} and "
        message += f" The first to fail was run {first.id}, with {site}{first.params}:\n{first.message}"
        if self.ledger.path:
            message += (
                "\nFailed runs count towards the budget, and the design keeps away from them. If a mistake "
                "caused them, go on with a new store."
            )
        return SimulatorError(message)
