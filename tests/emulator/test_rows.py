"""The one Gaussian process under every mix of features, against the textbook's dense formulas."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal import settings
from pymc_adaptcal.emulator import GP, KINDS, Emulator
from pymc_adaptcal.emulator.gp import spectrum
from pymc_adaptcal.emulator.gp.gaps import WithGaps
from pymc_adaptcal.emulator.gp.kernels import KERNELS
from pymc_adaptcal.emulator.gp.rows import Rows, covariance
from pymc_adaptcal.emulator.gp.solvers import Dense, factorised
from pymc_adaptcal.emulator.gp.widening import Widening
from pymc_adaptcal.emulator.predictor import Errors, Predictor
from pymc_adaptcal.spec.query import Query
from tests.emulator import made_up

NEW = {"kernel": "rational_quadratic"}
SMOOTH = {"kernel": "matern52"}
CASES = {
    "": (10, 2, SMOOTH),
    "pointwise": (12, 2, {}),
    "each": (12, 2, {"trend": "linear"}),
    "coarse": (14, 2, {}),
    "coarse pointwise": (14, 2, {"plain": True} | SMOOTH),
    "coarse pointwise shifted": (14, 2, {"trend": "linear"}),
    "jacobian coarse pointwise shifted": (9, 2, SMOOTH),
    "coarse each": (14, 2, NEW),
    "jacobian": (4, 9, {}),
    "jacobian pointwise": (7, 2, {"plain": True} | SMOOTH),
    "jacobian each": (4, 6, NEW | {"trend": "linear"}),
    "jacobian coarse": (10, 2, {"trend": "linear"}),
    "coarse_jacobian coarse": (4, 9, NEW),
    "jacobian coarse_jacobian coarse pointwise": (5, 7, SMOOTH),
    "stochastic": (20, 2, {"plain": True} | SMOOTH),
    "stochastic pointwise": (21, 2, SMOOTH),
    "stochastic each": (21, 2, NEW | {"trend": "linear"}),
    "stochastic coarse": (20, 2, SMOOTH),
    "stochastic coarse each": (20, 2, NEW),
}


@pytest.fixture(scope="module", params=CASES, ids=lambda name: name.replace(" ", "+") or "whole")
def case(request):
    """The runs and their emulator. With one ratio of signal to scatter, a stochastic one is the textbook's too."""
    count, p, options = CASES[request.param]
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(KERNELS, "rational_quadratic", made_up.RationalQuadratic())
        patch.setattr(spectrum, "_RATIOS", np.array([50.0]))
        patch.setattr(settings, "SHIFT_GAIN", 1.0 if "shifted" in request.param else np.inf)
        runs = made_up.training(count, p, spread=0.8, size=3, features=request.param)
        yield runs, made_up.loosened(GP(**options).fit(runs)[0])


def some_runs(runs, count=6):
    rng = np.random.default_rng(3)
    theta, sites = rng.uniform(1.2, 3, (count, runs.signature.n_params)), runs.inputs.sites[np.arange(count) % 4] * 0.9
    return Query(theta, sites, (np.arange(count) % 2 == 0) & runs.inputs.coarse.any())


def some_theta(runs, count):
    return np.random.default_rng(4).uniform(1.2, 3, (count, runs.signature.width))


def assert_close(found, expected, share=1e-4):
    np.testing.assert_allclose(found, expected, atol=share * np.abs(expected).max())


def test_every_row_is_used(case, request):
    runs, emulator = case
    assert bool(len(emulator.shift)) == ("shifted" in request.node.name)
    assert sorted(emulator.ids) == list(runs.ids) and emulator.process.rows.points.sloped.sum() == runs.sloped.sum()
    rows, vectors = emulator.process.rows, emulator.basis.vectors
    assert_close(rows.values @ vectors + emulator.basis.offset, runs.outputs[emulator.ids])
    if emulator.uses_jacobians:
        sloped = emulator.ids[rows.points.sloped]
        slopes = emulator.scale.slope(runs.inputs.theta[sloped])[..., None]
        assert_close((rows.gradients @ vectors * slopes).mT, runs.jacobians[sloped])


def test_moments_at_any_runs_are_the_textbooks(case):
    runs, emulator = case
    mean, cov = made_up.moments(emulator, query := some_runs(runs))
    assert_close(emulator.mean(query), mean)
    assert_close(emulator.cross_cov(query, query), cov)
    assert_close(emulator.variance(query)[~query.coarse], cov.diagonal()[~query.coarse])


def test_the_predictor_and_its_expression_are_the_textbooks(case):
    runs, emulator = case
    field, theta = emulator.field, some_theta(runs, 2)
    mean, cov = made_up.moments(emulator, field.calls.query(theta[1:]))
    batch = [part[1] for part in field.moments(theta)]
    for found in (batch, field.linearize(theta[1])[:2], field.expression(theta[1], np)):
        assert_close(found[0], mean.T)
        assert_close(found[1], cov)
    assert_close(field.mean(theta)[1], mean.T)
    assert_close(field.moments(theta, full=False)[1][1], cov.diagonal())


def test_the_predictors_derivatives_match_finite_differences(case):
    runs, emulator = case
    field, (theta,), rng = emulator.field, some_theta(runs, 1), np.random.default_rng(0)
    general = Predictor(emulator, field.calls)
    (mean, relative, pullback), differences = field.linearize(theta), general.linearize(theta)[2]
    d_mean, d_relative = rng.standard_normal(mean.shape), rng.standard_normal(relative.shape)
    for cotangents in ((d_mean, 0 * d_relative), (0 * d_mean, d_relative + d_relative.T)):
        assert_close(pullback(*cotangents), differences(*cotangents), 1e-3)
    assert_close(field.slopes(theta), general.slopes(theta), 1e-3)


def test_leaving_a_run_out_is_conditioning_on_the_others(case):
    _, emulator = case
    found, rows = emulator.leave_one_out(), emulator.process.rows
    for run in (0, len(rows.points) - 1):
        query, others = emulator.inputs[[run]], np.arange(len(rows.points)) != run
        mean, cov = made_up.kriging(emulator, query, others)
        np.testing.assert_allclose(found.predicted[run], mean[0], atol=1e-4 * np.abs(rows.values).max())
        if not emulator.chain:
            expected = (cov[0, 0] + rows.nuggets[run]) * made_up.widths(emulator, query, others)[0] ** 2
            assert found.relative[run] == pytest.approx(expected, rel=1e-3)


def test_a_fantasy_is_a_run_that_comes_out_as_predicted(case):
    runs, emulator = case
    query, rows = some_runs(runs), emulator.process.rows
    after = emulator.fantasize(query[:1]).fantasize(query[1:3])
    added = emulator.points(query[:3])
    added = replace(added, sloped=np.isin(added.coarse, rows.points.coarse[rows.points.sloped]))
    nuggets = emulator.chain.size(query[:3]) if emulator.chain else np.full(3, 1e-3)
    if not emulator.chain:
        nuggets = np.array([rows.nuggets[rows.points.coarse == level].min() for level in added.coarse])
    least = [
        rows.gradient_nuggets[rows.points.coarse[rows.points.sloped] == c].min() for c in added.coarse[added.sloped]
    ]
    grown = Rows(
        rows.points.joined(added),
        np.pad(rows.values, [(0, 3), (0, 0)]),
        np.r_[rows.nuggets, nuggets],
        np.pad(rows.gradients, [(0, len(least)), (0, 0), (0, 0)]),
        np.r_[rows.gradient_nuggets, least],
    )
    factors = made_up.widths(emulator, query)
    assert_close(
        after.cross_cov(query, query), made_up.kriging(emulator, query, rows=grown)[1] * np.outer(factors, factors)
    )
    assert_close(after.mean(query), emulator.mean(query), 1e-9)
    (theta,) = some_theta(runs, 1)
    cotangents = 0 * after.field.mean(theta[None])[0], np.eye(len(after.field.calls))
    expected = Predictor(after, after.field.calls).linearize(theta)[2](*cotangents)
    assert_close(after.field.linearize(theta)[2](*cotangents), expected, 1e-3)


def test_joint_errors_match_the_dense_ones(case):
    runs, emulator = case
    emulator, rng, query = emulator.fantasize(some_runs(runs, 2)), np.random.default_rng(0), some_runs(runs)
    field, theta = emulator.field, some_theta(runs, 60)
    fast, dense = field.errors(theta), Errors(field, theta)
    weights, rows = rng.standard_normal((60, 2, len(field.calls))), np.array([3, 7])
    for method, arguments in [("with_runs", [query]), ("weighted", [weights, query])]:
        for found, expected in zip(*(getattr(errors, method)(*arguments) for errors in (fast, dense)), strict=True):
            assert_close(found, expected, 1e-7)
    assert_close(fast.among(rows, weights[:2]), dense.among(rows, weights[:2]), 1e-7)
    if field.calls.shared:
        paths = fast.paths(2000, rng)[:, :3].reshape(2000, -1)
        cov = emulator.cross_cov(own := field.calls.query(theta[:3]), own)
        sds = np.sqrt(cov.diagonal())
        assert np.abs((paths.T @ paths / 2000 - cov) / np.outer(sds, sds)).max() < 4.5 * np.sqrt(2 / 2000)


def test_gaps_are_filled_from_just_the_runs_that_have_the_output(case):
    runs, emulator = case
    lacking, rows = np.isin(runs.ids, [1, 2]), emulator.process.rows
    outputs, jacobians = runs.outputs.copy(), None if runs.jacobians is None else runs.jacobians.copy()
    outputs[lacking, 2] = np.nan
    filled = emulator.filled(runs.ids, outputs, jacobians)

    # The textbook's kriging of that one output, about the average of its known values.
    level, sloped = runs.outputs[~lacking, 2].mean(), emulator.ids[rows.points.sloped]
    gradients = rows.gradients[..., :1]
    if len(sloped):
        gradients = (runs.jacobians[sloped, 2] / emulator.scale.slope(runs.inputs.theta[sloped]))[..., None]
    own = replace(rows, values=runs.outputs[emulator.ids, 2:] - level, gradients=gradients)
    flat = replace(emulator, process=replace(emulator.process, coefficients=0 * emulator.process.coefficients[:, :1]))

    def mean(query):
        return level + made_up.kriging(flat, query, ~lacking[emulator.ids], own)[0][:, 0]

    query = runs.inputs[lacking]
    assert_close(filled.outputs[lacking, 2], mean(query))
    assert np.array_equal(filled.outputs[~lacking], runs.outputs[~lacking])
    assert np.array_equal(filled.variances > 0, np.isnan(outputs))
    if not emulator.uses_jacobians and not emulator.chain:  # What any emulator inherits.
        assert_close(
            Emulator.filled(
                replace(emulator, process=replace(emulator.process, widening=Widening())), runs.ids, outputs
            ).outputs,
            filled.outputs,
        )
    if runs.sloped[lacking].all():
        step = 1e-3 * np.eye(query.theta.shape[1])[0]
        ahead, behind = (mean(replace(query, theta=query.theta + move)) for move in (step, -step))
        assert_close(filled.jacobians[lacking, 2, 0], (ahead - behind) / 2e-3, 1e-2)


def test_a_saved_emulator_predicts_the_same(case):
    runs, emulator = case
    read, query = KINDS[emulator.kind].from_arrays(emulator.signature, emulator.to_arrays()), some_runs(runs)
    assert_close(read.mean(query), emulator.mean(query), 1e-9)
    assert_close(read.cross_cov(query, query), emulator.cross_cov(query, query), 1e-9)
    assert_close(read.leave_one_out().errors, emulator.leave_one_out().errors, 1e-7)
    if emulator.scatter:
        assert_close(read.scatter.root(query), emulator.scatter.root(query), 1e-12)


@pytest.mark.parametrize("kernel", ["matern32", "matern52", "squared_exponential"])
def test_the_span_solver_has_the_dense_ones_inverse_and_determinant(kernel):
    runs = made_up.training(4, 9, size=3, features="jacobian coarse_jacobian coarse each")
    process = made_up.loosened(GP(kernel=kernel).fit(runs)[0]).process
    rows, (aligned, span) = process.rows, factorised(process.kernel, process.rows)
    dense = Dense.of(covariance(aligned, rows.points, rows.points), rows.noise)
    eye = np.eye(len(rows.noise))
    assert span.cost < dense.cost
    assert_close(span.transposed(span.whiten(eye)), dense.transposed(dense.whiten(eye)), 1e-8)
    assert span.log_sds.sum() == pytest.approx(dense.log_sds.sum())


@pytest.mark.parametrize("name", ["matern32", "matern52", "squared_exponential"])
def test_each_kernel_yields_its_formula_and_two_derivatives(name):
    r2, h = np.array([0.1, 0.7, 3.0]), 1e-4
    low, middle, high = (made_up.TEXTBOOK[name](np.sqrt(r2 + move)) for move in (-h, 0, h))
    expected = middle, (high - low) / (2 * h), (high - 2 * middle + low) / h**2
    np.testing.assert_allclose(list(KERNELS[name](r2, np)), expected, rtol=1e-4)


def test_filled_values_keep_their_variance(case):
    runs, emulator = case
    if emulator.chain:
        pytest.skip("Noisy runs' gaps are left out of the scatter instead.")
    process = replace(emulator.process, widening=Widening())
    emulator = replace(emulator, process=process)
    patterns = np.array([np.isin(emulator.ids, ids) for ids in ([1, 2], [2, 3, 4])])
    solver = WithGaps(process.solver, patterns[:, process.centres.owners], np.array([0.5, 0.2]))
    lacking = replace(emulator, process=replace(process, solver=solver))
    query = replace(runs.inputs[:5], theta=runs.inputs.theta[:5] + 0.01)

    # The average over the outputs of the textbook's kriging from just the runs that have each.
    kept = [~patterns[0], ~patterns[1], np.ones(len(emulator.ids), bool)]
    cov = np.tensordot([0.5, 0.2, 0.3], [made_up.kriging(emulator, query, own)[1] for own in kept], 1)
    for own in (lacking, KINDS[lacking.kind].from_arrays(lacking.signature, lacking.to_arrays())):
        assert_close(own.cross_cov(query, query), cov)
        assert_close(own.mean(query), emulator.mean(query))

    # The sampler's inner loop reads the solver in another form.
    theta = np.resize(query.theta, emulator.signature.width)
    for ours, theirs in zip(lacking.field.linearize(theta), lacking.field.moments(theta[None]), strict=False):
        assert_close(ours, theirs[0])
