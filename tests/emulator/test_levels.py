"""What the emulator makes of a coarse model."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal.emulator import GP, Training
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Level, Members, Signature
from tests.emulator.made_up import solve, training


def fine(theta):
    """The coarse model cannot move the last output at all."""
    return 1.2 * coarse(theta) + 0.5 + 0.02 * np.sin(theta[:, :1] + np.arange(7))


def coarse(theta):
    return solve(theta)[0] * (np.arange(7) < 6)


def both(count, simulator=fine, **options):
    """30 coarse runs, the first of which are made at the fine level too."""
    runs = training(30, 2, spread=0.5)
    theta, signature = runs.inputs.theta, replace(runs.signature, jacobian=False, coarse=Level(0.1))
    inputs = replace(Query.fine(np.vstack([theta, theta[:count]])), coarse=np.arange(30 + count) < 30)
    outputs, ids = np.vstack([coarse(theta), simulator(theta[:count])]), np.arange(30 + count)
    return GP(**options).fit(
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


@pytest.mark.parametrize("nugget", [0.0, 1e-4])
def test_a_given_nugget_holds_at_both_levels(nugget):
    def rough(theta):
        return fine(theta) + 0.01 * np.random.default_rng(0).standard_normal((len(theta), 7))

    process = both(12, rough, nugget=nugget)[0].process
    np.testing.assert_allclose(process.rows.nuggets, nugget, atol=1e-12)


def knee(theta, sites, moved):
    """A curve that drops sharply at θ₀, which the fine level moves in proportion to the site."""
    return theta[:, 1:] - np.exp(12 * (np.linspace(0, 1, 15) - theta[:, :1] + moved * sites))


@pytest.mark.parametrize("moved", [0.08, 0.0])
def test_a_feature_that_the_coarse_model_misplaces_is_learned_as_a_shift(moved):
    rng, doses = np.random.default_rng(0), np.array([0.5, 1.0, 2.0])
    theta = np.vstack([rng.uniform([0.9, 0], [1.4, 1], (60, 2)), rng.uniform([1.15, 0.4], [1.25, 0.6], (3, 2))])
    inputs = Query(theta, np.resize(doses, 63)[:, None], np.arange(63) < 60)
    offset = 0.01 * ~inputs.coarse[:, None] * np.cos(9 * np.linspace(0, 1, 15))
    outputs = knee(theta, inputs.sites, moved * ~inputs.coarse[:, None]) + offset
    signature = Signature("y", {"k": (2,)}, (3, 15), members=Members(3, (), {"dose": doses}), coarse=Level(0.1))
    runs = Training(signature, Scale.of_sites(theta), np.arange(63), inputs, outputs, np.full(15, 0.01), np.zeros(63))
    emulator = GP().fit(runs)[0]

    new = signature.calls.query(rng.uniform([1.15, 0.4], [1.25, 0.6], (10, 2)))
    np.testing.assert_allclose(emulator.counterpart(new).theta[:, :1], new.theta[:, :1] - moved * new.sites, atol=0.01)
    assert bool(len(emulator.shift)) == bool(moved)
    errors = emulator.mean(new) @ emulator.basis.vectors + emulator.basis.offset - knee(new.theta, new.sites, moved)
    assert np.abs(errors - offset[-1]).max() < 0.05  # The knee itself moves by 1.


def test_rough_values_in_the_gaps_do_not_reach_the_correction():
    emulator, start = both(5)
    theta = np.vstack([emulator.inputs.theta, emulator.inputs.theta[5]])
    inputs = replace(Query.fine(theta), coarse=np.append(emulator.inputs.coarse, False))
    outputs = np.where(inputs.coarse[:, None], coarse(theta), fine(theta))
    outputs[-1, 3:] = np.median(outputs[:, 3:], axis=0) + 1.0
    signature = replace(emulator.signature, partial=True)
    ids = np.arange(len(theta))
    runs = Training(signature, training(30, 2).scale, ids, inputs, outputs, np.full(7, np.inf), 0.0 * ids)
    pilot, _ = GP().fit(runs, start, optimize=False)
    assert pilot.process.kernel.correction == emulator.process.kernel.correction
    assert GP().fit(runs, start)[0].process.kernel.correction.size > 10 * pilot.process.kernel.correction.size
