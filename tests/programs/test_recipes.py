"""The manual's recipes for an FMU and a Dakota analysis driver, run as they are printed."""

import sys

import numpy as np
import pytest

import pymc_adaptcal as ac
from tests.rig import posix_only
from tests.shell import ROOT, blocks, run

FMU, DAKOTA, *_ = blocks(ROOT / "docs/how-to/couplings.md", "py")

TANK = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real
import math, types

class Tank(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.tank, self.valve, self.left = types.SimpleNamespace(start=1.0), types.SimpleNamespace(rate=1.0), 1.0
        for name in ("tank.start", "valve.rate"):
            self.register_variable(Real(name, causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed))
        level = Real("level", causality=Fmi2Causality.output, getter=lambda: self.tank.start * self.left)
        self.register_variable(level)

    def do_step(self, time, step):
        self.left *= math.exp(-self.valve.rate * step)
        return True
"""
DRIVER = """#!/bin/sh
awk '$2 == "amount" { a = $1 } $2 == "rate" { k = $1 } END {
    if (k > 2) print "FAIL 1 2 3"
    else printf "%.15e early\\n%.15e\\n%.15e late\\n", a * exp(-k / 2), a * exp(-k), a * exp(-2 * k)
}' "$1" > "$2"
"""
# What Dakota 6.24 wrote for these variables and responses, right-aligned in 43 columns.
WRITTEN_BY_DAKOTA = """2 variables, 1.250000000000000e+00 amount, 5.000000000000000e-01 rate, 3 functions,
1 ASV_1:early, 1 ASV_2:middle, 1 ASV_3:late, 2 derivative_variables, 1 DVV_1:amount, 2 DVV_2:rate,
0 analysis_components, 1 eval_id, 0 metadata"""


def assert_decays(store, times):
    runs = ac.Store(store).select(["ok"])
    assert len(runs) == 10
    for one in runs:
        np.testing.assert_allclose(one.output, one.theta[0] * np.exp(-one.theta[1] * np.array(times)), rtol=1e-9)


@pytest.mark.slow
def test_an_fmu_is_calibrated(tmp_path):
    pytest.importorskip("fmpy")
    pytest.importorskip("pythonfmu")
    (tmp_path / "source").mkdir()
    (tmp_path / "source/slave.py").write_text(TANK)
    run(sys.executable, "-m", "pythonfmu", "build", "-f", "slave.py", cwd=tmp_path / "source")
    (tmp_path / "source/Tank.fmu").rename(tmp_path / "tank.fmu")
    (tmp_path / "study.py").write_text(FMU)
    run(sys.executable, "study.py", cwd=tmp_path)
    assert_decays(tmp_path / "runs.db", [0.25, 0.5, 1, 2, 3])


@pytest.mark.slow
@posix_only("sh")
def test_a_dakota_driver_gets_dakotas_file_and_is_calibrated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "deck").mkdir()
    (tmp_path / "deck/driver.sh").write_text(DRIVER)
    (tmp_path / "deck/driver.sh").chmod(0o755)
    exec(DAKOTA, names := {"__name__": "study"})
    assert_decays("runs.db", [0.5, 1, 2])

    driver = names["driver"]
    driver.workdir, driver.keep = tmp_path / "trial", "all"
    driver(amount=1.25, rate=0.5)
    expected = "".join("{:>43} {}\n".format(*line.split()) for line in WRITTEN_BY_DAKOTA.split(","))
    assert next(tmp_path.glob("trial/*/params.in")).read_text() == expected
    with pytest.raises(ac.SimulatorError, match="reports a failure"):
        driver(amount=1, rate=3)
