"""`add_runs` pairs each row of an archive with its own parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_adaptcal.spec.archive import archived_runs
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.spec.signature import Level, Members, Part, Signature
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.owner import ASKER

SIGNATURE = Signature("y", {"a": (), "b": ()}, (2,), dims=("q",), coords={"q": ("sum", "product")})
PARAMS = pd.DataFrame({"a": [1.0, 2, 3], "b": [4.0, 5, 6]})
OUTPUTS = pd.DataFrame({"sum": PARAMS.a + PARAMS.b, "product": PARAMS.a * PARAMS.b})
MIXED, NAMES = [2, 0, 1], ["u", "v", "w"]
CUBE = xr.DataArray(OUTPUTS.values, {"case": NAMES, "q": ["sum", "product"]})


@pytest.mark.parametrize(
    ("params", "outputs"),
    [
        (PARAMS, OUTPUTS.iloc[MIXED, ::-1]),
        (PARAMS.set_axis(NAMES).iloc[MIXED], OUTPUTS.set_axis(NAMES)),
        (PARAMS.iloc[[2, 0]], OUTPUTS),
        (PARAMS.iloc[[2, 0]], OUTPUTS.iloc[[2, 0]].reset_index(drop=True)),
        (PARAMS, OUTPUTS.set_axis([1, 2, 3])),
        (PARAMS, OUTPUTS.set_axis(NAMES)),
        (PARAMS.iloc[MIXED], OUTPUTS.values[MIXED]),
        ({"a": PARAMS.a, "b": PARAMS.b.iloc[MIXED]}, OUTPUTS.values),
        (PARAMS.set_axis(NAMES).rename_axis("case").to_xarray(), CUBE[MIXED, ::-1].T),
        (PARAMS, [row[::-1] for _, row in OUTPUTS.iterrows()]),
        (PARAMS.iloc[1], OUTPUTS.iloc[1, ::-1]),
        (PARAMS, OUTPUTS.set_axis(["y[0]", "y[1]"], axis=1).iloc[:, ::-1].assign(note="text")),
        (PARAMS, OUTPUTS.iloc[:, ::-1].assign(note="text")),
    ],
)
def test_rows_and_columns_are_matched_by_their_labels(params, outputs):
    runs = archived_runs(SIGNATURE, params, outputs)
    assert len(runs) == np.size(params["a"])
    assert [run.output.tolist() for run in runs] == [[run.theta.sum(), run.theta.prod()] for run in runs]


@pytest.mark.parametrize(
    ("params", "outputs"),
    [
        (PARAMS.iloc[MIXED], OUTPUTS),
        (PARAMS.set_axis(NAMES), OUTPUTS.set_axis(["v", "w", "x"])),
        (PARAMS.set_axis(["u", "u", "v"]), OUTPUTS.set_axis(["v", "u", "u"])),
    ],
)
def test_indexes_that_leave_a_doubt_are_refused(params, outputs):
    with pytest.raises(ValueError, match="which belong together"):
        archived_runs(SIGNATURE, params, outputs)


def test_a_masked_parameter_fails_its_row():
    for a in (np.ma.masked_equal([1.0, -999, 3], -999), pd.array([1, None, 3], "Int64")):
        runs = archived_runs(SIGNATURE, {"a": a, "b": 1.0}, OUTPUTS)
        assert [run.status for run in runs] == ["ok", "failed", "ok"]


def test_members_come_one_to_a_row_with_named_and_short_outputs():
    members, parts = Members(2, ("k",), {"dose": np.array([10, 20])}), {"c": Part((2, 2)), "t": Part((2,))}
    signature = Signature("pk", {"k": ()}, (2, 3), members=members, outputs=parts, partial=True)
    for outputs in (
        {"c": [[1, 2], [4]], "t": [3, 6]},
        [{"c": [1, 2], "t": 3}, {"c": [4], "t": 6}],
        pd.DataFrame({"c": [[1, 2], [4]], "t": [3, 6]}),
        pd.DataFrame({"pk_c[0]": [1, 4], "pk_c[1]": [2, None], "t": [3, 6]}),
    ):
        runs = archived_runs(signature, {"k": [0.5, 0.6], "dose": [20, 15]}, outputs)
        assert [run.params for run in runs] == [{"k": 0.5, "dose": 20}, {"k": 0.6, "dose": 15}]
        np.testing.assert_array_equal([run.output for run in runs], [[1, 2, 3], [4, np.nan, 6]])
    with pytest.raises(ValueError, match="lacks 'dose'"):
        archived_runs(signature, {"k": [0.5]}, [{"c": [1, 2], "t": 3}])


def test_levels_seeds_and_jacobians():
    signature = replace(SIGNATURE, coarse=Level(0.1, jacobian=True), stochastic=True)
    slopes, seeds = np.arange(12.0).reshape(3, 2, 2), pd.Series([7, None, 9], dtype="Int64").iloc[MIXED]
    runs = archived_runs(signature, PARAMS, OUTPUTS, level="coarse", seed=seeds, jacobian=slopes)
    assert [(run.level, run.seed, run.cost) for run in runs] == [("coarse", seed, 0) for seed in (7, None, 9)]
    np.testing.assert_array_equal([run.jacobian for run in runs], slopes)
    assert archived_runs(signature, PARAMS, OUTPUTS)[0].jacobian is None
    with pytest.raises(ValueError, match="takes no Jacobian at the level 'fine'"):
        archived_runs(signature, PARAMS, OUTPUTS, jacobian=slopes)
    for option, match in [
        ({"level": "coarse"}, "no coarse"),
        ({"seed": 3}, "no seed"),
        ({"jacobian": slopes}, "no Jac"),
    ]:
        with pytest.raises(ValueError, match=match):
            archived_runs(SIGNATURE, PARAMS, OUTPUTS, **option)


def test_whole_outputs_of_a_pointwise_simulator_are_split_with_their_jacobians():
    parts, coords = {"c": Part((3, 2), dims=("site", None)), "t": Part((3,), dims=("site",))}, {"site": NAMES}
    signature = Signature("y", {"a": ()}, (3, 3), np.arange(3.0), True, coords=coords, outputs=parts, jacobian=True)
    outputs = {"c": pd.DataFrame([[4, 5], [1, 2]], ["w", "u"]), "t": pd.Series([3, 6], ["u", "w"])}
    runs = archived_runs(
        signature, {"a": 1}, [outputs], jacobian=[{key: -part.values for key, part in outputs.items()}]
    )
    assert [(run.x, run.output.tolist()) for run in runs] == [(0, [1, 2, 3]), (2, [4, 5, 6])]
    assert [run.jacobian.tolist() for run in runs] == [(-run.output[:, None]).tolist() for run in runs]


def test_equal_replicates_count_once_each():
    ledger = Ledger([signature := replace(SIGNATURE, stochastic=True)])
    for _ in range(2):
        ledger.add(archived_runs(signature, {"a": [1, 1, 1], "b": 1}, np.zeros((3, 2))))
    assert len(ledger.read().runs) == 3


def test_a_pending_run_is_not_added_a_second_time():
    ledger, theta = Ledger([SIGNATURE]), np.array([1.23456789, 0.000987654321])
    ledger.append(ledger.read(), [new_run(SIGNATURE, 0, theta, None)], {}, np.nan, ASKER)

    def add(a, b):
        return ledger.add(archived_runs(SIGNATURE, {"a": a, "b": b}, [1, 2]))

    for rounded in ([1.23, 0.000988], theta.round(6), theta.astype("f4")):
        with pytest.raises(ValueError, match=r"`tell\(0, output\)`"):
            add(*rounded)
    assert add(1.0, 0.001) == add(1.2345, 0.000988) == []
    assert add(*theta) == [0]
    assert ledger.read().tally == "3 ok"
