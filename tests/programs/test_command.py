"""`Command`: what reaches the program, what is refused, and what is kept."""

import errno
import os
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.execution.options import Execution
from pymc_adaptcal.spec.signature import Members, Part, Signature
from pymc_adaptcal.system import WINDOWS
from tests.programs.scripts import CAT, ECHO, LINES, PYTHON, kept, out, printed, script
from tests.rig import SIGNATURE, asked, carry_out, outcome_of, posix_only


def test_values_arrive_at_full_precision(deck):
    command = ac.Command(CAT, deck=deck, parse=printed)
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
        "run.bat": b"@echo 1" if WINDOWS else b"#!/bin/sh\necho 1",
    }
    (deck / "sub/empty").mkdir(parents=True)
    for name, content in texts.items():
        (deck / name).write_bytes(content)
    (deck / "run.bat").chmod(0o555)
    if not WINDOWS:
        (deck / "link").symlink_to("binary")
    command = ac.Command(["./run.bat"], deck=deck, parse=printed, workdir=tmp_path / "work", keep="all")
    command([[1, 2], [3, 4]], a=0.5, b=1, θ=2, c=[1.5, 2.25])
    (folder,) = (tmp_path / "work").iterdir()
    assert {name: (folder / name).read_bytes() for name in texts} == texts | {
        "crlf": b"\xe9 0.5\r\n\r1 2\r\n3 4\n",
        "sub/bom": "\ufeffθ=2.0".encode(),
        "wide": "\ufeffé 0.5\r\n".encode("utf-16-be"),
        "fixed": b" 5.000e-012.25  |1.5 2.25|3",
        "braces": b"{{1.e-3, 2.d0, 1.f, 1._dp, 0x1.ap3, 2UL}} {{1, 2}} {{1}, {2}} {0.5} ${a} {{ a }}",
    }
    assert (folder / "run.bat").stat().st_mode & 0o777 == 0o555
    assert (folder / "sub/empty").is_dir()
    assert not (folder / "link").is_symlink()
    assert {name: (deck / name).read_bytes() for name in texts} == texts


def test_no_shell_reads_the_arguments():
    def parse(directory):
        seen.extend((directory / "stdout.txt").read_text().splitlines())
        return 1

    seen, text = [], "a b; $(echo c) * > 'd"
    ac.Command([*LINES, text, "{{ x }}", "{{ c }}", "-c={{ c[0] }}"], parse=parse)(text, c=[1, 2])
    assert seen == [text, text, "1.0", "2.0", "-c=1.0"]


def test_the_environment_is_extended_and_shares_the_cores(monkeypatch):
    monkeypatch.setenv("INHERITED", "4")
    monkeypatch.setenv("OMP_NUM_THREADS", "512")
    command = script(
        "print(*map(os.getenv, ['A', 'B', 'INHERITED', 'OMP_NUM_THREADS']), 0)", env={"A": "{{ a }}", "B": 3}
    )
    assert carry_out(command, asked([2.0]), workers=512)[0].output.tolist() == [2, 3, 4, 1, 0]


@pytest.mark.parametrize(
    ("parse", "expected"),
    [(lambda d, x: x, 7), (lambda d, sites: sites, 7), (lambda d, *, x=0: x, 7), (lambda d, scale=2: scale, 2)],
)
def test_parse_gets_x_if_it_asks(parse, expected):
    assert script(parse=parse)(7, a=1, b=1) == expected


@pytest.mark.parametrize(
    ("x", "expected"),
    [("12 7", ["12 7"]), (" 1", [" 1"]), (["a b", "3 4"], ["a b", "3 4"]), (np.array(["a b"], object), ["a b"])],
)
def test_text_stays_one_argument(x, expected):
    def parse(directory):
        assert (directory / "stdout.txt").read_text().splitlines() == expected
        return 1

    assert ac.Command([*LINES, "{{ x }}"], parse=parse, env={"A": "{{ a }}"})(x, a=1) == 1


def test_whole_numbers_take_integer_formats():
    def parse(directory):
        assert (directory / "stdout.txt").read_text() == "007|  12|3\n"
        return 1

    assert ac.Command([*ECHO, "{{ x[0]:03d }}|{{ n:4d }}|{{ seed:d }}"], parse=parse)([7.0, 0.5], n=12, seed=3) == 1


def test_a_pointwise_program_gets_its_site():
    command = ac.Command([*PYTHON, "print({{ x:d }} * 10 + {{ c[0] }} - {{ c[1] }})"], parse=printed)
    signature = Signature("y", {"c": (2,)}, (3,), [1.0, 2.0, 3.0], pointwise=True)
    assert outcome_of(command, signature, [0.75, 0.25], [2]).output == 20.5


def test_a_member_fills_the_deck_with_its_own_and_its_known_values():
    members = Members(2, ("k",), {"dose": np.array([4, 5]), "study": np.array([1, 1])})
    signature = Signature("y", {"v": (), "k": ()}, (2, 3), members=members)
    command = ac.Command([*ECHO, "{{ v }} {{ k }} {{ dose:d }}"], parse=printed)
    assert outcome_of(command, signature, [0.5, 0.25], [5, 1]).output.tolist() == [0.5, 0.25, 5]


def test_parse_may_give_named_outputs_that_end_early_and_their_jacobian():
    def parse(directory):
        a, seed = printed(directory)
        return {"seed": seed, "curve": [a, 2 * a], "other": "text"}, {"seed": [0], "curve": [[1], [2]]}

    outputs = {"curve": Part((3,)), "seed": Part(())}
    signature = Signature("y", {"a": ()}, (4,), outputs=outputs, partial=True, jacobian=True, stochastic=True)
    command = ac.Command([*ECHO, "{{ a }} {{ seed }}"], parse=parse)
    outcome = outcome_of(command, signature, [1.5], seed=2**31 - 1)
    np.testing.assert_array_equal(outcome.output, [1.5, 3, np.nan, 2**31 - 1])
    np.testing.assert_array_equal(outcome.jacobian[:, 0], [1, 2, np.nan, 0])
    for trial in (command, command.bound(signature)):
        output, jacobian = trial(a=2.0, seed=3)
        assert (output["curve"], output["seed"], jacobian["curve"]) == ([2, 4], 3, [[1], [2]])


def test_a_coarse_program_may_ignore_some_parameters():
    command = ac.Command([*ECHO, "{{ a }} 0 0 0 0"], parse=printed)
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


@posix_only("flock")
def test_a_file_system_without_locks_is_named_and_costs_no_run(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    ledger = asked([1.0])
    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.raises(ValueError, match=r"gives no locks.*workdir"):
        carry_out(script(), ledger)
    assert ledger.read().tally == "1 pending"


@pytest.mark.parametrize(
    ("name", "mode", "match"),
    [("solver.txt", 0o644, "not executable"), ("solver.exe", 0o755, "WinError" if WINDOWS else "Exec format error")],
)
def test_a_program_that_cannot_start_costs_no_run(deck, name, mode, match):
    (deck / name).write_text("text")
    (deck / name).chmod(mode)
    with pytest.raises(ValueError, match=match):
        carry_out(ac.Command([name], deck=deck, parse=printed), ledger := asked([1.0]))
    assert ledger.read().tally == "1 pending"


def test_a_relative_executable_is_found_from_the_scripts_folder(tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    program = tmp_path / "bin" / ("show.bat" if WINDOWS else "show")
    program.write_text("@echo %1" if WINDOWS else "#!/bin/sh\necho $1")
    program.chmod(0o755)
    monkeypatch.chdir(tmp_path)
    command = ac.Command(os.path.join("bin", "show") + " {{ a }}", parse=printed)
    monkeypatch.undo()
    assert command(a=2) == 2


def test_the_store_must_lie_outside_the_deck(deck):
    with pytest.raises(ValueError, match="inside the deck"):
        carry_out(script(deck=deck), asked([1.0], deck / "runs.db"))


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (
            "print(1, 2, 3, 4, 5); print('oh', 6 * 7, file=sys.stderr); sys.exit(3)",
            ["exit code 3", "stdout.txt:\n1 2 3 4 5", "txt:\noh 42"],
        ),
        ("os._exit(0xC0000005 - 2**32)", ["0xC0000005 (an access violation)"])
        if WINDOWS
        else ("os.kill(os.getpid(), 11)", ["signal 11 (SIGSEGV)"]),
        ("print('diverged')", ["exit code 0", "ValueError"]),
        ("print(1, 2, 3)", ["exit code 0", "shape (3,)"]),
        ("print(1, 2, 'nan', 4, 5)", ["NaN"]),
        ("sys.stdin.read() or sys.exit(4)", ["exit code 4"]),
        pytest.param("os.remove('stdout.txt')", ["FileNotFoundError"], marks=posix_only("way to delete an open file")),
    ],
)
def test_a_failure_says_what_happened_and_where(temporary, code, expected):
    (run,) = carry_out(script(code), asked([2.5]))
    (folder,) = temporary.glob("*/run-0000-*")
    assert run.status == "failed"
    for text in [*expected, f"{PYTHON[0]} -I -S -c", " 2.5 1.0\n", f"Folder: {folder}"]:
        assert text in run.message


@pytest.mark.parametrize(
    ("field", "a", "match"), [("5.2f", 123.0, "too wide"), ("f", 3e-7, "as zero"), ("e", np.nan, "a is nan")]
)
def test_a_value_is_never_written_wrongly(field, a, match):
    with pytest.raises(ac.SimulatorError, match=match):
        ac.Command([*ECHO, f"{{{{ a:{field} }}}}"], parse=printed)(a=a)


def test_a_mended_parse_reads_the_folders_that_it_failed_on_and_launches_nothing(tmp_path):
    code = f"write(r'{tmp_path}/launches', mode='a'); print(a, b, 0, 0, 0); sys.exit(a != '2.0')"
    ledger = asked([2.0, 3.0], tmp_path / "runs.db")
    misread, crashed = carry_out(script(code, parse=out), ledger)
    for options in [{}, {"executor": ThreadPoolExecutor(1), "batch_size": 1}]:
        with Execution(**options).dispatcher({"y": {"fine": script(code).bound(SIGNATURE)}}, ledger, 9) as dispatcher:
            assert dispatcher.reread(misread).output.tolist() == [2, 1, 0, 0, 0]
            assert dispatcher.reread(crashed) is None
    assert (misread.status, (tmp_path / "launches").read_text()) == ("failed", "\n\n")


def test_large_output_neither_blocks_nor_fills_memory():
    code = "print(text := 'y ' * 10**7); sys.exit(text)"
    tracemalloc.start()
    (run,) = carry_out(script(code, keep="none"), asked([1.0]))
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
    command = script("print(1, 2, 3, 4, 5); sys.exit(a != '1.0')", keep=keep, workdir=tmp_path / "work")
    carry_out(command, asked([1.0, 2.0], store and tmp_path / store), retries=1, workers=2)
    assert kept(tmp_path / "work") == expected


@posix_only("shared temporary folder")
def test_other_users_cannot_read_the_runs_in_the_temporary_folder(temporary):
    carry_out(script("sys.exit(4)"), asked([2.5]))
    (root,) = temporary.iterdir()
    assert root.stat().st_mode & 0o777 == 0o700


def test_good_runs_without_a_store_leave_nothing(deck, temporary):
    (deck / "in.txt").chmod(0o444)  # Windows refuses to delete its copy.
    assert script(deck=deck)(a=1, b=2)[1] == 2
    assert not list(temporary.iterdir())


def test_calibrations_that_share_a_workdir_do_not_share_results(tmp_path):
    for value in (5, 6):
        command = script(f"print({value}, 0, 0, 0, 0)", workdir=tmp_path / "work", keep="all")
        assert carry_out(command, asked([1.0]))[0].output[0] == value
    assert kept(tmp_path / "work") == ["run-0000"] * 2


def test_a_deck_is_the_same_version_on_every_system(deck):
    (deck / "sub").mkdir()
    (deck / "sub/a").write_bytes(b"1")
    (deck / "subA").write_bytes(b"2")  # It sorts between a slash and a backslash.
    assert ac.Command(CAT, deck=deck, parse=printed).digests()[0] == "89889d8ce0ebef48"


def test_a_changed_deck_is_another_version_and_stops_a_loop(deck, tmp_path):
    command = ac.Command(CAT, deck=deck, parse=printed)
    bound, moved = command.bound(SIGNATURE), shutil.copytree(deck, tmp_path / "moved")
    (deck / "in.txt").write_text("{{ a }} {{ b }} 0 0 1")
    with pytest.raises(ValueError, match=r"in\.txt has changed"):
        bound(SIGNATURE.x, a=1.0, b=1.0)
    assert ac.Command(CAT, deck=moved, parse=printed).digests() == bound.digests()
    assert command.digests()[0] != bound.digests()[0]
