import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_adaptcal as ac
from pymc_adaptcal.design.forecast import Forecaster
from pymc_adaptcal.design.forecast_draws import forecast_draws
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.chart import Chart
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.spec.run import requested_run
from pymc_adaptcal.spec.signature import Signature
from tests.report.cases import TIMES, decay, draws_of, shaky, unsampled

pytestmark = pytest.mark.filterwarnings("error::pymc_adaptcal.CalibrationWarning")
LATER = np.array([5.0, 8.0, 12.0])
forecast = partial(ac.forecast, random_seed=1, progressbar=False)


def assert_close(found, exact):
    """Means within 0.1 standard deviations, and those within 15%."""
    found = np.reshape(np.asarray(found), exact.shape)
    np.testing.assert_allclose((found.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0), 0.0, atol=0.1)
    np.testing.assert_allclose(found.std(axis=0), exact.std(axis=0), rtol=0.15)


def emulated(fn, draws, budget):
    """The forecast of a function of a vector, and where it was run."""
    p = draws.shape[1]
    signature = Signature("f", {"t": (p,)}, np.shape(fn(draws[0])))
    planner = Forecaster(signature, draws, Scale(np.zeros(p, bool), np.zeros(p), np.ones(p)), 0, budget)
    requests = planner.propose([], {}, budget, limit=budget, budget=budget).requests
    runs = [requested_run(signature, id, request, 0) for id, request in enumerate(requests)]
    runs = [ac.Run(**vars(run) | {"status": "ok", "output": fn(run.theta)}) for run in runs]
    return forecast_draws(planner, runs, np.random.default_rng(0)), np.array([run.theta for run in runs])


def banana(count=2000):
    z = np.random.default_rng(0).normal(size=(count, 4))
    return np.column_stack([3 * z[:, 0], 2 * z[:, 1], 0.3 * z[:, 0] * z[:, 1] + 0.05 * z[:, 2], z[:, 3]])


@pytest.mark.slow
def test_a_program_takes_the_parameters_that_its_placeholders_name(loaded):
    idata = loaded("healthy")
    half_life = ac.Command(
        [sys.executable, "-Sc", "open('out', 'w').write(str(0.693 / {{ rate }}))"],
        parse=lambda folder: float((folder / "out").read_text()),
    )
    assert_close(forecast(idata, half_life, 5, shape=()), 0.693 / draws_of(idata)[:, 1:])


def test_it_matches_running_at_every_draw(loaded):
    idata, calls = loaded("healthy"), []

    def scenario(times, height, rate):
        calls.append(rate)
        return decay(times, height, rate)

    found = forecast(idata, scenario, 8, x=LATER, dims="time")
    exact = np.array([decay(LATER, *theta) for theta in draws_of(idata)])
    assert (found.dims, found["time"].values.tolist(), found.runs) == (("chain", "draw", "time"), [5, 8, 12], 8)
    assert len(calls) == 8 and draws_of(idata)[:, 1].min() <= min(calls) < max(calls) <= draws_of(idata)[:, 1].max()
    assert_close(found, exact)
    assert ((found.values[0] - exact).std(axis=0) < 0.1 * exact.std(axis=0)).all()


def test_a_chart_straightens_a_bend_and_leaves_a_gaussian_alone():
    chart = Chart.of(draws := banana(), curved=True)
    np.testing.assert_allclose(chart.inverse(chart(draws)), draws, atol=1e-9)
    assert np.abs(np.mean(chart(draws) ** 4, axis=0) - 3.0).max() < 0.7
    assert not Chart.of(np.random.default_rng(0).normal(size=(2000, 12)), curved=True).bends


def test_both_what_follows_a_bend_and_what_is_linear_take_few_runs():
    draws = banana()
    for fn in (lambda t: t[2:3] - 0.05 * t[0] * t[1], lambda t: t[2:3] + 0.01 * t[3]):
        assert_close(emulated(fn, draws, 12)[0].values, np.array([fn(theta) for theta in draws]))


def test_thirty_parameters():
    rng = np.random.default_rng(0)
    draws, loadings = rng.normal(size=(1000, 30)) * np.geomspace(0.05, 1.0, 30), 0.12 * rng.normal(size=(30, 6))
    assert_close(emulated(lambda t: np.exp(t @ loadings), draws, 64)[0].values, np.exp(draws @ loadings))


def test_no_run_falls_between_two_modes():
    draws = np.random.default_rng(0).normal(0.0, 0.05, (1000, 2)) + np.repeat([[-1.0, 0.0], [1.0, 0.5]], 500, axis=0)
    assert np.abs(emulated(np.sin, draws, 10)[1][:, 0]).min() > 0.7


def test_the_draws_include_the_emulators_error():
    """No few runs can follow this function, so its spread can come only from that error."""
    draws = np.random.default_rng(0).normal(size=(1000, 3))
    found = emulated(lambda t: np.sin([200.0 * t.sum()]), draws, 40)[0]
    assert found.values.std() == pytest.approx(np.sqrt(0.5), rel=0.35)
    assert found.error.max() > 0.7


@pytest.mark.parametrize(
    ("fn", "budget"), [(lambda height, rate: height / rate, 3), (lambda height, rate: np.sin(900 * height * rate), 10)]
)
def test_too_few_runs_are_warned_of(loaded, fn, budget):
    with pytest.warns(ac.CalibrationWarning, match="runs were too few"):
        forecast(loaded("healthy"), fn, budget, shape=())


def test_a_store_keeps_the_runs(loaded, tmp_path):
    path = tmp_path / "runs.db"
    first = forecast(loaded("healthy"), decay, 8, x=LATER, store=path)
    np.testing.assert_array_equal(forecast(loaded("healthy"), decay, 8, x=LATER, store=path, random_seed=None), first)
    assert len(ac.Store(path).runs) == 8
    resumed = forecast(loaded("healthy"), decay, 10, x=LATER, store=path)
    np.testing.assert_array_equal(resumed, forecast(loaded("healthy"), decay, 10, x=LATER, batch_size=4))


@pytest.mark.slow
def test_each_scenario_in_a_store_gets_its_own_runs(loaded, tmp_path):
    def scenario(dose):
        return lambda x, **params: dose * decay(x, **params)

    for dose, runs in [(1, 10), (2, 20), (1, 20), (2, 20)]:
        found = forecast(loaded("healthy"), scenario(dose), 10, x=LATER, store=tmp_path / "runs.db")
        np.testing.assert_allclose(found, dose * forecast(loaded("healthy"), decay, 10, x=LATER), rtol=1e-3)
        assert (found.name, len(ac.Store(tmp_path / "runs.db").runs)) == ("forecast", runs)


def saturating(height, rate):
    return np.tanh(height / rate / 4)


@pytest.mark.parametrize(
    ("centre", "width", "most"),
    [((3.0, 0.5), 0.02, 8), ((2.0, 0.8), 0.2, 8), ((2.08, 0.8), 0.02, 8), ((2.0, 0.8), 0.02, 2)],
    ids=["moved", "wider", "overlapping", "sampled again"],
)
def test_a_stores_runs_count_only_if_they_serve_this_posterior(ran, tmp_path, centre, width, most):
    rng, calls = np.random.default_rng(0), []
    old, new = (m * np.exp(s * rng.normal(size=(600, 2))) for m, s in [((2.0, 0.8), 0.02), (centre, width)])
    run = partial(forecast, fn=saturating, budget=8, shape=(), store=tmp_path / "runs.db")
    run(unsampled(ran("healthy"), old))
    for _ in range(2):
        assert_close(run(unsampled(ran("healthy"), new)), saturating(*new.T))
        calls.append(len(ac.Store(tmp_path / "runs.db").runs))
    assert calls[0] == calls[1] <= 8 + most


def test_each_output_gets_its_own_scale():
    draws = np.random.default_rng(0).normal(size=(4000, 3))

    def fn(t):
        return np.array([np.exp(0.5 * t.sum()), 20.0 + 3.0 * t[0] - t[1], t[2]])

    assert_close(emulated(fn, draws, 10)[0].values, np.array([fn(theta) for theta in draws]))


def test_an_output_that_no_run_moves_is_exact_and_has_no_error():
    draws = np.random.default_rng(0).normal(size=(500, 2))
    found = emulated(lambda t: -np.expm1(-np.exp(0.2 * t[0]) * np.arange(4.0)) * (2 + 0.1 * t[1]), draws, 12)[0]
    assert not found.values[:, 0].any() and found.error[0, 0] == 0


def test_a_curve_that_ends_early_ends_early_in_the_draws(loaded):
    times = np.linspace(1.5, 2.0, 30)

    def until_low(times, height, rate):
        level = decay(times, height, rate)
        return level[level > 0.5]

    found = forecast(loaded("healthy"), until_low, 10, x=times, partial=True).values[0]
    exact = np.array([decay(times, *theta) for theta in draws_of(loaded("healthy"))])
    assert 0.1 < np.isnan(found).mean() < 0.9
    assert np.abs(np.isfinite(found).sum(axis=1) - (exact > 0.5).sum(axis=1)).max() <= 1
    errors, usual = np.nan_to_num((found - exact) / exact.std(axis=0)), np.isfinite(found).mean(axis=0) > 0.5
    assert np.abs(errors[:, usual]).max() < 0.3


STEPS = np.arange(30.0)


@pytest.mark.parametrize(
    "present",
    [lambda t: 20 + 2 * t[:, None] > STEPS, lambda t: (8 + 2 * t[0] < STEPS) & (20 + 2 * t[1] > STEPS)],
    ids=["two series", "both ends"],
)
def test_each_end_of_each_series_is_forecast(present):
    draws = np.random.default_rng(0).normal(size=(200, 2))
    found = emulated(lambda t: np.where(present(t), t.sum() - STEPS, np.nan), draws, 12)[0]
    wrong = np.isfinite(found.values) != np.array([present(t).ravel() for t in draws])
    assert wrong.sum(axis=1).mean() < 1.5  # Each of the two ends is known to within a step.


def test_gaps_that_come_and_go_are_filled():
    rng = np.random.default_rng(0)
    found = emulated(lambda t: np.where(rng.random(30) < 0.9, t.sum() - STEPS, np.nan), rng.normal(size=(200, 2)), 12)
    assert np.isfinite(found[0].values).all()


def test_fn_may_name_any_variable_of_the_posterior(loaded):
    idata = loaded("healthy").copy()
    posterior = read_result(idata).posterior
    gain = np.random.default_rng(0).normal(2.0, 0.1, (1, posterior.sizes["draw"]))
    idata["posterior"] = posterior.assign(gain=(("chain", "draw"), gain))
    found = forecast(idata, lambda rate, gain: gain * rate, 8, shape=())
    np.testing.assert_allclose(found, gain * draws_of(idata)[:, 1], atol=0.01)
    found = forecast(idata, lambda rate, gain=5.0: gain * rate, 8, shape=())
    np.testing.assert_allclose(found[0], 5.0 * draws_of(idata)[:, 1], atol=0.01)


@pytest.fixture(scope="module")
def members(ran):
    return unsampled(ran("members"), np.random.default_rng(0).lognormal(np.linspace(-0.5, 0, 5), 0.05, (500, 5)))


@pytest.mark.parametrize("dims", [None, ("subject", "time")])
def test_members_are_read_by_their_labels(members, dims):
    idata, doses = members, pd.Series([5.0, 4.0, 3.0, 2.0, 1.0], [f"s{i}" for i in (4, 3, 2, 1, 0)])
    found = forecast(idata, decay, 20, x=LATER / 4, each={"height": doses}, dims=dims)
    assert found[found.dims[2]].values.tolist() == [f"s{i}" for i in range(5)]
    assert_close(found, decay(LATER / 4, np.arange(1.0, 6.0)[:, None], draws_of(idata)[..., None]))


def test_coords_choose_members_and_unknown_ones_are_refused(members):
    run = partial(forecast, members, decay, 12, x=LATER / 4, dims=("subject", "time"))
    found = run(coords={"subject": ["s3", "s1"]}, each={"height": [1.0, 1.0]})
    assert_close(found, decay(LATER / 4, 1.0, draws_of(members)[:, [3, 1], None]))
    with pytest.raises(ValueError, match=r"\['s9'\] were not in the calibration, so they have no rate, height"):
        run(coords={"subject": ["s3", "s9"]})


def test_new_members_are_given_by_their_draws(members):
    idata = members
    rates = np.random.default_rng(0).lognormal(-0.2, 0.2, (2, 1, len(draws_of(idata))))
    each = {"rate": xr.DataArray(rates, {"new": ["p", "q"]}, ("new", "chain", "draw"))}
    found = forecast(idata, decay, 20, x=LATER / 4, each=each | {"height": pd.Series({"q": 3.0, "p": 1.0})})
    assert found[found.dims[2]].values.tolist() == ["p", "q"]
    assert_close(found, decay(LATER / 4, np.array([[1.0], [3.0]]), rates[:, 0].T[..., None]))


@pytest.mark.slow
def test_a_scenarios_own_labels_are_read(loaded):
    def shuffled(times, height, rate):
        first = decay(times, height, rate)
        return pd.DataFrame({"daughter": height - first, "parent": first}, times).iloc[::-1]

    idata, times = loaded("logged"), TIMES + 0.05
    found = forecast(idata, shuffled, 8, x=times, dims=("time", "species"))
    np.testing.assert_array_equal(found["time"], times)
    assert_close(found.sel(species="parent"), decay(times, draws_of(idata)[:, :1], draws_of(idata)[:, 1:]))


def test_predict_keeps_its_labels_when_the_result_is_sorted(loaded):
    idata = loaded("logged").copy()
    expected = ac.predict(idata)
    idata["posterior"] = read_result(idata).posterior.assign(y=expected).sortby("species")
    xr.testing.assert_equal(ac.predict(idata), expected)


def test_named_outputs_along_x_need_no_dims(loaded):
    def both(times, height, rate):
        return {"level": decay(times, height, rate), "used": height - decay(times, height, rate)}

    outputs = {"level": ac.Output(shape=3), "used": ac.Output(shape=3)}
    found = forecast(loaded("healthy"), both, 8, x=LATER / 10, outputs=outputs)
    exact = np.array([both(LATER / 10, *theta)["used"] for theta in draws_of(loaded("healthy"))])
    assert_close(found["forecast_used"], exact)
    np.testing.assert_array_equal(found["forecast_used_dim_0_x"], LATER / 10)


def test_named_outputs_and_unused_parameters(loaded):
    outputs = {"half_life": ac.Output(shape=(), transform="log"), "left": ac.Output()}

    def scenario(times, rate):
        return {"half_life": np.log(2) / rate, "left": np.exp(-rate * times)}

    found, rate = forecast(loaded("healthy"), scenario, 6, x=LATER, outputs=outputs), draws_of(loaded("healthy"))[:, 1]
    assert_close(found["forecast_half_life"], np.log(2) / rate)
    assert_close(found["forecast_left"], np.exp(-np.outer(rate, LATER)))


@pytest.mark.slow
def test_several_simulators(loaded):
    idata = loaded("several")
    draws = read_result(idata).one("far").draws
    assert_close(forecast(idata, decay, 8, x=LATER, simulator="far"), decay(LATER, draws[:, :1], draws[:, 1:]))
    assert_close(forecast(idata, lambda rate: 1 / rate, 6, shape=()), 1 / draws[:, 1])
    with pytest.raises(ValueError, match="differ in 'height'"):
        forecast(idata, decay, 8, x=LATER)


@pytest.mark.slow
def test_members_under_new_known_inputs(sampled):
    idata, doses = sampled("members"), np.array([3.0, 3.0, 3.0, 5.0, 5.0])
    found = forecast(idata, decay, 20, x=LATER / 4, each={"height": doses}, dims=("subject", "later"))
    assert found["subject"].values.tolist() == [f"s{i}" for i in range(5)]
    assert_close(found, decay(LATER / 4, doses[:, None], draws_of(idata)[..., None]))


@pytest.mark.slow
def test_pointwise_and_in_workers(loaded):
    found = forecast(idata := loaded("healthy"), decay, 30, x=LATER, pointwise=True, transform="log", workers=2)
    assert_close(found, np.array([decay(LATER, *theta) for theta in draws_of(idata)]))


@pytest.mark.slow
def test_a_stochastic_forecast_is_of_realisations(loaded):
    found = forecast(loaded("healthy"), shaky, 200, x=LATER / 8, stochastic=True)
    exact = np.array([shaky(LATER / 8, *theta, seed) for seed, theta in enumerate(draws_of(loaded("healthy")))])
    np.testing.assert_allclose(found.std(("chain", "draw")), exact.std(axis=0), rtol=0.2)
    np.testing.assert_allclose(found.mean(("chain", "draw")), exact.mean(axis=0), atol=0.03)


def test_a_result_of_format_1_and_its_doubts(old):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = forecast(old("starved"), lambda height, rate: height + rate, 8, shape=())
    assert any("posterior is in doubt" in str(warning.message) for warning in caught)
    assert_close(found, draws_of(old("starved")).sum(axis=1))


def test_failures_are_warned_of(loaded):
    def fragile(rate):
        if rate > np.median(draws_of(loaded("healthy"))[:, 1]):
            raise RuntimeError("no convergence")
        return rate

    with pytest.warns(ac.CalibrationWarning, match="runs failed.*no convergence"):
        forecast(loaded("healthy"), fragile, 12, shape=())


@pytest.mark.parametrize(
    ("fn", "arguments", "error", "message"),
    [
        (decay, {"budget": 1}, ValueError, "budget must be at least 2"),
        (None, {}, TypeError, "fn must be callable"),
        (lambda times, speed: times, {}, TypeError, "takes none of the calibrated parameters"),
        (lambda times, rate, speed: times, {}, TypeError, "cannot be called as"),
        (decay, {"each": {"dose": [1.0]}}, ValueError, "has no members"),
        (decay, {"shape": 2}, ac.SimulatorError, "shape"),
    ],
)
def test_mistakes_are_named(loaded, fn, arguments, error, message):
    with pytest.raises(error, match=message):
        forecast(loaded("healthy"), fn, **{"budget": 8, "x": LATER} | arguments)
