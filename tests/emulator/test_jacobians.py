"""What the emulator makes of Jacobians, and the check of them."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal import settings
from pymc_adaptcal.emulator import GP, Findings
from pymc_adaptcal.emulator.jacobians import find_faults
from pymc_adaptcal.spec.query import Query
from tests.emulator.made_up import training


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
    assert len(emulator.process.rows.gradients) == len(runs.ids) - 1
    np.testing.assert_allclose(emulator.predict({"k": runs.inputs.theta})[0], runs.outputs, atol=1e-3)


def test_a_fantasy_keeps_the_mean_and_knows_the_slope(fitted):
    runs, emulator = fitted
    theta = np.linspace(1, 3, runs.signature.n_params)
    near, after = Query.fine(theta * np.array([[1.02], [0.98]])), emulator.fantasize(Query.fine(theta[None]))
    np.testing.assert_allclose(after.mean(near), emulator.mean(near), atol=1e-3 * np.abs(emulator.mean(near)).max())
    assert (after.variance(near) < 1e-3 * emulator.variance(near)).all()


@pytest.mark.parametrize("p", [3, 12])
def test_the_system_stays_within_its_size_and_keeps_the_best_runs(p, monkeypatch):
    monkeypatch.setattr(settings, "MAX_SPAN_DERIVATIVES", 36)
    emulator = GP().fit(replace(training(16, p), excess=np.arange(16.0)))[0]
    sloped = emulator.ids[emulator.process.rows.points.sloped]
    assert len(sloped) * min(p, len(emulator.ids) - 1) <= 36
    assert sloped[-6:].tolist() == [5, 4, 3, 2, 1, 0]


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
    (fault,) = emulator.findings.faults
    assert named in str(fault) and not emulator.uses_jacobians
    assert Findings.recalled(found) == emulator.findings


@pytest.mark.parametrize("level", ["coarse", "fine"])
def test_each_levels_jacobians_are_judged_apart_and_among_runs_at_one_site(level):
    runs = training(9, 2, spread=0.03, features="jacobian coarse coarse_jacobian each")
    assert find_faults(runs) == ()
    spoiled = np.where(runs.levels[level][:, None, None], -runs.jacobians, runs.jacobians)
    emulator = GP().fit(replace(runs, jacobians=spoiled))[0]
    points = emulator.process.rows.points
    assert [fault.level for fault in emulator.findings.faults] == [level]
    assert np.array_equal(points.sloped, points.coarse == (level == "fine"))


@pytest.mark.parametrize("spread", [0.003, 0.03, 0.3, 1.0])
@pytest.mark.parametrize(("count", "p", "size"), [(2, 1, 1), (8, 1, 7), (2, 5, 7), (20, 3, 1), (10, 40, 7)])
def test_a_jacobian_that_is_right_to_a_few_percent_passes(count, p, size, spread):
    runs = training(count, p, spread, size)
    rough = runs.jacobians * np.random.default_rng(2).uniform(0.97, 1.03, runs.jacobians.shape)
    assert find_faults(replace(runs, jacobians=rough)) == ()
