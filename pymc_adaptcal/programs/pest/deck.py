"""A control file's folder as a deck. Unlike a deck, it also holds the user's results, scripts and logs."""

import os
import re
import shutil
import sys
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_adaptcal import system
from pymc_adaptcal.programs.deck import Deck
from pymc_adaptcal.programs.pest.case import Case
from pymc_adaptcal.programs.pest.exchange import Template, formatted
from pymc_adaptcal.programs.pest.files import is_absolute, located, some
from pymc_adaptcal.programs.pest.instructions import Instructions
from pymc_adaptcal.programs.pest.leftovers import NOTE, Leftovers, check_fresh
from pymc_adaptcal.programs.pest.script import SCRIPT, script_of
from pymc_adaptcal.spec.identity import digest
from pymc_adaptcal.spec.outcome import UnavailableError
from pymc_adaptcal.store.database import is_store

RESULTS = (".nc", ".html", ".par.csv", ".obs.csv")
"""What `adaptcal pest` writes beside its store, under the same name."""
_FOLDERS = re.compile(r"\.(git|hg|svn|venv|ipynb_checkpoints)|__pycache__|.*\.runs")
_DOCUMENTS = re.compile(r".*\.(log|ipynb|png|jpe?g|svg|pdf|html|docx|pptx|swp)|nohup\.out|slurm-.*\.out|\.ds_store")
_OF_PEST = r"(\.\w+)*\.(rec|rmr|rnj|rns|rnu|rst|jco|jcb|jac|rei|pfm)|\.\d+\.(par|obs)\.(csv|bin)"


class CaseDeck(Deck):
    """The model's files, and the templates and instructions. `commands` are run in turn by the file `SCRIPT`.

    `ignored` are paths to leave out. Control files, their tables and the running script are copied but not watched,
    since a model may read them, but it is seldom the model that an edit to them is meant for.
    """

    def __init__(self, case: Case, commands: list[str], ignored: Collection[Path]) -> None:
        control = case.control
        self._folder = case.folder
        self._ties = case.ties
        self._scaling = control.parameters[["scale", "offset"]].to_numpy().T
        self._decimal = case.flag("tpl_force_decimal")
        self._templates = [(self._inside(file), Template.read(self._found(ours))) for ours, file in control.inputs]
        delimiters = case.option("additional_ins_delimiters") or ""
        self._instructions = [
            (self._inside(file), Instructions.read(self._found(ours), delimiters)) for ours, file in control.outputs
        ]
        self._observations = list(control.observations.index)
        self._check_names(case)

        # As in PEST, no run finds an old output.
        written = {name.casefold() for name, _ in [*self._templates, *self._instructions]} | {SCRIPT, NOTE}
        self._left_out = written | {os.path.relpath(p, case.folder).casefold() for p in ignored if self._holds(p)}
        self._of_pest = re.compile(f"{re.escape(control.path.stem.casefold())}({_OF_PEST})")
        script = Path(os.path.abspath(getattr(sys.modules["__main__"], "__file__", None) or control.path))
        self._unwatched = {control.path, script, *control.tables}
        self._loose: list[str] = []
        super().__init__(case.folder)
        self._script, self.programs = script_of(commands, case.folder)
        self._leftovers: Leftovers | None = None
        with suppress(OSError, ValueError):
            self._leftovers = Leftovers(case.folder, dict(self._templates), self._read(case.folder))

    @property
    def digest(self) -> str:
        """Of how values reach the model and come back. Its other files are in `checksums`."""
        pairs: list[tuple[str, Template | Instructions]] = [*self._templates, *self._instructions]
        files = [[Path(name).as_posix().casefold(), own.text] for name, own in pairs]
        ties = self._ties
        numbers = zip(ties.names, ties.source.tolist(), ties.factor.tolist(), *self._scaling.tolist(), strict=True)
        return digest([sorted(files), list(numbers), self._decimal])

    @property
    def checksums(self) -> dict[str, str]:
        return {file.name: file.checksum[:16] for file in self._files}

    def inherited(self, folder: Path, untouched: Collection[str]) -> dict[str, int]:
        return {}

    def copy(self, folder: Path, values: Mapping[str, Any]) -> dict[str, int]:
        try:
            super().copy(folder, {})
        except UnavailableError as error:
            raise UnavailableError(
                f"{error} Or start the calibration again on its store, which repeats one run to see if that matters."
            ) from None
        for name in self._loose:
            with suppress(FileNotFoundError):
                shutil.copy(self._folder / name, folder / name)
        scale, offset = self._scaling
        (adjustable,) = values.values()
        numbers = self._ties.expand(np.asarray(adjustable, float)) * scale + offset
        entries = formatted(dict(zip(self._ties.names, numbers.tolist(), strict=True)), self._decimal)
        for name, template in self._templates:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            template.write(folder / name, entries)
        if self._leftovers:
            self._leftovers.note(folder)
        (folder / SCRIPT).write_text(self._script, "oem" if system.WINDOWS else None)  # As cmd.exe reads it.
        return {}

    def outputs(self, folder: Path) -> list[float]:
        """Every observation's simulated value in a run's folder."""
        check_fresh(folder, values := self._read(folder))
        return values

    def _read(self, folder: Path) -> list[float]:
        values: dict[str, float] = {}
        for name, instructions in self._instructions:
            if not (path := located(folder, name)).is_file():
                raise FileNotFoundError(f"The model wrote no {name}.")
            try:
                values |= instructions.values(path.read_bytes())
            except ValueError as error:
                raise ValueError(f"{name} does not match its instructions. {error}") from None
        return [values[name] for name in self._observations]

    def _names(self) -> Iterator[str]:
        streams = []
        for descriptor in (1, 2):
            with suppress(OSError):
                streams.append(os.fstat(descriptor))
        for parent, folders, files in os.walk(self._folder, followlinks=True):
            self._folders.append(inside := os.path.relpath(parent, self._folder))
            folders[:] = [name for name in folders if not _FOLDERS.fullmatch(name) and self._is_kept(inside, name)]
            files = [name for name in files if self._is_kept(inside, name) and Path(parent, name).is_file()]
            stores = [name for name in files if is_store(Path(parent, name))]
            results = {Path(store).stem + suffix for store in stores for suffix in RESULTS}
            for name in files:
                path = Path(parent, name)
                if name in results or any(name == store or name.startswith(f"{store}-") for store in stores):
                    continue
                if self._of_pest.fullmatch(name.casefold()) or any(os.path.samestat(path.stat(), s) for s in streams):
                    continue
                if path in self._unwatched or path.suffix.lower() == ".pst" or _DOCUMENTS.fullmatch(name.casefold()):
                    self._loose.append(os.path.join(inside, name))
                else:
                    yield Path(inside, name).as_posix()

    def _describe(self, name: str) -> Any:
        return replace(super()._describe(name), codec=None)  # Braces are the model's own.

    def _is_kept(self, inside: str, name: str) -> bool:
        return os.path.normpath(os.path.join(inside, name)).casefold() not in self._left_out

    def _holds(self, path: Path) -> bool:
        return path.is_relative_to(self._folder)

    def _found(self, name: str) -> Path:
        if not (path := located(self._folder, name)).is_file():
            raise UnavailableError(f"The control file names {name}, but there is no {path}.")
        return path

    def _inside(self, name: str) -> str:
        if is_absolute(name) or not self._holds(path := located(self._folder, name)):
            raise UnavailableError(
                f"The model's file {name} must have a relative path within {self._folder}, since each run has its "
                "own copy of that folder. Put the control file in a folder that holds all of the model."
            )
        return os.path.relpath(path, self._folder)

    def _check_names(self, case: Case) -> None:
        cited = set().union(*(template.names for _, template in self._templates))
        read = [name for _, instructions in self._instructions for name in instructions.names]
        seen = {source for name, source in zip(case.ties.names, case.ties.source, strict=True) if name in cited}
        faults = {
            "The templates name {}, which is not in the control file.": cited - set(case.ties.names),
            "No template names {}, so the model would never see it.": [
                name for place, name in enumerate(case.adjustable.index) if place not in seen
            ],
            "The instructions read {}, which is not in the control file.": set(read) - set(self._observations),
            "No instruction reads {}.": set(self._observations) - set(read),
            "More than one instruction file reads {}.": [name for name, n in Counter(read).items() if n > 1],
        }
        for message, names in faults.items():
            if names:
                raise UnavailableError(message.format(some(sorted(names))))
