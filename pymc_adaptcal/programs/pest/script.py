"""The model's command lines, as a script for the system's shell. PEST too leaves them to that."""

import os
import re
import shlex
from pathlib import Path

from pymc_adaptcal import system
from pymc_adaptcal.programs.pest.files import is_absolute, located

SCRIPT = "adaptcal-run.bat" if system.WINDOWS else "adaptcal-run.sh"
ARGS = ["cmd", "/d", "/c", rf".\{SCRIPT}"] if system.WINDOWS else ["sh", SCRIPT]
_WORD = re.compile(r""""[^"]*"|'[^']*'|[^\s<>|&;()"']+""")
_BUILT_IN = {".", "call", "cd", "copy", "del", "echo", "exec", "export", "for", "if", "set", "start", "ulimit"}


def script_of(commands: list[str], folder: Path) -> tuple[str, dict[str, str | None]]:
    """Its text, which stops at a command that fails, and the path that each program has here, or None.

    The other files that a command names outside `folder` count as programs.
    """
    lines = ["@echo off"] if system.WINDOWS else ['PATH="$PWD:$PATH"']
    programs: dict[str, str | None] = {}
    moves = any(word.lower() in ("cd", "pushd") for command in commands for word in _WORD.findall(command))
    for command in commands:
        # cmd.exe wants a line with quoted words in quotes of its own.
        command = command[1:-1] if command.startswith('""') and command.endswith('"') else command
        if not moves:
            command = _anchored(command, folder, programs)
        if system.WINDOWS:
            lines += [f"call {command}", "if %errorlevel% neq 0 exit /b %errorlevel%"]
        else:
            command = _respelled(command, folder)
            lines += [command, 'code=$?; [ "$code" = 0 ] || exit "$code"']
        first = (_WORD.findall(command) or [""])[0].strip("\"'")
        if first.lower() not in _BUILT_IN and not re.search(r"[=$%]", first):
            programs[first] = _program(os.path.expanduser(first), folder)
    return "\n".join([*lines, ""]), programs


def _program(name: str, folder: Path) -> str | None:
    own = next(filter(system.is_executable, (str(folder / file) for file in system.spellings(name))), None)
    if own and not system.WINDOWS and own.lower().endswith((".bat", ".cmd")) and b"\r\n" in Path(own).read_bytes():
        return None  # A folder that is shared with Windows gives every file a run bit.
    return own or (None if os.path.dirname(name) else system.on_path(name, {}))


def _anchored(command: str, folder: Path, found: dict[str, str | None]) -> str:
    """With full paths for files such as ../bin/model, which lie elsewhere from a run's folder. They go into `found`."""

    def word(match: re.Match[str]) -> str:
        text = match[0].strip("\"'")
        if len(text) > 255 or command[: match.start()].rstrip().endswith(">"):
            return match[0]
        names = [text] if match.start() else [*system.spellings(text), re.sub(r"(?i)\.exe$", "", text)]
        path = next(filter(os.path.isfile, (located(folder, name) for name in names)), None)
        if path is None or path.is_relative_to(folder):
            return match[0]
        if match.start():
            found[str(path)] = str(path)
        return match[0] if is_absolute(text) else f'"{path}"' if system.WINDOWS else shlex.quote(str(path))

    return _WORD.sub(word, command)


def _respelled(command: str, folder: Path) -> str:
    """With the names of the case's files as they are on disk, and a program's without an .exe that it lacks here."""

    def word(match: re.Match[str]) -> str:
        text = match[0].strip("\"'")
        if not match.start() and text.lower().endswith(".exe") and _program(text[:-4], folder):
            return shlex.quote(text[:-4])
        if is_absolute(text) or len(text) > 255 or os.path.exists(folder / text):
            return match[0]
        path = located(folder, text)
        is_file = os.path.isfile(path) and path.is_relative_to(folder)
        return shlex.quote(f"./{path.relative_to(folder)}") if is_file else match[0]

    return _WORD.sub(word, command)
