"""Labelled values, as users hand them over, give the right array or a refusal."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

from pymc_adaptcal.spec import kept
from pymc_adaptcal.spec.archive import archived_runs
from pymc_adaptcal.spec.outcome import judge
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.signature import Part, Signature
from tests.spec.labelled import DAYS, FIVE, HOURS, NAN, THIRDS, WELLS, read, signature


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *[
            (DAYS, DAYS.strftime(form))
            for form in ("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y", "%FT%TZ")
        ],
        (DAYS, DAYS.date),
        (DAYS, DAYS.to_period()),
        (DAYS, DAYS.strftime("%Y%m%d").astype(int)),
        (DAYS, DAYS + pd.Timedelta("3us")),
        (DAYS.values.astype("datetime64[D]"), DAYS),
        (DAYS.strftime("%d/%m/%Y"), DAYS),
        (DAYS.strftime("%Y-%m-%d"), DAYS.strftime("%d-%b-%Y").str.upper()),
        (DAYS - pd.Timedelta("8D"), (DAYS - pd.Timedelta("8D")).strftime("%d/%m/%Y")),
        (HOURS.tz_localize("Asia/Tokyo"), HOURS.tz_localize("Asia/Tokyo").tz_convert("America/Lima")),
        (HOURS, HOURS.tz_localize("Europe/Berlin")),
        (HOURS, HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")),
        (HOURS - HOURS[0], (HOURS - HOURS[0]).astype(str)),
        (THIRDS, np.float32(THIRDS)),
        (THIRDS, np.cumsum([1 / 3] * 5)),
        (THIRDS, THIRDS.round(4)),
        (THIRDS.round(3), THIRDS),
        (THIRDS * 10.0 ** np.arange(-6, 4, 2), [float(f"{t:g}") for t in THIRDS * 10.0 ** np.arange(-6, 4, 2)]),
        (THIRDS, list(map(str, THIRDS))),
        (FIVE, FIVE + 1e-15),
        (list("abcde"), [" A", "B ", "c", "D", b"e"]),
        (list("kKabc"), list("kKABC")),
    ],
)
def test_spellings_of_the_same_labels_match(ours, theirs):
    assert read(pd.Series(FIVE, theirs).iloc[[3, 0, 4, 1, 2]], ours).output.tolist() == FIVE.tolist()


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (DAYS, DAYS + pd.Timedelta("1D")),
        (DAYS, DAYS + pd.Timedelta("12h")),
        (DAYS, FIVE),
        (HOURS.tz_localize("UTC"), HOURS.tz_localize("America/Lima")),
        (HOURS - HOURS[0], FIVE),
        (FIVE, FIVE + 1),
        (FIVE, FIVE + 1e-4),
        (FIVE + 2000, FIVE + 2000.08),
        (FIVE * 3600 + 1.6e9, FIVE * 3600 + 1.6e9 + 1),
        (FIVE, [0, 0.1, 0.7, 2.2, 4]),
        (FIVE, [0, 1, 1, 2, 3]),
        (list("abcde"), list("abcdx")),
        (list("abcde"), pd.MultiIndex.from_product([["p"], list("vwxyz")])),
    ],
)
def test_other_labels_are_refused_and_the_value_is_kept(ours, theirs, partial):
    outcome = read(pd.Series(FIVE, theirs), ours, partial=partial)
    assert outcome.misshapen
    assert "and the model's are" in outcome.message
    assert kept.loads(outcome.returned, as_pandas=True).tolist() == FIVE.tolist()


def test_dates_that_fit_in_two_ways_are_refused():
    longer = pd.date_range("2020-02-29", periods=72, freq="h", tz="Europe/Berlin")
    assert "two ways" in read(pd.Series(np.arange(72), longer), HOURS).message
    assert (
        "two ways"
        in read(pd.Series([1, 2], ["01/02/2020", "02/01/2020"]), pd.to_datetime(["2020-01-02", "2020-02-01"])).message
    )


def test_repeats():
    assert read(pd.Series([5, 6, 6, 7], [0, 1, 1, 2]), [0, 1, 2]).output.tolist() == [5, 6, 7]
    for interpolate in (False, True):
        assert (
            "1 comes twice" in read(pd.Series([5, 6, 9, 7], [0, 1, 1, 2]), [0, 1, 2], interpolate=interpolate).message
        )
    # The model's own repeats are replicate measurements.
    assert read(pd.Series([7, 5], [2, 1]), [1, 1, 2]).output.tolist() == [5, 5, 7]
    assert read(pd.Series([4, 5, 7], ["A", "A", "B"]), list("aab")).output.tolist() == [4, 5, 7]


GRID = xr.DataArray(np.arange(15.0).reshape(5, 3), {"time": THIRDS, "well": WELLS})
LONG = GRID.to_series().rename("head").sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "value",
    [
        LONG,
        LONG.swaplevel().rename_axis([None, None]),
        LONG.reset_index(),
        pd.concat([LONG, LONG.iloc[:4]]),
        pd.concat({"case 1": GRID.to_pandas()[::-1]}),
        GRID.to_pandas()[::-1].reset_index().rename(columns=str.upper),
        GRID[::-1].rename(time="step").assign_coords(time=("step", THIRDS[::-1])).drop_vars("step"),
        GRID[::-1].stack(cell=["well", "time"]),
        GRID[::-1].T.expand_dims("layer"),
    ],
)
def test_tables_of_any_layout(value):
    coords = {"time": THIRDS, "well": WELLS}
    np.testing.assert_array_equal(read(value, coords).output, GRID)
    refused = read(value, coords | {"time": THIRDS + 0.1})
    for as_pandas in (False, True):
        np.testing.assert_array_equal(read(kept.loads(refused.returned, as_pandas), coords).output, GRID)


def test_a_column_that_counts_from_zero_still_labels():
    table = pd.DataFrame({"t": [0, 1, 2], "y": [5, 6, 7]})
    assert read(table.set_index("t").y, [1, 2, 3]).misshapen
    assert read(table.y, [1, 2, 3]).output.tolist() == [5, 6, 7]


@pytest.mark.parametrize("step", [1, -1])
def test_an_adaptive_grid_is_interpolated(step):
    found, times = solve_ivp(lambda _, y: -y, (0, 3), [2.0], rtol=1e-6), np.linspace(0, 3, 31)
    value = pd.Series(found.y[0], found.t)[::step]
    assert "interpolate=True" in read(value, times, partial=True).message
    # Straight lines between these steps would be off by 0.02.
    np.testing.assert_allclose(
        read(value, times[::-step], interpolate=True).output, 2 * np.exp(-times[::-step]), atol=3e-3
    )


def test_interpolation_invents_nothing():
    value, times = pd.Series([0, 1, NAN, 3, 4], FIVE), [-1, 0.5, 1.5, 3.5, 5]
    np.testing.assert_array_equal(read(value, times, interpolate=True, partial=True).output, [NAN, 0.5, NAN, 3.5, NAN])
    assert "do not reach [-1, 5]" in read(value, times, interpolate=True).message
    assert read(value.fillna(np.inf), times, interpolate=True, partial=True).status == "failed"
    front = read(pd.Series([0, 0, 0, 1, 1], FIVE), np.linspace(0, 4, 41), interpolate=True).output
    assert (front.min(), front.max()) == (0, 1)
    assert read(pd.Series([1, 3], ["1", "3"]), ["1", "2", "3"], interpolate=True).status == "failed"
    assert read(pd.Series([0, 3], [0, 0.666666]), [0, 1 / 3, 0.6666664], interpolate=True).output[-1] == pytest.approx(
        3
    )


def test_dates_and_two_axes_are_interpolated():
    value = pd.Series([0.0, 10], ["2020-01-09", "2020-01-19"])
    np.testing.assert_allclose(read(value, DAYS, interpolate=True).output, FIVE + 1)
    plane = xr.DataArray([0.0, 7, 9], {"z": [0, 7, 9]}) + xr.DataArray([20.0, 0], {"time": [2, 0]})
    output = read(plane, {"time": THIRDS, "z": FIVE}, interpolate=True).output
    np.testing.assert_allclose(output, 10 * THIRDS[:, None] + FIVE)


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda d: pd.DataFrame(d).set_index("time").to_xarray()])
def test_named_outputs_come_with_their_times(form):
    parts = {"h": Part((5,), dims=("time",), interpolate=True)}
    named = Signature("y", {"a": ()}, (5,), outputs=parts, coords={"time": THIRDS}, jacobian=True)
    grid = np.array([2.0, 1.5, 0.7, 0.1, 0])
    value = form({"time": grid, "h": 3 * grid}), {"h": grid}
    outcome = judge(value, Expected.of(named))
    np.testing.assert_allclose(np.c_[outcome.output, outcome.jacobian], np.c_[3 * THIRDS, THIRDS])


def test_a_jacobian_lies_as_its_output_or_by_its_own_labels():
    output, slopes = pd.Series(FIVE, DAYS), np.c_[FIVE, -FIVE]
    for jacobian in (slopes[::-1], pd.DataFrame({"K": -FIVE[::-1], "a": FIVE[::-1]}), pd.DataFrame(slopes, DAYS)):
        np.testing.assert_array_equal(read((output[::-1], jacobian), DAYS, jacobian=True).jacobian, slopes)
    assert read((output, pd.DataFrame(slopes, DAYS.shift(1))), DAYS, jacobian=True).misshapen
    one = replace(signature(time=DAYS), parameters={"a": ()}, jacobian=True)
    assert judge((FIVE, output[::-1]), Expected.of(one)).jacobian.tolist() == FIVE[:, None].tolist()


def test_an_archive_may_lack_labels_but_not_values():
    table = pd.DataFrame([[1, 0], [NAN, 2]], columns=DAYS[[1, 0]].strftime("%F"))
    good, failed = archived_runs(signature(time=DAYS), {"a": [1, 2], "k": 1}, table)
    np.testing.assert_array_equal(good.output, [0, 1, NAN, NAN, NAN])
    assert failed.status == "failed"
    with pytest.raises(ValueError, match="the model's are"):
        archived_runs(signature(time=DAYS), {"a": [1, 2], "k": 1}, table.set_axis([0.5, 1], axis=1))
    flat = pd.DataFrame([LONG, LONG + 1]).reset_index(drop=True)
    runs = archived_runs(signature(time=THIRDS, well=WELLS), {"a": [1, 2], "k": 1}, flat)
    np.testing.assert_array_equal([run.output for run in runs], [GRID, GRID + 1])


@pytest.mark.parametrize("seed", range(8))
def test_any_change_of_labels_gives_the_right_array_or_a_refusal(seed):
    """The value at each label is known, so the right array is. Harmless changes must not be refused."""
    rng, verdicts = np.random.default_rng(seed), set()
    spellings = [
        (lambda t: 0.1 * t, lambda t: np.float32(t) / 10),
        (lambda t: t[::1] * -1.0, lambda t: (-t).astype(str)),
        (lambda t: DAYS[0] + pd.to_timedelta(t, "D"), lambda t: (DAYS[0] + pd.to_timedelta(t, "D")).strftime("%F %R")),
    ]
    for _ in range(60):
        steps, wells = np.arange(float(rng.integers(2, 7))), np.arange(3)
        ours, theirs = spellings[rng.integers(3)]
        permute, repeat, clash, shift, recase, truncate, drop, partial, interpolate = rng.random(9) < 0.3
        given = steps[: len(steps) - truncate] + shift * rng.choice([-1, 0.5, 1, 10])
        given = np.append(given, given[-1:]) if repeat else given
        columns = wells[: 3 - drop]
        values = 1.0 + given[:, None] + 100 * columns
        values[-1] += repeat and clash
        names = [WELLS[well].upper() if recase else WELLS[well] for well in columns]
        table = pd.DataFrame(values, theirs(given), names)
        table = table.iloc[rng.permutation(len(given)), rng.permutation(len(names))] if permute else table
        value = [table, table.T, table.stack(), xr.DataArray(table, dims=("time", "well"))][rng.integers(4)]
        outcome = read(value, {"time": ours(steps), "well": WELLS}, partial=partial, interpolate=interpolate)

        reached = (given.min() <= steps) & (steps <= given.max()) if interpolate else np.isin(steps, given)
        right = np.where(reached[:, None] & np.isin(wells, columns), 1.0 + steps[:, None] + 100 * wells, NAN)
        verdicts.add(outcome.status)
        if outcome.status == "ok":
            np.testing.assert_allclose(outcome.output, right, rtol=1e-6)
            assert partial or np.isfinite(outcome.output).all()
        else:
            assert shift or (repeat and clash) or ((truncate or drop) and not partial), outcome.message
            assert outcome.returned
    assert verdicts == {"ok", "failed"}
