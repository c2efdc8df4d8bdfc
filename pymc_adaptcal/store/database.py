"""The store's SQLite file: its format, its transactions and its errors. docs/store.md describes it."""

import os
import sqlite3
import struct
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path

from pymc_adaptcal.errors import StoreError

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"ACAL")

_TABLES = (
    """CREATE TABLE simulators (
        name TEXT PRIMARY KEY, identity TEXT NOT NULL, code TEXT, token TEXT NOT NULL,
        seed TEXT NOT NULL, memory TEXT NOT NULL)""",
    """CREATE TABLE runs (
        simulator TEXT NOT NULL, id INTEGER NOT NULL, step INTEGER NOT NULL, source TEXT NOT NULL,
        theta TEXT NOT NULL, site TEXT, version TEXT, status TEXT NOT NULL, message TEXT NOT NULL,
        owner TEXT, attempts INTEGER NOT NULL, asked_at REAL NOT NULL, started_at REAL, ended_at REAL,
        seconds REAL, checksum INTEGER, output BLOB, PRIMARY KEY (simulator, id))""",
    """CREATE TABLE steps (
        simulator TEXT NOT NULL, step INTEGER NOT NULL, criterion REAL, runs INTEGER,
        best_misfit REAL, kl_estimate REAL, stray_mass REAL, PRIMARY KEY (simulator, step))""",
)
_SECONDS_TO_WAIT_FOR_LOCK = 120

# Closing any handle of a file drops all the process's POSIX locks on it, so threads take turns.
LOCK = threading.RLock()


class Database:
    """A store's file, or the same tables in memory if `path` is None.

    A file is open only during a transaction, which is what network file systems keep consistent.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(f"store must be the path of a file, not {path!r}.")
        self.path = None if path is None else Path(path).expanduser().absolute()
        if self.path is None:
            self._memory = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            weakref.finalize(self, self._memory.close)
        else:
            self._check_header(self.path)
        with self.transaction() as db:
            empty = _is_empty(db)
            if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise self.damaged(verdict)
        if empty:
            self._create()

    @contextmanager
    def transaction(self, write: bool = False) -> Iterator[sqlite3.Connection]:
        """All of the block takes effect, or none of it."""
        try:
            with LOCK, nullcontext(self._memory) if self.path is None else closing(_connect(self.path)) as db:
                db.row_factory = sqlite3.Row
                try:
                    db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                    yield db
                    db.commit()
                finally:
                    db.rollback()
        except (sqlite3.Error, OSError) as error:
            raise self._explain(error, write) from error

    def copy(self) -> "Database":
        """The same tables in a new temporary file."""
        with self.transaction() as db:
            path = Path(tempfile.mkdtemp(prefix="adaptcal-")) / "runs.db"
            with closing(sqlite3.connect(path)) as target:
                db.backup(target)
        return Database(path)

    def damaged(self, detail: object) -> StoreError:
        return StoreError(
            f"The store {self.path} is damaged ({detail}). It was left untouched. "
            "Restore it from a backup, or give another path."
        )

    def _create(self) -> None:
        with self.transaction(write=True) as db:
            if _is_empty(db):  # Another process may have been quicker.
                db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                db.execute(f"PRAGMA user_version = {FORMAT}")
                for table in _TABLES:
                    db.execute(table)

    def _check_header(self, path: Path) -> None:
        """Refuse what is not ours before SQLite sees it, since even opening a database can change it."""
        try:
            with LOCK:
                if not path.exists():
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.touch()
                with path.open("rb") as file:
                    header = file.read(100)
        except OSError as error:
            raise StoreError(f"The store {path} cannot be opened: {error.strerror}.") from error
        if not header:
            return
        version, _, application = struct.unpack(">3I", header.ljust(100)[60:72])
        if not header.startswith(b"SQLite format 3\0") or application != APPLICATION_ID:
            raise StoreError(
                f"{path} is not a run store of pymc_adaptcal, or is damaged. It was left untouched. Give another path."
            )
        if version > FORMAT:
            raise StoreError(
                f"The store {path} has format {version}, which is newer than this release's {FORMAT}. "
                "It was left untouched. Upgrade pymc_adaptcal."
            )

    def _explain(self, error: Exception, write: bool) -> StoreError:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR):
            return self.damaged(error)
        advice = {
            sqlite3.SQLITE_FULL: "The disk is full.",
            sqlite3.SQLITE_IOERR: "The disk may be full, over its quota or gone.",
            sqlite3.SQLITE_READONLY: "The file or its folder is read-only.",
            sqlite3.SQLITE_BUSY: "Another program keeps it locked.",
        }.get(code, "Check that the file is still there and that its folder is writable.")
        return StoreError(
            f"The store {self.path} cannot be {'written' if write else 'read'}: {error}. {advice} "
            "The runs saved so far are unharmed."
        )


def _connect(path: Path) -> sqlite3.Connection:
    # The write bits are honoured for root too, which is the usual user in a container.
    mode = "rw" if path.stat().st_mode & 0o222 else "ro"
    return sqlite3.connect(
        f"{path.as_uri()}?mode={mode}", uri=True, isolation_level=None, timeout=_SECONDS_TO_WAIT_FOR_LOCK
    )


def _is_empty(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0
