"""An external program's input files, and their copy for one run."""

import codecs
import hashlib
import os
import shutil
import stat
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymc_adaptcal.programs.template import PLACEHOLDER, fill
from pymc_adaptcal.spec.identity import digest
from pymc_adaptcal.spec.outcome import UnavailableError

_WIDE = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_CHUNK = 1 << 20


@dataclass(frozen=True)
class _File:
    """`name` has forward slashes on every system. A file with no placeholders has no `codec`, and is only copied."""

    name: str
    checksum: str
    codec: tuple[str, str] | None


class Deck:
    """A folder, a single file or nothing, as it was when this was made. Links are followed."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._root = Path() if path is None else path if path.is_dir() else path.parent
        self._folders: list[str] = []
        try:
            self._files = [self._describe(name) for name in sorted(self._names())]
        except OSError as error:
            raise ValueError(f"The deck cannot be read: {error}") from error

    @property
    def digest(self) -> str | None:
        return None if self.path is None else digest([[file.name, file.checksum] for file in self._files])

    def find(self, name: str) -> Path | None:
        """The deck's file that a run's folder will have under this name."""
        wanted = Path(os.path.normpath(name))  # On Windows, paths are equal in any letter case.
        return next((self._root / file.name for file in self._files if Path(file.name) == wanted), None)

    def templates(self) -> Iterator[tuple[str, str]]:
        """The name and text of each file with placeholders."""
        for file in self._files:
            if file.codec:
                yield file.name, (self._root / file.name).read_bytes().decode(*file.codec)

    def inherited(self, folder: Path, untouched: Collection[str]) -> dict[str, int]:
        """How many bytes of each file in a run's folder still are the deck's: all, or those before what it appended.

        Files with placeholders are left out.
        """
        sizes = {}
        for file in self._files:
            with suppress(OSError):
                path = folder / file.name
                size = path.stat().st_size
                original = (self._root / file.name).stat().st_size
                if file.codec is None and file.name in untouched:
                    sizes[file.name] = size
                elif file.codec is None and size > original:
                    with path.open("rb") as grown:
                        if hashlib.sha256(grown.read(original)).hexdigest() == file.checksum:
                            sizes[file.name] = original
        return {name: size for name, size in sizes.items() if size}

    @property
    def filled(self) -> set[str]:
        """The names of the files with placeholders."""
        return {file.name for file in self._files if file.codec}

    def copy(self, folder: Path, values: Mapping[str, Any]) -> dict[str, int]:
        """Write the filled deck into `folder`. Returns each file's time, which changes if the run writes to it."""
        for name in self._folders:
            (folder / name).mkdir(parents=True, exist_ok=True)
        times = {}
        for file in self._files:
            source = self._root / file.name
            target = folder / file.name
            if not source.is_file() or _checksum(shutil.copyfile(source, target)) != file.checksum:
                raise UnavailableError(
                    f"The deck's file {source} has changed or is out of reach since the calibration began. "
                    "Runs of two decks are never mixed: restore it, and go on."
                )
            if file.codec:
                target.write_bytes(fill(target.read_bytes().decode(*file.codec), values).encode(*file.codec))
            # Some file systems keep only whole seconds, so a time must lie in the past for a write to show.
            status = source.stat()
            past = time.time() - 2
            os.utime(target, (past, past if file.codec else min(status.st_mtime, past)))
            target.chmod(stat.S_IMODE(status.st_mode))
            times[file.name] = target.stat().st_mtime_ns
        return times

    def _names(self) -> Iterator[str]:
        def refuse(error: OSError) -> None:
            raise error

        if self.path is not None and self.path != self._root:
            yield self.path.name
        elif self.path is not None:
            for parent, _, files in os.walk(self.path, onerror=refuse, followlinks=True):
                self._folders.append(inside := os.path.relpath(parent, self.path))
                yield from (Path(inside, file).as_posix() for file in files)

    def _describe(self, name: str) -> _File:
        if not stat.S_ISREG((path := self._root / name).stat().st_mode):
            raise ValueError(f"The deck's entry {path} is not an ordinary file.")
        return _File(name, _checksum(path), _codec(path))


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _codec(path: Path) -> tuple[str, str] | None:
    """How to decode a text file with placeholders so that it encodes to the same bytes again."""
    with path.open("rb") as file:
        wide = _WIDE.get(file.read(2))
        file.seek(0)
        braces = False
        last = b""
        while not wide and (chunk := file.read(_CHUNK)):
            if b"\0" in chunk:
                return None
            braces = braces or b"{{" in last + chunk
            last = chunk[-1:]
    if not (wide or braces):
        return None
    # Escapes carry the bytes of any encoding that extends ASCII through unchanged.
    codec = (wide, "surrogatepass") if wide else ("utf-8", "surrogateescape")
    try:
        text = path.read_bytes().decode(*codec)
    except UnicodeDecodeError:
        return None
    return codec if "\0" not in text and PLACEHOLDER.search(text) else None
