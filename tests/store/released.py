"""The models behind the stores in format_1/, which release 0.1 wrote by running this file. Never make them again.

A simulator's source is part of what they hold, so these must not change either.
"""

import functools
import lzma
import sqlite3
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

X = np.linspace(0.1, 2.0, 5)


def decay(x, a, b):
    return a * np.exp(-b[0] * x) + b[1]


class Solver:
    def __init__(self, last=None):
        self.calls, self.last = 0, last

    def __call__(self, x, a, b):
        self.calls += 1
        if self.calls == self.last:
            raise KeyboardInterrupt
        return decay(x, a, b)


def logged(calls, x, a, b):
    calls.append(a)
    return decay(x, a, b)


def model(case, fn=None, name="y"):
    import pymc as pm

    import pymc_adaptcal as ac

    fn = fn or {"log": functools.partial(logged, []), "start": Solver()}.get(case, decay)
    options = {"pointwise": {"pointwise": True}, "log": {"transform": "log"}}.get(case, {})
    data = decay(X, 1.2, [0.7, 0.4])
    with pm.Model() as built:
        y = ac.Simulator(name, fn, [pm.Uniform("a", 0.1, 2), pm.Uniform("b", 0.1, 2, shape=2)], x=X, **options)
        if case == "latent":
            pm.Poisson("z", 50 * abs(y), observed=np.round(50 * data))
        else:
            pm.Normal("z", y, 0.05, observed=data)
    return built


def make(case, store):
    import pymc_adaptcal as ac

    if case == "start":
        with suppress(KeyboardInterrupt):
            ac.Calibration(model(case, Solver(last=4)), store=store, random_seed=1).run(12, progressbar=False)
    elif case == "two":
        for seed, name in enumerate("yw"):
            cal = ac.Calibration(model(case, name=name), store=store, random_seed=seed).run(2, progressbar=False)
            cal.ask(2)
    else:
        cal = ac.Calibration(model(case), store=store, random_seed=1, initial=8).run(10, progressbar=False)
        cal.fail(cal.ask(2)[0], "the mesh tangled")


if __name__ == "__main__":
    for case in ("whole", "pointwise", "log", "latent", "start", "two"):
        make(case, store := Path(tempfile.mkdtemp(), "runs.db"))
        with closing(sqlite3.connect(store, isolation_level=None)) as db:
            db.execute("UPDATE runs SET owner = 'node:4242:1700000000' WHERE owner != 'ask'")
            db.execute("VACUUM")
        Path(sys.argv[1], f"{case}.db.xz").write_bytes(lzma.compress(store.read_bytes()))
