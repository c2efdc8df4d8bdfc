"""Pending runs and a dispatcher for them, with no model. Nothing here loads PyMC."""

import os
import subprocess
from contextlib import closing

from pymc_adaptcal.execution.runner import RunContext
from pymc_adaptcal.spec.outcome import Job
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.store.ledger import Ledger
from tests.toy import SIGNATURE, X, asked, carry_out, decay, is_gone, python, wait_until

__all__ = ["SIGNATURE", "X", "asked", "carry_out", "decay", "is_gone", "python", "wait_until"]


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
            child = subprocess.Popen(["sleep", "600"], start_new_session=True)
            (folder / f"{os.getpid()}.pid").touch()
            (folder / f"{child.pid}.pid").touch()
            child.wait()
        return x

    return fn


def all_gone(folder):
    return all(is_gone(path.stem) for path in folder.glob("*.pid"))
