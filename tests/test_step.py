import pickle

import numpy as np
import pytest

import pymc_adaptcal as ac
from examples import converging
from tests.model import zoo


def density(model):
    point = {"a_interval__": np.array(1.5), "b_interval__": np.array(-1.0)}
    return float(zoo.evaluate(model, [model.logp()], point)[0])


@pytest.mark.slow
def test_a_steps_model_is_that_of_its_own_runs_even_when_asked_for_later():
    calibration = ac.Calibration(zoo.build(zoo.plain), random_seed=1)
    steps, then = [], []
    for step in calibration.steps(7, progressbar=False):
        if step.runs >= 5:
            steps.append(step)
            then.append(density(calibration.surrogate_model()))
    assert len(set(then)) == len(steps) > 1
    assert [density(step.model) for step in steps] == pytest.approx(then, rel=1e-9)
    assert steps[0].model is steps[0].model


def test_a_step_pickles_without_its_calibration():
    with zoo.build(zoo.plain):
        *_, step = ac.Calibration(random_seed=1).steps(6, progressbar=False)
    saved = pickle.dumps(step)
    assert len(saved) < 500
    assert (pickle.loads(saved).runs, pickle.loads(saved).kl_estimate) == (6, step.kl_estimate)


@pytest.mark.slow
def test_the_surrogate_posterior_converges_over_the_papers_batches():
    _, divergences = zip(*converging.divergences(), strict=True)
    assert divergences[0] > 1.0
    assert divergences[-1] < 0.1  # The estimate's own noise is about 0.03.
