"""A run that fails is recorded, and the loop goes on."""

import re
import signal
import sys
import tempfile

import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.spec.outcome import judge
from pymc_adaptcal.spec.reading import Expected, Slot
from tests.toy import Counted, X, asked, assert_right, calibration, carry_out, decay, model

QUIET = {"progressbar": False}


def diverge(x, a, b):
    raise ArithmeticError("the solver diverged")


FAULTS = {
    "ArithmeticError: the solver diverged": diverge,
    "SystemExit: 3": lambda x, a, b: sys.exit(3),
    "NaN or infinity in 5 of its 5": lambda x, a, b: x * np.nan,
    "NaN or infinity in 1 of its 5": lambda x, a, b: [1, 2, 3, 4, np.inf],
    "NaN or infinity in 2 of its 5": lambda x, a, b: np.ma.masked_greater(x, 1.2),
    "shape (3,), but must have shape (5,)": lambda x, a, b: x[:3],
    "real numbers: None": lambda x, a, b: None,
    "real numbers: array": lambda x, a, b: x * 1j,
}


def test_each_fault_is_recorded_with_its_inputs_and_reason():
    faults = dict(zip(range(5, 13), FAULTS.values(), strict=True))
    fn = Counted(lambda *args: faults.get(len(fn.calls), decay)(*args))
    cal = calibration(fn, initial=14).run(15, **QUIET)
    assert_right(cal, 7)
    failed = cal.runs.sel(run=cal.runs.status == "failed")
    np.testing.assert_array_equal(failed.theta, fn.calls[4:12])
    assert failed.output.isnull().all()
    for expected, message in zip(FAULTS, failed.message.values, strict=True):
        assert expected in message
    assert "in diverge" in failed.message.values[0]


def test_a_logarithm_needs_positive_outputs():
    assert judge([1.0, 2.0], Expected({None: Slot((2,), positive=True)})).status == "ok"
    assert "must be positive" in judge([1.0, 0.0], Expected({None: Slot((2,), positive=True)})).message


def test_a_wrong_shape_stops_the_loop_at_the_first_run():
    fn = Counted(lambda x, a, b: x[:, None])
    cal = calibration(fn)
    with pytest.raises(ac.SimulatorError, match=r"shape \(5, 1\), but must have shape \(5,\)"):
        cal.run(8, **QUIET)
    assert len(fn.calls) == 1
    fn.fn = decay
    assert_right(cal.run(8, **QUIET), 7)


@pytest.mark.parametrize("budget", [5, 200])
def test_too_few_successes_show_the_first_cause(budget):
    fn = Counted(diverge)
    with pytest.raises(ac.SimulatorError, match=r"(?s)run 0, with \{'a'.*the solver diverged"):
        ac.calibrate(budget, model=model(fn), **QUIET)
    assert len(fn.calls) == min(budget, 12)


def test_retries_cover_passing_faults_and_cost_budget():
    fn = Counted(lambda *args: (diverge if len(fn.calls) in (2, 3) else decay)(*args))
    cal = calibration(fn).run(9, retries=2, **QUIET)
    assert len(fn.calls) == 9
    assert fn.calls[1] == fn.calls[2] == fn.calls[3]
    assert cal.runs.attempts.values.tolist() == [1, 3, 1, 1, 1, 1, 1]
    assert_right(cal, 7)


@pytest.mark.parametrize(("budget", "attempts"), [(100, 4), (2, 2)])
def test_retries_end_with_their_number_or_the_budget(budget, attempts):
    fn = Counted(diverge)
    (run,) = carry_out(fn, asked([1.0]), budget, retries=3)
    assert (run.status, run.attempts, len(fn.calls)) == ("failed", attempts, attempts)


def test_the_design_keeps_away_from_a_region_that_fails():
    # The region is a third of the prior, and begins four posterior sd from the mode.
    cal = calibration(lambda x, a, b: (diverge if a > 1.37 else decay)(x, a, b)).run(20, **QUIET)
    failed, chosen = cal.runs.status == "failed", cal.runs.source != "initial"
    assert failed.any()
    assert failed[chosen].mean() < 1 / 3
    mean, _ = cal.emulator.predict({"a": 1.2, "b": 0.7})
    np.testing.assert_allclose(mean[0], decay(X, 1.2, 0.7), atol=0.025)


def test_a_schedulers_signal_is_not_the_simulators_fault():
    def stop(*_):
        sys.exit(143)

    ledger, previous = asked([1.0]), signal.signal(signal.SIGTERM, stop)
    try:
        with pytest.raises(SystemExit):
            carry_out(lambda x, a, b: signal.raise_signal(signal.SIGTERM), ledger)
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert len(ledger.read().pending) == 1


def test_calibrate_without_a_store_saves_its_runs_when_it_is_interrupted(tmp_path, monkeypatch):
    def interrupted(x, a, b):
        if len(fn.calls) == 4:
            raise KeyboardInterrupt
        return decay(x, a, b)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    fn = Counted(interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        ac.calibrate(7, model=model(fn), **QUIET)
    store = re.search("store='(.+)'", caught.value.__notes__[-1])[1]
    assert_right(calibration(fn, store=store, random_seed=None).run(7, **QUIET), 7)
    assert len(fn.calls) == 8
    assert fn.calls[3] == fn.calls[4]
