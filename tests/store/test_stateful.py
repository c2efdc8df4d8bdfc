"""Any sequence of answers, crashes and restarts leaves the store as a simple list of runs would be."""

import shutil
import tempfile
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from pymc_adaptcal.spec.archive import archived_runs
from pymc_adaptcal.spec.outcome import Outcome
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.book import Book
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.owner import ASKER, new_loop
from pymc_adaptcal.store.store import Store

SIGNATURES = {name: Signature(name, {"a": ()}, (1,), cost=cost) for name, cost in [("cheap", 0.5), ("dear", 3)]}
NAMES, VALUES = st.sampled_from(list(SIGNATURES)), st.sampled_from([1.0, 2.0])


class Crash(BaseException):
    pass


@dataclass
class Row:
    simulator: str
    a: float
    status: str = "pending"
    output: float | None = None
    origin: str = "ask"


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder, self.rows = Path(tempfile.mkdtemp()), []
        self.path = self.folder / "runs.db"
        self.reopen(rename=False)

    def teardown(self):
        shutil.rmtree(self.folder)

    @rule(rename=st.booleans())
    def reopen(self, rename):
        if rename:
            self.path = self.path.rename(self.folder / f"{self.path.stem}+.db")
        self.ledger = Ledger(list(SIGNATURES.values()), self.path)

    def append(self, names, owner, origin):
        rows = [Row(name, id + 0.123456, origin=origin) for id, name in enumerate(names, len(self.rows))]
        history = self.ledger.read()
        runs = [new_run(SIGNATURES[r.simulator], id, [r.a], None) for id, r in enumerate(rows, history.next_id)]
        assert self.ledger.append(history, runs, {}, np.nan, owner)
        assert not self.ledger.append(history, runs, {}, np.nan, owner)
        self.rows += rows
        return runs

    @rule(names=st.lists(NAMES, min_size=1, max_size=3))
    def ask(self, names):
        self.append(names, ASKER, "ask")

    @precondition(lambda self: self.rows)
    @rule(data=st.data(), status=st.sampled_from(["ok", "failed", "cancelled"]), value=VALUES, alone=st.booleans())
    def answer(self, data, status, value, alone):
        id, output = data.draw(st.integers(0, len(self.rows) - 1)), value if status == "ok" else None
        row, store = self.rows[id], Store(self.path)
        ended = row.status in ("ok", "failed")
        with (
            pytest.raises(ValueError, match="ended")
            if ended and (row.status, row.output) != (status, output)
            else nullcontext()
        ):
            if alone:
                {"ok": lambda id: store.tell(id, value), "failed": store.fail, "cancelled": store.cancel}[status](id)
            else:
                self.ledger.answer(id, Outcome(status, output and np.array([output])))
        if not ended:
            row.status, row.output = status, output

    @rule(name=NAMES, pairs=st.lists(st.tuples(st.sampled_from([-1.0, -2.0]), VALUES), min_size=1, max_size=3))
    def add(self, name, pairs):
        self.ledger.add(archived_runs(SIGNATURES[name], {"a": [a for a, _ in pairs]}, [y for _, y in pairs]))
        for a, y in pairs:
            if (row := Row(name, a, "ok", y, "added")) not in self.rows:
                self.rows.append(row)

    @rule(name=NAMES, done=st.integers(0, 2), in_commit=st.booleans(), rename=st.booleans())
    def loop_and_crash(self, name, done, in_commit, rename):
        """A loop takes over what others left, proposes a run, makes some, and dies, perhaps as it saves one."""
        with new_loop(0) as owner, suppress(Crash):
            runs = self.ledger.reclaim(1e6, owner)
            left = [id for id, row in enumerate(self.rows) if (row.origin, row.status) == ("loop", "pending")]
            assert [run.id for run in runs] == left
            assert not self.ledger.abandoned()
            runs = (runs + self.append([name], owner, "loop"))[:done]
            for run in runs:
                assert self.ledger.start(run.id)
                self.rows[run.id].status, self.rows[run.id].output = "ok", 7.0
                dying = in_commit and run is runs[-1]
                with mock.patch.object(Book, "_end", side_effect=Crash) if dying else nullcontext():
                    self.ledger.finish(run.id, Outcome("ok", np.array([7.0])))
        self.reopen(rename)

    @invariant()
    def agrees(self):
        history, store = self.ledger.read(), Store(self.path)
        expected = [(id, r.simulator, r.a, r.status, r.output) for id, r in enumerate(self.rows)]
        for runs in (history.runs, store.runs):
            assert [(r.id, r.simulator, r.theta[0], r.status, r.output and r.output[0]) for r in runs] == expected
        spent = sum(SIGNATURES[r.simulator].cost for r in self.rows if r.origin != "added" and r.status != "cancelled")
        assert history.spent == store.status()[0].spent == spent
        assert list(self.folder.iterdir()) == [self.path]


TestMachine = Machine.TestCase
TestMachine.settings = settings(
    max_examples=10,
    stateful_step_count=25,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
