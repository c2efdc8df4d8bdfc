"""Values into the model's input files by templates, and out of its output files by instructions."""

import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import IO, Any

import numpy as np

from pymc_adaptcal.programs.pest.files import pyemu, reading, text_of, with_e_exponents
from pymc_adaptcal.programs.template import UnfitValueError

_DIGITS = 7
"""What pyemu writes into a wide space."""
_SEMI_FIXED = re.compile(r"\((.+)\)(\d+):(\d+)")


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


@dataclass(frozen=True)
class Instructions:
    """`text` is as pyemu needs it: it would stop at a blank line, and refuses a continued one."""

    text: str

    @classmethod
    def read(cls, path: Path) -> "Instructions":
        with reading(path):
            header, _, rest = text_of(path).strip().partition("\n")
            lines = filter(str.strip, rest.split("\n"))
            if len(words := header.lower().split()) != 2 or words[0] != "pif":
                raise ValueError("an instruction file starts with pif and the one character that marks its text.")
            marker = words[1]
            pieces = re.sub(r"\n\s*&\s", " ", "\n".join(lines)).replace("\t", " ").split(marker)
            pieces[1::2] = map(with_e_exponents, pieces[1::2])  # A marker must be spelled as the output will be.
            instructions = cls(f"{header}\n{marker.join(pieces)}\n")
            _reader()(instructions.text)
        return instructions

    @property
    def names(self) -> set[str]:
        return _reader()(self.text).obs_name_set

    def values(self, output: str) -> dict[str, float]:
        """From the text of an output file. pyemu loses count of the columns after a tab."""
        return _reader()(self.text).values(with_e_exponents(output).replace("\t", " "))


@cache
def _reader() -> type:
    class Reader(pyemu().pst_utils.InstructionFile):  # type: ignore[misc]
        """pyemu's reader, on text in memory. It would read only that part of a semi-fixed number which lies to the
        right of the first column, so on each line such an instruction is made a fixed one."""

        def __init__(self, text: str) -> None:
            self._text = text
            super().__init__("instructions")

        def read_ins_file(self) -> None:
            self._ins_filehandle = io.StringIO(self._text)
            super().read_ins_file()

        def values(self, output: str) -> dict[str, float]:
            self._out_filehandle = io.StringIO(output)
            return self.read_output_file("output")["obsval"].to_dict()

        def _execute_ins_line(self, items: list[str], number: int) -> dict[str, float]:
            self._items = items
            self._semi_fixed = {at: match for at, item in enumerate(items) if (match := _SEMI_FIXED.fullmatch(item))}
            return super()._execute_ins_line(items, number)

        def _readline_output(self) -> str | None:
            line = super()._readline_output()
            for at, match in self._semi_fixed.items():
                first = int(match[2]) - 1
                last = int(match[3])
                words = (word for word in re.finditer(r"[^\s,]+", line or "") if word.end() > first)
                if (word := next(words, None)) and word.start() < last:
                    first, last = word.span()
                self._items[at] = f"[{match[1]}]{first + 1}:{last}"
            return line

    return Reader
