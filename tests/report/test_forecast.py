import warnings
from functools import partial

import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.design.forecast import Forecaster
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.chart import Chart
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.spec.run import requested_run
from pymc_adaptcal.spec.signature import Signature
from tests.report.cases import decay, draws_of, shaky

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
    planner = Forecaster(signature, draws, Scale(np.zeros(p, bool), np.zeros(p), np.ones(p)), 0)
    requests = planner.propose([], {}, budget, limit=budget, budget=budget).requests
    runs = [requested_run(signature, id, request, 0) for id, request in enumerate(requests)]
    runs = [ac.Run(**vars(run) | {"status": "ok", "output": fn(run.theta)}) for run in runs]
    return planner.forecast(runs, np.random.default_rng(0)), np.array([run.theta for run in runs])


def banana(count=2000):
    z = np.random.default_rng(0).normal(size=(count, 4))
    return np.column_stack([3 * z[:, 0], 2 * z[:, 1], 0.3 * z[:, 0] * z[:, 1] + 0.05 * z[:, 2], z[:, 3]])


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


def test_named_outputs_and_unused_parameters(loaded):
    outputs = {"half_life": ac.Output(shape=(), transform="log"), "left": ac.Output()}

    def scenario(times, rate):
        return {"half_life": np.log(2) / rate, "left": np.exp(-rate * times)}

    found, rate = forecast(loaded("healthy"), scenario, 6, x=LATER, outputs=outputs), draws_of(loaded("healthy"))[:, 1]
    assert_close(found["forecast_half_life"], np.log(2) / rate)
    assert_close(found["forecast_left"], np.exp(-np.outer(rate, LATER)))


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
