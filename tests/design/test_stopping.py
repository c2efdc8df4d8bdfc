"""`tol="auto"` and `worst_error`."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_adaptcal as ac
from pymc_adaptcal import settings
from pymc_adaptcal.diagnostics.doubts import find_doubts
from pymc_adaptcal.posterior.information import Information
from tests.box import Box, decay


def test_auto_stops_trusted_and_right_after_a_short_search():
    box = decay()
    fit = box.calibrate(60, tol="auto")
    assert not find_doubts(fit) and len(fit.runs) < 18
    assert box.divergence(fit.emulators["y"], box.grid(60, [1.9, 0.6], [2.1, 0.8])) < settings.UNRESOLVED


@pytest.mark.slow
def test_restarts_in_the_spare_places_of_a_batch_do_not_put_off_the_stop():
    """Five rates, of which each scout starts a restart that takes several steps."""
    times = np.linspace(0.1, 4, 12)

    def curves(theta):
        return np.exp(-np.outer(np.exp(theta), times)).ravel()

    data = curves(np.linspace(-0.7, 0.7, 5)) + np.random.default_rng(0).normal(0, 0.01, 60)
    with pm.Model():
        y = ac.Simulator("y", curves, [pm.Uniform("theta", -3, 3, shape=5)], shape=60)
        pm.Normal("z", y, 0.01, observed=data)
        calibration = ac.Calibration(random_seed=0).run(320, tol="auto", batch_size=32, progressbar=False)
    assert calibration.runs.sizes["run"] <= 7 * 32
    assert ac.summary(calibration).trusted


def test_no_other_word_is_a_tol():
    with pm.Model():
        pm.Normal("z", ac.Simulator("y", lambda k: [k], [pm.Normal("k")], shape=1), 1, observed=[0.0])
        with pytest.raises(TypeError, match="'auto' or None, not 'Auto'"):
            ac.calibrate(10, tol="Auto")


def test_worst_error_is_the_spread_of_the_means_of_plausible_simulators():
    box, rng = decay(x=np.array([0.3, 1, 3]), noise=0.1), np.random.default_rng(0)
    fit = box.calibrate(5)
    emulator, theta = fit.emulators["y"], fit.reported_theta[:80]
    scores = np.sqrt(80) * np.linalg.svd(theta - theta.mean(axis=0), full_matrices=False).U
    query = emulator.signature.calls.query(theta)
    shape = 4000, len(emulator.variances)
    paths = rng.multivariate_normal(np.zeros(80), emulator.cross_cov(query, query), shape, check_valid="ignore")
    outputs = emulator.predict({"theta": theta})[0] + paths.mT * np.sqrt(emulator.variances) @ emulator.basis.vectors
    ratios = -0.5 * (((box.z - outputs) / box.sigma) ** 2).sum(axis=2) - box.surrogate_log_likelihood(emulator, theta)
    shifts, weights = special.softmax(ratios, axis=1) @ scores, special.softmax(special.logsumexp(ratios, axis=1))
    expected = np.sqrt(np.linalg.eigvalsh(shifts.T * weights @ shifts)[-1])
    found = np.mean([Information(fit.likelihood, theta).worst_error(scores, rng) for _ in range(8)])
    assert expected > 0.02 and found == pytest.approx(expected, rel=0.2)


@pytest.mark.slow
def test_a_large_problem_may_have_more_nats_only_if_they_are_spread_out(monkeypatch):
    matrix = np.random.default_rng(0).normal(size=(20, 30))
    box = Box(lambda x, t: t @ matrix, np.arange(30.0), [(-1, 1)] * 20, np.full(20, 0.1), 0.3)
    assert box.calibrate(28).kl_limit == pytest.approx(20 * settings.KL_PER_DIMENSION)
    monkeypatch.setattr(settings, "WORST_ERROR", 0.0)
    assert box.calibrate(28).kl_limit == settings.UNRESOLVED
