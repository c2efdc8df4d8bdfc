"""Whatever a simulator can reach changes its digests, and nothing else does."""

import functools
import importlib
import os
import subprocess
import sys
import threading
import time
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, sparse

from pymc_adaptcal.spec import fingerprint
from pymc_adaptcal.spec.fingerprint import reach_of
from tests.toy import ROOT


def changes(one, other):
    old, new = reach_of(one).digests, reach_of(other).digests
    return [name for name in new if old.get(name, new[name]) != new[name]]


def script(source, **variables):
    exec(source, namespace := {"__name__": "script", **variables})
    return namespace["fn"]


def in_a_module(value):
    vars(module := ModuleType("settings")).update(DOSE=value)
    return script("def fn(a): return getattr(settings, 'DOSE')", settings=module)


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
    "global": lambda value: script("def fn(a): return [a * DOSE for _ in 'ab']", DOSE=value),
    "global of a helper": lambda value: script("def dose(): return DOSE\ndef fn(a): return dose()", DOSE=value),
    "class attribute": lambda value: script("class C: dose = DOSE\ndef fn(a): return C.dose", DOSE=value),
    "inherited": lambda value: script("class B: dose = DOSE\nclass C(B): pass\nfn = C()", DOSE=value),
    "module": in_a_module,
    "vectorized": lambda value: np.vectorize(closure(value)),
    "beside a lock": lambda value: SimpleNamespace(lock=threading.Lock(), value=value),
    "ordered": lambda value: OrderedDict(value=value),
}
VALUES = [
    (1e-9, 1.0001e-9),
    (20, 21),
    ("fine.msh", "coarse.msh"),
    ("/data/a.msh", "/data/b.msh"),
    (Path("/data/a.msh"), Path("/data/b.msh")),
    (time.time(), time.time() + 1),
    (None, 0),
    (interpolate.CubicSpline([0, 1, 2], [0, 1, 3]), interpolate.CubicSpline([0, 1, 2], [0, 1, 4])),
    (np.ma.array([1, 2], mask=[0, 1]), np.ma.array([1, 2], mask=[1, 0])),
    (np.array(["2020"], "M8[D]"), np.array(["2021"], "M8[D]")),
    (np.array([None, 1]), np.array([None, 2])),
    (np.zeros(2_000_000), np.eye(1, 2_000_000, 1_234_567)[0]),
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
        assert not changes(carrier(one), carrier(one)), one
        assert changes(carrier(one), carrier(other)), one


def test_the_change_is_named_and_comments_are_none():
    source = "def rate(k): return k * {}\ndef fn(a): return rate(a) * DOSE + a.unused"
    before = script(source.format(2), DOSE=3, unused=1)
    assert changes(before, script(source.format(2), DOSE=4, unused=2)) == ["DOSE"]
    assert changes(before, script(source.format(3), DOSE=3)) == ["rate"]
    assert changes(before, script("# A remark.\n\n" + source.format("(2)"), DOSE=3)) == []


def test_which_of_two_known_objects_is_chosen_counts():
    options = [{"dose": 3}, {"dose": 4}]
    assert changes(closure([options, options[0]]), closure([options, options[1]]))


def test_text_may_name_a_file_or_an_environment_variable(tmp_path, monkeypatch):
    (file := tmp_path / "mesh").touch()
    fn = script("def fn(a): return os.environ['ADAPTCAL_DOSE'], MESH, FOLDER", os=os, MESH=file, FOLDER=tmp_path)
    before = reach_of(fn)
    assert set(map(Path, before.files)) == {file}
    monkeypatch.setenv("ADAPTCAL_DOSE", "4")
    assert reach_of(fn).digests != before.digests


@pytest.mark.parametrize(
    "path",
    ["DATA / 'case' / 'rain.csv'", "f'{DATA}/case/rain.csv'", "Path(__file__).parent / 'case/rain.csv'"]
    + [r"DATA / r'Case\RAIN.csv'"] * (os.name == "nt"),
)
def test_a_file_may_be_named_by_its_folder_and_its_name(tmp_path, path):
    (tmp_path / "case").mkdir()
    for name in ("case/rain.csv", "case/other.csv", "study.py"):
        (tmp_path / name).touch()
    fn = script(f"def fn(a): return {path}", DATA=tmp_path, Path=Path, __file__=str(tmp_path / "study.py"))
    assert set(map(Path, reach_of(fn).files)) - {tmp_path / "study.py"} == {tmp_path / "case/rain.csv"}


def test_a_compiled_solver_counts_by_its_file(monkeypatch):
    from scipy.spatial import _distance_wrap as compiled

    monkeypatch.setattr(fingerprint, "_LIBRARIES", ())  # It then counts as the user's own.
    solve = next(value for name, value in vars(compiled).items() if name.endswith("_wrap"))
    assert compiled.__file__ in reach_of(closure(solve)).files
    assert compiled.__file__ in reach_of(closure(compiled)).files


def test_a_relative_import_inside_counts(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (package := tmp_path / "own_solver").mkdir()
    (package / "__init__.py").write_text("def fn(a):\n    from .physics import DOSE")
    (package / "physics.py").write_text("DOSE = 3")
    before = reach_of(fn := importlib.import_module("own_solver").fn)
    (package / "physics.py").write_text("DOSE = 4")
    assert reach_of(fn).digests != before.digests


def test_a_module_that_is_imported_inside_counts_before_it_is_loaded(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (file := tmp_path / "late_solver.py").write_text("DOSE = 3")
    before = reach_of(fn := script("def fn(a):\n    from late_solver import DOSE"))
    assert "late_solver" not in sys.modules
    file.write_text("DOSE = 4")
    assert reach_of(fn).digests != before.digests


def test_an_installed_solver_counts_by_its_sources(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(fingerprint, "_LIBRARIES", (os.path.normcase(tmp_path),))
    (package := tmp_path / "installed_solver").mkdir()
    (package / "__init__.py").write_text("def fn(a): pass")
    before = reach_of(fn := importlib.import_module("installed_solver").fn)
    (package / "physics.py").write_text("DOSE = 4")
    assert reach_of(fn).digests != before.digests


def test_a_library_counts_by_its_version():
    assert reach_of(script("def fn(a): return np.exp(a)", np=np)).libraries == {"numpy": np.__version__}


def test_objects_that_hold_themselves_refuse_or_never_end_stop_nothing(monkeypatch):
    class Secret:
        def __getattribute__(self, name):
            raise RuntimeError

    class Endless:
        def __reduce__(self):
            return Endless, (Endless(),)

    monkeypatch.setattr(fingerprint, "_MAX_OBJECTS", 1000)
    (loop := [Secret(), Endless(), (i for i in "ab"), sys.stdout]).append(loop)
    before = reach_of(closure(loop))
    assert reach_of(closure(loop)) == before
    monkeypatch.setattr(fingerprint, "_THIS_PROCESS", "another")
    assert reach_of(closure(loop)) != before


@pytest.mark.slow
def test_another_process_finds_the_same_under_another_module_name():
    code = """
import dataclasses, enum, functools, logging, pandas as pd, sys, threading
from scipy.integrate import solve_ivp
from pymc_adaptcal.spec.fingerprint import reach_of
from pymc_adaptcal.spec.identity import identify
from pymc_adaptcal.spec.signature import Signature
__name__ = sys.argv[1]
sys.modules[__name__] = sys.modules["__main__"]
class Kind(enum.Enum): FINE = 1
@dataclasses.dataclass
class Mesh:
    kind: Kind = Kind.FINE
    cells: list = dataclasses.field(default_factory=list)
x = {"wells": set("abcdefg")}
TABLE, LOG, LOCK = pd.DataFrame({"t": [1.0], "s": ["u"]}), logging.getLogger("solver"), threading.Lock()
@functools.cache
def fn(a, mesh=Mesh()): return a in {"p", "q", "r", "s"}, x, TABLE, LOG, LOCK, solve_ivp
print(reach_of(fn), identify(Signature("y", {}, (), x)))
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", code, name], cwd=ROOT, env=os.environ | {"PYTHONHASHSEED": seed})
        for name, seed in [("script", "1"), ("study", "2")]
    )
    assert first == second
