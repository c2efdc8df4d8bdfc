"""A repeated run decides whether another executable, argument or script may go on from a `Command`'s runs."""

import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.system import WINDOWS
from tests.programs.scripts import printed
from tests.store.fakes import loop_of, run
from tests.store.studies import PLAIN


@pytest.mark.parametrize("interpreter", [[], ["cmd", "/c"] if WINDOWS else ["sh"]])
@pytest.mark.parametrize(("folder", "last", "runs"), [("v1", "99", 2), ("v2", "99", 2), ("v2", "$1", 3)])
def test_another_program_under_the_same_name(tmp_path, interpreter, folder, last, runs):
    def started(folder, last):
        (program := tmp_path / folder / "solver.bat").parent.mkdir(exist_ok=True)
        line = f"echo $1 $1 {last}\n"
        program.write_text("@" + line.replace("$", "%") if WINDOWS else f"#!/bin/sh\n{line}")
        program.chmod(0o755)
        command = ac.Command([*interpreter, program, "{{ a }}"], parse=printed)
        return loop_of((PLAIN, command), store=tmp_path / "runs.db")

    run(started("v1", "$1"), 2)
    history = run(loop := started(folder, last), 3)
    assert (len(history.runs), len(loop.simulators.doubts(history))) == (runs, runs == 2)
