"""Tables on their way through Excel, R, Fortran and the libraries that write workbooks."""

import csv
import io
import os
import re
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from pymc_adaptcal.cli.sheets import Dialect, as_text, from_text, write_table
from pymc_adaptcal.store.store import Store
from tests.cli.tables import CLEAN, HEADER, OUTPUTS, outputs, pending
from tests.store.fakes import loop_of
from tests.store.studies import PLAIN


def written(columns, **dialect):
    write_table(file := io.BytesIO(), columns, Dialect(**dialect))
    return file.getvalue().decode()


def through_excel(text):
    return re.sub(r"[\d.]+e[+-]\d+", lambda number: f"{float(number[0]):.2E}", text)


def with_formula(path, formula, value, settings):
    book = openpyxl.Workbook()
    book.active.append(HEADER.split(","))
    book.active.append([0, 1, formula, 3])
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            text = re.sub(r"<v ?/>|<v></v>", f"<v>{value}</v>", old.read(name).decode())
            new.writestr(name, re.sub(r"<calcPr[^>]*>", settings, text))
    return path


@pytest.mark.parametrize("formula", ["=B2*2", ArrayFormula("C2:D2", "=B2*{2,3}")])
@pytest.mark.parametrize(
    "settings", ['fullCalcOnLoad="1"', 'fullCalcOnLoad="true"', 'calcMode="manual" calcOnSave="0"']
)
def test_the_zero_saved_for_an_uncomputed_formula_is_refused(adaptcal, simple, tmp_path, formula, settings):
    path = with_formula(tmp_path / "done.xlsx", formula, 0, f"<calcPr {settings}/>")
    assert "recalculate" in adaptcal("tell", simple, path, code=1).stderr
    assert outputs(simple) == [None] * 3


@pytest.mark.parametrize("settings", ["", '<calcPr calcId="191029"/>', '<calcPr fullCalcOnLoad="0"/>'])
@pytest.mark.parametrize("value", [0, 2])
def test_a_computed_formula_is_read(adaptcal, simple, tmp_path, settings, value):
    adaptcal("tell", simple, with_formula(tmp_path / "done.xlsx", f"=B2*{value}", value, settings))
    assert outputs(simple)[0] == [1, value, 3]


def test_numbers_are_written_so_that_excel_and_pandas_keep_their_digits():
    values = [-1.0604629123456789 * 10.0**power for power in range(-40, 40)]
    cells = written({"y": values}).split()[1:]
    assert list(map(float, cells)) == values
    assert [cell for cell, value in zip(cells, values, strict=True) if "e" in cell and 1e-9 <= -value < 1e30] == []
    np.testing.assert_allclose(pd.read_csv(io.StringIO(written({"y": values}))).y, values, rtol=1e-7)


def test_an_export_that_excel_has_saved_again_can_be_told(adaptcal, simple):
    Store(simple).tell(0, [1.0604629e-05, -1.0604629e-13, 1.0604629e35])
    table = through_excel(adaptcal("export", simple).stdout)
    assert "Told before: run 0" in adaptcal("tell", simple, "-", input=table).stderr
    assert (
        "different answer" in adaptcal("tell", simple, "-", input=table.replace("1.06E-13", "1.07E-13"), code=1).stderr
    )


@pytest.mark.parametrize(
    ("row", "warned"), [("1,2,3,1.06E-13", True), ("1.06E-05,2,3,", True), ("1.060463E-05,2e-7,3,1.060463E-13", False)]
)
def test_three_digits_get_a_warning(adaptcal, tmp_path, row, warned):
    store = pending(tmp_path / "runs.db", PLAIN, [1.0604629e-13])
    assert ("three digits" in adaptcal("tell", store, "-", input=f"{HEADER},a\n0,{row}\n").stderr) == warned


@pytest.mark.parametrize("written_with", ",;\t")
@pytest.mark.parametrize("read_with", ",;\t")
def test_no_separator_makes_a_formula_of_a_message(written_with, read_with):
    messages = [f"a{gap}{start}1+A1{gap}" for gap in ",;\t\n\r" for start in ("=", "+", "-", "@", " =", '"=')]
    text = written({"id": range(len(messages)), "message": messages}, separator=written_with)
    cells = [cell for row in csv.reader(io.StringIO(text), delimiter=read_with) for cell in row]
    assert [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))] == []
    assert [from_text(as_text(message, written_with)) for message in messages] == [
        message.replace("\r", "\n") for message in messages
    ]


def test_only_what_would_be_a_formula_gets_an_apostrophe():
    assert as_text("\t=x", ",") == "'\t'=x"
    assert as_text("k=-1 is outside [0, -2]; stopped", ",") == "k=-1 is outside [0, -2]; stopped"


def test_rows_without_their_last_empty_cells_are_read(adaptcal, mixed):
    table = pd.read_csv(io.StringIO(adaptcal("export", mixed).stdout), dtype=str)
    table.loc[4, ["flow[0]", "flow[1]"]] = ["5", "6"]
    adaptcal("tell", mixed, "-", input=re.sub(",+\n", "\n", table.to_csv(index=False)))
    assert outputs(mixed)[3:] == [None, [5, 6], None]


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (f"{HEADER},note\n0,1,2,3\n1,4,5,6,slow\n2\n", [[1, 2, 3], [4, 5, 6], None]),
        (f"{HEADER},note\n0,1,2,3", None),
        (f"{HEADER},note\n0,1,3,\n", None),
        (f"{HEADER},seconds\n0,1,3,60\n", None),
        (f"{HEADER},steps\n0,1,3,60\n1,4,5,6,70\n", None),
        (f"{HEADER}\n0,1,2\n", None),
    ],
)
def test_a_short_row_is_refused_if_a_number_may_be_cut_or_in_the_wrong_column(adaptcal, simple, table, expected):
    loop_of((replace(PLAIN, partial=True), None), store=simple)
    message = adaptcal("tell", simple, "-", input=table, code=int(not expected)).stderr
    assert outputs(simple) == (expected or [None] * 3)
    assert expected or "but the header names" in message


def test_the_names_that_r_gives_are_explained(adaptcal, simple):
    table = '"","id","y.0.","y.1.","y.2."\n"1",0,1,2,3\n'
    assert "check.names=FALSE" in adaptcal("tell", simple, "-", input=table, code=1).stderr


@pytest.mark.parametrize(
    ("cell", "value"),
    [("0.2500000-104", 0.25e-104), ("-.25+104", -0.25e104), ("2.5Q-04", 2.5e-4)]
    + [(cell, None) for cell in ("25-104", "0.25-10", "0.25-010", "0.25-1040", "*****")],
)
def test_fortran_s_numbers(adaptcal, simple, cell, value):
    adaptcal("tell", simple, "-", input=f"{HEADER}\n0,1,{cell},3\n", code=int(value is None))
    assert outputs(simple)[0] == (value and [1, value, 3])


@pytest.mark.parametrize("encoding", ["utf-8", "UTF8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_byte_order_marks_are_passed_over_also_in_joined_files(adaptcal, simple, encoding):
    content = (f'\ufeff"id"{CLEAN[2:]}' * 2).encode(encoding.removesuffix("-sig"))
    adaptcal("tell", simple, "-", "--encoding", encoding, input=content)
    assert outputs(simple) == OUTPUTS


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_a_pipe_gets_the_byte_order_mark(encoding):
    source, sink = os.pipe()
    with open(source, "rb") as pipe:
        with open(sink, "wb") as file:
            write_table(file, {"θ": [1]}, Dialect(encoding=encoding))
        assert pipe.read() == "θ\n1\n".encode(encoding)
