"""Runs of simulators that combine features are called, read, stored, exported and resumed whole."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal.report.earlier_runs import runs_in
from pymc_adaptcal.report.runs import design_group
from pymc_adaptcal.spec.signature import Level, Members, Signature
from pymc_adaptcal.store.ledger import Ledger
from pymc_adaptcal.store.store import Store
from tests.store.fakes import loop_of, run

TIMES = np.array([1.0, 2, 3])
ROWS = {
    "whole": {"shape": (3,)},
    "pointwise": {"shape": (2, 3), "x": np.array([5.0, 7]), "pointwise": True},
    "each": {"shape": (2, 3), "members": Members(2, ("b",), {"dose": np.array([5.0, 7])})},
}
EXTRAS = {
    "fine jacobian": {"jacobian": True, "coarse": Level(0.5)},
    "coarse jacobian": {"coarse": Level(0.5, jacobian=True)},
    "both jacobians": {"jacobian": True, "coarse": Level(0.5, jacobian=True)},
    "stochastic": {"stochastic": True, "coarse": Level(0.5)},
}


def solved(signature, level, x=None, *, a, b, dose=1.0, seed=0):
    times = TIMES[: 3 - signature.partial] * (x or dose) + (level == "coarse")
    return a * times + b * times**2 + seed, np.c_[times, times**2] if signature.has_jacobian(level) else None


def functions(signature):
    def at(level):
        def fn(*x, **params):
            pair = solved(signature, level, *x, **params)
            return pair if signature.has_jacobian(level) else pair[0]

        return fn

    return {level: at(level) for level in signature.levels}


@pytest.mark.parametrize(("rows", "extras", "partial"), list(itertools.product(ROWS, EXTRAS, [False, True])))
def test_each_level_returns_what_it_declares(tmp_path, rows, extras, partial):
    s = Signature("y", {"a": (), "b": ()}, partial=partial, **ROWS[rows], **EXTRAS[extras])
    for budget in (1.5, 3):
        history = run(loop := loop_of((s, functions(s)), store=tmp_path / "r.db"), budget)
    identity, store = loop.ledger.identities["y"], Store(tmp_path / "r.db")
    exported = runs_in(design_group(s, identity, history.runs), [s], {"y": identity})[0]
    for runs in (history.runs, store.runs, exported, runs_in(store, [s], {"y": identity})[0]):
        assert [one.level for one in runs] == ["fine", "coarse"] * 2
        for one in runs:
            assert (one.seed is not None) == s.stochastic
            output, jacobian = solved(s, one.level, one.x, seed=one.seed or 0, **one.params)
            np.testing.assert_array_equal(one.output, [*output, *[np.nan] * partial])
            np.testing.assert_equal(
                one.jacobian, None if jacobian is None else np.r_[jacobian, np.full((int(partial), 2), np.nan)]
            )


def test_a_short_run_keeps_its_jacobian_until_partial_is_given(tmp_path):
    strict = Signature("y", {"a": (), "b": ()}, (3,), jacobian=True)
    lenient = replace(strict, partial=True)
    loop = loop_of((strict, None), store=tmp_path / "r.db")
    (one,) = loop.propose(loop.ledger.read(), 1, None, "ask")
    loop.ledger.tell(one, ([1, 2, np.nan], np.ones((3, 2))))
    (one,) = Ledger([lenient], tmp_path / "r.db").read().runs
    np.testing.assert_array_equal(one.jacobian, [[1, 1], [1, 1], [np.nan, np.nan]])


@pytest.mark.parametrize(("stochastic", "calls"), [(False, 2), ("mean", 2), (True, 3)])
def test_equal_members_are_realisations_of_their_own(stochastic, calls):
    members = Members(3, (), {"dose": np.array([5, 7, 5])})
    signature = Signature("y", {"a": ()}, (3, 2), members=members, stochastic=stochastic)
    assert len(signature.sites) == calls
    assert signature.sites[signature.site_index].ravel().tolist() == [5, 7, 5]
