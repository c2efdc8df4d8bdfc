"""One repeated run decides whether a simulator that looks changed may go on from the stored runs."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal import provenance
from pymc_adaptcal.report.earlier_runs import read_runs
from pymc_adaptcal.spec.signature import Level
from pymc_adaptcal.store.store import Store
from tests import toy
from tests.store import released
from tests.store.fakes import loop_of, run
from tests.store.studies import PLAIN, unpacked


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(provenance, "_ORIGINS", {})
    return tmp_path / "runs.db"


def solver(dose=3, note="", body="a * DOSE * np.ones(3)", **variables):
    """As a script that is started anew defines it. `fn.__globals__["calls"]` lists its calls."""
    namespace = {"np": np, "DOSE": dose, "NOTE": note, "calls": [], **variables}
    exec(f"def fn(x=None, *, a, seed=None):\n    calls.append(a), NOTE\n    return {body}", namespace)
    return namespace["fn"]


def calls(fn):
    return fn.__globals__["calls"]


def doubts(loop):
    return [doubt.message for doubt in loop.simulators.doubts(loop.ledger.read())]


def resumed(store, fn, budget, signature=PLAIN, **options):
    """The number of runs after one more start of the script, and the doubts."""
    loop = loop_of((signature, fn), store=store, **options)
    return len(run(loop, budget).runs), doubts(loop)


@pytest.mark.parametrize("budget", [5, 7])
def test_a_harmless_change_costs_one_run_once_and_leaves_no_trace(store, budget):
    resumed(store, solver(), 5)
    for repeats in (1, 0):
        assert resumed(store, fn := solver(note="other"), budget) == (budget, [])
        assert len(calls(fn)) == repeats * (1 + budget - 5)
    assert [r.theta[0] for r in Store(store).runs] == list(range(1, budget + 1))


@pytest.mark.parametrize("budget", [5, 7])
def test_other_outputs_stop_the_loop_until_the_change_is_undone(store, budget):
    resumed(store, solver(), 5)
    before = Store(store).runs
    for repeats in (1, 0):
        count, (doubt,) = resumed(store, fn := solver(dose=40), budget)
        assert (count, len(calls(fn))) == (5, repeats)
        assert (
            "changed since it made 5 runs (0, 1, 2, 3, 4), in `DOSE`. Run 1 gave 6 where its repeat gives 80" in doubt
        )
    assert Store(store).runs == before
    assert resumed(store, fn := solver(), 7) == (7, [])
    assert calls(fn) == [6, 7]


def test_until_a_run_has_decided_the_result_is_in_doubt(store):
    resumed(store, solver(), 3)
    loop = loop_of((PLAIN, fn := solver(note="other")), store=store)
    assert "in `NOTE`. Call `run`" in doubts(loop)[0]
    assert (loop.simulators.doubts(loop.ledger.read(), early=True), calls(fn)) == ([], [])


def test_a_simulator_s_own_state_is_no_change_but_the_user_s_edit_is(store):
    loop = loop_of((PLAIN, fn := solver()), store=store)
    for budget in (1, 2):
        run(loop, budget)
    assert resumed(store, fn, 3) == resumed(store, solver(), 3) == (3, [])
    assert calls(fn) == [1, 2, 3]
    fn.__globals__["DOSE"] = 40
    assert len(run(loop, 4).runs) == 3
    assert "`DOSE`" in doubts(loop)[0]


def test_a_change_after_a_loop_was_left_is_not_its_own_state(store):
    loop = loop_of((PLAIN, fn := solver()), store=store)
    next(steps := loop.steps(5, None, toy.Execution(), False))
    fn.__globals__["DOSE"] = 40
    steps.close()
    assert len(run(loop, 5).runs) == 1


@pytest.mark.parametrize(
    ("body", "repeats", "same"),
    [
        ("np.round(a * DOSE * np.ones(3) / 7, 6) * 7", 1, True),
        ("a * DOSE * np.ones(3) * 1.001", 2, False),
        ("a * DOSE + np.array([0, 0, 0.01])", 2, False),
        ("a * DOSE + rng.normal(0, 0.01, 3)", 2, True),
        ("a * DOSE + rng.normal(0.5, 0.01, 3)", 2, False),
    ],
)
def test_rounding_and_a_solver_s_noise_are_told_from_a_small_change(store, body, repeats, same):
    resumed(store, solver(), 6)
    fn = solver(body=body, rng=np.random.default_rng(0))
    assert (not resumed(store, fn, 6)[1], len(calls(fn))) == (same, repeats)


def test_a_large_offset_hides_no_change(store):
    resumed(store, solver(body="1e6 + a * DOSE * np.ones(3)"), 5)
    assert resumed(store, solver(3.1, body="1e6 + a * DOSE * np.ones(3)"), 5)[1]


@pytest.mark.parametrize(("dose", "same"), [(3, True), (4, False)])
def test_a_stochastic_run_is_repeated_with_its_seed(store, dose, same):
    signature, body = replace(PLAIN, stochastic=True), "np.random.default_rng(seed).normal(a, DOSE, 3)"
    resumed(store, solver(body=body), 4, signature)
    assert bool(resumed(store, solver(dose, "other", body), 4, signature)[1]) != same


def test_each_level_answers_for_itself_and_a_new_version_retires_the_coarse_runs(store):
    signature = replace(PLAIN, coarse=Level(0.5))
    resumed(store, {"fine": solver(), "coarse": solver(2)}, 3, signature)
    levels = {"fine": solver(), "coarse": solver(20)}
    count, (doubt,) = resumed(store, levels, 6, signature)
    assert (count, calls(levels["fine"]), len(calls(levels["coarse"]))) == (4, [], 1)
    assert doubt.startswith("The coarse model has changed") and "`version`" in doubt
    assert resumed(store, levels, 6, replace(signature, coarse=Level(0.5, "2"))) == (6, [])


def test_an_object_inside_x_counts_also_without_the_function(store):
    class Site:
        def __init__(self, depth):
            self.depth = depth

    def at(depth):
        return replace(PLAIN, x=SimpleNamespace(sites=[Site(depth)]))

    body = "a * x.sites[0].depth * np.ones(3)"
    resumed(store, solver(body=body), 3, at(1))
    assert not doubts(loop_of((at(1), None), store=store))
    assert "in `x`" in doubts(loop_of((at(9), None), store=store))[0]
    assert "its repeat gives" in resumed(store, solver(body=body), 3, at(9))[1][0]


def test_an_input_file_counts_but_not_a_log_or_a_scratch_file(store, tmp_path):
    def note(a):
        with open(log, "a") as file:
            file.write(f"{a}\n")
        scratch.write_text(str(a))

    def started():
        return solver(body="write(a) or a * np.loadtxt(TABLE)", TABLE=table, write=note)

    table, log, scratch = (tmp_path / name for name in ("table.txt", "log", "scratch"))
    table.write_text("1 2 3")
    for budget in (1, 2, 3):
        assert resumed(store, started(), budget) == (budget, [])
    assert log.read_text().split() == ["1.0", "2.0", "3.0"]
    table.write_text("1 2 30")
    assert "in the file table.txt. Run" in resumed(store, started(), 4)[1][0]


def test_a_log_is_no_change_after_a_kill_either(store, tmp_path, monkeypatch):
    monkeypatch.setattr(provenance.Provenance, "note_own_state", lambda self: None)
    (log := tmp_path / "log").write_text("start\n")
    for budget in (1, 2):
        resumed(store, solver(body="np.full(3, LOG.write_text(LOG.read_text() + 'run'))", LOG=log), budget)
    assert log.read_text() == "start\nrunrun"


def test_a_repeat_that_fails_decides_nothing_and_is_tried_again(store):
    resumed(store, solver(), 3)
    for _ in range(2):
        (doubt,) = resumed(store, fn := solver(body="1 / 0"), 3)[1]
        assert "could not be repeated: ZeroDivisionError" in doubt
        assert len(calls(fn)) == 1


def test_a_repeat_keeps_to_the_present_bounds(store):
    resumed(store, solver(), 5)
    assert resumed(store, fn := solver(note="other"), 5, limits={"y": (np.array([4.5]), np.array([9.0]))}) == (5, [])
    assert calls(fn) == [5]


def test_a_read_only_store_is_checked_all_the_same(store):
    resumed(store, solver(), 3)
    store.chmod(0o444)
    assert resumed(store, solver(note="other"), 3) == (3, [])
    assert resumed(store, solver(40), 3)[1]


def test_the_doubt_follows_the_runs_to_another_calibration(store):
    def exported(fn):
        history = run(loop := loop_of((PLAIN, fn), store=store), 2)
        return loop.simulators.design(history)

    sound, doubted = exported(solver()), exported(solver(40))
    for fn, table, expected in [
        (solver(40), doubted, True),
        (None, doubted, True),
        (solver(), doubted, False),
        (solver(40), sound, True),
        (lambda a: a, sound, False),
        (solver(40), doubted.drop_vars("code"), False),
    ]:
        new = loop_of((PLAIN, fn))
        new.ledger.add(*read_runs(table, PLAIN, new.ledger.identities["y"]))
        assert bool(doubts(new)) == expected


@pytest.mark.parametrize("scale", [1, 2])
def test_a_store_of_an_earlier_release_is_checked_by_one_run(tmp_path, monkeypatch, scale):
    """Its digest of the source is unchanged, and knows nothing of a global."""
    monkeypatch.setattr(released, "np", SimpleNamespace(**vars(np) | {"exp": lambda t: scale * np.exp(t)}))
    signature = replace(PLAIN, parameters={"a": (), "b": (2,)}, shape=(5,), x=released.X)
    loop = loop_of((signature, released.decay), store=unpacked("whole", tmp_path))
    assert not doubts(loop)
    assert len(run(loop, 12).runs) == 12
    assert bool(doubts(loop)) == (scale == 2)


def test_ask_and_tell_accuse_no_counter_and_warn_of_an_edit(store):
    cal = toy.calibration(fn := toy.Counted(), store=store)
    with warnings.catch_warnings(action="error", category=ac.CalibrationWarning):
        for answer in (cal.tell, Store(store).tell, cal.fail, cal.tell):
            (asked,) = cal.ask()
            answer(asked, fn(asked.x, **asked.params))
    fn.fn = lambda x, a, b: 9 * toy.decay(x, a, b)
    with pytest.warns(ac.CalibrationWarning, match="Call `run`"):
        cal.ask()
    with pytest.warns(ac.CalibrationWarning, match="makes no more runs"):
        assert cal.run(9, progressbar=False).runs.sizes["run"] == 5


def test_an_edit_between_steps_is_noticed_and_a_counter_is_not():
    def doubted():
        return "changed_simulator" in [doubt.code for doubt in ac.summary(cal).doubts]

    cal = toy.calibration(fn := toy.Counted())
    list(cal.steps(5, progressbar=False))
    assert not doubted()
    for _ in cal.steps(7, progressbar=False):
        fn.fn = lambda x, a, b: 1.1 * toy.decay(x, a, b)
    assert doubted()
    assert len(fn.calls) == 7
