"""A covariance from one of PEST's files, as independent blocks."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.programs.pest.files import BINARY, located, pyemu, reading, some, text_of, with_e_exponents

_BLOCK = re.compile(r"^\s*start\s+(\w+)(.*?)^\s*end\s+\1", re.IGNORECASE | re.DOTALL | re.MULTILINE)
_ENDS = ("first_parameter", "last_parameter")
_PACKED = 400
"""Small blocks are joined up to this size, so that the model's graph stays small."""

Named = tuple[list[str], Array]
"""Names, and their matrix or their variances."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """Each of `blocks` has the places of some values, and their correlations. The others are independent."""

    sd: Array
    blocks: list[tuple[Array, Array]]


def read_covariance(source: Any, names: pd.Index, listed: Sequence[str], folder: Path) -> Covariance:
    """That of `names`, from a path, a `pyemu.Cov` or a DataFrame. `listed` are all the control file's, in `folder`."""
    what = source if isinstance(source, Path) else "The covariance"
    variances = np.full(len(names), np.nan)
    blocks = []
    with reading(what):
        for own, matrix in _parts(source, listed, folder):
            places = names.get_indexer([str(name).strip().lower() for name in own])
            kept = np.flatnonzero(places >= 0)
            places = places[kept]
            if len(set(places)) < len(places) or not np.isnan(variances[places]).all():
                raise ValueError("it lists a name twice.")
            variances[places] = (matrix if matrix.ndim == 1 else matrix.diagonal())[kept]
            if (bad := ~(variances[places] > 0)).any():
                raise ValueError(f"the variance of {some(names[places[bad]])} is not positive.")
            if matrix.ndim == 2 and len(kept):
                blocks += [(places[rows], block) for rows, block in _correlations(matrix[np.ix_(kept, kept)])]
        if (missing := np.isnan(variances)).any():
            raise ValueError(f"it lacks {some(names[missing])}.")
    return Covariance(np.sqrt(variances), blocks)


def root_of(correlation: Array) -> Array:
    """R with RRᵀ = correlation. A smooth field's matrix, saved with a few digits, is a little short of definite."""
    try:
        return np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
    if values[0] < -1e-3 * values[-1]:
        raise ValueError(
            f"The covariance is not positive definite: its correlations have an eigenvalue {values[0]:.3g}."
        )
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


def linked_sets(links: Any) -> list[Array]:
    """The sets of places that a square matrix links, directly or not. Lone places are left out."""
    count, owner = connected_components(links, directed=False)
    packs: list[list[int]] = []
    for component in np.flatnonzero(np.bincount(owner, minlength=count) > 1):
        rows = np.flatnonzero(owner == component).tolist()
        if packs and len(packs[-1]) + len(rows) <= _PACKED:
            packs[-1] += rows
        else:
            packs.append(rows)
    return [np.sort(pack) for pack in packs]


def _correlations(matrix: Array) -> Iterator[tuple[Array, Array]]:
    sd = np.sqrt(matrix.diagonal())
    for pack in linked_sets(matrix != 0):
        block = matrix[np.ix_(pack, pack)] / np.outer(sd[pack], sd[pack])
        if not np.allclose(block, block.T, rtol=0, atol=1e-4):
            raise ValueError("it is not a symmetric matrix of numbers.")
        yield pack, (block + block.T) / 2


def _parts(source: Any, listed: Sequence[str], folder: Path) -> Iterator[Named]:
    if isinstance(source, Path) and source.suffix.lower() == ".unc":
        yield from _uncertainty_file(source, listed, folder)
    else:
        yield _matrix(source)


def _matrix(source: Any) -> Named:
    if isinstance(source, Path) and source.suffix.lower() == ".csv":
        source = pd.read_csv(source, index_col=0)
    if isinstance(source, pd.DataFrame):
        rows = list(map(str, source.index))
        columns = list(map(str, source.columns))
        values = source.to_numpy(float)
    elif not isinstance(source, Path):
        rows = source.row_names
        columns = source.col_names
        values = source.x.ravel() if source.isdiagonal else source.x
    elif source.suffix.lower() in BINARY:
        values, rows, columns = pyemu().Matrix.read_binary(str(source))
    else:
        _, rows, columns, _ = pyemu().Matrix.read_ascii(str(source))
        values = _numbers(source)
    if sorted(rows) != sorted(columns):
        raise ValueError("its rows and its columns have different names.")
    return list(rows), values if list(rows) == list(columns) else values[:, pd.Index(columns).get_indexer(rows)]


def _numbers(path: Path) -> Array:
    """A text file's matrix, or its diagonal.

    pyemu needs names after it, drops the correlations if they add up to less than 1e-6, and reads 1.0D-02 as 0.
    """
    header, _, rest = text_of(path).lstrip().partition("\n")
    rows, columns, code = map(int, header.split()[:3])
    numbers = re.sub(r"(?<=\d)(?=[+-]\d{3}\b)", "e", with_e_exponents(rest.partition("*")[0]))
    return np.array(numbers.split(), float).reshape((rows,) if code == -1 else (rows, columns))


def _covariance_block(entries: dict[str, str], listed: Sequence[str], folders: Sequence[Path]) -> Named:
    """Its files are sought in each of `folders`. A matrix from PLPROC has no names, so the block gives them."""

    def file(key: str) -> Path:
        if key not in entries:
            raise ValueError(f"a block lacks the keyword {key}.")
        paths = [located(folder, entries[key]) for folder in folders]
        return next(filter(Path.is_file, paths), paths[0])

    if unknown := entries.keys() - {"file", "variance_multiplier", "parameter_list_file", *_ENDS}:
        raise ValueError(f"the keyword {min(unknown)} is not supported.")
    source = file("file")
    if "parameter_list_file" in entries:
        names = text_of(file("parameter_list_file")).split()
    elif entries.keys() & _ENDS:
        ends = [entries.get(end, "").strip("\"'").lower() for end in _ENDS]
        if not set(ends) <= set(listed):
            raise ValueError(f"{' and '.join(_ENDS)} of {source.name} must both be in the control file.")
        names = list(listed[listed.index(ends[0]) : listed.index(ends[1]) + 1])
    else:
        return _matrix(source)
    matrix = _matrix(source)[1] if source.suffix.lower() in (*BINARY, ".csv") else _numbers(source)
    if len(names) != len(matrix):
        raise ValueError(f"{source.name} has {len(matrix)} rows, for {len(names)} parameters.")
    return names, matrix


def _uncertainty_file(path: Path, listed: Sequence[str], folder: Path) -> Iterator[Named]:
    """pyemu's reader makes one dense matrix of all blocks, misreads a diagonal one, and lowers the files' names."""
    blocks = _BLOCK.findall(re.sub(r"(?m)(^|\s)#.*", r"\1", with_e_exponents(text_of(path))))
    if not blocks:
        raise ValueError("it has no block from START to END.")
    for kind, body in blocks:
        pairs = [(key.lower(), value.strip()) for key, value in re.findall(r"(?m)^\s*(\S+)[ \t]+(\S.*)", body)]
        entries = dict(pairs)
        if kind.lower() == "standard_deviation":
            sds = [(name, float(value)) for name, value in pairs if name != "std_multiplier"]
            yield (
                [name for name, _ in sds],
                (np.array([sd for _, sd in sds]) * float(entries.get("std_multiplier", 1))) ** 2,
            )
        elif kind.lower() == "covariance_matrix":
            names, matrix = _covariance_block(entries, listed, (folder, path.parent))
            yield names, matrix * float(entries.get("variance_multiplier", 1))
        else:
            raise ValueError(f"a block of the kind {kind} is not supported.")
