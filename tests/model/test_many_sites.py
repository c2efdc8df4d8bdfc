"""A pointwise emulator that is interpolated from a few of its sites gives the posterior of all of them."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_adaptcal as ac
from pymc_adaptcal.emulator import Suite, at_few_sites
from pymc_adaptcal.emulator.interpolation import few_sites
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.surrogate import conditional
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.model.surrogate.sites import at_new_sites
from pymc_adaptcal.posterior.region import Barrier

pytestmark = pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")
RNG = np.random.default_rng(0)
X = RNG.uniform(0, 3, 160).round(3)
Z = np.exp(-0.8 * X) + 0.05 * RNG.standard_normal(len(X))
QUICK = {"draws": 20, "tune": 20, "chains": 1, "progressbar": False, "random_seed": 1}


@pytest.fixture(scope="module")
def study():
    with pm.Model() as model:
        y = ac.Simulator("y", lambda x, k: np.exp(-k * x), [pm.Uniform("k", 0.2, 2)], x=X, pointwise=True)
        pm.Normal("z", y, pm.LogNormal("noise", -3, 0.5), observed=Z)
    method = ac.GP(kernel="squared_exponential")
    return model, ac.Calibration(model, emulator=method, initial=9, random_seed=1).run(9, progressbar=False)


def moments(emulator, k):
    mean, cov = emulator.predict({"k": [k]}, full_cov=True)
    return mean[0], cov[0]


def test_the_density_is_that_of_the_error_at_every_site(study, uncompiled):
    model, calibration = study
    suite = at_few_sites(Suite([calibration.emulator]))
    assert suite.shape[1] < 40
    density = Density(build_surrogate(Snapshot(model), suite, outputs=False), {}, {})
    for vector in np.array([[-0.7, -3.0], [0.0, -2.5], [-1.2, -3.2]]):
        k, noise = density.values(vector).values()
        mean, cov = moments(calibration.emulator, k)
        prior = stats.logistic.logpdf(vector[0]) + stats.norm(-3, 0.5).logpdf(vector[1])
        exact = stats.multivariate_normal(mean, cov + noise**2 * np.eye(len(X))).logpdf(Z)
        assert density(vector)[0] == pytest.approx(prior + exact, abs=0.05)
        assert abs(exact - stats.norm(mean, noise).logpdf(Z).sum()) > 0.5


def test_the_barrier_is_that_of_every_site(study, uncompiled):
    model, calibration = study
    whole = Suite([calibration.emulator])
    barrier = Barrier(np.random.default_rng(1).uniform(size=whole.shape[1]), 1e-4)
    suite = at_few_sites(whole)
    fenced, free = (
        Density(build_surrogate(Snapshot(model), suite, barrier=b, outputs=False), {}, {}) for b in (barrier, None)
    )
    exact = barrier.log_factor(whole.moments(np.array([[1.1]]), full=False)[1][0])
    assert exact < -1 and fenced(free.start)[0] - free(free.start)[0] == pytest.approx(exact, rel=1e-3)


def test_a_prediction_beyond_the_sites_has_the_emulators_whole_spread(study):
    emulator = study[1].emulator
    few, rng, count = few_sites(emulator), np.random.default_rng(1), 500
    mean, relative = (part[0] for part in few.emulator.field.moments(np.array([[0.8]])))
    components = rng.multivariate_normal(mean[0], emulator.variances * relative, (count, 1)) @ few.weights
    draws = at_new_sites(emulator, np.full((count, 1), 0.8), components, np.array([[5.0]]), rng)
    mean, variance = emulator.predict({"k": [0.8]}, x=[5.0])
    assert stats.kstest(((draws - mean) / np.sqrt(variance)).ravel(), "norm").pvalue > 0.001
    assert draws.var() == pytest.approx(variance.item(), rel=4 * np.sqrt(2 / count))


def test_a_rough_emulator_keeps_all_its_sites(study):
    emulator = study[1].emulator
    rough = replace(emulator.process, kernel=replace(emulator.process.kernel, site_shape="matern32"))
    suite = Suite([replace(emulator, process=rough)])
    assert at_few_sites(suite) is suite


@pytest.mark.parametrize("limit", [pytest.param(2**25, marks=pytest.mark.slow), 1000])
def test_the_result_has_every_sites_output_and_held_out_density(study, monkeypatch, limit):
    monkeypatch.setattr(conditional, "_MAX_KEPT", limit)
    calibration = study[1]
    idata = calibration.sample(**QUICK)
    k, noise, y = (idata["posterior"][name].values[0, -1] for name in ("k", "noise", "y"))
    mean, cov = moments(calibration.emulator, k)
    precision = np.linalg.inv(cov + noise**2 * np.eye(len(X)))
    sds = precision.diagonal() ** -0.5
    held_out = stats.norm(0, sds).logpdf(precision @ (Z - mean) * sds**2)
    np.testing.assert_allclose(idata["log_likelihood"]["z"].values[0, -1], held_out, atol=0.01)
    spread = np.sqrt((cov - cov @ precision @ cov).diagonal())
    assert np.all(np.abs(y - mean - cov @ precision @ (Z - mean)) < 4.5 * spread + 1e-4)
    np.testing.assert_allclose(ac.predict(idata, x=X[:5] + 1e-6).values[0, -1], y[:5], atol=1e-3)
