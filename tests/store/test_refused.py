"""A run that is refused for its labels is used later, without being made again."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pymc_adaptcal.errors import SimulatorError, StoreError
from pymc_adaptcal.programs.command import Command
from pymc_adaptcal.spec.archive import archived_runs
from pymc_adaptcal.spec.outcome import judge
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.owner import ASKER
from pymc_adaptcal.store.store import Store
from tests.programs.scripts import LINES
from tests.store.fakes import loop_of, run

TIMES = np.array([1.0, 2, 3])
STRICT = Signature("y", {"a": ()}, (3,), dims=("time",), coords={"time": TIMES})
LENIENT = replace(STRICT, interpolate=True)


def solver(a):
    return pd.Series([0, 0.7 * a, 4 * a], [0, 0.7, 4])


def asked(signature, store, count=1):
    loop = loop_of((signature, None), store=store)
    return loop.ledger, loop.propose(loop.ledger.read(), count, None, ASKER)


def assert_right(runs, count):
    assert [one.status for one in runs] == ["ok"] * count
    np.testing.assert_allclose([one.output for one in runs], [one.theta * TIMES for one in runs])


@pytest.mark.parametrize("options", [{"batch_size": 2}, {"workers": 2}])
def test_the_loop_keeps_it(tmp_path, options):
    with pytest.raises(SimulatorError, match=r"(?s)\[0, 0.7, 4\].*\[1, 2, 3\].*interpolate=True"):
        run(loop_of((STRICT, solver), store=tmp_path / "r.db"), 10, **options)
    assert_right(Ledger([LENIENT], tmp_path / "r.db").read().runs, 2)
    assert_right(Store(tmp_path / "r.db").runs, 2)


def test_without_a_store_it_is_rescued():
    loop = loop_of((STRICT, solver))
    with pytest.raises(SimulatorError):
        run(loop, 10)
    assert_right(Ledger([LENIENT], loop.ledger.rescue()).read().runs, 1)


def test_it_survives_a_kill_before_the_commit(tmp_path):
    ledger, (one,) = asked(STRICT, tmp_path / "r.db")
    ledger._spool.put(one.id, judge(solver(**one.params), ledger.expected_of(one)))
    assert_right(Ledger([LENIENT], tmp_path / "r.db").read().runs, 1)


def test_tell_raises_and_keeps_it(tmp_path):
    ledger, (first, *others) = asked(STRICT, tmp_path / "r.db", 3)
    with pytest.raises(ValueError, match="is kept in the store"):
        ledger.tell(first, solver(**first.params))
    with pytest.raises(ValueError, match="is kept in the store"):
        Store(ledger.path).tell_many((one, solver(**one.params), None) for one in others)
    assert len(Ledger([STRICT], ledger.path).read().pending) == 3
    assert_right(Ledger([LENIENT], ledger.path).read().runs, 3)


def test_the_user_can_mend_its_labels(tmp_path):
    with pytest.raises(SimulatorError):
        run(loop_of((STRICT, lambda a: pd.Series(a * TIMES, TIMES + 1)), store=tmp_path / "r.db"), 10)
    store = Store(tmp_path / "r.db")
    store.tell(0, store.returned(0).rename(lambda time: time - 1))
    assert_right(store.runs, 1)
    with pytest.raises(ValueError, match="was not refused"):
        store.returned(0)


def test_a_failure_that_is_not_of_its_labels_stands():
    ledger, (one,) = asked(STRICT, None)
    ledger.tell(one, pd.Series([1, np.nan, 3], TIMES))
    with pytest.raises(ValueError, match="different answer"):
        ledger.tell(one, TIMES)


def test_damage_to_it_is_noticed(tmp_path):
    ledger, (one,) = asked(STRICT, tmp_path / "r.db")
    ledger.tell(one, pd.Series([1.0], [1.0]))
    with closing(sqlite3.connect(ledger.path)) as db, db:
        db.execute("UPDATE returned SET value = replace(value, '1.0', '2.0')")
    with pytest.raises(StoreError, match="checksum"):
        Store(ledger.path).returned(0)


@pytest.mark.parametrize(("file", "status"), [("stdout.txt", "ok"), ("old.csv", "failed")])
def test_a_program_s_is_kept_unless_it_came_with_the_deck(tmp_path, file, status):
    (deck := tmp_path / "deck").mkdir()
    (deck / "old.csv").write_text("time,y\n0,0\n4,7\n")
    args = [*LINES, "time,y", "0,0", "4,{{ a }}"]
    program = Command(args, parse=lambda folder: pd.read_csv(folder / file), deck=deck, keep="none")
    with pytest.raises(SimulatorError):
        run(loop_of((STRICT, program), store=tmp_path / "r.db"), 1)
    assert [one.status for one in Ledger([LENIENT], tmp_path / "r.db").read().runs] == [status]


def test_a_second_answer_may_not_bring_another_jacobian():
    ledger, (first, second) = asked(signature := replace(STRICT, jacobian=True), None, 2)
    for jacobian in (TIMES, TIMES, None):
        ledger.tell(first, (TIMES, jacobian))
    ledger.tell(second, (TIMES, None))
    for one, match in [(first, "a different Jacobian"), (second, "without a Jacobian")]:
        with pytest.raises(ValueError, match=match):
            ledger.tell(one, (TIMES, 2 * TIMES))
        with pytest.raises(ValueError, match=match):
            ledger.add(archived_runs(signature, one.params, [TIMES], jacobian=[2 * TIMES[:, None]]))
    assert ledger.read().runs[0].jacobian.ravel().tolist() == TIMES.tolist()
