"""After sampling: predictions, predictive sampling, log likelihoods and old runs."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_adaptcal as ac
from pymc_adaptcal.model._backend.compat import dataset, groups
from pymc_adaptcal.model.surrogate import complete
from tests.model import zoo
from tests.model.zoo import X, Z

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning"),
]
SHORT = {"draws": 300, "tune": 20, "max_treedepth": 2, "confirmed_only": False, **zoo.QUICK}
QUIET = {"progressbar": False, "random_seed": 1}
SD = 0.02


def rough(sim, pointwise=True):
    """With the few runs it gets, the emulator's error is larger than the noise."""
    pm.modelcontext(None).add_coord("site", list("uvwxyz"))
    y = sim(*zoo.priors(), x=pm.Data("x", X), pointwise=pointwise, dims="site")
    pm.Normal("z", y, SD, observed=zoo.decay(X, 5.0, 0.8) + SD * zoo.NOISE, dims="site")


@pytest.fixture(scope="module")
def fitted(uncompiled):
    cal = zoo.calibration(rough, 8)
    return cal, cal.sample(**SHORT), zoo.build(rough)


def draws(values):
    return values.values.reshape(-1, *values.shape[2:])


def assert_standard_normal(scores):
    assert np.abs(scores.mean(axis=0)).max() < 4 / np.sqrt(len(scores))
    assert np.abs(scores.std(axis=0) - 1).max() < 4 / np.sqrt(2 * len(scores))


def test_predictions_follow_the_dense_conditional(fitted):
    cal, idata, _ = fitted
    new, posterior = np.array([0.4, 1.1, 2.4]), dataset(idata, "posterior")
    mean, cov = cal.emulator.predict({k: draws(posterior[k]) for k in "ab"}, np.append(X, new), full_cov=True)
    gain = cov[:, :, :6] @ np.linalg.inv(cov[:, :6, :6] + SD**2 * np.eye(6))
    mean += np.einsum("sij,sj->si", gain, idata["observed_data"]["z"].values - mean[:, :6])
    variance = np.einsum("sii->si", cov - gain @ cov[:, :6])
    assert np.einsum("sii->si", cov).mean() > 2 * variance.mean()
    outputs = np.hstack([draws(posterior["y"]), draws(ac.predict(idata, new, random_seed=1))])
    assert_standard_normal((outputs - mean) / np.sqrt(variance))


def test_predictions_at_field_sites_are_the_posteriors(fitted):
    _, idata, model = fitted
    y = dataset(idata, "posterior")["y"]
    xr.testing.assert_allclose(ac.predict(idata), y)
    mixed = ac.predict(idata, [X[3], 0.3, 0.3], model)
    np.testing.assert_allclose(mixed[..., 0], y[..., 3])
    np.testing.assert_array_equal(mixed[..., 1], mixed[..., 2])
    assert mixed["site"].values.tolist() == [X[3], 0.3, 0.3]


def test_thinned_and_saved_results_predict_alike(fitted, tmp_path):
    _, idata, model = fitted
    expected = ac.predict(idata).isel(draw=slice(None, None, 7))
    idata.to_netcdf(str(tmp_path / "result.nc"))
    loaded = az.from_netcdf(str(tmp_path / "result.nc"))
    xr.testing.assert_allclose(ac.predict(loaded.isel(draw=slice(None, None, 7), missing_dims="ignore")), expected)
    point = model.initial_point()
    ours, theirs = (
        zoo.evaluate(m, [m.logp()], point)
        for m in (ac.surrogate_model(loaded, model), ac.surrogate_model(idata, model))
    )
    assert ours == theirs


def test_the_surrogate_model_is_the_one_that_was_sampled(fitted):
    _, idata, model = fitted
    with model:
        surrogate = ac.surrogate_model(idata)
    a, b = (float(idata["posterior"][k][0, 5]) for k in "ab")
    point = {"a_interval__": np.log((a - 4) / (6 - a)), "b_interval__": np.log((b - 0.5) / (1.1 - b))}
    assert zoo.evaluate(surrogate, [surrogate.logp()], point)[0] == pytest.approx(
        float(idata["sample_stats"]["lp"][0, 5])
    )


@pytest.mark.parametrize(
    "other", [lambda sim: rough(sim, False), lambda sim: zoo.plain(lambda a, b: sim(a, b, x=2 * X))]
)
def test_another_simulators_model_is_refused(fitted, other):
    for function in (ac.surrogate_model, ac.predict):
        with pytest.raises(ValueError, match="another simulator"):
            function(fitted[1], model=zoo.build(other))


@pytest.mark.parametrize("own", [False, True])
def test_posterior_predictive_draws_scatter_around_y_with_either_model(fitted, own):
    _, idata, model = fitted
    z = pm.sample_posterior_predictive(idata, model if own else ac.surrogate_model(idata, model), **QUIET)
    assert z["posterior_predictive"]["z"].dims == ("chain", "draw", "site")
    assert_standard_normal((draws(z["posterior_predictive"]["z"]) - draws(idata["posterior"]["y"])) / SD)


def test_the_users_model_refuses_what_needs_a_run(fitted):
    idata, model = fitted[1], zoo.build(rough)
    with pytest.raises(RuntimeError, match="surrogate_model"):
        pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False, progressbar=False)
    pm.set_data({"x": 2 * X}, model=model)
    with pytest.raises(RuntimeError, match="surrogate_model"):
        pm.sample_posterior_predictive(idata, model, **QUIET)


def test_prior_predictive_draws_include_the_emulators_error(fitted):
    cal, idata, model = fitted
    prior = pm.sample_prior_predictive(300, model=ac.surrogate_model(idata, model), random_seed=1)
    mean, variance = cal.emulator.predict({k: draws(prior["prior"][k]) for k in "ab"})
    assert_standard_normal((draws(prior["prior_predictive"]["z"]) - mean) / np.sqrt(variance + SD**2))


@pytest.mark.parametrize("case", [zoo.unknown_noise, zoo.counts])
def test_recomputed_log_likelihood_and_loo(case):
    idata = zoo.calibration(case, 25).sample(**SHORT | {"draws": 100})
    surrogate = ac.surrogate_model(idata, zoo.build(case))
    again = pm.compute_log_likelihood(idata, model=surrogate, extend_inferencedata=False, progressbar=False)
    np.testing.assert_allclose(again["z"], idata["log_likelihood"]["z"], atol=0.05)
    assert az.loo(idata, pointwise=True).pareto_k.shape == (6,)
    assert sorted(az.compare({"one": idata, "two": idata}).index) == ["one", "two"]
    z = pm.sample_posterior_predictive(idata, surrogate, **QUIET)["posterior_predictive"]["z"]
    np.testing.assert_allclose(z.mean(("chain", "draw")), idata["observed_data"]["z"], rtol=0.5)
    with pytest.raises(ValueError, match="not pointwise"):
        ac.predict(idata, [0.3])


def test_outputs_too_large_to_keep_are_left_to_predict(monkeypatch):
    monkeypatch.setattr(complete, "MAX_STORED", 20)
    idata, model = zoo.calibration(rough, 8).sample(**SHORT | {"draws": 5}), zoo.build(rough)
    assert "y" not in dataset(idata, "posterior") and "log_likelihood" not in groups(idata)
    assert ac.predict(idata, model=model)["site"].values.tolist() == list("uvwxyz")
    with pytest.raises(RuntimeError, match="surrogate_model"):
        pm.sample_posterior_predictive(idata, model, **QUIET)


@pytest.mark.slow
def test_old_runs_serve_new_data_and_warn_when_they_do_not_cover_them():
    def unrun(shift):
        with pm.Model() as model:
            params = [pm.Uniform("a", 4, 12), pm.Uniform("b", 0.5, 1.1)]
            pm.Normal("z", ac.Simulator("y", None, params, x=X), 0.1, observed=shift * Z)
        return ac.Calibration(model, random_seed=1)

    rng = np.random.default_rng(0)
    table = pd.DataFrame({"b": rng.uniform(0.5, 1.1, 30), "a": rng.uniform(4, 6, 30)})
    outputs = zoo.decay(X, table[["a"]].values, table[["b"]].values)
    outputs[3, 2] = np.nan
    first = unrun(1.0).add_runs(table, outputs).sample(**SHORT | {"draws": 30})
    assert (first["design"]["status"] == "failed").sum() == 1
    second = unrun(1.1).add_runs(first).sample(**SHORT | {"draws": 30})
    assert float(second["posterior"]["a"].mean()) == pytest.approx(5.5, abs=0.25)
    with pytest.warns(ac.CalibrationWarning, match="outside the range"):
        unrun(2.0).add_runs(first).sample(**SHORT | {"draws": 5})
