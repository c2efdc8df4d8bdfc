"""What a simulator may do in a worker as it does in the script: keep a cache, and start processes."""

import multiprocessing
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from tests.rig import asked, carry_out, posix_only
from tests.toy import ROOT

SCRIPT = """
import multiprocessing, sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

@dataclass
class Cell:
    value: float

    def doubled(self):
        return Cell(2 * self.value)

def load(offset):
    global OFFSET
    OFFSET = offset

def part(value):
    return value + OFFSET

def solver(x, a, b):
    with multiprocessing.Pool(1, load, [10]) as pool:
        first = pool.map(part, [a, b])
    with ProcessPoolExecutor(1) as pool:
        return first + [cell.value for cell in pool.map(Cell.doubled, map(Cell, [a, b, 4]))]

if __name__ == "__main__":
    from tests.rig import asked, carry_out

    multiprocessing.set_start_method(sys.argv[1])
    (run,) = carry_out(solver, asked([3.0]), timeout=100)
    assert run.status == "ok", run.message
    print(*run.output)
"""


@pytest.mark.parametrize("method", ["fork", "spawn", pytest.param("forkserver", marks=pytest.mark.slow)])
def test_a_script_s_simulator_may_have_a_pool_of_its_own(tmp_path, method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"This system has no {method}")
    (script := tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, script, method], capture_output=True, text=True, env=environment)
    assert done.stdout.split() == ["13.0", "11.0", "6.0", "2.0", "8.0"], done.stderr


@posix_only("fork")
def test_a_crash_is_noticed_though_a_forked_child_lives_on():
    def fn(x, a, b):
        multiprocessing.get_context("fork").Process(target=time.sleep, args=[600]).start()
        os._exit(7)

    (run,) = carry_out(fn, asked([1.0]), timeout=60)
    assert "crashed: EXIT(7)" in run.message


@pytest.mark.slow
def test_a_worker_keeps_a_large_cache():
    def fn(x, a, b):
        if not mesh:
            mesh.append(np.ones(42_000_000))
            time.sleep(1.1)  # loky looks once a second.
        return np.full(5, os.getpid())

    mesh = []
    runs = carry_out(fn, asked([1.0, 2.0]), timeout=60)
    assert len({run.output[0] for run in runs}) == 1
