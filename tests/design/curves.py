"""A decay curve, and its posterior by quadrature."""

import numpy as np

T = np.linspace(0.2, 3, 8)
NOISE = 0.03


def decay(theta, dose=(1.0,)):
    return np.prod(dose) * np.exp(0.3 * theta[0] - np.exp(0.3 * theta[1]) * T)


def noisy(values):
    return np.ravel(values) + np.random.default_rng(0).normal(0, NOISE, np.size(values))


def exact_moments(study, output):
    """The posterior's mean and sd on a grid, for two standard normal parameters."""
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 2, 150)] * 2), -1).reshape(-1, 2)
    misfits = np.array([np.sum((study.z - output(point)) ** 2) for point in grid]) / NOISE**2 + (grid**2).sum(axis=1)
    mass = np.exp(-0.5 * (misfits - misfits.min()))
    mean = np.average(grid, 0, mass)
    return mean, np.sqrt(np.average((grid - mean) ** 2, 0, mass))


def assert_matches(theta, mean, sd):
    # Thousands of particles are worth at least 400 independent draws.
    assert (np.abs(theta.mean(axis=0) - mean) < 4 * sd / np.sqrt(400)).all()
    np.testing.assert_allclose(theta.std(axis=0), sd, rtol=4 / np.sqrt(2 * 400))
