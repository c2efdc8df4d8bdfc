"""Batch files, and how Windows finds a program. `.ci/windows` runs these under Wine."""

import json
import os
import shutil
from pathlib import Path

import pytest

import pymc_adaptcal as ac
from pymc_adaptcal import system
from tests.programs.scripts import PYTHON, printed, script

pytestmark = pytest.mark.skipif(not system.WINDOWS, reason="needs Windows")

TEXTS = ["a b", "a&echo>made", "a|b", "<in.txt", "(a)", "a^b", "!OS!", "k=1;2,3", "", "é θ"]
TEXTS += ['a"b', '"&echo>made&"', "a b\\", "a\\"]


def test_values_stay_text_in_a_batch_files_arguments(deck, tmp_path):
    (deck / "model.bat").write_text(f'@"{PYTHON[0]}" -S show.py %*')
    (deck / "show.py").write_text("import json, sys; print(json.dumps(sys.argv[1:]))")

    def parse(folder):
        seen.append((json.loads((folder / "stdout.txt").read_text()), (folder / "made").exists()))
        return 1

    seen = []
    ac.Command(["model.bat", "{{ x }}"], deck=deck, parse=parse, workdir=tmp_path / "R&D (a)")(TEXTS, a=1, b=2)
    assert seen[0] == (TEXTS, False)


def test_numbers_reach_a_batch_file_bare_and_its_exit_code_counts(deck):
    (deck / "model.cmd").write_text("@echo %1 %2\n@exit /b %3")
    command = ac.Command("model.cmd {{ a }} {{ b }} {{ x:d }}", deck=deck, parse=printed)
    assert command(0, a=-1e-07, b=1e16).tolist() == [-1e-07, 1e16]
    with pytest.raises(ac.SimulatorError, match="exit code 3"):
        command(3, a=1, b=2)
    for text in ("1\necho 2", "%OS%"):
        with pytest.raises(ac.SimulatorError, match=r"not started.*cannot hold % or a line break"):
            ac.Command("model.cmd {{ x }}", deck=deck, parse=printed)(text, a=1, b=2)


@pytest.mark.parametrize("name", ["model", "MODEL.BAT", r".\model.bat", r"bin\inner", "bin/inner.bat"])
def test_the_decks_program_is_found_as_windows_spells_it(deck, tmp_path, monkeypatch, name):
    (deck / "bin").mkdir()
    for path in ("model.bat", "bin/inner.bat"):
        (deck / path).write_text("@echo {{ a }}")
    (tmp_path / "model.bat").write_text("@echo 99")  # Beside the script, where Windows would look first.
    monkeypatch.chdir(tmp_path)
    assert ac.Command(name, deck=deck, parse=printed)(a=2, b=1) == 2


def test_an_exe_is_found_in_the_deck_and_on_the_commands_own_path(deck, tmp_path):
    shutil.copy(os.environ["COMSPEC"], deck / "solver.exe")
    assert ac.Command("solver /c echo {{ a }}", deck=deck, parse=printed)(a=2, b=1) == 2
    shutil.copy(deck / "solver.exe", tmp_path)
    assert ac.Command("solver /c echo {{ a }}", env={"Path": tmp_path}, parse=printed)(a=3) == 3


def test_a_variable_is_overridden_in_any_letter_case(monkeypatch):
    monkeypatch.setenv("LEVEL", "1")
    assert script("print(os.environ['LEVEL'])", env={"Level": 2})(a=1, b=1) == 2


def test_a_batch_file_is_not_started_in_a_network_path():
    with pytest.raises(OSError, match="drive letter"):
        system.command_line([r".\model.bat"], Path(r"\\server\share\run"), {})
