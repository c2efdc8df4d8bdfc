"""The emulator of two levels, against the dense formula."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal.emulator import GP
from pymc_adaptcal.emulator.gp.kernels import KERNELS
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Level
from tests.emulator.test_gradients import assert_fast_forms_agree, solve, training


def fine(theta):
    """The coarse model cannot move the last output at all."""
    return 1.2 * coarse(theta) + 0.5 + 0.02 * np.sin(theta[:, :1] + np.arange(7))


def coarse(theta):
    return solve(theta)[0] * (np.arange(7) < 6)


def both(count, simulator=fine):
    """30 coarse runs, the first of which are made at the fine level too."""
    runs = training(30, 2, spread=0.5)
    theta, signature = runs.inputs.theta, replace(runs.signature, jacobian=False, coarse=Level(0.1))
    inputs = replace(Query.fine(np.vstack([theta, theta[:count]])), coarse=np.arange(30 + count) < 30)
    outputs, ids = np.vstack([coarse(theta), simulator(theta[:count])]), np.arange(30 + count)
    return GP().fit(
        replace(runs, signature=signature, ids=ids, inputs=inputs, outputs=outputs, excess=0.0 * ids, jacobians=None)
    )


@pytest.fixture(scope="module")
def emulator():
    return both(5)[0]


def test_a_few_fine_runs_correct_the_coarse_model_within_the_stated_error(emulator):
    theta = np.random.default_rng(3).uniform(1.6, 2.5, (50, 2))
    mean, variance = emulator.predict({"k": theta})
    errors = mean - fine(theta)
    assert emulator.correction.factor == pytest.approx(1.2, abs=0.02)
    assert np.abs(errors).max() < 0.01 < 0.1 * np.abs(coarse(theta) - fine(theta)).min()
    assert np.mean(errors**2) < 4 * variance.mean()
    np.testing.assert_allclose(emulator.corrected(Query.fine(theta), coarse(theta)), fine(theta), atol=0.01)


def test_moments_match_the_dense_formula_at_both_levels(emulator):
    # A larger nugget keeps the oracle's plain solve accurate.
    emulator = replace(emulator, nuggets=np.full(35, 1e-6), nugget=1e-6, coarse_nugget=1e-6)
    query = replace(Query.fine(np.random.default_rng(3).uniform(1, 4, (6, 2))), coarse=np.arange(6) % 2 == 0)
    every, (factor, size, length), k = Query.joined([query, emulator.inputs]), emulator.correction, emulator.correlation
    x, kernel = k.features(emulator.scale(every.theta)), KERNELS[k.kernel]
    r2, on_coarse, on_delta = (
        ((x[:, None] - x) ** 2).sum(axis=2),
        np.diag(np.where(every.coarse, 1, factor)),
        np.diag(~every.coarse),
    )
    cov = (
        on_coarse @ (1 + kernel(r2)) @ on_coarse + on_delta @ (1 + size * length**2 * kernel(r2 / length**2)) @ on_delta
    )
    precision = np.linalg.inv(cov[6:, 6:] + 1e-6 * np.eye(35))
    mean = cov[:6, 6:] @ precision @ emulator.values + np.outer(~query.coarse, emulator.shift)
    after = cov[:6, :6] - cov[:6, 6:] @ precision @ cov[6:, :6]
    np.testing.assert_allclose(emulator.mean(query), mean, atol=1e-5 * np.abs(mean).max())
    np.testing.assert_allclose(emulator.cross_cov(query, query), after, atol=1e-7)
    np.testing.assert_allclose(emulator.variance(query), after.diagonal() + 1e-6 * query.coarse, atol=1e-7)
    np.testing.assert_allclose(emulator.leave_one_out().relative, 1 / precision.diagonal(), rtol=1e-4)
    later = after - after[:, :2] @ np.linalg.solve(after[:2, :2] + 1e-6 * np.eye(2), after[:2])
    np.testing.assert_allclose(emulator.fantasize(query[:2]).cross_cov(query, query), later, atol=1e-7)


def test_the_fast_forms_and_the_saved_one_agree(emulator):
    # Without a nugget, rounding in the mean spoils the oracle's finite differences.
    assert_fast_forms_agree(replace(emulator, nuggets=np.full(35, 1e-6)), np.array([0.8, 4.0]))


@pytest.mark.parametrize(
    ("count", "simulator", "dropped"),
    [
        (0, fine, False),
        (4, fine, False),
        (4, lambda theta: 1000 * fine(theta), False),
        (2, lambda theta: fine(theta[:, ::-1]), False),
        (4, lambda theta: fine(theta[:, ::-1]), True),
    ],
)
def test_only_a_coarse_model_that_is_seen_not_to_help_is_dropped(count, simulator, dropped):
    assert bool(both(count, simulator)[1]["dropped"]) == dropped
