"""`x` and the values of `each` follow the model's coords."""

import pandas as pd
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.spec.outcome import judge
from pymc_adaptcal.spec.reading import Expected

DAYS = pd.date_range("2020-01-01", periods=3)
DEPTHS = pd.Series({"C": 3, "a": 1, "b": 2})


def declared(varying=None, **options):
    with pm.Model(coords={"well": list("abc"), "day": DAYS, "row": [0, 1, 2]}) as model:
        if varying:
            options["each"] = options["each"] | {"k": pm.Normal("k", dims=varying)}
        ac.Simulator("y", None, [pm.Normal("a")], **options)
    return Snapshot(model).signatures[0]


@pytest.mark.parametrize(
    ("x", "options", "right"),
    [
        (DEPTHS, {"dims": "well"}, [1, 2, 3]),
        (DEPTHS.to_frame(), {"dims": "well", "pointwise": True}, [[1], [2], [3]]),
        (DEPTHS.rename_axis("well").to_xarray(), {"dims": ("day", "well")}, [1, 2, 3]),
        (pd.concat([DEPTHS, DEPTHS[:1]]), {"dims": "well", "pointwise": True}, [1, 2, 3]),
        (pd.Series([3, 1, 2], [2, 0, 1]), {"dims": "row"}, [3, 1, 2]),
        (pd.Series([0, 1, 2, 3], pd.date_range("2019-12-31", periods=4)), {"dims": "day"}, [0, 1, 2, 3]),
    ],
)
@pytest.mark.filterwarnings("ignore:x was put in the order")
def test_x(x, options, right):
    assert declared(x=x, **options).x.tolist() == right


def test_a_table_in_another_order_warns_that_its_data_are_not_moved(recwarn):
    declared(x=DEPTHS[["a", "b", "C"]], dims="well")
    assert not recwarn
    for options in ({"x": DEPTHS}, {"each": {"depth": DEPTHS}}):
        with pytest.warns(UserWarning, match="`observed` by position"):
            declared(dims="well", **options)


@pytest.mark.filterwarnings("ignore:each.* was put in the order")
def test_each():
    for options in ({"dims": "well"}, {"shape": 3, "varying": "well"}):
        assert declared(each={"depth": DEPTHS}, **options).members.known["depth"].tolist() == [1, 2, 3]
    assert declared(each={"u": DEPTHS, "v": DEPTHS[::-1]}, shape=3).sites.tolist() == [[1, 1], [2, 2], [3, 3]]


@pytest.mark.parametrize(
    "options",
    [
        {"x": pd.Series([1, 2, 3], DAYS.shift(1)), "dims": "day"},
        {"x": DEPTHS[:2], "dims": "well", "pointwise": True},
        {"each": {"depth": DEPTHS.set_axis(list("xyz"))}, "dims": "well"},
        {"each": {"depth": DEPTHS[:2]}, "dims": "well"},
    ],
)
def test_other_labels_are_refused(options):
    with pytest.raises(ValueError, match="and the model's are"):
        declared(**options)


def test_interpolation_needs_coords_or_x():
    value = pd.Series([0, 8], [0, 4])
    assert judge(value, Expected.of(declared(x=[1, 3], interpolate=True))).output.tolist() == [2, 6]
    outputs = {"h": ac.Output(dims="row"), "q": ac.Output(shape=()), "g": ac.Output(dims="row", interpolate=False)}
    expected = Expected.of(declared(outputs=outputs, interpolate=True))
    assert judge({"h": value, "q": 9, "g": [1, 1, 1]}, expected).output.tolist() == [0, 2, 4, 9, 1, 1, 1]
    assert judge({"h": value, "q": 9, "g": value}, expected).misshapen
    for options in ({"dims": "well", "interpolate": True}, {"outputs": {"h": ac.Output(shape=3, interpolate=True)}}):
        with pytest.raises(ValueError, match="needs places to interpolate onto"):
            declared(**options)
    with pm.Model(coords={"time": [0.0, 20.0, float("nan")]}), pytest.raises(ValueError, match="None may be NaN"):
        ac.Simulator("y", None, [pm.Normal("a")], dims="time", interpolate=True)
