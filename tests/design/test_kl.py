"""The default strategy, against posteriors by quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from pymc_adaptcal import GP, settings
from pymc_adaptcal.design.assessment import assess
from pymc_adaptcal.design.feasibility import Feasibility
from pymc_adaptcal.design.stopping import is_descending
from pymc_adaptcal.diagnostics.doubts import find_doubts
from tests.box import Box, decay, draws, wave


def codes(state):
    return {doubt.code for doubt in find_doubts(state)}


def local_divergence(box, state):
    """KL(APD‖SPD) on a grid that covers the true posterior."""
    reach = 0.1 * box.stated if box.stated == 1 else 0.04
    return box.divergence(state.emulators["y"], box.grid(60, np.array(box.truth) - reach, np.array(box.truth) + reach))


def mirror():
    """θ₀ and −θ₀ fit alike, and the prior's box holds both."""
    x = np.linspace(0.1, 3, 15)
    return Box(lambda x, t: np.sin(t[:, :1] ** 2 * x / 2) + t[:, 1:] * x, x, [(-2, 2), (-1, 1)], [1.2, 0.2], 0.02)


@pytest.mark.parametrize("batch", [1, 4])
def test_a_needle_is_resolved_in_a_few_runs(batch):
    box = decay()
    state = box.calibrate(15 if batch == 1 else 22, batch=batch)
    assert local_divergence(box, state) < 0.01
    assert state.kl_estimate < 0.1 and not codes(state)
    assert len(np.unique(state.tables[0].inputs.theta, axis=0)) == len(state.tables[0].inputs.theta)


@pytest.mark.slow
def test_a_pointwise_design_beats_a_one_shot_design_by_far():
    box = wave()
    grid = box.grid(2000)
    assert box.divergence(box.calibrate(30).emulators["y"], grid) < 0.02
    assert box.divergence(box.calibrate(30, initial=30).emulators["y"], grid) > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 8, 12])
def test_both_mirror_image_modes_are_found_and_weighed(seed):
    """With these seeds the first scouts lead every restart back to the known mode."""
    state = mirror().calibrate(60, seed=seed)
    assert np.mean(draws(state)[:, 0] < 0) == pytest.approx(0.5, abs=0.05)
    assert not codes(state)


@pytest.mark.slow
def test_unequal_modes_get_their_weights():
    box = wave([0.1, 0.3, 0.8], truth=12.5)
    grid = box.grid(4000)
    share = special.softmax(box.log_likelihood(grid))[grid[:, 0] < 11].sum()
    assert 0.1 < share < 0.9
    assert np.mean(draws(box.calibrate(30))[:, 0] < 11) == pytest.approx(share, abs=0.05)


@pytest.mark.slow
def test_the_sampler_leaves_out_the_tail_that_the_emulator_made_up():
    def growth(x, t):
        return t[:, :1] / (1 + np.exp(t[:, 1:2] - t[:, 2:3] * x)) ** (1 / t[:, 3:])

    box = Box(growth, np.arange(1.0, 16), [(400, 1000), (1, 12), (0.2, 2), (0.3, 4)], [700, 5.3, 0.76, 1.3], 28)
    made_up, real = [], []
    for seed in range(4):
        state = box.calibrate(17, seed=seed)
        theta = box.evaluate(state._posterior(4096).confined.draw(4000, np.random.default_rng(0)))[1]
        cut = -np.expm1(state.region(True)[1].log_factor(state.suite.moments(theta, full=False)[1]))
        log_likelihood = box.log_likelihood(theta)
        far = log_likelihood.max() - log_likelihood > stats.chi2(4).isf(1e-4) / 2
        made_up += [*cut[far]]
        real.append(
            special.softmax(log_likelihood - box.surrogate_log_likelihood(state.suite.blocks[0].emulator, theta)) @ cut
        )
    assert np.mean(made_up) > 4 * np.mean(real) and max(real) < 0.05


def test_tol_stops_early_but_only_after_restarts():
    box = decay()
    state = box.calibrate(60, tol=0.01)
    assert len(state.runs) < 40 and "restart" in [run.source for run in state.runs]
    assert local_divergence(box, state) < 0.01


def test_the_search_does_not_wait_for_more_accuracy_than_tol_asks(monkeypatch):
    monkeypatch.setattr(settings, "RESOLVED", 1e-12)
    sources = [run.source for run in decay().calibrate(60, tol=0.05).runs]
    assert len(sources) < 40 and "restart" in sources


def test_too_few_runs_are_in_doubt_and_leave_all_mass_stray():
    state = decay().calibrate(3)
    assert "unconfirmed" in codes(state) and state.stray_mass == 1.0


@pytest.mark.parametrize(("runs", "doubted"), [(8, True), (16, False)])
def test_a_fit_that_no_run_has_shown_is_doubted_unless_it_is_well_resolved(runs, doubted):
    box = decay(noise=0.05, limits=[(0.2, 6), (0.3, 1.5)])
    state = box.calibrate(runs, initial=runs)
    assert is_descending(state) and ("descending" in codes(state)) == doubted
    assert doubted or local_divergence(box, state) < 0.01


@pytest.mark.slow
def test_a_model_that_misses_the_data_still_gets_its_own_posterior():
    box = decay(stated=0.1)
    state = box.calibrate(30)
    assert local_divergence(box, state) < 0.05 and codes(state) == {"misfit"}


def test_the_design_keeps_away_from_where_runs_fail():
    box, rng = decay(), np.random.default_rng(1)
    state = box.calibrate(30, spoil=lambda y, t: y * np.nan if t[0] > 4.8 or rng.random() < 0.1 else y)
    assert sum(run.theta[0] > 4.8 for run in state.runs) <= 4
    assert local_divergence(box, state) < 0.01


def test_runs_keep_to_the_half_of_the_posterior_where_they_succeed(monkeypatch):
    def failures():
        fit = decay(noise=0.2).calibrate(28, initial=8, spoil=lambda y, t: y * np.nan if t[0] < 2.3 else y)
        return sum(run.status == "failed" for run in fit.runs[8:])

    avoiding = failures()
    monkeypatch.setattr(Feasibility, "__call__", lambda self, inputs: np.ones(len(inputs)))
    assert avoiding <= 5 and failures() >= 8


class Overconfident(GP):
    def fit(self, *arguments, **options):
        emulator, found = super().fit(*arguments, **options)
        return replace(emulator, variances=emulator.variances / 100), found


def test_error_bars_that_are_too_narrow_do_not_lower_kl_estimate():
    honest = decay().calibrate(9)
    narrow = assess(replace(honest.problem, method=Overconfident(), caches={}), honest.runs, honest.warm)
    assert narrow.variance_inflation == pytest.approx(100 * honest.variance_inflation, rel=0.05)
    assert narrow.kl_estimate > 0.1 * honest.kl_estimate


def test_rounded_outputs_still_give_the_posterior():
    box = decay()
    assert local_divergence(box, box.calibrate(30, spoil=lambda y, t: y.round(2))) < 0.1


def test_rounding_that_rivals_the_noise_is_reported():
    assert {"solver_noise", "discontinuity"} & codes(decay().calibrate(30, spoil=lambda y, t: y.round(1)))


@pytest.mark.parametrize("box", [decay(noise=1e-6), wave(stated=1e-6 / 0.3)], ids=["whole", "pointwise"])
def test_tiny_noise_gives_finite_results(box):
    state = box.calibrate(20)
    assert (
        np.isfinite([state.kl_estimate, state.stray_mass, state.best_misfit]).all() and np.isfinite(draws(state)).all()
    )


@pytest.mark.slow
def test_runs_that_blow_up_do_not_drown_the_emulator():
    box = Box(lambda x, t: t[:, :1] * np.exp(t[:, 1:] * x), np.linspace(0, 5, 15), [(0.1, 10), (0, 20)], [2, 0.6], 0.03)
    state = box.calibrate(45)
    assert np.abs(state.tables[0].outputs).max() > 1e20
    assert box.divergence(state.emulators["y"], box.grid(80, [1.95, 0.594], [2.05, 0.606])) < 0.1


def test_the_seed_decides_the_design():
    first, again, other = (decay().calibrate(10, seed=seed).tables[0].inputs.theta for seed in (3, 3, 4))
    assert np.array_equal(first, again) and not np.allclose(first, other)
