import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from pymc_adaptcal.design.initial import maximin
from tests import box


def is_latin(unit):
    strata = np.sort(np.floor(unit * len(unit)), axis=0)
    return (unit > 0).all() and (strata == np.arange(len(unit))[:, None]).all()


@pytest.mark.parametrize(("n", "p"), [(1, 1), (1, 3), (2, 2), (7, 1), (30, 2), (200, 20)])
def test_design_is_a_latin_hypercube(n, p):
    unit, sites = maximin(n, p, np.random.default_rng(0))
    assert unit.shape == (n, p)
    assert is_latin(unit)
    assert sites is None


@pytest.mark.parametrize(("n", "p"), [(30, 2), (75, 6)])
def test_points_lie_farther_apart_than_in_the_best_of_many_random_hypercubes(n, p):
    sampler = qmc.LatinHypercube(p, seed=0)
    rival = max(pdist(sampler.random(n)).min() for _ in range(500))
    assert pdist(maximin(n, p, np.random.default_rng(0))[0]).min() > 1.4 * rival


@pytest.mark.parametrize("n", [2, 9, 12, 31])
def test_restricted_design_uses_the_field_sites_evenly(n):
    field = np.random.default_rng(1).normal(size=(9, 2))
    unit, sites = maximin(n, 2, np.random.default_rng(0), field)
    counts = (sites[:, None] == field).all(axis=-1).sum(axis=0)
    assert counts.sum() == n
    assert np.ptp(counts) <= 1
    assert is_latin(unit)


def test_restricted_design_spreads_the_runs_of_each_site():
    unit, sites = maximin(30, 1, np.random.default_rng(0), np.array([[0.1], [0.3], [0.8]]))
    for site in np.unique(sites):
        assert pdist(unit[sites[:, 0] == site]).min() > 0.05  # Even spacing would be 0.1.


def test_box_design_spans_the_sites_and_keeps_a_constant_coordinate():
    field = np.array([[100.0, 7.0], [300.0, 7.0], [150.0, 7.0]])
    unit, sites = maximin(20, 2, np.random.default_rng(0), field, restricted=False)
    assert is_latin(np.c_[unit, (sites[:, 0] - 100) / 200])
    assert (sites[:, 1] == 7).all()


@pytest.mark.parametrize("restricted", [True, False])
def test_design_depends_on_the_seed_and_not_on_units(restricted):
    field, units = np.random.default_rng(1).random((11, 2)), np.array([2.0**-20, 2.0**30])
    first, rescaled, other = (
        maximin(15, 2, np.random.default_rng(seed), x, restricted)
        for seed, x in [(0, field), (0, field * units), (1, field)]
    )
    np.testing.assert_array_equal(rescaled[0], first[0])
    np.testing.assert_allclose(rescaled[1], first[1] * units)
    assert not np.allclose(other[0], first[0])


@pytest.mark.parametrize(
    ("batch", "options", "expected"),
    [(1, {}, 3), (2, {}, 4), (4, {"initial": 6}, 6), (4, {"strategy": "A"}, 8), (7, {}, 7)],
)
def test_the_default_start_fills_its_last_batch_if_that_takes_few_runs(batch, options, expected):
    runs = box.decay().calibrate(9, batch=batch, **options).runs
    assert sum(run.source == "initial" for run in runs) == expected
