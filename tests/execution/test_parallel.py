"""Local workers and the standard executors."""

import multiprocessing
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import cloudpickle
import loky
import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info

from pymc_adaptcal.execution import dispatch, supervisor, workers
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.spec.outcome import Job
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.spec.signature import Level
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.owner import this_process
from pymc_adaptcal.system import WINDOWS
from tests.rig import (
    SIGNATURE,
    SLEEP,
    X,
    all_gone,
    asked,
    carry_out,
    decay,
    driver,
    hanging,
    is_gone,
    opened,
    posix_only,
    stop,
    wait_until,
)


def test_a_crash_costs_only_its_own_run():
    def fn(x, a, b):
        if a == 2:
            os._exit(0xC0000005 - 2**32) if WINDOWS else os.kill(os.getpid(), signal.SIGABRT)
        if a == 3:
            os._exit(7)
        time.sleep(0.2)
        return x

    runs = carry_out(fn, asked([1, 2, 3, 4]), workers=2)
    assert [run.status for run in runs] == ["ok", "failed", "failed", "ok"]
    assert ("access violation" if WINDOWS else "crashed: SIGABRT") in runs[1].message
    assert ("exit code 7" if WINDOWS else "crashed: EXIT(7)") in runs[2].message


def test_a_lost_worker_costs_nothing_unless_its_run_kills_it_every_time(tmp_path, monkeypatch):
    def fn(x, a, b):
        if a == 2 or not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            psutil.Process().kill()
        return x

    monkeypatch.setattr(dispatch, "MAX_LAUNCHES", 2)
    monkeypatch.setattr(dispatch, "_SIGNAL_LAG", 0)
    runs = carry_out(fn, asked([1, 2]), timeout=600)
    assert [(run.status, run.attempts) for run in runs] == [("ok", 1), ("failed", 1)]
    assert ("exit code 15" if WINDOWS else "crashed: SIGKILL") in runs[1].message


@pytest.mark.slow
def test_a_timeout_ends_the_run_and_its_children_but_not_those_in_the_queue(tmp_path):
    runs = carry_out(hanging(tmp_path), asked([2.0, 1.0], None), timeout=1)
    assert [run.status for run in runs] == ["timeout", "ok"]
    assert "1 s" in runs[0].message
    assert len(list(tmp_path.glob("*.pid"))) == 2
    assert all_gone(tmp_path)


@posix_only("signal that asks a process to end")
def test_a_family_is_asked_to_end_and_then_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "GRACE", 0.5)
    polite = f"sh -c 'trap \"touch {tmp_path}/asked; exit\" TERM; sleep 600 & wait' &"
    with subprocess.Popen(["sh", "-c", f"{polite} trap '' TERM; sleep 600 & wait"], start_new_session=True) as shell:
        leader = psutil.Process(shell.pid)
        wait_until(lambda: len(leader.children(recursive=True)) == 3)
        family = leader.children(recursive=True)
        supervisor.end_family(leader)
    assert (shell.returncode, (tmp_path / "asked").exists()) == (-signal.SIGKILL, True)
    wait_until(lambda: all(is_gone(process.pid) for process in family))


def test_a_crash_takes_the_workers_children_along(tmp_path):
    def fn(x, a, b):
        (tmp_path / f"{subprocess.Popen(SLEEP).pid}.pid").touch()
        os._exit(7)

    assert carry_out(fn, asked([1.0]), workers=2)[0].status == "failed"
    assert len(list(tmp_path.glob("*.pid"))) == 1
    wait_until(lambda: all_gone(tmp_path))


def test_simulators_and_levels_share_one_pool():
    def maker(mark):
        return lambda x, **params: [mark, os.getpid(), params.get("seed", 0), 0, 0]

    first = replace(SIGNATURE, coarse=Level(0.1))
    second = replace(SIGNATURE, name="w", stochastic=True)
    ledger = Ledger([first, second])
    kinds = [(first, {}), (first, {"level": "coarse"}), (second, {"seed": 7})]
    runs = [new_run(signature, id, [1, 1], None, **kind) for id, (signature, kind) in enumerate(kinds)]
    ledger.append(ledger.read(), runs, {}, np.nan, None)
    functions = {"y": {"fine": maker(1), "coarse": maker(2)}, "w": {"fine": maker(3)}}
    with Execution(timeout=600).dispatcher(functions, ledger, 9) as dispatcher:
        dispatcher.submit(ledger.reclaim(9, this_process()))
        while len(dispatcher):
            dispatcher.collect()
    marks, pids, seeds = np.array([run.output[:3] for run in ledger.read().runs]).T
    assert (marks.tolist(), len(set(pids)), seeds.tolist()) == ([1, 2, 3], 1, [0, 0, 7])


def test_an_id_that_has_passed_to_another_process_is_left_alone():
    pool = workers.Pool({})
    with pool.worker() as worker, subprocess.Popen(SLEEP, start_new_session=True) as stranger:
        worker.attempt(workers.pickled(lambda: 1), Job(0, 1, None, {}), None)
        former = worker._process
        former.kill()
        wait_until(lambda: not former.is_running())
        # As if the system had given the worker's id to the stranger, which started at another time.
        worker._process = impostor = psutil.Process(stranger.pid)
        impostor._ident = (stranger.pid, impostor._ident[1] - 1.0)  # The real two can share a clock tick.
        worker.close(just_died=True)
        survived = stranger.poll() is None
        stranger.kill()
    assert survived


@pytest.mark.slow
def test_a_simulator_that_takes_much_memory_to_load_keeps_its_process():
    def load():
        ballast = np.ones(50_000_000)
        time.sleep(1.1)  # loky looks at a process's size once a second.
        return lambda x, a, b: x * 0 + os.getpid() * ballast[0]

    class Heavy:
        def __reduce__(self):
            return load, ()

    runs = carry_out(Heavy(), asked([1, 2, 3]), timeout=60)
    assert len({run.output[0] for run in runs}) == 1


def test_workers_share_the_cores(monkeypatch):
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, "8")
    (run,) = carry_out(lambda x, a, b: [max(p["num_threads"] for p in threadpool_info())] * 5, asked([1]), workers=2)
    assert run.output[0] == 1


def test_a_simulator_that_cannot_be_pickled_is_refused_before_any_run():
    lock, ledger = threading.Lock(), asked([1.0])
    with pytest.raises(TypeError, match="cannot be pickled"):
        carry_out(lambda x, a, b: lock and x, ledger, workers=2)
    with ThreadPoolExecutor(1) as threads:
        assert carry_out(lambda x, a, b: lock and x, ledger, executor=threads, batch_size=1)[0].status == "ok"


def test_a_simulator_that_a_worker_cannot_load_costs_no_run():
    class Unloadable:
        def __reduce__(self):
            return __import__, ("a_module_of_the_driver_alone",)

    ledger = asked([1.0])
    with pytest.raises(RuntimeError, match=r"could not load the simulator.*a_module_of_the_driver_alone"):
        carry_out(Unloadable(), ledger, workers=2)
    assert ledger.read().tally == "1 pending"


@pytest.mark.slow
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_a_driver_that_is_stopped_keeps_its_runs_and_leaves_no_process(tmp_path, how):
    code = """
import cloudpickle
carry_out(cloudpickle.loads((folder / "fn").read_bytes()), asked([0, 1, 2, 3, 4], folder / "runs.db"), workers=2)
"""
    (tmp_path / "fn").write_bytes(cloudpickle.dumps(hanging(tmp_path)))
    with driver(code, tmp_path) as process:
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 4)
        stop(process, tmp_path, how)
    assert process.returncode == {"ctrl-c": (-signal.SIGINT, 0xC000013A), "kill": (-9, 1)}[how][WINDOWS]
    wait_until(lambda: all_gone(tmp_path))
    assert opened(tmp_path / "runs.db").read().tally == "2 ok, 3 pending"


def test_a_standard_process_pool_takes_lambdas_and_stays_open():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        runs = carry_out(lambda x, a, b: x / a if a else 1 / 0, asked([0.0, 2.0]), executor=pool, batch_size=2)
        assert pool.submit(abs, -1).result() == 1
    assert "ZeroDivisionError" in runs[0].message
    np.testing.assert_array_equal(runs[1].output, X / 2)
    with pytest.raises(RuntimeError, match="takes no more runs"):
        carry_out(decay, ledger := asked([1.0]), executor=pool, batch_size=2)
    assert ledger.read().tally == "1 pending"


@pytest.mark.slow
def test_a_broken_process_pool_blames_no_run():
    ledger = asked([1.0, 2.0])
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.raises(RuntimeError, match=r"stays pending|takes no more runs"):
        carry_out(lambda x, a, b: psutil.Process().kill(), ledger, executor=pool, batch_size=2)
    assert ledger.read().tally == "2 pending"


@pytest.mark.slow
def test_a_process_pool_keeps_a_timeout_and_can_still_shut_down(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        runs = carry_out(hanging(tmp_path), asked([2.0, 1.0]), executor=pool, batch_size=1, timeout=1)
    assert [run.status for run in runs] == ["timeout", "ok"]
    assert all_gone(tmp_path)


def test_an_executor_whose_jobs_are_not_futures_is_refused():
    class Scheduler:
        """As submitit's executors."""

        def submit(self, fn, *args):
            return SimpleNamespace(done=lambda: False, cancel=lambda: None)

    with pytest.raises(TypeError, match=r"Scheduler are not futures.*dask-jobqueue"):
        Execution(executor=Scheduler(), batch_size=2)
    with ThreadPoolExecutor(1) as threads:
        (run,) = carry_out(decay, asked([1.0]), executor=SimpleNamespace(submit=threads.submit), batch_size=1)
    assert run.status == "ok"


def interrupted(fn, ledger, executor, started, error=KeyboardInterrupt):
    """Leave a loop by `error`, once `started` is set."""
    execution = Execution(executor=executor, batch_size=2)
    with pytest.raises(error), execution.dispatcher({"y": {"fine": fn}}, ledger, 9) as dispatcher:
        dispatcher.submit(ledger.reclaim(9, this_process()))
        started.wait()
        raise error


@pytest.mark.parametrize("error", [KeyboardInterrupt, GeneratorExit])
def test_a_failure_that_comes_with_ctrl_c_is_not_recorded(error):
    def fn(x, a, b):
        started.set()
        raise subprocess.CalledProcessError(-signal.SIGINT, "solver")

    started, ledger = threading.Event(), asked([1.0])
    with ThreadPoolExecutor(1) as threads:
        interrupted(fn, ledger, threads, started, error)
    assert ledger.read().tally == "1 pending"


@pytest.mark.parametrize("resumed", [False, True])
def test_a_run_that_ctrl_c_cannot_stop_is_kept_and_not_made_again(resumed):
    def fn(x, a, b):
        calls.append(a)
        started.set()
        go.wait()
        return x

    calls, started, go, ledger = [], threading.Event(), threading.Event(), asked([1.0])
    with ThreadPoolExecutor(2) as threads:
        interrupted(fn, ledger, threads, started)
        assert ledger.read().tally == "1 pending"
        threading.Timer(0.3 * resumed, go.set).start()
        if resumed:
            carry_out(fn, ledger)
    assert (calls, ledger.read().tally) == ([1.0], "1 ok")


def test_draining_keeps_the_run_under_way_and_leaves_the_queue_pending():
    started, go, ledger = threading.Event(), threading.Event(), asked([1.0, 2.0, 3.0])
    functions = {"y": {"fine": lambda x, a, b: started.set() or (go.wait() and x)}}
    threads = ThreadPoolExecutor(1)
    with threads, Execution(executor=threads, batch_size=1).dispatcher(functions, ledger, 9) as dispatcher:
        dispatcher.submit(ledger.reclaim(9, this_process()))
        started.wait()
        dispatcher.drain()
        go.set()
        assert (len(dispatcher), len(dispatcher.collect()), len(dispatcher)) == (1, 1, 0)
    assert ledger.read().tally == "1 ok, 2 pending"
