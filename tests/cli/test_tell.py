"""`adaptcal tell`, on tables as people save them."""

import datetime
import io
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pymc_adaptcal.cli.sheets import MAX_BYTES, MAX_CELLS, MAX_ROWS
from pymc_adaptcal.spec.signature import Part, Signature
from pymc_adaptcal.store.store import Store
from tests.cli.tables import CLEAN, HEADER, OUTPUTS, outputs, pending
from tests.store.fakes import loop_of
from tests.store.studies import PLAIN, plain

ROWS = [HEADER.split(","), [0, *OUTPUTS[0]], [1, *OUTPUTS[1]]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()  # Its first sheet stays empty.
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig").replace(b"\n", b"\r\n"),
        CLEAN.replace("\n", "\r"),
        "\n,,,\n" + CLEAN.replace("\n", "\n,,,\n").rstrip(),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("3e-07", "+3.0D-07").replace("\n1,", "\n1.0,"),
        CLEAN + CLEAN,
        'note,y[2],"y[1]",y[0],id,a,seconds\n"a,\nb",7,0,"1234.5",1,2,long\n,3e-7,-2,1.5,0,,\n,NA,,,2,3,',
    ],
)
def test_forms_that_need_no_option(adaptcal, simple, content):
    assert adaptcal("tell", simple, "-", input=content).stdout == ""
    assert outputs(simple) == OUTPUTS


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (CLEAN.replace(",", ";").replace(".", ","), ["--separator", ";", "--decimal", ","]),
        (CLEAN.replace(",", "\t").encode("utf-16"), ["--encoding", "utf-16", "--separator", "tab"]),
        (CLEAN.replace("\n", ",é\n").encode("cp1252"), ["--encoding", "cp1252"]),
        (f"Runs of May\n{CLEAN}", ["--skip", "1"]),
    ],
)
def test_each_refusal_names_the_option_that_reads_the_file(adaptcal, simple, content, options):
    for given in range(0, len(options), 2):
        assert options[given] in adaptcal("tell", simple, "-", *options[:given], input=content, code=1).stderr
    adaptcal("tell", simple, "-", *options, input=content)
    assert outputs(simple) == OUTPUTS


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("9,1,2,3", "never asked for a run 9"),
        ("2.5,1,2,3", "not a run's number"),
        ("2.000,1,2,3", "not a run's number"),
        (",1,2,3", "no id"),
        ("2,1,,3", "'y[1]' is empty"),
        ("2,1,2", "3 cells"),
        ("2,1,5,2,", "5 cells"),
        ('2,"1,234",2,3', "--decimal ','"),
        ("2,1_000,2,3", "not a number"),
        ("2,−1,2,3", r"'\u2212', which is not ASCII"),
        ("2,12%,2,3", "not a number"),
        ("2,#DIV/0!,2,3", "not a number"),
        ('2,"1,2,3', "not valid CSV"),
        ("0,1,2,3", "another answer in line 2"),
    ],
)
def test_one_bad_row_changes_nothing(adaptcal, simple, row, cause):
    before = simple.read_bytes()
    message = adaptcal("tell", simple, "-", input=f"{CLEAN}\n{row}\n", code=1).stderr
    assert "Line 5" in message and cause in message
    assert simple.read_bytes() == before


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (CLEAN.upper(), "case-sensitive"),
        ("id,y[0],y[1]\n0,1,2", "['y[2]']"),
        (f"{HEADER},y[0]\n0,1,2,3,4", "2 columns 'y[0]'"),
    ],
)
def test_a_bad_header(adaptcal, simple, content, cause):
    assert cause in adaptcal("tell", simple, "-", input=content, code=1).stderr


def test_a_blank_row_stays_pending_and_nan_is_a_failure(adaptcal, simple):
    message = adaptcal("tell", simple, "-", input=f"{HEADER},seconds\n0,,,,\n1,1,nan,3,5\n2,1,2,3,60").stderr
    assert [run.status for run in Store(simple).runs] == ["pending", "failed", "ok"]
    assert "Run 1 failed" in message and "no outputs in the table: run 0" in message
    assert Store(simple).status()[0].seconds == 65


def test_a_resaved_answer_may_come_again_but_no_other(adaptcal, simple):
    Store(simple).tell(2, [1 / 3, 1.04, 2])
    assert "Told before: run 2" in adaptcal("tell", simple, "-", input=f"{HEADER}\n2,0.333333,1.04,2").stderr
    message = adaptcal("tell", simple, "-", input=f"{CLEAN}2,0.333333,1,2", code=1).stderr
    assert "Line 4" in message and "different answer" in message
    assert outputs(simple) == [None, None, [1 / 3, 1.04, 2]]


@pytest.mark.parametrize(
    ("given", "rounded"),
    [("12345.68", 1), ("12346", 1), ("12300", 1), ("1.2E+04", 1), ("12345.6787109375", 1)]
    + [(given, 0) for given in ("12345.66", "12345", "10000", "12.346", "inf")],
)
def test_repeated_inputs_may_differ_only_by_rounding(adaptcal, tmp_path, given, rounded):
    store, table = pending(tmp_path / "runs.db", PLAIN, [12345.678901]), f"{HEADER},a\n0,1,2,3,{given}"
    message = adaptcal("tell", store, "-", input=table, code=1 - rounded).stderr
    assert rounded or ("more than rounding" in message and "12345.678901" in message and Store(store).pending)
    adaptcal("tell", store, "-", "--ignore-inputs", input=table)
    assert outputs(store) == [[1, 2, 3]]


def test_an_export_can_be_filled_in_for_every_kind_of_run(adaptcal, mixed):
    table = pd.read_csv(io.StringIO(adaptcal("export", mixed, "--jacobians").stdout)).set_index("id")
    assert table.loc[0, ["dflow[0]/da", "dflow[1]/da"]].tolist() == [1, 2]
    table.loc[3, ["flow[0]", "flow[1]", "dflow[0]/da", "dflow[1]/da"]] = [1, 2, 3, 4]
    table.loc[4, ["flow[0]", "flow[1]"]] = [5, 6]
    table.loc[5, ["pk_c[1]", "pk_t"]] = [7, 8]
    for column, row, wrong in [("seed", 5, 106), ("dose", 5, 10), ("level", 4, "fine"), ("simulator", 4, "pk")]:
        changed = table.copy()
        changed.loc[row, column] = wrong
        assert f"Line {row + 2}" in adaptcal("tell", mixed, "-", input=changed.to_csv(), code=1).stderr
    adaptcal("tell", mixed, "-", input=table[::-1].to_csv())
    fine, coarse, member = Store(mixed).runs[3:]
    assert (fine.output.tolist(), fine.jacobian.tolist()) == ([1, 2], [[3], [4]])
    assert (coarse.output.tolist(), coarse.jacobian) == ([5, 6], None)
    np.testing.assert_array_equal(member.output, [np.nan, 7, 8])


def test_a_jacobian_is_whole_or_missed_aloud(adaptcal, mixed):
    half = "id,flow[0],flow[1],dflow[0]/da\n3,1,2,3"
    assert "dflow[1]/da" in adaptcal("tell", mixed, "-", input=half, code=1).stderr
    assert "No Jacobian came with run 3" in adaptcal("tell", mixed, "-", input="id,flow[0],flow[1]\n3,1,2").stderr


def test_named_matrices_and_their_derivatives_keep_their_order(adaptcal, tmp_path):
    signature = Signature("y", {"b": (2,)}, (5,), outputs={"m": Part((2, 2)), "s": Part(())}, jacobian=True)
    store = pending(tmp_path / "runs.db", signature, [1.0, 2.0])
    cells = {"y_m[0,0]": 1, "y_m[0,1]": 2, "y_m[1,0]": 3, "y_m[1,1]": 4, "y_s": 5}
    slopes = {f"d{name}/db[{j}]": 10 * value + j for j in (1, 0) for name, value in cells.items()}
    adaptcal("tell", store, "-", input=pd.DataFrame([slopes | cells | {"id": 0}]).to_csv())
    (run,) = Store(store).runs
    assert run.output.tolist() == [1, 2, 3, 4, 5]
    assert run.jacobian.tolist() == [[10 * i, 10 * i + 1] for i in range(1, 6)]


def test_a_site_is_an_input(adaptcal, tmp_path):
    signature = replace(PLAIN, x=np.array([0.5, 1.5, 2.5]), pointwise=True)
    store = pending(tmp_path / "runs.db", signature, [1.0], [1.5])
    assert "'x' is 2.5" in adaptcal("tell", store, "-", input="id,x,y\n0,2.5,9", code=1).stderr
    adaptcal("tell", store, "-", input="id,x,y\n0,1.5,9")
    assert outputs(store) == [9]


def test_a_workbook(adaptcal, simple, tmp_path):
    path = workbook(tmp_path / "done.XLSX", notes=[["May"]], runs=[[], *ROWS[:2], ["1", "1234.5", 0, 7], [2]])
    assert "--sheet" in adaptcal("tell", simple, path, code=1).stderr
    assert "no sheet 'run'" in adaptcal("tell", simple, path, "--sheet", "run", code=1).stderr
    adaptcal("tell", simple, path, "--sheet", "runs")
    assert outputs(simple) == OUTPUTS
    assert "Told before" in adaptcal("tell", simple, workbook(path, runs=ROWS), "--decimal", ",").stderr
    path.write_bytes(path.read_bytes()[:-50])
    assert "damaged" in adaptcal("tell", simple, path, code=1).stderr


@pytest.mark.parametrize("cell", ["=1+1", True, datetime.date(2024, 5, 1), "#N/A"])
def test_a_cell_without_a_number_is_no_gap(adaptcal, tmp_path, cell):
    store = pending(tmp_path / "runs.db", replace(PLAIN, partial=True), [1.0])
    path = workbook(tmp_path / "done.xlsx", runs=[ROWS[0], [0, 1, cell, 3]])
    assert "Row 2: 'y[1]' is" in adaptcal("tell", store, path, code=1).stderr


def padded(path, rows):
    """A workbook whose sheet is given as XML."""
    with (
        zipfile.ZipFile(workbook(io.BytesIO())) as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, True, 1) as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))


def sparse(path):
    with path.open("wb") as file:
        file.truncate(20 * MAX_BYTES)


@pytest.mark.parametrize(
    ("name", "write", "limit"),
    [
        ("a.csv", sparse, f"{MAX_BYTES:,} bytes"),
        ("a.csv", lambda path: path.write_text("1," * 4 * MAX_CELLS), f"{MAX_CELLS:,} cells"),
        ("a.csv", lambda path: path.write_text("1\n" * 10 * MAX_ROWS), f"{MAX_ROWS:,} rows"),
        ("a.xlsx", lambda path: padded(path, b"<row/>" * (MAX_BYTES // 6)), "when unpacked"),
        ("a.xlsx", lambda path: padded(path, b'<row><c r="XFD1"/></row>' * 1000), f"{MAX_CELLS:,} cells"),
    ],
)
def test_a_table_past_the_limits_is_refused_in_little_memory(adaptcal, tmp_path, name, write, limit):
    loop_of((PLAIN, plain), store=tmp_path / "runs.db")
    write(tmp_path / name)
    tracemalloc.start()
    try:
        assert limit in adaptcal("tell", "runs.db", name, code=1).stderr
        assert tracemalloc.get_traced_memory()[1] < 2 * MAX_BYTES
    finally:
        tracemalloc.stop()
