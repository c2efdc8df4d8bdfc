"""A small problem for the tests of the loop. Workers import this module, so it loads PyMC only on request."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import pymc_adaptcal as ac
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.owner import this_process

ROOT = Path(__file__).resolve().parents[1]
X = np.linspace(0.0, 2.0, 5)
SIGNATURE = Signature("y", {"a": (), "b": ()}, X.shape, X)


def decay(x, a, b):
    return a * np.exp(-b * x)


class Counted:
    """`decay`, with a list of its calls."""

    def __init__(self, fn=decay):
        self.fn, self.calls = fn, []

    def __call__(self, x, a, b):
        self.calls.append((a, b))
        return self.fn(x, a, b)


def model(fn=decay, **options):
    import pymc as pm

    with pm.Model() as built:
        y = ac.Simulator("y", fn, [pm.Uniform("a", 0, 2), pm.Uniform("b", 0, 2)], x=X, **options)
        pm.Normal("z", y, 0.05, observed=decay(X, 1.2, 0.7))
    return built


def calibration(fn=decay, **options):
    return ac.Calibration(model(fn), **{"random_seed": 1, **options})


def assert_right(cal, count):
    """`count` runs succeeded, and each holds the output of its own parameters."""
    ok = cal.runs.sel(run=cal.runs.status == "ok")
    assert ok.sizes["run"] == count
    np.testing.assert_allclose(ok.output, decay(X, *ok.theta.values.T[:, :, None]), rtol=1e-13)


def asked(values, store=None, signature=SIGNATURE):
    """A ledger with pending runs at a = `values` and b = 1, as a loop leaves them. It needs no model."""
    ledger = Ledger([signature], store)
    runs = [new_run(signature, id, [a, 1.0], None) for id, a in enumerate(values)]
    ledger.append(ledger.read(), runs, {}, np.nan, this_process())
    return ledger


def carry_out(fn, ledger, budget=100, **options):
    """Make a ledger's pending runs, and return all its runs."""
    (signature,) = ledger.signatures.values()
    fn = fn.bound(signature) if isinstance(fn, Program) else fn
    with Execution(**options).dispatcher({signature.name: {"fine": fn}}, ledger, budget) as dispatcher:
        dispatcher.submit(ledger.reclaim(budget, this_process()))
        while len(dispatcher):
            dispatcher.collect()
    return ledger.read().runs


def python(code, *args, **options):
    """Start another Python process that can import this module."""
    command = [sys.executable, "-c", f"from tests.toy import *\n{code}", *map(str, args)]
    return subprocess.Popen(command, cwd=ROOT, text=True, **options)


def wait_until(condition):
    """The limit only keeps a broken test from hanging. Under Wine, a first start takes minutes on a busy machine."""
    deadline = time.monotonic() + (900 if sys.platform == "win32" else 120)
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
