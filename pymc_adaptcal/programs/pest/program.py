"""A PEST case's model as a `Command`."""

import copy
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pymc_adaptcal import system
from pymc_adaptcal.execution.runner import AttemptRunner, RunContext
from pymc_adaptcal.programs.command import Command
from pymc_adaptcal.programs.pest.case import Case
from pymc_adaptcal.programs.pest.deck import CaseDeck
from pymc_adaptcal.programs.pest.ensembles import as_runs
from pymc_adaptcal.programs.pest.script import ARGS
from pymc_adaptcal.spec.identity import digest
from pymc_adaptcal.spec.outcome import Job, UnavailableError
from pymc_adaptcal.spec.signature import Catalogue, Signature


class PestCommand(Command):
    """Takes one vector, the adjustable parameters, and gives every observation.

    The model's files are read when a calibration starts. A fault in them is raised only if it needs a run.
    """

    def __init__(self, case: Case, command: Any = None, workdir: Any = None, keep: Any = None) -> None:
        super().__init__(ARGS, parse=_unbound, workdir=workdir, keep=keep)
        lines = case.commands if command is None else command if isinstance(command, list | tuple) else [command]
        if not lines or not all(isinstance(line, str | os.PathLike) and str(line).strip() for line in lines):
            raise TypeError(f"command must be a command line, or a list of them to run in turn, not {command!r}.")
        self.case = case
        self.commands = [line if isinstance(line, str) else f'"{os.fspath(line)}"' for line in lines]
        self._fault: str | None = None

    def __repr__(self) -> str:
        return f"<The model of {self.case.control.path}: {'; '.join(self.commands)}>"

    def __call__(self, x: Any = None, /, **params: Any) -> Any:
        """Make one run, as `program(par=values)`, and return every observation's simulated value."""
        if [np.shape(value) for value in params.values()] != [(len(self.case.adjustable),)]:
            raise ValueError(f"The program takes the {len(self.case.adjustable)} adjustable values, as par=values.")
        command = copy.copy(self)
        command._read_files()
        return Command.__call__(command, **params)

    def catalogue(self, signature: Signature) -> Catalogue:
        parameters = self.case.adjustable
        observations = self.case.control.observations
        plain = signature.x is None and not (signature.members or signature.outputs or signature.stochastic)
        shapes = list(signature.parameters.values()), signature.shape
        if not plain or shapes != ([(len(parameters),)], (len(observations),)):
            raise ValueError("A PEST case's program takes one vector along 'parnme', and gives one along 'obsnme'.")
        forecasts = observations.index.get_indexer(self.case.forecasts).tolist()
        return Catalogue(*map(tuple, (parameters.index, parameters["pargp"], observations["obgnme"], forecasts)))

    def archive(self, params: Any, outputs: Any) -> tuple[Any, Any]:
        return as_runs(self.case, params, outputs)

    def input_names(self) -> None:
        """Its templates are PEST's, and take the parameters as one vector."""

    def digests(self) -> tuple[str | None, str]:
        return self._files.digest if self._files else None, digest(self.commands)

    def parts(self) -> tuple[Any, ...]:
        if not isinstance(self._files, CaseDeck):
            return (self.commands,)
        # The case's own programs are among its checksums, which do not depend on where it lies.
        installed = [
            path for path in self._files.programs.values() if path and self.case.folder not in Path(path).parents
        ]
        return self.commands, *installed

    def checksums(self) -> dict[str, str]:
        return self._files.checksums if isinstance(self._files, CaseDeck) else {}

    def runner(self, setting: RunContext) -> AttemptRunner:
        if not isinstance(self._files, CaseDeck):
            raise UnavailableError(self._fault)
        for name, path in self._files.programs.items():
            if path is None and setting.local:  # An executor's machines may have a program that this one lacks.
                raise UnavailableError(_not_found(name, self.case.folder))
        return super().runner(setting)

    def _check(self, signature: Signature, examples: Sequence[Job], level: str) -> None:
        self._read_files()

    def _read_files(self) -> None:
        try:
            self._files = deck = CaseDeck(self.case, self.commands, [self.workdir] if self.workdir else [])
        except ValueError as error:
            self._fault = str(error)
        else:
            self.parse = deck.outputs


def _unbound(folder: Path) -> Any:
    raise UnavailableError("The case's instructions have not been read.")


def _not_found(name: str, folder: Path) -> str:
    remedy = "Give the command that runs the model here, as `command`."
    if not system.WINDOWS and name.lower().endswith((".bat", ".cmd")):
        return f"The model's command {name} is a Windows batch file. {remedy}"
    if (folder / name).is_file():
        return f"The model's command {name} is not executable. Set its run bit. Or: {remedy}"
    return f"The model's command {name} was found neither in {folder} nor on the PATH. {remedy}"
