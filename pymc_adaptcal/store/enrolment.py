"""Finding a model's calibration in a store, or starting one."""

import json
import sqlite3
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.spec.codec import describe
from pymc_adaptcal.spec.growth import Growth
from pymc_adaptcal.spec.identity import differences
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.database import Database

Statement = tuple[str, tuple[Any, ...]]


class StoreMismatchError(StoreError, ValueError):
    """The store is sound, but the wrong one for this model: a mistake in an argument."""


@dataclass(frozen=True)
class Enrolment:
    """A calibration's own row. `paths` are the names that its store has gone by."""

    token: str
    seed: int
    paths: tuple[Path, ...]


def enrol(
    database: Database, signatures: Sequence[Signature], identities: Mapping[str, Mapping[str, Any]], seed: int
) -> Enrolment:
    """The calibration of these simulators, which from now on describes them. A new one takes `seed`."""

    def attempt(write: bool) -> tuple[Enrolment, list[Statement], bool]:
        with database.transaction(write) as db:
            with database.decoding():
                enrolment, changes, known = _compare(db, database.path, signatures, identities, seed)
            for change in changes if write else ():
                db.execute(*change)
        return enrolment, changes, known

    enrolment, changes, known = attempt(write=False)
    if changes:
        with suppress(*[StoreError] * known):  # A read-only store can still be read.
            enrolment = attempt(write=True)[0]
    return enrolment


def _compare(
    db: sqlite3.Connection,
    path: Path | None,
    signatures: Sequence[Signature],
    identities: Mapping[str, Mapping[str, Any]],
    seed: int,
) -> tuple[Enrolment, list[Statement], bool]:
    """The calibration, what brings the store up to date with it, and whether it can be read without that."""
    rows = {}
    tokens = {}
    for signature in signatures:
        name = signature.name
        identity = identities[signature.name]
        if row := db.execute("SELECT * FROM simulators WHERE name = ?", (name,)).fetchone():
            theirs = json.loads(row["identity"])
            moved = db.execute(
                "SELECT 1 FROM runs WHERE simulator = ? AND status = 'ok' AND reading = 'labels'", (name,)
            )
            growth = Growth.of(row["description"], theirs, signature, identity, moved.fetchone() is not None)
            found = differences(theirs, identity)
            if db.execute("SELECT 1 FROM runs WHERE simulator = ? AND output NOT NULL", (name,)).fetchone():
                found = found or growth.relabelling()
            used = db.execute("SELECT 1 FROM runs WHERE simulator = ?", (name,)).fetchone()
            if found and used:
                raise StoreMismatchError(
                    f"The store {path} holds runs of another simulator {name!r}: {'; '.join(found)}. "
                    f"Undo the change, or give another path.{_carry_over(growth, path)}"
                )
            if used:
                tokens[row["calibration"]] = name
            if not found:
                rows[name] = row
    if len(tokens) > 1:
        raise StoreMismatchError(
            f"The store {path} holds {' and '.join(map(repr, tokens.values()))} as separate calibrations, each with "
            "its own run ids. Give another path, and pass the `runs` of each to add_runs."
        )

    token = next(iter([*tokens, *(row["calibration"] for row in rows.values()), uuid.uuid4().hex]))
    changes: list[Statement] = []
    paths: list[str] = []
    if calibration := db.execute("SELECT seed, paths FROM calibrations WHERE token = ?", (token,)).fetchone():
        seed = int(calibration["seed"])
        paths = json.loads(calibration["paths"])
    else:
        changes.append(("INSERT INTO calibrations (token, seed) VALUES (?, ?)", (token, str(seed))))
    if path and (names := sorted({str(path), str(path.resolve())}.difference(paths))):
        paths += names
        changes.append(("UPDATE calibrations SET paths = ? WHERE token = ?", (json.dumps(paths), token)))
    for signature in signatures:
        row = rows.get(signature.name)
        identity = dict(identities[signature.name])
        if row:  # A job that only tells results knows of no deck.
            identity["deck"] = identity["deck"] or json.loads(row["identity"])["deck"]
        volatile = row["volatile"] if row else "[]"
        wanted = signature.name, token, json.dumps(identity), volatile, json.dumps(describe(signature))
        if not row or tuple(row) != wanted:
            changes.append(("REPLACE INTO simulators VALUES (?, ?, ?, ?, ?)", wanted))
    return Enrolment(token, seed, tuple(map(Path, paths))), changes, len(rows) == len(signatures)


def _carry_over(growth: Growth, path: Path | None) -> str:
    if not (call := growth.call(repr(str(path)))):
        return ""
    values = " In place of each ..., give the value that the parameter had in them." * bool(growth.freed)
    return f" A calibration `cal` with another store takes these runs by {call}.{values}"
