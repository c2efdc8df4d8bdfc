"""What lets the emulator learn from few runs in many dimensions, and keep all that matters of the output."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal import GP, settings
from pymc_adaptcal.emulator import Training
from pymc_adaptcal.emulator.gp.widening import Widening
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.signature import Signature


def fitted(theta, outputs, noise=0.01, excess=None, start=None, **options):
    count, p = theta.shape
    described = Signature("y", {"theta": (p,)}, outputs.shape[1:]), Scale.of_sites(np.outer([0, 1], np.ones(p)))
    noise, excess = np.broadcast_to(noise, outputs.shape[1]), np.zeros(count) if excess is None else excess
    return GP(**options).fit(Training(*described, np.arange(count), Query.fine(theta), outputs, noise, excess), start)


def error(emulator, code, theta):
    return np.sqrt(np.mean((emulator.outputs(theta)[0] - code(theta)) ** 2))


@pytest.mark.parametrize("p", [12, 48])
def test_an_oblique_ridge_is_learned_from_the_emulators_own_slopes(p, monkeypatch):
    rng = np.random.default_rng(0)
    theta, held_out, direction = rng.random((4 * p + 2, p)), rng.random((100, p)), rng.choice([-2, 2], p) / p**0.5

    def code(theta):
        return np.sin((theta - 0.5) @ direction[:, None] + np.arange(3))

    emulator, found = fitted(theta, code(theta))
    monkeypatch.setattr(settings, "STEEPNESS_POWER", 0.0)
    assert error(emulator, code, held_out) < 0.25 * error(fitted(theta, code(theta))[0], code, held_out)
    assert sum(map(np.size, found["memory"]["setting"][0].values())) <= 2 * p + 7


def test_many_directions_that_are_fitted_to_the_runs_are_not_taken_on_trust(monkeypatch):
    rng, p = np.random.default_rng(0), 48
    theta, held_out = rng.random((150, p)), rng.random((200, p))
    inner, outer = 3 * rng.normal(size=(p, 100)) / np.arange(3, p + 3)[:, None], rng.normal(size=(100, 20))

    def code(theta):
        return np.exp((theta - 0.5) @ inner) @ outer

    def final_error():
        found = None
        for count in range(60, 151, 10):
            emulator, found = fitted(theta[:count], code(theta[:count]), start=found)
        return error(emulator, code, held_out)

    doubting = final_error()
    monkeypatch.setattr(settings, "FREE_DIRECTIONS", np.inf)
    assert doubting < 0.9 * final_error()


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_slopes_match_finite_differences(trend):
    theta = np.random.default_rng(0).random((15, 3))
    field = fitted(theta, np.exp(2 * theta), excess=100 * theta[:, 0], trend=trend, nugget=1e-6)[0].field
    at, steps = np.array([0.3, 0.6, 0.8]), 1e-4 * np.eye(3)
    expected = (field.mean(at + steps) - field.mean(at - steps))[..., 0] / 2e-4
    np.testing.assert_allclose(field.slopes(at)[0], expected, atol=1e-4 * np.abs(expected).max())


def test_a_full_rank_output_of_many_parameters_loses_no_signal():
    rng = np.random.default_rng(0)
    theta, matrix = rng.random((70, 48)), rng.normal(size=(48, 100))
    emulator = fitted(theta, theta @ matrix, trend="linear")[0]
    assert error(emulator, lambda theta: theta @ matrix, rng.random((20, 48))) < 0.001


def test_a_wild_output_does_not_swamp_a_tiny_one():
    theta = np.random.default_rng(0).random((30, 2))

    def code(theta):
        return np.column_stack([1e12 * theta[:, 0] ** 2, 1e-9 * np.sin(theta[:, 1])])

    mean = fitted(theta[:25], code(theta[:25]), noise=np.array([np.inf, 1e-11]))[0].outputs(theta[25:])[0]
    np.testing.assert_allclose(mean[:, 1], code(theta[25:])[:, 1], atol=1e-11)


def test_focus_spares_the_good_runs_a_jump_among_the_poor_ones():
    rng = np.random.default_rng(0)
    theta = np.vstack([rng.random((20, 2)), 0.3 + 0.1 * rng.random((6, 2))])

    def code(theta):
        return np.sin(2 * theta) + 0.3 * (theta[:, :1] > 0.7)

    misfits = (((code(theta) - code(np.full((1, 2), 0.35))) / 0.01) ** 2).sum(axis=1)
    near = 0.3 + 0.1 * rng.random((50, 2))
    on, off = (fitted(theta, code(theta), excess=misfits - misfits.min(), focus=focus)[0] for focus in (True, False))
    assert error(on, code, near) < 0.5 * error(off, code, near)


def test_a_code_for_no_data_in_poor_runs_does_not_spoil_a_forecast():
    theta = np.random.default_rng(0).random((25, 2))
    outputs = np.column_stack([theta, np.where(theta[:, 1] > 0.8, -1e30, 1 + theta.prod(axis=1))])
    misfits = (((theta - 0.3) / 0.02) ** 2).sum(axis=1)
    emulator = fitted(theta, outputs, np.array([0.02, 0.02, np.inf]), misfits - misfits.min())[0]
    assert emulator.outputs(np.full((1, 2), 0.3))[0][0, 2] == pytest.approx(1.09, abs=0.1)


def test_error_bars_hold_over_the_whole_prior_and_stay_as_they_are_at_the_best_runs():
    rng, x = np.random.default_rng(0), np.linspace(0.1, 4, 12)

    def code(theta):
        return (0.5 + 3.5 * theta[:, :1]) * np.exp(-(0.1 + 1.9 * theta[:, 1:]) * x)

    theta, held_out = np.vstack([rng.random((12, 2)), rng.normal(0.4, 0.02, (12, 2))]), rng.random((300, 2))
    misfits = (((code(theta) - code(np.full((1, 2), 0.4))) / 0.05) ** 2).sum(axis=1)
    emulator = fitted(theta, code(theta), 0.05, misfits - misfits.min())[0]
    narrow = replace(emulator, process=replace(emulator.process, widening=Widening()))

    def held(own):
        mean, variance = own.predict({"theta": held_out})
        return np.mean(np.abs(code(held_out) - mean) < 1.96 * np.sqrt(variance))

    assert held(narrow) < 0.88 < held(emulator)
    near = Query.fine(rng.normal(0.4, 0.01, (20, 2)))
    np.testing.assert_allclose(emulator.variance(near), narrow.variance(near), rtol=0.01)
