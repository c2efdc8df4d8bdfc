"""The error of `interpolate=True` is estimated, stored, and weighed against the noise."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.diagnostics.doubts import find_doubts
from tests.spec.labelled import read

HOURS = np.arange(0.3, 6, 0.4)


def swing(times, height, rate):
    return height * (2 + np.sin(rate * times))


@pytest.mark.parametrize("count", [9, 17, 65])
def test_the_estimate_is_near_the_true_error(count):
    grid = np.linspace(0, 6, count)
    outcome = read(pd.Series(swing(grid, 1, 2), grid), HOURS, interpolate=True)
    true = np.linalg.norm(outcome.output - swing(HOURS, 1, 2))
    assert 0.5 < np.linalg.norm(outcome.interpolation_error) / true < 1.2


def test_a_jump_that_the_solver_resolves_has_no_error():
    grid = np.array([0, 1, 2, 2 + 1e-9, 4, 6])
    assert read(pd.Series(1.0 * (grid > 2), grid), HOURS, interpolate=True).interpolation_error.max() < 1e-12


def test_a_singular_spline_does_not_fail_the_run():
    grid = np.array([-8, 0, 1e-300, 8])
    assert read(pd.Series(grid, grid), HOURS, interpolate=True).output == pytest.approx(HOURS)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "transform", "doubted"), [(7, None, True), (7, "log", True), (41, "log", False)])
def test_a_coarse_grid_is_a_doubt_also_after_a_restart(tmp_path, count, transform, doubted):
    def solver(height, rate):
        grid = np.linspace(0, 6, count)
        return pd.Series(swing(grid, height, rate), grid)

    with pm.Model(coords={"hour": HOURS}) as model:
        params = [pm.Uniform("height", 800, 1200), pm.Uniform("rate", 1.9, 2.1)]
        y = ac.Simulator("y", solver, params, dims="hour", interpolate=True, transform=transform)
        pm.Normal("z", y, 30, observed=swing(HOURS, 1000, 2))
    ac.Calibration(model, store=tmp_path / "runs.db", random_seed=1).run(8, progressbar=False)
    calibration = ac.Calibration(model, store=tmp_path / "runs.db")
    fit = calibration._loop.ready_state(calibration._ledger.read())
    assert ("interpolation" in [doubt.code for doubt in find_doubts(fit)]) == doubted
