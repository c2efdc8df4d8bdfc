"""`Command`: an external program as a simulator."""

import copy
import inspect
import os
import tempfile
import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_adaptcal import system
from pymc_adaptcal.errors import SimulatorError
from pymc_adaptcal.execution.runner import AttemptRunner, Interrupted, Program, RunContext
from pymc_adaptcal.programs.deck import Deck
from pymc_adaptcal.programs.launcher import Launcher, values_of
from pymc_adaptcal.programs.template import PLACEHOLDER, mark_used, names_in
from pymc_adaptcal.spec.identity import digest, source_digest
from pymc_adaptcal.spec.outcome import Job, Outcome, UnavailableError, call
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.spec.signature import Signature

_KEPT = {None: None, "all": "all", True: "all", "failed": "failed", "none": "none", False: "none"}
_PARSING = threading.RLock()  # Many readers of files, such as netCDF's, are not safe in threads.


class Command(Program):
    """An external program, to give to `Simulator` as `fn`. Each run gets a fresh folder with a copy of the deck.

    `{{ k }}`, `{{ b[0] }}` and `{{ x }}` are filled in at full precision, in `args`, `env` and the deck's text
    files, and so are the names in `each` and a stochastic simulator's `{{ seed }}`. `{{ k:12.5e }}` gives a format.

    Parameters
    ----------
    args : list of str, or str
        The program and its arguments. No shell is involved. A string is split at spaces outside quotes.
        On Windows the program may be a batch file, whose arguments are quoted so that they stay text.
    parse : callable
        `parse(directory)` reads the output from the run's folder, a `pathlib.Path` that also holds `stdout.txt`
        and `stderr.txt`. If it has an argument `x`, or needs a second one, it gets the run's `x` too. It returns what
        a Python simulator would: an array, a mapping of named outputs, or `(output, jacobian)`.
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
        self.args = _words(args)
        self.parse = parse
        self.keep = _KEPT[keep]
        self.env = {str(name): _word("env", value) for name, value in (env or {}).items()}
        self.deck = _path("deck", deck)
        self.workdir = _path("workdir", workdir)
        self._origin = Path.cwd()
        if self.deck is not None and not self.deck.exists():
            raise ValueError(f"The deck {self.deck} does not exist.")
        self._x_goes = _how_x_is_passed(parse)
        self._files: Deck | None = None
        self._expected: Expected | None = None

    def __repr__(self) -> str:
        return f"Command({self.args!r}, deck={self.deck and str(self.deck)!r})"

    def __call__(self, x: Any = None, /, **params: Any) -> Any:
        """Make one run, to try the coupling. Raises `SimulatorError` if it fails.

        Returns
        -------
        What `parse` returned, with a single output as an array.
        """
        seed = params.pop("seed") if isinstance(params.get("seed"), int | np.integer) else None
        command = copy.copy(self)
        returned = []
        if self._files is None:
            params = {name: np.asarray(value, float) for name, value in params.items()}
            signature = Signature("", {name: value.shape for name, value in params.items()}, (), x)
            command._check(signature, [Job(0, 1, x, params, seed=seed)], "fine")
        job = Job(0, 1, x, params, command._expected, seed=seed)

        def parse(*args: Any, **keywords: Any) -> Any:
            returned.append(value := self.parse(*args, **keywords))
            return value if command._expected else _numbers_in(value)

        command.parse = parse
        with closing(command.runner(RunContext(None, uuid.uuid4().hex, None, {}, local=True))) as runner:
            try:
                runner.tidy(job, outcome := runner(job))
            except Interrupted as lost:
                raise SimulatorError(lost.verdict.message if lost.verdict else str(lost)) from None
        if outcome.output is None:
            raise SimulatorError(outcome.message)
        expected = command._expected
        several = (expected.named or expected.parameters is not None) if expected else _is_several(returned[0])
        return returned[0] if several else outcome.output

    def bound(self, signature: Signature, level: str = "fine") -> "Command":
        # Uncertain parameters are never whole, whereas a known input may be so in every call.
        theta = np.full(signature.n_params, 0.5)
        seed = 1 if signature.stochastic else None
        runs = [new_run(signature, 0, theta, site) for site in signature.sites]
        command = copy.copy(self)
        command._expected = Expected.of(signature, level)
        command._check(signature, [Job(0, 1, run.x, run.params, seed=seed) for run in runs], level)
        return command

    def _check(self, signature: Signature, examples: Sequence[Job], level: str) -> None:
        """Read the deck, and raise unless its placeholders can be filled and tell one run from another."""
        if signature.x is not None and "x" in examples[0].params:
            raise ValueError("A parameter is named x, so {{ x }} would be ambiguous. Rename it.")
        if signature.x is None and self._x_goes and not _accepts(self.parse, 0):
            raise TypeError("parse asks for x, but the simulator has none.")
        self._files = Deck(self.deck)
        texts = self._texts(self._files)
        fields = {match[0]: where for where, text in texts for match in PLACEHOLDER.finditer(text)}
        used = {name: np.zeros(np.shape(value), bool) for name, value in values_of(examples[0]).items()}
        for field, where in fields.items():
            for job in examples if field.rstrip("} ").endswith("d") else examples[:1]:
                mark_used(field, values_of(job), used, where)
        seen = np.concatenate([np.empty(0, bool), *(used[name].ravel() for name in signature.parameters)])
        missing = [label for label, found in zip(signature.labels, seen, strict=True) if not found]
        if level == "coarse" and seen.any():  # A simpler model may lack some of the physics.
            missing = []
        known = signature.members.known if signature.members and level == "fine" else {}
        needed = [name for name, values in known.items() if (values != values[0]).any()]
        needed += ["x"] * (signature.pointwise and not self._x_goes) + ["seed"] * (examples[0].seed is not None)
        if missing := missing + [name for name in needed if not used[name].any()]:
            raise ValueError(
                f"The program would never see {', '.join(missing)}: no placeholder such as {{{{ {missing[0]} }}}} "
                "appears in args, env or the deck's text files."
            )

    def _texts(self, deck: Deck) -> list[tuple[str, str]]:
        """Each text that may hold placeholders, after the name of its place."""
        words = [("args", word) for word in self.args]
        return [*words, *(("env", value) for value in self.env.values()), *deck.templates()]

    def input_names(self) -> list[str] | None:
        names = (name for _, text in self._texts(Deck(self.deck)) for name in names_in(text))
        return list(dict.fromkeys(names))

    def digests(self) -> tuple[str | None, str]:
        # The program's folder differs from one machine to the next.
        call = [os.path.basename(self.args[0]), *self.args[1:]]
        return self._deck.digest, digest([call, sorted(self.env.items()), source_digest(self.parse)])

    def parts(self) -> tuple[Any, ...]:
        name = os.path.expanduser(self.args[0])
        program = (not os.path.dirname(name) and system.on_path(name, self.env)) or str(self._from_origin(name))
        return self.args, self.env, self.parse, None if self._in_deck(name) else program

    def runner(self, setting: RunContext) -> AttemptRunner:
        beside_store = setting.store and setting.store.with_name(f"{setting.store.name}.runs")
        root = self.workdir or beside_store or Path(tempfile.gettempdir(), f"adaptcal-{setting.token[:12]}")
        for what, path in (("store", setting.store), ("runs' folder", root)):
            if self.deck and path and path.resolve().is_relative_to(self.deck.resolve()):
                raise ValueError(f"The {what} {path} lies inside the deck, which every run would then change.")
        keep = self.keep or ("all" if setting.store else "failed")
        args = [self._executable(setting.local), *self.args[1:]]
        return Launcher(args, self.env, self._deck, self.read, root, self.workdir is None, keep, setting)

    def read(self, directory: Path, job: Job) -> Outcome:
        """What `parse` makes of a folder."""
        x = {"x": copy.deepcopy(job.x)} if self._x_goes and job.x is not None else {}
        args, keywords = ((directory, *x.values()), {}) if self._x_goes == "second" else ((directory,), x)
        with _PARSING:
            return call(lambda: self.parse(*args, **keywords), replace(job, x=None, params={}, seed=None))

    @property
    def _deck(self) -> Deck:
        return self._files or Deck(self.deck)

    def _executable(self, local: bool) -> str:
        """The program as a run's folder reaches it. An executor's machines may have one that this one lacks."""
        name = os.path.expanduser(self.args[0])
        has_folder = bool(os.path.dirname(name))
        if not has_folder and (found := system.on_path(name, self.env)):
            return os.path.abspath(found) if local else name
        in_deck = self._in_deck(name)
        path = (in_deck and self._deck.find(in_deck)) or self._from_origin(name)
        if not in_deck and not local:
            return str(path) if has_folder else name
        if not in_deck and not (has_folder and path.is_file()):
            where = f"at {path}" if has_folder else "on the PATH"
            raise UnavailableError(f"The executable {name!r} was found neither {where} nor in the deck.")
        if not system.is_executable(path):
            remedy = "Put" if system.WINDOWS else "Set its run bit, or put"
            raise UnavailableError(f"{path} is not executable. {remedy} its interpreter first in args.")
        return os.path.join(os.curdir, os.path.normpath(in_deck)) if in_deck else str(path)

    def _in_deck(self, program: str) -> str | None:
        """The name of the program's file, if the deck has it."""
        return next(filter(self._deck.find, system.spellings(program)), None)

    def _from_origin(self, program: str) -> Path:
        paths = [self._origin / name for name in system.spellings(program)]
        return next(filter(Path.is_file, paths), paths[-1])


def _is_several(value: Any) -> bool:
    """Whether it looks like named outputs, or like an output and its Jacobian, where no model says."""
    if isinstance(value, Mapping):
        return True
    if not isinstance(value, tuple) or len(value) != 2:
        return False
    return value[1] is None or isinstance(value[1], Mapping) or np.ndim(value[1]) > np.ndim(value[0])


def _numbers_in(value: Any) -> Any:
    """The output's values as one array, so that they can be judged without a model."""
    if not _is_several(value):
        return value
    if isinstance(value, tuple):
        return _numbers_in(value[0])
    arrays = [np.ravel(item) for item in value.values()]
    return np.concatenate([array for array in arrays if array.dtype.kind in "biuf"])


def _words(args: Any) -> list[str]:
    if isinstance(args, str):
        args = system.split(PLACEHOLDER.sub(lambda match: match[0].replace(" ", ""), args))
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
