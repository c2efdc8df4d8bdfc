"""A calibration's simulators, tied to its store. It knows nothing of the model or of the design."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.errors import StoreError, warn
from pymc_adaptcal.execution.dispatch import Dispatcher
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.progress import say
from pymc_adaptcal.provenance import Provenance
from pymc_adaptcal.report.runs import design_group, joint_design, run_groups
from pymc_adaptcal.script import refuse_second_start, script_hidden
from pymc_adaptcal.spec.limits import check_runs
from pymc_adaptcal.spec.outcome import Outcome
from pymc_adaptcal.spec.run import History, Request, Run, requested_run
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.duplicates import inputs_of
from pymc_adaptcal.store.ledger import Key, Ledger
from pymc_adaptcal.store.owner import new_loop
from pymc_adaptcal.wording import counted, listed


class Simulators:
    """`functions[name][level]` is a callable, a `Program` or None, and `limits[name]` one run's (low, high)."""

    def __init__(
        self,
        signatures: Sequence[Signature],
        functions: Mapping[str, Mapping[str, Any]],
        limits: Mapping[str, tuple[Array, Array]] | None = None,
        store: str | os.PathLike[str] | None = None,
        seed: int = 0,
    ) -> None:
        self._signatures = signatures
        self._limits = limits or {}
        self._warned: set[str] = set()
        self._functions = {
            s.name: {level: _bound(fn, s, level) for level, fn in functions[s.name].items()} for s in signatures
        }
        decks = {key: fn.digests()[0] for key, fn in self._each() if isinstance(fn, Program)}
        self.ledger = ledger = Ledger(signatures, store, seed=seed, decks=decks)
        self.provenance = Provenance(ledger, dict(self._each()), self._is_repeatable)
        self._withdraw_outdated()
        history = ledger.read()
        if history.runs:
            say(f"Found {counted(len(history.runs))} in {ledger.path}: {history.tally}.")
        if history.retired:
            say(f"Not using {counted(len(history.retired))} of another coarse model. They still count in the budget.")

    def program(self, name: str) -> Program | None:
        """A simulator's fine level, if it is one."""
        return fn if isinstance(fn := self._functions[name]["fine"], Program) else None

    def dispatcher(self, execution: Execution, budget: float, needed: bool) -> Dispatcher:
        """Starts nothing yet. Unless runs are `needed`, a simulator may be missing or out of reach."""
        if needed:
            refuse_second_start()
        return execution.dispatcher(self._functions, self.ledger, budget, needed=needed)

    @contextmanager
    def working(self, dispatcher: Dispatcher) -> Iterator[str]:
        """The life of a loop, which `provenance.confirm` must precede. It gives the owner of the loop's runs."""
        self._withdraw_outdated()
        try:
            with new_loop(self.ledger.read().stops) as owner, dispatcher:
                yield owner
        except GeneratorExit:  # The loop may have been left long ago, and the simulator changed since.
            raise
        except BaseException:
            self.provenance.note_own_state()
            raise
        self.provenance.note_own_state()

    def reread(self, dispatcher: Dispatcher) -> None:
        """Read the folders of failed runs again, in case `parse` has been mended."""
        mended = 0
        for run in self.ledger.read().failures:
            if run.cost and (outcome := dispatcher.reread(run)) and outcome.status == "ok":
                with suppress(StoreError):  # A read-only store can still be sampled.
                    self.ledger.mend(run, outcome)
                    mended += 1
        if mended:
            say(f"`parse` now reads {counted(mended)} that it had failed on.")

    def make(self, requests: Sequence[Request], execution: Execution) -> list[Run]:
        """Each request's run as it ended, whatever the budget. One that was made or begun before is not repeated."""
        ledger = self.ledger
        check_runs(self._signatures, [*ledger.read().runs, *requests])
        keys = [inputs_of(requested_run(ledger.signatures[r.simulator], 0, r, 0)) for r in requests]
        wanted = dict(zip(keys, requests, strict=True))

        def found(history: History) -> dict[Any, Run]:
            return {inputs_of(run): run for run in history.runs if run.status != "cancelled"}

        known = found(ledger.read())
        dispatcher = self.dispatcher(execution, math.inf, not all(k in known and known[k].finished for k in keys))
        with script_hidden():
            self.provenance.confirm(execution)
        with script_hidden(), self.working(dispatcher) as owner:
            runs = ledger.reclaim(math.inf, owner, lambda run: inputs_of(run) in wanted)
            while True:
                known = found(history := ledger.read())
                if not (new := [request for key, request in wanted.items() if key not in known]):
                    break
                runs += self.commit(history, new, history.memory, math.nan, owner)
            dispatcher.submit(runs)
            while len(dispatcher):
                dispatcher.collect()
        ended = {run.id: run for run in ledger.read().runs}
        return [ended[known[key].id] for key in keys]

    def commit(
        self, history: History, requests: Sequence[Request], memory: Any, criterion: float, owner: str
    ) -> list[Run]:
        """The requests as the next step's runs. There are none if another process has just made that step."""
        runs = [
            requested_run(self.ledger.signatures[request.simulator], id, request, len(history.steps))
            for id, request in enumerate(requests, history.next_id)
        ]
        return runs if self.ledger.append(history, runs, memory, criterion, owner) else []

    def tell(self, run: Run | int, output: Any, simulator: str | None) -> None:
        """Record the output of a run that the user made."""
        self.ledger.check_simulator(run, simulator)
        outcome = self.ledger.tell(run, output)
        self._note_answer()
        if outcome.reordered:
            self.warn_of_runs()

    def answer(self, run: Run | int, simulator: str | None, outcome: Outcome) -> None:
        """Record that such a run failed, or was cancelled."""
        self.ledger.check_simulator(run, simulator)
        self.ledger.answer(run, outcome)
        self._note_answer()

    def design(self, history: History) -> xr.Dataset:
        """All simulators' runs in one table."""
        identities = self.ledger.identities
        codes = self.provenance.exported(history)
        if len(self._signatures) > 1:
            return joint_design(self._signatures, identities, history, codes)
        (signature,) = self._signatures
        return design_group(signature, identities[signature.name], history.runs, codes)

    def tables(self, history: History) -> dict[str, xr.Dataset]:
        """The groups of a result that hold the runs and the steps."""
        return run_groups(self._signatures, self.ledger.identities, history, self.provenance.exported(history))

    def warn_of_runs(self, early: bool = True) -> None:
        """Warn of each of the `doubts` once."""
        for doubt in self.doubts(self.ledger.read(), early=early):
            if doubt.cause not in self._warned:
                self._warned.add(doubt.cause)
                warn(doubt.message)

    def doubts(self, history: History, *, early: bool = False) -> list[Doubt]:
        """Reasons to think that the good runs are not all of one simulator. `early` is as for `Provenance.doubts`."""
        doubts = self.provenance.doubts(history, early=early)
        for key, _ in self._each():
            runs = _good(history, key)
            if {"position", "labels"} <= {run.reading for run in runs}:
                by_position = [run for run in runs if run.reading == "position"]
                doubts.append(_read_two_ways(self.provenance.describe(key), by_position))
        return doubts

    def _note_answer(self) -> None:
        self.provenance.note_user_call(runs_are_out=bool(self.ledger.read().pending))

    def _each(self) -> list[tuple[Key, Any]]:
        return [((name, level), fn) for name, levels in self._functions.items() for level, fn in levels.items()]

    def _crosses_bounds(self, run: Run) -> bool:
        low, high = self._limits.get(run.simulator, (-np.inf, np.inf))
        return bool(((run.theta < low) | (run.theta > high)).any())

    def _is_seeded_otherwise(self, run: Run) -> bool:
        return (run.seed is None) == bool(self.ledger.signatures[run.simulator].stochastic)

    def _is_repeatable(self, run: Run) -> bool:
        return not (self._crosses_bounds(run) or self._is_seeded_otherwise(run))

    def _withdraw_outdated(self) -> None:
        reasons = {"the present `bounds`": self._crosses_bounds, "the present `stochastic`": self._is_seeded_otherwise}
        for why, is_outdated in reasons.items():
            with suppress(StoreError):  # No run starts from a store that cannot be written.
                if ids := self.ledger.withdraw(is_outdated, f"It was planned before {why}, and does not comply."):
                    say(f"Cancelled {counted(len(ids), 'pending run')} ({listed(ids)}), planned before {why}.")


def _good(history: History, key: Key) -> list[Run]:
    return [run for run in history.runs if run.status == "ok" and (run.simulator, run.level) == key]


def _bound(fn: Any, signature: Signature, level: str) -> Any:
    return fn.bound(signature, level) if isinstance(fn, Program) else fn


def _read_two_ways(who: str, runs: Sequence[Run]) -> Doubt:
    return Doubt(
        "changed_simulator",
        f"The labels of {who} put its output in another order than its positions. An earlier release read "
        f"{counted(len(runs))} ({listed([run.id for run in runs])}) by position, so the two kinds may not agree.",
        "Go on with a new store. To keep the old runs, put their outputs in the order of the model's coords, and "
        "give them to `add_runs` as params and outputs.",
    )
