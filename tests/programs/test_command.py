"""`Command`, on small shell scripts."""

import errno
import os
import shutil
import signal
import subprocess
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.execution import dispatch
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.spec.signature import Members, Part, Signature
from tests.rig import SIGNATURE, asked, carry_out, is_gone, opened, outcome_of, python, wait_until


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
    for a, b in [(np.float64(0.1) + 0.2, 3.1068e-7 / 3), (-1e100 / 7, 5e-324)]:
        assert command(a=a, b=b).tolist() == [a, b, 0, 0, 0]


def test_the_rest_of_the_deck_stays_byte_for_byte(deck, tmp_path):
    texts = {
        "crlf": "é {{a}}\r\n\r{{ x }}\n".encode("latin-1"),
        "sub/bom": "\ufeffθ={{ θ }}".encode(),
        "wide": "\ufeffé {{ a }}\r\n".encode("utf-16-be"),
        "fixed": b"{{ a:10.3e }}{{ c[1]:<6.2f }}|{{ c }}|{{ x[1, 0] }}",
        "braces": b'{{1.e-3, 2.d0, 1.f, 1._dp, 0x1.ap3, 2UL}} {{1, 2}} {{1}, {2}} {{{ a }}} ${a} {{ "{{" }} a }}',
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
        "braces": b"{{1.e-3, 2.d0, 1.f, 1._dp, 0x1.ap3, 2UL}} {{1, 2}} {{1}, {2}} {0.5} ${a} {{ a }}",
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


@pytest.mark.parametrize(
    ("x", "expected"),
    [("12 7", ["12 7"]), (" 1", [" 1"]), (["a b", "3 4"], ["a b", "3 4"]), (np.array(["a b"], object), ["a b"])],
)
def test_text_stays_one_argument(x, expected):
    def parse(directory):
        assert (directory / "stdout.txt").read_text().splitlines() == expected
        return 1

    assert ac.Command(["printf", r"%s\n", "{{ x }}"], parse=parse, env={"A": "{{ a }}"})(x, a=1) == 1


def test_whole_numbers_take_integer_formats():
    def parse(directory):
        assert (directory / "stdout.txt").read_text() == "007|  12|3\n"
        return 1

    assert ac.Command(["echo", "{{ x[0]:03d }}|{{ n:4d }}|{{ seed:d }}"], parse=parse)([7.0, 0.5], n=12, seed=3) == 1


def test_a_pointwise_program_gets_its_site():
    command = ac.Command(["awk", "BEGIN { print {{ x:d }} * 10 + {{ c[0] }} - {{ c[1] }} }"], parse=printed)
    signature = Signature("y", {"c": (2,)}, (3,), [1.0, 2.0, 3.0], pointwise=True)
    assert outcome_of(command, signature, [0.75, 0.25], [2]).output == 20.5


def test_a_member_fills_the_deck_with_its_own_and_its_known_values():
    members = Members(2, ("k",), {"dose": np.array([4, 5]), "study": np.array([1, 1])})
    signature = Signature("y", {"v": (), "k": ()}, (2, 3), members=members)
    command = ac.Command("echo {{ v }} {{ k }} {{ dose:d }}", parse=printed)
    assert outcome_of(command, signature, [0.5, 0.25], [5, 1]).output.tolist() == [0.5, 0.25, 5]


def test_parse_may_give_named_outputs_that_end_early_and_their_jacobian():
    def parse(directory):
        a, seed = printed(directory)
        return {"seed": seed, "curve": [a, 2 * a], "other": "text"}, {"seed": [0], "curve": [[1], [2]]}

    outputs = {"curve": Part((3,)), "seed": Part(())}
    signature = Signature("y", {"a": ()}, (4,), outputs=outputs, partial=True, jacobian=True, stochastic=True)
    command = ac.Command("echo {{ a }} {{ seed }}", parse=parse)
    outcome = outcome_of(command, signature, [1.5], seed=2**31 - 1)
    np.testing.assert_array_equal(outcome.output, [1.5, 3, np.nan, 2**31 - 1])
    np.testing.assert_array_equal(outcome.jacobian[:, 0], [1, 2, np.nan, 0])
    for trial in (command, command.bound(signature)):
        output, jacobian = trial(a=2.0, seed=3)
        assert (output["curve"], output["seed"], jacobian["curve"]) == ([2, 4], 3, [[1], [2]])


def test_a_coarse_program_may_ignore_some_parameters():
    command = ac.Command("echo {{ a }} 0 0 0 0", parse=printed)
    assert command.bound(SIGNATURE, "coarse")(SIGNATURE.x, a=2.0, b=1.0)[0] == 2
    with pytest.raises(ValueError, match="never see a, b"):
        ac.Command("echo 1", parse=printed).bound(SIGNATURE, "coarse")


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
        ("{{ a }} {{ b:d }}", {}, "whole numbers"),
        ("{{ a }} {{ b }} {{ x:d }}", {"pointwise": True}, "whole numbers"),
        ("{{ a }} {{ b }}", {"stochastic": True}, "never see seed"),
        ("{{ a }} {{ b }} {{ seed }}", {}, "is unknown"),
        ("{{ a }} {{ b }}", {"shape": (2, 5), "members": Members(2, (), {"dose": np.array([1, 2])})}, "never see dose"),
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


def test_a_missing_executable_is_refused_before_any_run(deck):
    command = ac.Command(["no-such-solver"], deck=deck, parse=printed).bound(SIGNATURE)
    with pytest.raises(ValueError, match="'no-such-solver' was found neither on the PATH nor in the deck"):
        Execution().dispatcher({"y": {"fine": command}}, asked([]), 8)


def test_a_file_system_without_locks_is_named_and_costs_no_run(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    ledger = asked([1.0])
    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.raises(ValueError, match=r"gives no locks.*workdir"):
        carry_out(shell(), ledger)
    assert ledger.read().tally == "1 pending"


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


def out(directory):
    return np.loadtxt(directory / "out.txt")


def checked(word):
    def parse(directory):
        assert word in (directory / "stdout.txt").read_text()
        return out(directory)

    return parse


@pytest.mark.parametrize(
    ("script", "parse"),
    [
        ("echo converged", checked("converged")),
        ("echo converged after 12 steps", lambda d: 1000 * checked("converged")(d)),
        ("echo 100 of 100 steps", checked("100 of 100")),
        ("echo $0 $1", lambda d: [*printed(d), *out(d)[:3]]),
        ("echo $0 $1 0 0 0 >> out.txt", lambda d: out(d)[0]),
        ("echo done", lambda d: (d / "stdout.txt").read_text() and np.load(d / "out.npy")),
    ],
)
def test_an_old_output_is_noticed_whatever_else_parse_reads(deck, script, parse):
    (deck / "out.txt").write_text("7.5 6.25 5.5 4.5 3.5\n")
    np.save(deck / "out.npy", np.arange(5.0))
    (run,) = carry_out(shell(script, deck=deck, parse=parse), asked([2.0]))
    assert "came with the deck" in run.message


@pytest.mark.parametrize(
    ("script", "parse", "expected"),
    [
        ("echo 0 0 0 0 0", lambda d: out(d) - printed(d), [1, 2, 3, 4, 5]),
        ("echo $0 3 4 5", lambda d: [out(d)[0], *printed(d)], [1, 2, 3, 4, 5]),
        ("echo 0 0 0 6 7", lambda d: np.maximum(printed(d), out(d)[4]), [5, 5, 5, 6, 7]),
        ("echo 0 $0 4 6 8 10", lambda d: printed(d)[out(d).astype(int)], [2, 4, 6, 8, 10]),
        ("echo $0 $1 0 0 0 >> out.txt", lambda d: out(d)[-1], [2, 1, 0, 0, 0]),
        ("echo 100 steps; echo 1 2 3 4 5 > out.txt", checked("100 steps"), [1, 2, 3, 4, 5]),
    ],
)
def test_parse_may_use_constants_from_the_deck(deck, script, parse, expected):
    (deck / "out.txt").write_text("1 2 3 4 5\n")
    (run,) = carry_out(shell(script, deck=deck, parse=parse), asked([2.0]))
    assert run.output.tolist() == expected


@pytest.mark.parametrize("partial", [False, True])
def test_an_old_output_that_ends_early_is_not_kept_either(deck, partial):
    (deck / "out.txt").write_text("7.5 6.25 5.5")
    command = shell("echo converged", deck=deck, parse=checked("converged"))
    outcome = outcome_of(command, replace(SIGNATURE, partial=partial), [2, 1])
    assert "came with the deck" in outcome.message
    assert outcome.held is None


def test_a_deck_that_was_a_runs_folder_does_not_pass_for_a_finished_run(deck):
    (deck / ".exit.json").write_text('{"code": 0, "seconds": 1, "untouched": []}')
    (deck / ".stop").touch()
    (deck / "out.txt").write_text("1 2 3 4 5")
    assert shell("sleep 0.2; echo $0 $1 > out.txt", deck=deck, parse=out)(a=7, b=8).tolist() == [7, 8]
    with pytest.raises(ac.SimulatorError, match="stopped from outside"):
        shell("kill $PPID; sleep 600", deck=deck, parse=out)(a=7, b=8)


def test_a_mended_parse_reads_the_folders_that_it_failed_on_and_launches_nothing(tmp_path):
    script = f"echo >> {tmp_path}/launches; echo $0 $1 0 0 0; [ $0 = 2.0 ]"
    ledger = asked([2.0, 3.0], tmp_path / "runs.db")
    misread, crashed = carry_out(shell(script, parse=out), ledger)
    for options in [{}, {"executor": ThreadPoolExecutor(1), "batch_size": 1}]:
        with Execution(**options).dispatcher({"y": {"fine": shell(script).bound(SIGNATURE)}}, ledger, 9) as dispatcher:
            assert dispatcher.reread(misread).output.tolist() == [2, 1, 0, 0, 0]
            assert dispatcher.reread(crashed) is None
    assert (misread.status, (tmp_path / "launches").read_text()) == ("failed", "\n\n")


def test_large_output_neither_blocks_nor_fills_memory():
    tracemalloc.start()
    (run,) = carry_out(shell("yes | head -c 20000000 | tee /dev/fd/2; exit 1", keep="none"), asked([1.0]))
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
    (run,) = carry_out(shell(f"sleep 600 & echo $$ $! > {tmp_path}/pids; wait"), asked([1.0]), timeout=0.5)
    assert run.status == "timeout"
    assert "Folder:" in run.message
    wait_until(lambda: all(map(is_gone, (tmp_path / "pids").read_text().split())))


def test_a_program_gets_one_sigterm_and_time_to_clean_up(tmp_path):
    script = f"trap 'sleep 0.3; echo returned >> {tmp_path}/licence; exit 1' TERM; sleep 600 & wait"
    (run,) = carry_out(shell(script), asked([1.0]), timeout=0.5)
    assert (run.status, (tmp_path / "licence").read_text()) == ("timeout", "returned\n")


@pytest.mark.parametrize("kill", ["kill -KILL $$", "exit 143", "kill $PPID; sleep 600", "kill -KILL $PPID; sleep 600"])
def test_a_program_that_is_killed_from_outside_is_launched_again_at_no_cost(tmp_path, monkeypatch, kill):
    monkeypatch.setattr(dispatch, "_SIGNAL_LAG", 0)
    script = f"if mkdir {tmp_path}/once; then echo $$ > {tmp_path}/pid; {kill}; fi; echo $0 $1 0 0 0"
    (run,) = carry_out(shell(script), asked([2.0]))
    assert (run.status, run.attempts) == ("ok", 1)
    assert is_gone((tmp_path / "pid").read_text())


def test_a_program_that_is_killed_every_time_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "_SIGNAL_LAG", 0)
    (run,) = carry_out(shell(f"echo >> {tmp_path}/launches; kill -KILL $$"), asked([2.0]))
    assert (run.status, run.attempts) == ("failed", 1)
    assert "SIGKILL" in run.message
    assert (tmp_path / "launches").read_text() == "\n" * dispatch.MAX_LAUNCHES


def test_a_changed_deck_is_another_version_and_stops_a_loop(deck, tmp_path):
    command = ac.Command("cat in.txt", deck=deck, parse=printed)
    bound, moved = command.bound(SIGNATURE), shutil.copytree(deck, tmp_path / "moved")
    (deck / "in.txt").write_text("{{ a }} {{ b }} 0 0 1")
    with pytest.raises(ValueError, match=r"in\.txt has changed"):
        bound(SIGNATURE.x, a=1.0, b=1.0)
    assert ac.Command("cat in.txt", deck=moved, parse=printed).digests() == bound.digests()
    assert command.digests()[0] != bound.digests()[0]


GATED = "echo $$ >> {0}/launches; until [ -e {0}/go ]; do sleep 0.05; done; echo $0 $1 0 0 0"


def stopped_driver(folder, number, store, workers=1):
    """Send a signal to a driver whose program waits for the file `go`. Returns the program's process."""
    code = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
workdir = None if sys.argv[3] else sys.argv[2]
command = ac.Command(["sh", "-c", sys.argv[1], "{{ a }}", "{{ b }}"], parse=print, workdir=workdir)
carry_out(command, asked([2.0], sys.argv[3] or None), workers=int(sys.argv[4]))
"""
    args, log = (GATED.format(folder), folder / "work", store or "", workers), folder / "launches"
    with python(code, *args, start_new_session=True, stderr=subprocess.DEVNULL) as driver:
        program = psutil.Process(int(wait_until(lambda: log.exists() and log.read_text())))
        os.killpg(driver.pid, number)
    return program


@pytest.mark.parametrize(("moment", "name"), [("before", "runs.db"), ("after", "renamed.db")])
def test_a_run_outlives_its_driver_and_is_collected(tmp_path, moment, name):
    program = stopped_driver(tmp_path, signal.SIGKILL, tmp_path / "runs.db")
    store = (tmp_path / "runs.db").rename(tmp_path / name)
    with subprocess.Popen(["sh", "-c", f"sleep 0.3; touch {tmp_path}/go"]):
        if moment == "before":
            wait_until(lambda: is_gone(program.pid))
        (run,) = carry_out(shell(GATED.format(tmp_path)), opened(store))
    assert run.output[0] == 2
    assert (tmp_path / "launches").read_text().split() == [str(program.pid)]


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_ends_the_program_and_the_run_is_launched_again(tmp_path, workers):
    program = stopped_driver(tmp_path, signal.SIGINT, store := tmp_path / "runs.db", workers)
    wait_until(lambda: is_gone(program.pid))
    (tmp_path / "go").touch()
    (run,) = carry_out(shell(GATED.format(tmp_path)), opened(store))
    assert (run.output[0], run.attempts) == (2, 1)
    assert len((tmp_path / "launches").read_text().split()) == 2
    assert kept(tmp_path / "runs.db.runs") == ["run-0000"]


def test_without_a_store_the_program_ends_with_its_driver(tmp_path):
    program = stopped_driver(tmp_path, signal.SIGKILL, None)
    assert wait_until(lambda: is_gone(program.pid))
