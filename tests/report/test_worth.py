"""`data_worth` against the closed form of a linear model, and quadrature."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_adaptcal as ac
from tests.model import zoo

COUNT = 4000
TOLERANCE = 4 * np.sqrt(0.6 / COUNT)  # The variance of an R² is 4R²(1 − R²)² ÷ COUNT, which is at most 0.6 ÷ COUNT.


def draws(values, **coords):
    values = np.asarray(values)
    shaped = values.reshape(2, -1, *values.shape[1:])
    return xr.DataArray(shaped, {"chain": [0, 1], "draw": np.arange(shaped.shape[1]), **coords})


def linear(loadings, goal, noise, chosen):
    """With standard normal parameters u, candidates loadings·u and targets goal·u."""
    rows = loadings[list(chosen)] / noise[list(chosen), None]
    left = np.linalg.inv(np.eye(rows.shape[1]) + rows.T @ rows)
    return np.mean(1 - np.diag(goal @ left @ goal.T) / (goal**2).sum(axis=1))


def test_a_linear_model_has_its_closed_form():
    rng = np.random.default_rng(0)
    loadings, goal, noise = rng.normal(size=(10, 5)), rng.normal(size=(2, 5)) * [[1], [1e6]], rng.uniform(0.01, 2, 10)
    u = rng.normal(size=(COUNT, 5))
    found = ac.data_worth(draws(u @ loadings.T, well=list("jihgfedcba")), noise, about=draws(u @ goal.T, q=[0, 1]), n=3)
    assert list(found.index) == list("jihgfedcba")
    np.testing.assert_allclose(found["share"], [linear(loadings, goal, noise, [i]) for i in range(10)], atol=TOLERANCE)
    assert sorted(found["order"]) == [0] * 7 + [1, 2, 3]
    gain = linear(loadings, goal, noise, np.flatnonzero(found["order"]))
    assert gain > max(linear(loadings, goal, noise, three) for three in combinations(range(10), 3)) - TOLERANCE
    assert found["joint_share"].max() == pytest.approx(gain, abs=TOLERANCE)


def test_the_best_pair_allows_for_what_its_members_share():
    target, tide, other = np.random.default_rng(0).normal(size=(3, COUNT))
    twins = [target + other] * 2
    values = np.column_stack([*twins, target + 30 * tide, 30 * tide])
    found = ac.data_worth(draws(values, site=range(4)), 0.05, about=draws(target), n=2)
    assert found["share"][[2, 3]].max() < 0.01
    assert list(found.index[found["order"] > 0]) == [2, 3]


def test_a_candidate_that_tells_two_modes_apart_without_correlation_comes_first():
    rng = np.random.default_rng(0)
    target = rng.choice([-1.0, 1.0], COUNT)
    wide = rng.normal(size=COUNT) * np.where(target > 0, 3.0, 0.0)
    values = np.column_stack([target + rng.normal(size=COUNT) * 1.5, wide, rng.normal(size=COUNT)])
    found = ac.data_worth(draws(values, site=range(3)), 0.1, about=draws(target))
    grid = np.linspace(-15, 15, 30_001)
    up, down = stats.norm(0, np.hypot(3, 0.1)).pdf(grid), stats.norm(0, 0.1).pdf(grid)
    assert found["share"][1] == pytest.approx(np.trapezoid((up - down) ** 2 / (up + down), grid) / 2, abs=TOLERANCE)
    assert list(found["order"]) == [0, 1, 0]
    assert found["share"][2] < 0.01


def test_modes_are_told_apart_when_each_chain_keeps_to_one():
    rng = np.random.default_rng(0)
    target = np.repeat([-1.0, 1.0], COUNT // 2)
    wide = rng.normal(size=COUNT) * np.where(target > 0, 3.0, 0.0)
    values = np.column_stack([wide, rng.normal(size=(COUNT, 5))])
    found = ac.data_worth(draws(values, site=range(6)), 0.1, about=draws(target), n=6)
    grid = np.linspace(-15, 15, 30_001)
    up, down = stats.norm(0, np.hypot(3, 0.1)).pdf(grid), stats.norm(0, 0.1).pdf(grid)
    right = np.trapezoid((up - down) ** 2 / (up + down), grid) / 2
    np.testing.assert_allclose(found["share"], [right, 0, 0, 0, 0, 0], atol=TOLERANCE)
    # The useless ones neither add to it nor take from it.
    np.testing.assert_allclose(found["joint_share"], right, atol=TOLERANCE)


def test_a_range_that_is_not_the_default_index_labels_the_noise():
    target = np.random.default_rng(0).normal(size=400)
    found = ac.data_worth(draws(np.c_[target, target], site=[0, 1]), pd.Series([0.1, 9])[::-1], about=draws(target))
    assert list(found["order"]) == [1, 0]


def test_repeated_draws_do_not_make_a_useless_candidate_look_good():
    target, useless = np.random.default_rng(0).normal(size=(2, COUNT // 8)).repeat(8, axis=1)
    assert ac.data_worth(draws(useless), 1e-6, about=draws(target))["share"].item() < 0.03


U = np.random.default_rng(0).normal(size=(400, 1, 1))
GRID = draws(U * np.ones((2, 3)), well=["b", "a"], day=[3, 1, 2])
TARGET = draws(U.ravel())
NOISE = xr.DataArray([[1.0, 2, 3], [4, 5, 6]], {"well": ["b", "a"], "day": [3, 1, 2]})


@pytest.mark.parametrize(
    "noise", [NOISE.T.sortby("day"), NOISE.to_series().sort_index(), NOISE.values, NOISE.values.ravel()]
)
def test_each_candidate_has_its_own_noise_by_label(noise):
    found = ac.data_worth(GRID, noise, about=TARGET)
    assert found.index.equals(NOISE.to_series().index)
    np.testing.assert_allclose(found["share"], U.var() / (U.var() + NOISE.values.ravel() ** 2), atol=1e-9)


def test_several_variables_take_their_noise_by_name_and_can_be_drawn():
    candidates = xr.Dataset({"head": GRID, "$flow$": TARGET})
    noise = {"$flow$": 0.1, "head": NOISE.isel(day=0, drop=True).to_series()}
    found = ac.data_worth(candidates, noise, about=[TARGET, -TARGET], n=2)
    assert list(found["order"].loc["$flow$"]) == [1]
    assert found.index[found["order"] == 2][0][:2] == ("head", "b")
    alone, together = ac.plot_worth(found)
    np.testing.assert_allclose([bar.get_height() for bar in alone.patches], found["share"])
    assert together.get_xticklabels()[0].get_text() == r"\$flow\$"
    plt.close(alone.figure)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"about": TARGET.isel(draw=slice(None, None, 2))}, "differ along `draw`"),
        ({"about": TARGET.mean("chain")}, "must keep the dimensions"),
        ({"about": 0 * TARGET}, "the same in every draw"),
        ({"about": TARGET.values}, "must be xarray draws"),
        ({"candidates": GRID.where(GRID.day != 1)}, r"NaN .* first at \('b', 1\)"),
        ({"noise": -1}, "positive"),
        ({"noise": [1, 2, 3, 4]}, "a value for each label"),
        ({"noise": NOISE.sel(well=["a"])}, "a value for each label"),
        ({"noise": pd.Series({"a": 1.0, "b": 2.0})}, "a value for each label"),
        ({"noise": NOISE.values.T}, "a value for each label"),
        ({"noise": abs(TARGET)}, "it has draws"),
        ({"n": 7}, "only 6 candidates"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ac.data_worth(**{"candidates": GRID, "noise": 1.0, "about": TARGET} | change)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")
def test_draws_of_different_results_are_refused():
    calibration = zoo.calibration(zoo.plain, 8)
    one, other = (calibration.sample(draws=100, tune=20, random_seed=seed, **zoo.QUICK) for seed in (1, 2))
    assert ac.data_worth(ac.predict(one), 0.01, about=np.log(one["posterior"]["a"]))["share"].max() > 0.5
    with pytest.raises(ValueError, match="different results"):
        ac.data_worth(ac.predict(one), 0.01, about=np.log(other["posterior"]["a"]))
