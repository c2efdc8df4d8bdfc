"""A changed simulator is noticed, and an unchanged one is never accused."""

import functools
import json
import os
import runpy
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pymc_adaptcal.spec.fingerprint import changes, fingerprint
from tests.toy import ROOT


def taken(fn, x=None):
    return json.loads(json.dumps(fingerprint(fn, x)))


def closure(value):
    return lambda a: a * value


def default(value):
    def fn(a, scale=value):
        return a * scale

    return fn


def decorated(value):
    @functools.wraps(inner := closure(value))
    def fn(a):
        return inner(a)

    return fn


def helper(solver, a):
    return a * solver.far


@dataclass(frozen=True, slots=True)
class Settings:
    tolerance: object


class Base:
    def __call__(self, a):
        return self.solve(a)


class Solver(Base):
    def __init__(self, near=1, far=1, tolerance=1):
        self.near, self.far, self.settings = near, far, Settings(tolerance)

    def solve(self, a):
        return self.scaled + helper(self, a)

    @property
    def scaled(self):
        return self.near * self.settings.tolerance


CARRIERS = {
    "closure": closure,
    "default": default,
    "decorated": decorated,
    "cached": lambda value: functools.cache(closure(value)),
    "partial": lambda value: functools.partial(default(1), scale=value),
    "attribute": lambda value: Solver(near=value),
    "read by a helper": lambda value: Solver(far=value),
    "nested": lambda value: Solver(tolerance=value),
    "method": lambda value: Solver(near=value).solve,
}
VALUES = [
    (1e-9, 1.0001e-9),
    (20, 21),
    ("fine.msh", "coarse.msh"),
    (None, 0),
    (np.arange(5000.0), np.arange(5000.0)[::-1]),
    ([1e12, 1e-6], [1e12, 2e-6]),
    ({}, {"steps": 3}),
    ({"a", "b"}, {"a", "c"}),
    (pd.DataFrame({"t": [1.0], "s": ["u"]}), pd.DataFrame({"t": [1.0], "s": ["v"]})),
    (sparse.eye(3).tocsr(), 2 * sparse.eye(3).tocsr()),
    (np.sin, np.cos),
    (lambda t: t + 1, lambda t: t + 2),
]


@pytest.mark.parametrize("carrier", CARRIERS.values(), ids=CARRIERS)
def test_a_changed_value_is_found_wherever_it_is_carried(carrier):
    for one, other in VALUES:
        assert not changes(taken(carrier(one)), taken(carrier(one))), one
        assert changes(taken(carrier(one)), taken(carrier(other))), one


def test_the_change_is_named():
    assert changes(taken(Solver()), taken(Solver(tolerance=2))) == ["settings.tolerance"]


@pytest.mark.parametrize("fn", [None, lambda x, a: x.tolerance])
@pytest.mark.parametrize("kind", [Settings, lambda value: SimpleNamespace(tolerance=value), closure, lambda v: {v}])
def test_any_x_counts(fn, kind):
    assert not changes(taken(fn, kind(1)), taken(fn, kind(1)))
    assert changes(taken(fn, kind(1)), taken(fn, kind(2)))


class Busy:
    def __init__(self, scale=1.0):
        self.options = {"scale": scale, "calls": 0}
        self.calls, self.cache, self.log, self.buffer = 0, {}, [], np.empty(50)
        self.lock, self.folder, self.pid = threading.Lock(), tempfile.gettempdir() + os.urandom(4).hex(), os.getpid()
        self.started, self.tag, self.rng = time.time(), os.urandom(4).hex(), np.random.default_rng()

    @functools.cached_property
    def mesh(self):
        return np.random.default_rng().normal(size=3)

    def __call__(self, a):
        with self.lock:
            self.calls += 1
            self.options["calls"] += 1
            self.options["latest"] = self.buffer[:] = a
            self.cache[a] = self.mesh, self.rng.normal()
            self.log.append((self.folder, self.pid, time.time() - self.started))
        return a * self.options["scale"]


def counting(scale=1.0):
    calls, count, seen, names = 0, [0], {}, {"one", "two", "three"}

    def fn(a):
        nonlocal calls
        calls += 1
        count[0] += 1
        return seen.setdefault(a, a * scale * (a not in names and a not in {"p", "q", "r"}))

    return fn


def listing(scale=1.0):
    return functools.partial(lambda calls, a, by: calls.append(a) or a * by, [], by=scale)


@pytest.mark.parametrize("make", [Busy, counting, listing])
def test_counters_caches_and_clocks_are_no_change(make):
    before = taken(fn := make())
    fn(1.0), fn(2.0)
    assert not changes(before, taken(fn))
    assert not changes(before, taken(make()))
    assert changes(before, taken(make(2.0)))


def test_rounding_is_no_change():
    values = np.linspace(-1, 1, 1001)
    assert not changes(taken(closure(values)), taken(closure(values * (1 + 2e-16) + 1e-17)))


def test_another_process_finds_the_same():
    code = """
import json, sys
from pymc_adaptcal.spec.fingerprint import fingerprint
from pymc_adaptcal.spec.identity import identify
from pymc_adaptcal.spec.signature import Signature
def make(names): return lambda x, a: (a in names, a in {"p", "q", "r", "s"})
x = {"wells": set("abcdefg")}
print(json.dumps([fingerprint(make(set("tuvwxyz")), x), identify(Signature("y", {}, (), x))]))
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second


def test_a_file_that_is_edited_while_its_code_runs_is_no_change_until_it_is_loaded(tmp_path):
    (file := tmp_path / "solver.py").write_text("def fn(a):\n    return a\n")
    before = taken(fn := runpy.run_path(file)["fn"])
    file.write_text("def fn(a):\n    return 2 * a\n")
    assert not changes(before, taken(fn))
    assert changes(before, taken(runpy.run_path(file)["fn"])) == [""]
