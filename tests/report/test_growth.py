"""A study that grows takes its old runs for what they hold."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_adaptcal as ac
from pymc_adaptcal.errors import SimulatorError, StoreError
from pymc_adaptcal.report.earlier_runs import runs_in
from pymc_adaptcal.report.runs import design_group
from pymc_adaptcal.spec.archive import archived_runs
from pymc_adaptcal.spec.signature import Members, Part, Signature
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.store import Store
from tests.store.fakes import loop_of, run

NAN = np.nan


def at(times, labelled=False, parameters=None, **options):
    times = np.array(times, float)
    labels = {"dims": ("time",), "coords": {"time": times}} if labelled else {"x": times}
    return Signature("y", parameters or {"a": ()}, (len(times),), **labels | options)


def made(tmp_path, signature, fn):
    """A store with runs at a = 1 and a = 2."""
    run(loop_of((signature, fn), store=(path := tmp_path / "old.db")), 2)
    return path


def grown(source, signature, **options):
    """The runs as a new store gives them back, after the call has been made twice."""
    ledger = Ledger([signature])
    for _ in range(2):
        ledger.add(*runs_in(source, [signature], ledger.identities, **options))
    return ledger.read().runs


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("times", [[1, 2, 3, 4, 5], [0, 1, 1.5, 2, 3], [3, 1], [2, 3, 4]])
def test_other_times(tmp_path, times, labelled):
    old, new = at([1, 2, 3], labelled), at(times, labelled)
    path = made(tmp_path, old, lambda *x, a: a * np.array([1, 2, 3]))
    before = path.read_bytes()
    with pytest.raises(StoreError, match=re.escape(f"cal.add_runs({str(path)!r})")):
        Ledger([new], path)
    design = design_group(old, Ledger([old]).identities["y"], Store(path).runs)
    right = np.outer([1, 2], np.where(np.isin(times, [1, 2, 3]), times, NAN))
    for source in (path, str(path), design):
        np.testing.assert_array_equal([one.output for one in grown(source, new)], right)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("times", "from_start", "repeats", "holds"),
    [([1, 2, 3, 4], True, 0, True), ([0, 1, 2, 3], False, 1, True), ([0, 1, 2, 3], True, 1, False)],
)
def test_a_repeated_run_decides_if_x_has_changed_before_its_end(tmp_path, times, from_start, repeats, holds):
    def solver():
        calls = []

        def fn(x, a):
            calls.append(a)
            return a * (x - from_start * x[0])

        return fn, calls

    path, new = made(tmp_path, at([1, 2, 3]), solver()[0]), at(times)
    for start, expected in enumerate((repeats, 0)):
        fn, calls = solver()
        loop = loop_of((new, fn), store=tmp_path / "new.db")
        loop.ledger.add(*runs_in(path, [new], loop.ledger.identities))
        history = run(loop, 1)
        assert len(calls) == expected + (holds and start == 0)  # And the one run of the budget.
        assert (not loop.simulators.doubts(history)) == holds


@pytest.mark.parametrize("rise", [0, 5])
def test_a_repeated_run_checks_the_value_in_fixed(tmp_path, rise):
    def fn(x, a, rise=0):
        return a * x + rise

    path, new = made(tmp_path, at([1, 2]), fn), at([1, 2], parameters={"a": (), "rise": ()})
    loop = loop_of((new, fn))
    loop.ledger.add(*runs_in(path, [new], loop.ledger.identities, pd.Series({"rise": rise})))
    assert not loop.simulators.doubts(loop.ledger.read())
    doubts = loop.simulators.doubts(run(loop, 1))
    assert ["Check that `fixed`" in doubt.message for doubt in doubts] == [True] * bool(rise)


def test_a_freed_parameter(tmp_path):
    old = at([1, 2], parameters={"a": (), "b": (1,)}, jacobian=True)
    new = replace(old, parameters={"rise": (), "b": (2,), "a": ()})
    path = made(tmp_path, old, lambda x, a, b: (a * x + b, np.c_[x, [1, 1]]))
    with pytest.raises(StoreError, match=re.escape("fixed={'rise': ..., 'b[1]': ...})")):
        Ledger([new], path)
    last = grown(path, new, fixed={"rise": 0.5, "b[1]": 7})[-1]
    assert (last.theta.tolist(), last.output.tolist(), last.cost) == ([0.5, 2, 7, 2], [4, 6], 0)
    np.testing.assert_array_equal(last.jacobian, [[NAN, 1, NAN, 1], [NAN, 1, NAN, 2]])
    for fixed, match in [
        ({"rise": 0}, r"no value of b\[1\]"),
        ({"rise": ..., "b[1]": 0}, "the value that it had"),
        ({"rise": 0, "b[1]": 0, "a": 1}, "values of their own"),
        ({"rize": 0}, "the parameters are"),
    ]:
        with pytest.raises(ValueError, match=match):
            grown(path, new, fixed=fixed)


def test_members_gain_outputs_sites_and_a_known_input(tmp_path):
    def signature(wells, outputs, **known):
        parts = {"head": Part((2, len(wells)), dims=(None, "well")), "flux": Part((2,))}
        parts = {key: parts[key] for key in outputs}
        members, size = Members(2, ("a",), known), len(wells) + len(parts) - 1
        return Signature("y", {"a": ()}, (2, size), outputs=parts, coords={"well": wells}, members=members)

    path = made(tmp_path, signature(["u", "gone", "v"], ["head"]), lambda a: {"head": [a, 0, 10 * a]})
    last = grown(path, signature(["V", "w", "U"], ["flux", "head"], dose=np.array([3, 4])), fixed={"dose": 3})[-1]
    assert last.params == {"a": 2, "dose": 3}
    np.testing.assert_array_equal(last.output, [NAN, 20, NAN, 2])


def test_a_total_over_x_does_not_outlive_it(tmp_path):
    def signature(n):
        return Signature("y", {"a": ()}, (n + 1,), np.arange(1.0, n + 1), outputs={"h": Part((n,)), "total": Part(())})

    path = made(tmp_path, signature(2), lambda x, a: {"h": a * x, "total": a * x.sum()})
    np.testing.assert_array_equal(grown(path, signature(3))[0].output, [1, 2, NAN, NAN])


@pytest.mark.parametrize(
    ("old", "new", "match"),
    [
        (at([1, 2]), at([1, 2, 3], version="2"), "version"),
        (at([1, 2]), at([1, 2], parameters={"b": ()}), "'a' there, but not here"),
        (at([1, 2]), at([3, 4]), "other sites"),
        (at([1, 2], x=None), at([1, 2, 3], x=None), "neither coords nor x"),
        (at([1, 2], True, x=np.array([5, 6])), at([1, 2, 3], True, x=np.array([7, 8, 9])), "other sites"),
        (at([1, 2], True), at([2, 1], True), "another order"),
    ],
)
def test_another_simulator_is_refused_and_no_call_is_offered(tmp_path, old, new, match):
    path = made(tmp_path, old, lambda *x, a: [a, a])
    with pytest.raises(ValueError, match=match):
        grown(path, new)
    with pytest.raises(StoreError, match=r"another path\.$"):
        Ledger([new], path)


def test_coords_may_be_renamed_unless_they_chose_the_values(tmp_path):
    old, new = at([1, 2], True), at([5, 6], True)
    path = made(tmp_path / "by position", old, lambda a: [a, a])
    assert len(grown(path, new)) == len(Ledger([new], path).read().runs) == 2
    path = made(tmp_path / "by labels", old, lambda a: pd.Series(a * np.arange(9), np.arange(9.0)))
    with pytest.raises(StoreError, match=r"the coords \[1, 2\] there, \[5, 6\] here"):
        Ledger([new], path)


def test_refused_runs_are_read_under_the_corrected_coords(tmp_path):
    with pytest.raises(SimulatorError):
        made(tmp_path, at([1, 2], True), lambda a: pd.Series([a, 3 * a], [2, 3]))
    right = at([2, 3], True)
    assert grown(tmp_path / "old.db", right)[0].output.tolist() == [1, 3]
    assert Ledger([right], tmp_path / "old.db").read().runs[0].output.tolist() == [1, 3]


def test_rows_with_fewer_parameters_sites_or_outputs():
    new = at([1, 2, 3], parameters={"a": (), "b": (2,)})
    (one,) = archived_runs(new, {"a": [2]}, [[6, 2]], x=[3, 1], fixed={"b": 0})
    assert one.theta.tolist() == [2, 0, 0]
    np.testing.assert_array_equal(one.output, [2, NAN, 6])
    with pytest.raises(ValueError, match="by labels or by `x`"):
        archived_runs(new, {"a": [2]}, [[2, 4]], fixed={"b": 0})
    named = Signature("y", {"a": ()}, (2,), outputs={"h": Part(()), "q": Part(())})
    np.testing.assert_array_equal(archived_runs(named, {"a": [1]}, {"q": [4]})[0].output, [NAN, 4])


@pytest.mark.slow
def test_a_longer_record_gets_runs_until_its_gaps_do_not_matter():
    days = np.linspace(0.2, 12, 40)

    def curve(t, a, k, fast):
        return a * (0.6 * np.exp(-k * t) + 0.4 * np.exp(-fast * t))

    data = curve(days, 2.0, 0.2, 1.5) + np.random.default_rng(3).normal(0, 0.01, 40)

    def study(count):
        with pm.Model(coords={"day": days[:count]}) as model:
            params = [pm.Uniform("a", 1, 4), pm.Uniform("k", 0.05, 0.5), pm.Uniform("fast", 0.6, 4)]
            pm.Normal("z", ac.Simulator("y", curve, params, x=days[:count], dims="day"), 0.01, observed=data[:count])
        return ac.Calibration(model, random_seed=0)

    old = study(25).run(16, progressbar=False).runs
    grown = study(40).add_runs(old)

    def divergences(budget):
        """The estimate, and the truth from reweighting the particles by the real curve."""
        fit = grown.run(budget, tol=0.05, progressbar=False)._loop.ready_state(grown._ledger.read())
        theta = fit.reported_theta
        real = -0.5 * (((curve(days, *theta.T[..., None]) - data) / 0.01) ** 2).sum(axis=1)
        weights = special.softmax(real - fit.likelihood.log_density(theta)[0])
        return fit.kl_estimate, special.xlogy(weights, len(weights) * weights).sum()

    assert min(divergences(2)) > 0.1
    assert max(divergences(20)) < 0.05 and grown.runs.sizes["run"] < 16 + 20
