"""The commands that need no model."""

import csv
import io
import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import pymc_adaptcal as ac
from pymc_adaptcal.cli import main
from pymc_adaptcal.store.owner import ASKER
from tests.store.fakes import loop_of, run
from tests.store.studies import PLAIN, plain, unpacked
from tests.toy import python

LIGHT = [["status"], ["export"], ["tell", "-"], ["fail", "1"], ["cancel", "2"], ["stop"]]


def rows(text, **options):
    return list(csv.DictReader(io.StringIO(text), **options))


def test_version_and_usage(adaptcal):
    assert ac.__version__ in adaptcal("--version").stdout
    for options in (["--separator", ";;"], ["--encoding", "rot13"], ["--decimal", "'"]):
        assert options[0] in adaptcal("export", "runs.db", *options, code=2).stderr


@pytest.mark.parametrize("command", LIGHT, ids=lambda command: command[0])
def test_a_mistyped_path_creates_nothing(adaptcal, tmp_path, command):
    result = adaptcal(command[0], "new/runs.db", *command[1:], code=1)
    assert result.stdout == "" and "No such file" in result.stderr
    assert not list(tmp_path.iterdir())


def test_status_is_printed_in_a_code_page_that_lacks_a_letter(simple):
    ac.Store(simple).fail(0, "θ is négatif")
    result = CliRunner(charset="cp1252").invoke(main, ["status", str(simple)], catch_exceptions=False)
    assert r"\u03b8 is négatif" in result.stdout


def test_they_import_nothing_heavy(simple):
    code = f"""
from pymc_adaptcal.cli import main
for name, *more in {LIGHT}:
    main([name, sys.argv[1], *more], standalone_mode=False)
print([name for name in ("pymc", "scipy", "xarray", "pandas", "rich", "openpyxl") if name in sys.modules])
"""
    process = python(code, simple, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.communicate("id,y[0],y[1],y[2]\n0,1,2,3")[0].splitlines()[-1] == "[]"
    assert [each.status for each in ac.Store(simple).runs] == ["ok", "failed", "cancelled"]


def test_status(adaptcal, mixed):
    adaptcal("fail", mixed, 4, "mesh \x1b[2Jtangled\nat node 7")
    adaptcal("cancel", mixed, 3)
    text = adaptcal("status", mixed, color=True).stdout
    for part in ("3 ok, 1 failed, 1 pending, 1 cancelled", "flow coarse: 1 ok, 1 failed", r"1 x mesh \x1b[2Jtangled"):
        assert part in text
    (found,) = json.loads(adaptcal("status", mixed, "--json").stdout)["calibrations"]
    assert found["runs"] == {"ok": 3, "failed": 1, "timeout": 0, "pending": 1, "cancelled": 1}
    assert [found[key] for key in ("spent", "budget", "best_misfit", "kl_estimate", "assessed")] == [
        4.5,
        3.25,
        2,
        0.5,
        3,
    ]
    (found,) = json.loads(adaptcal("status", mixed, "--json", "--simulator", "pk").stdout)["calibrations"]
    assert (found["simulators"], found["spent"], found["failures"]) == (["pk"], 2, [])


def test_what_is_not_known_is_null(adaptcal, simple):
    assert json.loads(adaptcal("status", simple, "--json").stdout)["calibrations"][0]["kl_estimate"] is None


@pytest.mark.skipif(sys.platform != "linux", reason="counts the bytes that the process reads")
def test_status_does_not_read_the_outputs_of_5000_runs(adaptcal, tmp_path):
    path, size = tmp_path / "runs.db", 4000
    run(loop_of((replace(PLAIN, shape=(size,)), lambda a: np.ones(size)), store=path), 1)
    with closing(sqlite3.connect(path)) as db, db:
        columns = ["n" if row[1] == "id" else row[1] for row in db.execute("PRAGMA table_info(runs)")]
        db.execute(
            "WITH RECURSIVE ids(n) AS (SELECT 1 UNION SELECT n + 1 FROM ids WHERE n < 4999) "
            f"INSERT INTO runs SELECT {', '.join(columns)} FROM runs, ids"
        )
    before = psutil.Process().io_counters().read_chars
    assert "5000 ok" in adaptcal("status", path).stdout
    # A run's row shares one page of 4 kB with the start of its output, of 32 kB.
    assert psutil.Process().io_counters().read_chars - before < 0.15 * path.stat().st_size
    path.unlink()


def test_cancel_takes_all_its_runs_or_none(adaptcal, simple):
    adaptcal("fail", simple, 2)
    assert "Run 2 has already ended" in adaptcal("cancel", simple, 0, 2, code=1).stderr
    assert len(ac.Store(simple).pending) == 2


def test_stop_ends_a_loop_after_the_run_under_way(adaptcal, tmp_path):
    def stopping(a):
        if a == 2:
            adaptcal("stop", "runs.db")
        return plain(a)

    assert run(loop_of((PLAIN, stopping), store=tmp_path / "runs.db"), 9).tally == "2 ok"


@pytest.mark.parametrize(("separator", "decimal"), [",.", ";,", ",,"])
def test_numbers_keep_every_digit(adaptcal, simple, separator, decimal):
    ac.Store(simple).tell(0, values := [0.1 + 0.2, -5e-324, 1e150 / 3])
    text = adaptcal("export", simple, "--status", "ok", "--separator", separator, "--decimal", decimal).stdout
    (row,) = rows(text, delimiter=separator)
    assert [float(row[f"y[{i}]"].replace(decimal, ".")) for i in range(3)] == values
    assert row["y[0]"] == f"0{decimal}30000000000000004"


@pytest.mark.parametrize("text", ["=1+1", "+x", "-x", "@SUM(A1)", " =x", "007", "1/2", "1e5", "TRUE"])
def test_a_message_stays_text(adaptcal, simple, text):
    adaptcal("fail", simple, 0, "--", text)
    adaptcal("fail", simple, 1, '3 cells, "é"\r=bad')
    assert [row["message"] for row in rows(adaptcal("export", simple).stdout)] == [
        f"'{text}",
        '3 cells, "é"\n\'=bad',
        "",
    ]


def test_a_name_stays_text_and_comes_back(adaptcal, tmp_path):
    loop = loop_of((replace(PLAIN, name="=y", parameters={"@a": ()}, shape=()), None), store=tmp_path / "runs.db")
    loop.propose(loop.ledger.read(), 1, None, ASKER)
    text = adaptcal("export", "runs.db").stdout
    assert text.startswith("id,simulator,status,'@a,'=y,") and "\n0,'=y,pending,1.0,," in text
    adaptcal("tell", "runs.db", "-", input=text.replace("1.0,,", "1.0,-4,"))
    assert ac.Store("runs.db").runs[0].output == -4


@pytest.mark.parametrize("case", ["whole", "pointwise"])
def test_a_released_store(adaptcal, tmp_path, case):
    before = (store := unpacked(case, tmp_path)).read_bytes()
    assert "1 x the mesh tangled" in adaptcal("status", store).stdout
    table = rows(adaptcal("export", store).stdout)
    assert store.read_bytes() == before
    names = [name for name in table[0] if name.startswith("y")]
    table[-1] |= dict.fromkeys(names, "0.25")
    writer = csv.DictWriter(text := io.StringIO(), table[0])
    writer.writeheader()
    writer.writerows(table)
    adaptcal("tell", store, "-", input=text.getvalue())
    assert ac.Store(store).runs[-1].output.ravel().tolist() == [0.25] * (5 if case == "whole" else 1)


def test_ids_that_collide_need_the_simulator(adaptcal, tmp_path):
    store = unpacked("two", tmp_path)
    assert len(json.loads(adaptcal("status", store, "--json").stdout)["calibrations"]) == 2
    header = "id,w[0],w[1],w[2],w[3],w[4]"
    assert "--simulator" in adaptcal("tell", store, "-", input=f"{header}\n2,1,2,3,4,5", code=1).stderr
    assert "--simulator" in adaptcal("fail", store, 2, code=1).stderr
    adaptcal("tell", store, "-", "--simulator", "w", input=f"{header}\n2,1,2,3,4,5")
    adaptcal("tell", store, "-", input=f"{header},simulator\n3,1,2,3,4,5,w")
    adaptcal("cancel", store, 3, "--simulator", "y")
    assert [(each.simulator, each.id) for each in ac.Store(store).pending] == [("y", 2)]
