"""Workers and programs in whole loops, with a model."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pymc_adaptcal as ac
from tests.toy import X, assert_right, calibration, decay, model, wait_until

QUIET = {"progressbar": False}


@pytest.mark.slow
def test_one_worker_and_four_give_the_same_runs():
    def uneven(x, a, b):
        time.sleep(0.1 * a)
        return np.nan if hash((a, b)) % 3 == 0 else a * np.exp(-b * x)

    one, four = (calibration(uneven).run(14, batch_size=4, workers=n, **QUIET).runs for n in (1, 4))
    assert one.drop_vars("seconds").identical(four.drop_vars("seconds"))
    assert set(one.status.values) == {"ok", "failed"}


@pytest.mark.slow
def test_a_free_worker_gets_a_new_run_while_another_is_busy(tmp_path):
    def fn(x, a, b):
        try:
            (tmp_path / "slow").mkdir()
        except FileExistsError:
            (tmp_path / f"{a} {b}").touch()
        else:  # This run ends only after all the others, which a loop in batches would never make.
            wait_until(lambda: len(list(tmp_path.iterdir())) == 10)
        return decay(x, a, b)

    assert_right(calibration(fn).run(10, workers=2, asynchronous=True, **QUIET), 10)


def test_leaving_an_asynchronous_loop_keeps_the_runs_under_way():
    started = []
    with ThreadPoolExecutor(3) as executor:
        cal = calibration(lambda x, a, b: started.append(a) or time.sleep(0.2 * a) or decay(x, a, b))
        for _ in cal.steps(20, executor=executor, batch_size=3, asynchronous=True, **QUIET):
            break
    assert_right(cal, len(started))


def test_the_exact_model_runs_the_program():
    command = ac.Command("echo {{ a }} {{ b }} 0 0 0", parse=lambda folder: np.loadtxt(folder / "stdout.txt"))
    exact = ac.exact_model(model(command))
    assert exact["y"].eval({exact["a"]: 0.5, exact["b"]: 1.5}, mode="FAST_COMPILE").tolist() == [0.5, 1.5, 0, 0, 0]


def test_a_mended_parse_costs_no_run_and_a_changed_deck_is_refused(tmp_path):
    def program(name):
        return ac.Command("cat in.txt", deck=deck, parse=lambda folder: decay(X, *np.loadtxt(folder / name)))

    deck, store = tmp_path / "in.txt", tmp_path / "runs.db"
    deck.write_text("{{ a }} {{ b }}")
    with pytest.raises(ac.SimulatorError, match="Keep this store if the mistake was in `parse`"):
        calibration(program("stdout.text"), store=store).run(5, **QUIET)
    assert_right(calibration(program("stdout.txt"), store=store).run(5, **QUIET), 5)
    assert len(list(tmp_path.glob("runs.db.runs/run-*"))) == 5
    deck.write_text("{{ b }} {{ a }}")
    with pytest.raises(ac.StoreError, match=r"deck.* has changed"):
        calibration(program("stdout.txt"), store=store)
