"""One calibration's rows of a store, as runs and steps. It needs no model."""

import json
import math
import sqlite3
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.spec.outcome import Outcome, RefusedError, fault_in, told
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import ADDED, History, Run, Step, new_run
from pymc_adaptcal.spec.signature import LEVELS, Signature
from pymc_adaptcal.store.database import Database
from pymc_adaptcal.store.schema import INTERPOLATION_ERROR, RETURNED

_DETAILS = ("source", "step", "attempts", "level", "seed", "member", "price", "code", "reading")


class Book:
    """The runs of `signatures` in the calibration that `token` names. Threads and processes may share it."""

    def __init__(self, database: Database, token: str, signatures: Sequence[Signature]) -> None:
        self.database = database
        self.path = database.path
        self.token = token
        self.signatures = {signature.name: signature for signature in signatures}
        self._expected = {(s.name, level): Expected.of(s, level) for s in signatures for level in LEVELS}
        self._finished: dict[tuple[int, str], Run] = {}
        self._parsed: dict[int, tuple[str, Array]] = {}

    def expected_of(self, run: Run) -> Expected:
        return self._expected[run.simulator, run.level]

    def read(self) -> History:
        with self._transaction() as db:
            return self._read(db)

    def answer(self, run: Run | int, outcome: Outcome) -> None:
        """End a run on the user's word. The same answer may come twice; a different one may not."""
        with self._transaction(write=True) as db:
            self.answer_within(db, self.find(db, run), outcome)

    def tell(self, run: Run | int, value: Any) -> Outcome:
        """Answer with what the simulator returned. A value that is refused for its labels is kept all the same."""
        with self._transaction() as db:
            known = self.find(db, run)
        try:
            outcome = told(value, self.expected_of(known))
        except RefusedError as error:
            if error.returned:
                with self._transaction(write=True) as db:
                    self.keep(db, self.find(db, known), error.returned)
            raise
        self.answer(known, outcome)
        return outcome

    def keep(self, db: sqlite3.Connection, run: Run, returned: str) -> None:
        """Save what was told of a run and refused, unless the run has ended."""
        if not run.finished:
            self._keep(db, run.id, returned)

    def returned(self, db: sqlite3.Connection) -> dict[int, str]:
        """By id, what runs returned that could not be used, in the form of `spec.kept`."""
        if not _has_returned(db):
            return {}
        rows = self._select(db, "SELECT id, checksum, value FROM returned WHERE calibration = ?")
        for id, checksum, value in rows:
            if zlib.crc32(value.encode()) != checksum:
                raise self.database.damaged(f"what run {id} returned fails its checksum")
        return {id: value for id, _, value in rows}

    def check_simulator(self, run: Run | int, claimed: str | None) -> None:
        """Raise if the user has named another simulator than the run's."""
        if claimed is None:
            return
        with self._transaction() as db:
            name = self.find(db, run).simulator
        if claimed != name:
            raise ValueError(f"Run {run_id(run)} is of the simulator {name!r}, not of {claimed!r}.")

    def find(self, db: sqlite3.Connection, run: Run | int) -> Run:
        """The run as it stands now."""
        known = self.get(db, run_id(run))
        if known is None or (isinstance(run, Run) and not np.array_equal(run.theta, known.theta)):
            raise ValueError(f"This calibration never asked for run {run!r}.")
        return known

    def answer_within(self, db: sqlite3.Connection, known: Run, outcome: Outcome) -> None:
        if not known.finished:
            self._end(db, known.id, outcome)
        elif known.status == "failed" and outcome.status == "ok" and known.id in self.returned(db):
            self._mend(db, known, outcome)
        elif outcome.status == "cancelled" or as_bytes(outcome.output) != as_bytes(known.output):
            raise ValueError(
                f"Run {known.id} has already ended with a different answer (status {known.status!r}), which stands."
            )
        elif outcome.status == "ok":
            check_same_jacobian(known, outcome.jacobian)

    def get(self, db: sqlite3.Connection, id: int) -> Run | None:
        rows = self._select(db, "SELECT * FROM runs WHERE calibration = ? AND id = ?", id) if 0 <= id < 2**63 else []
        if not rows or rows[0]["simulator"] not in self.signatures:
            return None
        with self.database.decoding():
            return self._decode(rows[0])

    @contextmanager
    def _transaction(self, write: bool = False) -> Iterator[sqlite3.Connection]:
        with self.database.transaction(write) as db:
            if not self._select(db, "SELECT 1 FROM calibrations WHERE token = ?"):
                raise StoreError(f"The store {self.path} was replaced while this calibration was using it.")
            yield db

    def _select(self, db: sqlite3.Connection, query: str, *values: Any) -> list[sqlite3.Row]:
        return db.execute(query, (self.token, *values)).fetchall()

    def _is_retired(self, row: sqlite3.Row) -> bool:
        return False

    def _read(self, db: sqlite3.Connection) -> History:
        rows = self._select(
            db, "SELECT id, status, simulator, level, version, deck FROM runs WHERE calibration = ? ORDER BY id"
        )
        runs: list[Run] = []
        retired: list[Run] = []
        for row in rows:
            # A finished run changes only with its status, so it is decoded once.
            if run := self._finished.get(key := (row["id"], row["status"])) or self.get(db, row["id"]):
                (retired if self._is_retired(row) else runs).append(run)
                if run.finished:
                    self._finished[key] = run
        steps = self._select(
            db,
            "SELECT step, coalesce(runs, -1), criterion, best_misfit, kl_estimate, stray_mass "
            "FROM steps WHERE calibration = ? ORDER BY step",
        )
        ((memory, stops),) = self._select(db, "SELECT memory, stops FROM calibrations WHERE token = ?")
        with self.database.decoding():
            return History(
                runs,
                [Step(step, count, *map(number, figures)) for step, count, *figures in steps],
                # Format 1 saved "release" among the design's state.
                {key: value for key, value in json.loads(memory).items() if key != "release"},
                rows[-1]["id"] + 1 if rows else 0,
                retired,
                stops,
            )

    def _decode(self, row: sqlite3.Row) -> Run:
        signature = self.signatures[row["simulator"]]
        outcome = Outcome(row["status"], None, row["message"])
        if outcome.status == "ok" or row["output"]:
            if zlib.crc32(row["jacobian"] or b"", zlib.crc32(row["output"])) != row["checksum"]:
                raise self.database.damaged(f"the output of run {row['id']} fails its checksum")
            output = np.frombuffer(row["output"], "<f8").reshape(signature.run_shape)
            jacobian = None
            if row["jacobian"] and signature.has_jacobian(row["level"]):
                jacobian = np.frombuffer(row["jacobian"], "<f8").reshape(*signature.run_shape, signature.n_params)
            # It may have been saved under another `transform` or `partial`, or without the model.
            # An added run that was good may have gaps without `partial`.
            excused = outcome.status == "ok" and row["source"] == ADDED
            if not (fault := fault_in(output, self._expected[signature.name, row["level"]], excused)):
                outcome = Outcome("ok", output, outcome.message * (outcome.status == "ok"), jacobian=jacobian)
            elif outcome.status == "ok":
                outcome = fault
        details = {name: row[name] for name in _DETAILS}
        if not (signature.members and (row["member"] or 0) < signature.members.count):
            details["member"] = None
        if outcome.status == "ok" and (estimate := dict(row).get("interpolation_error")):
            details["interpolation_error"] = np.frombuffer(estimate, "<f8").reshape(signature.run_shape)
        return new_run(
            signature,
            row["id"],
            self._theta(row),
            json.loads(row["site"] or "null"),
            status=outcome.status,
            output=outcome.output,
            jacobian=outcome.jacobian,
            message=outcome.message,
            seconds=number(row["seconds"]),
            **details,
        )

    def _theta(self, row: sqlite3.Row) -> Array:
        """A pending run is read again and again, and a field's text is slow to parse."""
        known = self._parsed.pop(row["id"], None)
        theta = known[1] if known and known[0] == row["theta"] else np.array(json.loads(row["theta"]), float)
        if row["status"] == "pending":
            self._parsed[row["id"]] = row["theta"], theta
        return theta

    def _insert(self, db: sqlite3.Connection, run: Run, **columns: Any) -> None:
        row = {name: getattr(run, name) for name in ("id", "simulator", *_DETAILS)} | {
            "calibration": self.token,
            "theta": as_json(run.theta),
            "site": as_json(run.site),
            "status": "pending",
            "message": "",
            "asked_at": time.time(),
            **columns,
        }
        # SQLite would keep a NumPy integer as a blob.
        values = [value.item() if isinstance(value, np.generic) else value for value in row.values()]
        db.execute(f"INSERT INTO runs ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})", values)
        if run.finished:
            self._end(db, run.id, outcome_of(run))
            self._update(db, run.id, (run.status,), reading=run.reading)

    def _update(self, db: sqlite3.Connection, id: int, statuses: Sequence[str] = ("pending",), **columns: Any) -> bool:
        """Change a run if it has one of these statuses."""
        settings = ", ".join(f"{column} = ?" for column in columns)
        marks = ", ".join("?" * len(statuses))
        query = f"UPDATE runs SET {settings} WHERE calibration = ? AND id = ? AND status IN ({marks})"
        return db.execute(query, (*columns.values(), self.token, id, *statuses)).rowcount > 0

    def _end(self, db: sqlite3.Connection, id: int, outcome: Outcome) -> None:
        """The first answer stands. Cancelling is no answer, so a result that comes after all is kept."""
        output = as_bytes(outcome.held if outcome.output is None else outcome.output)
        jacobian = as_bytes(outcome.jacobian)
        ended = self._update(
            db,
            id,
            ("pending", "cancelled"),
            status=outcome.status,
            seconds=outcome.seconds,
            ended_at=time.time(),
            reading="labels" * outcome.reordered,
            checksum=None if output is None else zlib.crc32(jacobian or b"", zlib.crc32(output)),
            output=output,
            jacobian=jacobian,
            **({"message": outcome.message} if outcome.message else {}),
        )
        if ended and outcome.interpolation_error is not None:
            if "interpolation_error" not in (
                column["name"] for column in db.execute("PRAGMA table_info(runs)").fetchall()
            ):
                db.execute(INTERPOLATION_ERROR)
            self._update(db, id, (outcome.status,), interpolation_error=as_bytes(outcome.interpolation_error))
        if ended and outcome.returned:
            self._keep(db, id, outcome.returned)
        elif ended and outcome.status == "ok" and _has_returned(db):
            db.execute("DELETE FROM returned WHERE calibration = ? AND id = ?", (self.token, id))

    def _mend(self, db: sqlite3.Connection, run: Run, outcome: Outcome) -> None:
        """Give a run that has no output one after all."""
        self._update(db, run.id, ("pending", "cancelled", "failed"), status="pending", message="")
        self._end(db, run.id, replace(outcome, seconds=run.seconds))

    def _keep(self, db: sqlite3.Connection, id: int, returned: str) -> None:
        db.execute(RETURNED)
        db.execute(
            "REPLACE INTO returned VALUES (?, ?, ?, ?)", (self.token, id, zlib.crc32(returned.encode()), returned)
        )


def check_same_jacobian(known: Run, jacobian: Array | None) -> None:
    """An answer that comes again may leave the Jacobian out, but may not bring another."""
    if jacobian is not None and as_bytes(jacobian) != as_bytes(known.jacobian):
        how = "without a Jacobian" if known.jacobian is None else "with a different Jacobian"
        raise ValueError(f"Run {known.id} has already ended with this output but {how}, and that answer stands.")


def _has_returned(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT 1 FROM sqlite_master WHERE name = 'returned'").fetchone() is not None


def run_id(run: Run | int) -> int:
    if isinstance(run, bool) or not isinstance(run, Run | int | np.integer):
        raise TypeError(f"run must be a Run or its id, not {run!r}.")
    return run.id if isinstance(run, Run) else int(run)


def outcome_of(run: Run) -> Outcome:
    reordered = run.reading == "labels"
    outcome = Outcome(run.status, run.output, run.message, run.seconds, jacobian=run.jacobian, reordered=reordered)
    return replace(outcome, interpolation_error=run.interpolation_error)


def as_json(values: Array | None) -> str | None:
    return None if values is None else json.dumps([v if math.isfinite(v) else None for v in values.tolist()])


def as_bytes(values: Array | None) -> bytes | None:
    """Equal values give equal bytes: there is one NaN, and adding 0 turns -0 into 0."""
    return None if values is None else np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes()


def number(value: float | None) -> float:
    """SQLite stores NaN as NULL."""
    return math.nan if value is None else value
