import re
import subprocess
import sys
from pathlib import Path

import pymc as pm
import pytest

import pymc_adaptcal as ac
from tests.report.cases import TIMES, decay

SCRIPT = """
import warnings

with warnings.catch_warnings(action="ignore"):  # Once a day, ArviZ 0.23 greets whoever imports PyMC.
    import pymc as pm
import pymc_adaptcal as ac
from tests.report.cases import NOISE, TIMES, decay, errors

if __name__ == "__main__":
    with pm.Model():
        y = ac.Simulator("y", decay, [pm.LogNormal("height"), pm.Uniform("rate", 0.2, 2.0)], x=TIMES)
        pm.Normal("z", y, pm.HalfNormal("noise", 0.1), observed=decay(TIMES, 2.0, 0.8) + errors())
        idata = ac.calibrate(25, random_seed=1, progressbar={progressbar})
    assert ac.summary(idata).trusted
    for plot in (ac.plot_design, ac.plot_convergence, ac.plot_fit, ac.plot_validation):
        plot(idata).flat[0].figure.canvas.draw()
"""


def output_of(progressbar, monkeypatch):
    """All that an ordinary script prints, with Python's default warning filters."""
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("COLUMNS", "200")
    monkeypatch.delenv("PYTHONWARNINGS", raising=False)
    command = [sys.executable, "-c", SCRIPT.format(progressbar=progressbar)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [line.strip() for line in (done.stdout + done.stderr).splitlines() if line.strip()]


@pytest.mark.slow
def test_an_ordinary_calibration_prints_only_its_progress(monkeypatch):
    lines = output_of(True, monkeypatch)
    first, *rest = [line for line in lines if not re.match(r"\S+ \S+ Run \d+ ", line)]
    assert len(lines) - len(rest) - 1 == 25  # There is no terminal here, so each run has a line.
    assert first.startswith("Simulator runs")
    assert [line for line in rest if not (line.startswith("Progress") or set(line) & set("━─"))] == []


@pytest.mark.slow
def test_without_progress_bars_it_prints_nothing(monkeypatch):
    assert output_of(False, monkeypatch) == []


def test_a_warning_blames_the_users_own_line():
    with pm.Model(), pytest.warns(ac.CalibrationWarning) as caught:
        y = ac.Simulator("y", decay, [pm.LogNormal("height"), pm.Uniform("rate", 0.2, 2.0)], x=TIMES)
        pm.Normal("z", y, 0.003, observed=decay(TIMES, 2.0, 0.8))
        ac.calibrate(3, random_seed=1, progressbar=False, sample_kwargs={"draws": 50, "tune": 50, "cores": 1})
    assert {warning.filename for warning in caught if warning.category is ac.CalibrationWarning} == {__file__}
