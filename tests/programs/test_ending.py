"""Programs that pass their timeout, are killed, or lose their driver."""

import threading

import psutil
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.execution import dispatch
from pymc_adaptcal.system import WINDOWS
from tests.programs.scripts import kept, out, printed, script
from tests.rig import SLEEP, asked, carry_out, driver, is_gone, opened, posix_only, stop, wait_until

END_SUPERVISOR = "os.kill(os.getppid(), 15); time.sleep(600)"
KILLED = "os._exit(0xC000013A - 2**32)" if WINDOWS else "os.kill(os.getpid(), 9)"


def leaving_an_orphan(folder):
    """Code that starts a grandchild whose parent ends at once, and notes its own id and the orphan's."""
    middle = [*SLEEP[:-1], f"import subprocess as s; print(s.Popen({SLEEP}, stdout=s.DEVNULL).pid)"]
    return f"import subprocess; write(r'{folder}/pids', os.getpid(), int(subprocess.check_output({middle})))\n"


def test_a_timeout_ends_the_program_and_all_that_it_started(tmp_path):
    command = script(leaving_an_orphan(tmp_path) + "time.sleep(600)")
    for timeout in (0.5, 3, 20):  # A busy machine may not get as far as the orphan.
        (run,) = carry_out(command, asked([1.0]), timeout=timeout)
        if (tmp_path / "pids").exists():
            break
    assert run.status == "timeout"
    assert "Folder:" in run.message
    wait_until(lambda: all(map(is_gone, (tmp_path / "pids").read_text().split())))


@pytest.mark.parametrize("end", ["print(a, b)", END_SUPERVISOR])
def test_nothing_is_left_in_the_background(tmp_path, monkeypatch, end):
    monkeypatch.setattr(dispatch, "_SIGNAL_LAG", 0)
    monkeypatch.setattr(dispatch, "MAX_LAUNCHES", 1)
    command = script(leaving_an_orphan(tmp_path) + end)
    if end == END_SUPERVISOR:
        with pytest.raises(ac.SimulatorError, match="stopped from outside"):
            command(a=1, b=2)
    else:
        assert command(a=1, b=2).tolist() == [1, 2]
    wait_until(lambda: all(map(is_gone, (tmp_path / "pids").read_text().split())))


@posix_only("signal that asks a program to end")
def test_a_program_gets_one_sigterm_and_time_to_clean_up(tmp_path):
    code = f"trap 'sleep 0.3; echo returned >> {tmp_path}/licence; exit 1' TERM; sleep 600 & wait"
    command = ac.Command(["sh", "-c", code, "{{ a }}", "{{ b }}"], parse=printed)
    (run,) = carry_out(command, asked([1.0]), timeout=0.5)
    assert (run.status, (tmp_path / "licence").read_text()) == ("timeout", "returned\n")


@pytest.mark.parametrize("kill", [KILLED, "sys.exit(143)", END_SUPERVISOR, END_SUPERVISOR.replace("15", "9")])
def test_a_program_that_is_killed_from_outside_is_launched_again_at_no_cost(tmp_path, monkeypatch, kill):
    monkeypatch.setattr(dispatch, "_SIGNAL_LAG", 0)
    code = f"""
if not os.path.exists(r'{tmp_path}/pid'):
    write(r'{tmp_path}/pid', os.getpid())
    {kill}
print(a, b, 0, 0, 0)
"""
    (run,) = carry_out(script(code), asked([2.0]))
    assert (run.status, run.attempts) == ("ok", 1)
    assert is_gone((tmp_path / "pid").read_text())


def test_a_program_that_is_killed_every_time_fails(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "_SIGNAL_LAG", 0)
    (run,) = carry_out(script(f"write(r'{tmp_path}/launches', mode='a'); {KILLED}"), asked([2.0]))
    assert (run.status, run.attempts) == ("failed", 1)
    assert ("Ctrl-C" if WINDOWS else "SIGKILL") in run.message
    assert (tmp_path / "launches").read_text() == "\n" * dispatch.MAX_LAUNCHES


def test_a_deck_that_was_a_runs_folder_does_not_pass_for_a_finished_run(deck):
    (deck / ".exit.json").write_text('{"code": 0, "seconds": 1, "untouched": []}')
    (deck / ".stop").touch()
    (deck / "out.txt").write_text("1 2 3 4 5")
    assert script("time.sleep(0.2); write('out.txt', a, b)", deck=deck, parse=out)(a=7, b=8).tolist() == [7, 8]
    with pytest.raises(ac.SimulatorError, match="stopped from outside"):
        script(END_SUPERVISOR, deck=deck, parse=out)(a=7, b=8)


GATED = """
write(r'{0}/launches', os.getpid(), mode='a')
while not os.path.exists(r'{0}/go'):
    time.sleep(0.05)
print(a, b, 0, 0, 0)
"""


def stopped_driver(folder, how, store, workers=1):
    """Stop a driver whose program waits for the file `go`. Returns the program's process."""
    code = """
from tests.programs.scripts import script
command = script(sys.argv[2], workdir=None if sys.argv[3] else folder / "work")
carry_out(command, asked([2.0], sys.argv[3] or None), workers=int(sys.argv[4]))
"""
    log = folder / "launches"
    with driver(code, folder, GATED.format(folder), store or "", workers) as process:
        program = psutil.Process(int(wait_until(lambda: log.exists() and log.read_text())))
        stop(process, folder, how)
    return program


@pytest.mark.parametrize(("moment", "name"), [("before", "runs.db"), ("after", "renamed.db")])
def test_a_run_outlives_its_driver_and_is_collected(tmp_path, moment, name):
    program = stopped_driver(tmp_path, "kill", tmp_path / "runs.db")
    store = (tmp_path / "runs.db").rename(tmp_path / name)
    threading.Timer(0.5, (tmp_path / "go").touch).start()
    if moment == "before":
        wait_until(lambda: is_gone(program.pid))
    (run,) = carry_out(script(GATED.format(tmp_path)), opened(store))
    assert run.output[0] == 2
    assert (tmp_path / "launches").read_text().split() == [str(program.pid)]


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_ends_the_program_and_the_run_is_launched_again(tmp_path, workers):
    program = stopped_driver(tmp_path, "ctrl-c", store := tmp_path / "runs.db", workers)
    wait_until(lambda: is_gone(program.pid))
    (tmp_path / "go").touch()
    (run,) = carry_out(script(GATED.format(tmp_path)), opened(store))
    assert (run.output[0], run.attempts) == (2, 1)
    assert len((tmp_path / "launches").read_text().split()) == 2
    assert kept(tmp_path / "runs.db.runs") == ["run-0000"]


def test_without_a_store_the_program_ends_with_its_driver(tmp_path):
    program = stopped_driver(tmp_path, "kill", None)
    assert wait_until(lambda: is_gone(program.pid))
