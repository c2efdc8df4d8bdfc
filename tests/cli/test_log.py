"""The line that a loop writes for each run."""

import logging
import os
import re

import pytest

from pymc_adaptcal.execution.options import Execution
from tests.store.fakes import loop_of, run
from tests.store.studies import PLAIN, plain, study


def fragile(a):
    if a == 2:
        raise RuntimeError("100%s tangled\nat node 7")
    return plain(a)


@pytest.fixture
def unconfigured(monkeypatch):
    """Pytest's own handlers are on the root logger."""
    monkeypatch.setattr(logging.getLogger("pymc_adaptcal.runs"), "hasHandlers", lambda: False)
    monkeypatch.setenv("TERM", "xterm")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)


def test_without_a_terminal_each_run_has_its_line_before_the_next_starts(unconfigured, capfd):
    loop = loop_of((PLAIN, lambda a: os.write(2, b"<start>") and fragile(a)))
    list(loop.steps(3, None, Execution(), True))
    seen = capfd.readouterr().err.split("<start>")
    assert seen[0] == ""
    assert re.fullmatch(r"\S+ \S+ Run 0 of y ok after \S+ s; 1 spent\n", seen[1])
    assert re.fullmatch(r".* Run 1 of y failed .*; 2 spent, misfit 2, KL 0.5; RuntimeError: 100%s tangled\n", seen[2])


def test_a_terminal_has_the_bar_instead(unconfigured, capfd, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    list(study().steps(3.25, None, Execution(), True))
    out, err = capfd.readouterr()
    assert "3.25/3.25" in out and "Run 0" not in out + err


def test_without_a_bar_it_is_quiet(unconfigured, capfd):
    run(study(), 3.25)
    assert capfd.readouterr() == ("", "")


def test_a_program_that_has_set_up_logging_gets_the_lines(caplog, capfd):
    run(study(), 3.25)
    lines = [record.getMessage() for record in caplog.records if record.name == "pymc_adaptcal.runs"]
    assert [line.partition(" ok")[0] for line in lines] == ["Run 0 of flow", "Run 1 of flow (coarse)", "Run 2 of pk"]
    assert capfd.readouterr() == ("", "")
