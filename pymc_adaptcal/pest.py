"""`from_pest`: a PEST control file as a PyMC model."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_adaptcal.model.pest import pest_model
from pymc_adaptcal.programs.pest.case import Case
from pymc_adaptcal.programs.pest.files import located, pyemu, some
from pymc_adaptcal.programs.pest.prior import prior_of
from pymc_adaptcal.programs.pest.program import PestCommand
from pymc_adaptcal.progress import say
from pymc_adaptcal.wording import counted


def from_pest(
    path: str | os.PathLike[str],
    *,
    parcov: Any = None,
    command: str | Sequence[str] | None = None,
    workdir: str | os.PathLike[str] | None = None,
    keep: str | None = None,
) -> Any:
    """The PyMC model of a PEST control file, to give to `calibrate`. It needs the extra `pest`.

    The prior is Gaussian about the initial values, in log₁₀ where transformed, and cut off at the bounds, which are
    four standard deviations apart. A weight is one over the noise's standard deviation. Each run gets a copy of the
    control file's folder. The model's files are needed only for runs.

    Parameters
    ----------
    path : path
        The control file, in either format.
    parcov : path, pyemu.Cov, DataFrame or False, optional
        The prior covariance, in place of the control file's `parcov` or its bounds: a .cov, .mat, .jcb, .csv or .unc
        file. False takes the bounds.
    command : str or list of str, optional
        The command line that runs the model, in place of the control file's, or several to run in turn.
    workdir, keep : optional
        Where the runs' folders go, and which of them stay, as for `Command`.

    Returns
    -------
    pymc.Model
        `par`, along `parnme`, is the adjustable parameters in their own units. `obs`, along `obsnme`, is every
        simulated value, and `forecasts` those that the file names as such. The model's attribute `program` is the
        simulator's `fn`, for a model of your own.

    Raises
    ------
    ValueError
        If the file is faulty, or uses something that is not supported.

    Examples
    --------
    >>> idata = ac.calibrate(300, model=ac.from_pest("case.pst"), workers=8, store="case.db")
    """
    case = Case(path)
    source = _parcov(case, parcov)
    model = pest_model(PestCommand(case, command, workdir, keep), prior_of(case, source), _named_file(case, "obscov"))
    equations = int((case.control.equations["weight"] != 0).sum())
    origin = "the bounds" if source is None else source.name if isinstance(source, Path) else "parcov"
    informed = f" and {counted(equations, 'equation')} at the weights given" * bool(equations)
    say(
        f"Read {case.control.path.name}: {counted(len(case.adjustable), 'adjustable parameter')} and "
        f"{counted(len(case.weighted), 'weighted observation')}. The prior's widths come from {origin}{informed}."
    )
    if len(limits := case.weighted.query("low < high")):
        say(f"Taken as limits, and not as measurements: {len(limits):,} in {some(limits['obgnme'].unique())}.")
    say(f"Ignored, since they steer PEST's own solvers: {', '.join(case.ignored)}.")
    return model


def _parcov(case: Case, parcov: Any) -> Any:
    if parcov is None:
        return _named_file(case, "parcov")
    if parcov is False:
        return None
    if isinstance(parcov, pd.DataFrame | pyemu().Matrix):
        return parcov
    if not isinstance(parcov, str | os.PathLike):
        raise TypeError(f"parcov must be a path, a pyemu.Cov, a DataFrame or False, not {type(parcov).__name__}.")
    for path in (Path(parcov).expanduser(), located(case.folder, os.fspath(parcov))):
        if path.is_file():
            return path
    raise FileNotFoundError(f"parcov is {parcov}, which is neither here nor beside the control file.")


def _named_file(case: Case, option: str) -> Path | None:
    if (name := case.option(option)) is None:
        return None
    if not (path := located(case.folder, name)).is_file():
        raise case.fault(
            f"Its {option}, {path}, does not exist.{' To do without, give parcov=False.' * (option == 'parcov')}"
        )
    return path
