"""`Command`, on small shell scripts."""

import os
import shutil
import signal
import subprocess
import tempfile
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.store.ledger import Ledger
from tests.runs.toy import SIGNATURE, asked, calibration, carry_out, is_gone, model, python, wait_until


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def deck(tmp_path):
    (folder := tmp_path / "a deck; $HOME").mkdir()
    (folder / "in.txt").write_text("{{ a }} {{ b }} 0 0 0")
    return folder


def printed(directory):
    return np.loadtxt(directory / "stdout.txt")


def shell(script="echo $0 $1 0 0 0", **options):
    """The script has a as $0 and b as $1."""
    return ac.Command(["sh", "-c", script, "{{ a }}", "{{ b }}"], **{"parse": printed, **options})


def kept(workdir):
    return sorted(path.name[:8] + path.name[17:] for path in workdir.iterdir())


def test_values_arrive_at_full_precision(deck):
    command = ac.Command("cat in.txt", deck=deck, parse=printed)
    for a, b in [(np.float64(0.1) + 0.2, 3.1068e-7 / 3), (-1e300 / 7, 5e-324)]:
        assert command(a=a, b=b).tolist() == [a, b, 0, 0, 0]


def test_the_rest_of_the_deck_stays_byte_for_byte(deck, tmp_path):
    texts = {
        "crlf": "é {{a}}\r\n\r{{ x }}\n".encode("latin-1"),
        "sub/bom": "\ufeffθ={{ θ }}".encode(),
        "wide": "\ufeffé {{ a }}\r\n".encode("utf-16-be"),
        "fixed": b"{{ a:10.3e }}{{ c[1]:<6.2f }}|{{ c }}|{{ x[1, 0] }}",
        "braces": b'{{1, 2}} {{1}, {2}} {{{ a }}} ${a} {{ "{{" }} a }}',
        "binary": b"\xff\0{{ a }}\r\n{{ other }}",
        "run": b"#!/bin/sh\necho 1",
    }
    (deck / "sub/empty").mkdir(parents=True)
    for name, content in texts.items():
        (deck / name).write_bytes(content)
    (deck / "run").chmod(0o555)
    (deck / "link").symlink_to("binary")
    command = ac.Command(["./run"], deck=deck, parse=printed, workdir=tmp_path / "work", keep="all")
    command([[1, 2], [3, 4]], a=0.5, b=1, θ=2, c=[1.5, 2.25])
    (folder,) = (tmp_path / "work").iterdir()
    assert {name: (folder / name).read_bytes() for name in texts} == texts | {
        "crlf": b"\xe9 0.5\r\n\r1 2\r\n3 4\n",
        "sub/bom": "\ufeffθ=2.0".encode(),
        "wide": "\ufeffé 0.5\r\n".encode("utf-16-be"),
        "fixed": b" 5.000e-012.25  |1.5 2.25|3",
        "braces": b"{{1, 2}} {{1}, {2}} {0.5} ${a} {{ a }}",
    }
    assert (folder / "run").stat().st_mode & 0o777 == 0o555
    assert (folder / "sub/empty").is_dir()
    assert not (folder / "link").is_symlink()
    assert {name: (deck / name).read_bytes() for name in texts} == texts


def test_no_shell_reads_the_arguments():
    def parse(directory):
        seen.extend((directory / "stdout.txt").read_text().splitlines())
        return 1

    seen, text = [], "a b; $(echo c) * > 'd"
    ac.Command(["printf", r"%s\n", text, "{{ x }}", "{{ c }}", "-c={{ c[0] }}"], parse=parse)(text, c=[1, 2])
    assert seen == [text, text, "1.0", "2.0", "-c=1.0"]


def test_the_environment_is_extended_and_shares_the_cores(monkeypatch):
    monkeypatch.setenv("INHERITED", "4")
    monkeypatch.setenv("OMP_NUM_THREADS", "512")
    command = shell("echo $A $B $INHERITED $OMP_NUM_THREADS 0", env={"A": "{{ a }}", "B": 3})
    assert carry_out(command, asked([2.0]), workers=512)[0].output.tolist() == [2, 3, 4, 1, 0]


@pytest.mark.parametrize(
    ("parse", "expected"),
    [(lambda d, x: x, 7), (lambda d, sites: sites, 7), (lambda d, *, x=0: x, 7), (lambda d, scale=2: scale, 2)],
)
def test_parse_gets_x_if_it_asks(parse, expected):
    assert shell(parse=parse)(7, a=1, b=1) == expected


def test_a_pointwise_program_gets_its_site():
    command = ac.Command(["awk", "BEGIN { print {{ x }} * 10 + {{ c[0] }} - {{ c[1] }} }"], parse=printed)
    with pm.Model():
        y = ac.Simulator("y", command, [pm.Uniform("c", shape=2)], x=[1, 2, 3], pointwise=True)
        pm.Normal("z", y, 0.1, observed=[10, 20, 30])
        runs = ac.Calibration(initial=5).run(5, progressbar=False).runs
    np.testing.assert_allclose(runs.output, runs.x * 10 + runs.theta[:, 0] - runs.theta[:, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"args": []}, ValueError, "empty"),
        ({"args": None}, TypeError, "args"),
        ({"args": ["cat", None]}, TypeError, "args"),
        ({"args": "cat in.txt > out.txt"}, ValueError, "no shell"),
        ({"parse": "out.txt"}, TypeError, "parse"),
        ({"parse": lambda: 1}, TypeError, "must take the run's folder"),
        ({"deck": "no such deck"}, ValueError, "does not exist"),
        ({"keep": "some"}, ValueError, "keep"),
        ({"env": ["A=1"]}, TypeError, "env"),
    ],
)
def test_wrong_arguments_are_refused(options, error, match):
    with pytest.raises(error, match=match):
        ac.Command(**{"args": ["cat"], "parse": printed, **options})


@pytest.mark.parametrize(
    ("text", "change", "match"),
    [
        ("{{ a }} {{ b }} {{ bb }}", {}, r"\{\{ bb \}\} in in.txt is unknown"),
        ("{{ a }} {{ 2 * b }}", {}, "is unknown"),
        ("{{ a }} {{ b[0] }}", {}, "out of range"),
        ("{{ a }} {{ b:d }}", {}, "format"),
        ("{{ a }} {{ b:,.2f }}", {}, "format"),
        ("{{ a }} {{ b }} {{ x }}", {"x": None}, "is unknown"),
        ("{{ a }} {{ b }} {{ x }}", {"x": {"depth": 1}}, "not numbers or text"),
        ("{{ a }} {b}", {}, "never see b"),
        ("{{ a[0] }}", {"parameters": {"a": (2,)}}, r"never see a\[1\]"),
        ("{{ a }} {{ b }}", {"pointwise": True}, "never see x"),
    ],
)
def test_placeholders_are_checked_against_the_model(deck, text, change, match):
    (deck / "in.txt").write_text(text)
    with pytest.raises(ValueError, match=match):
        ac.Command(["cat", "in.txt"], deck=deck, parse=printed).bound(replace(SIGNATURE, **change))


def test_a_missing_executable_costs_no_run(deck):
    cal = calibration(ac.Command(["no-such-solver"], deck=deck, parse=printed))
    with pytest.raises(ValueError, match="'no-such-solver' was found neither on the PATH nor in the deck"):
        cal.run(8)
    assert cal.runs.sizes["run"] == 0


@pytest.mark.parametrize(("mode", "match"), [(0o644, "not executable"), (0o755, "Exec format error")])
def test_a_program_that_cannot_start_costs_no_run(deck, mode, match):
    (deck / "in.txt").chmod(mode)
    with pytest.raises(ValueError, match=match):
        carry_out(ac.Command(["in.txt"], deck=deck, parse=printed), ledger := asked([1.0]))
    assert ledger.read().tally == "1 pending"


def test_a_relative_executable_is_found_from_the_scripts_folder(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/echo").symlink_to(shutil.which("echo"))
    monkeypatch.chdir(tmp_path)
    command = ac.Command("bin/echo {{ a }}", parse=printed)
    monkeypatch.undo()
    assert command(a=2) == 2


def test_the_store_must_lie_outside_the_deck(deck):
    with pytest.raises(ValueError, match="inside the deck"):
        carry_out(shell(deck=deck), asked([1.0], deck / "runs.db"))


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("echo 1 2 3 4 5; echo oh $((6 * 7)) >&2; exit 3", ["exit code 3", "stdout.txt:\n1 2 3 4 5", "txt:\noh 42"]),
        ("kill -SEGV $$", ["signal 11 (SIGSEGV)"]),
        ("rm stdout.txt", ["exit code 0", "FileNotFoundError"]),
        ("echo 1 2 3", ["exit code 0", "shape (3,)"]),
        ("echo 1 2 nan 4 5", ["NaN"]),
        ("read answer || exit 4", ["exit code 4"]),
    ],
)
def test_a_failure_says_what_happened_and_where(temporary, script, expected):
    (run,) = carry_out(shell(script), asked([2.5]))
    (folder,) = temporary.glob("*/run-0000-*")
    assert run.status == "failed"
    for text in [*expected, f"Command: {shutil.which('sh')} -c", " 2.5 1.0\n", f"Folder: {folder}"]:
        assert text in run.message


@pytest.mark.parametrize(
    ("field", "a", "match"), [("5.2f", 123.0, "too wide"), ("f", 3e-7, "as zero"), ("e", np.nan, "a is nan")]
)
def test_a_value_is_never_written_wrongly(field, a, match):
    with pytest.raises(ac.SimulatorError, match=match):
        ac.Command(["echo", f"{{{{ a:{field} }}}}"], parse=printed)(a=a)


def test_an_old_output_in_the_deck_is_not_taken_for_the_runs(deck):
    def parse(directory):
        return np.loadtxt(directory / "out.txt") * np.loadtxt(directory / "scale.txt")

    (deck / "out.txt").write_text("2.0 1.0 0 0 0")
    (deck / "scale.txt").write_text("10")
    command = shell("[ $0 = 3.0 ] || cp in.txt out.txt", deck=deck, parse=parse)
    same, silent, fresh = carry_out(command, asked([2.0, 3.0, 4.0]))
    assert (same.output[0], fresh.output[0]) == (20, 40)
    assert "came with the deck" in silent.message


def test_large_output_neither_blocks_nor_fills_memory():
    tracemalloc.start()
    (run,) = carry_out(shell("yes | head -c 30000000 | tee /dev/fd/2; exit 1", keep="none"), asked([1.0]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "exit code 1" in run.message
    assert peak < 10_000_000


@pytest.mark.parametrize(
    ("keep", "store", "expected"),
    [
        (None, "runs.db", ["run-0000", "run-0001", "run-0001-try2"]),
        (None, None, ["run-0001", "run-0001-try2"]),
        ("failed", "runs.db", ["run-0001", "run-0001-try2"]),
        (True, None, ["run-0000", "run-0001", "run-0001-try2"]),
        (False, "runs.db", []),
    ],
)
def test_which_folders_are_kept(tmp_path, keep, store, expected):
    command = shell("[ $0 = 1.0 ] && echo 1 2 3 4 5", keep=keep, workdir=tmp_path / "work")
    carry_out(command, asked([1.0, 2.0], store and tmp_path / store), retries=1, workers=2)
    assert kept(tmp_path / "work") == expected


def test_good_runs_without_a_store_leave_nothing(temporary):
    assert shell()(a=1, b=2)[1] == 2
    assert not list(temporary.iterdir())


def test_calibrations_that_share_a_workdir_do_not_share_results(tmp_path):
    for value in (5, 6):
        command = shell(f"echo {value} 0 0 0 0", workdir=tmp_path / "work", keep="all")
        assert carry_out(command, asked([1.0]))[0].output[0] == value
    assert kept(tmp_path / "work") == ["run-0000"] * 2


def test_a_timeout_ends_the_program_and_its_children(tmp_path):
    (run,) = carry_out(shell(f"sleep 600 & echo $$ $! > {tmp_path}/pids; wait"), asked([1.0]), timeout=2)
    assert run.status == "timeout"
    assert "Folder:" in run.message
    wait_until(lambda: all(map(is_gone, (tmp_path / "pids").read_text().split())))


def test_a_changed_deck_is_another_version(deck, tmp_path):
    command, store = ac.Command("cat in.txt", deck=deck, parse=printed), tmp_path / "runs.db"
    cal = calibration(command, store=store, initial=4).run(3, progressbar=False)
    moved = ac.Command("cat in.txt", deck=shutil.copytree(deck, tmp_path / "moved"), parse=printed)
    (deck / "in.txt").write_text("{{ a }} {{ b }} 0 0 1")
    with pytest.raises(ValueError, match=r"in\.txt has changed"):
        cal.run(4, progressbar=False)
    with pytest.raises(ac.StoreError, match=r"deck.* has changed"):
        calibration(command, store=store)
    assert calibration(moved, store=store).run(4, progressbar=False).runs.output[:, -1].values.tolist() == [0] * 4


GATED = "echo $$ >> {0}/launches; until [ -e {0}/go ]; do sleep 0.05; done; echo $0 $1 0 0 0"


def stopped_driver(folder, number, store, workers=1):
    """Send a signal to a driver whose program waits for the file `go`. Returns the program's process."""
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
command = ac.Command(["sh", "-c", sys.argv[1], "{{ a }}", "{{ b }}"], parse=print, workdir=sys.argv[2])
carry_out(command, asked([2.0], sys.argv[3] or None), workers=int(sys.argv[4]))
"""
    args, log = (GATED.format(folder), folder / "work", store or "", workers), folder / "launches"
    with python(code, *args, start_new_session=True, stderr=subprocess.DEVNULL) as driver:
        program = psutil.Process(int(wait_until(lambda: log.exists() and log.read_text())))
        os.killpg(driver.pid, number)
    return program


@pytest.mark.parametrize("moment", ["before", "after"])
def test_a_run_outlives_its_driver_and_is_collected(tmp_path, moment):
    program = stopped_driver(tmp_path, signal.SIGKILL, store := tmp_path / "runs.db")
    with subprocess.Popen(["sh", "-c", f"sleep 1; touch {tmp_path}/go"]):
        if moment == "before":
            wait_until(lambda: is_gone(program.pid))
        (run,) = carry_out(shell(GATED.format(tmp_path), workdir=tmp_path / "work"), Ledger(SIGNATURE, store))
    assert run.output[0] == 2
    assert (tmp_path / "launches").read_text().split() == [str(program.pid)]


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_ends_the_program_and_the_run_is_launched_again(tmp_path, workers):
    program = stopped_driver(tmp_path, signal.SIGINT, store := tmp_path / "runs.db", workers)
    wait_until(lambda: is_gone(program.pid))
    (tmp_path / "go").touch()
    (run,) = carry_out(shell(GATED.format(tmp_path), workdir=tmp_path / "work"), Ledger(SIGNATURE, store))
    assert (run.output[0], run.attempts) == (2, 1)
    assert len((tmp_path / "launches").read_text().split()) == 2
    assert kept(tmp_path / "work") == ["run-0000"]


def test_without_a_store_the_program_ends_with_its_driver(tmp_path):
    program = stopped_driver(tmp_path, signal.SIGKILL, None)
    assert wait_until(lambda: is_gone(program.pid))


def test_the_exact_model_runs_the_program(deck):
    exact = ac.exact_model(model(ac.Command([Path(shutil.which("cat")), "in.txt"], deck=deck, parse=printed)))
    assert exact["y"].eval({exact["a"]: 0.5, exact["b"]: 1.5}, mode="FAST_COMPILE").tolist() == [0.5, 1.5, 0, 0, 0]
