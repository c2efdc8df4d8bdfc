"""Runs as PEST++ keeps them: a table of parameters and one of observations, with a row for each realisation."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.programs.pest.case import Case
from pymc_adaptcal.programs.pest.files import pyemu, reading, some

_ROUNDING = 1e-4
"""PEST++ writes six digits, and a tied value's ratio has the rounding of two."""


def as_ensembles(case: Case, adjustable: Array, outputs: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """With all the parameters, the fixed and tied ones too."""
    index = pd.RangeIndex(len(adjustable), name="real_name")
    parameters = pd.DataFrame(case.ties.expand(adjustable), index, case.ties.names)
    return parameters, pd.DataFrame(outputs, index, list(case.control.observations.index))


def as_runs(case: Case, params: Any, outputs: Any) -> tuple[Any, Any]:
    """For `add_runs`, from files, DataFrames or pyemu's ensembles. Other arguments are left as they are."""
    params = _table(params, case.ties.names)
    outputs = _table(outputs, case.control.observations.index)
    if not isinstance(params, pd.DataFrame):
        return params, outputs
    if not params.columns.isin(case.adjustable.index).any():
        raise ValueError(f"The first ensemble has no column for a parameter, such as {case.adjustable.index[0]}.")
    if isinstance(outputs, pd.DataFrame):
        if not (known := outputs.columns.isin(case.control.observations.index)).any():
            raise ValueError(f"The second ensemble has no column for an observation, such as {case.weighted.index[0]}.")
        # PEST++ drops a realisation from the observations if its run fails.
        if (ran := params.index.isin(outputs.index)).any():
            params = params[ran]
        outputs = outputs.loc[:, known]
    _check_ties(case, params)
    return params.loc[:, params.columns.isin(case.adjustable.index)], outputs


def _table(source: Any, names: Collection[str]) -> Any:
    """A CSV file's first column labels the rows, unless it is among `names`."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        with reading(path):
            if path.suffix.lower() in (".jcb", ".jco", ".bin"):
                source = pyemu().Matrix.from_binary(str(path)).to_dataframe()
            else:
                source = pd.read_csv(path, dtype={0: str}, float_precision="round_trip").dropna(how="all")
                if (first := source.columns[0]).strip().lower() not in names:
                    source = source.set_index(first)
                if source.empty:
                    raise ValueError(
                        "it needs a header and a row for each realisation, with commas between the values."
                    )
                source = source.astype(float)
    elif isinstance(source, pyemu().Ensemble):
        source = source.copy()
        if source.istransformed:
            source.back_transform()
        source = source._df
    if not isinstance(source, pd.DataFrame):
        return source
    source = source.rename(columns=lambda name: str(name).strip().lower())
    source = source.set_index("real_name") if "real_name" in source else source
    if isinstance(source.index, pd.RangeIndex) and source.index.name is None:
        return source
    return source.rename(index=lambda name: str(name).strip().lower())


def _check_ties(case: Case, params: pd.DataFrame) -> None:
    """A run with other values of the fixed and tied parameters is one of another model."""
    given = params.reindex(columns=case.ties.names).to_numpy(float)
    expected = case.ties.expand(params.reindex(columns=case.adjustable.index).to_numpy(float))
    if (differs := (np.abs(given - expected) > _ROUNDING * np.abs(expected)).any(axis=0)).any():
        raise ValueError(
            f"These runs are not of {case.control.path.name}, which fixes or ties "
            f"{some(np.array(case.ties.names)[differs])} at other values."
        )
