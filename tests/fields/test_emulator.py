"""A field's emulator, without a model."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal.emulator import GP, KINDS, Training
from pymc_adaptcal.emulator.geometry import Geometry
from pymc_adaptcal.posterior.laplace import Laplace
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Level, Signature

CELLS = 300
X = np.linspace(0.0, 1.0, CELLS)
LOCAL = np.exp(-0.5 * ((X - np.array([[0.2], [0.5], [0.8]])) / 0.05) ** 2) / 5
WHITE = np.eye(CELLS)
SMOOTH = np.linalg.cholesky(np.exp(-np.abs(X - X[:, None]) / 0.1)) / 5


def fitted(function, runs, jacobian=None, gaps=None, root=WHITE, earlier=None):
    rng = np.random.default_rng(0)
    signature = Signature("y", {"k": (CELLS,)}, (3,))
    geometry = Geometry(signature, rng.standard_normal((512, CELLS)) @ root.T)
    theta = rng.standard_normal((runs, CELLS)) @ root.T
    if earlier is not None:
        theta, runs = np.vstack([earlier, theta]), len(earlier) + runs
    noise = np.array([0.1, 0.1, np.inf])
    training = Training(
        signature, geometry.scale, np.arange(runs), Query.fine(theta), function(theta), noise, np.zeros(runs)
    )
    if gaps is not None:
        training = replace(training, outputs=np.where(gaps, 7.0, training.outputs), gap_variances=1.0 * gaps)
    slopes = jacobian and np.array([jacobian(row) for row in theta])
    return GP().fit(replace(training, geometry=geometry, jacobians=slopes))[0]


def fresh_errors(emulator, function, root=WHITE):
    theta = np.random.default_rng(1).standard_normal((2000, CELLS)) @ root.T
    mean, cov = emulator.outputs(theta, full_cov=True)
    return function(theta) - mean, cov[0]


def bent(theta):
    return theta @ LOCAL.T + 0.3 * (theta @ LOCAL.T) ** 2


def test_smooth_sensitivities_are_resolved_by_far_fewer_runs_than_cells():
    errors, _ = fresh_errors(fitted(lambda theta: theta @ LOCAL.T, 60), lambda theta: theta @ LOCAL.T)
    assert (errors.std(axis=0) < 0.1 * np.linalg.norm(LOCAL, axis=1)).all()


def test_a_few_cells_that_matter_are_found_among_many():
    def function(theta):
        return theta[:, [17, 130, 255]] @ np.array([[1.0, 0.5, 0.2], [-1.0, 1.0, 0.4], [0.3, -1.0, 1.0]])

    assert fresh_errors(fitted(function, 70), function)[0].std() < 0.1


@pytest.mark.parametrize("gaps", [None, np.random.default_rng(2).random((90, 3)) < 0.2])
def test_what_is_unresolved_is_claimed_as_error_across_observed_and_unobserved_outputs(gaps):
    rough = np.random.default_rng(5).standard_normal((2, CELLS)) / np.sqrt(CELLS)

    def function(theta):
        return theta @ LOCAL.T + (theta @ rough.T)[:, [0, 1, 0]]

    errors, claimed = fresh_errors(fitted(function, 90, gaps=gaps), function)
    # 90 runs give an sd to 8%.
    assert np.sqrt(claimed.diagonal()) == pytest.approx(np.sqrt(np.mean(errors**2, axis=0)), rel=0.25)
    assert claimed[0, 2] / np.sqrt(claimed[0, 0] * claimed[2, 2]) == pytest.approx(np.corrcoef(errors.T)[0, 2], abs=0.3)


@pytest.mark.parametrize("fresh", [0, 45])
@pytest.mark.parametrize("kind", ["iterations", "differences"])
def test_runs_that_predict_each_other_do_not_measure_the_error(kind, fresh):
    rng = np.random.default_rng(5)
    rough = rng.standard_normal((3, CELLS)) / np.sqrt(CELLS)
    members = rng.standard_normal((30, CELLS))
    mixtures = np.tile(np.eye(30), (4, 1)) + 0.05 * rng.standard_normal((120, 30))
    earlier = mixtures @ members if kind == "iterations" else members[0] + 0.01 * WHITE[:120]

    def function(theta):
        return theta @ rough.T

    emulator = fitted(function, fresh, earlier=earlier)
    errors, claimed = fresh_errors(emulator, function)
    # 45 runs give an sd to 11%, and an output's slope along 30 members differs from that across them by 13%.
    assert np.sqrt(claimed.diagonal()) == pytest.approx(np.sqrt(np.mean(errors**2, axis=0)), rel=0.4)
    assert emulator.near.sum() <= max(fresh, 2)


def test_cells_that_no_run_moves_get_no_slopes_from_rounding():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        rough = rng.standard_normal((3, CELLS)) / np.sqrt(CELLS)

        def function(theta, rough=rough):
            return theta @ rough.T

        emulator = fitted(function, 0, earlier=rng.standard_normal(CELLS) + 0.01 * WHITE[:50])
        # With no slope at all, the errors would have an sd of 1.
        assert (fresh_errors(emulator, function)[0].std(axis=0) < 1.5).all()


@pytest.mark.parametrize("sloped", [False, True])
def test_local_bends_are_learned_and_differentiated(sloped):
    def jacobian(row):
        return LOCAL * (1.0 + 0.6 * LOCAL @ row)[:, None]

    emulator = fitted(bent, 20 if sloped else 160, jacobian if sloped else None, root=SMOOTH)
    errors, claimed = fresh_errors(emulator, bent, SMOOTH)
    of_a_plane = 0.3 * np.sqrt(2.0) * np.sum((LOCAL @ SMOOTH) ** 2, axis=1)
    assert (errors.std(axis=0) < 0.7 * of_a_plane).all()
    assert (np.sqrt(claimed.diagonal()) > 0.7 * errors.std(axis=0)).all()

    theta, step = np.random.default_rng(3).standard_normal((2, CELLS))
    ahead, behind = emulator.field.mean(theta + 1e-5 * np.array([step, -step]))[..., 0]
    assert step @ emulator.field.slopes(theta)[0] == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)

    read = KINDS[emulator.kind].from_arrays(emulator.signature, emulator.to_arrays())
    assert np.array_equal(read.outputs(theta[None]), emulator.outputs(theta[None]))
    for ours, theirs in zip(emulator.for_likelihood().outputs(theta[None]), emulator.outputs(theta[None]), strict=True):
        assert ours[0, :2] == pytest.approx(theirs[0, :2])


def test_one_run_at_each_level_gives_an_emulator():
    draws = np.random.default_rng(0).standard_normal((512, CELLS))
    signature = Signature("y", {"k": (CELLS,)}, (3,), coarse=Level(0.1))
    geometry = Geometry(signature, draws)
    inputs = replace(Query.fine(draws[:2]), coarse=np.array([True, False]))
    runs = Training(signature, geometry.scale, np.arange(2), inputs, bent(draws[:2]), np.full(3, 0.1), np.zeros(2))
    mean, variance = GP().fit(replace(runs, geometry=geometry))[0].outputs(draws[2:])
    assert np.mean((mean - bent(draws[2:])) ** 2) < 10 * variance.mean()


def test_a_root_with_a_dense_block_acts_as_its_matrix():
    rng = np.random.default_rng(0)
    lower = np.tril(rng.uniform(0.5, 1.0, (3, 3)))
    axes = np.linalg.qr(rng.standard_normal((5, 2))).Q
    root = Laplace(rng.uniform(1, 2, 5), axes, np.array([0.1, 0.5]), ((slice(1, 4), lower),))
    left = np.eye(5)
    left[1:4, 1:4] = lower
    dense = left @ np.diag(root.scales) @ (np.eye(5) + axes * (root.sds - 1.0) @ axes.T)
    for method, matrix in [
        ("color", dense.T),
        ("pull", dense),
        ("whiten", np.linalg.inv(dense).T),
        ("push", np.linalg.inv(dense)),
    ]:
        assert getattr(root, method)(np.eye(5)) == pytest.approx(matrix)
    assert root.log_volume == pytest.approx(np.linalg.slogdet(dense)[1])
