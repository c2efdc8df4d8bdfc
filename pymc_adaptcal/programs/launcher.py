"""One attempt of a `Command`: find its folder, launch the program there, and judge what it leaves."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_adaptcal import system
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.execution.runner import AttemptRunner, Interrupted, RunContext
from pymc_adaptcal.execution.supervisor import STDERR, STDOUT
from pymc_adaptcal.programs.deck import Deck
from pymc_adaptcal.programs.folder import Folder
from pymc_adaptcal.programs.stale import is_stale
from pymc_adaptcal.programs.template import UnfitValueError, fill, fill_argument
from pymc_adaptcal.spec import kept
from pymc_adaptcal.spec.identity import digest, plain
from pymc_adaptcal.spec.outcome import Job, Outcome, UnavailableError, timed_out


@dataclass(frozen=True)
class Launcher(AttemptRunner):
    """Keeps no state, so it can be sent to another machine, and a later driver finds the same folders.

    The runs' folders go in `root`. It is `implied` unless the user chose it, and then lies beside the store, or
    without one in the machine's temporary folder.
    """

    args: list[str]
    env: Mapping[str, str]
    deck: Deck
    read: Callable[[Path, Job], Outcome]
    root: Path
    implied: bool
    keep: str
    setting: RunContext

    def __call__(self, job: Job) -> Outcome:
        folder = self._folder(job)
        values = values_of(job)
        setting = self.setting

        def prepare() -> dict[str, Any]:
            env = {name: fill(value, values) for name, value in self.env.items()}
            try:
                command = system.command_line(args, folder.path, env)
            except ValueError as error:
                raise UnfitValueError(error) from None
            return {
                "command": command,
                "env": system.environment(setting.env, {"PWD": str(folder.path)}, env),
                "timeout": setting.timeout,
                "parent": None if setting.store else os.getpid(),  # With a store, a later driver collects the run.
                "inputs": self.deck.copy(folder.path, values),
            }

        try:
            args = [word for arg in self.args for word in fill_argument(arg, values)]
            if self.implied and not setting.store:
                system.make_private_folder(self.root)
            receipt = folder.complete(prepare)
        except UnfitValueError as error:
            folder.remove()
            return Outcome("failed", None, f"The program was not started: {error}")
        except OSError as error:
            raise UnavailableError(
                f"The folder {folder.path} cannot be used: {error}. The run stays pending."
            ) from error
        outcome = self._judge(folder, job, receipt)
        if outcome.status == "ok":
            return outcome
        report = [outcome.message, f"Command: {system.as_typed(args)}", f"Folder: {folder.path}"]
        report += [f"End of {name}:\n{text}" for name in (STDOUT, STDERR) if (text := folder.tail(name))]
        outcome = replace(outcome, message="\n".join(report))
        if system.came_from_outside(receipt["code"] or 0):
            folder.discard_receipt()
            raise Interrupted(report[0], outcome)
        return outcome

    def reread(self, job: Job) -> Outcome | None:
        folder = self._folder(job)
        with suppress(OSError):
            if (receipt := folder.receipt()) and receipt["code"] == 0:
                return self._judge(folder, job, receipt)
        return None

    def interrupt(self, job: Job) -> None:
        self._folder(job).stop()

    def tidy(self, job: Job, outcome: Outcome) -> None:
        if self.keep == "none" or (self.keep == "failed" and outcome.status == "ok"):
            self._folder(job).remove()

    def close(self) -> None:
        if self.implied:
            with suppress(OSError):
                self.root.rmdir()

    def _folder(self, job: Job) -> Folder:
        """Where the attempt was launched, if it was, also under an earlier name of the store."""
        # The tag keeps apart the runs of calibrations that share a workdir.
        tag = digest([self.setting.token, plain(job.params), plain(job.x)])[:8]
        name = f"run-{job.id:04d}-{tag}{f'-try{job.attempt}' * (job.attempt > 1)}"
        roots = [self.root]
        if self.implied and (store := self.setting.store):
            for parent in dict.fromkeys(path.parent for path in (store, store.resolve(), *self.setting.former_stores)):
                with suppress(OSError):
                    roots += sorted(parent.glob("*.runs"))
        return Folder(next((root / name for root in roots if os.path.isdir(root / name)), self.root / name))

    def _judge(self, folder: Folder, job: Job, receipt: dict[str, Any]) -> Outcome:
        code = receipt["code"]
        seconds = receipt["seconds"]
        if code is None:
            return timed_out(seconds)
        if code != 0:
            return Outcome("failed", None, f"The program {system.describe_exit(code)}.", seconds)
        outcome = self.read(folder.path, job)
        if self._is_stale(folder, job, outcome, receipt["untouched"]):
            message = (
                "parse took values from a file that came with the deck, and that this run did not write. Remove old "
                "outputs from the deck. If the values are meant to be constant, read them from outside the folder."
            )
            outcome = Outcome("failed", None, message)
        if outcome.status == "ok":
            return replace(outcome, seconds=seconds)
        message = f"The program ended with exit code 0, but gave no output to use. {outcome.message}"
        return replace(outcome, message=message, seconds=seconds)

    def _is_stale(self, folder: Folder, job: Job, outcome: Outcome, untouched: list[str]) -> bool:
        if (values := _values_in(outcome)) is None:
            return False
        in_shape = outcome.output is not None or outcome.held is not None
        inherited = self.deck.inherited(folder.path, untouched)
        inputs = self.deck.filled.intersection(untouched)
        parts = job.expected.split if job.expected and in_shape else lambda output: {None: output}
        return is_stale(folder.path, inherited, inputs, values, lambda view: _values_in(self.read(view, job)), parts)


def _values_in(outcome: Outcome) -> Array | None:
    """Also those of a failed run, which are kept in case the simulator is later declared `partial`, say."""
    if outcome.output is None and outcome.held is None and outcome.returned:
        return kept.numbers_in(outcome.returned)
    return outcome.held if outcome.output is None else outcome.output


def values_of(job: Job) -> dict[str, Any]:
    """What the placeholders stand for."""
    if (x := job.x) is not None:
        try:
            np.shape(x)
        except ValueError:  # A ragged x can only be for `parse`.
            x = object()
    return dict(job.arguments) if x is None else {**job.arguments, "x": x}
