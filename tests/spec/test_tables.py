"""Labels are found wherever solvers put them, and a value whose labels are not found is refused and kept."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_adaptcal.spec import kept
from pymc_adaptcal.spec.archive import archived_runs
from pymc_adaptcal.spec.outcome import judge
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.signature import Part, Signature
from tests.spec.labelled import DAYS, FIVE, NAN, THIRDS, read, signature

OWN = np.array([0, 0.5, 1.1, 2])


def named(times, dim="time", key="h", interpolate=False, **options):
    parts = {key: Part((len(times),), dims=(dim,), interpolate=interpolate)}
    return Expected.of(Signature("y", {"a": ()}, (len(times),), outputs=parts, coords={dim: times}, **options))


def test_coords_that_are_tuples_take_a_multiindex():
    index = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["well", "day"])
    series = pd.Series([0.0, 1, 2, 3], index)
    for value in (series[::-1], series.to_xarray().stack(obs=["well", "day"])):
        assert read(value, {"obs": list(index)}).output.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "value",
    [
        pd.DataFrame({"date": DAYS, "h": FIVE})[::-1].reset_index(drop=True),
        pd.DataFrame({"date": DAYS.strftime("%F"), "h": FIVE})[::-1],
        pd.DataFrame({"time": DAYS, "h": FIVE, "unit": "m"})[::-1].set_index("time", drop=False),
        xr.Dataset({"h": ("row", FIVE[::-1])}, {"date": ("row", DAYS[::-1])}),
        {"time": DAYS[::-1], "h": FIVE[::-1]},
        {"time": DAYS.values[::-1, None], "h": FIVE[::-1]},
        xr.Dataset({"h": ("row", FIVE[::-1]), "time": ("row", DAYS[::-1])}),
        pd.concat([pd.DataFrame({"time": DAYS, "h": FIVE}), pd.DataFrame({"time": DAYS})], axis=1)[::-1],
        pd.DataFrame({("time", ""): DAYS[::-1], ("h", "mean"): FIVE[::-1]}),  # As from `groupby().agg()`.
    ],
)
def test_dates_beside_the_values_label_them(value):
    assert judge(value, named(DAYS)).output.tolist() == FIVE.tolist()
    assert judge(value, named(DAYS.shift(2))).status == "failed"
    if isinstance(value, pd.DataFrame):
        assert read(value, DAYS).output.tolist() == FIVE.tolist()


def test_a_variable_of_dates_labels_an_archive():
    outputs = xr.Dataset({"h": (("run", "row"), [FIVE[::-1]] * 2), "time": ("row", DAYS[::-1])})
    declared = Signature("y", {"a": ()}, (5,), outputs={"h": Part((5,), dims=("time",))}, coords={"time": DAYS})
    assert [run.output.tolist() for run in archived_runs(declared, {"a": [1, 2]}, outputs)] == [FIVE.tolist()] * 2


def test_two_columns_of_dates_that_differ_are_refused():
    table = pd.concat([pd.DataFrame({"time": DAYS, "h": FIVE}), pd.DataFrame({"time": DAYS.shift(1)})], axis=1)
    for outcome in (judge(table, named(DAYS)), read(table, DAYS)):
        assert "several columns 'time', which differ" in outcome.message


def test_a_column_of_names_does_not_displace_the_labels():
    table = pd.DataFrame({"v": -FIVE, "u": FIVE, "highest": "u"}, DAYS)[::-1]
    np.testing.assert_array_equal(read(table, {"time": DAYS, "well": ["u", "v"]}).output, np.c_[FIVE, -FIVE])


def test_an_entry_in_another_unit_is_ignored():
    assert judge({"time": 3600 * FIVE, "h": FIVE}, named(FIVE)).output.tolist() == FIVE.tolist()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(DAYS, DAYS.shift(-1)), (FIVE + 1, list("01234")), (2 * FIVE, FIVE), (FIVE + 1, [0, 1, 2])],
)
def test_shifted_labels_and_row_numbers_are_no_early_end(ours, theirs):
    value = pd.Series(FIVE[: len(theirs)], theirs)
    assert read(value, ours, partial=True).misshapen
    with pytest.raises(ValueError, match="the model's are"):
        archived_runs(signature(time=ours), {"a": [1, 2], "k": 1}, pd.DataFrame([value.values] * 2, columns=theirs))


def test_a_true_early_end_still_has_gaps():
    for times in (pd.Index([0, 1, 2], name="t"), pd.Index([1, 2, 2.4])):
        output = read(pd.Series(times, times), FIVE + 1, partial=True).output
        np.testing.assert_array_equal(output, [1, 2, NAN, NAN, NAN])
    assert read(pd.Series(FIVE, [0, 1, 2, 3, 3.5]), FIVE, partial=True).output[:4].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
@pytest.mark.parametrize("grid", [OWN, np.linspace(0, 2.1, 5)])
@pytest.mark.parametrize("as_times", [np.asarray, lambda days: DAYS[0].tz_localize("UTC") + pd.to_timedelta(days, "D")])
def test_a_grid_under_another_name_is_refused_and_read_once_the_names_agree(form, grid, as_times):
    value, times = form({"t": as_times(grid), "h": 3 * grid}), as_times(THIRDS)
    refused = judge(value, expected := named(times, interpolate=True, partial=True))
    assert "If 't' holds its times" in refused.message
    again = kept.loads(refused.returned)
    assert judge(again, expected).misshapen
    np.testing.assert_allclose(judge(again, named(times, "t", interpolate=True)).output, 3 * THIRDS)


def test_values_without_their_grid_are_not_padded():
    for value in (OWN, (OWN, 3 * OWN)):
        refused = read(value, THIRDS, interpolate=True, partial=True)
        assert "index=times" in refused.message
        np.testing.assert_array_equal(kept.loads(refused.returned), value)


def test_a_table_with_other_names_is_kept_with_its_labels():
    table = pd.DataFrame({"time": DAYS, "head": FIVE, "note": None})[::-1]
    returned = judge(table, named(DAYS)).returned
    assert judge(kept.loads(returned), named(DAYS, key="head")).output.tolist() == FIVE.tolist()
    assert judge(kept.loads(returned), named(DAYS.shift(9), key="head")).misshapen
    assert judge({"h": np.full(5, NAN)}, named(DAYS)).returned is None


def test_the_row_numbers_of_a_filtered_table_are_not_its_times():
    table = pd.DataFrame({"time": [-1, *OWN], "h": [9, *OWN]}).query("time >= 0")
    np.testing.assert_allclose(judge(dict(table), named(THIRDS, interpolate=True)).output, THIRDS)


def test_each_series_of_a_long_table_has_its_own_times():
    coords = {"time": [0.5, 1, 2], "well": ["u", "v"]}
    table = pd.DataFrame({"well": list("uuuvvv"), "time": [0, 1, 2, 0, 0.7, 1.5], "h": [0, 1, 2, 0, -0.7, -1.5]})
    right = [[0.5, -0.5], [1, -1], [2, NAN]]
    np.testing.assert_allclose(read(table, coords, interpolate=True, partial=True).output, right)
    assert read(table, coords, interpolate=True).status == "failed"
    on_coords = pd.DataFrame({"well": list("uuuvv"), "time": [0.5, 1, 2, 0.5, 2], "h": [0.5, 1, 2, -0.5, -2]})
    np.testing.assert_allclose(read(on_coords, coords, interpolate=True).output, [[0.5, -0.5], [1, -1], [2, -2]])
    (run,) = archived_runs(signature(**coords), {"a": [1], "k": 1}, [on_coords])
    np.testing.assert_array_equal(run.output, [[0.5, -0.5], [1, NAN], [2, -2]])


def test_a_jacobian_follows_its_output_along_every_axis_without_labels():
    slopes = np.c_[FIVE, -FIVE]
    for jacobian in (xr.DataArray(slopes[::-1], dims=("time", "parameter")), pd.DataFrame(slopes[::-1].T, ["a", "k"])):
        found = read((pd.Series(FIVE, DAYS)[::-1], jacobian), DAYS, jacobian=True)
        np.testing.assert_array_equal(found.jacobian, slopes)
    coords = {"layer": [5, 6], "well": ["u", "v"]}
    output = xr.DataArray([[1.0, 0], [3, 2]], {"layer": [5, 6], "well": ["v", "u"]})
    slopes = np.stack([output, -output], axis=-1)
    transposed = xr.DataArray(slopes, dims=("layer", "well", "parameter")).T
    for value in ((output, transposed), ([row.to_series() for row in output], slopes)):
        np.testing.assert_array_equal(read(value, coords, jacobian=True).jacobian, slopes[:, ::-1])
