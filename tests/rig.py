"""Pending runs and a dispatcher for them, with no model. Nothing here loads PyMC."""

import os
import signal
import subprocess
import sys
from contextlib import closing

import pytest

from pymc_adaptcal.execution.runner import RunContext
from pymc_adaptcal.spec.outcome import Job
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.system import WINDOWS
from tests.toy import SIGNATURE, X, asked, carry_out, decay, is_gone, python, wait_until

__all__ = ["SIGNATURE", "X", "asked", "carry_out", "decay", "is_gone", "python", "wait_until"]

SLEEP = [sys._base_executable, "-I", "-S", "-c", "import time; time.sleep(600)"]


def posix_only(reason):
    return pytest.mark.skipif(WINDOWS, reason=f"Windows has no {reason}")


def driver(code, folder, *args):
    """Start a script, with `folder` as its first argument, that `stop` can end."""
    start = f"""
import signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)
folder = Path(sys.argv[1])
if {WINDOWS}:  # Ctrl-C would go to the whole console, and so to the tests.
    press = lambda: wait_until((folder / "ctrl-c").exists) and signal.raise_signal(signal.SIGINT)
    threading.Thread(target=press, daemon=True).start()
"""
    return python(start + code, folder, *args, start_new_session=True, stderr=subprocess.DEVNULL)


def stop(driver, folder, how):
    """By "ctrl-c" or "kill". A terminal sends its signal to the whole process group."""
    if not WINDOWS:
        os.killpg(driver.pid, signal.SIGKILL if how == "kill" else signal.SIGINT)
    elif how == "kill":
        driver.kill()
    else:
        (folder / "ctrl-c").touch()


def opened(store):
    return Ledger([SIGNATURE], store)


def outcome_of(program, signature, theta, site=None, seed=None):
    """One attempt of a program, for a simulator of any shape."""
    job = Job.of(new_run(signature, 0, theta, site, seed=seed), Expected.of(signature), 1)
    with closing(program.bound(signature).runner(RunContext(None, "token", None, {}, local=True))) as runner:
        runner.tidy(job, outcome := runner(job))
    return outcome


def hanging(folder):
    """A simulator that, if a > 1, starts a child, notes both process ids as file names, and hangs."""

    def fn(x, a, b):
        if a > 1:
            child = subprocess.Popen(SLEEP, start_new_session=True)
            (folder / f"{os.getpid()}.pid").touch()
            (folder / f"{child.pid}.pid").touch()
            child.wait()
        return x

    return fn


def all_gone(folder):
    return all(is_gone(path.stem) for path in folder.glob("*.pid"))
