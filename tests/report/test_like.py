"""`like=`. Most cases need no calibration: they carry a model's observed variable at draws that are made up."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_adaptcal as ac
from pymc_adaptcal.model._backend.evaluator import Evaluator
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.measurement.record import measurement_group, read_measurements
from pymc_adaptcal.model.measurement.tracing import measurements_of
from pymc_adaptcal.report.grid import Grid
from pymc_adaptcal.report.like import Carried
from tests.report.cases import decay, saved_and_loaded

X, LATER, COUNT = np.linspace(0.1, 2, 8), np.array([0.3, 1.0, 2.4]), 1500
DATES = pd.date_range("2024-01-01", periods=8, freq="2D")
Z = 0.4 + 0.2 * np.sin(3 * X)
QUIET = {"random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def carry(observe, new=None, old=None, coords=None, at=None, origin=None, count=COUNT):
    """Draws like `z` for an output of 0.5 everywhere, while the free variable `s` is 0.3."""
    with pm.Model(coords=coords) as model:
        s, old = pm.HalfNormal("s"), old or {"x": X}
        observe(ac.Simulator("y", None, [s], **old), s)
    snapshot = Snapshot(model)
    values = [
        np.full(entry.variable.type.shape[0] or 1, 0.3) if entry.variable.ndim else 0.3
        for entry in snapshot.of_kind("free")
    ]
    sample = xr.Dataset(coords={"chain": [0], "draw": [0]})
    one = read_measurements(measurement_group(measurements_of(snapshot, [values]), sample), sample)["z"]
    if one.refusal:
        raise ValueError(one.refusal)
    (before,) = snapshot.signatures
    after = replace(before, **{"x": LATER, "shape": (3,), "coords": {}} | (new or {}))
    carried = Carried(one, *(Grid(s, s.parts[None]) for s in (before, after)), origin, at)
    fitted, outputs = ({"y0": np.full((count, n), 0.5)} for n in (len(one.data), after.size))
    return carried.draws(fitted, outputs, np.random.default_rng(0)).data.reshape(count, *after.shape)


@pytest.mark.parametrize(
    ("observe", "expected"),
    [
        (lambda y, s: pm.Normal("z", 2 * y + s, s * y, observed=Z), stats.norm(1.3, 0.15)),
        (lambda y, s: pm.Normal("z", y, np.full(8, 0.1), observed=np.where(X < 1, Z, np.nan)), stats.norm(0.5, 0.1)),
        (lambda y, s: pm.Normal("z", pm.math.log(y)[[0, 0, 5]], s, observed=Z[:3]), stats.norm(np.log(0.5), 0.3)),
        (lambda y, s: pm.Normal("z", y, tau=s, observed=[Z, Z]), stats.norm(0.5, 0.3**-0.5)),
        (lambda y, s: pm.LogNormal("z", pm.math.log(y), s, observed=Z), stats.lognorm(0.3, scale=0.5)),
        (lambda y, s: pm.StudentT("z", nu=3, mu=y, sigma=s, observed=Z), stats.t(3, 0.5, 0.3)),
        (lambda y, s: pm.Laplace("z", y, s, observed=Z), stats.laplace(0.5, 0.3)),
        (lambda y, s: pm.Logistic("z", y, s, observed=Z), stats.logistic(0.5, 0.3)),
        (lambda y, s: pm.Cauchy("z", y, s, observed=Z), stats.cauchy(0.5, 0.3)),
        (lambda y, s: pm.TruncatedNormal("z", y, s, lower=0.1, observed=Z), stats.truncnorm(-4 / 3, np.inf, 0.5, 0.3)),
        (lambda y, s: pm.Gamma("z", mu=y, sigma=s, observed=Z), stats.gamma((5 / 3) ** 2, scale=0.18)),
        (lambda y, s: pm.Exponential("z", 1 / y, observed=Z), stats.expon(scale=0.5)),
        (lambda y, s: pm.Beta("z", mu=y, nu=10 * s, observed=Z), stats.beta(1.5, 1.5)),
        (lambda y, s: pm.Poisson("z", 20 * y, observed=np.arange(8)), stats.poisson(10)),
        (
            lambda y, s: pm.NegativeBinomial("z", mu=20 * y, alpha=10 * s, observed=np.arange(8)),
            stats.nbinom(3, 3 / 13),
        ),
        (lambda y, s: pm.Binomial("z", 12, y * s, observed=np.arange(8)), stats.binom(12, 0.15)),
        (lambda y, s: pm.Bernoulli("z", logit_p=y, observed=np.arange(8) % 2), stats.bernoulli(1 / (1 + np.exp(-0.5)))),
    ],
)
def test_noise_and_counts_are_carried_to_new_points(observe, expected):
    draws, grid = carry(observe).ravel(), expected.ppf(np.linspace(0.05, 0.95, 10))
    assert np.abs((draws[:, None] <= grid).mean(axis=0) - expected.cdf(grid)).max() < 2 / np.sqrt(draws.size)


def assert_conditional(draws, cov, old=X, new=LATER, data=Z):
    """They are those of PyMC's GP with this covariance, a mean of 0.5 and a noise of 0.1."""
    with pm.Model():
        gp = pm.gp.Marginal(mean_func=pm.gp.mean.Constant(0.5), cov_func=cov)
        gp.marginal_likelihood("z", old.reshape(len(old), -1), data, 0.1)
        mean, cov = Evaluator([], list(gp._predict_at(new.reshape(len(new), -1), pred_noise=True)))()
    sd = np.sqrt(cov.diagonal())
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(len(draws))
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 4 * np.sqrt(2 / len(draws))


def matern(length=0.7, width=1):
    return 0.3**2 * pm.gp.cov.Matern32(width, length)


def discrepancy(y, s, x=X, observed=Z, length=0.7):
    return ac.Discrepancy("z", y, x=x, observed=observed, noise=0.1, sd=s, length=length)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda s: s**2 * pm.gp.cov.ExpQuad(1, 2 * s),
        lambda s: 0.09 * pm.gp.cov.Matern52(1, 0.7) + s * pm.gp.cov.Linear(1, 1.0) + pm.gp.cov.Constant(0.1),
        lambda s: s**2 * pm.gp.cov.Periodic(1, 1.1, s) * pm.gp.cov.RatQuad(1, 2.0, 3.0),
    ],
)
def test_a_gp_of_pymcs_is_carried_with_its_own_kernel(kernel):
    def observe(y, s):
        pm.gp.Marginal(mean_func=lambda _: y, cov_func=kernel(s)).marginal_likelihood("z", X[:, None], Z, s / 3)

    assert_conditional(carry(observe), kernel(0.3))


def test_a_discrepancy_is_carried_along_x_in_other_units_or_by_at():
    assert_conditional(carry(partial(discrepancy, x=60 * X + 5, length=42)), matern())
    assert_conditional(carry(partial(discrepancy, x=np.log(X)), at=np.log(LATER)), matern(), np.log(X), np.log(LATER))
    with pytest.raises(ValueError, match="Give at="):
        carry(partial(discrepancy, x=np.log(X)))


def test_dates_come_from_the_coords_when_x_is_a_forcing():
    later, gappy = pd.to_datetime(["2024-01-04", "2024-01-09", "2024-01-20"]), np.where(X[4] == X, np.nan, Z)
    old, new = {"x": np.cos(7 * X), "dims": "date"}, {"coords": {"date": later}}
    draws = carry(partial(discrepancy, x=DATES, observed=gappy, length=5), new, old, {"date": DATES})
    assert_conditional(draws, matern(5), np.delete(2.0 * np.arange(8), 4), np.array([3.0, 8, 19]), np.delete(Z, 4))


def test_coordinates_are_taken_from_the_columns_of_x():
    sites, new = (np.column_stack([x, np.cos(5 * x), x**2]) for x in (X, LATER))
    draws = carry(partial(discrepancy, x=sites[:, :2], length=[0.7, 2.0]), {"x": new}, {"x": sites})
    assert_conditional(draws, matern([0.7, 2.0], 2), sites[:, :2], new[:, :2])


def test_each_member_keeps_its_own_discrepancy_and_a_new_one_has_none_yet():
    old = {"x": X, "each": {"dose": [1.0, 2.0]}}
    draws = carry(
        partial(discrepancy, observed=np.array([Z, 1 - Z])), {"shape": (3, 3)}, old, origin=np.array([1, -1, -1])
    )
    assert_conditional(draws[:, 0], matern(), data=1 - Z)
    assert_conditional(draws[:, 1], matern(), old=X + 1000)
    assert abs(np.corrcoef(draws[:, 1, 0], draws[:, 2, 0])[0, 1]) < 4 / np.sqrt(COUNT)


def test_series_are_found_by_their_labels():
    old, coords = {"x": X, "dims": ("time", "species")}, {"time": X, "species": ["a", "b"]}
    new = {"shape": (2, 3), "dims": ("species", "time"), "coords": {"species": ["b", "a"]}}
    draws = carry(partial(discrepancy, observed=np.column_stack([Z, 1 - Z])), new, old, coords)
    assert_conditional(draws[:, 0], matern(), data=1 - Z)
    draws = carry(lambda y, s: pm.Normal("z", y, s * np.array([1, 10]), observed=np.ones((8, 2))), new, old, coords)
    np.testing.assert_allclose(draws.std(axis=(0, 2)), [3.0, 0.3], rtol=0.05)


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda y, s: pm.Normal("z", y, 0.1 * X, observed=Z), "is not known at new ones"),
        (lambda y, s: pm.Normal("z", y.cumsum(), s, observed=Z), "through CumOp"),
        (lambda y, s: pm.Normal("z", y[1:] - y[0], s, observed=Z[1:]), "several entries"),
        (lambda y, s: pm.MvNormal("z", y, s * np.exp(-abs(X[:, None] - X)), observed=Z), "known only at the data"),
        (lambda y, s: pm.SkewNormal("z", mu=y, sigma=s, alpha=2, observed=Z), "its distribution"),
    ],
)
def test_what_cannot_be_carried_is_refused(observe, message):
    with pytest.raises(ValueError, match=message):
        carry(observe)


def test_noise_that_is_given_point_by_point_holds_at_those_points():
    draws = carry(lambda y, s: pm.Normal("z", y, 0.1 * X, observed=Z), {"x": X[[5, 0, 2]]})
    np.testing.assert_allclose(draws.std(axis=0), 0.1 * X[[5, 0, 2]], rtol=4 / np.sqrt(2 * COUNT))


def test_a_result_of_an_earlier_release_says_how_to_get_it(old):
    with pytest.raises(ValueError, match=r"add_runs\(idata\).sample\(\)"):
        ac.predict(old("healthy"), like="z")


def wavy(times, height=2.0, rate=0.8):
    return decay(times, height, rate) * np.exp(0.15 * np.sin(4 * times + 3 * height))


def assert_holds(draws, truth, noise):
    """The median is nearer the truth than the noise's size, and the draws scatter by little more than that."""
    assert np.sqrt(np.mean((draws.median(("chain", "draw")).values - truth) ** 2)) < noise
    assert noise * 0.7 < draws.std(("chain", "draw")).mean() < 2 * noise


def calibrated(budget):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {"draws": 100, "tune": 150, "chains": 1, "until_converged": False}
        return saved_and_loaded(ac.calibrate(budget, sample_kwargs=options, **QUIET))


@pytest.mark.slow
def test_a_pointwise_simulator_on_the_log_scale_from_a_saved_result():
    times, between = np.linspace(0.1, 4, 30), np.linspace(0.3, 3.7, 9)
    data = np.log(wavy(times)) + np.random.default_rng(0).normal(0, 0.02, 30)
    data[7] = np.nan
    with pm.Model():
        params = [pm.LogNormal("height", 0.7, 0.3), pm.LogNormal("rate", -0.2, 0.3)]
        y = ac.Simulator("y", decay, params, x=times, pointwise=True, transform="log")
        ac.Discrepancy("z", pm.math.log(y), x=times, observed=data)
        idata = calibrated(20)
    assert idata["log_likelihood"]["z"].shape == (1, 100, 29)
    assert_holds(at_data := ac.predict(idata, like="z", random_seed=1), np.log(wavy(times)), 0.02)
    assert_holds(ac.predict(idata, between, like="z", random_seed=1), np.log(wavy(between)), 0.02)
    assert_holds(found := ac.forecast(idata, decay, 8, x=between, like="z", **QUIET), np.log(wavy(between)), 0.02)
    xr.testing.assert_equal(at_data["draw"], found["draw"])
    for call in (partial(ac.predict, idata), partial(ac.forecast, idata, decay, 8, x=between, **QUIET)):
        with pytest.warns(ac.CalibrationWarning, match='like="z".*like=False'):
            call()
    with pytest.raises(ValueError, match=r"one of the observed variables \['z'\]"):
        ac.predict(idata, like="y")

    ((top, _),) = ac.plot_fit(idata)
    drawn = {one.get_label(): one for one in top.collections}
    assert {"noise, 95%", "with the discrepancy, 95%", "simulator, 95%"} <= set(drawn)
    np.testing.assert_allclose(np.ma.filled(drawn["data"].get_offsets()[:, 1], np.nan), np.exp(data))
    (panel,) = ac.plot_forecast(found, idata)
    np.testing.assert_allclose(panel.collections[-1].get_offsets(), np.delete(np.column_stack([times, data]), 7, 0))
    np.testing.assert_allclose(panel.lines[0].get_xydata(), np.column_stack([between, found.median(("chain", "draw"))]))


@pytest.mark.slow
def test_members_from_a_saved_result():
    times, doses = np.linspace(0.1, 3, 24), np.array([[1.0], [2.0]])
    with pm.Model(coords={"subject": ["a", "b"], "time": times}):
        each = {"rate": pm.LogNormal("rate", -0.2, 0.3, dims="subject"), "height": doses[:, 0]}
        y = ac.Simulator("y", decay, {}, x=times, each=each, dims=("subject", "time"))
        ac.Discrepancy("z", y, x=times, observed=np.random.default_rng(0).normal(wavy(times, doses), 0.02))
        idata = calibrated(16)
    found = ac.forecast(
        idata, decay, 10, x=LATER, like="z", dims=("subject", "time"), coords={"subject": ["b", "a"]}, **QUIET
    )
    assert_holds(found, wavy(LATER, doses[::-1]), 0.02)
    panels = ac.plot_forecast(found, idata, observed=pd.DataFrame(wavy(LATER, doses), ["a", "b"], LATER))
    assert [panel.get_title("left") for panel in panels] == ["subject = b", "subject = a"]
    data, later = (dots.get_offsets()[:, 1] for dots in panels[0].collections[-2:])
    np.testing.assert_allclose(data, idata["observed_data"]["z"].sel(subject="b"))
    np.testing.assert_allclose(later, wavy(LATER, 2.0))


def test_labels_that_a_forecast_takes_from_its_x_are_not_read_as_the_calibrations():
    """Those are hours, and x is in minutes."""
    new = {"x": 60 * LATER, "coords": {"hour": 60 * LATER}}
    assert_conditional(carry(discrepancy, new, {"x": 60 * X, "dims": "hour"}, {"hour": X}), matern())


@pytest.mark.parametrize("labelled", [True, False])
def test_a_schedule_does_not_say_when_a_forecast_is(labelled):
    heating = np.arange(8.0) % 2
    new = {"x": heating[:3], "coords": {"hour": heating[:3]} if labelled else {}}
    with pytest.raises(ValueError, match="Give at="):
        carry(discrepancy, new, {"x": heating, "dims": "hour"}, {"hour": X})


@pytest.mark.slow
def test_a_variable_takes_only_the_output_that_it_observes():
    def both(x, k):
        return {"heat": k * x, "damp": -k * x}

    with pm.Model(), warnings.catch_warnings(action="ignore"):
        outputs = {"heat": ac.Output(shape=8), "damp": ac.Output(shape=8)}
        y = ac.Simulator("y", both, [pm.Normal("k")], x=X, outputs=outputs)
        pm.Normal("z_heat", y["heat"], 0.1, observed=X)
        pm.Normal("z_damp", y["damp"], 0.1, observed=-X)
        few = {"chains": 1, "draws": 50, "tune": 50, "until_converged": False}
        forecast = partial(ac.forecast, ac.calibrate(6, sample_kwargs=few, **QUIET), budget=5, x=X, **QUIET)
        found = forecast(both, outputs=outputs, like=["z_heat", "z_damp"])
    np.testing.assert_allclose(found["z_damp"].mean(("chain", "draw")), -X, atol=0.1)
    with pytest.raises(ValueError, match="it depends on y_heat"):
        forecast(both, outputs={"damp": outputs["damp"]}, like="z_heat")
    with pytest.raises(ValueError, match="give outputs= with one for each"):
        forecast(lambda x, k: k * x, like=["z_heat", "z_damp"])


@pytest.mark.slow
def test_the_dates_of_a_forcing_label_a_forecast_and_a_covariance_matrix_is_warned_of():
    weather = pd.DataFrame({"sun": Z, "wind": X}, DATES)

    def heat(x, k):
        return k * x[:, 0]

    with pm.Model(coords={"date": DATES}), warnings.catch_warnings(action="ignore"):
        y = ac.Simulator("y", heat, [pm.Normal("k")], x=weather, dims="date")
        pm.MvNormal("z", y, 0.01 * np.eye(8) + 0.01, observed=Z)
        idata = ac.calibrate(5, sample_kwargs={"chains": 1, "draws": 50, "tune": 50, "until_converged": False}, **QUIET)
    later = weather.shift(16, freq="D")
    with pytest.warns(ac.CalibrationWarning, match="leaves out any discrepancy in the covariance of 'z'"):
        found = ac.forecast(idata, heat, 5, x=later, dims="date", **QUIET)
    assert list(found.indexes["date"]) == list(later.index)
