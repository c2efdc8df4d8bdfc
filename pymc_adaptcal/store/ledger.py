"""The runs of one simulator, and every change that can happen to them."""

import json
import math
import os
import sqlite3
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.spec.identity import differences, identify, release
from pymc_adaptcal.spec.outcome import Outcome, judge
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import History, Run, Step, new_run
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.database import LOCK, Database
from pymc_adaptcal.store.owner import is_abandoned, this_process
from pymc_adaptcal.store.spool import Spool


class Ledger:
    """One simulator's part of a store. Any number of threads and processes may share it.

    `seed` is kept if the simulator is new to the store. `deck` and `code` are digests of the simulator.
    """

    def __init__(
        self,
        signature: Signature,
        path: str | os.PathLike[str] | None = None,
        *,
        seed: int = 0,
        deck: str | None = None,
        code: str | None = None,
    ) -> None:
        self.signature, self.identity, self._code = signature, identify(signature, deck), code
        self.signatures, self.expected = {signature.name: signature}, {signature.name: Expected.of(signature)}
        self.former_paths: tuple[Path, ...] = ()
        self._database = Database(path)
        self.path = self._database.path
        self._finished: dict[int, Run] = {}
        row = self._enrol(seed, write=False) or self._enrol(seed, write=True)
        self.seed: int = int(row["seed"])
        self.token: str = row["token"]
        self.code_changed: bool = bool(code and row["code"] and code != row["code"])
        self._spool = Spool(self.path, self.token)
        self._unsaved = self._spool.left_over()
        with suppress(StoreError):  # A read-only store can still be read.
            self._save()

    def read(self) -> History:
        with self._transaction() as db:
            return self._read(db)

    def append(self, seen: History, runs: Sequence[Run], memory: Any, criterion: float, owner: str) -> bool:
        """Commit a proposal as the next step, unless the design has moved on since it was `seen`."""
        with self._transaction(write=True) as db:
            now = self._read(db)
            if len(now.steps) != len(seen.steps) or now.spent > seen.spent:
                return False
            self._insert(db, len(now.steps), runs, criterion, owner)
            identity = self.identity | {"deck": self.identity["deck"] or self._stored_deck(db)}
            db.execute(
                "UPDATE simulators SET memory = ?, identity = ?, code = coalesce(?, code) WHERE name = ?",
                (json.dumps(memory | {"release": release()}), json.dumps(identity), self._code, self.signature.name),
            )
            return True

    def add(self, runs: Sequence[Run], check_size: Callable[[int], object] = int) -> None:
        """Commit finished runs as one step, under new ids, leaving out those that are here already."""
        if not _new_among(runs, self.read()):  # So that the same script also works on a read-only store.
            return
        with self._transaction(write=True) as db:
            now = self._read(db)
            if new := [replace(run, id=id) for id, run in enumerate(_new_among(runs, now), now.next_id)]:
                check_size(len(now.runs) + len(new))
                self._insert(db, len(now.steps), new, math.nan, None)

    def record(self, step: Step) -> None:
        with self._transaction(write=True) as db:
            db.execute(
                "UPDATE steps SET runs = ?, best_misfit = ?, kl_estimate = ?, stray_mass = ? "
                "WHERE simulator = ? AND step = ?",
                (
                    step.runs,
                    step.best_misfit,
                    step.kl_estimate,
                    step.stray_mass,
                    self.signature.name,
                    step.step,
                ),
            )

    def answer(self, run: Run | int, outcome: Outcome) -> None:
        """End a run on the user's word. The same answer may come twice; a different one may not."""
        if isinstance(run, bool) or not isinstance(run, Run | int | np.integer):
            raise TypeError(f"run must be a Run or its id, not {run!r}.")
        id = run.id if isinstance(run, Run) else int(run)
        with self._transaction(write=True) as db:
            known = self._get(db, id)
            if known is None or (isinstance(run, Run) and not np.array_equal(run.theta, known.theta)):
                raise ValueError(f"This calibration never asked for run {run!r}.")
            if not known.finished:
                self._end(db, id, outcome)
            elif outcome.status == "cancelled" or _bytes(outcome.output) != _bytes(known.output):
                raise ValueError(
                    f"Run {id} has already ended with a different answer (status {known.status!r}), which stands."
                )

    def abandoned(self) -> list[Run]:
        """The runs that an earlier loop left in flight."""
        self._save()
        with self._transaction() as db:
            return self._abandoned(db)

    def reclaim(self, budget: int) -> list[Run]:
        """Take over the runs that were abandoned, as far as the budget reaches."""
        if not self.abandoned():
            return []
        with self._transaction(write=True) as db:
            runs = self._abandoned(db)
            runs = runs[: max(0, len(runs) + budget - self._read(db).spent)]
            for run in runs:
                self._update(db, run.id, owner=this_process())
            return runs

    def release(self, ids: Sequence[int]) -> None:
        """Give up pending runs, so that any other loop may launch them."""
        self._save()
        if ids:
            with self._transaction(write=True) as db:
                for id in ids:
                    self._update(db, id, owner=None)

    def start(self, id: int) -> bool:
        """Note that a run starts now. False if it was told or cancelled while it waited."""
        with self._transaction(write=True) as db:
            return self._update(db, id, started_at=time.time())

    def retry(self, id: int, failure: Outcome, budget: int) -> bool:
        """Charge one more attempt to the budget, if there is room."""
        with self._transaction(write=True) as db:
            run = self._get(db, id)
            if run is None or self._read(db).spent >= budget:
                return False
            message = f"Attempt {run.attempts}: {failure.message}"
            return self._update(db, id, attempts=run.attempts + 1, message=message)

    def finish(self, id: int, outcome: Outcome) -> None:
        """End a run that the loop launched. If the store fails, the outcome is held for the next try."""
        self._spool.put(id, outcome)
        with LOCK:
            self._unsaved[id] = outcome
            try:
                self._save()
            except StoreError as error:
                error.add_note(f"Run {id} is held in memory. If you have its Calibration, `run` saves it.")
                raise

    def rescue(self) -> Path | None:
        """Write good runs that are only in memory to a new store, as their calibration is about to go."""
        with LOCK, suppress(StoreError):
            if self._unsaved or (self.path is None and any(run.status == "ok" for run in self.read().runs)):
                copy = self._database.copy()
                with copy.transaction(write=True) as db:
                    for id, outcome in self._unsaved.items():
                        self._end(db, id, outcome)
                return copy.path
        return None

    def _save(self) -> None:
        with LOCK:
            if self._unsaved:
                with self._transaction(write=True) as db:
                    for id, outcome in self._unsaved.items():
                        self._end(db, id, outcome)
                while self._unsaved:
                    self._spool.remove(self._unsaved.popitem()[0])

    def _enrol(self, seed: int, write: bool) -> Any:
        """The simulator's row. One that is missing, or is another's and has no runs, needs `write`."""
        name = self.signature.name
        with self._database.transaction(write) as db, self._decoding():
            select = "SELECT * FROM simulators WHERE name = ?"
            if row := db.execute(select, (name,)).fetchone():
                found = differences(json.loads(row["identity"]), self.identity)
                if not found:
                    return row
                if db.execute("SELECT 1 FROM runs WHERE simulator = ?", (name,)).fetchone():
                    raise StoreMismatchError(
                        f"The store {self.path} holds runs of another simulator {name!r}: {'; '.join(found)}. "
                        "Undo the change, or give another path."
                    )
            if not write:
                return None
            db.execute(
                "INSERT OR REPLACE INTO simulators VALUES (?, ?, ?, ?, ?, '{}')",
                (name, json.dumps(self.identity), self._code, uuid.uuid4().hex, str(seed)),
            )
            return db.execute(select, (name,)).fetchone()

    @contextmanager
    def _transaction(self, write: bool = False) -> Iterator[sqlite3.Connection]:
        with self._database.transaction(write) as db:
            if not db.execute("SELECT 1 FROM simulators WHERE token = ?", (self.token,)).fetchone():
                raise StoreError(f"The store {self.path} was replaced while this calibration was using it.")
            yield db

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except StoreError:
            raise
        except (ValueError, TypeError, LookupError) as error:
            raise self._database.damaged(error) from error

    def _select(self, db: sqlite3.Connection, query: str, *values: Any) -> list[sqlite3.Row]:
        return db.execute(query, (self.signature.name, *values)).fetchall()

    def _stored_deck(self, db: sqlite3.Connection) -> str | None:
        return json.loads(self._select(db, "SELECT identity FROM simulators WHERE name = ?")[0][0])["deck"]

    def _read(self, db: sqlite3.Connection) -> History:
        ids = self._select(db, "SELECT id FROM runs WHERE simulator = ? ORDER BY id")
        steps = self._select(
            db,
            "SELECT step, coalesce(runs, -1), criterion, best_misfit, kl_estimate, stray_mass "
            "FROM steps WHERE simulator = ? ORDER BY step",
        )
        with self._decoding():
            memory = json.loads(self._select(db, "SELECT memory FROM simulators WHERE name = ?")[0][0])
            return History(
                [run for (id,) in ids if (run := self._get(db, id))],
                [Step(step, runs, *map(_number, figures)) for step, runs, *figures in steps],
                # The planner's notes only save time, and another release would misread them.
                memory if memory.pop("release", None) == release() else {},
            )

    def _get(self, db: sqlite3.Connection, id: int) -> Run | None:
        """A finished run never changes, so it is decoded once."""
        if id in self._finished:
            return self._finished[id]
        rows = self._select(db, "SELECT * FROM runs WHERE simulator = ? AND id = ?", id)
        run = self._decode(rows[0]) if rows else None
        if run and run.finished:
            self._finished[id] = run
        return run

    def _decode(self, row: sqlite3.Row) -> Run:
        signature, outcome = self.signature, Outcome(row["status"], None, row["message"])
        if outcome.status == "ok":
            if zlib.crc32(row["output"]) != row["checksum"]:
                raise self._database.damaged(f"the output of run {row['id']} fails its checksum")
            output = np.frombuffer(row["output"], "<f8").reshape(signature.run_shape)
            outcome = replace(outcome, output=output)
            if signature.transform == "log" and (output <= 0).any():  # Saved under another transform.
                outcome = judge(output, Expected.of(signature))
        return new_run(
            signature,
            row["id"],
            json.loads(row["theta"]),
            json.loads(row["site"] or "null"),
            status=outcome.status,
            output=outcome.output,
            message=outcome.message,
            source=row["source"],
            step=row["step"],
            seconds=_number(row["seconds"]),
            attempts=row["attempts"],
        )

    def _abandoned(self, db: sqlite3.Connection) -> list[Run]:
        rows = self._select(db, "SELECT * FROM runs WHERE simulator = ? AND status = 'pending' ORDER BY id")
        return [self._decode(row) for row in rows if is_abandoned(row["owner"])]

    def _insert(
        self, db: sqlite3.Connection, step: int, runs: Sequence[Run], criterion: float, owner: str | None
    ) -> None:
        name, version = self.signature.name, self.identity["version"]
        db.execute("INSERT INTO steps (simulator, step, criterion) VALUES (?, ?, ?)", (name, step, criterion))
        for run in runs:
            db.execute(
                "INSERT INTO runs (simulator, id, step, source, theta, site, version, owner, asked_at, "
                "status, message, attempts) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, 'pending', '', 1)",
                (
                    name,
                    run.id,
                    step,
                    run.source,
                    _json(run.theta),
                    _json(run.site),
                    version,
                    owner,
                    time.time(),
                ),
            )
            if run.finished:
                self._end(db, run.id, Outcome(run.status, run.output, run.message, run.seconds))

    def _update(self, db: sqlite3.Connection, id: int, **columns: Any) -> bool:
        """Change a run if it is still pending."""
        settings = ", ".join(f"{column} = ?" for column in columns)
        query = f"UPDATE runs SET {settings} WHERE simulator = ? AND id = ? AND status = 'pending'"
        return db.execute(query, (*columns.values(), self.signature.name, id)).rowcount > 0

    def _end(self, db: sqlite3.Connection, id: int, outcome: Outcome) -> None:
        """The first answer stands. Cancelling is no answer, so a result that comes after all is kept."""
        output = _bytes(outcome.output)
        checksum = None if output is None else zlib.crc32(output)
        db.execute(
            "UPDATE runs SET status = ?, message = coalesce(nullif(?, ''), message), seconds = ?, "
            "ended_at = ?, checksum = ?, output = ? "
            "WHERE simulator = ? AND id = ? AND status IN ('pending', 'cancelled')",
            (outcome.status, outcome.message, outcome.seconds, time.time(), checksum, output)  # noqa: RUF005
            + (self.signature.name, id),
        )


class StoreMismatchError(StoreError, ValueError):
    """The store is sound, but the wrong one for this model: a mistake in an argument."""


def _new_among(runs: Sequence[Run], history: History) -> list[Run]:
    def key(run: Run) -> tuple[Any, ...]:
        return _json(run.theta), _json(run.site), hash(_bytes(run.output))

    known = {key(run) for run in history.runs if run.finished}
    return [run for content, run in {key(run): run for run in runs}.items() if content not in known]


def _json(values: Array | None) -> str | None:
    return None if values is None else json.dumps([v if math.isfinite(v) else None for v in values.tolist()])


def _bytes(output: Array | None) -> bytes | None:
    return None if output is None else (output + 0.0).astype("<f8").tobytes()  # Adding 0 turns -0 into 0.


def _number(value: float | None) -> float:
    """SQLite stores NaN as NULL."""
    return math.nan if value is None else value
