"""The store's SQLite file: its transactions and its errors."""

import os
import sqlite3
import tempfile
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path, PurePath

from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.store import schema
from pymc_adaptcal.store.locks import check_locks, check_mount
from pymc_adaptcal.store.schema import APPLICATION_ID, FORMAT

_SECONDS_TO_WAIT_FOR_LOCK = 120
_SECONDS_AT_A_TIME = 0.5

# Closing any handle of a file drops all the process's POSIX locks on it, so threads take turns.
LOCK = threading.RLock()


def is_store(path: Path) -> bool:
    with LOCK, path.open("rb") as file:
        return _is_ours(file.read(100))


def _is_ours(header: bytes) -> bool:
    return header.startswith(b"SQLite format 3\0") and int.from_bytes(header[68:72]) == APPLICATION_ID


class Database:
    """A store's file, or the same tables in memory if `path` is None.

    A file is open only during a transaction, which is what network file systems keep consistent. One of
    format 1 is read as it is, and migrated by the first transaction that writes.

    An `existing` store is not created, and its pages are checked only as they are read.
    """

    def __init__(self, path: str | os.PathLike[str] | None, existing: bool = False) -> None:
        if not isinstance(path, str | os.PathLike | None) or (existing and path is None):
            raise TypeError(f"store must be the path of a file, not {path!r}.")
        self.path = None if path is None else Path(path).expanduser().absolute()
        if self.path is None:
            self._memory = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
            weakref.finalize(self, self._memory.close)
        else:
            self._check_header(self.path, existing)
        if existing:
            return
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
                    _when_unlocked(db, "BEGIN IMMEDIATE" if write else "BEGIN")
                    if _when_unlocked(db, "PRAGMA user_version").fetchone()[0] == 1:
                        (schema.migrate_format_1 if write else schema.view_format_1)(db)
                    yield db
                    _when_unlocked(db, "COMMIT")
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

    @contextmanager
    def decoding(self) -> Iterator[None]:
        """What goes wrong in the block is put down to the file's content."""
        try:
            yield
        except StoreError:
            raise
        except (ValueError, TypeError, LookupError) as error:
            raise self.damaged(error) from error

    def _create(self) -> None:
        with self.transaction(write=True) as db:
            if _is_empty(db):  # Another process may have been quicker.
                schema.create(db)

    def _check_header(self, path: Path, existing: bool) -> None:
        """Refuse what is not ours before SQLite sees it, since even opening a database can change it."""
        try:
            check_mount(path)
            with LOCK:
                if not existing and not path.exists():
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.touch()
                with path.open("rb") as file:
                    header = file.read(100)
                    check_locks(file, path)
        except OSError as error:
            raise StoreError(f"The store {path} cannot be opened: {error.strerror}.") from error
        if not header and not existing:
            return
        version = int.from_bytes(header[60:64])
        if not _is_ours(header):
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
    db = sqlite3.connect(f"{_uri(path)}?mode={mode}", uri=True, isolation_level=None, timeout=_SECONDS_AT_A_TIME)
    db.execute("PRAGMA temp_store = MEMORY")
    return db


def _when_unlocked(db: sqlite3.Connection, statement: str) -> sqlite3.Cursor:
    """Execute a statement that takes a lock. SQLite waits only briefly, since Ctrl-C cannot end its wait."""
    deadline = time.monotonic() + _SECONDS_TO_WAIT_FOR_LOCK
    while True:
        try:
            return db.execute(statement)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise


def _uri(path: PurePath) -> str:
    """SQLite takes no host in a URI, so that of a Windows share goes into its path."""
    uri = path.as_uri()
    return uri if uri.startswith("file:///") else f"file://{uri.removeprefix('file:')}"


def _is_empty(db: sqlite3.Connection) -> bool:
    return db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0
