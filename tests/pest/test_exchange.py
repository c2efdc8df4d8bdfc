"""Templates and instructions."""

import numpy as np
import pytest

from pymc_adaptcal.programs.pest.exchange import Template, formatted
from pymc_adaptcal.programs.pest.instructions import Instructions
from pymc_adaptcal.programs.template import UnfitValueError


def written(folder, content, values, decimal=False):
    (folder / "a.tpl").write_bytes(content)
    Template.read(folder / "a.tpl").write(folder / "a.in", formatted(values, decimal))
    return (folder / "a.in").read_bytes().replace(b"\r\n", b"\n")


def read(folder, instructions, output, delimiters=""):
    (folder / "a.ins").write_bytes(instructions.encode())
    return Instructions.read(folder / "a.ins", delimiters).values(output.encode())


@pytest.mark.parametrize("width", [5, 8, 10, 12, 15, 16, 24])
@pytest.mark.parametrize("number", [1090.5912345, -0.0123456789, 2.5])
def test_a_number_fills_its_space_with_up_to_seven_digits(width, number, tmp_path):
    line = written(tmp_path, b"ptf ~\nx~" + b"a".center(width - 2) + b"~y\n", {"a": number})
    assert len(line) == width + 3
    digits = min(7, width - (3 if number < 0 else 1))
    assert float(line[1:-2]) == float(f"{number:.{digits}g}")


def test_extreme_numbers_and_decimals(tmp_path):
    assert written(tmp_path, b"ptf ~\n~a     ~\n", {"a": 1.23456e-9}) == b"1.235E-9\n"
    assert written(tmp_path, b"ptf ~\n~a               ~\n", {"a": 1.23456e-5}, True) == b"      0.0000123456\n"
    with pytest.raises(UnfitValueError, match="does not fit"):
        written(tmp_path, b"ptf ~\n~a ~\n", {"a": -1.5e-9})


def test_other_text_keeps_its_bytes(tmp_path):
    assert (
        written(tmp_path, b"ptf $\r\n\xb0C {{ a }}\r\n$A $ \xc2\xb5\r\n", {"a": 2.5})
        == b"\xb0C {{ a }}\n 2.5 \xc2\xb5\n"
    )


def test_a_marker_without_a_partner_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 3 has an odd number of markers"):
        written(tmp_path, b"ptf ~\n~a ~\n~a\n", {"a": 1})


def test_what_pyemu_alone_would_misread(tmp_path):
    instructions = "pif @\n@T = 1.0D+02@ !a!\n\n& !b!\nl1 (c)6:8 (d)12:30\nl1 [e]2:4\n"
    output = "t = 1.0D+01 0 0\nx\ty\tT = 1.0D+02 1.5D-01\t7\n  1234.5    4.5\n98765\n"
    assert read(tmp_path, instructions, output) == {"a": 0.15, "b": 7, "c": 1234.5, "d": 4.5, "e": 876}


@pytest.mark.parametrize(
    ("instructions", "output", "expected"),
    [
        ("@Head@ !a!", "HEAD 1\nHead 2\n", 2),
        ("@STEP@ @strain@\nl1 @=@ !a!", "STEP stress\nx = 1\nSTEP strain\nx = 2", 2),
        ("l1 @=@ !a! @%@", "WATER=21.5%\n", 21.5),
        ("l1 !a! @-@", "1.5E-03 - 2\n", 1.5e-3),
        ("l1 !dum! @=@ !a!", "x=1 y=2\n", 2),
        ("L1 !DUM! W W !A!", " 2020-01-01 7,8\r\n", 8),
        ("l1 t8 @=@ !a!", "A = 1, A = 2\n", 2),
        ("l1 [a]3:30", "x -4.5\r\n", -4.5),
        ("l1 [a]7:10", "µg/L 12.5 \n", 12.5),
        ("l1 [a]8:14", "1.0D+002.0D+01\n", 20),
        ("l1 !a!", " 0.25-100\n", 0.25e-100),
        ("l1 (a)4:6", "1.5-2.5\n", -2.5),
        ("l2 !a!", "10%\r20%\r\n3\n", 3),
    ],
)
def test_instructions_mean_what_the_manual_says(instructions, output, expected, tmp_path):
    assert read(tmp_path, f"pif @\n{instructions}\n".replace("\n", "\r\n"), output) == {"a": expected}


def test_further_delimiters(tmp_path):
    assert read(tmp_path, "pif @\nl1 w !a! !b!", "1;2;3 4 5\n", ";") == {"a": 2, "b": 3}


@pytest.mark.parametrize(
    ("instructions", "message"),
    [
        ("l1 x10 !a!", r"a\.ins.*'x10' is no instruction"),
        ("l1 @x !a!", "marker is not closed"),
        ("@CONVERGED@ !a!", "ends after 1 lines.*CONVERGED"),
        ("l1 w w w !a!", r"Line 1 lacks a number for !a!.*\*\*\*"),
        ("l1 w w !a! @=@", "lacks the marker '='"),
        ("l1 (a)30:40", "lacks a number"),
    ],
)
def test_a_fault_in_instructions_or_output_is_named(instructions, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f"pif @\n{instructions}\n", "not converged 1 ***\n")


def test_values_equal_pyemus(tmp_path, pyemu):
    rng = np.random.default_rng(0)
    values = dict(zip("abc", rng.normal(size=3) * 10.0 ** rng.integers(-9, 9, 3), strict=True))
    ours = written(tmp_path, b"ptf ~\nx ~a              ~,~   b                ~ y\n~c              ~\n", values)
    pyemu.pst_utils.write_to_template(values, str(tmp_path / "a.tpl"), str(tmp_path / "theirs.in"))
    assert ours.decode() == (tmp_path / "theirs.in").read_text()
    found = read(tmp_path, "pif @\nl1 w !a! @,@ !b!\nl1 (c)1:16\n", ours.decode().replace("\n", "  \n"))
    (tmp_path / "theirs.in").write_text(ours.decode().replace("\n", "  \n"))
    theirs = pyemu.pst_utils.InstructionFile(str(tmp_path / "a.ins")).read_output_file(str(tmp_path / "theirs.in"))
    assert found == theirs["obsval"].to_dict() == pytest.approx(values, rel=1e-6)
