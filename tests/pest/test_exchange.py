"""Templates and instructions."""

import numpy as np
import pytest

from pymc_adaptcal.programs.pest.exchange import Instructions, Template, formatted
from pymc_adaptcal.programs.template import UnfitValueError


def written(folder, content, values, decimal=False):
    (folder / "a.tpl").write_bytes(content)
    Template.read(folder / "a.tpl").write(folder / "a.in", formatted(values, decimal))
    return (folder / "a.in").read_bytes().replace(b"\r\n", b"\n")


def read(folder, instructions, output):
    (folder / "a.ins").write_text(instructions)
    return Instructions.read(folder / "a.ins").values(output)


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


def test_an_unsupported_instruction_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"a\.ins.*tab instruction not supported"):
        read(tmp_path, "pif @\nl1 t10 !a!\n", "")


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
