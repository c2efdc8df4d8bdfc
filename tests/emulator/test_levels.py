"""What the emulator makes of a coarse model."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal.emulator import GP
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Level
from tests.emulator.made_up import solve, training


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
    assert emulator.process.kernel.correction.factor == pytest.approx(1.2, abs=0.02)
    assert np.abs(errors).max() < 0.01 < 0.1 * np.abs(coarse(theta) - fine(theta)).min()
    assert np.mean(errors**2) < 4 * variance.mean()
    np.testing.assert_allclose(emulator.corrected(Query.fine(theta), coarse(theta)), fine(theta), atol=0.01)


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
    assert bool(both(count, simulator)[0].findings.dropped) == dropped
