"""Runs on a Dask cluster, on loopback."""

import ctypes
import multiprocessing
import os
import signal

import numpy as np
import psutil
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.execution import dispatch
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.store.owner import this_process
from tests.rig import all_gone, asked, carry_out, hanging, is_gone, posix_only, wait_until

pytestmark = [pytest.mark.slow, posix_only("sh or fork, which these tests use")]


@pytest.fixture(scope="module")
def client():
    """Its scheduler gives up on a task that has lost one worker."""
    import dask
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_simulator_that_holds_the_gil_leaves_its_worker_free_to_answer(client, tmp_path):
    def fn(x, a, b):
        (tmp_path / "started").touch()
        ctypes.PyDLL(None).system(f"until [ -e {tmp_path}/go ]; do sleep 0.05; done".encode())  # It keeps the GIL.
        return x

    ledger = asked([1.0])
    with Execution(executor=client, batch_size=1).dispatcher({"y": {"fine": fn}}, ledger, 9) as dispatcher:
        dispatcher.submit(ledger.reclaim(9, this_process()))
        wait_until((tmp_path / "started").exists)
        try:
            assert len(client.run(os.getpid, callback_timeout=60)) == 2
        finally:
            (tmp_path / "go").touch()
    assert ledger.read().tally == "1 ok"


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_simulator_may_start_processes(client, wrapped):
    def fn(x, a, b):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return pool.map(abs, -x)

    (run,) = carry_out(fn, asked([1.0]), executor=client.get_executor() if wrapped else client, batch_size=1)
    assert run.status == "ok"


def test_a_process_serves_run_after_run_and_ends_with_the_loop(client):
    runs = carry_out(lambda x, a, b: [os.getpid()] * 5, asked(range(6)), executor=client, batch_size=1)
    pids = {run.output[0] for run in runs}
    assert len(pids) <= 2
    wait_until(lambda: all(map(is_gone, pids)))


def test_a_crash_is_a_failed_run_and_costs_no_worker(client):
    before = client.run(os.getpid)
    (run,) = carry_out(lambda x, a, b: os._exit(3), asked([1.0]), executor=client, batch_size=1)
    assert "crashed: EXIT(3)" in run.message
    assert client.run(os.getpid) == before


def test_ctrl_c_ends_the_runs_on_the_workers(client, tmp_path):
    ledger, execution = asked([2.0, 3.0, 4.0]), Execution(executor=client, batch_size=3)
    with pytest.raises(KeyboardInterrupt), execution.dispatcher({"y": {"fine": hanging(tmp_path)}}, ledger, 9) as queue:
        queue.submit(ledger.reclaim(9, this_process()))
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) >= 2)
        raise KeyboardInterrupt
    wait_until(lambda: all_gone(tmp_path))
    assert ledger.read().tally == "3 pending"


def test_a_timeout_is_kept(client, tmp_path):
    runs = carry_out(hanging(tmp_path), asked([2.0, 1.0]), executor=client, batch_size=2, timeout=1)
    assert [run.status for run in runs] == ["timeout", "ok"]
    wait_until(lambda: all_gone(tmp_path))


def test_a_retry_is_made_anew(client, tmp_path):
    def fn(x, a, b):
        if not (tmp_path / "tried").exists():
            (tmp_path / "tried").touch()
            raise OSError("no licence")
        return x

    (run,) = carry_out(fn, asked([1.0]), executor=client, batch_size=1, retries=1)
    assert (run.status, run.attempts) == ("ok", 2)


def test_a_command_is_launched_again_if_its_job_is_ended(client, tmp_path):
    script = f"mkdir {tmp_path}/ended && kill $PPID && sleep 600; echo $0 $1 0 0 0"
    command = ac.Command(["sh", "-c", script, "{{ a }}", "{{ b }}"], parse=lambda d: np.loadtxt(d / "stdout.txt"))
    runs = carry_out(command, asked([2.0, 3.0], tmp_path / "runs.db"), executor=client, batch_size=2, timeout=300)
    assert [(run.output[0], run.attempts) for run in runs] == [(2, 1), (3, 1)]
    assert len(list((tmp_path / "runs.db.runs").iterdir())) == 2


def test_lost_workers_never_make_a_failed_run(client, tmp_path, monkeypatch):
    def fn(x, a, b):
        if a == 2 or not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            psutil.Process().parent().kill()
            os.kill(os.getpid(), signal.SIGKILL)
        return x

    monkeypatch.setattr(dispatch, "MAX_LAUNCHES", 2)
    with pytest.raises(RuntimeError, match="Run 1 was lost 2 times in a row, and stays pending"):
        carry_out(fn, ledger := asked([1.0, 2.0]), executor=client, batch_size=1)
    assert [(run.status, run.attempts) for run in ledger.read().runs] == [("ok", 1), ("pending", 1)]
