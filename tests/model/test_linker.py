"""NUTS runs its graphs on NumPy. PyTensor's own Python mode is the oracle."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph

import pymc_adaptcal as ac
from pymc_adaptcal.model._backend import numpy_ops
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model._backend.evaluator import Evaluator
from pymc_adaptcal.model._backend.linker import NUMPY, NumPyLinker, without_compiling
from tests.model import zoo

small, whole, flag = pt.bvector(), pt.lscalar(), pt.scalar(dtype="bool")
single, double, matrix = pt.fvector(), pt.dscalar(), pt.tensor(shape=(1, None, 2))
VALUES = {
    small: np.array([3, 100], "int8"),
    whole: 3,
    flag: True,
    single: np.array([0.1, 7.0], "float32"),
    double: -0.7,
    matrix: np.arange(6.0).reshape(1, 3, 2),
}


@pytest.mark.parametrize(
    "graph",
    [
        *(pt.log(small), small / whole, small * single, flag + flag, flag & (double < 0), ~flag, whole // 2),
        *(pt.switch(flag, whole, double), pt.switch(small > 5, single, double), pt.cast(double, "int32")),
        *(double**3, double**0.5, 1 / (double + 0.7), pt.softplus(800 * double), pt.log1mexp(double * single)),
        *(matrix.dimshuffle(2, "x", 1), matrix.sum(axis=(0, 2)), small.sum(), pt.full_like(matrix, double)),
        *(pt.clip(single, 1, 2), pt.tri_gamma(single), pt.maximum(small, double), pt.cumsum(matrix, axis=1)),
        *(pt.stack([double, double**2]) * double, pt.concatenate([pt.exp(double[None]), -double[None], [2.0]])),
        *(pt.exp(double[None, None]) + matrix, pt.exp(double[None]) / double[None, None], pt.stack([whole, double])),
        *(single[-1], single[::-1], pt.concatenate([small, single]), pt.split(single, [1, 1], n_splits=2)[1]),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_values_and_dtypes_are_pytensors(graph, uncompiled):
    ours, theirs = (
        pytensor.function(list(VALUES), graph, mode=mode, on_unused_input="ignore")(*VALUES.values())
        for mode in (NUMPY, "FAST_COMPILE")
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, strict=True)


@pytest.mark.parametrize(
    "change",
    [
        pm.distributions.transforms.ordered.backward,
        lambda x: pt.inc_subtensor(x[::2], x[1]),
        lambda x: pt.set_subtensor(pt.ones((2, 3))[1, ::-1], x),
        lambda x: pt.set_subtensor(x[3:], x[:0]),
        lambda x: pt.alloc(x, 2, 3) + pt.alloc(x[1], 3),
    ],
)
def test_a_batch_of_points_gives_what_each_gives(change, uncompiled):
    point, batch = pt.tensor(shape=(3,)), pt.tensor(shape=(None, 3))
    graph, points = change(point), np.random.default_rng(0).normal(size=(4, 3))
    (ours,) = Evaluator([batch], [vectorize_graph(graph, {point: batch})])(points)
    np.testing.assert_allclose(ours, [*map(pytensor.function([point], graph, mode="FAST_COMPILE"), points)])


def test_a_sum_of_booleans_and_an_integer_counts_both():
    count = pt.lscalar()
    # Rewrites flatten sums into this form. PyTensor 3's Python mode gives 4, so it is no oracle here.
    assert Evaluator([double, count], [pt.add(double > 0, double > 1, count)])(2.0, 3) == [5]


@pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")
def test_the_blas_flags_are_never_read_while_the_compiler_is_hidden(monkeypatch):
    compilers = []
    spy = property(lambda config: compilers.append(config.cxx) or "")
    with pytensor.config.change_flags(mode="Mode"):
        monkeypatch.setattr(type(pytensor.config), "blas__ldflags", spy)
        with pm.Model():
            pm.Normal("z", zoo.emulated(*zoo.priors()), pm.HalfNormal("s"), observed=zoo.Z)
            calibration = ac.Calibration(random_seed=1).run(8, progressbar=False)
        calibration.sample(draws=5, tune=5, **zoo.QUICK)
    assert "" not in compilers


def linker_of(graph):
    return type(without_compiling(lambda: pytensor.function([double], graph)).maker.linker)


@pytest.mark.slow
def test_loops_large_graphs_and_a_mode_of_the_users_own_are_left_to_pytensor():
    long = double
    for _ in range(900):
        long = pt.sin(long)
    loop = pytensor.scan(pt.sin, outputs_info=double, n_steps=5, return_updates=False)
    with pytensor.config.change_flags(mode="Mode"):
        assert linker_of(pt.sin(double)) is NumPyLinker
        assert NumPyLinker not in (linker_of(loop), linker_of(long))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        assert linker_of(pt.sin(double)) is not NumPyLinker


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")
def test_chains_in_spawned_processes_give_the_same_draws():
    calibration = zoo.calibration(zoo.unknown_noise, 30)
    options = {**zoo.QUICK, "chains": 2, "draws": 20, "tune": 20, "random_seed": 1, "nuts_sampler": "pymc"}
    with pytensor.config.change_flags(mode="Mode"):
        here, apart = (calibration.sample(**options | more) for more in ({}, {"cores": 2, "mp_ctx": "spawn"}))
    np.testing.assert_allclose(here["posterior"]["s"], apart["posterior"]["s"])


@pytest.mark.slow
def test_a_discrete_variable_gets_its_own_step_method():
    with pm.Model():
        y, shifted = zoo.emulated(*zoo.priors()), pm.Bernoulli("shifted", 0.5)
        pm.Normal("z", y, 0.1, observed=zoo.Z)
        pm.Normal("other", shifted, 1.0, observed=1.5)
        calibration = ac.Calibration(initial=30, random_seed=1).run(30, progressbar=False)
    with pytensor.config.change_flags(mode="Mode"):
        draws = calibration.sample(draws=1500, tune=100, **zoo.QUICK)["posterior"]["shifted"]
    assert float(draws.mean()) == pytest.approx(1 / (1 + np.exp(-1)), abs=4 * 0.45 / np.sqrt(1500))


def standard_model():
    with pm.Model() as model:
        pm.Gamma("x", 3.0, 2.0)
    return model


def wrong(x):
    return 1.01 * np.exp(x)


def broken(x):
    raise RuntimeError


@pytest.mark.parametrize("exp", [np.exp, wrong, broken])
def test_a_mismatch_or_an_error_on_numpy_falls_back_on_pytensor(exp, monkeypatch, uncompiled):
    monkeypatch.setitem(numpy_ops._ELEMENTWISE, "Exp", exp)
    density = Density(standard_model(), {}, {})
    assert density.on_numpy == (exp is np.exp)
    value, gradient = density(np.array([0.5]))
    assert (value, *gradient) == pytest.approx((np.log(4) + 1.5 - 2 * np.exp(0.5), 3 - 2 * np.exp(0.5)))


def test_an_error_at_a_later_point_is_answered_by_pytensor(monkeypatch):
    monkeypatch.setitem(numpy_ops._ELEMENTWISE, "Exp", lambda x: np.exp(x) if x < 1 else broken(x))
    function = pytensor.function([double], pt.exp(double), mode=NUMPY)
    assert [function(0.0), function(2.0)] == pytest.approx([1.0, np.exp(2)])


def test_the_tests_sample_on_numpy_as_users_do(uncompiled):
    assert linker_of(pt.sin(double)) is NumPyLinker
