"""`ac.Store`."""

import sqlite3
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.spec.outcome import failure
from pymc_adaptcal.store import database
from pymc_adaptcal.store.owner import ASKER
from pymc_adaptcal.store.store import AnswerError, Store
from tests.store.fakes import loop_of, run
from tests.store.studies import PLAIN, study
from tests.toy import python


@pytest.fixture
def store(tmp_path):
    """Runs 0 to 2 are done, and 3 to 5 pending: one of each kind."""
    loop = study(path := tmp_path / "runs.db")
    loop.propose(run(loop, 3.25), 3, None, ASKER)
    return Store(path)


def test_it_creates_nothing(tmp_path):
    with pytest.raises(StoreError, match="cannot be opened"):
        Store(tmp_path / "new" / "runs.db")
    assert not list(tmp_path.iterdir())
    (empty := tmp_path / "empty.db").touch()
    with pytest.raises(StoreError, match="not a run store"):
        Store(empty)
    assert not empty.stat().st_size


def test_the_table_has_a_column_for_all_that_applies(store):
    table = store.table()
    inputs, outputs = ["a", "k", "dose"], ["flow[0]", "flow[1]", "pk_c[0]", "pk_c[1]", "pk_t"]
    assert list(table)[:14] == ["id", "simulator", "status", "level", "seed", "member", *inputs, *outputs]
    assert table.iloc[2, :14].dropna().tolist() == [2, "pk", "ok", "fine", 102, 0, 3, 10, 30, 102]
    assert Store(store.path, "pk").table().id.tolist() == [2, 5]
    with pytest.raises(ValueError, match="no simulator 'pq'"):
        Store(store.path, "pq")


def test_a_parameter_does_not_hide_a_column(tmp_path):
    run(loop_of((replace(PLAIN, parameters={"id": ()}), lambda id: [0, 0, 0]), store=tmp_path / "runs.db"), 1)
    assert Store(tmp_path / "runs.db").table()[["id", "y.id"]].values.tolist() == [[0, 1]]


def test_many_answers_are_recorded_together_or_not_at_all(store):
    answers = [(3, ([1, 2], [[3], [4]]), None), (4, failure("tangled\nat node 7"), "flow"), (5, {"c": [1]}, None)]
    with pytest.raises(AnswerError, match=r"lacks \['t'\]") as caught:
        store.tell_many(answers)
    assert caught.value.index == 2
    assert [r.id for r in store.pending] == [3, 4, 5]
    assert (store.pending[2].params, store.pending[2].seed) == ({"k": 6, "dose": 20}, 105)
    for _ in range(2):
        store.tell_many([*answers[:2], (5, {"c": [1], "t": 2}, None)])
    history = study(store.path).ledger.read()
    assert history.runs[3].jacobian.tolist() == [[3], [4]]
    np.testing.assert_array_equal(history.runs[5].output, [1, np.nan, 2])
    assert history.runs[4].status == "failed"


def test_status_reads_no_outputs(store, monkeypatch):
    def guarded(path):
        db = connect(path)
        db.set_authorizer(lambda _, table, column, *rest: sqlite3.SQLITE_DENY * (column in ("output", "jacobian")))
        return db

    store.fail(4, "tangled\nat node 7")
    store.cancel(3)
    connect = database._connect
    monkeypatch.setattr(database, "_connect", guarded)
    (status,) = Store(store.path).status()
    assert (status.spent, status.budget, status.best_misfit, status.kl_estimate) == (4.5, 3.25, 2, 0.5)
    assert (status.failures, status.counts["flow", "coarse", "failed"], status.running) == ({"tangled": 1}, 1, False)


def test_it_imports_nothing_heavy(store):
    code = """
from pymc_adaptcal.store.store import Store
store = Store(sys.argv[1])
store.status(), store.runs, store.tell(5, {"c": [1, 2], "t": 3}), store.stop()
print([name for name in ("pymc", "scipy", "xarray", "pandas") if name in sys.modules])
"""
    assert python(code, store.path, stdout=subprocess.PIPE).communicate()[0].strip() == "[]"
