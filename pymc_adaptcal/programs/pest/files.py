"""File names and text as PEST reads them, and pyemu."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PureWindowsPath
from typing import Any

BINARY = (".jcb", ".jco", ".bin")
"""The endings of PEST's binary matrices."""
_DOUBLE = re.compile(r"(?<![\w.])(\d+\.\d*|\.\d+|\d+(?=d[+-]))d([+-]?\d+)(?![\w.])", re.IGNORECASE)


def pyemu() -> Any:
    try:
        import pyemu
    except ImportError as error:
        raise ImportError("PEST's files are read by pyemu: pip install 'pymc-adaptcal[pest]'") from error
    return pyemu


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """pyemu raises a bare Exception for a fault in a file, and warns of options that only PEST uses."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        cause = re.sub(r"^error reading ctrl file '.*?': ", "", str(error)) or type(error).__name__
        raise ValueError(f"{path} cannot be read: {cause}") from error


def text_of(path: Path) -> str:
    """Comments and a model's listings come in any code page, but all that PEST reads of them is ASCII."""
    return path.read_text(encoding="utf-8-sig", errors="replace")


def with_e_exponents(text: str) -> str:
    """Fortran's 1.5D-03 as 1.5e-03, in the same columns."""
    return _DOUBLE.sub(r"\1e\2", text)


def located(folder: Path, name: str) -> Path:
    """The path that a name means on Windows: with either slash, in any letter case, and perhaps in quotes.

    The parts that exist are spelled as on disk, and the rest as given.
    """
    path = folder
    for part in Path(name.strip().strip("\"'").replace("\\", "/")).parts:
        if os.path.isdir(path) and os.access(path, os.R_OK) and part not in (entries := os.listdir(path)):
            part = next((entry for entry in sorted(entries) if entry.casefold() == part.casefold()), part)
        path /= part
    return Path(os.path.normpath(path))


def is_absolute(name: str) -> bool:
    """On any system."""
    return bool(PureWindowsPath(name.strip().strip("\"'")).anchor)


def some(names: Sequence[Any] | Any) -> str:
    names = list(map(str, names))
    return ", ".join(names) if len(names) <= 5 else f"{', '.join(names[:4])} and {len(names) - 4:,} more"
