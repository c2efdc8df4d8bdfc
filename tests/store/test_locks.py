"""The store's locks, and who owns a pending run."""

import errno
import os
import signal
import socket
import sqlite3
import subprocess
import threading
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest

from pymc_adaptcal.errors import StoreError
from pymc_adaptcal.store import database
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.owner import is_alive
from pymc_adaptcal.store.store import Store
from tests.rig import posix_only
from tests.store.studies import PLAIN
from tests.toy import python


@posix_only("lockf")
def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.lockf", no_locks)
    with pytest.raises(StoreError, match="has no file locks"):
        Ledger([PLAIN], tmp_path / "runs.db")


def mounted(monkeypatch, *mounts):
    table = [SimpleNamespace(mountpoint=str(point), opts=options) for point, options in [("/", "rw"), *mounts]]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: table)


@posix_only("mount options")
@pytest.mark.parametrize("option", ["localflock", "nolock", "local_lock=all", "local_lock=posix", "nobrl"])
def test_a_mount_with_local_locks_is_refused(tmp_path, monkeypatch, option):
    (scratch := tmp_path / "scratch").mkdir()
    (tmp_path / "link").symlink_to(scratch)
    Ledger([PLAIN], scratch / "old.db")
    mounted(monkeypatch, (scratch, "rw,direct"), (scratch, f"rw,{option},hard"))
    for opening in (lambda: Ledger([PLAIN], tmp_path / "link/new/runs.db"), lambda: Store(scratch / "old.db")):
        with pytest.raises(StoreError, match=f"mounted with {option}"):
            opening()
    assert os.listdir(scratch) == ["old.db"]


@pytest.mark.parametrize("option", ["flock", "local_lock=none", "local_lock=flock"])
def test_only_the_stores_own_mount_counts(tmp_path, monkeypatch, option):
    mounted(monkeypatch, (tmp_path / "home", option), (tmp_path, "nolock"), (tmp_path / "home/run", "nolock"))
    assert Ledger([PLAIN], tmp_path / "home/runs.db").read().runs == []


HOLDS = {"BEGIN EXCLUSIVE": "status", "BEGIN IMMEDIATE": "stop", "BEGIN; SELECT * FROM calibrations": "stop"}


@pytest.fixture
def interruptible():
    """A shell starts a background job with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize(("hold", "call"), HOLDS.items())
def test_a_wait_for_a_lock_ends_with_ctrl_c_or_with_the_lock(tmp_path, monkeypatch, hold, call):
    monkeypatch.setattr(database, "_SECONDS_AT_A_TIME", 0.02)
    Ledger([PLAIN], path := tmp_path / "runs.db")
    store = Store(path)
    with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as other:
        for statement in hold.split(";"):
            other.execute(statement).fetchall()
        threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
        (rescue := threading.Timer(60, other.rollback)).start()
        with pytest.raises(KeyboardInterrupt):
            getattr(store, call)()
        rescue.cancel()
        assert other.in_transaction
        threading.Timer(0.1, other.rollback).start()
        getattr(store, call)()
    assert Ledger([PLAIN], path).read().stops == (call == "stop")


def test_a_lock_that_stays_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_SECONDS_TO_WAIT_FOR_LOCK", 0)
    Ledger([PLAIN], path := tmp_path / "runs.db")
    with closing(sqlite3.connect(path, isolation_level=None)) as other, pytest.raises(StoreError, match="it locked"):
        other.execute("BEGIN IMMEDIATE")
        Store(path).stop()


@pytest.mark.skipif(not psutil.LINUX, reason="Only there does a start time move with the clock")
def test_a_loop_stays_alive_when_the_clock_is_set(monkeypatch):
    with python("print(this_process(), flush=True); input()", stdin=subprocess.PIPE, stdout=subprocess.PIPE) as loop:
        owner = loop.stdout.readline().strip()
        assert is_alive(f"{socket.gethostname()}:{loop.pid}:{psutil.Process(loop.pid).create_time():.0f}#0")
        stepped = psutil.boot_time() + 3600
        monkeypatch.setattr("psutil._pslinux.boot_time", lambda: stepped)
        assert is_alive(f"{owner}#0")
        assert not is_alive(f"{owner}1#0")
        loop.communicate("\n")
    assert not is_alive(f"{owner}#0")
