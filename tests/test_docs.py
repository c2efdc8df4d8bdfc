"""The code in the README and the manual. `python` blocks run, page by page; `py` blocks are only compiled."""

import os
import re
import sys

import pytest

from tests.shell import ROOT, blocks, require, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PROGRAMS = {"diode.md": "ngspice"}
"""The program that a page's code needs."""


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "py")], ids=name)
def test_fragments_compile(page):
    assert all(compile(block, page.name, "exec") for block in blocks(page, "py"))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES[1:] if blocks(page, "python")], ids=name)
def test_examples_run(page, tmp_path):
    if page.name in PROGRAMS:
        require(PROGRAMS[page.name])
    if page.name == "pest.md":
        pytest.importorskip("pyemu", reason="needs pyemu, from the extra `pest`")
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    run(sys.executable, "page.py", cwd=tmp_path, env=os.environ | {"MPLBACKEND": "Agg"})


@pytest.mark.parametrize("page", ["README.md", "CHANGELOG.md"])
def test_links_lead_to_files(page):
    """mkdocs checks those within the manual."""
    links = re.findall(r"\]\((?!http)([^)#]+)", (ROOT / page).read_text(encoding="utf-8"))
    assert links and [link for link in links if not (ROOT / link).exists()] == []


@pytest.mark.slow
def test_the_notebook_runs_and_finds_the_truth(tmp_path):
    nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")
    notebook = nbformat.read(ROOT / "docs" / "tutorials" / "slab.ipynb", 4)
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    checks = """
assert report.trusted and report.figures["kl_measured"] < 0.1
for draws, true in [*((idata["posterior"][name], value) for name, value in truth.items()), (peak, true_peak)]:
    assert abs(draws.mean() - true) < 3 * draws.std()
"""
    notebook.cells.append(nbformat.v4.new_code_cell(checks))
    nbclient.execute(notebook, cwd=tmp_path)


@pytest.mark.slow
def test_the_tables_are_those_that_were_measured():
    script = """
import json
from figures import RECORD, ROOT, TABLES, markdown, with_table

for name, known in json.loads(RECORD.read_text(encoding="utf-8")).items():
    page = (ROOT / TABLES[name].page).read_text(encoding="utf-8")
    print(name, with_table(page, name, markdown(TABLES[name], known)) == page)
"""
    printed = run(sys.executable, "-c", script, cwd=ROOT / "benchmarks")
    assert "headline True" in printed and "False" not in printed


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_readme_example_runs_where_the_package_is_installed(source, tmp_path):
    uv = pytest.importorskip("uv").find_uv_bin()
    if source == "wheel":
        run(uv, "build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path, ROOT)
        (requirement,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"pymc-adaptcal @ git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs a git checkout")
    site = tmp_path / "installed"
    run(uv, "pip", "install", "--python", sys.executable, "--no-deps", "--target", site, requirement)
    script = blocks(PAGES[0], "python")[0] + "\nprint(ac.__file__, float(idata['posterior']['k'].mean()))"
    (tmp_path / "first.py").write_text(script, encoding="utf-8")
    printed = run(sys.executable, "first.py", cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    home, mean = printed.split()[-2:]
    # The data are made with k = 0.7, and the posterior's sd is 0.02.
    assert home.startswith(str(site)) and float(mean) == pytest.approx(0.7, abs=0.06)
