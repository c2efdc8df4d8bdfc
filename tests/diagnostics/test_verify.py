"""`Calibration.verify`, as users call it."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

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


@pytest.mark.slow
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


@pytest.mark.parametrize(("transform", "shift", "said"), [("log", 0.0, "transform"), (None, 0.3, "other data in 'z'")])
def test_the_result_of_another_model_is_refused_before_any_run(calibrated, transform, shift, said):
    solver = Solver()
    with pm.Model():
        y = ac.Simulator("y", solver, [pm.Uniform("level", 0, 3)], shape=len(TIMES), transform=transform)
        pm.Normal("z", y, NOISE, observed=1 + shift + NOISE * np.resize([1, -1, -1, 1], len(TIMES)))
        other = ac.Calibration(random_seed=1)
    with pytest.raises(ValueError, match=said):
        other.verify(calibrated[2], progressbar=False)
    assert solver.calls == 0


def test_an_error_that_the_emulator_cannot_know_of_is_measured_and_doubted(calibrated):
    solver, calibration, idata = calibrated
    solver.tilt = 2 * NOISE / np.sqrt(len(TIMES))  # Two posterior sds, which is two nats.
    try:
        with pytest.warns(ac.CalibrationWarning):
            checked = calibration.verify(idata, runs=20, progressbar=False, random_seed=2)
    finally:
        solver.tilt = 0.0
    report = ac.summary(checked)
    assert report.doubts[0].code == "verification" and 0.7 < report.figures["kl_measured"] < 4


def divergence(true, sampled):
    true, sampled = special.log_softmax(true), special.log_softmax(sampled)
    return np.exp(true).ravel() @ (true - sampled).ravel()


@pytest.mark.slow
def test_the_real_likelihood_is_measured_and_not_its_gaussian_stand_in():
    solver, z = Solver(), np.array([0.9, 1.0, 1.1])

    def two_tilted(level):
        return np.append(solver(level)[:2], level)

    with pm.Model():
        y = ac.Simulator("y", two_tilted, [pm.Uniform("level", 0, 3)], shape=3)
        pm.StudentT("z", nu=2, mu=y, sigma=NOISE, observed=z)
        calibration = ac.Calibration(random_seed=1).run(8, progressbar=False)
    idata = calibration.sample(**SAMPLING)
    solver.tilt = -0.06
    with pytest.warns(ac.CalibrationWarning):
        figures = ac.summary(calibration.verify(idata, progressbar=False)).figures
    levels = np.linspace(0, 3, 3000)[:, None]
    true, sampled = (stats.t.logpdf(z, 2, levels + np.array([t, t, 0]), NOISE).sum(axis=1) for t in (solver.tilt, 0.0))
    # From 500 draws, the figure has a relative sd of about 0.1.
    assert figures["kl_measured"] == pytest.approx(divergence(true, sampled), rel=0.3)


@pytest.mark.slow
def test_a_pointwise_emulators_own_error_against_quadrature():
    x = np.linspace(0.1, 4, 25)

    def decay(x, a, k):
        return a * np.exp(-k * x)

    z = decay(x, 2, 0.7) + np.random.default_rng(0).normal(0, NOISE, 25)
    with pm.Model():
        y = ac.Simulator("y", decay, [pm.Uniform("a", 0.5, 5), pm.Uniform("k", 0.1, 2)], x=x, pointwise=True)
        pm.Normal("z", y, NOISE, observed=z)
        calibration = ac.Calibration(random_seed=1).run(16, progressbar=False)
    a, k = (grid.ravel() for grid in np.meshgrid(np.linspace(1.6, 2.4, 50), np.linspace(0.5, 0.9, 50)))
    mean, cov = calibration.emulator.predict({"a": a, "k": k}, full_cov=True)
    cov += NOISE**2 * np.eye(25)
    squares = np.vecdot(z - mean, np.linalg.solve(cov, (z - mean)[..., None])[..., 0])
    true = stats.norm.logpdf(z, decay(x, a[:, None], k[:, None]), NOISE).sum(axis=1)
    expected = divergence(true, -0.5 * (squares + np.linalg.slogdet(cov)[1]))
    with warnings.catch_warnings(action="ignore", category=ac.CalibrationWarning):
        checked = calibration.verify(calibration.sample(**SAMPLING), progressbar=False)
    assert expected / 3 < ac.summary(checked).figures["kl_measured"] < 3 * expected


@pytest.mark.slow
def test_a_result_without_the_noise_is_refused_before_any_run():
    solver = Solver()
    with pm.Model():
        y = ac.Simulator("y", solver, [pm.Uniform("level", 0, 3)], shape=len(TIMES))
        pm.Normal("z", y, pm.HalfNormal("noise", 0.1), observed=1 + NOISE * np.resize([1, -1, -1, 1], len(TIMES)))
        calibration = ac.Calibration(random_seed=1).run(8, progressbar=False)
    idata = calibration.sample(**SAMPLING | {"draws": 50, "until_converged": False, "var_names": ["level"]})
    with pytest.raises(ValueError, match=r"'noise'.*without var_names"):
        calibration.verify(idata, progressbar=False)
    assert solver.calls == 8
