"""Renew the manual's pictures and printed outputs: python benchmarks/doc_images.py [catchment.csv]

With the file, it draws only those of the catchment.
"""

import contextlib
import io
import os
import re
import runpy
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import nbclient
import nbformat
from PIL import Image

import pymc_adaptcal as ac

ROOT = Path(__file__).resolve().parents[1]


def demo_result():
    results, calibrate = [], ac.calibrate

    def keep(*args, **kwargs):
        results.append(calibrate(*args, **kwargs))
        return results[-1]

    with patch.object(ac, "calibrate", keep):
        runpy.run_path(str(ROOT / "examples" / "demo.py"))["main"]()
    return results[0]


def overview(idata):
    figure, (whole, close, fit) = plt.subplots(1, 3, figsize=(10, 3.1), width_ratios=[1, 1, 1.25], layout="constrained")
    ac.plot_design(idata, ax=[whole, close])
    ac.plot_fit(idata, ax=[fit, residuals := figure.add_axes((0, 0, 1, 1))])
    residuals.remove()
    count = idata["design"].sizes["run"]
    titles = {whole: f"{count} runs search the prior,", close: "gather at the posterior,", fit: "and fit the data."}
    for ax, title in titles.items():
        ax.set_title(title, loc="left", fontsize=12, fontweight="bold")
        ax.spines[["top", "right"]].set_visible(False)
    whole.get_legend().remove()
    close.set(ylabel="")
    close.legend(close.get_legend_handles_labels()[0][:1], ["posterior draws"], frameon=False, fontsize="small")
    fit.tick_params(labelbottom=True)
    fit.set(xlabel="time")
    fit.legend(frameon=False, fontsize="small")
    return figure


def save(figure, name, dpi):
    """With a palette, which takes a third of the space."""
    figure.savefig(buffer := io.BytesIO(), dpi=dpi)
    image = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    image.save(ROOT / "docs" / "images" / f"{name}.png", optimize=True)


def refreshed(name):
    """Runs a page's code, and writes what that prints into the page's `text` blocks. Returns its result."""
    page = ROOT / "docs" / name
    text = page.read_text(encoding="utf-8")
    scope = {"__name__": "page"}
    printed = io.StringIO()

    def renewed(block):
        if block[1] == "text":
            return f"```text\n{printed.getvalue()}```"
        printed.seek(printed.truncate(0))
        exec(block[2], scope)
        return block[0]

    scope["print"] = partial(print, file=printed)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = re.sub(r"^```(python|text)\n(.*?)^```", renewed, text, flags=re.DOTALL | re.MULTILINE)
    page.write_text(text, encoding="utf-8")
    return scope["idata"]


def tutorials():
    refreshed("index.md")
    idata = refreshed("tutorials/diode.md")
    for name in ("fit", "sensitivity"):
        save(getattr(ac, f"plot_{name}")(idata).flat[0].figure, f"tutorial-{name}", 80)
    path = ROOT / "docs" / "tutorials" / "slab.ipynb"
    os.environ.pop("MPLBACKEND", None)  # The kernel's own backend puts the plots in the notebook.
    nbformat.write(nbclient.execute(nbformat.read(path, 4), record_timing=False), path)


def catchment():
    with patch.object(plt, "show"):
        found = runpy.run_path(str(ROOT / "examples" / "catchment.py"), run_name="__main__")
    save(plt.gcf(), "catchment-forecast", 110)
    save(ac.plot_fit(found["idata"]).flat[0].figure, "catchment-fit", 110)


def main():
    tutorials()
    idata = demo_result()
    (ROOT / "docs" / "images").mkdir(exist_ok=True)
    save(overview(idata), "overview", 130)
    for name in ("design", "convergence", "fit", "validation", "sensitivity"):
        save(getattr(ac, f"plot_{name}")(idata).flat[0].figure, name, 80)


if __name__ == "__main__":
    catchment() if sys.argv[1:] else main()
