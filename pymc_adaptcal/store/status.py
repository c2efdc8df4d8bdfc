"""How a calibration stands, read from its store without the outputs."""

import math
import sqlite3
from collections import Counter
from dataclasses import dataclass

from pymc_adaptcal.spec.run import ADDED, VERIFICATION
from pymc_adaptcal.store.book import number
from pymc_adaptcal.store.owner import is_alive


@dataclass(frozen=True)
class Status:
    """How one calibration stands. What is not known is NaN.

    `counts` has the number of runs for each (simulator, level, status), and `failures` for each first line of a
    message, the commonest first. `budget` is the latest loop's. `running` sees only this machine. `best_misfit`
    and `kl_estimate` date from when `assessed` runs had finished.
    """

    simulators: list[str]
    counts: dict[tuple[str, str, str], int]
    spent: float
    budget: float
    seconds: float
    best_misfit: float
    kl_estimate: float
    failures: dict[str, int]
    running: bool
    assessed: int


def read_status(db: sqlite3.Connection, token: str, names: list[str]) -> Status:
    columns = "simulator, level, status, source, price, attempts, seconds, owner, message"
    rows = db.execute(f"SELECT {columns} FROM runs WHERE calibration = ?", (token,)).fetchall()
    rows = [row for row in rows if row["simulator"] in names]
    paid = [row for row in rows if row["source"] not in (ADDED, VERIFICATION)]
    failures = Counter(row["message"].partition("\n")[0] for row in rows if row["status"] in ("failed", "timeout"))
    query = "SELECT runs, best_misfit, kl_estimate FROM steps WHERE calibration = ? AND best_misfit NOT NULL"
    assessed, *figures = db.execute(f"{query} ORDER BY -step", (token,)).fetchone() or (0, None, None)
    best_misfit, kl_estimate = map(number, figures)
    return Status(
        names,
        dict(Counter((row["simulator"], row["level"], row["status"]) for row in rows)),
        math.fsum(row["price"] * (row["attempts"] - (row["status"] == "cancelled")) for row in paid),
        number(db.execute("SELECT budget FROM calibrations WHERE token = ?", (token,)).fetchone()[0]),
        math.fsum(row["seconds"] or 0 for row in rows),
        best_misfit,
        kl_estimate,
        dict(failures.most_common()),
        any(map(is_alive, {row["owner"] for row in rows if row["status"] == "pending"})),
        assessed,
    )
