"""An old output in the deck never passes for a run's own, and constants from the deck still do."""

from dataclasses import replace

import numpy as np
import pytest

from tests.programs.scripts import out, printed, script
from tests.rig import SIGNATURE, asked, carry_out, outcome_of


def test_an_old_output_in_the_deck_is_not_taken_for_the_runs(deck):
    def parse(directory):
        return np.loadtxt(directory / "out.txt") * np.loadtxt(directory / "scale.txt")

    (deck / "out.txt").write_text("2.0 1.0 0 0 0\n")
    (deck / "scale.txt").write_text("10")
    command = script("a == '3.0' or write('out.txt', a, b, 0, 0, 0)", deck=deck, parse=parse)
    same, silent, fresh = carry_out(command, asked([2.0, 3.0, 4.0]))
    assert (same.output[0], fresh.output[0]) == (20, 40)
    assert "came with the deck" in silent.message


def checked(word):
    def parse(directory):
        assert word in (directory / "stdout.txt").read_text()
        return out(directory)

    return parse


@pytest.mark.parametrize(
    ("code", "parse"),
    [
        ("print('converged')", checked("converged")),
        ("print('converged after 12 steps')", lambda d: 1000 * checked("converged")(d)),
        ("print('100 of 100 steps')", checked("100 of 100")),
        ("print(a, b)", lambda d: [*printed(d), *out(d)[:3]]),
        ("write('out.txt', a, b, 0, 0, 0, mode='a')", lambda d: out(d)[0]),
        ("print('done')", lambda d: (d / "stdout.txt").read_text() and np.load(d / "out.npy")),
    ],
)
def test_an_old_output_is_noticed_whatever_else_parse_reads(deck, code, parse):
    (deck / "out.txt").write_text("7.5 6.25 5.5 4.5 3.5\n")
    np.save(deck / "out.npy", np.arange(5.0))
    (run,) = carry_out(script(code, deck=deck, parse=parse), asked([2.0]))
    assert "came with the deck" in run.message


@pytest.mark.parametrize(
    ("code", "parse", "expected"),
    [
        ("print('0 0 0 0 0')", lambda d: out(d) - printed(d), [1, 2, 3, 4, 5]),
        ("print(a, 3, 4, 5)", lambda d: [out(d)[0], *printed(d)], [1, 2, 3, 4, 5]),
        ("print('0 0 0 6 7')", lambda d: np.maximum(printed(d), out(d)[4]), [5, 5, 5, 6, 7]),
        ("print(0, a, 4, 6, 8, 10)", lambda d: printed(d)[out(d).astype(int)], [2, 4, 6, 8, 10]),
        ("write('out.txt', a, b, 0, 0, 0, mode='a')", lambda d: out(d)[-1], [2, 1, 0, 0, 0]),
        ("print('100 steps'); write('out.txt', 1, 2, 3, 4, 5)", checked("100 steps"), [1, 2, 3, 4, 5]),
    ],
)
def test_parse_may_use_constants_from_the_deck(deck, code, parse, expected):
    (deck / "out.txt").write_text("1 2 3 4 5\n")
    (run,) = carry_out(script(code, deck=deck, parse=parse), asked([2.0]))
    assert run.output.tolist() == expected


@pytest.mark.parametrize("partial", [False, True])
def test_an_old_output_that_ends_early_is_not_kept_either(deck, partial):
    (deck / "out.txt").write_text("7.5 6.25 5.5")
    command = script("print('converged')", deck=deck, parse=checked("converged"))
    outcome = outcome_of(command, replace(SIGNATURE, partial=partial), [2, 1])
    assert "came with the deck" in outcome.message
    assert outcome.held is None
