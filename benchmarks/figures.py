"""Measure the tables of the README and the manual, and write them there.

    make figures                                  # every table
    make figures ARGS="headline distances --ours" # two of them, without the other tools

Each trial is kept in results/ under this release's number, so the command resumes. A cell that cannot be measured here,
for want of its data or of another tool, keeps its value from figures.json. That file says which release each is from.
"""

import argparse
import json
import logging
import re
import time
import warnings
from functools import cache, partial
from pathlib import Path

import made_up
import yardstick
from figure_tables import PARAMETERS, TABLES
from threadpoolctl import threadpool_limits

import pymc_adaptcal as ac

ROOT = Path(__file__).resolve().parents[1]
RECORD = ROOT / "benchmarks" / "figures.json"
RELEASE = ac.__version__.rpartition(".")[0]
TRIALS = yardstick.RESULTS / f"trials-{RELEASE}"


class Unavailable(Exception):
    pass


@cache
def problems(data):
    return made_up.problems() | (yardstick.load(data, ["bruno"]) if data.is_dir() else {})


def trial(options, study, *arguments, on_problem=False):
    """What a study returns for these arguments. If it is `on_problem`, the first is a problem's name."""
    name = "-".join(map(str, [study.__module__, study.__name__, *arguments]))
    if options.problems and not (on_problem and arguments[0] in options.problems):
        raise Unavailable
    if not (path := TRIALS / f"{name}.json").exists():
        if on_problem and arguments[0] not in problems(options.data):
            raise Unavailable(f"its data are not in {options.data}")
        if on_problem:
            arguments = problems(options.data)[arguments[0]], *arguments[1:]
        start = time.process_time()
        found = json.dumps(study(*arguments))
        path.write_text(found)
        print(f"{name}: {found} ({time.process_time() - start:.0f} CPU s)", flush=True)
    return json.loads(path.read_text())


def markdown(table, known):
    """`known` holds each cell's text, and for ours its release."""
    columns = list(dict.fromkeys(column for cells in table.rows.values() for column in cells))
    releases = sorted({cell["release"] for row in known.values() for cell in row.values() if "release" in cell})

    def text(cell):
        older = cell.get("release") in releases[:-1]
        return cell["text"] + (f" (release {cell['release']})" if older else "")

    rows = [[table.corner, *columns], ["---"] * (1 + len(columns))]
    for row in table.rows:
        rows.append([row, *(text(known.get(row, {}).get(column, {"text": "not run"})) for column in columns)])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join(lines + [f"\nMeasured on release {release}." for release in releases[-1:]])


def with_table(page, name, table):
    """The page's text, with the table between its marks."""
    marks = re.compile(rf"(<!-- make figures: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    if not marks.search(page):
        raise ValueError(f"The page has no place for the table {name!r}.")
    return marks.sub(lambda found: f"{found[1]}\n{table}\n\n{found[2]}", page)


def measure(name, options):
    table = TABLES[name]
    record = json.loads(RECORD.read_text(encoding="utf-8"))
    known = record.setdefault(name, {})
    for row, cells in table.rows.items():
        for column, cell in cells.items():
            if options.whose not in (None, "ours" if cell.ours else "others"):
                continue
            try:
                text = cell.measure(partial(trial, options))
            except (Unavailable, ModuleNotFoundError) as reason:
                if reason.args:
                    print(f"Keeping {row}, {column}: {reason}.")
                continue
            known.setdefault(row, {})[column] = {"text": text} | ({"release": RELEASE} if cell.ours else {})
    RECORD.write_text(json.dumps(record, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    page = ROOT / table.page
    page.write_text(with_table(page.read_text(encoding="utf-8"), name, markdown(table, known)), encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", default=list(TABLES), help=f"of {', '.join(TABLES)}")
    parser.add_argument("--ours", dest="whose", action="store_const", const="ours", help="only this package's cells")
    parser.add_argument("--others", dest="whose", action="store_const", const="others", help="only the other tools'")
    parser.add_argument("--problems", nargs="+", choices=PARAMETERS, help="only the cells of these problems")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "yardstick", help="the real problems")
    parser.add_argument("--again", action="store_true", help="forget the trials so far, as after a change to the code")
    options = parser.parse_args()
    if unknown := set(options.tables) - TABLES.keys():
        parser.error(f"There is no table {unknown.pop()!r}.")
    TRIALS.mkdir(exist_ok=True)
    for path in TRIALS.glob("*.json") if options.again else ():
        path.unlink()
    for name in options.tables:
        measure(name, options)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable()
    with threadpool_limits(1):
        main()
