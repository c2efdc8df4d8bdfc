"""A control file's tables, from pyemu.

pyemu misreads some of what PEST allows: it stops at an empty section, loses options that stand early, and fills blank
cells with defaults. It also refuses faults in settings that are of no use here. So it is given a tidy copy.
"""

import io
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_adaptcal.programs.pest.files import located, pyemu, reading, some, text_of, with_e_exponents

_TABLES = ("parameter data", "observation data", "prior information")
_USED = (*_TABLES, "model command line", "model input", "model output")
_COMMENT = re.compile(r"""("[^"]*"|'[^']*')|(?:^|\s|(?<=^\+\+))#.*""")
# Wherever they stand, pyemu takes these for a comment, an option and a tie.
_MASKS = {"#": "\x01", "++": "\x02", "tied": "\x03"}
# Before a name in a table, this keeps pandas from taking NA for a blank, or 007 for a number.
_TEXT = "\x04"
_UNMASK = str.maketrans({_TEXT: ""} | {mask: text for text, mask in _MASKS.items()})
_NAMES = ("parnme", "name", "partrans", "transform", "pargp", "group", "partied", "obsnme", "obgnme", "pilbl")


@dataclass(frozen=True, eq=False)
class Control:
    """The tables are indexed by name, in lower case. `inputs` and `outputs` pair PEST's files with the model's.

    `sections` holds the lines of those that pyemu was not given, and `tables` the paths of the external files.
    """

    path: Path
    mode: str
    options: dict[str, str]
    parameters: pd.DataFrame
    observations: pd.DataFrame
    equations: pd.DataFrame
    commands: list[str]
    inputs: list[tuple[str, str]]
    outputs: list[tuple[str, str]]
    sections: dict[str, list[str]]
    tables: list[Path]


def read_control(path: Path) -> Control:
    pst_type = pyemu().Pst
    with reading(path), tempfile.TemporaryDirectory(prefix="adaptcal-") as scratch:
        sections, options = _sections(text_of(path))
        keywords = _keywords(sections)
        used = {name: lines for name, lines in sections.items() if lines and name.startswith(_USED)}
        tables: list[Path] = []
        counts = ("ntplfle", "ninsfle") if "model input/output" in sections else ()
        lines = ["pcf", "* control data keyword", "noptmax 0", *(f"{key} {keywords.pop(key, 0)}" for key in counts)]
        for name, own in used.items():
            lines.append(f"* {name}")
            for line in own:
                external = name.endswith("external")
                lines.append(_copied(line, path.parent, Path(scratch), tables) if external else _tidy(line, name))
        copy = Path(scratch, "case.pst")
        copy.write_text("\n".join([*lines, *options, ""]), errors="replace")
        pst = pst_type(str(copy), load=False)
        pst.par_defaults = dict.fromkeys(pst.par_defaults, np.nan)
        pst.obs_defaults = dict.fromkeys(pst.obs_defaults, np.nan)
        pst.par_converters = pst.obs_converters = {}
        pst.load(str(copy), parse_metadata=False)
        parameters = _table(
            pst.parameter_data,
            words=("parnme", "partrans", "pargp"),
            numbers=("parval1",),
            optional={"parlbnd": np.nan, "parubnd": np.nan, "scale": 1, "offset": 0, "dercom": 1},
        )
        observations = _table(
            pst.observation_data,
            words=("obsnme", "obgnme"),
            numbers=("weight",),
            optional=dict.fromkeys(("obsval", "less_than", "greater_than"), np.nan),
        )
        equations = _table(pst.prior_information, words=("pilbl", "equation", "obgnme"), numbers=("weight",))
    return Control(
        path,
        keywords.pop("pestmode", "estimation").lower(),
        {_word(key): value.strip("\"' ") for key, value in (keywords | pst.pestpp_options).items() if key.strip()},
        parameters.assign(partied=parameters["partied"].fillna("") if "partied" in parameters else ""),
        observations,
        equations,
        [_unmasked(command) for command in pst.model_command],
        _pairs(pst.model_input_data),
        _pairs(pst.model_output_data),
        {name: lines for name, lines in sections.items() if lines and name not in used},
        tables,
    )


def _sections(text: str) -> tuple[dict[str, list[str]], list[str]]:
    """Each section's lines, without comments and with continuations joined, and the lines of PEST++'s options."""
    lines = [line for raw in text.split("\n") if (line := _COMMENT.sub(r"\1", raw.strip()).strip(" \t\x1a"))]
    if not lines or not lines[0].lower().startswith("pcf"):
        raise ValueError("a PEST control file is plain text, not UTF-16, and starts with 'pcf'.")
    sections: dict[str, list[str]] = {}
    options = []
    own: list[str] = []
    for line in lines[1:]:
        if line.startswith("++"):
            options += [line] * bool(line.strip("+ "))
        elif line.startswith("*"):
            own = sections.setdefault(" ".join(line[1:].lower().split()), [])
        elif line.startswith("&") and own:
            own[-1] += f" {line[1:]}"
        else:
            own.append(line)
    if equations := [line for line in sections.get("parameter data", ()) if "=" in line]:
        raise ValueError(f"PEST_HP's secondary parameters are not supported, as in {equations[0]!r}. Use PAR2PAR.")
    return sections, options


def _keywords(sections: dict[str, list[str]]) -> dict[str, str]:
    """Take out the control data: all of it in the keyword format, and in the other what is of use here."""
    lines = [line.split() for line in sections.pop("control data", ())]
    keywords = {}
    if len(lines) > 2:
        keywords = dict(zip(("pestmode", "ntplfle", "ninsfle"), ["".join(lines[0][1:2]), *lines[2]], strict=False))
    for key, *value in (line.split(None, 1) for line in sections.pop("control data keyword", ())):
        keywords[key.lower()] = "".join(value)
    return keywords


def _tidy(line: str, section: str) -> str:
    if section == "parameter data":
        words = line.lower().split()
        words += ["1"] * (len(words) == 9)  # Some lines may lack DERCOM.
        # Only the second word of a parameter's own line can say that it is tied.
        line = " ".join(
            word if place == 1 and len(words) > 2 else word.replace("tied", _MASKS["tied"])
            for place, word in enumerate(words)
        )
    if section.startswith(_TABLES):
        name, *rest = line.split()
        line = " ".join([name, *map(with_e_exponents, rest)])
    return line.replace("#", _MASKS["#"]).replace("++", _MASKS["++"])


def _copied(line: str, folder: Path, scratch: Path, tables: list[Path]) -> str:
    """The line that names an external table, once that is in `scratch`. Its path is added to `tables`."""
    name, *words = re.findall(r"""".*?"|'.*?'|\S+""", line)
    if not (source := located(folder, name)).is_file():
        raise ValueError(f"its table {source} does not exist.")
    tables.append(source)
    options = {key.lower(): value.strip("\"'") for key, value in zip(words[::2], words[1::2], strict=False)}
    separator = options.pop("sep", ",")
    # PEST++'s manual has the plural, and its code the singular.
    missing = options.pop("missing_values", options.pop("missing_value", ""))
    if options or len(words) % 2:
        raise ValueError(f"only `sep` and `missing_values` may follow a table's name, each with a value: {line!r}.")
    try:
        table = _cells(source, r"\s+" if separator.lower() == "w" else separator, missing)
    except ValueError as error:
        raise ValueError(f"in {source.name}: {str(error).strip()}") from None
    table.to_csv(copy := scratch / f"{len(tables)}.csv", index=False)
    return f"{copy.name} missing_values {missing}" if missing else copy.name


def _cells(source: Path, separator: str, missing: str) -> pd.DataFrame:
    """A table as text. A row with more cells than the header is a fault, where pandas would shift the columns."""
    rows = ["" if row.lstrip().startswith("#") else row for row in text_of(source).split("\n")]
    text = io.StringIO("\n".join(rows))
    cells = pd.read_csv(text, sep=separator, header=None, dtype=str, keep_default_na=False, skipinitialspace=True)
    if cells.shape[1] == 1:
        raise ValueError("the first line must name its columns, with commas between, or give `sep`.")
    header = [name.strip().lower() for name in cells.iloc[0]]
    table = cells[1:].copy()
    for place, name in enumerate(header):
        column = table[place].fillna("").str.strip()
        given = (column != "") & (column.str.lower() != missing.lower())
        if name in _NAMES:
            column = _TEXT + column
        elif not name.endswith("_file"):
            column = column.map(with_e_exponents)
        table[place] = column.where(given, "")
    return table.set_axis(header, axis=1)


def _table(
    given: pd.DataFrame, words: tuple[str, ...], numbers: tuple[str, ...], optional: dict[str, float] | None = None
) -> pd.DataFrame:
    """Indexed by the first of `words`. Only the `optional` numbers may be blank."""
    optional = {"standard_deviation": np.nan, **(optional or {})}
    columns = dict.fromkeys([*given.columns, *words, *numbers, *optional])
    table = given.reset_index(drop=True).reindex(columns=list(columns)).dropna(how="all")
    for column in {*words, "partied"} & set(columns):
        table[column] = table[column].map(_word, na_action="ignore").astype(object)
    names = table[words[0]]
    for column in (*words, *numbers):
        if (blank := table[column].isna() | (table[column] == "")).any():
            rows = f"row {some(np.flatnonzero(blank) + 1)}" if column == words[0] else some(names[blank])
            raise ValueError(f"{column} is missing for {rows}.")
    for column in (*numbers, *optional):
        table[column] = [_number(cell, column, name) for cell, name in zip(table[column], names, strict=True)]
    if names.duplicated().any() and words[0] != "pilbl":  # Nothing refers to an equation by its label.
        raise ValueError(f"{some(names[names.duplicated()].unique())} is listed more than once under {words[0]}.")
    return table.fillna(optional).set_index(words[0])


def _number(cell: Any, column: str, name: str) -> float:
    if cell is None or not str(cell).strip():
        return np.nan
    try:
        if not np.isinf(value := float(cell)):
            return value
    except ValueError:
        pass
    raise ValueError(f"{column} of {name} must be a number, not {cell!r}.")


def _word(cell: Any) -> str:
    return _unmasked(cell).strip().lower()


def _unmasked(text: Any) -> str:
    return str(text).translate(_UNMASK)


def _pairs(table: pd.DataFrame) -> list[tuple[str, str]]:
    return [(_unmasked(ours), _unmasked(theirs)) for ours, theirs in table[["pest_file", "model_file"]].values]
