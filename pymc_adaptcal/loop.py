"""Propose, run, record: the planner and the ledger, put to work together."""

import time
from collections import Counter
from collections.abc import Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

from pymc_adaptcal import settings
from pymc_adaptcal.design import Fit, Planner, Unready
from pymc_adaptcal.errors import SimulatorError, StoreError
from pymc_adaptcal.execution.dispatch import Dispatcher
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.progress import Bar, log_run, say
from pymc_adaptcal.simulators import Simulators
from pymc_adaptcal.spec.checks import Tolerance, check_tolerance, checked_budget
from pymc_adaptcal.spec.limits import check_room
from pymc_adaptcal.spec.run import History, Run, Step
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.wording import counted

# Reading the ledger takes longer the more runs wait, so in a long queue of quick ones it is read only so often.
_LONG_QUEUE, _SECONDS_PER_READ = 50, 0.5


def prices(signatures: Iterable[Signature]) -> list[float]:
    """What a run costs, for each simulator and level."""
    return [s.price(level) for s in signatures for level in s.levels]


@dataclass(frozen=True)
class Loop:
    """Keeps no state: each decision follows from the ledger, so any process can make the next one.

    Of the planner it uses `assess`, `settled` and `propose`.
    """

    planner: Planner
    simulators: Simulators

    @property
    def ledger(self) -> Ledger:
        return self.simulators.ledger

    def state(self, history: History) -> Fit | Unready:
        return self.planner.assess(history.located, history.memory)

    def ready_state(self, history: History) -> Fit:
        """The state, if it has an emulator."""
        state = self.state(history)
        if not state.ready:
            raise self._too_few(history)
        return state

    def assessed(self, history: History, *, afresh: bool = False) -> History:
        """`history` with the figures of its latest step up to date: with the runs, or `afresh` with the model too."""
        if not history.steps or (history.steps[-1].runs == history.finished and not afresh):
            return history
        step = replace(history.steps[-1], runs=history.finished)
        state = self.state(history)
        if state.ready:
            figures = state.best_misfit, state.kl_estimate, state.stray_mass
            step = Step(step.step, step.runs, step.criterion, *map(float, figures))
        with suppress(StoreError):  # A read-only store can still be sampled.
            self.ledger.record(step)
        return replace(history, steps=[*history.steps[:-1], step])

    def propose(
        self, history: History, n: int, budget: float | None, owner: str, tol: Tolerance | None = None
    ) -> list[Run] | None:
        """Commit the next step's runs: none if another process has just made that step, None if none is wanted."""
        left = None if budget is None else history.left(budget)
        proposal = self.planner.propose(history.located, history.memory, n, limit=left, budget=budget, tol=tol)
        if not proposal.requests:
            return None
        return self.simulators.commit(history, proposal.requests, proposal.memory, float(proposal.criterion), owner)

    def steps(
        self, budget: float, tol: Tolerance | None, execution: Execution, progressbar: bool
    ) -> Generator[Step, None, None]:
        """The loop. Its arguments are checked at once, but it starts only when the first step is asked for."""
        signatures = self.ledger.signatures.values()
        history = self.ledger.read()
        budget = checked_budget(budget, prices(signatures))
        check_tolerance(tol)
        check_room(signatures, history.runs, history.left(budget), priced=True)
        needed = self._affordable(history, budget) or bool(self.ledger.abandoned())
        dispatcher = self.simulators.dispatcher(execution, budget, needed)
        return self._steps(budget, tol, execution, dispatcher, Bar(budget, bool(progressbar)))

    def _steps(
        self, budget: float, tol: Tolerance | None, execution: Execution, dispatcher: Dispatcher, bar: Bar
    ) -> Generator[Step, None, None]:
        start = self.ledger.read()
        if not self.simulators.provenance.confirm(execution):
            return
        known = {run.id for run in start.runs if run.finished}
        collected = 0
        reported = 0
        ended: list[Run] = []

        def goes_on(history: History) -> bool:
            return history.stops == start.stops and self._affordable(history, budget)

        def collect(leaving: int) -> History:
            """Wait until no more than `leaving` runs are under way."""
            nonlocal collected
            while True:
                history = self.ledger.read()
                bar.count(history)
                for run in history.runs:
                    if run.finished and run.id not in known and run.id in self.ledger.endings:
                        known.add(run.id)
                        ended.append(run)
                        log_run(run, history, bar.unseen)
                self._check_hope(history, ended, execution.batch)
                if len(dispatcher) <= (leaving if goes_on(history) else 0):
                    return history
                hopeful = not self._unproven(history)
                due = time.monotonic() + _SECONDS_PER_READ
                collected += len(dispatcher.collect())
                while hopeful and len(dispatcher) > execution.batch + _LONG_QUEUE and time.monotonic() < due:
                    collected += len(dispatcher.collect())

        with bar, self.simulators.working(dispatcher) as owner:
            self.simulators.reread(dispatcher)
            if self._affordable(start, budget):
                self.ledger.note_budget(budget)
            dispatcher.submit(self.ledger.reclaim(budget, owner))
            while True:
                history = self.assessed(collect(execution.batch - 1 if execution.asynchronous else 0))
                settled = tol is not None and self.planner.settled(self.state(history), tol)
                if settled and len(dispatcher):
                    collect(0)
                    continue
                if collected > reported:
                    reported = collected
                    bar.show(history.steps[-1])
                    yield history.steps[-1]
                    continue  # The caller may have told, added or cancelled runs.
                if settled or not goes_on(history):
                    break
                if (runs := self.propose(history, execution.batch - len(dispatcher), budget, owner, tol)) is not None:
                    dispatcher.submit(runs)
                elif len(dispatcher):
                    collect(0)
                else:
                    break
        if history.stops != start.stops:
            say(f"Stopped on request after {counted(history.finished)}.")
            return
        if settled:
            why = "the posterior is resolved" if tol == "auto" else f"kl_estimate stays below tol={tol:g}"
            say(f"Stopped after {counted(history.finished)}: {why}.")
        if history.failures and not history.pending:
            self.ready_state(history)

    def _affordable(self, history: History, budget: float) -> bool:
        return history.left(budget) >= min(prices(self.ledger.signatures.values()))

    def _unproven(self, history: History) -> set[str]:
        """The simulators that have made no good run yet. A coarse model that fails is only dropped."""
        good = {run.simulator for run in history.runs if run.status == "ok" and run.level == "fine"}
        return {run.simulator for run in history.runs} - good

    def _check_hope(self, history: History, ended: list[Run], batch: int) -> None:
        """Only the runs that this loop has `ended` count, so that a new loop tries again."""
        for name in self._unproven(history):
            failures = [run for run in ended if (run.simulator, run.level) == (name, "fine")]
            outcomes = [self.ledger.endings[run.id] for run in failures]
            symptoms = Counter(outcome.symptom for outcome in outcomes)
            alike = len(symptoms) == 1 and "" not in symptoms and len(outcomes) >= settings.HOPELESS_ALIKE
            if alike or sum(outcome.misshapen and not outcome.symptom for outcome in outcomes) >= batch:
                error = self._too_few(history, name)
                error.add_note(
                    "Wrong outputs before any good one look like a mistake: check the Simulator's arguments. If this "
                    "is how the solver fails, raise an error or return NaN there, and the loop will go on."
                )
                raise error
            if len(outcomes) >= settings.HOPELESS:
                raise self._too_few(history, name)

    def _too_few(self, history: History, name: str | None = None) -> SimulatorError:
        good = Counter(run.simulator for run in history.runs if run.status == "ok" and run.level == "fine")
        name = name or min(self.ledger.signatures, key=good.__getitem__)
        history = replace(history, runs=[run for run in history.runs if run.simulator == name])
        succeeded = history.finished - len(history.failures)
        which = f" of {name!r}" * (len(self.ledger.signatures) > 1)
        message = f"Too few runs{which} have succeeded to fit an emulator: {succeeded} of {history.finished}."
        if history.pending:
            message += f" Still pending: {counted(len(history.pending))}."
        if not history.failures:
            return SimulatorError(f"{message} Make more with `run`, `ask` and `tell`, or `add_runs`.")
        first = min(history.failures, key=lambda run: run.level != "fine")
        site = f"x={first.x} and " if self.ledger.signatures[name].pointwise else ""
        message += f" The first to fail was run {first.id}, with {site}{first.params}:\n{first.message}"
        if self.ledger.path:
            message += (
                "\nFailed runs count towards the budget, and the design keeps away from them. If a mistake "
                "caused them, mend it. Keep this store if the mistake was in `parse` or in how labels are read, since "
                "those runs are read again. Otherwise go on with a new one."
            )
        return SimulatorError(message)
