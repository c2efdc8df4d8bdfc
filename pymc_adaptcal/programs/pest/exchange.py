"""Values into the model's input files, by templates."""

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType
from typing import IO, Any

import numpy as np

from pymc_adaptcal.programs.pest.files import pyemu, reading
from pymc_adaptcal.programs.template import UnfitValueError

_DIGITS = 7
"""What pyemu writes into a wide space."""


@dataclass(frozen=True)
class _Value:
    """A number for pyemu to format. In 15 columns or fewer it would keep four digits, and overflow under ten."""

    name: str
    number: float
    decimal: bool

    def __format__(self, spec: str) -> str:
        text = format(self.number, spec)
        width = int(spec.partition(".")[0])
        if not self.decimal and len(text) == width and (width > 15 or float(text) == self.number):
            return text
        for digits in range(_DIGITS, 0, -1):
            plain = np.format_float_positional(self.number, digits, fractional=False)
            mantissa, exponent = f"{self.number:#.{digits - 1}E}".split("E")
            forms = [plain, re.sub(r"^(-?)0\.(?=\d)", r"\1.", plain), f"{mantissa}E{int(exponent)}"]
            for text in forms[: 2 if self.decimal else 3]:
                if len(text) <= width:
                    return text.rjust(width)
        raise UnfitValueError(f"{self.name} = {self.number!r} does not fit its template's space of {width} columns.")


@dataclass(frozen=True)
class Template:
    """`text` keeps the bytes of any code page, as escapes."""

    text: str

    @classmethod
    def read(cls, path: Path) -> "Template":
        with reading(path):
            template = cls(path.read_text(encoding="utf-8-sig", errors="surrogateescape"))
            header = template.text.partition("\n")[0].lower().split()
            if len(header) != 2 or header[0] not in ("ptf", "jtf") or len(header[1]) != 1:
                raise ValueError("a template starts with ptf and the one character that marks its parameters.")
            if odd := [n for n, line in enumerate(template.text.split("\n")[1:], 2) if line.count(header[1]) % 2]:
                raise ValueError(f"line {odd[0]} has an odd number of markers.")
        return template

    @property
    def names(self) -> set[str]:
        return set(self._called(pyemu().pst_utils.parse_tpl_file, "template"))

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        """`values` come from `formatted`."""
        self._called(pyemu().pst_utils.write_to_template, values, "template", path)

    def _called(self, function: FunctionType, *arguments: Any) -> Any:
        """One of pyemu's, on this text. It would open the files in the locale's encoding, and fail on any other."""

        def opened(path: Path, mode: str) -> IO[str]:
            if mode == "r":
                return io.StringIO(self.text)
            return open(path, mode, encoding="utf-8", errors="surrogateescape")

        return FunctionType(function.__code__, function.__globals__ | {"open": opened})(*arguments)


def formatted(values: Mapping[str, float], decimal: bool) -> dict[str, Any]:
    """For `Template.write`. If `decimal`, no number has an exponent."""
    return {name: _Value(name, number, decimal) for name, number in values.items()}
