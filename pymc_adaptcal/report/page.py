"""A result as one HTML page, which needs no network and holds no script."""

import base64
import io
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import matplotlib.pyplot as plt
import numpy as np

from pymc_adaptcal.report import plots
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.report.schema import Result
from pymc_adaptcal.report.summary import summary
from pymc_adaptcal.wording import counted, reason

_DPI, _MAX_CAUSES, _MAX_RUNS, _MAX_INPUTS = 144, 20, 5, 12
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #22262a; background: #fff; max-width: 62em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { font-size: 1.2em; margin-top: 2em; border-bottom: 1px solid #d5d8dc }
h3 { font-size: 1em; margin-bottom: 0.3em }
table { border-collapse: collapse; margin: 0.5em 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: 0.2em 1.5em 0.2em 0 }
th[scope=row] { white-space: nowrap } th[scope=col] { border-bottom: 1px solid #d5d8dc }
.verdict { border-left: 6px solid; padding: 0.6em 1em } .verdict p { font-size: 1.2em; font-weight: 600; margin: 0 }
.doubted { border-color: #d1342f; background: #fcf1f0 } .qualified { border-color: #e0a010; background: #fdf8ea }
.trusted { border-color: #2a9d5c; background: #eff8f2 }
figure { margin: 1em 0; break-inside: avoid } img { max-width: 100%; height: auto }
pre { white-space: pre-wrap; background: #f4f5f6; padding: 0.6em; font-size: 0.85em }
.note, footer { color: #5c6269; font-size: 0.9em } footer { margin-top: 3em }
"""
# Each plot's heading, how to read it, and whether each simulator has its own.
_PLOTS = {
    "plot_fit": ("Fit to the data", "A pattern in the residuals is something that the model misses.", True),
    "plot_sensitivity": ("What the data determine", "How far each parameter was narrowed, and by which data.", False),
    "plot_design": ("Where the runs went", "The runs in their order, and the failures, over the posterior.", True),
    "plot_convergence": ("Convergence", "How the fit and the estimated error changed as runs were made.", False),
    "plot_validation": ("The emulator's errors", "Each run is predicted from the others.", True),
}


def page(idata: Any, title: str, footer: str) -> str:
    """The verdict, the parameters, the plots and the failures. The page is built as a tree, which escapes all text."""
    result = read_result(idata)
    found = summary(idata)
    root = Element("html", lang="en")
    head = SubElement(root, "head")
    body = SubElement(root, "body")
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": _POLICY})
    SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    _add(head, "title", title)
    _add(head, "style", _STYLE)

    _add(body, "h1", title)
    advice, *blocks = found._blocks()
    verdict = _add(body, "div", kind=f"verdict {found._grade}")
    _add(verdict, "p", found.verdict)
    _labelled(verdict, advice)
    for heading, rows in found._tables().items():
        _add(body, "h2", heading)
        _table(body, *rows)
    _add(body, "h2", "Checks")
    _labelled(body, [row for block in blocks for row in block])
    for name, (heading, note, each) in _PLOTS.items():
        _add(body, "h2", heading)
        _add(body, "p", note, "note")
        for simulator in result.simulators if each and len(result.simulators) > 1 else [None]:
            if simulator:
                _add(body, "h3", simulator)
            _figure(body, heading, getattr(plots, name), idata, {"simulator": simulator} if simulator else {})
    _add(body, "h2", "Failures")
    _failures(body, result)
    _add(body, "footer", footer)
    return f"<!DOCTYPE html>\n{tostring(root, 'unicode', method='html')}\n"


def _figure(parent: Element, heading: str, plot: Any, idata: Any, options: dict[str, Any]) -> None:
    before = set(plt.get_fignums())
    image = io.BytesIO()
    try:
        figure = plot(idata, **options).flat[0].figure
        figure.savefig(image, format="png", dpi=_DPI)
    except ValueError as error:  # Not every plot suits every result, and the verdict must still arrive.
        _add(parent, "p", f"This plot could not be drawn. {error}")
        return
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    SubElement(SubElement(parent, "figure"), "img", src=source, alt=heading, width=f"{96 * figure.get_figwidth():.0f}")


def _failures(parent: Element, result: Result) -> None:
    """The failed runs by the first line of their message, the commonest first."""
    causes = defaultdict(list)
    for name, design in result.designs.items():
        for row in np.flatnonzero(np.isin(design["status"], ["failed", "timeout"])):
            causes[name, reason(str(design["message"].values[row]))].append(row)
    if not causes:
        _add(parent, "p", "No run failed.")
    ranked = sorted(causes.items(), key=lambda cause: -len(cause[1]))
    for (name, line), rows in ranked[:_MAX_CAUSES]:
        runs = result.designs[name].isel(run=rows[:_MAX_RUNS])
        of = f" of {name}" * (len(result.designs) > 1)
        _add(parent, "h3", f"{counted(len(rows))}{of}: {line}")
        if (message := str(runs["message"].values[0])).strip() not in (line, ""):
            _add(parent, "pre", message)
        columns = {"Run": runs["run"].values} | {key: runs[key].values for key in ("level", "seed") if key in runs}
        inputs = dict(zip(runs["parameter"].values[:_MAX_INPUTS], runs["theta"].values.T, strict=False))
        cells = [*(list(map(str, c)) for c in columns.values()), *([f"{v:.4g}" for v in c] for c in inputs.values())]
        _table(parent, [*columns, *map(str, inputs)], *zip(*cells, strict=True))
        if len(rows) > _MAX_RUNS or runs.sizes["parameter"] > _MAX_INPUTS:
            _add(parent, "p", "The result's design group has the other runs and inputs.", "note")
    if rest := sum(len(rows) for _, rows in ranked[_MAX_CAUSES:]):
        _add(parent, "p", f"Other messages ended {rest} more. The result's design group has them all.")


def _labelled(parent: Element, rows: Iterable[tuple[str, str]]) -> None:
    table = SubElement(parent, "table")
    for label, text in rows:
        row = SubElement(table, "tr")
        _add(row, "th", label).set("scope", "row")
        _add(row, "td", text)


def _table(parent: Element, header: Sequence[str], *rows: Sequence[str]) -> None:
    table = SubElement(parent, "table")
    first = SubElement(table, "tr")
    for text in header:
        _add(first, "th", text).set("scope", "col")
    for cells in rows:
        row = SubElement(table, "tr")
        for text in cells:
            _add(row, "td", text)


def _add(parent: Element, tag: str, text: str = "", kind: str = "") -> Element:
    element = SubElement(parent, tag, {"class": kind} if kind else {})
    element.text = text
    return element
