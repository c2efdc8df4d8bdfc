"""Stores that release 0.1 wrote open whole, and go on."""

import json
import sqlite3
import subprocess
import warnings
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.report.earlier_runs import runs_in
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store import schema
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.store import Store
from pymc_adaptcal.system import WINDOWS
from tests.store import released
from tests.store.fakes import loop_of, run
from tests.store.studies import unpacked
from tests.toy import python

SIGNATURE = Signature("y", {"a": (), "b": (2,)}, (5,), released.X)
CASES = ["whole", "pointwise", "log", "latent", "start"]


def sql(store, query):
    with closing(sqlite3.connect(store)) as db, db:
        return db.execute(query).fetchall()


@pytest.mark.parametrize("case", [*CASES, "two"])
def test_every_column_survives_the_migration(case, tmp_path):
    store = unpacked(case, tmp_path)
    columns = ", ".join(row[1] for row in sql(store, "PRAGMA table_info(runs)"))
    runs, figures = f"SELECT {columns} FROM runs ORDER BY 1, 2", "step, criterion, runs, best_misfit, kl_estimate"
    before = sql(store, runs), sorted(sql(store, f"SELECT {figures} FROM steps"), key=repr)
    own, content = sql(store, "SELECT token, seed, memory FROM simulators ORDER BY 1"), store.read_bytes()
    table = Store(store).table()
    assert store.read_bytes() == content
    Store(store).stop()
    assert sql(store, "PRAGMA user_version") == [(2,)]
    assert (sql(store, runs), sorted(sql(store, f"SELECT {figures} FROM steps"), key=repr)) == before
    assert sql(store, "SELECT token, seed, memory FROM calibrations ORDER BY 1") == own
    pd.testing.assert_frame_equal(Store(store).table(), table)
    good = table[table.status == "ok"]
    x = good[["x"]].values if case == "pointwise" else released.X
    outputs = released.decay(x, good[["a"]].values, [good[["b[0]"]].values, good[["b[1]"]].values])
    np.testing.assert_allclose(good.filter(regex="^[yw](\\[|$)").T.groupby(lambda c: c[1:]).sum().T, outputs)


@pytest.mark.parametrize(
    "case", [case if case == "start" else pytest.param(case, marks=pytest.mark.slow) for case in CASES]
)
def test_the_unchanged_script_goes_on_unaccused(case, tmp_path):
    store = unpacked(case, tmp_path)
    before = [(json.loads(theta), status) for theta, status in sql(store, "SELECT theta, status FROM runs ORDER BY id")]
    with warnings.catch_warnings(action="error", category=ac.CalibrationWarning):
        runs = ac.Calibration(released.model(case), store=store).run(len(before) + 1, progressbar=False).runs
    assert runs.theta.values[:-1].tolist() == [theta for theta, _ in before]
    statuses = ["ok"] * len(before) if case == "start" else [status for _, status in before]
    assert runs.status.values.tolist() == [*statuses, "ok"]


def test_a_read_only_store_opens_as_it_is(tmp_path):
    (store := unpacked("whole", tmp_path)).chmod(0o444)
    content, ledger = store.read_bytes(), Ledger([SIGNATURE], store)
    assert ledger.read().tally == "10 ok, 1 failed, 1 pending"
    assert ledger.read().memory["initial"] == [8, 8]
    assert store.read_bytes() == content


def test_a_kill_during_the_migration_leaves_format_1(tmp_path):
    code = """
from pymc_adaptcal.store import schema, store
migrate = schema.migrate_format_1
schema.migrate_format_1 = lambda db: (db.execute("PRAGMA cache_size = 1"), migrate(db), psutil.Process().kill())
store.Store(sys.argv[1]).stop()
"""
    runs = Store(store := unpacked("whole", tmp_path)).runs
    assert python(code, store).wait() == (15 if WINDOWS else -9)
    assert Store(store).runs == runs
    assert sql(store, "PRAGMA user_version") == [(1,)]
    assert Ledger([SIGNATURE], store).read().runs == runs
    assert sql(store, "PRAGMA user_version") == [(schema.FORMAT,)]


def test_a_store_is_not_migrated_under_a_living_loop(tmp_path):
    store = unpacked("start", tmp_path)
    with python("print(this_process(), flush=True); input()", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        sql(store, f"UPDATE runs SET owner = '{other.stdout.readline().strip()}'")
        with pytest.raises(ac.StoreError, match="earlier release"):
            Store(store).cancel(4)
        assert Store(store).status()[0].running
        other.kill()
    Store(store).cancel(4)


def test_colliding_ids_need_the_simulator(tmp_path):
    store = Store(path := unpacked("two", tmp_path))
    with pytest.raises(ValueError, match="each have a run 2"):
        store.cancel(2)
    store.cancel(2, simulator="w")
    Store(path, "y").fail(2, "diverged")
    store.cancel(store.pending[0])
    assert store.table().set_index(["simulator", "id"]).status.loc[:, 2:].to_dict() == {
        ("w", 2): "cancelled",
        ("w", 3): "cancelled",
        ("y", 2): "failed",
        ("y", 3): "pending",
    }


def test_the_model_judges_what_was_told_without_it(tmp_path):
    store = Store(path := unpacked("log", tmp_path))
    store.tell(11, -np.ones(5))
    assert store.runs[11].status == "ok"
    assert "must be positive" in Ledger([replace(SIGNATURE, transform="log")], path).read().runs[11].message
    assert store.runs[11].status == "failed"
    assert store.status()[0].counts["y", "fine", "failed"] == 2


@pytest.mark.parametrize("order", [1, -1])
def test_labels_that_reorder_are_not_mixed_silently_with_positions(order, tmp_path):
    signature = replace(SIGNATURE, dims=("t",), coords={"t": tuple("abcde")})
    fn = lambda x, a, b: pd.Series(released.decay(x, a, b), list("abcde"))[::order]  # noqa: E731
    loop = loop_of((signature, fn), store=unpacked("whole", tmp_path))
    found = [doubt for doubt in loop.simulators.doubts(run(loop, 13)) if "by position" in doubt.cause]
    assert len(found) == (order == -1)


def test_its_runs_carry_over_to_a_study_with_another_parameter(tmp_path):
    store = unpacked("whole", tmp_path)
    before = store.read_bytes()
    grown = replace(SIGNATURE, parameters={"rise": (), **SIGNATURE.parameters})
    with pytest.raises(ac.StoreError, match=r"fixed=\{'rise': \.\.\.\}"):
        Ledger([grown], store)
    runs = runs_in(store, [grown], Ledger([grown]).identities, {"rise": 0.5})[0]
    assert [one.status for one in runs] == ["ok"] * 10 + ["failed"]
    for one in runs[:10]:
        assert one.params["rise"] == 0.5
        np.testing.assert_allclose(one.output, released.decay(released.X, one.params["a"], one.params["b"]))
    assert store.read_bytes() == before
