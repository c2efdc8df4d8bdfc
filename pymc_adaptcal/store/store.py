"""`Store`: a run store without its model."""

import copy
import json
import os
import re
import sqlite3
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_adaptcal.spec import kept
from pymc_adaptcal.spec.codec import restore
from pymc_adaptcal.spec.outcome import Outcome, RefusedError, failure, told
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.book import Book, run_id
from pymc_adaptcal.store.database import Database
from pymc_adaptcal.store.status import Status, read_status
from pymc_adaptcal.store.table import columns_of


class AnswerError(ValueError):
    """One of several answers is wrong, so none was recorded. `index` is its place among them."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class Contents:
    """All that a store has of one simulator. Format 1 has not `described` it, so its signature is only a sketch."""

    signature: Signature
    identity: dict[str, Any]
    described: bool
    runs: list[Run]
    codes: dict[str, Any]
    returned: dict[int, str]


class Store:
    """The runs in a store, without the model or PyMC. It never creates a file, and is safe beside a running loop.

    Parameters
    ----------
    path : path
        A file that a calibration was given as `store`.
    simulator : str, optional
        Keep to this simulator's runs. Separate calibrations in one file number their runs alike, so an id may
        need it, here or in the call.

    Examples
    --------
    >>> store = ac.Store("runs.db")
    >>> for run in store.pending:
    ...     store.tell(run, code(run.x, **run.params))
    """

    def __init__(self, path: str | os.PathLike[str], simulator: str | None = None) -> None:
        self._database = Database(path, existing=True)
        self._simulator = simulator
        self.path = self._database.path
        with self._database.transaction() as db:
            self._chosen(db)

    def __repr__(self) -> str:
        return f"Store({str(self.path)!r})"

    @property
    def signatures(self) -> dict[str, Signature]:
        """What each simulator takes and returns."""
        with self._database.transaction() as db:
            return {name: s for book in self._open(db) for name, s in book.signatures.items()}

    @property
    def runs(self) -> list[Run]:
        """Every run so far."""
        return self.select(None)

    @property
    def pending(self) -> list[Run]:
        """The runs that were asked for and have not ended."""
        return copy.deepcopy(self.select(["pending"]))

    def select(self, statuses: Collection[str] | None) -> list[Run]:
        """The runs that have one of these statuses, or all."""
        with self._database.transaction() as db:
            query = "SELECT id, status FROM runs WHERE calibration = ? ORDER BY id"
            rows = [(book, id, status) for book in self._open(db) for id, status in db.execute(query, (book.token,))]
            found = [book.get(db, id) for book, id, status in rows if statuses is None or status in statuses]
        return [run for run in found if run]

    def returned(self, run: Run | int, simulator: str | None = None) -> Any:
        """What a run returned that was refused for its labels, as pandas objects. Mend them, and `tell` the run."""
        with self._database.transaction() as db:
            book, known = self._find(db, self._open(db), run, simulator)
            if (text := book.returned(db).get(known.id)) is None:
                raise ValueError(f"Run {known.id} was not refused for its labels: its status is {known.status!r}.")
        return kept.loads(text, as_pandas=True)

    def find_many(self, keys: Iterable[tuple[int, str | None]]) -> list[Run]:
        """The run for each (id, simulator)."""
        with self._database.transaction() as db:
            books = self._open(db)
            runs = dict[tuple[int, str | None], Run]()
            for index, key in enumerate(keys := list(keys)):
                try:
                    runs[key] = runs.get(key) or self._find(db, books, *key)[1]
                except ValueError as error:
                    raise AnswerError(str(error), index) from None
        return [runs[key] for key in keys]

    def table(self) -> Any:
        """A `pandas.DataFrame` with a row for each run: its id, simulator, status, inputs and outputs."""
        import pandas as pd

        runs = self.runs
        table = pd.DataFrame(columns_of(list(self.signatures.values()), runs))
        return table.astype({name: "Int64" for name in ("seed", "member") if name in table})

    def status(self) -> list[Status]:
        """How each calibration in the file stands. It reads no outputs."""
        with self._database.transaction() as db:
            return [read_status(db, token, [row["name"] for row in rows]) for token, rows in self._chosen(db).items()]

    def tell(self, run: Run | int, output: Any, simulator: str | None = None) -> None:
        """Give the output of a run, as in `Calibration.tell`."""
        self.tell_many([(run, output, simulator)])

    def fail(self, run: Run | int, reason: object = "", simulator: str | None = None) -> None:
        """Record that the simulator failed at a run, and why."""
        self.tell_many([(run, failure(reason), simulator)])

    def cancel(self, run: Run | int, simulator: str | None = None) -> None:
        """Withdraw a run through no fault of the simulator. It costs no budget."""
        self.tell_many([(run, Outcome("cancelled"), simulator)])

    def tell_many(self, answers: Iterable[tuple[Run | int, Any, str | None]]) -> list[Run]:
        """Record all of these (run, output, simulator), or none. Returns the runs as they now stand.

        An output may also be an `Outcome`, or a function that gives either from the run's signature.
        """
        answers = list(answers)
        refused: list[tuple[Book, Run, str]] = []
        try:
            with self._database.transaction(write=True) as db:
                return self._tell_within(db, answers, refused)
        except AnswerError:
            if refused:
                with self._database.transaction(write=True) as db:
                    for book, run, returned in refused:
                        book.keep(db, book.find(db, run), returned)
            raise

    def stop(self) -> None:
        """Make the loops that are running keep what is under way, and return. Later loops are not stopped."""
        with self._database.transaction(write=True) as db:
            for token in self._chosen(db):
                db.execute("UPDATE calibrations SET stops = stops + 1 WHERE token = ?", (token,))

    def _contents(self) -> list[Contents]:
        """Runs of a coarse model that was since replaced are left out."""
        query = """SELECT id FROM runs WHERE calibration = ? AND simulator = ? AND (level = 'fine'
            OR (? AND version IS ? AND coalesce(deck = ?, TRUE))) ORDER BY id"""
        found = []
        with self._database.transaction() as db, self._database.decoding():
            codes = {code: json.loads(fingerprint) for code, fingerprint in db.execute("SELECT * FROM codes")}
            books = {name: book for book in self._open(db) for name in book.signatures}
            for name, book in books.items():
                row = db.execute("SELECT identity, description FROM simulators WHERE name = ?", (name,)).fetchone()
                identity = json.loads(row["identity"])
                coarse = identity.get("coarse", {})
                ids = db.execute(query, (book.token, name, bool(coarse), coarse.get("version"), coarse.get("deck")))
                runs = [run for (id,) in ids.fetchall() if (run := book.get(db, id))]
                found.append(
                    Contents(book.signatures[name], identity, bool(row["description"]), runs, codes, book.returned(db))
                )
        return found

    def _tell_within(self, db: sqlite3.Connection, answers: list[Any], refused: list[Any]) -> list[Run]:
        """Raises for the first wrong answer, once all that are refused for their labels are in `refused`."""
        books = self._open(db)
        runs = []
        errors = []
        for index, (run, output, simulator) in enumerate(answers):
            try:
                book, known = self._find(db, books, run, simulator)
                value = output(book.signatures[known.simulator]) if callable(output) else output
                book.answer_within(db, known, _outcome(value, book.expected_of(known)))
            except ValueError as error:
                if isinstance(error, RefusedError) and error.returned:
                    refused.append((book, known, error.returned))
                errors.append(AnswerError(str(error), index))
                continue
            # Without a description, the model's coords are not known, so no labels were followed.
            db.execute(
                "UPDATE runs SET reading = 'position' WHERE calibration = ? AND id = ? "
                "AND (SELECT description ISNULL FROM simulators WHERE name = simulator)",
                (book.token, known.id),
            )
            runs.append(book.find(db, known))
        if errors:
            raise errors[0]
        return runs

    def _chosen(self, db: sqlite3.Connection) -> dict[str, list[sqlite3.Row]]:
        """The simulators' rows, by calibration."""
        rows = db.execute("SELECT name, calibration, identity FROM simulators ORDER BY name").fetchall()
        self._check_name(self._simulator, [row["name"] for row in rows])
        chosen: dict[str, list[sqlite3.Row]] = {}
        for row in rows:
            if self._simulator in (None, row["name"]):
                chosen.setdefault(row["calibration"], []).append(row)
        return chosen

    def _open(self, db: sqlite3.Connection) -> list[Book]:
        chosen = self._chosen(db)
        with self._database.decoding():
            signatures = {token: [_signature(db, row) for row in rows] for token, rows in chosen.items()}
        return [Book(self._database, token, found) for token, found in signatures.items()]

    def _find(self, db: sqlite3.Connection, books: list[Book], run: Run | int, name: str | None) -> tuple[Book, Run]:
        if self._simulator and name not in (None, self._simulator):
            raise ValueError(f"The run is given as one of {name!r}, but the simulator chosen is {self._simulator!r}.")
        self._check_name(name, [known for book in books for known in book.signatures])
        id = run_id(run)
        name = name or (run.simulator if isinstance(run, Run) else None) or None
        found = [(book, known) for book in books if (known := book.get(db, id)) and name in (None, known.simulator)]
        if not found:
            of = f" of the simulator {name or self._simulator!r}" * bool(name or self._simulator)
            raise ValueError(f"The store never asked for a run {id}{of}.")
        if len(found) > 1:
            names = [known.simulator for _, known in found]
            raise ValueError(f"The simulators {names} each have a run {id}. Name one with simulator= or --simulator.")
        return found[0][0], found[0][0].find(db, run)

    def _check_name(self, name: str | None, names: list[str]) -> None:
        if name is not None and name not in names:
            raise ValueError(f"The store {self.path} has no simulator {name!r}, only {names}.")


def _outcome(value: Any, expected: Expected) -> Outcome:
    return value if isinstance(value, Outcome) else told(value, expected)


def _signature(db: sqlite3.Connection, row: sqlite3.Row) -> Signature:
    """A store of format 1 tells only the parameters and the shapes. The model judges the rest when it next opens it."""
    name = row["name"]
    if description := db.execute("SELECT description FROM simulators WHERE name = ?", (name,)).fetchone()[0]:
        return restore(json.loads(description))
    identity = json.loads(row["identity"])
    shapes = {}
    x = None
    for label in identity["parameters"]:  # An array's last label gives its shape.
        entry = re.fullmatch(r"(.+)\[([\d,]+)\]", label)
        shapes[entry[1] if entry else label] = tuple(int(i) + 1 for i in entry[2].split(",")) if entry else ()
    if len(Signature(name, shapes, ()).labels) != len(identity["parameters"]):
        shapes = dict.fromkeys(identity["parameters"], ())
    if identity["pointwise"]:
        site = db.execute("SELECT site FROM runs WHERE simulator = ?", (name,)).fetchone()
        width = len(json.loads(site[0])) if site else 1
        x = np.zeros((identity["shape"][0], width) if width > 1 else identity["shape"][0])
    return Signature(name, shapes, tuple(identity["shape"]), x, identity["pointwise"], version=identity["version"])
