"""Runs as PEST++ keeps them: a table of parameters and one of observations, with a row for each realisation."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.programs.pest.case import Case
from pymc_adaptcal.programs.pest.files import BINARY, pyemu, reading, some
from pymc_adaptcal.store.database import is_store

_ROUNDING = 1e-4
"""PEST++ writes six digits, and a tied value's ratio has the rounding of two."""
_OF_ITERATION = re.compile(r"(.+)\.(\d+)\.(?:par|obs)\.\w+")


def as_ensembles(case: Case, adjustable: Array, outputs: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """With all the parameters, the fixed and tied ones too."""
    index = pd.RangeIndex(len(adjustable), name="real_name")
    parameters = pd.DataFrame(case.ties.expand(adjustable), index, case.ties.names)
    return parameters, pd.DataFrame(outputs, index, list(case.control.observations.index))


def as_runs(case: Case, params: Any, outputs: Any) -> tuple[Any, Any]:
    """For `add_runs`, from files, DataFrames or pyemu's ensembles. Other arguments are left as they are."""
    if isinstance(outputs, str | os.PathLike):
        _check_files(Path(params) if isinstance(params, str | os.PathLike) else None, Path(outputs).expanduser())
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


def _check_files(params: Path | None, outputs: Path) -> None:
    """These look like runs, and have the same realisations' names, so only the files' names can tell."""
    name = outputs.name.lower()
    if "obs+noise" in name:
        raise ValueError(f"{outputs.name} holds the data with noise, and no runs. Give an iteration's case.N.obs.csv.")
    store = outputs.with_name(f"{outputs.name[: -len('.obs.csv')]}.db")
    if name.endswith(".obs.csv") and store.is_file() and is_store(store):
        raise ValueError(f"{outputs.name} holds the emulator's values, and no runs. Those are in {store.name}.")
    first, second = (_OF_ITERATION.fullmatch(path.name.lower()) if path else None for path in (params, outputs))
    if first and second and first[1] == second[1] and int(first[2]) != int(second[2]):
        raise ValueError(f"{first[0]} and {second[0]} are of different iterations. Give each iteration's own pair.")


def _table(source: Any, names: Collection[str]) -> Any:
    """An ensemble as a DataFrame whose labels are in lower case. Anything else stays as it is."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        with reading(path):
            if path.suffix.lower() in BINARY:
                source = pyemu().Matrix.from_binary(str(path)).to_dataframe()
            else:
                source = _from_csv(path, names)
    elif isinstance(source, pyemu().Ensemble):
        source = source.copy()
        if source.istransformed:
            source.back_transform()
        source = source._df
    if not isinstance(source, pd.DataFrame):
        return source
    source = _without_sweep(source.rename(columns=lambda name: str(name).strip().lower()))
    source = source.set_index("real_name") if "real_name" in source else source
    if isinstance(source.index, pd.RangeIndex) and source.index.name is None:
        return source
    return source.rename(index=lambda name: str(name).strip().lower())


def _from_csv(path: Path, names: Collection[str]) -> pd.DataFrame:
    """The first column labels the rows, unless it is among `names`."""
    # This raises for rows with more cells than the header, where the full reading would shift the columns.
    pd.read_csv(path, header=None, nrows=2, dtype=str)
    table = pd.read_csv(path, dtype={0: str, "input_run_id": str}, float_precision="round_trip")
    table = _without_sweep(table.dropna(how="all"))
    if (first := table.columns[0]).strip().lower() not in names:
        table = table.set_index(first)
    if table.empty:
        raise ValueError("it needs a header and a row for each realisation, with commas between the values.")
    table = table.astype(float)
    # PEST++ has a column for each realisation if `ies_csv_by_reals` is false.
    return table.T if not _has_any(table.columns, names) and _has_any(table.index, names) else table


def _without_sweep(table: pd.DataFrame) -> pd.DataFrame:
    """PESTPP-SWP numbers its rows anew, with their names in a later column, and fills a failed run with −1e10."""
    if not {"input_run_id", "failed_flag"} <= set(table.columns):
        return table
    table = table[table["failed_flag"] == 0].drop(columns=["run_id", "failed_flag"], errors="ignore")
    return table.set_index("input_run_id").rename_axis("real_name").reset_index()


def _has_any(labels: pd.Index, names: Collection[str]) -> bool:
    return bool(labels.astype(str).str.strip().str.lower().isin(list(names)).any())


def _check_ties(case: Case, params: pd.DataFrame) -> None:
    """A run with other values of the fixed and tied parameters is one of another model."""
    given = params.reindex(columns=case.ties.names).to_numpy(float)
    expected = case.ties.expand(params.reindex(columns=case.adjustable.index).to_numpy(float))
    if (differs := (np.abs(given - expected) > _ROUNDING * np.abs(expected)).any(axis=0)).any():
        raise ValueError(
            f"These runs are not of {case.control.path.name}, which fixes or ties "
            f"{some(np.array(case.ties.names)[differs])} at other values."
        )
