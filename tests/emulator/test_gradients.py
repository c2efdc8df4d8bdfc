"""Conditioning on Jacobians, against the dense formula and finite differences, and the check of the Jacobians."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal.emulator import GP, KINDS, Training
from pymc_adaptcal.emulator.gp.kernels import KERNELS
from pymc_adaptcal.emulator.gradients import fitting
from pymc_adaptcal.emulator.gradients.check import find_fault
from pymc_adaptcal.emulator.gradients.process import GradientProcess
from pymc_adaptcal.emulator.predictor import Predictor
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Signature


def solve(theta, size=7):
    """Positive outputs (M, size) and their Jacobians."""
    mixing = np.random.default_rng(1).normal(size=(size, theta.shape[1])) / np.sqrt(theta.shape[1])
    output = 3.0 * np.exp(np.sin(theta @ mixing.T))
    return output, (output * np.cos(theta @ mixing.T))[..., None] * mixing


def training(count, p, spread=0.3, size=7):
    theta = 2.0 * np.exp(spread * np.random.default_rng(0).normal(size=(count, p)) / 2)
    scale = Scale(np.arange(p) % 2 == 0, np.ones(p), np.linspace(1, 3, p))
    signature, (outputs, jacobians) = Signature("y", {"k": (p,)}, (size,), jacobian=True), solve(theta, size)
    runs = signature, scale, np.arange(count), Query.fine(theta), outputs
    return Training(*runs, np.full(size, 1e-3), np.zeros(count), 0.0, jacobians)


def dense(process, x, keep):
    """The mean and covariance at x given the runs in `keep`. Derivatives of the kernel are central differences."""
    p, h, rows = x.shape[1], 1e-3, [i for i, row in enumerate(process.rows) if row in keep]
    centres = process.x[process.rows[rows]].repeat(p, axis=0)
    moves = h * np.tile(np.eye(p), (len(rows), 1))
    points = np.vstack([x, process.x[keep], centres + moves, centres - moves])
    direct, eye = np.eye(len(x) + len(keep)), np.eye(len(moves)) / (2 * h)
    blank = np.zeros((len(direct), len(eye)))
    functionals = np.block([[direct, blank, blank], [blank.T, eye, -eye]])
    cov = functionals @ (KERNELS[process.kernel](((points[:, None] - points) ** 2).sum(axis=2)) + 1.0) @ functionals.T
    n, nuggets = len(x), np.r_[process.nuggets[keep], process.gradient_nuggets[rows].repeat(p)]
    weights = np.linalg.solve(cov[n:, n:] + np.diag(nuggets), cov[n:, :n]).T
    observed = np.vstack([process.values[keep], process.gradients[rows].reshape(len(eye), -1)])
    return weights @ observed, cov[:n, :n] - weights @ cov[n:, :n]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("count", "p"), [(4, 9), (6, 2)])
def test_conditioning_matches_the_dense_formula(kernel, count, p):
    rng, rows = np.random.default_rng(0), np.array([0, 2, 3])
    x, values, gradients = (
        rng.normal(size=(count + 5, p)) / np.sqrt(p),
        *(rng.normal(size=s) for s in [(count, 2), (3, p, 2)]),
    )
    process = GradientProcess(
        kernel, x[5:], values, np.full(count, 0.02), rows, gradients, np.array([0.01, 0.02, 0.03])
    )
    # The oracle's differences are good to h², but only to h at the kink of the roughest kernel.
    tolerance = 2e-2 if kernel == "matern32" else 2e-4
    mean, cov = dense(process, x[:5], list(range(count)))
    whitened = process.whitened(x[:5])
    np.testing.assert_allclose(process.mean(x[:5]), mean, atol=tolerance)
    np.testing.assert_allclose(process.prior(x[:5], x[:5]) - whitened.inner(whitened), cov, atol=tolerance)

    columns = process.left_out()
    for run in range(count):
        mean, cov = dense(process, process.x[[run]], [other for other in range(count) if other != run])
        np.testing.assert_allclose(columns[:, run] @ process.innovations[0], values[run] - mean[0], atol=tolerance)
        assert columns[:, run] @ columns[:, run] == pytest.approx(cov[0, 0] + 0.02, abs=tolerance)


@pytest.fixture(scope="module", params=[(4, 9), (7, 3)])
def fitted(request):
    runs = training(*request.param)
    runs.jacobians[1, 0, 0] = np.nan
    return runs, GP().fit(runs)[0]


def test_differences_of_the_mean_at_a_run_are_its_jacobian(fitted):
    runs, emulator = fitted
    theta, steps = runs.inputs.theta[2], 1e-4 * np.eye(runs.signature.n_params)
    ahead, behind = (emulator.predict({"k": theta + move})[0] for move in (steps, -steps))
    np.testing.assert_allclose((ahead - behind).T / 2e-4, runs.jacobians[2], atol=2e-3)


def test_a_run_whose_jacobian_has_nan_gives_its_value(fitted):
    runs, emulator = fitted
    assert len(emulator.process.rows) == len(runs.ids) - 1
    np.testing.assert_allclose(emulator.predict({"k": runs.inputs.theta})[0], runs.outputs, atol=1e-3)


def assert_fast_forms_agree(emulator, theta):
    """With the general predictor, whose derivatives are finite differences."""
    general, d_mean = Predictor(emulator, emulator.signature.calls), np.cos(np.arange(len(emulator.variances)))[:, None]
    (mean, relative, pullback), (*expected, differences) = (p.linearize(theta) for p in (emulator.field, general))
    for moments in ((mean, relative), emulator.field.expression(theta, np)):
        np.testing.assert_allclose(moments[0], expected[0], atol=1e-6 * np.abs(mean).max())
        np.testing.assert_allclose(moments[1], expected[1], rtol=1e-5)
    for cotangents in ((d_mean, np.zeros((1, 1))), (0 * d_mean, np.ones((1, 1)))):
        wanted = differences(*cotangents)
        np.testing.assert_allclose(pullback(*cotangents), wanted, atol=2e-3 * np.abs(wanted).max())
    slopes = general.slopes(theta)
    np.testing.assert_allclose(emulator.field.slopes(theta), slopes, atol=1e-4 * np.abs(slopes).max())
    read = KINDS[emulator.kind].from_arrays(emulator.signature, emulator.to_arrays())
    for ours, theirs in zip(read.predict({"k": theta}), emulator.predict({"k": theta}), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_the_fast_forms_and_the_saved_one_agree(fitted):
    assert_fast_forms_agree(fitted[1], np.linspace(1, 3, fitted[0].signature.n_params))


def test_a_fantasy_keeps_the_mean_and_knows_the_slope(fitted):
    runs, emulator = fitted
    theta = np.linspace(1, 3, runs.signature.n_params)
    near, after = Query.fine(theta * np.array([[1.02], [0.98]])), emulator.fantasize(Query.fine(theta[None]))
    np.testing.assert_allclose(after.mean(near), emulator.mean(near), atol=1e-3 * np.abs(emulator.mean(near)).max())
    assert (after.variance(near) < 1e-3 * emulator.variance(near)).all()


@pytest.mark.parametrize("p", [3, 12])
def test_the_system_stays_within_its_size_and_keeps_the_best_runs(p, monkeypatch):
    monkeypatch.setattr(fitting, "MAX_OBSERVATIONS", 36)
    emulator = GP().fit(replace(training(16, p), excess=np.arange(16.0)))[0]
    assert len(emulator.process.order) - len(emulator.ids) <= 36
    assert emulator.ids[emulator.process.rows[-6:]].tolist() == [5, 4, 3, 2, 1, 0]


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda j, runs: j.mT.reshape(j.shape), "transposed"),
        (lambda j, runs: -j, "multiplied by -1."),
        (lambda j, runs: j / 1000, "multiplied by 1e+03."),
        (lambda j, runs: j * runs.inputs.theta[:, None], "logarithms of the parameters"),
        (lambda j, runs: j / runs.outputs[..., None], "output's logarithm"),
        (lambda j, runs: j[..., ::-1], "reverse order"),
        (lambda j, runs: j * [1, 1, 1, -1, 1], "k[3] were multiplied by -1."),
        (lambda j, runs: 0 * j, "by 100%"),
    ],
)
def test_a_wrong_jacobian_is_named_and_left_unused(spoil, named):
    runs = training(3, 5, spread=0.03)
    emulator, found = GP().fit(replace(runs, jacobians=spoil(runs.jacobians, runs)))
    assert named in found["fault"] and emulator.kind == "gp"


@pytest.mark.parametrize("spread", [0.003, 0.03, 0.3, 1.0])
@pytest.mark.parametrize(("count", "p", "size"), [(2, 1, 1), (8, 1, 7), (2, 5, 7), (20, 3, 1), (10, 40, 7)])
def test_a_jacobian_that_is_right_to_a_few_percent_passes(count, p, size, spread):
    runs = training(count, p, spread, size)
    rough = runs.jacobians * np.random.default_rng(2).uniform(0.97, 1.03, runs.jacobians.shape)
    assert find_fault(replace(runs, jacobians=rough)) is None
