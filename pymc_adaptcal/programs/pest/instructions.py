"""Values out of the model's output files, by instruction files.

pyemu reads and checks the instructions, and they are followed here as the PEST++ manual says. pyemu itself would match
markers in any letter case, count columns in characters and not in bytes, and fail on Fortran's exponents, on a line
that ends before a fixed observation's last column, and on a number that ends at a marker.
"""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pymc_adaptcal.programs.pest.files import pyemu, reading

Item = str | bytes
"""An instruction in lower case, or the text of a marker."""

_MARKER = "\x01"
_TAB = re.compile(r"(?<!\S)[tT](\d+)(?!\S)")
_MOVE = re.compile(r"[l>]0*[1-9]\d*|w")
_FREE = re.compile(r"!(.+)!")
_COLUMNS = re.compile(r"[\[(](.+)[\])]([1-9]\d*):(\d+)")
# Fortran writes 1.5D-03, and drops the letter from an exponent of three digits.
_EXPONENT = re.compile(rb"[dD](?=[+-]?\d)|(?<=\.\d|\d\d)(?=[+-]\d{3}$)")


@dataclass(frozen=True)
class Instructions:
    """`text` stands for the file in a digest. `delimiters` separate an output's words, besides blanks and commas."""

    text: str
    delimiters: str
    names: set[str]
    lines: list[list[Item]]

    @classmethod
    def read(cls, path: Path, delimiters: str = "") -> "Instructions":
        with reading(path):
            content = path.read_bytes().removeprefix(codecs.BOM_UTF8).strip(b" \t\r\n\x1a").replace(b"\t", b" ")
            header, *rows = [row for row in content.splitlines() if row.strip()] or [b""]
            if len(words := header.split()) != 2 or words[0].lower() not in (b"pif", b"jif"):
                raise ValueError("an instruction file starts with pif and the one character that marks its text.")
            body = re.sub(rb"\n\s*&\s", b" ", b"\n".join(rows))
            names, lines = _parsed(body, words[1])
        text = b"\n".join([header, body, delimiters.encode()]).decode("latin-1")
        return cls(text, delimiters, names, lines)

    def values(self, output: bytes) -> dict[str, float]:
        """From the content of an output file."""
        cursor = _Cursor(output, self.delimiters)
        values: dict[str, float] = {}
        for items in self.lines:
            values |= cursor.follow(items)
        values.pop("dum", None)
        return values


def _parsed(body: bytes, marker: bytes) -> tuple[set[str], list[list[Item]]]:
    """pyemu lowers a marker's text and refuses the tab instruction, so it is given stand-ins for both."""
    markers: list[bytes] = []
    masked = [f"pif {_MARKER}"]
    for row in body.splitlines():
        if len(pieces := row.split(marker)) % 2 == 0:
            raise ValueError(f"a marker is not closed in {_shown(row)}.")
        markers += pieces[1::2]
        between = (_TAB.sub(r">\1", piece.decode(errors="replace")) for piece in pieces[::2])
        masked.append(f" {_MARKER}{_MARKER} ".join(between))

    class Reader(pyemu().pst_utils.InstructionFile):  # type: ignore[misc]
        def read_ins_file(self) -> None:
            self._ins_filehandle = io.StringIO("\n".join(masked))
            super().read_ins_file()

    reader = Reader("instructions")
    texts = iter(markers)
    lines = [[next(texts) if item == 2 * _MARKER else item for item in line] for line in reader._instruction_lines]
    for item in (item for line in lines for item in line if isinstance(item, str)):
        if not any(form.fullmatch(item) for form in (_MOVE, _FREE, _COLUMNS)):
            raise ValueError(f"{item!r} is no instruction.")
    return reader.obs_name_set, lines


class _Cursor:
    """A place in an output file. `column` counts the bytes of `line` that lie behind it."""

    def __init__(self, output: bytes, delimiters: str) -> None:
        self._rest: Iterator[tuple[int, bytes]] = enumerate(io.BytesIO(output.replace(b"\t", b" ")), 1)
        blanks = rb"\s," + re.escape(delimiters.encode())
        self._word = re.compile(rb"[^%s]+" % blanks)
        self._gap = re.compile(rb"[%s]+(?=[^%s])" % (blanks, blanks))
        self.row = 0
        self.line = b""
        self.column = 0

    def follow(self, items: list[Item]) -> dict[str, float]:
        """One line of instructions. If a marker is missing before anything is read, it starts again further down."""
        values: dict[str, float] = {}
        at = 0
        while at < len(items):
            item = items[at]
            if isinstance(item, bytes):
                if at == 0:
                    self._advance(items)
                if (found := self.line.find(item, self.column)) < 0:
                    if values:
                        raise self._fault(f"the marker {_shown(item)}")
                    at = 0
                    continue
                self.column = found + len(item)
            elif item[0] == "l":
                for _ in range(int(item[1:])):
                    self._advance(items)
            elif item[0] == ">":
                self.column = int(item[1:])
            elif item == "w":
                if not (gap := self._gap.search(self.line, self.column)):
                    raise self._fault("a further word")
                self.column = gap.end()
            else:
                values |= self._observe(item, items[at + 1] if at + 1 < len(items) else "")
            at += 1
        return values

    def _observe(self, item: str, following: Item) -> dict[str, float]:
        if columns := _COLUMNS.fullmatch(item):
            name = columns[1]
            span = (int(columns[2]) - 1, int(columns[3]))
            spans = [span] if item[0] == "[" else self._semi_fixed(*span)
        else:
            name = item[1:-1]
            spans = self._free(following)
        for start, end in spans:
            if (value := _number(self.line[start:end])) is not None:
                self.column = end
                return {name: value}
        if name != "dum" or not spans:
            raise self._fault(f"a number for {item}")
        self.column = spans[0][1]
        return {name: 0.0}

    def _free(self, following: Item) -> list[tuple[int, int]]:
        """The next word, or else its part before the marker that follows."""
        if not (word := self._word.search(self.line, self.column)):
            return []
        end = self.line.find(following, word.start() + 1) if isinstance(following, bytes) else -1
        return [word.span(), (word.start(), end)] if 0 < end < word.end() else [word.span()]

    def _semi_fixed(self, start: int, end: int) -> list[tuple[int, int]]:
        """The first word that reaches into the columns, or else its part from the first of them on."""
        words = (word for word in self._word.finditer(self.line, self.column) if word.end() > start)
        if not (word := next(words, None)) or word.start() >= end:
            return []
        return [word.span(), (max(start, word.start()), word.end())]

    def _advance(self, items: list[Item]) -> None:
        if (following := next(self._rest, None)) is None:
            wanted = " ".join(_shown(item) if isinstance(item, bytes) else item for item in items[:4])
            raise ValueError(f"It ends after {self.row} lines, with none left for the instructions {wanted}.")
        self.row, self.line = following
        self.column = 0

    def _fault(self, wanted: str) -> ValueError:
        return ValueError(f"Line {self.row} lacks {wanted} after column {self.column}: {_shown(self.line)}")


def _number(text: bytes) -> float | None:
    try:
        return float(_EXPONENT.sub(b"e", text.strip()))
    except ValueError:
        return None


def _shown(text: bytes) -> str:
    return repr(text.rstrip(b"\r\n")[:200].decode(errors="replace"))
