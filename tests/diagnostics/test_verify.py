"""`Calibration.verify`, as users call it."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac

TIMES, NOISE = np.linspace(0.1, 4, 12), 0.05
SAMPLING = {"draws": 500, "tune": 200, "chains": 2, "cores": 1, "progressbar": False}


class Solver:
    """Linear, so that the emulator is exact until `tilt` is set."""

    def __init__(self):
        self.calls, self.tilt = 0, 0.0

    def __call__(self, level):
        self.calls += 1
        return np.full(len(TIMES), level + self.tilt)


@pytest.fixture(scope="module")
def calibrated():
    solver = Solver()
    with pm.Model():
        y = ac.Simulator("y", solver, [pm.Uniform("level", 0, 3)], shape=len(TIMES))
        pm.Normal("z", y, NOISE, observed=1 + NOISE * np.resize([1, -1, -1, 1], len(TIMES)))
        calibration = ac.Calibration(random_seed=1).run(8, progressbar=False)
    return solver, calibration, calibration.sample(**SAMPLING)


def test_a_right_result_is_measured_once_and_keeps_its_verdict_in_a_file(calibrated, tmp_path):
    solver, calibration, idata = calibrated
    before = solver.calls
    for _ in range(2):
        checked = calibration.verify(idata, runs=6, progressbar=False)
    calibration.run(8, progressbar=False)
    assert solver.calls == before + 6 and "Verified" not in str(ac.summary(idata))
    checked.to_netcdf(path := str(tmp_path / "checked.nc"))
    report = ac.summary(az.from_netcdf(path))
    assert report.trusted and "under 0.001 nats from the true posterior, measured by 6 runs" in str(report)


def test_an_error_that_the_emulator_cannot_know_of_is_measured_and_doubted(calibrated):
    solver, calibration, idata = calibrated
    solver.tilt = 2 * NOISE / np.sqrt(len(TIMES))  # Two posterior sds, which is two nats.
    try:
        with pytest.warns(ac.CalibrationWarning):
            checked = calibration.verify(idata, runs=20, progressbar=False, random_seed=2)
    finally:
        solver.tilt = 0.0
    report = ac.summary(checked)
    # The variance of 20 normal values has a relative sd of 0.32.
    assert report.doubts[0].code == "verification" and 0.7 < report.figures["kl_measured"] < 4
