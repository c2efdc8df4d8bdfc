"""NUTS on the rebuilt model, against quadrature."""

import subprocess
import sys
import warnings
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_adaptcal as ac
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.model._backend.compat import dataset
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.sampling.sample import sample_surrogate
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.posterior.region import Basin
from tests.model import zoo
from tests.model.zoo import COUNTS, X, Z

RUN = {**zoo.QUICK, "chains": 2, "draws": 600, "tune": 300}
A, B = (grid.ravel() for grid in np.meshgrid(np.linspace(4, 6, 151), np.linspace(0.5, 1.1, 151)))
DOUBTFUL = pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")


def assert_moments(draws, values, log_density, variance=0.0):
    """The draws' mean and sd are those of a grid, within four Monte Carlo errors."""
    weights = softmax(log_density)
    mean = weights @ values
    sd, draws = np.sqrt(weights @ ((values - mean) ** 2 + variance)), np.asarray(draws)
    for statistic, expected in ((draws, mean), ((draws - mean) ** 2, sd**2)):
        ess = float(az.ess(statistic, method="mean"))
        assert ess > 50
        assert abs(statistic.mean() - expected) < 4 * statistic.std() / np.sqrt(ess)


def sparse(latent):
    """Four far runs, so that the emulator's error is larger than the noise."""
    with pm.Model() as model:
        y = zoo.emulated(*zoo.priors())
        if latent:
            pm.Potential("z", pm.logp(pm.Normal.dist(y, 0.1), Z))
        else:
            pm.Normal("z", y, 0.1, observed=Z)
    return model


@pytest.fixture(scope="module")
def result():
    cal = ac.Calibration(sparse(False), random_seed=1)
    a, b = np.array([4.1, 5.9, 4.4, 5.7]), np.array([0.52, 0.6, 1.08, 1.0])
    cal.add_runs({"a": a, "b": b}, zoo.decay(X, a[:, None], b[:, None]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ac.CalibrationWarning)
        return cal, cal.sample(confirmed_only=False, **RUN)


def assert_is_the_surrogate_posterior(cal, idata):
    mean, cov = cal.emulator.predict({"a": A, "b": B}, full_cov=True)
    precision = np.linalg.inv(cov + 0.01 * np.eye(6))
    pull = np.einsum("sij,sj->si", precision, Z - mean)
    density = 0.5 * (np.linalg.slogdet(precision)[1] - (pull * (Z - mean)).sum(axis=1))
    posterior = dataset(idata, "posterior")
    assert_moments(posterior["a"], A, density)
    assert_moments(posterior["b"], B, density)
    given = mean + np.einsum("sij,sj->si", cov, pull), np.einsum("sii->si", cov - cov @ precision @ cov)
    for i in (0, 5):
        assert_moments(posterior["y"][..., i], given[0][:, i], density, given[1][:, i])


def test_the_marginal_form_samples_the_surrogate_posterior(result):
    assert_is_the_surrogate_posterior(*result)


@DOUBTFUL
@pytest.mark.slow
def test_the_latent_form_agrees_on_theta_and_on_y(result):
    cal, marginal = result
    idata = pm.sample(
        model=ac.surrogate_model(marginal, sparse(True)), nuts_sampler="pymc", random_seed=1, target_accept=0.95, **RUN
    )
    assert "y_emulator_error" in dataset(idata, "posterior")
    assert_is_the_surrogate_posterior(cal, idata)


@DOUBTFUL
@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_other_samplers(result, sampler):
    pytest.importorskip(sampler)
    cal = result[0]
    assert_is_the_surrogate_posterior(cal, cal.sample(confirmed_only=False, nuts_sampler=sampler, **RUN))


SPAWNED = """
import threading
import pymc as pm
import pymc_adaptcal as ac
from pymc_adaptcal.emulator import Suite

if __name__ == "__main__":
    lock = threading.Lock()

    def solver(k):
        with lock:
            return [k, k**2]

    with pm.Model():
        pm.Normal("z", ac.Simulator("y", solver, [pm.Uniform("k", 0, 3)], shape=2), 0.1, observed=[2, 4])
        options = {"draws": 100, "tune": 100, "chains": 2, "cores": 2, "mp_ctx": "spawn"}
        idata = ac.calibrate(8, random_seed=1, progressbar=False, sample_kwargs=options)
    print(float(idata["posterior"]["k"].mean()))
"""


@pytest.mark.slow
def test_spawned_chains_need_no_pickled_simulator(tmp_path):
    (script := tmp_path / "script.py").write_text(SPAWNED)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) == pytest.approx(2, abs=0.02)


@pytest.mark.slow
def test_joint_and_modular_posteriors_agree_on_a_dense_design():
    cal = zoo.calibration(zoo.plain, 25, emulator=ac.GP(kernel="matern52"))
    start = {"a": 5.0, "b": 0.8}
    options = {"nuts_sampler": "pymc", "init": "adapt_diag", "initvals": start, "random_seed": 1, "max_treedepth": 6}
    joint = dataset(pm.sample(model=cal.surrogate_model(joint=True), **options, **RUN | {"draws": 400}), "posterior")
    assert float(joint["y_length_factor"].std()) > 0.01
    mean, cov = cal.emulator.predict({"a": A, "b": B}, full_cov=True)
    cov += 0.01 * np.eye(6)
    modular = -0.5 * (
        np.linalg.slogdet(cov)[1] + ((Z - mean) * np.linalg.solve(cov, (Z - mean)[..., None])[..., 0]).sum(1)
    )
    assert_moments(joint["a"], A, modular)
    assert_moments(joint["b"], B, modular)


@pytest.mark.slow
def test_a_poisson_mean_that_is_negative_at_most_runs():
    with pm.Model():
        params = [pm.Uniform("a", 0, 80), pm.Uniform("b", 0, 150)]
        y = ac.Simulator("y", lambda x, a, b: a - b * np.sqrt(x), params, x=X)
        pm.Poisson("z", y, observed=COUNTS)
        idata = ac.calibrate(20, random_seed=1, progressbar=False, sample_kwargs=RUN)
    assert (idata["design"]["output"].values[:6].min(axis=1) < 0).sum() >= 3
    a, b = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 80, 301), np.linspace(0, 80, 301)))
    density = np.nan_to_num(stats.poisson(a[:, None] - b[:, None] * np.sqrt(X)).logpmf(COUNTS).sum(axis=1), nan=-1e9)
    assert_moments(idata["posterior"]["a"], a, density)
    assert_moments(idata["posterior"]["b"], b, density)


@DOUBTFUL
@pytest.mark.parametrize("factor", [None, 2.0])
def test_each_datum_may_have_an_unknown_noise_of_its_own(factor):
    with pm.Model() as model:
        y = ac.Simulator("y", None, [pm.Uniform("k", 0, 2)], shape=2)
        sigma = pm.Uniform("sigma", 0.1, 0.2, shape=2)
        pm.Normal("z", y, factor * sigma if factor else sigma, observed=[1.0, 2.0])
    k = np.linspace(0, 2, 9)
    idata = ac.Calibration(model, random_seed=1).add_runs({"k": k}, np.outer(k, [1, 2])).sample(draws=5, **zoo.QUICK)
    draws = idata["posterior"]
    exact = stats.norm(draws["k"].values[..., None] * [1, 2], (factor or 1) * draws["sigma"].values).logpdf([1.0, 2.0])
    np.testing.assert_allclose(idata["log_likelihood"]["z"], exact, atol=0.05)


def mirrored(limit=None):
    """Modes at k = ±1, of which the prior favours one."""
    with pm.Model() as model:
        y = ac.Simulator("y", lambda k: np.array([k**2, k]), [pm.Normal("k", 0.5, 1)], shape=2)
        pm.Normal("z", y[0], 0.05, observed=1.0)
        if limit is not None:
            pm.Potential("limit", pt.switch(y[1] < limit, 0, -np.inf))
    k = np.linspace(-2, 2, 14)
    return ac.Calibration(model, random_seed=1).add_runs({"k": k}, np.column_stack([k**2, k]))


K = np.linspace(-2, 2, 4001)
MIRRORED = stats.norm(0.5, 1).logpdf(K) + stats.norm(K**2, 0.05).logpdf(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [None, 1.0, 0.0])
def test_basins_get_their_share_within_hard_limits_on_y(limit):
    k = mirrored(limit).sample(**RUN)["posterior"]["k"].values
    weights = softmax(np.where((limit if limit is not None else 9) > K, MIRRORED, -np.inf))
    assert (k < 0).mean() == pytest.approx(weights[K < 0].sum(), abs=0.04)
    assert np.abs(k).mean() == pytest.approx(weights @ np.abs(K), abs=0.006)


def test_a_limit_that_rules_out_every_basin_is_an_error():
    with pytest.raises(ValueError, match="likelihood is zero"):
        mirrored(-1.5).sample(**RUN)


def test_a_limit_that_leaves_only_a_tail_is_doubted(uncompiled):
    with pytest.warns(ac.CalibrationWarning, match="likelihood is zero on 9"):
        mirrored(-1.035).sample(draws=5, tune=5, max_treedepth=2, **zoo.QUICK)


def test_a_large_error_in_the_latent_form_is_doubted(uncompiled):
    with pm.Model():  # Eight runs cannot follow the second output, so its mean is about zero, give or take 0.25.
        y = ac.Simulator("y", lambda k: np.array([k, np.sin(4 * k * k)]), [pm.Uniform("k", 0, 3)], shape=2)
        pm.Normal("z", y[0], 0.2, observed=1.5)
        pm.Potential("limit", pt.switch(y[1] < 0, 0, -np.inf))
        cal = ac.Calibration(initial=8, random_seed=1).run(8, progressbar=False)
    with pytest.warns(ac.CalibrationWarning, match="changes the log likelihood"):
        cal.sample(draws=100, tune=30, max_treedepth=3, **zoo.QUICK)


def test_basins_of_one_hill_share_their_chains(uncompiled):
    emulator, target = zoo.calibration(zoo.plain, 12).emulator, ModelTarget(Snapshot(zoo.build(zoo.plain)))
    points = np.random.default_rng(0).normal(0, 0.25, (200, 2))
    halves = [points[side] for side in (points[:, 0] < 0, points[:, 0] >= 0)]
    basins = [Basin(half, target.evaluate(half)[1], np.log(0.5), True, i) for i, half in enumerate(halves)]
    sample = sample_surrogate(target, Suite([emulator]), basins, None, zoo.QUICK | {"draws": 50, "random_seed": 1})
    draws = sample.idata["posterior"]["a"].values
    assert sample.convergence.ess > 15 and draws.min() < 5 < draws.max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")
@pytest.mark.parametrize("likelihood", [pm.Normal, partial(pm.StudentT, nu=30)])
def test_runs_so_dense_that_the_covariance_is_all_rounding_still_sample(likelihood):
    def decay(x, a, k):
        return a * np.exp(-k * x)

    x = np.linspace(0.1, 5, 20)
    with pm.Model():
        y = ac.Simulator("y", decay, [pm.Uniform("a", 0.5, 5), pm.LogNormal("k", 0, 0.5)], x=x, pointwise=True)
        likelihood("z", mu=y, sigma=0.05, observed=decay(x, 2, 0.7) + np.random.default_rng(0).normal(0, 0.05, 20))
        calibration = ac.Calibration(initial=400, random_seed=1).run(400, progressbar=False)
    draws = calibration.sample(draws=20, tune=20, max_treedepth=3, **zoo.QUICK)["posterior"]
    exact = decay(x, draws["a"].values[..., None], draws["k"].values[..., None])
    assert np.abs(draws["y"].values - exact).max() < 0.1 * 0.05 and draws["a"].std() > 0
