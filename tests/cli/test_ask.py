"""`adaptcal ask`, and how it reads a study."""

import io
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.cli.study import open_study

MODEL = """
import numpy as np
import pymc as pm
import pymc_adaptcal as ac

SEED = 7


class Solver:
    def __call__(self, x, rate):
        raise SystemExit("No run may be made.")


with pm.Model() as model:
    y = ac.Simulator("y", Solver(), [pm.Uniform("rate", 0, 2)], x=np.arange(3.0))
    pm.Normal("z", y, 0.1, observed=[1, 0.5, 0.25])
"""
GUARD = 'if __name__ == "__main__":\n'


@pytest.fixture
def opened(tmp_path, monkeypatch):
    """From a script, its calibration and what was said of it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "argv", sys.argv)

    def open_script(text, seed=None):
        (study := tmp_path / "code.py").write_text(text)
        said = []
        return open_study(study, tmp_path / "runs.db", seed, said.append), " ".join(said)

    return open_script


@pytest.mark.parametrize(
    "ending",
    [
        "    ac.calibrate(9, store='other.db', initial=5, random_seed=SEED)\nraise SystemExit",
        GUARD + "    ac.calibrate(9, model=model, store='other.db', initial=5, random_seed=SEED)",
        "OPTIONS = {'initial': 5, 'random_seed': 7}\ndef main():\n    ac.Calibration(model, **OPTIONS).run(9)",
    ],
    ids=["unguarded", "guarded", "function"],
)
def test_the_runs_are_those_of_the_studys_own_calibration(opened, ending):
    cal, said = opened(MODEL + ending)
    Path("own.py").write_text(MODEL)
    own = ac.Calibration(runpy.run_path("own.py", run_name="__main__")["model"], initial=5, random_seed=7)
    np.testing.assert_array_equal([run.theta for run in cal.ask(5)], [run.theta for run in own.ask(5)])
    assert (cal._ledger.seed, cal._ledger.identities) == (7, own._ledger.identities)
    assert "Not using" not in said and not Path("other.db").exists()


def test_an_option_that_cannot_be_worked_out_is_named(opened):
    script = MODEL + GUARD + "    SEED = int(input())\n    ac.calibrate(9, random_seed=SEED, initial=size())"
    cal, said = opened(script, seed=3)
    assert cal._ledger.seed == 3 and "study's initial." in said
    cal, said = opened(script)
    assert cal._seed == 3 and "random_seed, initial" in said


@pytest.mark.parametrize(
    ("script", "cause"),
    [("m = 1", "must define `model`"), ("model = 1", "pm.Model"), ("\n1 / 0", "line 2"), ("(", "SyntaxError")],
)
def test_a_bad_study_creates_no_store(opened, script, cause):
    with pytest.raises(ValueError, match=cause):
        opened(script)
    assert not Path("runs.db").exists()


@pytest.mark.slow
def test_only_the_table_is_printed_and_the_script_takes_the_runs_as_its_own(adaptcal, tmp_path):
    noise = "import atexit, os\nprint('a'); os.system('echo b'); atexit.register(print, 'c'); os.chdir('..')\n"
    (study := tmp_path / "study.py").write_text(MODEL + noise)
    command = [sys.executable, "-m", "pymc_adaptcal.cli", "ask", "study.py", "runs.db", "-n", "3", "--blanks"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert {"a", "b", "c"} <= set(done.stderr.split())
    table = pd.read_csv(io.StringIO(done.stdout), converters={"rate": float})
    assert list(table) == ["id", "simulator", "rate", "y[0]", "y[1]", "y[2]"]
    assert table.rate.tolist() == [run.params["rate"] for run in ac.Store("runs.db").pending]
    adaptcal("tell", "runs.db", "-", input=table.fillna(1).to_csv())
    study.write_text(MODEL + "ac.Calibration(model, store='runs.db').run(3, progressbar=False)")
    with warnings.catch_warnings(action="error", category=ac.CalibrationWarning):
        runpy.run_path(str(study), run_name="__main__")
    study.write_text(study.read_text().replace("No run", "Not one run").replace("class", "\nclass"))
    with pytest.warns(ac.CalibrationWarning, match="has changed"):
        runpy.run_path(str(study), run_name="__main__")


SHAPES = """
import pymc as pm
import pymc_adaptcal as ac

with pm.Model() as model:
    a, k = pm.Uniform("a", 0, 1), pm.Uniform("k", 1, 2, shape=2)
    outputs = {"c": ac.Output(shape=(2, 2)), "t": ac.Output(shape=2)}
    pk = ac.Simulator("pk", None, [], each={"k": k, "dose": [10, 20]}, outputs=outputs, partial=True)
    pm.Normal("z", pk["t"], 0.1, observed=[15, 30])
    pm.Normal("w", ac.Simulator("count", None, [a], shape=(), stochastic="mean"), 0.1, observed=0.5)
    pm.Normal("v", ac.Simulator("flow", None, [a], shape=(), jacobian=True), 0.1, observed=0.25)
"""


@pytest.mark.slow
def test_several_kinds_of_simulator_go_round(adaptcal, tmp_path):
    (tmp_path / "study.py").write_text(SHAPES)
    command = [sys.executable, "-m", "pymc_adaptcal.cli", "ask", "study.py", "runs.db", "--seed", "1", "--blanks"]
    for count in ("24", "3"):
        done = subprocess.run([*command, "-n", count], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        t = pd.read_csv(io.StringIO(done.stdout))
        t["pk_t"], t["pk_c[0]"], t["pk_c[1]"] = t.k * t.dose, t.k, t.k.where(t.k < 1.8) ** 2
        t["count"], t["flow"], t["dflow/da"] = t.a + 1e-4 * (t.seed % 100), t.a**2, 2 * t.a
        adaptcal("tell", "runs.db", "-", input=t.to_csv())
    runs = ac.Store("runs.db").runs
    assert [run.status for run in runs] == ["ok"] * 27
    assert {run.simulator for run in runs} == {"pk", "count", "flow"}
    for run in runs:
        if run.simulator == "pk":
            assert run.output[2] == pytest.approx(run.params["k"] * [10, 20][run.member])
        elif run.simulator == "count":
            assert run.output == pytest.approx(run.params["a"] + 1e-4 * (run.seed % 100))
        else:
            assert run.jacobian == pytest.approx([2 * run.params["a"]])
