"""The surrogate likelihood, particles and information measures, against dense formulas and quadrature."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_adaptcal.posterior.information import Information
from pymc_adaptcal.posterior.least_squares import minimize_squares
from pymc_adaptcal.posterior.likelihood import surrogate_likelihood
from pymc_adaptcal.posterior.particles import Mixture, log_sum, temper
from pymc_adaptcal.posterior.target import Observation
from pymc_adaptcal.spec.query import Query
from tests.box import decay, draws, wave
from tests.emulator import made_up


@pytest.fixture(scope="module", params=["whole", "pointwise"])
def case(request):
    box = decay(noise=0.2) if request.param == "whole" else wave([0.1, 0.3, 0.3, 0.8])
    return box, box.calibrate(6 if request.param == "whole" else 14)


@pytest.mark.parametrize("mixed", [False, True])
def test_the_likelihood_matches_the_dense_formula(case, mixed):
    box, state = case
    n, theta = len(box.z), state.prior.theta[:20]
    whitener = np.random.default_rng(0).standard_normal((n - 1, n)) if mixed else np.eye(n) / box.sigma
    likelihood = surrogate_likelihood(
        state.suite, Observation(whitener @ box.z, lambda rows: rows @ whitener.T, np.ones(n))
    )
    moments = zip(*state.emulators["y"].predict({"theta": theta}, full_cov=True), strict=True)
    eye = np.eye(len(whitener))
    expected = [
        stats.multivariate_normal.logpdf(whitener @ (box.z - m), cov=whitener @ c @ whitener.T + eye)
        for m, c in moments
    ]
    values = likelihood.log_density(theta)[0] - 0.5 * (likelihood.floor + len(eye) * np.log(2 * np.pi))
    np.testing.assert_allclose(values, expected, rtol=1e-5, atol=1e-4)


def test_particles_match_quadrature_of_the_whole_surrogate_posterior(case):
    box, state = case
    grid = box.grid(2000 if box.pointwise else 150)
    mass = special.softmax(box.surrogate_log_likelihood(state.emulators["y"], grid))
    mean = mass @ grid
    sd = np.sqrt(mass @ (grid - mean) ** 2)
    theta = draws(state, confirmed_only=False)
    # At least 500 effective draws.
    assert (np.abs(theta.mean(axis=0) - mean) < 4 * sd / np.sqrt(500)).all()
    np.testing.assert_allclose(theta.std(axis=0), sd, rtol=0.2)


def test_the_gain_matches_the_dense_formula():
    box = wave([0.2, 0.5, 0.8])
    state, site = box.calibrate(14), np.array([[0.65]])
    emulator, particles, candidate = state.emulators["y"], draws(state, False)[:40], np.array([[11.0]])
    shifts, variances = [], []
    for theta in particles:
        query = Query.fine(np.vstack([theta, theta, theta, candidate]), np.vstack([box.x[:, None], site]))
        cov = made_up.moments(emulator, query)[1] * emulator.variances[0] * emulator.basis.vectors[0, 0] ** 2
        weights = np.linalg.solve(cov[:3, :3] + box.sigma**2 * np.eye(3), cov[:3, 3])
        shifts.append(weights @ (box.z - emulator.predict({"theta": theta})[0][0]))
        variances.append(cov[3, 3] - weights @ cov[:3, 3])
    expected = 0.5 * (np.log(np.var(shifts) + np.mean(variances)) - np.mean(np.log(variances)))
    assert Information(state.likelihood, particles).gain(0, Query.fine(candidate, site))[0] == pytest.approx(
        expected, rel=1e-3
    )


def test_the_estimate_is_the_mean_divergence_over_plausible_simulators():
    box = wave([0.2, 0.5, 0.8], stated=4.0)
    state, grid, rng = box.calibrate(12), box.grid(60), np.random.default_rng(0)
    emulator, query = state.emulators["y"], Query.fine(grid.repeat(3, axis=0), np.tile(box.x, 60)[:, None])
    cov = emulator.cross_cov(query, query) * emulator.variances[0] * emulator.basis.vectors[0, 0] ** 2
    paths = rng.multivariate_normal(emulator.predict({"theta": grid})[0].ravel(), cov, 20_000, check_valid="ignore")
    # Simulators drawn from the emulator, and weighted by how well they explain the data.
    log_likelihood = -0.5 * (((box.z - paths.reshape(-1, 60, 3)) / box.sigma) ** 2).sum(axis=2)
    actual = special.log_softmax(log_likelihood, axis=1)
    surrogate = special.log_softmax(box.surrogate_log_likelihood(emulator, grid))
    expected = special.softmax(special.logsumexp(log_likelihood, axis=1)) @ (np.exp(actual) * (actual - surrogate)).sum(
        axis=1
    )

    particles = [grid[rng.choice(60, 400, p=np.exp(surrogate))] for _ in range(16)]
    estimates = [Information(state.likelihood, theta).remaining(rng) for theta in particles]
    assert expected > 0.02
    assert np.mean(estimates) == pytest.approx(expected, abs=4 * stats.sem(estimates))


def test_tempering_finds_the_mass_of_a_narrow_target():
    target, rng = stats.multivariate_normal([1.0, -2.0], [[0.01, 0.009], [0.009, 0.01]]), np.random.default_rng(0)
    base = Mixture(np.zeros((1, 2)), 3 * np.eye(2)[None], np.ones(1))
    masses = []
    for _ in range(10):
        points = base.draw(1000, rng)
        masses.append(
            np.exp(log_sum(temper(target.logpdf, base.log_density, points, target.logpdf(points), 5, rng)[1]))
        )
    assert np.mean(masses) == pytest.approx(1.0, abs=4 * stats.sem(masses))
    assert stats.sem(masses) < 0.1


def test_least_squares_follows_a_curved_valley_from_every_start():
    def rosenbrock(points, owners):
        return np.column_stack([10 * (points[:, 1] - points[:, 0] ** 2), 1 - points[:, 0]]), np.zeros(len(points))

    points, _ = minimize_squares(rosenbrock, np.array([[-1.2, 1.0], [2.0, -1.0]]), np.ones(2), tolerance=1e-12)
    np.testing.assert_allclose(points, 1.0, atol=1e-4)
