"""The design for stochastic simulators, its likelihood, and its doubts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from pymc_adaptcal.diagnostics.doubts import find_doubts
from pymc_adaptcal.posterior.information import Information
from pymc_adaptcal.posterior.realisation import observe_realisation
from pymc_adaptcal.spec.query import Query
from tests.random_box import RandomBox, exact, gaussian, particles, walk

X = np.linspace(0.1, 5, 8)


def codes(fit):
    return [doubt.code for doubt in find_doubts(fit)]


def assert_close(fit, box, grid, shift=0.5, factor=1.5):
    draws, (mean, sd) = particles(fit), exact(box, grid)
    assert (np.abs(draws.mean(axis=0) - mean) < shift * sd).all()
    assert (np.abs(np.log(draws.std(axis=0) / sd)) < np.log(factor)).all()


def curve(scatter, stochastic):
    moments = lambda theta: (theta[0] * np.exp(-theta[1] * X), (scatter**2 + 1e-300) * np.eye(len(X)))  # noqa: E731
    box = gaussian(moments, [2, 0.7], [(0.5, 4), (0.1, 2)], 0.05, stochastic=stochastic)
    return box, box.grid(40, [1.7, 0.5], [2.3, 0.9])


@pytest.fixture(scope="module")
def walked():
    return walk(6), walk(6).calibrate(150)


def test_a_parameter_that_moves_only_the_scatter_is_found(walked):
    box, fit = walked
    assert_close(fit, box, box.grid(40))
    assert codes(fit) == []
    assert {run.source for run in fit.runs} == {"initial", "wave", "replicate"}
    assert len({run.seed for run in fit.runs}) == 150 and len({run.step for run in fit.runs}) < 20


def test_the_likelihood_matches_the_dense_formula(walked):
    box, fit = walked
    theta = fit.prior.theta[:20]
    moments = zip(*fit.emulators["y"].predict({"theta": theta}, full_cov=True), strict=True)
    expected = [stats.multivariate_normal.logpdf(box.z, m, c + box.sigma**2 * np.eye(6)) for m, c in moments]
    assert np.ptp(fit.likelihood.log_density(theta)[0] - expected) < 1e-6


def test_the_estimate_of_the_means_error_counts_the_scatter_as_noise():
    box, rng = walk(3), np.random.default_rng(0)
    fit = box.calibrate(20)
    emulator, theta = fit.emulators["y"], particles(fit)[:60]
    query, vectors = emulator.signature.calls.query(theta), emulator.basis.vectors
    mean, cov = emulator.predict({"theta": theta}, full_cov=True)
    roots = emulator.scatter.root(Query.fine(theta)).mT @ vectors
    paths = rng.multivariate_normal(np.zeros(60), emulator.cross_cov(query, query), (4000, 3), check_valid="ignore")
    misses = box.z - mean - paths.mT * np.sqrt(emulator.variances) @ vectors

    def log_density(misses, cov):
        cov = cov + box.sigma**2 * np.eye(3)
        return -0.5 * (
            np.einsum("...si,sij,...sj->...s", misses, np.linalg.inv(cov), misses) + np.linalg.slogdet(cov)[1]
        )

    # Plausible means, weighted by how well they explain the data, each reweight the particles.
    ratios = log_density(misses, roots.mT @ roots) - log_density(box.z - mean, cov)
    shares = special.log_softmax(ratios, axis=1)
    expected = special.softmax(special.logsumexp(ratios, axis=1)) @ (np.exp(shares) * (shares + np.log(60))).sum(axis=1)
    estimates = [Information(fit.likelihood, theta)._of_means(rng) for _ in range(30)]
    assert expected > 0.01
    assert np.mean(estimates) == pytest.approx(expected, abs=4 * stats.sem(estimates) + 0.05 * expected)


def test_the_error_in_the_scatter_is_counted_and_falls_with_the_runs(walked):
    box, many = walked
    few = box.calibrate(25)
    errors = [fit.likelihood.scatter_errors(fit.reported_theta, np.random.default_rng(0))[0] for fit in (few, many)]
    assert errors[0] > 2 * errors[1] > 0
    assert few.kl_estimate > 0.5 * errors[0] and "unresolved" in codes(few)


@pytest.mark.slow
def test_tol_stops_although_the_scatter_is_many_times_the_noise():
    fit = walk(4).calibrate(1000, tol=0.1)
    assert len(fit.runs) < 400 and fit.kl_estimate < 0.1


def test_a_resumed_design_is_the_same(walked):
    box, whole = walked
    resumed = box.calibrate(6, 17, 31, 45)
    assert [(r.theta.tolist(), r.seed) for r in resumed.runs] == [(r.theta.tolist(), r.seed) for r in whole.runs[:45]]


@pytest.mark.slow
def test_a_mean_over_seeds_approaches_the_noiseless_posterior():
    box, grid = curve(0.1, "mean")
    assert_close(box.calibrate(200), box, grid, factor=1.2)


def test_a_deterministic_simulator_that_was_declared_stochastic_gets_its_posterior():
    box, grid = curve(0.0, True)
    fit = box.calibrate(24)
    assert fit.emulators["y"].scatter is None and codes(fit) == []
    assert_close(fit, box, grid, 0.15, 1.1)


def test_an_undeclared_random_simulator_costs_one_repeat_and_is_named():
    fit = replace(walk(6), stochastic=False).calibrate(20)
    assert [run.source for run in fit.runs].count("repeat") == 1
    assert codes(fit)[0] == "undeclared_stochastic" and "stochastic=True" in find_doubts(fit)[0].remedy


@pytest.mark.slow
@pytest.mark.parametrize(("size", "lost"), [(20, False), (300, True)])
def test_scatter_that_a_long_output_loses_is_doubted_if_the_noise_is_unknown(size, lost):
    box = RandomBox(lambda theta, rng: theta[0] + rng.standard_normal(size), [(0, 5)], np.full(size, 2.0), 0.3)
    fit = box.calibrate(40)
    assert "lost_scatter" not in codes(fit)
    box.fixed_observation = False
    assert ("lost_scatter" in codes(fit)) == lost


def test_a_rough_simulator_is_not_called_random():
    box = curve(0.0, False)[0]
    box.simulate = lambda theta, rng: box.moments(theta)[0] + 0.1 * np.sin(1e6 * theta.sum() * X)
    fit = box.calibrate(20)
    assert [run.source for run in fit.runs].count("repeat") == 1
    assert codes(fit) and "undeclared_stochastic" not in codes(fit)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.03, 0.35])
def test_runs_that_die_out_are_set_aside_if_rare_and_are_a_doubt_if_common(share):
    box = walk(6, truth=[6.0, 0.6], limits=[(4, 8), (0.1, 2)])
    dying = RandomBox(lambda t, rng: box.simulate(t, rng) * (rng.random() > share), box.limits, box.z, box.sigma)
    fit = dying.calibrate(150)
    assert ("non_gaussian_scatter" in codes(fit)) == (share > 0.1)
    if share < 0.1:
        assert_close(fit, box, box.grid(40))


def test_an_unknown_noise_is_fitted_to_a_realisation_and_not_to_the_mean(walked):
    box, fit = walked
    seen = []

    class Target:
        fixed_observation = False

        def observe(self, point, output, variance):
            seen.append((output, variance))
            return box.observe(point, output)

    theta = fit.modes[0].theta[None]
    observe_realisation(Target(), fit.modes[0].point, theta, fit.suite)
    (mean,), (error,) = fit.suite.outputs(theta)
    root = fit.emulators["y"].scatter.root(Query.fine(theta))[0].T @ fit.emulators["y"].basis.vectors
    gain = root.T @ root @ np.linalg.inv(root.T @ root + box.sigma**2 * np.eye(6))
    np.testing.assert_allclose(seen[-1][0], mean + gain @ (box.z - mean))
    np.testing.assert_allclose(seen[-1][1], error + box.sigma**2 * gain.diagonal())


@pytest.mark.parametrize("budget", [2, 5, 14])
def test_one_parameter_and_one_output_need_no_more_runs_than_a_deterministic_simulator(budget):
    box = RandomBox(lambda theta, rng: theta + 0.1 * rng.standard_normal(1), [(0, 4)], np.array([1.5]), 0.05)
    draws = particles(box.calibrate(budget))
    assert abs(draws.mean() - 1.5) < 3 * draws.std() and draws.std() > 0.05
