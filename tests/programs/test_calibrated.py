"""A model that a batch file or a shell script starts is calibrated with two workers, killed and resumed."""

import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.system import WINDOWS
from tests.programs.scripts import PYTHON, out
from tests.rig import X, decay, driver, stop, wait_until
from tests.toy import assert_right, calibration

SOLVER = """
import math, os, sys, tempfile, time
a, b = map(float, sys.argv[1:3])
home = os.environ["STUDY"]
os.close(tempfile.mkstemp(".launch", dir=home)[0])
if int(os.path.basename(os.getcwd()).split("-")[1]) >= 4:
    while not os.path.exists(os.path.join(home, "go")):
        time.sleep(0.05)
print(*(a * math.exp(-b * float(x)) for x in sys.argv[3:]))
"""


def command(folder):
    return ac.Command("model {{ a }} {{ b }} {{ x }}", deck=folder / "deck", env={"STUDY": folder}, parse=out)


def exact_moments():
    """Of a and b in `tests.toy.model`, on a grid."""
    grid = np.array(np.meshgrid(*[np.linspace(0, 2, 401)] * 2)).reshape(2, -1)
    weights = np.exp(-0.5 * np.sum((decay(X, *grid[:, :, None]) - decay(X, 1.2, 0.7)) ** 2, axis=1) / 0.05**2)
    return np.average(grid, 1, weights), np.sqrt(np.diag(np.cov(grid, aweights=weights, ddof=0)))


@pytest.mark.slow
def test_a_killed_calibration_collects_its_runs_and_reaches_the_posterior(tmp_path):
    (deck := (folder := tmp_path / "R&D étude") / "deck").mkdir(parents=True)
    (deck / "solver.py").write_text(SOLVER)
    start = deck / ("model.bat" if WINDOWS else "model")
    line = f'"{PYTHON[0]}" -I -S solver.py'
    start.write_text(f"@echo off\n{line} %* > out.txt\n" if WINDOWS else f'#!/bin/sh\n{line} "$@" > out.txt\n')
    start.chmod(0o755)
    code = """
from tests.programs.test_calibrated import command
calibration(command(folder), store=folder / "runs.db").run(16, workers=2)
"""
    with driver(code, folder) as first:
        try:
            wait_until(lambda: len(list(folder.glob("*.launch"))) == 6 or first.poll() is not None)
            assert first.poll() is None
            stop(first, folder, "kill")
            first.wait()
            resumed = calibration(command(folder), store=folder / "runs.db")
            assert np.sum(resumed.runs.status == "ok") == 4
        finally:
            (folder / "go").touch()
    assert_right(resumed.run(16, workers=2), 16)
    assert len(list(folder.glob("*.launch"))) == 16  # None was made twice.

    idata = resumed.sample(draws=500, chains=2, cores=1)
    print(ac.summary(idata))
    draws = np.array([idata.posterior[name].values.ravel() for name in "ab"])
    mean, sd = exact_moments()
    # Four Monte Carlo errors at an effective sample size of 250.
    np.testing.assert_array_less(abs(draws.mean(axis=1) - mean), 0.25 * sd)
    np.testing.assert_allclose(draws.std(axis=1), sd, rtol=0.18)
