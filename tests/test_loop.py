"""The loop and the store with several simulators, levels, seeds and members."""

import threading
from dataclasses import replace
from pathlib import PureWindowsPath

import numpy as np
import pytest
import xarray as xr

from pymc_adaptcal.errors import SimulatorError, StoreError
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.report.earlier_runs import designs_in, read_runs
from pymc_adaptcal.report.runs import joint_design, run_groups
from pymc_adaptcal.spec.outcome import Outcome
from pymc_adaptcal.spec.run import VERIFICATION, Request
from pymc_adaptcal.spec.signature import Level, Members
from pymc_adaptcal.store import database
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.owner import ASKER
from pymc_adaptcal.store.store import Store
from tests.store.fakes import loop_of, run
from tests.store.studies import LEVELS, PEOPLE, PLAIN, fine, plain, study
from tests.toy import wait_until


def test_simulators_share_one_budget_and_one_sequence_of_ids(tmp_path):
    history = run(study(store := tmp_path / "runs.db"), 4.6)
    made = [(r.id, r.simulator, r.level, r.seed, r.member, r.cost) for r in history.runs]
    assert made == [
        (0, "flow", "fine", None, None, 2),
        (1, "flow", "coarse", None, None, 0.25),
        (2, "pk", "fine", 102, 0, 1),
        (3, "flow", "coarse", None, None, 0.25),
        (4, "flow", "coarse", None, None, 0.25),
        (5, "flow", "coarse", None, None, 0.25),
        (6, "flow", "coarse", None, None, 0.25),
        (7, "flow", "coarse", None, None, 0.25),
    ]
    for runs in (history.runs, study(store).ledger.read().runs, Store(store).runs):
        assert runs == history.runs
        assert (runs[0].jacobian.tolist(), runs[1].jacobian, runs[2].params) == ([[1], [2]], None, {"k": 3, "dose": 10})
        np.testing.assert_array_equal(runs[2].output, [30, np.nan, 102])
    assert study(store).ledger.read().memory == {"asked": 8}


def test_rounding_does_not_take_the_last_run():
    assert len(run(loop_of((replace(PLAIN, cost=0.1), plain)), 0.3).runs) == 3
    assert len(run(loop_of((replace(PLAIN, cost=1 / 3), plain)), 2).runs) == 6


def test_the_loop_ends_when_nothing_is_proposed():
    loop = loop_of((PLAIN, plain))
    run(loop, 2)
    loop.planner.turns = []
    assert len(run(loop, 5).runs) == 2


def test_another_coarse_model_keeps_the_fine_runs(tmp_path):
    run(study(store := tmp_path / "runs.db"), 3.25)
    history = study(store, replace(LEVELS, coarse=Level(0.25, "c2"))).ledger.read()
    assert ([r.id for r in history.runs], history.spent, history.next_id) == ([0, 2], 3.25, 3)
    assert len(study(store).ledger.read().runs) == 3
    with pytest.raises(StoreError, match="version"):
        study(store, replace(LEVELS, version="2"))


def test_a_simulator_may_join_a_calibration_but_two_calibrations_do_not_merge(tmp_path):
    store, other = tmp_path / "runs.db", replace(PLAIN, name="w")
    run(loop_of((PLAIN, plain), store=store), 1)
    history = run(loop_of((PLAIN, plain), (other, plain), store=store), 2)
    assert [(r.id, r.simulator) for r in history.runs] == [(0, "y"), (1, "w")]
    assert [r.id for r in run(loop_of((PLAIN, plain), store=store), 2).runs] == [0, 2]
    run(loop_of((replace(PLAIN, name="v"), plain), store=store), 1)
    with pytest.raises(StoreError, match="separate calibrations"):
        Ledger([PLAIN, replace(PLAIN, name="v")], store)


def test_more_members_keep_the_runs_and_reordered_coords_do_not(tmp_path):
    run(study(store := tmp_path / "runs.db"), 3.25)
    more = replace(PEOPLE, shape=(3, 3), members=Members(3, ("k",), {"dose": np.array([10, 20, 5])}))
    assert len(Ledger([more], store).read().runs) == 1
    labelled = replace(PLAIN, dims=("q",), coords={"q": ("u", "v", "w")})
    run(loop_of((labelled, plain), store=store), 1)
    Ledger([replace(labelled, coords={"q": ("p", "q", "r")})], store)
    with pytest.raises(StoreError, match="coords q in another order"):
        Ledger([replace(labelled, coords={"q": ("r", "q", "p")})], store)


def test_runs_go_through_their_groups_unchanged(tmp_path):
    loop = study()
    history, ledger = run(loop, 6.5), loop.ledger
    arguments = [LEVELS, PEOPLE], ledger.identities, history, loop.simulators.provenance.exported(history)
    xr.DataTree.from_dict(run_groups(*arguments)).to_netcdf(tmp_path / "result.nc")
    result = xr.open_datatree(tmp_path / "result.nc").load()
    assert result["design_pk"].x.sel(known="dose").values.tolist() == [10, 20]
    assert result["design_pk"].output_t.values.tolist() == [102, 105]
    for source in (result, joint_design(*arguments)):
        for name, design in designs_in(source).items():
            runs, codes = read_runs(design, ledger.signatures[name], ledger.identities[name])
            ours = [r for r in history.runs if r.simulator == name]
            assert [replace(r, id=our.id) for r, our in zip(runs, ours, strict=True)] == ours
            np.testing.assert_equal([r.jacobian for r in runs], [r.jacobian for r in ours])
            assert {r.code for r in runs} <= codes.keys()


def test_verification_costs_nothing():
    loop = loop_of((PLAIN, plain))
    run(loop, 2)
    requests = [Request("y", np.array([a]), np.empty(0), VERIFICATION) for a in (7.0, 8.0)]
    assert [r.output[0] for r in loop.simulators.make(requests, Execution())] == [7, 8]
    assert loop.ledger.read().memory == {"asked": 2}
    assert len(run(loop, 3).runs) == 5


def test_a_stop_keeps_the_run_under_way_and_spares_later_loops(tmp_path):
    def stopping(a):
        if a == 2:
            Store(store).stop()
        return plain(a)

    loop = loop_of((PLAIN, stopping), store=(store := tmp_path / "runs.db"), start=4)
    assert run(loop, 6).tally == "2 ok, 2 pending"
    assert run(loop, 6).tally == "6 ok"


def test_two_loops_in_one_process_repeat_no_run(tmp_path):
    def gated(a):
        calls.append(a)
        gate.wait(60 if a == 1 else 0)
        return plain(a)

    calls, gate, store = [], threading.Event(), tmp_path / "runs.db"
    first = threading.Thread(target=run, args=(loop_of((PLAIN, gated), store=store, start=3), 3))
    first.start()
    wait_until(lambda: calls)
    assert Store(store).status()[0].running
    run(loop_of((PLAIN, gated), store=store), 4)
    gate.set()
    first.join()
    assert sorted(calls) == [1, 2, 3, 4]


def test_pending_runs_outside_new_bounds_are_cancelled(tmp_path):
    loop = loop_of((PLAIN, plain), store=(store := tmp_path / "runs.db"))
    loop.propose(loop.ledger.read(), 2, None, ASKER)
    loop.propose(loop.ledger.read(), 2, None, "gone:1:0")
    bounded = loop_of((PLAIN, plain), store=store, limits={"y": (np.array([1.5]), np.array([3.5]))})
    assert [r.status for r in run(bounded, 2).runs] == ["cancelled", "pending", "ok", "cancelled"]


@pytest.mark.parametrize("first", [[1.0, 2.0], [], None, [1e200] * 3])
def test_a_short_first_run_fails_alone_but_not_run_after_run(first):
    assert run(loop_of((PLAIN, lambda a: first if a == 1 else plain(a))), 6).tally == "1 failed, 5 ok"
    loop = loop_of((PLAIN, lambda a: first))
    with pytest.raises(SimulatorError, match=r"shape|None|too large"):
        run(loop, 30)
    assert len(loop.ledger.read().runs) == 4


def test_a_broken_simulator_stops_the_loop_and_a_broken_coarse_model_does_not():
    with pytest.raises(SimulatorError, match="runs of 'w'"):
        run(loop_of((PLAIN, plain), (replace(PLAIN, name="w"), lambda a: np.ones(9))), 30)
    assert run(loop_of((LEVELS, {"fine": fine, "coarse": lambda a: 1 / 0})), 9).tally == "4 ok, 4 failed"


def test_an_outcome_beside_a_renamed_store_is_found_but_not_by_a_copy(tmp_path):
    loop = loop_of((LEVELS, {"fine": None, "coarse": None}), store=(store := tmp_path / "runs.db"))
    loop.propose(loop.ledger.read(), 1, None, "gone:1:0")
    loop.ledger._spool.put(0, Outcome("ok", np.ones(2), jacobian=np.full((2, 1), 3.0)))
    (copy := tmp_path / "copy.db").write_bytes(store.read_bytes())
    assert Ledger([LEVELS], copy).read().pending
    assert Ledger([LEVELS], store.rename(tmp_path / "new.db")).read().runs[0].jacobian.tolist() == [[3], [3]]


def test_a_windows_share_has_no_host_in_its_uri():
    assert database._uri(PureWindowsPath(r"\\server\share\a b.db")) == "file:////server/share/a%20b.db"
    assert database._uri(PureWindowsPath(r"C:\runs.db")) == "file:///C:/runs.db"


def test_runs_that_failed_for_want_of_partial_are_not_paid_for_again(tmp_path):
    def cut_off(a):
        return {1: [1.0], 2: [2, np.nan, 2], 3: [np.nan] * 3, 4: [4, np.inf, 4]}.get(a, plain(a))

    store = tmp_path / "runs.db"
    assert run(loop_of((PLAIN, cut_off), store=store), 5).tally == "4 failed, 1 ok"
    runs = Ledger([replace(PLAIN, partial=True)], store).read().runs
    np.testing.assert_equal([r.output for r in runs[:4]], [[1, np.nan, np.nan], [2, np.nan, 2], None, None])
    assert Store(store).status()[0].counts["y", "fine", "ok"] == 3
    assert Ledger([PLAIN], store).read().tally == "4 failed, 1 ok"


def test_a_pending_run_without_a_seed_is_not_given_to_a_stochastic_simulator(tmp_path):
    loop = loop_of((PLAIN, plain), store=(store := tmp_path / "runs.db"))
    loop.propose(loop.ledger.read(), 1, None, "gone:1:0")
    seeded = loop_of((replace(PLAIN, stochastic=True), lambda a, seed: plain(seed)), store=store)
    assert run(seeded, 1).tally == "1 cancelled, 1 ok"


def test_an_interrupted_or_repeated_verification_repeats_no_run():
    def interrupted(a):
        calls.append(a)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return plain(a)

    calls = []
    make = loop_of((PLAIN, interrupted)).simulators.make
    requests = [Request("y", np.array([a]), np.empty(0), VERIFICATION) for a in (7.0, 8.0, 7.0, 9.0)]
    with pytest.raises(KeyboardInterrupt):
        make(requests, Execution())
    for _ in range(2):
        assert [(r.id, r.output[0]) for r in make(requests, Execution())] == [(0, 7), (1, 8), (0, 7), (2, 9)]
    assert calls == [7, 8, 8, 9]
