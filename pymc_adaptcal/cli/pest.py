"""What `adaptcal pest` does: from a control file to a result, its report and its ensembles."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pymc_adaptcal import __version__
from pymc_adaptcal.calibration import Calibration
from pymc_adaptcal.cli.sheets import as_text
from pymc_adaptcal.programs.pest.deck import RESULTS
from pymc_adaptcal.programs.pest.ensembles import as_ensembles
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.report.outputs import thinned
from pymc_adaptcal.report.page import page


def open_case(model: Any, stem: Path, seed: int | None) -> tuple[Calibration, Sequence[Path]]:
    """The calibration in the store `stem`.db, and the paths of its results."""
    store, *results = (stem.with_name(stem.name + suffix) for suffix in (".db", *RESULTS))
    control = model.program.case.control
    # Beside a store they are its own, from an earlier call.
    if taken := [path for path in results if path in control.tables or (path.exists() and not store.exists())]:
        raise ValueError(f"{taken[0]} exists, and would be overwritten. Give another name by --output.")
    return Calibration(model, store=store, random_seed=seed), results


def write_results(idata: Any, model: Any, paths: Sequence[Path], realisations: int) -> None:
    case = model.program.case
    own = read_result(idata).one(None)
    rows = thinned(np.arange(len(own.draws)), realisations)
    if "obs" in idata["posterior"]:
        outputs = idata["posterior"]["obs"].values.reshape(len(own.draws), -1)[rows]
    else:
        outputs = own.emulator.expand(own.component_draws[rows])
    result, report, *tables = paths
    with _replacing(result) as path:
        idata.to_netcdf(str(path))
    for target, table in zip(tables, as_ensembles(case, own.draws[rows], outputs), strict=True):
        with _replacing(target) as path:
            table.rename(columns=_header).to_csv(path)
    text = page(idata, f"Calibration report: {case.control.path.name}", f"Written by pymc_adaptcal {__version__}.")
    with _replacing(report) as path:
        path.write_bytes(text.encode(errors="replace"))


def _header(name: str) -> str:
    """pyemu matches a name as it is, so only one that a spreadsheet would run gets an apostrophe."""
    return as_text(name, ",") if re.search(r'(^|;)"*[=+@-]', name) else name


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """The old file stays whole until the new one is."""
    new = path.with_name(f".{path.name}.swp")
    try:
        yield new
        try:
            os.replace(new, path)
        except PermissionError as error:  # Windows replaces no file that is open.
            raise ValueError(
                f"{path} cannot be replaced. Close it and give the command again: no run is lost."
            ) from error
    finally:
        new.unlink(missing_ok=True)
