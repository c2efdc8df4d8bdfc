"""Tables as files: CSV and .xlsx read as rows of text, and CSV written for a spreadsheet to open."""

import codecs
import csv
import io
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

MAX_BYTES, MAX_CELLS, MAX_ROWS = 50_000_000, 2_500_000, 20_000
RECALCULATE = "Open the workbook in a spreadsheet, have it recalculate all formulas, and save it."

# Text that a spreadsheet would turn into a formula, a number, a date, a time or a truth value.
_NOT_TEXT = re.compile(r"\s*([=+@-].*|[\W\d]*\d[\W\deE]*|true|false)\s*", re.DOTALL | re.IGNORECASE)
# A spreadsheet that splits at another separator than the file's starts cells within a text, and these are formulas.
_FORMULA_AHEAD = r'(?=[ "]*[=+@-])'
_BREAKS = ",;\t\n"
# Excel saves only three digits of a number that it read with an exponent. But pandas 2 counts leading zeros among the
# 17 digits that it reads, so a smaller number than these keeps its exponent.
_PLAIN = 1e-9, 1e30


class TableError(ValueError):
    """The table cannot be taken as it is."""


@dataclass(frozen=True)
class Dialect:
    """How a CSV file is written. `decimal` also holds for numbers that a workbook keeps as text."""

    separator: str = ","
    decimal: str = "."
    encoding: str | None = None


class Row(NamedTuple):
    """`place` is "line 3" of a CSV file, or "row 3" of a workbook. A last line with no end may be `cut` short."""

    place: str
    cells: list[str]
    cut: bool = False


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank. In a workbook they may be `ragged`, as a cell's column is never in doubt."""

    header: Row
    rows: list[Row]
    ragged: bool


def read_table(file: IO[bytes], workbook: bool, dialect: Dialect, sheet: str | None = None, skip: int = 0) -> Sheet:
    """The header is the first row with any text after `skip` rows."""
    data = file.read(MAX_BYTES + 1)
    _check_size(len(data), MAX_BYTES, "bytes")
    rows = _workbook_rows(data, dialect, sheet, skip) if workbook else _csv_rows(data, dialect, skip)
    if not rows:
        raise TableError("The table is empty. It needs a header, and a row for each run.")
    return Sheet(rows[0], rows[1:], workbook)


def write_table(file: IO[bytes], columns: Mapping[str, Iterable[Any]], dialect: Dialect) -> None:
    """CSV, with every number in full and an empty cell for None and NaN."""

    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return _digits(float(value)).replace(".", dialect.decimal)
        return as_text(value, dialect.separator) if isinstance(value, str) else value

    # Unlike TextIOWrapper, this writes a byte-order mark into a pipe too.
    text = codecs.getwriter(dialect.encoding or "utf-8")(file, "backslashreplace")
    writer = csv.writer(text, delimiter=dialect.separator, lineterminator="\n")
    writer.writerow(map(cell, columns))
    writer.writerows(map(cell, row) for row in zip(*columns.values(), strict=True))
    file.flush()


def as_text(text: str, separator: str) -> str:
    """With an apostrophe before what a spreadsheet would compute or convert."""
    text = re.sub(r"\r\n?", "\n", text)
    guarded = re.sub(f"(?<=[{_BREAKS.replace(separator, '')}]){_FORMULA_AHEAD}", "'", text)
    return f"'{guarded}" if _NOT_TEXT.fullmatch(text) else guarded


def from_text(text: str) -> str:
    """The inverse of `as_text`."""
    text = re.sub(f"(?<=[{_BREAKS}])'{_FORMULA_AHEAD}", "", text)
    return text[1:] if text.startswith("'") and _NOT_TEXT.fullmatch(text[1:]) else text


def _digits(number: float) -> str:
    if _PLAIN[0] <= abs(number) < _PLAIN[1]:
        return np.format_float_positional(number, trim="0")
    return "" if math.isnan(number) else repr(number)


def _csv_rows(data: bytes, dialect: Dialect, skip: int) -> list[Row]:
    _check_size(data.count(dialect.separator.encode()) + max(map(data.count, (b"\n", b"\r"))), MAX_CELLS, "cells")
    line = ""

    def lines() -> Iterator[str]:
        nonlocal line
        text = io.TextIOWrapper(io.BytesIO(data), dialect.encoding or "utf-8", newline="")
        for line in itertools.islice(text, skip, None):
            yield line.removeprefix("\ufeff")  # Files that `cat` has joined each bring their byte-order mark.

    reader = csv.reader(lines(), delimiter=dialect.separator, strict=True, skipinitialspace=True)
    rows = list[Row]()
    start = 1
    try:
        for cells in reader:
            _keep(rows, Row(f"line {skip + start}", cells, cut=not line.endswith(("\n", "\r"))))
            start = reader.line_num + 1
    except UnicodeError as error:
        raise TableError(
            f"The file is not {dialect.encoding or 'UTF-8'} text ({error}). Give its --encoding, such as cp1252 or "
            "utf-16. A workbook must be an .xlsx file, with a name that ends so."
        ) from None
    except csv.Error as error:
        raise TableError(
            f"Line {skip + start} is not valid CSV: {error}. Check its quotes, or give the file's --separator."
        ) from None
    return rows


def _workbook_rows(data: bytes, dialect: Dialect, sheet: str | None, skip: int) -> list[Row]:
    import openpyxl

    def opened(values: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False))

    try:
        # zipfile unpacks no more than the stated sizes, so checking them is enough.
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes when unpacked")
            computed = _is_computed(archive)
        # openpyxl warns of styles and extensions that it would not save again.
        with warnings.catch_warnings(action="ignore"), opened(True) as values, opened(False) as formulas:
            name = _sheet_name(values, sheet)
            rows = list[Row]()
            for number, pair in enumerate(zip(_cells(values[name]), _cells(formulas[name]), strict=True), 1):
                if number > skip:
                    cells = [_text(cell, formula, computed, dialect) for cell, formula in zip(*pair, strict=True)]
                    _keep(rows, Row(f"row {number}", cells))
    except TableError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged part causes.
        raise TableError(
            f"The file is not an .xlsx workbook, or is damaged or locked with a password ({error}). Save it again, "
            "as .xlsx or as .csv."
        ) from None
    return rows


def _is_computed(archive: zipfile.ZipFile) -> bool:
    """Whether the values of formulas count. A library that cannot compute them saves 0, and asks the reader to.

    openpyxl would report that request for every workbook that does not mention it.
    """
    parts = [archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")]
    settings = [found for part in parts for found in ElementTree.fromstring(part).findall("{*}calcPr")]
    return not any(
        found.get("fullCalcOnLoad") in ("1", "true") or found.get("calcOnSave") in ("0", "false") for found in settings
    )


def _sheet_name(book: Any, sheet: str | None) -> str:
    names = [each.title for each in book.worksheets]
    if sheet is not None:
        if sheet not in names:
            raise TableError(f"The workbook has no sheet {sheet!r}, only {names}.")
        return sheet
    used = [name for name in names if any(cell.value is not None for row in _cells(book[name]) for cell in row)]
    if len(used) > 1:
        raise TableError(f"The workbook has the sheets {used}. Say which with --sheet.")
    return (used or names)[0]


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # The size that a file states may be wrong.
    count = 0
    for row in sheet.iter_rows():
        _check_size(count := count + max(len(row), 1), MAX_CELLS, "cells")
        yield row


def _text(cell: Any, formula: Any, computed: bool, dialect: Dialect) -> str:
    """A formula that was never computed stands for itself, so it is neither a number nor an empty cell."""
    if formula.data_type == "f" and (not computed or (cell.value is None and cell.data_type == "n")):
        if not isinstance(formula.value, str):  # An array formula also fills other cells, which look empty.
            raise TableError(f"The array formula in {formula.coordinate} has no value. {RECALCULATE}")
        return formula.value
    if cell.value is None:
        return ""
    return repr(cell.value).replace(".", dialect.decimal) if isinstance(cell.value, float) else str(cell.value)


def _keep(rows: list[Row], row: Row) -> None:
    if any(cells := [cell.strip() for cell in row.cells]):
        rows.append(row._replace(cells=cells))
        _check_size(len(rows), MAX_ROWS, "rows")


def _check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise TableError(f"The table has more than {limit:,} {what}, which is the limit. Tell it in parts.")
