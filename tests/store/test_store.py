"""The store: resuming, sharing, and refusing what it cannot trust."""

import functools
import logging
import pickle
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.spec.identity import source_digest
from pymc_adaptcal.store import database
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.system import WINDOWS
from tests.rig import posix_only
from tests.toy import ROOT, SIGNATURE, Counted, X, asked, assert_right, calibration, carry_out, decay, python

QUIET = {"progressbar": False}


@pytest.fixture
def store(tmp_path):
    """Three finished runs."""
    carry_out(decay, asked([0.5, 1.0, 1.5], path := tmp_path / "runs.db"))
    return path


def sql(path, query):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(query).fetchall()


@contextmanager
def refused(path, match):
    before = path.read_bytes()
    with pytest.raises(ac.StoreError, match=match):
        yield
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_resuming_relaunches_the_loops_runs_and_leaves_those_of_ask(tmp_path, caplog):
    def interrupted(x, a, b):
        if len(fn.calls) == 3:
            raise KeyboardInterrupt
        return decay(x, a, b)

    caplog.set_level(logging.INFO, "pymc_adaptcal")
    fn, store = Counted(interrupted), tmp_path / "new" / "runs.db"
    first = calibration(fn, store=store, random_seed=None)
    handed_out = first.ask()
    with pytest.raises(KeyboardInterrupt):
        first.run(8, **QUIET)
    assert "Found" not in caplog.text
    second = calibration(fn, store=store, random_seed=None)
    assert f"Found {first.runs.sizes['run']} runs" in caplog.text
    assert "2 ok" in caplog.text
    assert_right(second.run(8, **QUIET), 7)
    assert second.pending == handed_out
    assert fn.calls[2] == fn.calls[3] == tuple(second.runs.theta[3].values)
    assert len(fn.calls) == 8


def test_a_run_is_committed_before_it_starts_and_when_it_ends(tmp_path):
    store, during = tmp_path / "runs.db", []
    query = "SELECT status, owner NOTNULL, attempts, asked_at <= started_at, started_at <= ended_at FROM runs"
    carry_out(lambda x, a, b: during.append(sql(store, query)) or x, asked([1.0, 2.0], store))
    assert during[1] == [("ok", 1, 1, 1, 1), ("pending", 1, 1, 1, None)]
    assert sql(store, "PRAGMA journal_mode") == [("delete",)]
    theta, output = sql(store, "SELECT theta, output FROM runs")[1]
    assert (theta, output) == ("[2.0, 1.0]", X.astype("<f8").tobytes())


def test_a_store_of_format_1_opens_and_goes_on(tmp_path):
    with closing(sqlite3.connect(store := tmp_path / "runs.db")) as db:
        db.executescript(Path(__file__).with_name("format1.sql").read_text())
    fn = Counted()
    cal = calibration(fn, store=store, random_seed=None)
    assert cal.runs.status.values.tolist() == ["ok"] * 8 + ["failed", "cancelled", "pending", "pending"]
    assert cal.runs.message[8] == "the solver diverged"
    assert_right(cal, 8)
    assert_right(cal.run(12, **QUIET), 11)
    assert [run.id for run in cal.pending] == [10]
    assert list(fn.calls[0]) in cal.runs.theta[:8].values.tolist()  # The repeat that vouches for the old runs.
    assert fn.calls[1] == tuple(cal.runs.theta[11].values)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"parameters": {"a": (), "c": ()}}, r"parameters \['a', 'b'\] there, \['a', 'c'\] here"),
        ({"x": X + 1e-6}, "other sites"),
        ({"shape": (5, 2)}, r"output shape \[5\] there, \[5, 2\] here"),
        ({"version": "2"}, "version None there, '2' here"),
        ({"pointwise": True}, "pointwise"),
    ],
)
def test_another_simulators_store_is_refused(store, change, match):
    with refused(store, match):
        Ledger([replace(SIGNATURE, **change)], store)


def test_simulators_of_other_names_share_a_store(store):
    assert len(carry_out(decay, asked([1.0], store, replace(SIGNATURE, name="w", version="2")))) == 1
    assert len(Ledger([replace(SIGNATURE, x=X * (1 + 1e-15))], store).read().runs) == 3


def test_the_sources_digest_follows_code_and_not_comments():
    def first():
        def fn(a):
            return a + 1

        return fn

    def commented():
        def fn(a):
            # One more.
            return a + 1

        return fn

    def changed():
        def fn(a):
            return a + 2

        return fn

    assert source_digest(first()) == source_digest(commented()) != source_digest(changed())
    assert source_digest(functools.partial(decay, b=1)) != source_digest(functools.partial(decay, b=2))
    assert source_digest(eval("lambda a: a + 1")) != source_digest(eval("lambda a: a + 2"))


def flip_a_bit_of_an_output(path):
    content = bytearray(path.read_bytes())
    content[content.index(decay(X, 1.0, 1.0).tobytes()) + 9] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "match"),
    [
        (lambda path: path.write_text("a,b\n1,2\n"), "not a run store"),
        (lambda path: path.write_bytes(pickle.dumps([1])), "not a run store"),
        (lambda path: sql(path, "PRAGMA application_id = 0"), "not a run store"),
        (lambda path: sql(path, "PRAGMA user_version = 3"), "format 3, which is newer"),
        (lambda path: path.write_bytes(path.read_bytes()[:10000]), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:4096].ljust(path.stat().st_size, b"x")), "damaged"),
        (lambda path: sql(path, "DROP TABLE steps"), "damaged"),
        (lambda path: sql(path, "UPDATE runs SET theta = '[1'"), "damaged"),
        (flip_a_bit_of_an_output, "run 1 fails its checksum"),
    ],
)
def test_a_damaged_foreign_or_newer_file_is_left_untouched(store, spoil, match):
    spoil(store)
    with refused(store, match):
        Ledger([SIGNATURE], store).read()


def test_a_store_that_vanishes_or_is_replaced_is_noticed(store):
    ledger = Ledger([SIGNATURE], store)
    store.unlink()
    with pytest.raises(ac.StoreError, match="still there"):
        ledger.read()
    Ledger([SIGNATURE], store)
    with pytest.raises(ac.StoreError, match="replaced"):
        ledger.read()
    with pytest.raises(ac.StoreError, match="cannot be opened"):
        Ledger([SIGNATURE], store.parent)


def test_a_read_only_store_can_be_read_but_spends_no_run(store):
    store.chmod(0o444)
    fn = Counted()
    cal = calibration(fn, store=store)
    with refused(store, "read-only"):
        cal.run(8, **QUIET)
    assert not fn.calls
    assert_right(cal.run(3, **QUIET), 3)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def connect_to_full_disk(path):
        db = connect(path)
        db.execute("PRAGMA max_page_count = 1")  # No more than it has: SQLite then reports a full disk.
        return db

    def fn(x, a, b):
        calls.append(a)
        if a == 2:
            monkeypatch.setattr(database, "_connect", lambda p: (connect_to_full_disk if p == store else connect)(p))
        return np.full(5000, a)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    connect, calls, store = database._connect, [], tmp_path / "runs.db"
    signature = replace(SIGNATURE, shape=(5000,))
    ledger = asked([1.0, 2.0, 3.0], store, signature)
    with pytest.raises(ac.StoreError, match="disk is full"):
        carry_out(fn, ledger)
    assert Ledger([signature], store).read().tally == "1 ok, 2 pending"
    assert Ledger([signature], ledger.rescue()).read().tally == "2 ok, 1 pending"
    monkeypatch.undo()
    assert [run.output[0] for run in carry_out(fn, ledger)] == calls == [1, 2, 3]


def test_a_write_that_the_system_cuts_short_loses_nothing(tmp_path):
    code = """
from dataclasses import replace
signature = replace(SIGNATURE, shape=(5000,))
carry_out(lambda x, a, b: np.full(5000, a), asked(range(9), sys.argv[1], signature))
"""
    resource = pytest.importorskip("resource")
    limit = functools.partial(resource.setrlimit, resource.RLIMIT_FSIZE, (146_000, 146_000))
    driver = python(code, store := tmp_path / "runs.db", preexec_fn=limit, stderr=subprocess.PIPE)
    assert "cannot be written" in driver.communicate()[1]
    runs = Ledger([replace(SIGNATURE, shape=(5000,))], store).read().runs
    assert [run.output[-1] for run in runs if run.finished] == [0, 1, 2]  # The last one waited in a file of its own.


def test_a_kill_during_the_commit_does_not_lose_the_run(tmp_path):
    code = """
Ledger._end = lambda *_: psutil.Process().kill()
carry_out(decay, asked([1.0, 2.0], sys.argv[1]))
"""
    store = tmp_path / "runs.db"
    assert python(code, store).wait() == (15 if WINDOWS else -9)
    (spooled,) = tmp_path.glob("runs.db-*-0")
    spooled.with_name(spooled.name[:-1] + "1").write_bytes(spooled.read_bytes()[:-8])  # As if cut short.
    fn = Counted()
    runs = carry_out(fn, Ledger([SIGNATURE], store))
    assert fn.calls == [(2.0, 1.0)]
    np.testing.assert_array_equal(runs[0].output, decay(X, 1.0, 1.0))
    assert list(tmp_path.iterdir()) == [store]


def test_jobs_answer_from_many_processes_at_once(tmp_path):
    code = """
from pymc_adaptcal.spec.outcome import Outcome
ledger = Ledger([SIGNATURE], sys.argv[1])
for run in np.random.default_rng(int(sys.argv[2])).permutation(ledger.read().runs):
    ledger.answer(run, Outcome("ok", decay(X, **run.params)))
"""
    cal = calibration(None, store=(store := tmp_path / "runs.db"), initial=20)
    cal.ask(20)
    assert [job.wait() for job in [python(code, store, seed) for seed in range(4)]] == [0] * 4
    assert_right(cal, 20)


def test_two_calibrations_never_hand_out_the_same_run(tmp_path):
    first, second = (calibration(None, store=tmp_path / "runs.db") for _ in range(2))
    runs = first.ask(2) + second.ask(2) + first.ask(1)
    assert [run.id for run in runs] == list(range(5))
    assert len({run.theta.tobytes() for run in runs}) == 5
    second.fail(0, "diverged")
    first.cancel(runs[2])
    assert first.pending == second.pending == [runs[1], *runs[3:]]


def test_a_step_that_another_process_made_first_is_planned_again(tmp_path, monkeypatch):
    def overtaken(*args):
        monkeypatch.undo()
        theirs.extend(second.ask(2))
        return Ledger.append(*args)

    first, second = (calibration(None, store=tmp_path / "runs.db") for _ in range(2))
    theirs = []
    monkeypatch.setattr(Ledger, "append", overtaken)
    ours = first.ask(2)
    assert first.pending == theirs + ours
    assert len({run.theta.tobytes() for run in theirs + ours}) == 4


def test_the_runs_of_a_living_loop_are_not_taken_over(tmp_path):
    code = "asked([1.0], sys.argv[1]); print(flush=True); input()"
    with python(code, store := tmp_path / "runs.db", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert carry_out(decay, Ledger([SIGNATURE], store))[0].status == "pending"
        other.kill()
    assert carry_out(decay, Ledger([SIGNATURE], store))[0].status == "ok"


@pytest.mark.slow
@posix_only("shell for the study's program")
def test_kills_at_random_moments_change_nothing():
    # A function's result is exposed for some microseconds after it returns. A program's never is.
    command = [sys.executable, ROOT / "benchmarks/kills.py", "--kills", "5", "--only", "program"]
    study = subprocess.run(command, capture_output=True)
    assert study.returncode == 0, study.stdout + study.stderr
