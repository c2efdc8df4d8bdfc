"""The next step for a posterior that is not resolved, and the remark on an unfinished search."""

import re
from dataclasses import replace

import numpy as np
import pytest

from pymc_adaptcal.design import progress
from pymc_adaptcal.diagnostics.advice import next_step
from pymc_adaptcal.diagnostics.doubts import find_doubts, find_remarks
from tests.box import Box, decay

X = np.linspace(0.05, 1, 20)


def long_idle(fit):
    """As if its error had last halved a hundred runs ago."""
    last = [fit.n_ok - 100, progress.shortfall(fit), fit.best_misfit]
    return replace(fit, warm=replace(fit.warm, progress=last))


def test_the_runs_that_are_named_come_within_a_factor_of_two():
    box = decay(noise=0.002)
    need = next(budget for budget in range(6, 20) if not find_doubts(box.calibrate(budget)))
    remedy = find_doubts(box.calibrate(need // 2 + 1))[0].remedy
    named = int(re.search(r"about (\d+) more runs", remedy)[1])
    assert 0.5 <= named / (need - need // 2 - 1) <= 2


@pytest.mark.slow
def test_a_design_that_finds_no_fit_says_that_it_has_stalled_and_blames_the_prior():
    box = Box(lambda x, t: np.sin(t[:, :1] * x) + np.sin(t[:, 1:] * x**2), X, [(1, 3000)] * 2, [55, 700], 0.02)
    remedy = find_doubts(box.calibrate(50, batch=5))[0].remedy
    assert "has stalled" in remedy and "too wide a prior" in remedy and "Raise the budget" not in remedy


@pytest.mark.slow
def test_a_stall_is_put_down_to_a_noisy_solver():
    rng = np.random.default_rng(0)
    fit = decay().calibrate(16, spoil=lambda output, theta: output + rng.normal(0, 0.06, output.shape))
    assert "solver noise: the output scatters" in next_step(long_idle(fit))


def test_a_stall_is_put_down_to_a_ridge_and_its_parameters(monkeypatch):
    box = Box(lambda x, t: (t[:, :1] + t[:, 2:]) * x + t[:, 1:2], X, [(0, 1)] * 3, [0.5, 0.5, 0.5], 0.01)
    monkeypatch.setattr(progress, "shortfall", lambda fit: 10.0)
    advice = next_step(long_idle(box.calibrate(10)))
    assert "sloppy ridge" in advice and sorted(re.findall(r"theta\[(\d)\]", advice)) == ["0", "2"]


def test_a_search_that_the_budget_cut_short_is_remarked_on():
    def codes(fit):
        return [remark.code for remark in find_remarks(fit)]

    done = decay().calibrate(60, tol="auto")
    cut = decay().calibrate([run.source for run in done.runs].index("scout") + 1, tol="auto")
    assert not find_doubts(cut) and "unsearched" in codes(cut) and "unsearched" not in codes(done)
