"""The step-by-step interface."""

import logging
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_adaptcal as ac
from tests.toy import Counted, X, assert_right, calibration, decay, model, python

QUIET = {"progressbar": False}


@pytest.fixture(scope="module")
def finished():
    return calibration().run(9, **QUIET)


@pytest.fixture(scope="module")
def unused():
    """A calibration that no test may change, and its simulator."""
    fn = Counted()
    return calibration(fn), fn


def test_runs_lists_every_run(finished):
    assert_right(finished, 9)
    runs = finished.runs
    assert runs.run.values.tolist() == list(range(9))
    assert runs.parameter.values.tolist() == ["a", "b"]
    assert (runs.seconds >= 0).all()
    assert finished.pending == []
    assert "9 ok" in repr(finished)


def test_the_seed_decides_the_design(finished):
    np.testing.assert_array_equal(calibration().run(9, **QUIET).runs.theta, finished.runs.theta)
    assert not np.isin(calibration(random_seed=2).ask(6)[0].theta, finished.runs.theta).any()


def test_a_generator_is_a_seed():
    first, second = (calibration(random_seed=np.random.default_rng(5)).ask(2) for _ in range(2))
    assert first == second


def test_the_budget_is_cumulative(finished):
    fn = Counted()
    cal = calibration(fn)
    assert cal.run(7, **QUIET).run(7, **QUIET).run(3, **QUIET) is cal
    assert len(fn.calls) == 7
    np.testing.assert_array_equal(cal.run(9, **QUIET).runs.theta, finished.runs.theta)


def test_ask_and_tell_make_the_same_design_as_run(finished):
    cal = calibration(None)
    for _ in range(9):
        (run,) = cal.ask()
        cal.tell(run, decay(run.x, **run.params))
    np.testing.assert_array_equal(cal.runs.theta, finished.runs.theta)
    with pytest.raises(ValueError, match="fn=None"):
        cal.run(10)


def test_steps_can_be_left_and_taken_up_again(finished):
    cal, seen = calibration(), []
    for step in cal.steps(9, **QUIET):
        assert step.runs == cal.runs.sizes["run"]
        seen.append(step)
        if step.runs == 7:
            break
    emulator = cal.emulator
    before = emulator.predict({"a": 1.0, "b": 1.0})
    seen += cal.steps(9, **QUIET)
    assert [step.step for step in seen] == list(range(len(seen)))
    assert [step.runs for step in seen[-3:]] == [7, 8, 9]
    assert np.isfinite([[s.criterion, s.best_misfit, s.kl_estimate, s.stray_mass] for s in seen[1:]]).all()
    np.testing.assert_array_equal(cal.runs.theta, finished.runs.theta)
    assert cal.emulator is not emulator
    np.testing.assert_array_equal(emulator.predict({"a": 1.0, "b": 1.0}), before)


def test_tol_stops_early_and_stays_stopped(caplog):
    caplog.set_level(logging.INFO, "pymc_adaptcal")
    cal = calibration().run(60, tol=0.1, **QUIET)
    count = cal.runs.sizes["run"]
    assert count < 60
    assert f"Stopped after {count} runs" in caplog.text
    assert cal.run(60, tol=0.1, **QUIET).runs.sizes["run"] == count


def test_answers_come_in_any_order_and_only_once():
    cal = calibration(None)
    runs = cal.ask(3) + cal.ask(2)
    assert cal.pending == runs
    assert len({run.theta.tobytes() for run in runs}) == 5
    assert [type(value) for value in runs[0].params.values()] == [float, float]
    output = decay(X, **runs[3].params)
    cal.tell(3, output)
    cal.tell(runs[3], list(output))
    cal.fail(runs[1], OSError("no licence"))
    cal.fail(runs[1], "again")
    cal.cancel(runs[0])
    cal.cancel(runs[0])
    cal.tell(runs[4], np.nan)
    for second in (lambda: cal.tell(3, output + 1), lambda: cal.fail(3), lambda: cal.cancel(3)):
        with pytest.raises(ValueError, match="already ended"):
            second()
    with pytest.raises(ValueError, match="already ended"):
        cal.tell(1, output)
    with pytest.raises(ValueError, match=r"shape \(4,\).*\(5,\)"):
        cal.tell(2, output[:4])
    with pytest.raises(ValueError, match="never asked"):
        cal.tell(99, output)
    with pytest.raises(TypeError, match="Run or its id"):
        cal.tell("2", output)
    assert cal.runs.status.values.tolist() == ["cancelled", "failed", "pending", "ok", "failed"]
    assert cal.runs.message[1] == "OSError: no licence"
    assert cal.pending == [runs[2]]
    assert_right(cal, 1)
    with pytest.raises(ac.SimulatorError, match=r"(?s)1 of 3.*pending.*no licence"):
        cal.sample()
    cal.tell(0, decay(X, **runs[0].params))  # A cancelled job that ran after all is not wasted.
    assert_right(cal, 2)


def test_a_run_of_another_calibration_is_refused(finished):
    (foreign,) = calibration(random_seed=3).ask()
    with pytest.raises(ValueError, match="never asked"):
        finished.tell(foreign, X)


def test_what_the_budget_counts():
    fn = Counted()
    cal = calibration(fn).add_runs({"a": [0.5], "b": [0.5]}, [decay(X, 0.5, 0.5)])
    pending, failed, cancelled = cal.ask(3)
    cal.fail(failed, "diverged")
    cal.cancel(cancelled)
    cal.run(8, **QUIET)
    assert len(fn.calls) == 6
    assert cal.pending == [pending]


def test_the_simulator_cannot_spoil_the_records():
    buffer = np.empty(5)

    def careless(x, a, b):
        buffer[:] = decay(x, a, b)
        x[:] = 0
        return buffer

    assert_right(calibration(careless, initial=4).run(4, **QUIET), 4)


def test_add_runs_takes_mappings_tables_and_designs_once_each(finished):
    table = pd.DataFrame({"note": list("vwxyz"), "b": [0.2, 0.9, 1.5, 0.4, np.nan], "a": [1.0, 0.3, 1.9, 1.4, 1.0]})
    outputs = decay(X, table[["a"]].to_numpy(), table[["b"]].to_numpy())
    outputs[1, 2] = np.nan
    fn = Counted()
    cal = calibration(fn)
    assert cal.add_runs(table, pd.DataFrame(outputs)) is cal
    cal.add_runs({"a": list(table.a), "b": table.b.to_numpy()}, outputs).add_runs(table[:2], outputs[:2])
    cal.add_runs(table[:0], outputs[:0])
    assert cal.runs.status.values.tolist() == ["ok", "failed", "ok", "ok", "failed"]
    assert set(cal.runs.source.values) == {"added"}
    assert_right(cal.add_runs(finished.runs).add_runs(finished.runs).add_runs(cal.runs), 12)
    assert cal.runs.sizes["run"] == 14
    assert_right(cal.run(2, **QUIET), 14)
    assert len(fn.calls) == 2
    assert "initial" not in cal.runs.source  # The old runs take the place of the start.


def test_add_runs_with_sites_and_vectors():
    with pm.Model():
        y = ac.Simulator("y", None, [pm.Normal("c", shape=2)], x=[2.0, 1.0, 2.0], pointwise=True)
        pm.Normal("z", y, 0.1, observed=[1, 2, 3])
        cal = ac.Calibration()
    cal.add_runs({"c": [[1, 2]]}, [[20.0, 10.0, 20.0]])
    cal.add_runs(pd.DataFrame({"c[1]": [4, 6], "c[0]": [3, 5]}), [30.0, 40.0], x=[1.5, 3.0])
    assert cal.runs.theta.values.tolist() == [[1, 2], [1, 2], [3, 4], [5, 6]]
    assert cal.runs.x.values.tolist() == [1.0, 2.0, 1.5, 3.0]
    assert cal.runs.output.values.tolist() == [10, 20, 30, 40]
    (run,) = cal.ask()
    assert run.x in (1.0, 2.0)
    assert run.params["c"].shape == (2,)


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        (({"a": [1.0]}, [X]), ValueError, "lacks 'b'"),
        (({"a": [1, 2], "b": [1, 2, 3]}, [X, X]), ValueError, "different numbers"),
        (({"a": [1, 2], "b": [1, 2]}, [X]), ValueError, r"need \(2, 5\)"),
        (({"a": [1], "b": [1]}, [list("abcde")]), ValueError, "numbers"),
        (({"a": [1], "b": [1]}, [X], X + 1), ValueError, "its own x"),
        (([[1, 1]], [X]), TypeError, "must map"),
        (({"a": [1], "b": [1]},), TypeError, "params and outputs"),
    ],
)
def test_a_wrong_archive_adds_nothing(unused, arguments, error, match):
    with pytest.raises(error, match=match):
        unused[0].add_runs(*arguments)
    assert unused[0].runs.sizes["run"] == 0


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"budget": 0}, ValueError, "budget"),
        ({"budget": 7.5}, TypeError, "budget"),
        ({"budget": 10**9}, ValueError, "limit"),
        ({"tol": -1}, ValueError, "tol"),
        ({"workers": 0}, ValueError, "workers"),
        ({"workers": True}, TypeError, "workers"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"timeout": 0}, ValueError, "timeout"),
        ({"timeout": "1h"}, TypeError, "timeout"),
        ({"retries": -1}, ValueError, "retries"),
        ({"asynchronous": "yes"}, TypeError, "asynchronous"),
        ({"executor": ThreadPoolExecutor, "batch_size": 2}, TypeError, "executor"),
        ({"executor": ThreadPoolExecutor()}, ValueError, "batch_size"),
        ({"executor": ThreadPoolExecutor(), "batch_size": 2, "workers": 2}, ValueError, "not both"),
    ],
)
def test_wrong_options_cost_no_run(unused, options, error, match):
    cal, fn = unused
    for method in (cal.run, cal.steps):
        with pytest.raises(error, match=match):
            method(**{"budget": 8, **options})
    assert not fn.calls
    assert cal.runs.sizes["run"] == 0


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"budget": 1, "store": None}, ValueError),
        ({"strategy": "best"}, ValueError),
        ({"initial": 0}, ValueError),
        ({"initial_design": "grid"}, ValueError),
        ({"emulator": "gp"}, TypeError),
        ({"random_seed": 1.5}, TypeError),
        ({"store": 3}, TypeError),
        ({"sample_kwargs": 500}, TypeError),
    ],
)
def test_wrong_arguments_of_calibrate_leave_no_trace(tmp_path, options, error):
    fn = Counted()
    with pytest.raises(error, match=next(iter(options))):
        ac.calibrate(model=model(fn), **{"budget": 8, "store": tmp_path / "runs.db", **options})
    assert not fn.calls
    assert not list(tmp_path.iterdir())


def test_the_progress_bar_counts_runs_and_failures(capsys):
    fn = Counted(lambda x, a, b: np.nan if len(fn.calls) == 2 else decay(x, a, b))
    cal = calibration(fn).run(7, **QUIET)
    assert capsys.readouterr() == ("", "")
    cal.run(8)
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("Simulator runs", "8/8", "1 failed", "KL"))


def test_a_worker_does_not_import_pymc():
    code = """
fn = lambda x, a, b: [ac.Command and ac.UMBridge and name in sys.modules for name in HEAVY]
HEAVY = "pymc", "pytensor", "arviz", "scipy", "xarray"
import pymc_adaptcal.execution.remote
assert not any(fn(X, 1, 1))
sys.modules["pymc"] = sys  # A forked worker would inherit it.
print(carry_out(fn, asked([1.0]), workers=2)[0].output.tolist())
"""
    assert python(code, stdout=subprocess.PIPE).communicate()[0].strip() == str([0.0] * 5)


def test_coords_that_a_result_cannot_hold_or_save_are_named_before_any_run():
    def built(labels):
        with pm.Model(coords={"well": labels, "unused": [(1, 2)]}):
            y = ac.Simulator("y", None, [pm.Normal("a")], shape=2)
            pm.Normal("z", y, 0.1, observed=[1, 2], dims="well")
            return ac.Calibration()

    with pytest.raises(ValueError, match="'well' are tuples"):
        built(pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]))
    with pytest.warns(UserWarning, match=r"cannot save the coords of \['well'\]"):
        built(pd.period_range("2020", periods=2, freq="M"))


@pytest.mark.slow
def test_the_doubt_of_a_changed_simulator_reaches_the_summary():
    old = calibration(lambda x, a, b: decay(x, a, b)).run(6, **QUIET).runs
    cal = calibration(lambda x, a, b: x).add_runs(old)
    with pytest.warns(ac.CalibrationWarning) as caught:
        result = cal.sample(draws=20, tune=20, chains=1, **QUIET)
    assert any("has changed" in str(warning.message) for warning in caught)
    assert "has changed" in str(ac.summary(result))


def test_a_script_without_a_guard_is_not_run_again_by_its_processes(tmp_path):
    script = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pymc_adaptcal.script import refuse_second_start, script_hidden
refuse_second_start()
print("started", flush=True)
for hidden in (script_hidden(), nullcontext()):
    with hidden, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(pool.submit(abs, -1).result(), flush=True)
"""
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["started", "1"]
    assert "would repeat its runs" in done.stderr


@pytest.mark.slow
def test_several_simulators_are_asked_told_and_added_to(tmp_path):
    def answer(run):
        return {"c": decay(X, run.params["dose"], run.params["b"])} if run.simulator == "pk" else decay(X, **run.params)

    def opened(store=None):
        with pm.Model():
            a, b = pm.Uniform("a", 0, 2), pm.Uniform("b", 0, 2, shape=2)
            each, outputs = {"b": b, "dose": [1, 2]}, {"c": ac.Output(shape=(2, 5))}
            pk = ac.Simulator("pk", None, {}, x=X, each=each, outputs=outputs, cost=0.5)
            pm.Normal("u", pk["c"], 0.05, observed=[decay(X, 1, 0.7), decay(X, 2, 0.5)])
            y = ac.Simulator("y", None, {"a": a, "b": b[0]}, x=X, cost=2)
            pm.Normal("z", y, 0.05, observed=decay(X, 1.2, 0.7))
            return ac.Calibration(store=store, random_seed=1)

    cal = opened(tmp_path / "runs.db")
    runs = cal.ask(14)
    for run in runs:
        (cal if run.id % 2 else ac.Store(tmp_path / "runs.db")).tell(run.id, answer(run))
    with pytest.raises(ValueError, match="not of 'other'"):
        cal.cancel(0, simulator="other")
    with pytest.raises(ValueError, match=r"simulator must be one of \['pk', 'y'\]"):
        cal.add_runs({"a": 1, "b": 1}, X)
    with pytest.raises(ValueError, match="emulators"):
        _ = cal.emulator
    cal.add_runs({"b": [0.3], "dose": [2]}, {"c": [decay(X, 2, 0.3)]}, simulator="pk")
    assert cal.runs.simulator.values.tolist() == [run.simulator for run in runs] + ["pk"]
    assert set(cal.emulators) == {"pk", "y"}
    copied = opened().add_runs(cal.runs).runs
    assert copied.sizes["run"] == 15
    np.testing.assert_array_equal(copied.y_output.dropna("run"), [answer(r) for r in runs if r.simulator == "y"])
