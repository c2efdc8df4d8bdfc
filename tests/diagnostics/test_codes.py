import re
from pathlib import Path

import pytest

from pymc_adaptcal.diagnostics.codes import DOUBTS, REMARKS, Doubt, in_order

ROOT = Path(__file__).parents[2]


def test_the_manual_has_the_same_tables():
    parts = (ROOT / "docs/reference/diagnostics.md").read_text(encoding="utf-8").split("## Remarks")
    tables = [re.findall(r"^\| `(\w+)` \| (.*) \|$", part, re.MULTILINE) for part in parts]
    assert tables == [list(DOUBTS.items()), list(REMARKS.items())]


def test_every_code_is_raised_somewhere():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "pymc_adaptcal").rglob("*.py"))
    assert set(re.findall(r'Doubt\(\s*"(\w+)"', source)) == {*DOUBTS, *REMARKS}


def test_an_unknown_code_is_refused():
    with pytest.raises(ValueError, match="neither table"):
        Doubt("typo", "", "")


def test_what_more_runs_cannot_settle_comes_first():
    ordered = in_order(Doubt(code, "", "") for code in ("sampler", "unresolved", "misfit"))
    assert [doubt.code for doubt in ordered] == ["misfit", "unresolved", "sampler"]
