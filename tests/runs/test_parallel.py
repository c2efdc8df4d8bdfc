"""Workers, executors and Dask."""

import multiprocessing
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import loky
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import pymc_adaptcal as ac
from pymc_adaptcal.execution.supervisor import kill_family
from pymc_adaptcal.store.ledger import Ledger
from tests.runs.toy import (
    SIGNATURE,
    X,
    asked,
    assert_right,
    calibration,
    carry_out,
    decay,
    is_gone,
    python,
    wait_until,
)

QUIET = {"progressbar": False}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def hanging(folder):
    """A simulator that, if a > 1, starts a child, notes both process ids as file names, and hangs."""

    def fn(x, a, b):
        if a > 1:
            child = subprocess.Popen(["sleep", "600"], start_new_session=True)
            (folder / f"{os.getpid()}.pid").touch()
            (folder / f"{child.pid}.pid").touch()
            child.wait()
        return x

    return fn


def all_gone(folder):
    return all(is_gone(path.stem) for path in folder.glob("*.pid"))


def test_one_worker_and_four_give_the_same_runs():
    def uneven(x, a, b):
        time.sleep(0.1 * a)
        return np.nan if b > 1.7 else a * np.exp(-b * x)

    one, four = (calibration(uneven).run(14, batch_size=4, workers=n, **QUIET).runs for n in (1, 4))
    assert one.drop_vars("seconds").identical(four.drop_vars("seconds"))
    assert set(one.status.values) == {"ok", "failed"}


def test_a_free_worker_gets_a_new_run_while_another_is_busy(tmp_path):
    def fn(x, a, b):
        try:
            (tmp_path / "slow").mkdir()
        except FileExistsError:
            (tmp_path / f"{a} {b}").touch()
        else:  # This run ends only after all the others, which a loop in batches would never make.
            wait_until(lambda: len(list(tmp_path.iterdir())) == 10)
        return decay(x, a, b)

    assert_right(calibration(fn).run(10, workers=2, asynchronous=True, **QUIET), 10)


def test_leaving_an_asynchronous_loop_keeps_the_runs_under_way():
    started = []
    with ThreadPoolExecutor(3) as executor:
        cal = calibration(lambda x, a, b: started.append(a) or time.sleep(0.2 * a) or decay(x, a, b))
        for _ in cal.steps(20, executor=executor, batch_size=3, asynchronous=True, **QUIET):
            break
    assert_right(cal, len(started))


def test_a_crash_costs_only_its_own_run():
    def fn(x, a, b):
        if a == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        if a == 3:
            os._exit(7)
        time.sleep(0.2)
        return x

    runs = carry_out(fn, asked([1, 2, 3, 4, 5]), workers=2)
    assert [run.status for run in runs] == ["ok", "failed", "failed", "ok", "ok"]
    assert "crashed: SIGKILL" in runs[1].message
    assert "crashed: EXIT(7)" in runs[2].message


def test_a_timeout_ends_the_run_and_its_children_but_not_those_in_the_queue(tmp_path):
    runs = carry_out(hanging(tmp_path), asked([2.0, 1.0], None), timeout=3)
    assert [run.status for run in runs] == ["timeout", "ok"]
    assert "3 s" in runs[0].message
    assert len(list(tmp_path.glob("*.pid"))) == 2
    wait_until(lambda: all_gone(tmp_path))


def test_a_worker_is_killed_before_it_can_see_its_children_die(monkeypatch):
    order, kill = [], psutil.Process.kill
    monkeypatch.setattr(psutil.Process, "kill", lambda process: order.append(process.pid) or kill(process))
    with subprocess.Popen(["sh", "-c", "sleep 600 & " * 20 + "wait"], start_new_session=True) as leader:
        wait_until(lambda: len(psutil.Process(leader.pid).children()) == 20)
        kill_family(leader.pid)
    assert (order[0], len(order)) == (leader.pid, 21)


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


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_driver_that_is_stopped_keeps_its_runs_and_leaves_no_process(tmp_path, number):
    code = """
import signal, cloudpickle
signal.signal(signal.SIGINT, signal.default_int_handler)
folder = Path(sys.argv[1])
carry_out(cloudpickle.loads((folder / "fn").read_bytes()), asked([0, 1, 2, 3, 4], folder / "runs.db"), workers=2)
"""
    (tmp_path / "fn").write_bytes(cloudpickle.dumps(hanging(tmp_path)))
    with python(code, tmp_path, start_new_session=True, stderr=subprocess.DEVNULL) as driver:
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 4)
        os.killpg(driver.pid, number)  # As a terminal sends Ctrl-C.
    assert driver.returncode == -number
    wait_until(lambda: all_gone(tmp_path))
    assert Ledger(SIGNATURE, tmp_path / "runs.db").read().tally == "2 ok, 3 pending"


def test_a_standard_process_pool_takes_lambdas_and_stays_open():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        runs = carry_out(lambda x, a, b: x / a if a else 1 / 0, asked([0.0, 2.0]), executor=pool, batch_size=2)
        assert pool.submit(abs, -1).result() == 1
    assert "ZeroDivisionError" in runs[0].message
    np.testing.assert_array_equal(runs[1].output, X / 2)
    with pytest.raises(RuntimeError, match="takes no more runs"):
        carry_out(decay, ledger := asked([1.0]), executor=pool, batch_size=2)
    assert ledger.read().tally == "1 pending"


def test_dask_finishes_although_a_worker_is_killed(client, tmp_path):
    def fn(x, a, b):
        (tmp_path / f"{a} {b}").touch()
        if len(list(tmp_path.iterdir())) >= 7:
            try:
                (tmp_path / "killed").mkdir()
            except FileExistsError:
                return decay(x, a, b)
            os.kill(os.getpid(), signal.SIGKILL)
        return decay(x, a, b)

    assert_right(calibration(fn).run(10, executor=client, batch_size=2, asynchronous=True, **QUIET), 10)
    assert (tmp_path / "killed").exists()


def test_dask_keeps_a_timeout(client, tmp_path):
    runs = carry_out(hanging(tmp_path), asked([2.0, 1.0]), executor=client, batch_size=2, timeout=3)
    assert [run.status for run in runs] == ["timeout", "ok"]
    wait_until(lambda: all_gone(tmp_path))


def test_dask_makes_a_retry_anew(client, tmp_path):
    def fn(x, a, b):
        if not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            raise OSError("no licence")
        return x

    (run,) = carry_out(fn, asked([1.0]), executor=client, batch_size=1, retries=1)
    assert (run.status, run.attempts) == ("ok", 2)


def test_dask_runs_a_command_and_launches_it_again_if_its_job_is_ended(client, tmp_path):
    script = f"mkdir {tmp_path}/ended && kill $PPID && sleep 600; echo $0 $1 0 0 0"
    command = ac.Command(["sh", "-c", script, "{{ a }}", "{{ b }}"], parse=lambda d: np.loadtxt(d / "stdout.txt"))
    runs = carry_out(command, asked([2.0, 3.0], tmp_path / "runs.db"), executor=client, batch_size=2, timeout=300)
    assert [(run.output[0], run.attempts) for run in runs] == [(2, 1), (3, 1)]
    assert len(list((tmp_path / "runs.db.runs").iterdir())) == 2
