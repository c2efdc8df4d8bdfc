"""Whether the stored runs are those of today's simulator.

Each run keeps a fingerprint of what made it. Where today's differs, one run is repeated. If that gives the same
outputs, today's fingerprint replaces the old one. If not, the loop adds no run, and the result is in doubt.
"""

import hashlib
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.progress import say
from pymc_adaptcal.script import refuse_second_start
from pymc_adaptcal.spec.agreement import Reference
from pymc_adaptcal.spec.fingerprint import CARRIED, Fingerprint, reach_of
from pymc_adaptcal.spec.identity import digest, source_digest
from pymc_adaptcal.spec.outcome import UnavailableError
from pymc_adaptcal.spec.run import ADDED, VERIFICATION, History, Run
from pymc_adaptcal.store.database import LOCK
from pymc_adaptcal.store.ledger import Key, Ledger
from pymc_adaptcal.store.owner import new_loop
from pymc_adaptcal.wording import counted, listed

# The entries of a fingerprint. Releases before 0.4 wrote none of the first five.
_FN, _X, _FILES, _LIBRARIES, _VERDICT = "reach of fn", "reach of x", "named files", "library versions", "repeated run"
_SOURCE, _IN_DOUBT = "format 1", "?"
_ONLY_READ = "files only read"
_FILE_BYTES = 1 << 26

# A simulator that counts its calls or fills a cache changes its own digests. For each state that one was seen to
# reach in this process, these are the digests that it began with.
_ORIGINS: dict[str, dict[str, str]] = {}


@dataclass(frozen=True)
class _SameCode:
    """Good runs with one fingerprint, under any of `codes`. `changes` says in words where today's differs."""

    key: Key
    codes: set[str]
    fingerprint: Fingerprint
    runs: list[Run]
    changes: list[str]


class Provenance:
    """`repeatable` says which runs today's simulator may be given."""

    def __init__(self, ledger: Ledger, functions: Mapping[Key, Any], repeatable: Callable[[Run], bool]) -> None:
        self._ledger = ledger
        self._functions = functions
        self._repeatable = repeatable
        self._headings = {key: _heading(key, fn) for key, fn in functions.items() if fn is not None}
        self._paths: dict[str, str] = {}
        self._unsaved: dict[str, Fingerprint] = {}
        # Why the latest loop could not repeat a run, by the run's code.
        self._failures: dict[str, str] = {}
        self._runs_are_out = False
        self.look()

    def look(self) -> None:
        """Take the simulators as they are now for those that make the next runs."""
        self._ledger.fingerprints = {key: self._take(key) for key in self._functions}

    def note_own_state(self) -> None:
        """What has changed since the last look was the simulators' own doing, as they ran."""
        for key, before in self._ledger.fingerprints.items():
            after = self._take(key, origin=before)
            files = before.get(_FILES, {})
            # A file that changes as the simulator runs is one of its outputs.
            inputs = {name: content for name, content in files.items() if after[_FILES].get(name) == content}
            if files and (now := before | {_FILES: inputs, _ONLY_READ: {}}) != before:
                self._ledger.fingerprints[key] = now
                self._revise({code: now for code, stored in self._stored().items() if stored == before})

    def note_user_call(self, runs_are_out: bool) -> None:
        """For `ask` and its answers. While runs are out, the user may be calling the simulator to make them."""
        if self._runs_are_out:
            self.note_own_state()
        elif runs_are_out:
            self.look()
        self._runs_are_out = runs_are_out

    def confirm(self, execution: Execution) -> bool:
        """Repeat a run for each fingerprint that today's does not vouch for. False if a simulator has changed."""
        self.look()
        self._failures.clear()
        for group in self._groups(self._ledger.read()):
            old = group.fingerprint
            now = self._ledger.fingerprints[group.key]
            if self._functions[group.key] is None or old == now or self._verdict(group):
                continue
            if not group.changes and CARRIED not in old and _FN in old and old[_LIBRARIES] == now[_LIBRARIES]:
                self._revise(dict.fromkeys(group.codes, now))
            else:
                self._decide(group, execution)
                self.note_own_state()
        return not any(map(self._verdict, self._groups(self._ledger.read())))

    def doubts(self, history: History, *, early: bool = False) -> list[Doubt]:
        """If `early`, those are left out that a repeated run may yet settle."""
        doubts = []
        for group in self._groups(history):
            settled = self._verdict(group) or self._failure(group) or self._functions[group.key] is None
            if self._is_doubted(group) and (settled or not early):
                doubts.append(self._doubt(group))
        return doubts

    def exported(self, history: History) -> dict[str, Fingerprint]:
        """The runs' fingerprints, to go with them to another calibration. Those in doubt here are marked."""
        codes = self._stored()
        doubted = {code for group in self._groups(history) if self._is_doubted(group) for code in group.codes}
        return codes | {code: codes[code] | {_IN_DOUBT: {}} for code in doubted}

    def describe(self, key: Key) -> str:
        name = f" {key[0]!r}" * (len(self._ledger.signatures) > 1)
        return f"the {'coarse model' if key[1] == 'coarse' else 'simulator'}{name}"

    def _take(self, key: Key, origin: Fingerprint | None = None) -> Fingerprint:
        """Today's fingerprint. With an `origin`, from now on its digests stand for today's."""
        fn = self._functions[key]
        x = self._ledger.signatures[key[0]].x
        # The simulator's identity has an array of numbers, and allows for their last digits.
        roots = {_FN: fn.parts() if isinstance(fn, Program) else fn, _X: None if _is_numeric(x) else x}
        reaches = {entry: reach_of(root) for entry, root in roots.items() if root is not None}
        if not reaches:
            return {}
        if isinstance(fn, Program):
            reaches[_FN].digests.update(fn.checksums())
        taken: Fingerprint = {"": self._headings[key]} if fn is not None else {}
        taken |= {_FILES: {}, _LIBRARIES: {}}
        for entry, reach in reaches.items():
            state = digest(reach.digests)
            if origin and origin[entry] != reach.digests:
                _ORIGINS[state] = origin[entry]
            taken[entry] = _ORIGINS.get(state, reach.digests)
            taken[_LIBRARIES] |= reach.libraries
            for path in sorted(reach.files):
                self._paths[name := digest(os.path.normcase(path))] = path
                if content := _content(path):
                    taken[_FILES][name] = content
        return taken

    def _stored(self) -> dict[str, Fingerprint]:
        return self._ledger.codes() | self._unsaved

    def _revise(self, codes: Mapping[str, Fingerprint]) -> None:
        try:
            if codes:
                self._ledger.revise_codes(codes)
        except StoreError:  # A read-only store can still be sampled.
            self._unsaved |= codes

    def _groups(self, history: History) -> list[_SameCode]:
        stored = self._stored()
        groups = []
        for key, fn in self._functions.items():
            runs = [run for run in history.runs if run.status == "ok" and (run.simulator, run.level) == key]
            by_code: dict[str, list[Run]] = {}
            for run in runs:
                if run.code in stored:
                    by_code.setdefault(run.code, []).append(run)
            # Without the function, runs can still be compared with the latest that was made here.
            made = [stored[run.code] for run in runs if fn is None and run.code in stored and run.source != ADDED]
            now = (made[-1] if made else {}) | self._ledger.fingerprints[key]
            alike: dict[str, set[str]] = {}
            for code in by_code:
                alike.setdefault(digest(stored[code]), set()).add(code)
            for codes in alike.values():
                old = stored[min(codes)]
                members = [run for code in sorted(codes) for run in by_code[code]]
                changes = self._changes(old, now)
                if all(run.source == ADDED for run in members) and _called(old) != _called(now):
                    # Whoever adds the runs of another function vouches for them, unless they were in doubt already.
                    if _IN_DOUBT not in old:
                        continue
                    changes = ["its code"]
                groups.append(_SameCode(key, codes, old, sorted(members, key=lambda run: run.id), changes))
        return groups

    def _changes(self, old: Fingerprint, now: Fingerprint) -> list[str]:
        """What only one of the two has looked at proves nothing."""
        changes = []
        if _FN in old and _FN in now:
            names = [name for name, value in now[_FN].items() if old[_FN].get(name, value) != value]
            changes += [f"`{name}`" if name else "its code or attributes" for name in names]
        elif len({fingerprint.get("", {}).get(_SOURCE) for fingerprint in (old, now)} - {None}) > 1:
            changes.append("its code")
        if (_X in old and _X in now and old[_X] != now[_X]) or (_FN in now and old.get(CARRIED, {}).get("x")):
            changes.append("`x`")
        return changes + [f"the file {os.path.basename(self._paths[name])}" for name in self._edited(old, now)]

    def _edited(self, old: Fingerprint, now: Fingerprint) -> list[str]:
        """The files that have changed."""
        before = old.get(_FILES, {})
        after = now.get(_FILES, {})
        differing = [name for name in after if name in self._paths and before.get(name, after[name]) != after[name]]
        if _ONLY_READ in old:
            return differing
        # The loop was killed before it could see which files the simulator writes. One that has only grown is a log.
        return [name for name in differing if _content(self._paths[name], before[name][0]) != before[name]]

    def _state(self, group: _SameCode) -> str:
        """What a verdict on the group holds for."""
        now = self._ledger.fingerprints[group.key]
        files = [now[_FILES][name] for name in self._edited(group.fingerprint, now)]
        return digest([now.get(_FN), now.get(_X), now.get(_LIBRARIES), files])

    def _verdict(self, group: _SameCode) -> str | None:
        """How today's simulator was found to differ, if it was."""
        return group.fingerprint[_VERDICT].get(self._state(group)) if _VERDICT in group.fingerprint else None

    def _failure(self, group: _SameCode) -> str | None:
        return self._failures.get(min(group.codes))

    def _is_doubted(self, group: _SameCode) -> bool:
        return bool(group.changes or self._verdict(group) or self._failure(group))

    def _decide(self, group: _SameCode, execution: Execution) -> None:
        runs = [run for run in group.runs if self._repeatable(run)]
        if not runs:
            if group.changes:
                self._failures[min(group.codes)] = "None of them can be repeated, for its seed or the `bounds`."
            return
        # Runs of the latest step may have been asked for before the change, and made after it.
        reference = Reference.among([run for run in runs if run.step < runs[-1].step] or runs)
        who = self.describe(group.key)
        number = reference.run.id
        why = "`fixed` gave it a value" if CARRIED in group.fingerprint else "it was made with other software"
        why = f"{listed(group.changes)} changed" if group.changes else why
        refuse_second_start()
        say(f"Repeating run {number} to see if {who} gives the same, since {why}. That costs no budget.")
        try:
            repeat = self._repeat(reference.run, execution)
            gaps = reference.gaps(repeat)
            same = not gaps.any()
            if not same and reference.may_be_noise(repeat):
                same = reference.is_noise(repeat, self._repeat(reference.run, execution))
        except (UnavailableError, _Failed) as error:
            say(failure := f"Run {number} could not be repeated: {error}".splitlines()[0])
            if group.changes or isinstance(error, _Failed):
                self._failures[min(group.codes)] = failure
            return
        if same:
            self._revise(dict.fromkeys(group.codes, self._ledger.fingerprints[group.key]))
            return
        worst = gaps.argmax()
        found = f"Run {number} gave {reference.output[worst]:.8g} where its repeat gives {repeat.flat[worst]:.8g}."
        self._revise(dict.fromkeys(group.codes, group.fingerprint | {_VERDICT: {self._state(group): found}}))

    def _repeat(self, run: Run, execution: Execution) -> Any:
        """The output of today's simulator. It gets a ledger of its own, so the design is as if it had not run."""
        ledger = Ledger([self._ledger.signatures[run.simulator]])
        functions = {run.simulator: {run.level: self._functions[run.simulator, run.level]}}
        again = replace(run, status="pending", output=None, jacobian=None, source=VERIFICATION, attempts=1)
        try:
            dispatcher = execution.dispatcher(functions, ledger, math.inf, store=self._ledger.path)
        except (TypeError, ValueError) as error:  # If the loop needs runs, it raises this error itself.
            raise UnavailableError(error) from error
        with new_loop(0) as owner, dispatcher:
            ledger.append(ledger.read(), [again], {}, math.nan, owner)
            dispatcher.submit([again])
            dispatcher.collect()
        (ended,) = ledger.read().runs
        if ended.output is None or np.isnan(ended.output - run.output).all():
            raise _Failed(ended.message or "It has none of the stored values.")
        return ended.output

    def _doubt(self, group: _SameCode) -> Doubt:
        who = self.describe(group.key)
        verdict = self._verdict(group)
        runs = f"{counted(len(group.runs))} ({listed([run.id for run in group.runs])})"
        where = f", in {listed(group.changes)}" * bool(group.changes)
        changed = "has changed" if verdict or group.changes else "may have changed"
        cause = f"{who[0].upper()}{who[1:]} {changed} since it made {runs}{where}."
        anew = "give `Coarse` a new `version`" if group.key[1] == "coarse" else "start again with a new store"
        remedy = (
            f"Undo the change, or {anew}. If the difference is harmless, a new calibration takes the runs as its own "
            'by `add_runs(cal.runs.drop_vars("code"))`.'
        )
        if group.fingerprint.get(CARRIED, {}).get("fixed"):
            remedy = f"Check that `fixed` has the values that these runs were made with. {remedy}"
        if verdict:
            cause += f" {verdict} So `run` makes no more runs, and the result is not that of today's code."
        elif failure := self._failure(group):
            cause += f" {failure}"
        elif self._functions[group.key] is not None:
            remedy = (
                "Call `run`, with any budget. It repeats one run, at no cost to the budget, to see if that matters."
            )
        return Doubt("changed_simulator", cause, remedy)


class _Failed(Exception):
    """The repeat gave nothing to compare."""


def _heading(key: Key, fn: Any) -> dict[str, Any]:
    """Its name, and the digest of its source, which is all that can be compared with an earlier release's."""
    inner = getattr(fn, "func", fn)
    heading = {"of": list(key), "called": str(getattr(inner, "__name__", type(inner).__name__))}
    with suppress(Exception):  # A partial's arguments may refuse to be looked at.
        heading[_SOURCE] = fn.digests()[1] if isinstance(fn, Program) else source_digest(fn)
    return heading


def _called(fingerprint: Fingerprint) -> str | None:
    return fingerprint.get("", {}).get("called")


def _is_numeric(x: Any) -> bool:
    with suppress(TypeError, ValueError):
        return isinstance(x, np.ndarray | Sequence) and np.asarray(x).dtype.kind in "biuf"
    return False


def _content(path: str, size: int = _FILE_BYTES) -> list[Any] | None:
    """The length and the digest of a file's first bytes."""
    # The file may be a store, and closing it would drop the locks of another thread.
    with suppress(OSError), LOCK, open(path, "rb") as file:
        content = file.read(size)
        return [len(content), hashlib.sha256(content).hexdigest()[:16]]
    return None
