"""What a simulator returns is read as it was meant."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_adaptcal.spec.codec import describe, restore
from pymc_adaptcal.spec.outcome import Job, call, judge
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.signature import Level, Members, Part, Signature

NAN = np.nan
COORDS = {"time": (0.1, 0.2, 0.3), "what": ("heat", "flux")}
TABLE = Signature("y", {"a": (), "b": (3,)}, (3, 2), dims=("time", "what"), coords=COORDS)
VALUES = np.arange(1.0, 7).reshape(3, 2)
FRAME = pd.DataFrame(VALUES, index=list(COORDS["time"]), columns=list(COORDS["what"]))
ARRAY = xr.DataArray(VALUES, {dim: list(labels) for dim, labels in COORDS.items()})
NAMED = Signature(
    "y", {"a": (), "b": ()}, (4,), coords=COORDS, outputs={"h": Part((3,), dims=("time",)), "q": Part((), "log")}
)


def read(value, signature=TABLE, **changes):
    return judge(value, pickle.loads(pickle.dumps(Expected.of(replace(signature, **changes)))))


@pytest.mark.parametrize(
    ("value", "reordered"),
    [
        (FRAME, False),
        (FRAME.iloc[[2, 0, 1], ::-1], True),
        (FRAME.T, True),
        (FRAME.reset_index(drop=True).iloc[:, ::-1], True),
        (FRAME.assign(note="text", made=pd.Timestamp("2020-01-01")), False),
        (FRAME.assign(steps=3), True),
        (FRAME.set_axis(np.float32([0.1, 0.2, 0.1 + 0.2]))[::-1], True),
        (FRAME.astype("Float64"), False),
        ([row[::-1] for _, row in FRAME.iterrows()], True),
        (ARRAY.T.sortby("what"), True),
        (xr.DataArray(VALUES.T, dims=("what", "time")), True),
        (xr.DataArray(VALUES, dims=("i", "j")), False),
    ],
)
def test_labels_count_where_there_are_any(value, reordered):
    outcome = read(value)
    np.testing.assert_array_equal(outcome.output, VALUES)
    assert outcome.reordered == reordered


def test_a_default_index_is_no_label_and_dates_are():
    signature = Signature("y", {"a": ()}, (3,), dims=("i",), coords={"i": (2, 0, 1)})
    assert read(pd.Series([5, 6, 7]), signature).output.tolist() == [5, 6, 7]
    assert read(pd.Series([5, 6, 7], [0, 1, 2]), signature).output.tolist() == [7, 5, 6]
    days = pd.date_range("2020-01-01", periods=3)
    assert read(pd.Series([5, 6, 7], days[::-1]), signature, coords={"i": days.values}).output.tolist() == [7, 6, 5]


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("names", [["flux", "warmth"], ["u", "t"]])
def test_other_names_are_refused_with_both_sets(names, partial):
    outcome = read(FRAME.set_axis(names, axis=1), partial=partial)
    assert outcome.misshapen
    assert all(text in outcome.message for text in (str(names), "['heat', 'flux']", "NumPy array"))


@pytest.mark.parametrize(
    "value",
    [
        VALUES[:2],
        FRAME.iloc[[1, 0]],
        np.ma.masked_greater(VALUES, 4),
        list(np.ma.masked_greater(VALUES, 4)),
        FRAME.astype("Int64").mask(FRAME > 4),
        FRAME.astype(object).mask(FRAME > 4, pd.NA),
        [[1, 2], [3, 4], [None, pd.NA]],
        ARRAY.where(ARRAY < 5, -999.0).assign_attrs(_FillValue=-999),
    ],
)
def test_gaps_need_partial(value):
    np.testing.assert_array_equal(read(value, partial=True).output, [[1, 2], [3, 4], [NAN, NAN]])
    assert read(value).status == "failed"
    assert "partial=True" in read(value).message


@pytest.mark.parametrize("value", [[], NAN, pd.NA, VALUES * NAN, VALUES * np.inf, VALUES[:, :1], VALUES * 1e200])
def test_partial_does_not_accept_everything(value):
    assert read(value, partial=True).status == "failed"


def test_named_outputs_lie_end_to_end():
    series = pd.Series([3, 2, 1], [0.3, 0.2, 0.1])
    dataset = xr.Dataset({"q": 4.0, "h": series.rename_axis("time")})
    for value in ({"other": "text", "q": 4, "h": [1, 2, 3]}, {"h": series, "q": [4]}, dataset):
        assert read(value, NAMED).output.tolist() == [1, 2, 3, 4]
    np.testing.assert_array_equal(read({"h": [-1], "q": 4}, NAMED, partial=True).output, [-1, NAN, NAN, 4])
    assert "'q' must be positive" in read({"h": [1, 2, 3], "q": 0}, NAMED).message
    assert "lacks ['q']" in read({"h": [1, 2, 3]}, NAMED).message
    assert "must be a mapping" in read([1, 2, 3, 4], NAMED).message
    assert "`outputs`" in read({"h": VALUES}).message


def test_a_jacobian_comes_with_its_output():
    slopes = np.arange(24.0).reshape(3, 2, 4)
    np.testing.assert_array_equal(read((VALUES, slopes), jacobian=True).jacobian, slopes)
    for lacking in (None, NAN, slopes * NAN):
        outcome = read((VALUES, lacking), jacobian=True)
        assert (outcome.status, outcome.jacobian) == ("ok", None)
    assert "transposed" in read((VALUES, np.moveaxis(slopes, -1, 0)), jacobian=True).message
    assert "(output, jacobian)" in read(VALUES, jacobian=True).message
    assert "jacobian=True" in read((VALUES, slopes)).message
    named = {"h": pd.DataFrame({"b": [2, 4, 6], "a": [1, 3, 5]}), "q": [7, 8]}
    outcome = read(({"h": [1, 2, 3], "q": 4}, named), NAMED, jacobian=True)
    assert outcome.jacobian.tolist() == [[1, 2], [3, 4], [5, 6], [7, 8]]


def test_the_seed_reaches_the_simulator():
    assert call(lambda a, seed: [a, seed], Job(0, 1, None, {"a": 2.0}, seed=7)).output.tolist() == [2, 7]


def test_a_signature_survives_json():
    days = pd.date_range("2020-01-01", periods=2).values
    signature = replace(
        NAMED,
        x={"mesh": np.eye(2, dtype=int), "days": days, "name": ("a", 1.5)},
        coords={"day": days, "pair": [("a", 1)], "n": np.arange(2)},
        members=Members(2, ("b",), {"dose": np.array([1, 2])}),
        coarse=Level(0.1, "c1", jacobian=True),
        stochastic="mean",
        cost=np.float64(2.5),
    )
    back = restore(json.loads(json.dumps(describe(signature))))
    assert describe(back) == describe(signature)
    assert (back.outputs, back.coarse, back.parameters) == (NAMED.outputs, signature.coarse, NAMED.parameters)
    assert back.coords["day"] == tuple(days)
    assert back.members.known["dose"].dtype == back.x["mesh"].dtype == int
    np.testing.assert_equal(back.x, signature.x)


def test_numbers_as_text_are_numbers():
    assert read([line.split() for line in ["1 2", "3 4", "5 6e0"]]).output.tolist() == VALUES.tolist()


def test_the_time_of_a_cut_off_is_not_taken_for_the_next_of_the_models():
    output = read(FRAME.set_axis([0.1, 0.2, 0.23]), partial=True).output
    np.testing.assert_array_equal(output, [[1, 2], [3, 4], [NAN, NAN]])


def test_numbers_that_are_among_another_axis_by_chance_transpose_nothing():
    outcome = read(pd.DataFrame(VALUES, columns=[1, 2]), coords={"time": (0, 1, 2)})
    np.testing.assert_array_equal(outcome.output, VALUES)
