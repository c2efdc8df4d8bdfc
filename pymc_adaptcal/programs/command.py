"""`Command`: an external program as a simulator."""

import copy
import inspect
import os
import shlex
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.errors import SimulatorError
from pymc_adaptcal.execution.runner import Program, Runner, Setting
from pymc_adaptcal.execution.supervisor import STDERR, STDOUT
from pymc_adaptcal.programs.deck import Deck
from pymc_adaptcal.programs.folder import Folder
from pymc_adaptcal.programs.template import PLACEHOLDER, UnfitValueError, fill, mark_used
from pymc_adaptcal.spec.identity import digest, plain, source_digest
from pymc_adaptcal.spec.outcome import Job, Outcome, UnavailableError, call, timed_out
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.spec.signature import Signature

_KEPT = {None: None, "all": "all", True: "all", "failed": "failed", "none": "none", False: "none"}
_PARSING = threading.RLock()  # Many readers of files, such as netCDF's, are not safe in threads.


class Command(Program):
    """An external program, to give to `Simulator` as `fn`. Each run gets a fresh folder with a copy of the deck.

    `{{ k }}`, `{{ b[0] }}` and `{{ x }}` are filled in at full precision, in `args`, `env` and the deck's text
    files. `{{ k:12.5e }}` gives a format.

    Parameters
    ----------
    args : list of str, or str
        The program and its arguments. No shell is involved. A string is split at spaces outside quotes.
    parse : callable
        `parse(directory)` reads the output from the run's folder, a `pathlib.Path` that also holds `stdout.txt`
        and `stderr.txt`. If it has an argument `x`, or needs a second one, it gets the run's `x` too.
    deck : path, optional
        A folder of input files, or one file.
    env : mapping, optional
        Environment variables to add.
    workdir : path, optional
        Where the runs' folders go. By default beside the store, or in a temporary folder without one.
    keep : {"all", "failed", "none"}, optional
        Which folders stay. By default all with a store, and the failed ones without.

    Examples
    --------
    >>> spice = ac.Command(["ngspice", "-b", "cell.cir"], deck="deck", parse=lambda d: np.loadtxt(d / "iv.txt"))
    >>> y = ac.Simulator("y", spice, params=[rs, rsh], shape=26)
    """

    def __init__(
        self,
        args: Sequence[Any] | str | os.PathLike[str],
        *,
        parse: Callable[..., Any],
        deck: str | os.PathLike[str] | None = None,
        env: Mapping[str, Any] | None = None,
        workdir: str | os.PathLike[str] | None = None,
        keep: str | bool | None = None,
    ) -> None:
        if not callable(parse):
            raise TypeError(f"parse must be a function of the run's folder, not {parse!r}.")
        if not isinstance(env, Mapping | None):
            raise TypeError(f"env must map names to values, not be {env!r}.")
        if not isinstance(keep, str | bool | None) or keep not in _KEPT:
            raise ValueError(f"keep must be 'all', 'failed' or 'none', not {keep!r}.")
        self.args, self.parse, self.keep = _words(args), parse, _KEPT[keep]
        self.env = {str(name): _word("env", value) for name, value in (env or {}).items()}
        self.deck, self.workdir, self._origin = _path("deck", deck), _path("workdir", workdir), Path.cwd()
        if self.deck is not None and not self.deck.exists():
            raise ValueError(f"The deck {self.deck} does not exist.")
        self._x_goes = _how_x_is_passed(parse)
        self._files: Deck | None = None

    def __repr__(self) -> str:
        return f"Command({self.args!r}, deck={self.deck and str(self.deck)!r})"

    def __call__(self, x: Any = None, /, **params: Any) -> Array:
        """Make one run, to try the coupling. Raises `SimulatorError` if it fails."""
        params = {name: np.asarray(value, float) for name, value in params.items()}
        signature = Signature("", {name: value.shape for name, value in params.items()}, (), x)
        command, job = self if self._files else self.bound(signature), Job(0, 1, x, params, None)
        with closing(command.runner(Setting(None, uuid.uuid4().hex, None, {}, local=True))) as runner:
            runner.tidy(job, outcome := runner(job))
        if outcome.output is None:
            raise SimulatorError(outcome.message)
        return outcome.output

    def bound(self, signature: Signature) -> "Command":
        if signature.x is not None and "x" in signature.parameters:
            raise ValueError("A parameter is named x, so {{ x }} would be ambiguous. Rename it.")
        if signature.x is None and self._x_goes and not _accepts(self.parse, 0):
            raise TypeError("parse asks for x, but the simulator has none.")
        command = copy.copy(self)
        command._files = files = Deck(self.deck)
        example = new_run(signature, 0, np.ones(signature.n_params), signature.sites[0])
        values = _values(example.x, example.params)
        used = {name: np.zeros(np.shape(value), bool) for name, value in values.items()}
        texts = [("args", word) for word in self.args] + [("env", value) for value in self.env.values()]
        for where, text in [*texts, *files.templates()]:
            mark_used(text, values, used, where)
        seen = np.concatenate([used[name].ravel() for name in signature.parameters])
        missing = [label for label, found in zip(signature.labels, seen, strict=True) if not found]
        if signature.pointwise and not used["x"].any() and not self._x_goes:
            missing.append("x")
        if missing:
            raise ValueError(
                f"The program would never see {', '.join(missing)}: no placeholder such as {{{{ {missing[0]} }}}} "
                "appears in args, env or the deck's text files."
            )
        return command

    def digests(self) -> tuple[str | None, str]:
        # The program's folder differs from one machine to the next.
        call = [os.path.basename(self.args[0]), *self.args[1:]]
        return self._deck.digest, digest([call, sorted(self.env.items()), source_digest(self.parse)])

    def runner(self, setting: Setting) -> Runner:
        if os.name != "posix":
            raise UnavailableError("Command needs Linux, macOS or another POSIX system. On Windows, use WSL.")
        beside_store = setting.store and setting.store.with_name(f"{setting.store.name}.runs")
        root = self.workdir or beside_store or Path(tempfile.gettempdir(), f"adaptcal-{setting.token[:12]}")
        for what, path in (("store", setting.store), ("runs' folder", root)):
            if self.deck and path and path.resolve().is_relative_to(self.deck.resolve()):
                raise ValueError(f"The {what} {path} lies inside the deck, which every run would then change.")
        keep = self.keep or ("all" if setting.store else "failed")
        return _Launcher(self, [self._executable(setting.local), *self.args[1:]], root, keep, setting)

    def read(self, directory: Path, job: Job) -> Outcome:
        """What `parse` makes of a folder."""
        x = {"x": copy.deepcopy(job.x)} if self._x_goes and job.x is not None else {}
        args, keywords = ((directory, *x.values()), {}) if self._x_goes == "second" else ((directory,), x)
        with _PARSING:
            return call(lambda: self.parse(*args, **keywords), replace(job, x=None, params={}))

    @property
    def _deck(self) -> Deck:
        return self._files or Deck(self.deck)

    def _executable(self, local: bool) -> str:
        """The program as a run's folder reaches it. An executor's machines may have one that this one lacks."""
        name = os.path.expanduser(self.args[0])
        has_folder, in_deck = os.sep in name, self._deck.find(name)
        if not has_folder and (found := shutil.which(name, path=self.env.get("PATH"))):
            return os.path.abspath(found) if local else name
        path = in_deck or self._origin / name
        if not in_deck and not local:
            return str(path) if has_folder else name
        if not in_deck and not (has_folder and path.is_file()):
            where = f"at {path}" if has_folder else "on the PATH"
            raise UnavailableError(f"The executable {name!r} was found neither {where} nor in the deck.")
        if not os.access(path, os.X_OK):
            raise UnavailableError(f"{path} is not executable. Set its run bit, or put its interpreter first in args.")
        return os.path.join(os.curdir, os.path.normpath(name)) if in_deck else str(path)


@dataclass(frozen=True)
class _Launcher(Runner):
    """Keeps no state, so it can be sent to another machine, and a later driver finds the same folders."""

    command: Command
    args: list[str]
    root: Path
    keep: str
    setting: Setting

    def __call__(self, job: Job) -> Outcome:
        folder, values, setting = self._folder(job), _values(job.x, job.params), self.setting

        def prepare() -> dict[str, Any]:
            env = {name: fill(value, values) for name, value in self.command.env.items()}
            return {
                "args": args,
                "env": {**os.environ, **setting.env, "PWD": str(folder.path), **env},
                "timeout": setting.timeout,
                "parent": None if setting.store else os.getpid(),  # With a store, a later driver collects the run.
                "inputs": self.command._deck.copy(folder.path, values),
            }

        try:
            args = [word for arg in self.args for word in _filled(arg, values)]
            receipt = folder.complete(prepare)
        except UnfitValueError as error:
            folder.remove()
            return Outcome("failed", None, f"The program was not started: {error}")
        except OSError as error:
            raise UnavailableError(
                f"The folder {folder.path} cannot be used: {error}. The run stays pending."
            ) from error
        outcome = replace(self._judge(folder, job, receipt), seconds=receipt["seconds"])
        if outcome.status == "ok":
            return outcome
        report = [outcome.message, f"Command: {shlex.join(args)}", f"Folder: {folder.path}"]
        report += [f"End of {name}:\n{text}" for name in (STDOUT, STDERR) if (text := folder.tail(name))]
        return replace(outcome, message="\n".join(report))

    def interrupt(self, job: Job) -> None:
        self._folder(job).stop()

    def tidy(self, job: Job, outcome: Outcome) -> None:
        if self.keep == "none" or (self.keep == "failed" and outcome.status == "ok"):
            self._folder(job).remove()

    def close(self) -> None:
        if self.command.workdir is None:
            with suppress(OSError):
                self.root.rmdir()

    def _folder(self, job: Job) -> Folder:
        # The tag keeps apart the runs of calibrations that share a workdir.
        tag = digest([self.setting.token, plain(job.params), plain(job.x)])[:8]
        return Folder(self.root / f"run-{job.id:04d}-{tag}{f'-try{job.attempt}' * (job.attempt > 1)}")

    def _judge(self, folder: Folder, job: Job, receipt: dict[str, Any]) -> Outcome:
        if (code := receipt["code"]) is None:
            return timed_out(receipt["seconds"])
        if code < 0:
            name = {number.value: number.name for number in signal.Signals}.get(-code, "unnamed")
            return Outcome("failed", None, f"The program was killed by signal {-code} ({name}).")
        if code > 0:
            return Outcome("failed", None, f"The program ended with exit code {code}.")
        outcome = self.command.read(folder.path, job)
        if outcome.status == "ok" and self._is_stale(folder, job, outcome, receipt["untouched"]):
            outcome = Outcome("failed", None, "parse read only files that came with the deck, not this run's output.")
        if outcome.status == "ok":
            return outcome
        return replace(
            outcome, message=f"The program ended with exit code 0, but gave no output to use. {outcome.message}"
        )

    def _is_stale(self, folder: Folder, job: Job, outcome: Outcome, untouched: list[str]) -> bool:
        """Whether the files that the program left alone give the same output: an old one lay in the deck."""
        if not self.command._deck.has_plain_files:
            return False

        def reproduced(names: list[str]) -> bool:
            with tempfile.TemporaryDirectory(prefix="adaptcal-") as view:
                for name in names:
                    Path(view, name).parent.mkdir(parents=True, exist_ok=True)
                    Path(view, name).symlink_to(folder.path / name)
                again = self.command.read(Path(view), job).output
            return again is not None and outcome.output is not None and np.array_equal(again, outcome.output)

        return reproduced(untouched) and not reproduced([])


def _values(x: Any, params: Mapping[str, Any]) -> dict[str, Any]:
    if x is not None:
        try:
            np.shape(x)
        except ValueError:  # A ragged x can only be for `parse`.
            x = object()
    return dict(params) if x is None else {**params, "x": x}


def _filled(arg: str, values: Mapping[str, Any]) -> list[str]:
    """An argument that is only a placeholder for numbers becomes one argument for each."""
    text = fill(arg, values)
    with suppress(ValueError):
        if PLACEHOLDER.fullmatch(arg) and np.array(text.split(), float).size:
            return text.split()
    return [text]


def _words(args: Any) -> list[str]:
    if isinstance(args, str):
        args = shlex.split(PLACEHOLDER.sub(lambda match: match[0].replace(" ", ""), args))
        if operators := {"|", "<", ">", ">>", "2>", "2>&1", "&&", ";"}.intersection(args):
            raise ValueError(f"args has {min(operators)!r}, but no shell is involved. Put a script in the deck.")
    if not isinstance(args, Sequence | os.PathLike):
        raise TypeError(f"args must be a list of the program and its arguments, not {args!r}.")
    if not args:
        raise ValueError("args is empty: it must start with the program.")
    return [_word("args", arg) for arg in (args if isinstance(args, Sequence) else [args])]


def _word(where: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike | int | float):
        raise TypeError(f"{where} must hold strings, paths or numbers, not {value!r}.")
    return os.fsdecode(value) if isinstance(value, os.PathLike) else str(value)


def _path(name: str, value: Any) -> Path | None:
    if not isinstance(value, str | os.PathLike | None):
        raise TypeError(f"{name} must be a path, not {value!r}.")
    return None if value is None else Path(value).expanduser().absolute()


def _how_x_is_passed(parse: Callable[..., Any]) -> str | None:
    """By "name", as the "second" argument, or not at all."""
    try:
        signature = inspect.signature(parse)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return None
    if "x" in signature.parameters and _accepts(parse, 0, x=0):
        return "name"
    if _accepts(parse, 0):
        return None
    if _accepts(parse, 0, 0):
        return "second"
    raise TypeError(f"parse{signature} must take the run's folder, and may take x.")


def _accepts(function: Callable[..., Any], *args: Any, **keywords: Any) -> bool:
    with suppress(TypeError):
        return bool(inspect.signature(function).bind(*args, **keywords))
    return False
