"""The store's tables, and those of format 1 seen as today's. docs/reference/store.md describes them."""

import sqlite3

from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.store.owner import is_alive

FORMAT = 2
APPLICATION_ID = int.from_bytes(b"ACAL")

_TABLES = {
    "calibrations": """token TEXT PRIMARY KEY, seed TEXT NOT NULL, memory TEXT NOT NULL DEFAULT '{}',
        paths TEXT NOT NULL DEFAULT '[]', budget REAL, stops INTEGER NOT NULL DEFAULT 0""",
    "simulators": """name TEXT PRIMARY KEY, calibration TEXT NOT NULL, identity TEXT NOT NULL,
        volatile TEXT NOT NULL DEFAULT '[]', description TEXT""",
    "codes": "code TEXT PRIMARY KEY, fingerprint TEXT NOT NULL",
    # The blobs come last, so that SQLite reaches the other columns without reading them.
    "runs": """calibration TEXT NOT NULL, id INTEGER NOT NULL, simulator TEXT NOT NULL, step INTEGER NOT NULL,
        source TEXT NOT NULL, level TEXT NOT NULL, seed INTEGER, member INTEGER, price NUMERIC NOT NULL,
        version TEXT, deck TEXT, code TEXT, reading TEXT NOT NULL, status TEXT NOT NULL, owner TEXT,
        attempts INTEGER NOT NULL, asked_at REAL NOT NULL, started_at REAL, ended_at REAL, seconds REAL,
        theta TEXT NOT NULL, site TEXT, message TEXT NOT NULL, checksum INTEGER, output BLOB, jacobian BLOB,
        PRIMARY KEY (calibration, id)""",
    "steps": """calibration TEXT NOT NULL, step INTEGER NOT NULL, criterion REAL, runs INTEGER,
        best_misfit REAL, kl_estimate REAL, stray_mass REAL, PRIMARY KEY (calibration, step)""",
}
# These are made when they are first needed, so a store of format 2 may lack them.
INTERPOLATION_ERROR = "ALTER TABLE runs ADD COLUMN interpolation_error BLOB"
RETURNED = """CREATE TABLE IF NOT EXISTS returned (calibration TEXT NOT NULL, id INTEGER NOT NULL,
    checksum INTEGER NOT NULL, value TEXT NOT NULL, PRIMARY KEY (calibration, id))"""

# In format 1 each simulator was a calibration of its own. The same queries serve to read it and to migrate it.
_FORMAT_1 = {
    "calibrations": "SELECT token, seed, memory, '[]' AS paths, NULL AS budget, 0 AS stops FROM {simulators}",
    "simulators": """SELECT name, token AS calibration, identity, '[]' AS volatile, NULL AS description
        FROM {simulators}""",
    "codes": """SELECT DISTINCT code, '{{"": {{"format 1": "' || code || '"}}}}' AS fingerprint
        FROM {simulators} WHERE code NOT NULL""",
    "runs": """SELECT token AS calibration, id, simulator, step, source, 'fine' AS level, NULL AS seed,
        NULL AS member, 1 AS price, version, NULL AS deck, CASE WHEN source != 'added' THEN code END AS code,
        'position' AS reading, status, owner, attempts, asked_at, started_at, ended_at, seconds, theta, site,
        message, checksum, output, NULL AS jacobian FROM {runs} JOIN {simulators} ON name = simulator""",
    "steps": """SELECT token AS calibration, step, criterion, runs, best_misfit, kl_estimate, stray_mass
        FROM {steps} JOIN {simulators} ON name = simulator""",
}
_TABLES_1 = ("simulators", "runs", "steps")


def create(db: sqlite3.Connection) -> None:
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {FORMAT}")
    for name, columns in _TABLES.items():
        db.execute(f"CREATE TABLE {name} ({columns})")


def view_format_1(db: sqlite3.Connection) -> None:
    """Hide the old tables behind views that last as long as the connection. The file does not change."""
    for name, query in _FORMAT_1.items():
        db.execute(f"CREATE TEMP VIEW {name} AS {query.format_map({old: f'main.{old}' for old in _TABLES_1})}")


def migrate_format_1(db: sqlite3.Connection) -> None:
    """Rebuild the tables, within the caller's transaction."""
    for (owner,) in db.execute("SELECT DISTINCT owner FROM runs WHERE status = 'pending'").fetchall():
        if is_alive(owner):
            raise StoreError(
                f"A loop of an earlier release of pymc_adaptcal ({owner}) is using the store, and could not go on "
                "once this release has written to it. Nothing was changed. Let that loop end first."
            )
    for name in _TABLES_1:
        db.execute(f"ALTER TABLE {name} RENAME TO old_{name}")
    create(db)
    for name, query in _FORMAT_1.items():
        db.execute(f"INSERT INTO {name} {query.format_map({old: f'old_{old}' for old in _TABLES_1})}")
    for name in _TABLES_1:
        db.execute(f"DROP TABLE old_{name}")
