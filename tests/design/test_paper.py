"""The paper's strategies and their options."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pymc_adaptcal import EI, GP, expected_improvement
from pymc_adaptcal.design.paper.criterion import Improvement
from pymc_adaptcal.design.planner import Planner
from tests.box import Box, decay, wave

PAPER = {"emulator": GP.paper(), "initial": 12}


def next_runs(box, state, strategy, n=1):
    planner = Planner(box, [box.signature], strategy=strategy, **PAPER)
    proposal = planner.propose(state.runs, box.memory, n, limit=100, budget=None)
    theta, sites = zip(*((request.theta, request.site) for request in proposal.requests), strict=True)
    return SimpleNamespace(theta=list(theta), sites=list(sites), criterion=proposal.criterion)


def dense_log_ei(box, state, theta, whitener=None, penalty=lambda theta: 0.0):
    """From the public predictions and the public EI, with the paper's level to beat."""
    whitener = np.eye(len(box.z)) / box.sigma if whitener is None else whitener

    def moments(theta):
        mean, cov = state.emulators["y"].predict({"theta": theta}, full_cov=True)
        return mean @ whitener.T, whitener @ cov @ whitener.T

    earlier = state.tables[0].inputs.theta[12:]
    mean, cov = moments(earlier)
    best = (((whitener @ box.z - mean) ** 2).sum(axis=1) + np.trace(cov, axis1=1, axis2=2) + penalty(earlier)).min()
    return expected_improvement(*moments(theta), whitener @ box.z, best - penalty(theta), log=True)


@pytest.fixture(scope="module")
def started():
    box = wave()
    return box, box.calibrate(16, strategy="C", **PAPER)


def test_the_next_theta_maximises_the_expected_improvement(started):
    box, state = started
    proposal = next_runs(box, state, "C")
    (value,) = dense_log_ei(box, state, np.array(proposal.theta))
    assert value > dense_log_ei(box, state, box.grid(1000)).max() - 0.05
    assert np.log(proposal.criterion) == pytest.approx(value, abs=1e-4)


def test_each_strategy_picks_its_sites(started):
    box, state = started
    a, b, c = (next_runs(box, state, name) for name in "ABC")
    variance = state.emulators["y"].predict({"theta": b.theta[0]})[1][0]
    influence = state.emulators["y"].predict({"theta": box.grid(500)})[0].var(axis=0)
    assert np.ravel(a.sites).tolist() == box.x.tolist() and np.ptp(a.theta) == 0
    assert b.sites == [box.x[variance.argmax()]] and c.sites == [box.x[(variance * influence).argmax()]]


def test_a_site_anywhere_is_at_least_as_uncertain_as_every_field_site():
    box = wave([0.1, 0.3, 0.8])
    state = box.calibrate(24, strategy=EI(sites="variance", anywhere=True), **PAPER)
    proposal = next_runs(box, state, EI(sites="variance", anywhere=True))
    variance = state.emulators["y"].predict({"theta": proposal.theta[0]}, x=np.r_[proposal.sites[0], box.x])[1][0]
    assert variance.argmax() == 0
    assert (
        not np.isin(state.tables[0].inputs.sites, box.x).all()
        and state.tables[0].inputs.sites.min() >= 0.1
        and state.tables[0].inputs.sites.max() <= 0.8
    )


def test_a_discrepancy_weighs_the_sum_of_squares(started):
    box, state = started
    cov, grid = 4.0 * np.exp(-(((box.x[:, None] - box.x) / 0.3) ** 2)), box.grid(200)[1:-1]
    whitener = np.linalg.inv(np.linalg.cholesky(cov + box.sigma**2 * np.eye(9)))
    values, proposal = (
        dense_log_ei(box, state, grid, whitener),
        next_runs(box, state, EI(discrepancy=cov, grids=[{"theta": grid}])),
    )
    assert proposal.theta[0] == grid[values.argmax()] and np.log(proposal.criterion) == pytest.approx(
        values.max(), abs=1e-4
    )


def test_an_informative_prior_enters_the_improvement():
    class Informed(Box):
        def draw(self, n, rng):
            return rng.normal(np.log(9.0), 0.1, (n, 1))

        def evaluate(self, points):
            return stats.norm.logpdf(points[:, 0], np.log(9.0), 0.1), np.exp(points)

    box = Informed(wave().code, wave().x, [(6.5, 12.5)], [10.0], 3.0, pointwise=True)
    state, grid = box.calibrate(15, strategy="C", **PAPER), box.grid(200)
    values = dense_log_ei(
        box, state, grid, penalty=lambda theta: -2 * stats.lognorm.logpdf(theta[:, 0], 0.1, scale=9.0)
    )
    proposal = next_runs(box, state, EI(prior=True, grids=[{"theta": grid}]))
    assert np.log(proposal.criterion) == pytest.approx(values.max(), abs=1e-3)
    assert abs(values.max() - dense_log_ei(box, state, grid).max()) > 0.01


def test_grids_are_used_in_turn():
    grids = [np.arange(5.5, 15)[:, None], np.arange(5.25, 15)[:, None]]
    state = wave().calibrate(19, strategy=EI(grids=[{"theta": grid} for grid in grids]), **PAPER)
    assert (state.tables[0].inputs.theta[13:, 0] % 1).tolist() == [0.5, 0.25] * 3


@pytest.mark.parametrize("seed", range(8))
def test_pruning_picks_the_same_point_as_the_full_search(seed):
    rng = np.random.default_rng(seed)
    box = wave(rng.random(rng.integers(2, 10)), truth=rng.uniform(5, 15))
    state, grid = box.calibrate(int(rng.integers(15, 60)), initial=60, seed=seed), box.grid(300)
    best = state.best_misfit * rng.uniform(0.8, 2.0) + 1.0
    full, pruned, zeros = Improvement(state.likelihood, best), Improvement(state.likelihood, best), np.zeros(300)
    assert pruned(grid, zeros, zeros, keep=1).argmax() == full(grid, zeros, zeros).argmax()
    assert pruned.evaluated < full.evaluated == 300


def test_direct_ei_runs_all_sites_and_finds_the_least_sum_of_squares():
    box = wave([0.2, 0.5, 0.7], truth=9.0)
    state = box.calibrate(60, strategy="direct", **PAPER)
    assert (state.tables[0].inputs.theta.reshape(-1, 3) == state.tables[0].inputs.theta[::3]).all()
    assert box.log_likelihood(state.tables[0].inputs.theta).max() > box.log_likelihood(box.grid(2000)).max() - 0.5


@pytest.mark.parametrize("strategy", ["A", "direct"])
def test_batches_of_a_whole_output_simulator_descend(strategy):
    box = decay(noise=0.1)
    state = box.calibrate(30, batch=3, strategy=strategy)
    assert (
        len(np.unique(state.tables[0].inputs.theta, axis=0)) == 30
        and state.best_misfit < 0.5 * state.misfits[0][:6].min()
    )


def test_the_divergence_vanishes_as_the_design_fills_the_space():
    """Proposition 1."""
    box, options = wave(), {"emulator": GP.paper(), "initial_design": "box"}
    values = [
        box.divergence(box.calibrate(n, initial=n, **options).emulators["y"], box.grid(1000)) for n in (25, 100, 400)
    ]
    assert values[0] > 3 * values[1] > 9 * values[2] and values[2] < 0.01


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (lambda: {"strategy": "D"}, ValueError, "strategy"),
        (lambda: {"strategy": 3}, TypeError, "strategy"),
        (lambda: {"strategy": EI(sites="best")}, ValueError, "sites"),
        (lambda: {"strategy": EI(anywhere=True)}, ValueError, "pointwise"),
        (lambda: {"strategy": EI(grids=[{"k": [1.0]}])}, ValueError, "lacks 'theta'"),
        (lambda: {"strategy": EI(discrepancy=np.eye(3))}, ValueError, "shape"),
        (lambda: {"strategy": EI(discrepancy=-np.eye(20))}, ValueError, "positive"),
        (lambda: {"initial": 1}, ValueError, "initial"),
        (lambda: {"initial_design": "grid"}, ValueError, "initial_design"),
        (lambda: {"emulator": "matern52"}, TypeError, "emulator"),
    ],
)
def test_wrong_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        Planner(decay(), [decay().signature], **options())
