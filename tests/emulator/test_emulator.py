from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, stats

from pymc_adaptcal import GP, settings
from pymc_adaptcal.emulator import Training
from pymc_adaptcal.emulator.gp.contraction import ByPairOfSites, BySite
from pymc_adaptcal.emulator.gp.evidence import Evidence
from pymc_adaptcal.emulator.gp.kernels import KERNELS, Kernel
from pymc_adaptcal.emulator.gp.optimizer import at_prior
from pymc_adaptcal.emulator.gp.predictor import GPPredictor
from pymc_adaptcal.emulator.gp.process import ConditionedGP
from pymc_adaptcal.emulator.gp.rows import Points, Rows
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Signature
from tests.emulator.made_up import TEXTBOOK

SITES = np.linspace(0, 2, 5)


def code(x, theta):
    return np.sin(3 * theta[:, 0] + x) * np.exp(-theta[:, 1] * x) + x


def pointwise(options, count=30, seed=0, theta=None, outputs=code, units=(1.0, 1.0, 1.0), start=None):
    rng = np.random.default_rng(seed)
    theta = rng.random((count, 2)) if theta is None else theta
    sites = rng.choice(SITES, len(theta))
    signature = Signature("y", {"theta": (2,)}, (5,), SITES * units[0], True)
    values = outputs(sites, theta)[:, None] * units[2]
    scale, inputs = (
        Scale.of_prior(rng.random((4000, 2)) * units[1]),
        Query.fine(theta * units[1], sites[:, None] * units[0]),
    )
    runs = Training(
        signature, scale, np.arange(len(theta)), inputs, values, np.array([0.01 * units[2]]), np.zeros(len(theta))
    )
    return *options.fit(runs, start), runs


def whole(options, theta, outputs, noise=0.01):
    signature = Signature("y", {"theta": (2,)}, outputs.shape[1:])
    scale, noise = Scale.of_sites(np.array([[0.0, 0.0], [1.0, 1.0]])), np.broadcast_to(noise, outputs.shape[1])
    return options.fit(
        Training(signature, scale, np.arange(len(theta)), Query.fine(theta), outputs, noise, np.zeros(len(theta)))
    )[0]


def on_unit_scale(process, sites):
    unit = Scale(np.zeros(1, bool), np.zeros(1), np.ones(1))
    return GPPredictor(
        SimpleNamespace(scale=unit), Signature("y", {"u": (2,)}, ()).calls.at(sites), process, unit, np.empty(0)
    )


def curves(theta):
    return np.column_stack([code(x, theta) for x in SITES])


def correlation(emulator, kernel, a, b):
    """Between rows of (x, θ), written out for the plain options."""
    k = emulator.process.kernel
    gaps = (a[:, None] - b) / np.r_[k.site_lengths * np.ptp(SITES), emulator.scale.width / np.diag(k.metric)]
    return TEXTBOOK[kernel](np.abs(gaps[..., 0])) * TEXTBOOK[kernel](np.linalg.norm(gaps[..., 1:], axis=-1))


@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_predictions_match_dense_kriging(kernel, trend):
    emulator, _, runs = pointwise(GP(kernel=kernel, trend=trend, nugget=1e-6, focus=False, plain=True))
    old, y, theta = np.hstack([runs.inputs.sites, runs.inputs.theta]), runs.outputs[:, 0], np.array([0.3, 0.8])
    new = np.column_stack([SITES, np.tile(theta, (5, 1))])
    h_old, h_new = (np.column_stack([np.ones(len(a)), a])[:, : 1 if trend == "constant" else 4] for a in (old, new))
    inverse = np.linalg.inv(correlation(emulator, kernel, old, old) + 1e-6 * np.eye(len(y)))
    beta = np.linalg.solve(h_old.T @ inverse @ h_old, h_old.T @ inverse @ y)
    misses, cross = y - h_old @ beta, correlation(emulator, kernel, new, old)
    expected = (
        misses @ inverse @ misses / len(y) * (correlation(emulator, kernel, new, new) - cross @ inverse @ cross.T)
    )

    mean, cov = emulator.predict({"theta": theta}, full_cov=True)
    np.testing.assert_allclose(mean[0], h_new @ beta + cross @ inverse @ misses, atol=1e-6)
    np.testing.assert_allclose(cov[0], expected, atol=1e-4 * expected.max())
    np.testing.assert_allclose(emulator.predict({"theta": theta})[1][0], np.diag(cov[0]), rtol=1e-6)
    np.testing.assert_allclose(emulator.predict({"theta": theta}, x=SITES[::2])[0][0], mean[0, ::2])


def test_the_papers_emulator_is_at_the_maximum_likelihood():
    emulator, _, runs = pointwise(GP.paper())
    inputs, y, k = np.hstack([runs.inputs.sites, runs.inputs.theta]), runs.outputs[:, 0], emulator.process.kernel

    def loss(log_scales):
        gaps = (inputs[:, None] - inputs) / np.exp(log_scales)
        matern = TEXTBOOK["matern52"]
        matrix = matern(np.abs(gaps[..., 0])) * matern(np.linalg.norm(gaps[..., 1:], axis=-1)) + 1e-12 * np.eye(len(y))
        weights = np.linalg.solve(matrix, np.ones(len(y)))
        misses = y - weights @ y / weights.sum()
        return -stats.multivariate_normal.logpdf(
            misses, cov=matrix * (misses @ np.linalg.solve(matrix, misses)) / len(y)
        )

    fitted = np.log(np.r_[k.site_lengths * np.ptp(SITES), emulator.scale.width / np.diag(k.metric)])
    assert loss(fitted) < optimize.minimize(loss, np.zeros(3), method="Nelder-Mead").fun + 0.02


@pytest.mark.parametrize("kernels", [("matern52", "matern32"), ("squared_exponential", "matern52")])
def test_the_evidence_has_the_right_gradient(kernels, monkeypatch):
    monkeypatch.setattr(settings, "FREE_DIRECTIONS", 2)
    rng = np.random.default_rng(1)
    u, sites = rng.random((25, 3)) - 0.5, rng.choice(4, (25, 2)) / 3
    focus = np.linspace(0.1, 1, 25), np.linspace(1, 0, 25)
    values, directions = np.sin(3 * u + sites[:, :1]), rng.normal(size=(2, 3))
    evidence = Evidence(GP(), Points.fine(u, sites), values, np.empty((0, 3, 3)), *focus, directions)
    setting = at_prior(evidence)._replace(shape=kernels[0], site_shape=kernels[1])
    moved = {name: value + 0.3 * rng.standard_normal(value.shape) for name, value in setting.values.items()}
    setting = setting.with_values(**moved | {"nugget": np.log(1e-4)})
    cost, gradient = evidence.cost_with_gradient(setting)
    assert cost == pytest.approx(evidence.cost(setting))
    for name, value in setting.values.items():

        def cost_at(flat, name=name, shape=value.shape):
            return evidence.cost(setting.with_values(**{name: flat.reshape(shape)}))

        numerical = optimize.approx_fprime(value.ravel(), cost_at, 1e-6)
        np.testing.assert_allclose(np.ravel(gradient[name]), numerical, atol=1e-3, rtol=1e-3, err_msg=name)


@pytest.mark.parametrize("at_a_run", [False, True])
@pytest.mark.parametrize("options", [GP(kernel="matern32", trend="linear", nugget=1e-6), GP(nugget=1e-6)])
def test_the_pullback_matches_finite_differences(options, at_a_run):
    emulator, _, runs = pointwise(options)
    theta, rng = runs.inputs.theta[3] if at_a_run else np.array([0.4, 0.6]), np.random.default_rng(2)
    mean, relative, pullback = emulator.field.linearize(theta)
    d_mean, d_relative = rng.standard_normal(mean.shape), rng.standard_normal(relative.shape)
    means, covs = emulator.field.moments(theta + 1e-5 * np.vstack([np.eye(2), -np.eye(2)]))
    values = (means * d_mean).sum(axis=(1, 2)) + (covs * d_relative).sum(axis=(1, 2))
    np.testing.assert_allclose(pullback(d_mean, d_relative + d_relative.T), (values[:2] - values[2:]) / 2e-5, rtol=1e-4)


@pytest.mark.parametrize("tolerance", [0.0, 1.0])
@pytest.mark.parametrize("outputs", [1, 3])
def test_runs_that_share_sites_take_faster_paths_to_the_same_moments_and_gradient(tolerance, outputs):
    emulator, theta, rng = pointwise(GP(nugget=1e-6))[0], np.array([0.4, 0.6]), np.random.default_rng(2)
    process, u = emulator.process, emulator.scale(theta)
    rows = Rows.of_values(process.centres, process.rows.values ** (1 + np.arange(outputs)), process.rows.nuggets)
    process = replace(process, rows=rows, coefficients=np.zeros((1, outputs)))
    many = on_unit_scale(process, np.linspace(-0.5, 0.5, 20)[:, None])
    mean, relative, pullback = many.linearize(u, tolerance)
    contraction = many.linearization(20, tolerance).contraction
    assert isinstance(contraction, ByPairOfSites if tolerance else BySite)
    means, covs = many.moments(u + 1e-5 * np.vstack([np.eye(2), -np.eye(2), [0, 0]]))
    np.testing.assert_allclose(mean, means[-1], rtol=1e-7 if tolerance else 1e-8)
    np.testing.assert_allclose(relative, covs[-1], atol=1e-11 + (10 * contraction.rounding if tolerance else 0))
    d_mean, d_relative = rng.standard_normal(mean.shape), 1e3 * rng.standard_normal(relative.shape)
    values = (means * d_mean).sum(axis=(1, 2)) + (covs * d_relative).sum(axis=(1, 2))
    np.testing.assert_allclose(
        pullback(d_mean, d_relative + d_relative.T), (values[:2] - values[2:4]) / 2e-5, rtol=1e-4
    )


@pytest.mark.parametrize("length", [0.1, 1.0, 10.0, 100.0])
def test_the_fastest_path_is_taken_only_within_its_tolerance(length):
    """Long length scales make the sites' correlation singular, and an explicit inverse useless."""
    rng, sites = np.random.default_rng(0), np.linspace(-0.5, 0.5, 20)[:, None]
    kernel = Kernel("matern52", "matern52", np.eye(2), np.zeros(2), np.array([length]))
    u = rng.normal(size=(100, 2)) * np.repeat([[0.3], [1e-3]], 50, axis=0)
    rows = Rows.of_values(Points.fine(u, np.tile(sites, (5, 1))), u[:, :1], np.full(100, 1e-13))
    process = ConditionedGP.exact(kernel, rows, False, np.zeros((1, 1)))
    at = on_unit_scale(process, sites)
    for point in rng.normal(0, 0.1, (10, 2)):
        exact = at.moments(point[None])[1][0]
        floor = np.abs(at.linearize(point)[1] - exact).max()
        for tolerance in (1e-12, 1e-9, 1e-6, 1e-3):
            assert np.abs(at.linearize(point, tolerance)[1] - exact).max() < 10 * (tolerance + floor)


@pytest.mark.parametrize("seed", range(4))
def test_covariances_are_positive_semi_definite(seed):
    emulator, _, runs = pointwise(GP(), count=15 * (seed + 1), seed=seed)
    theta = np.vstack([runs.inputs.theta, np.random.default_rng(seed).uniform(-2, 3, (50, 2))])
    cov = emulator.predict({"theta": theta}, full_cov=True)[1]
    np.testing.assert_allclose(cov, cov.swapaxes(1, 2), atol=1e-12 * cov.max())
    assert np.linalg.eigvalsh(cov).min() > -1e-11 * cov.max()


@pytest.mark.parametrize("options", [GP(), GP.paper()])
def test_units_do_not_matter(options):
    # Powers of two change no rounding, which an optimiser would magnify.
    units, theta = (2.0**12, 2.0**-30, 2.0**20), np.array([[0.2, 0.7], [0.9, 0.1]])
    mean, variance = pointwise(options)[0].predict({"theta": theta})
    other_mean, other_variance = pointwise(options, units=units)[0].predict({"theta": theta * units[1]})
    np.testing.assert_allclose(other_mean / units[2], mean, rtol=1e-9)
    np.testing.assert_allclose(other_variance / units[2] ** 2, variance, rtol=1e-9)


def test_a_parameter_is_logged_only_if_its_prior_spans_decades():
    rng = np.random.default_rng(0)
    draws = np.column_stack([rng.uniform(1, 100, 4000), 10 ** rng.uniform(-6, -3, 4000), rng.normal(size=4000)])
    assert Scale.of_prior(draws).log.tolist() == [False, True, False]


def test_whole_outputs_are_predicted_within_the_stated_error():
    rng = np.random.default_rng(3)
    theta, new = rng.random((25, 2)), rng.random((300, 2))
    mean, variance = whole(GP(), theta, curves(theta)).predict({"theta": new})
    assert np.sqrt(np.mean((mean - curves(new)) ** 2)) < 0.003
    assert np.mean(np.abs(mean - curves(new)) < 3 * np.sqrt(variance)) > 0.9


def test_solver_noise_is_learned_and_smoothed():
    rng = np.random.default_rng(4)
    theta, new = rng.random((150, 2)), rng.random((200, 2))
    emulator = whole(GP(), theta, curves(theta) + rng.normal(0, 0.01, (150, 5)))
    assert np.sqrt(np.mean((emulator.predict({"theta": new})[0] - curves(new)) ** 2)) < 0.006


@pytest.mark.parametrize("options", [GP(), GP.paper()])
@pytest.mark.parametrize("case", ["repeated", "piled", "constant site", "constant", "tiny noise"])
def test_hard_runs_give_finite_predictions_that_fit_them(case, options):
    rng = np.random.default_rng(5)
    theta = rng.random((12, 2))
    extra = {"repeated": np.tile(theta[:3], (4, 1)), "piled": 0.5 + 1e-7 * rng.standard_normal((100, 2))}
    theta = np.vstack([theta, extra.get(case, theta[:0])])
    outputs = curves(theta)
    outputs[:, {"constant site": slice(1), "constant": slice(None)}.get(case, slice(0))] = 7.0
    emulator = whole(options, theta, outputs, 1e-6 if case == "tiny noise" else 0.01)
    mean, variance = emulator.predict({"theta": np.vstack([theta, rng.random((20, 2))])})
    assert np.isfinite(mean).all() and np.isfinite(variance).all() and variance.min() >= 0
    np.testing.assert_allclose(mean[: len(theta)], outputs, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"kernel": "rbf"}, ValueError),
        ({"trend": 2}, ValueError),
        ({"nugget": -1}, ValueError),
        ({"focus": 1}, TypeError),
    ],
)
def test_wrong_options_are_named(options, error):
    with pytest.raises(error, match=next(iter(options))):
        GP(**options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(({"k": 1.0},), "lacks 'theta'"), (({"theta": [1.0, 2, 3]},), "shape"), (({"theta": [np.nan, 1]},), "NaN")],
)
def test_wrong_parameters_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        pointwise(GP.paper())[0].predict(*arguments)
