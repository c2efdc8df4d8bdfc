"""The runs of one calibration, and every change that its model and its loops make to them."""

import json
import math
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.spec import kept
from pymc_adaptcal.spec.fingerprint import Fingerprint
from pymc_adaptcal.spec.identity import digest, identify
from pymc_adaptcal.spec.limits import check_runs
from pymc_adaptcal.spec.outcome import Outcome, fault_in, judge
from pymc_adaptcal.spec.run import History, Run, Step
from pymc_adaptcal.spec.signature import LEVELS, Signature
from pymc_adaptcal.store.book import Book, outcome_of
from pymc_adaptcal.store.database import LOCK, Database
from pymc_adaptcal.store.duplicates import inputs_of, new_among, refuse_rounded
from pymc_adaptcal.store.enrolment import enrol
from pymc_adaptcal.store.owner import ASKER, is_abandoned, is_alive, was_stopped
from pymc_adaptcal.store.spool import Spool

Key = tuple[str, str]
"""A simulator's name and a level."""


class Ledger(Book):
    """A model's part of a store. `seed` is kept if the calibration is new to the store.

    `decks` holds the digests of external programs' decks, and `fingerprints` those of the code that makes runs now.
    """

    def __init__(
        self,
        signatures: Sequence[Signature],
        path: str | os.PathLike[str] | None = None,
        *,
        seed: int = 0,
        decks: Mapping[Key, str | None] | None = None,
    ) -> None:
        self._decks = dict(decks or {})
        self.identities = {s.name: identify(s, *(self._decks.get((s.name, k)) for k in LEVELS)) for s in signatures}
        self.fingerprints: dict[Key, Fingerprint] = {}
        # How the runs that this ledger's loops launched have ended, without their outputs.
        self.endings: dict[int, Outcome] = {}
        database = Database(path)
        enrolment = enrol(database, signatures, self.identities, seed)
        super().__init__(database, enrolment.token, signatures)
        self.seed = enrolment.seed
        self.former_paths = tuple(former for former in enrolment.paths if former != self.path)
        names = [self.path, *(p for p in self.former_paths if _is_or_was(p, self.path))] if self.path else []
        self._spool = Spool(tuple(names), self.token)
        self._unsaved = self._spool.left_over()
        with suppress(StoreError):  # A read-only store can still be read, and a damaged one says so when it is.
            self._save()
            self._read_again()
            self._rejudge()

    def append(self, seen: History, runs: Sequence[Run], memory: Any, criterion: float, owner: str) -> bool:
        """Commit a proposal as the next step, unless the design has moved on since it was `seen`."""
        with self._transaction(write=True) as db:
            now = self._read(db)
            if len(now.steps) != len(seen.steps) or now.spent > seen.spent:
                return False
            runs = [replace(run, code=self._code(db, run)) for run in runs]
            self._add_step(db, len(now.steps), runs, criterion, owner)
            db.execute("UPDATE calibrations SET memory = ? WHERE token = ?", (json.dumps(memory), self.token))
            return True

    def add(self, runs: Sequence[Run], codes: Mapping[str, Fingerprint] | None = None) -> list[int]:
        """Commit finished runs as one step, under new ids, leaving out those that are here already.

        One with the very inputs of a pending run ends that run instead; these ids are returned. `codes` holds the
        fingerprints that the runs refer to.
        """
        if not new_among(runs, self.read().runs, self.signatures):  # So the same script works on a read-only store.
            return []
        with self._transaction(write=True) as db:
            now = self._read(db)
            waiting = {inputs_of(run): run.id for run in now.pending}
            new = []
            answered = []
            for run in new_among(runs, now.runs, self.signatures):
                if run.code and codes:
                    db.execute("REPLACE INTO codes VALUES (?, ?)", (run.code, json.dumps(codes[run.code])))
                if not self._can_answer(run) or (id := waiting.pop(inputs_of(run), None)) is None:
                    new.append(run)
                    continue
                self._end(db, id, outcome_of(run))
                self._update(db, id, (run.status,), code=run.code, reading=run.reading)
                answered.append(id)
            refuse_rounded(list(filter(self._can_answer, new)), self._pending(db, lambda owner: owner == ASKER))
            if new:
                check_runs(self.signatures.values(), [*now.runs, *new])
                new = [replace(run, id=id) for id, run in enumerate(new, now.next_id)]
                self._add_step(db, len(now.steps), new, math.nan, None)
            return answered

    def record(self, step: Step) -> None:
        with self._transaction(write=True) as db:
            db.execute(
                "UPDATE steps SET runs = ?, best_misfit = ?, kl_estimate = ?, stray_mass = ? "
                "WHERE calibration = ? AND step = ?",
                (step.runs, step.best_misfit, step.kl_estimate, step.stray_mass, self.token, step.step),
            )

    def note_budget(self, budget: float) -> None:
        """Keep the latest loop's budget, for those who look at the store without the script."""
        with suppress(StoreError), self._transaction(write=True) as db:
            db.execute("UPDATE calibrations SET budget = ? WHERE token = ?", (float(budget), self.token))

    def codes(self) -> dict[str, Fingerprint]:
        """The fingerprints that runs refer to."""
        query = "SELECT * FROM codes WHERE code IN (SELECT code FROM runs WHERE calibration = ?)"
        with self._transaction() as db, self.database.decoding():
            return {code: json.loads(fingerprint) for code, fingerprint in self._select(db, query)}

    def revise_codes(self, codes: Mapping[str, Fingerprint]) -> None:
        """Replace fingerprints that runs refer to. A code is then only their name."""
        with self._transaction(write=True) as db:
            db.executemany("REPLACE INTO codes VALUES (?, ?)", [(code, json.dumps(codes[code])) for code in codes])

    def withdraw(self, unwanted: Callable[[Run], bool], reason: str) -> list[int]:
        """Cancel the pending runs that are `unwanted`, unless a living loop has them. Returns their ids."""
        if not any(map(unwanted, self.read().pending)):
            return []
        with self._transaction(write=True) as db:
            ids = [run.id for run in self._pending(db, lambda owner: not is_alive(owner)) if unwanted(run)]
            for id in ids:
                self._end(db, id, Outcome("cancelled", None, reason))
            return ids

    def abandoned(self) -> list[Run]:
        """The runs that an earlier loop left in flight."""
        self._save()
        with self._transaction() as db:
            return self._pending(db, is_abandoned)

    def reclaim(self, budget: float, owner: str, wanted: Callable[[Run], bool] = bool) -> list[Run]:
        """Take over the `wanted` runs that were abandoned, as far as the budget reaches."""
        if not self.abandoned():
            return []
        with self._transaction(write=True) as db:
            abandoned = self._pending(db, is_abandoned)
            runs = []
            left = self._read(db).left(budget) + sum(run.cost for run in abandoned)
            for run in abandoned:
                if wanted(run) and run.cost <= max(left, 0):
                    left -= run.cost
                    runs.append(run)
                    self._update(db, run.id, owner=owner, code=self._code(db, run))
            return runs

    def release(self, ids: Sequence[int]) -> None:
        """Give up pending runs, so that any other loop may launch them."""
        self._save()
        if ids:
            with self._transaction(write=True) as db:
                for id in ids:
                    self._update(db, id, owner=None)

    def start(self, id: int) -> bool:
        """Note that a run starts now. False if it was told or cancelled while it waited, or its loop must stop."""
        with self._transaction(write=True) as db:
            return not self._is_stopped(db, id) and self._update(db, id, started_at=time.time())

    def retry(self, id: int, failure: Outcome, budget: float) -> bool:
        """Charge one more attempt to the budget, if there is room."""
        with self._transaction(write=True) as db:
            run = self.get(db, id)
            if run is None or (run.cost and self._read(db).left(budget) < run.price):
                return False
            message = f"Attempt {run.attempts}: {failure.message}"
            return self._update(db, id, attempts=run.attempts + 1, message=message)

    def finish(self, id: int, outcome: Outcome) -> None:
        """End a run that the loop launched. If the store fails, the outcome is held for the next try."""
        self._spool.put(id, outcome)
        with LOCK:
            self._unsaved[id] = outcome
            self.endings[id] = replace(
                outcome, output=None, jacobian=None, held=None, returned=None, interpolation_error=None
            )
            try:
                self._save()
            except StoreError as error:
                error.add_note(f"Run {id} is held in memory. If you have its Calibration, `run` saves it.")
                raise

    def mend(self, run: Run, outcome: Outcome) -> None:
        """Give a failed run the output that was read from its folder after all."""
        with self._transaction(write=True) as db:
            if self._update(db, run.id, ("failed",), code=self._code(db, run)):
                self._mend(db, run, outcome)

    @contextmanager
    def rescuing(self) -> Iterator[None]:
        """If the block fails, `rescue` the runs, and have the error say where they are."""
        try:
            yield
        except BaseException as error:
            if path := self.rescue():
                error.add_note(f"The runs so far were saved. To go on from them, give store={str(path)!r}.")
            raise

    def rescue(self) -> Path | None:
        """Write good runs that are only in memory to a new store, as their calibration is about to go."""
        with LOCK, suppress(StoreError):
            if self._unsaved or (self.path is None and self._holds_outputs()):
                copy = self.database.copy()
                with copy.transaction(write=True) as db:
                    for id, outcome in self._unsaved.items():
                        self._end(db, id, outcome)
                return copy.path
        return None

    def has_refused(self) -> bool:
        """Whether it keeps what any run returned that could not be used."""
        with self._transaction() as db:
            return bool(self.returned(db))

    def _save(self) -> None:
        with LOCK:
            if self._unsaved:
                with self._transaction(write=True) as db:
                    for id, outcome in self._unsaved.items():
                        self._end(db, id, outcome)
                while self._unsaved:
                    self._spool.remove(self._unsaved.popitem()[0])

    def _holds_outputs(self) -> bool:
        return self.has_refused() or any(run.status == "ok" for run in self.read().runs)

    def _can_answer(self, run: Run) -> bool:
        """Whether an added run could stand for one that was asked for, which may have gaps only with `partial`."""
        return run.output is None or not fault_in(run.output, self.expected_of(run))

    def _read_again(self) -> None:
        """Use what runs returned and an earlier model refused, if this one can read it."""
        with self._transaction() as db:
            refused = [(self.get(db, id), text) for id, text in self.returned(db).items()]
        for run, text in refused:
            if run and (outcome := judge(kept.loads(text), self.expected_of(run))).status == "ok":
                with self._transaction(write=True) as db:
                    if run.id in self.returned(db):
                        self._mend(db, run, outcome)

    def _rejudge(self) -> None:
        """Write down where this model judges a saved output otherwise, for those who read without it."""
        with self._transaction() as db:
            saved = dict(map(tuple, self._select(db, "SELECT id, status FROM runs WHERE calibration = ?")))
            runs = [run for run in self._read(db).runs if run.status != saved[run.id]]
        if runs:
            with self._transaction(write=True) as db:
                for run in runs:
                    self._update(db, run.id, (saved[run.id],), status=run.status, message=run.message)

    def _version(self, name: str, level: str) -> str | None:
        signature = self.signatures[name]
        version = signature.coarse.version if level == "coarse" and signature.coarse else signature.version
        return None if version is None else str(version)

    def _is_retired(self, row: sqlite3.Row) -> bool:
        """Fine runs are too dear to refuse along with those of another coarse model."""
        if row["level"] != "coarse":
            return False
        key = row["simulator"], "coarse"
        same_deck = not row["deck"] or self._decks.get(key) in (None, row["deck"])
        return not (self.signatures[key[0]].coarse and row["version"] == self._version(*key) and same_deck)

    def _is_stopped(self, db: sqlite3.Connection, id: int) -> bool:
        query = "SELECT owner, stops FROM runs JOIN calibrations ON token = calibration WHERE token = ? AND id = ?"
        return any(was_stopped(*row) for row in self._select(db, query, id))

    def _pending(self, db: sqlite3.Connection, is_owner: Callable[[str | None], bool]) -> list[Run]:
        rows = self._select(db, "SELECT * FROM runs WHERE calibration = ? AND status = 'pending' ORDER BY id")
        rows = [row for row in rows if row["simulator"] in self.signatures and not self._is_retired(row)]
        with self.database.decoding():
            return [self._decode(row) for row in rows if is_owner(row["owner"])]

    def _code(self, db: sqlite3.Connection, run: Run) -> str | None:
        """The key of the fingerprint of what would make this run now."""
        if not (fingerprint := self.fingerprints.get((run.simulator, run.level))):
            return None
        db.execute("INSERT OR IGNORE INTO codes VALUES (?, ?)", (code := digest(fingerprint), json.dumps(fingerprint)))
        return code

    def _add_step(
        self, db: sqlite3.Connection, step: int, runs: Sequence[Run], criterion: float, owner: str | None
    ) -> None:
        db.execute("INSERT INTO steps (calibration, step, criterion) VALUES (?, ?, ?)", (self.token, step, criterion))
        for run in runs:
            key = run.simulator, run.level
            self._insert(db, run, step=step, owner=owner, version=self._version(*key), deck=self._decks.get(key))


def _is_or_was(former: Path, path: Path) -> bool:
    """Whether a former name is still this store's, or nobody's. A copy has the same token, but other runs."""
    try:
        return former.samefile(path)
    except OSError:
        return True
