"""Many cells that follow from a few variables cost what those variables do."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from tests.fields.cases import SAMPLE, assessed

X = np.linspace(0.0, 1.0, 300)
WAVES = np.cos(np.pi * np.arange(3)[:, None] * X)
FIELDS = {
    "weights": lambda w, xp: xp.exp(w @ WAVES),
    "bump": lambda w, xp: 1.0 + xp.exp(w[0] - (X - 0.5 - 0.2 * w[1]) ** 2 * 20.0 * xp.exp(w[2])),
}
TRUTH = np.array([0.3, -0.4, 0.2])
pytestmark = pytest.mark.slow


def solve(k):
    return np.cumsum(1.0 / k)[29::30] / 300


def model(kind, as_field=True, fn=solve, **options):
    field = FIELDS[kind]
    with pm.Model() as built:
        w = pm.Normal("w", 0.0, 0.5, shape=3)
        code, params = (fn, {"k": field(w, pm.math)}) if as_field else (lambda w: solve(field(w, np)), [w])
        pm.Normal("z", ac.Simulator("y", code, params, shape=10, **options), 0.003, observed=solve(field(TRUTH, np)))
    return built


def laplace(kind):
    """The mean and the sds of w, by linearising the real simulator at the truth."""
    steps = 1e-6 * np.eye(3)
    slopes = np.array([solve(FIELDS[kind](TRUTH + h, np)) - solve(FIELDS[kind](TRUTH - h, np)) for h in steps]) / 6e-9
    cov = np.linalg.inv(slopes @ slopes.T + 4.0 * np.eye(3))
    return TRUTH - 4.0 * cov @ TRUTH, np.sqrt(cov.diagonal())


def check(kind, w):
    mean, sds = laplace(kind)
    assert (np.abs(w.mean(axis=0) - mean) < 0.4 * sds).all()
    assert w.std(axis=0) == pytest.approx(sds, rel=0.25)


@pytest.mark.parametrize(("kind", "times"), [("weights", 1.3), ("bump", 2.0)])
def test_the_cells_cost_about_the_runs_of_their_variables(kind, times):
    cells, plain = (
        ac.Calibration(model(kind, as_field), random_seed=0).run(80, tol="auto", progressbar=False)
        for as_field in (True, False)
    )
    assert cells.runs.sizes["run"] <= times * plain.runs.sizes["run"]
    assert cells.runs["theta"].shape[1] == 300
    check(kind, assessed(cells).region(True)[0][0].points)


@pytest.mark.parametrize("spread", [0.03, 1e-7])
def test_small_cells_beside_large_ones_in_one_array_keep_their_variable(spread):
    def stiffness(table):
        return table[0, 0] / 2e11 + np.array([1.0, -1.0]) * (table[0, 1] - 0.3) / spread / 20

    with pm.Model() as built:
        modulus, ratio = pm.Normal("modulus", 2e11, 1e10), pm.Normal("ratio", 0.3, spread)
        table = pm.math.stack([modulus * (1.0 + X[::25]), ratio * np.ones(12)], axis=1)
        pm.Normal("z", ac.Simulator("y", stiffness, {"table": table}, shape=2), 0.005, observed=[1.05, 0.95])
    fit = assessed(ac.Calibration(built, random_seed=0).run(14, progressbar=False))
    scores = (fit.region(True)[0][0].points[:, 1] - 0.3) / spread
    # The two data measure the score as 1, with a precision of 200.
    assert (scores.mean(), scores.std()) == pytest.approx((200 / 201, 201**-0.5), abs=0.02)


def test_a_result_and_a_store_are_in_the_cells(tmp_path):
    whole = ac.Calibration(model("weights"), random_seed=0).run(24, progressbar=False)
    for budget in (12, 24):
        resumed = ac.Calibration(model("weights"), store=tmp_path / "runs.db", random_seed=0)
        resumed.run(budget, progressbar=False)
    assert np.array_equal(resumed.runs["theta"], whole.runs["theta"])

    foreign = np.exp(np.random.default_rng(0).normal(0.0, 0.3, (1, 300)))
    resumed.add_runs({"k": foreign}, [solve(foreign[0])]).sample(**SAMPLE).to_netcdf(tmp_path / "result.nc")
    idata = az.from_netcdf(tmp_path / "result.nc")
    check("weights", idata["posterior"]["w"].values.reshape(-1, 3))
    found = ac.summary(resumed.verify(idata, 4, progressbar=False))
    assert found.figures["kl_measured"] < 0.1
    assert found.figures["informed_directions"] == 3
    assert "foreign_runs" in [remark.code for remark in found.remarks]

    k = FIELDS["weights"](TRUTH, np)
    assert resumed.emulator.predict({"k": k})[0][0] == pytest.approx(solve(k), abs=1e-3)
    middle = ac.forecast(idata, lambda k: np.log(k[:1]), 10, shape=1, random_seed=0, progressbar=False)
    assert middle.values.ravel() == pytest.approx(idata["posterior"]["w"].values.sum(axis=2).ravel(), abs=2e-3)


def test_a_jacobian_in_the_cells_is_used():
    def with_jacobian(k):
        return solve(k), (np.arange(300) <= np.arange(29, 300, 30)[:, None]) / (-300 * k**2)

    fit = assessed(
        ac.Calibration(model("weights", fn=with_jacobian, jacobian=True), random_seed=0).run(10, progressbar=False)
    )
    assert fit.emulators["y"].uses_jacobians
    check("weights", fit.region(True)[0][0].points)
