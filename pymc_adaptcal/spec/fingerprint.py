"""A cautious digest of all that a simulator can reach: its code, its values and the files that they name.

It does not ask which of these matter. Where two digests differ, a repeated run decides.
"""

import copyreg
import dis
import functools
import hashlib
import importlib.machinery
import importlib.util
import inspect
import os
import site
import sys
import uuid
import warnings
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

Fingerprint = dict[str, dict[str, Any]]
"""What a store keeps of the code that made a run. docs/reference/store.md describes its entries."""

CARRIED = "carried over"
"""The entry of a grown study's old runs, until a repeat shows that they hold. It says if `x` or `fixed` is why."""

_MAX_OBJECTS = 1_000_000
_MAX_PATH = 4096
_SITES = (site.getusersitepackages(), *site.getsitepackages())  # Windows also lists Python's own folder.
_LIBRARIES = tuple(os.path.normcase(folder + os.sep) for folder in _SITES if folder.endswith("-packages"))
_ATOMS = (type(None), bool, int, float, complex)
_THIS_PROCESS = uuid.uuid4().hex
_OURS = __name__.partition(".")[0]


@dataclass(frozen=True)
class Reach:
    """`digests` has one for each variable that the user's code names, and "" for the rest.

    `libraries` has the versions of the installed packages that it uses, and `files` those that its text names.
    """

    digests: dict[str, str]
    libraries: dict[str, str]
    files: frozenset[str]


def reach_of(root: Any) -> Reach:
    """Follow functions to their variables, and other objects to what `pickle` would save of them."""
    walk = _Walk(root)
    with warnings.catch_warnings(action="ignore"):  # Some objects warn when they are pickled.
        walk.finish()
    digests = {name: hashed.hexdigest()[:16] for name, hashed in sorted(walk.hashes.items())}
    return Reach(digests, dict(sorted(walk.libraries.items())), frozenset(walk.files | _files_within(walk.texts)))


class _Walk:
    def __init__(self, root: Any) -> None:
        self.hashes: dict[str, Any] = defaultdict(hashlib.sha256)
        self.libraries: dict[str, str] = {}
        self.files: set[str] = set()
        self.texts: set[str] = set()
        self._queue = deque([("", root)])
        self._counts = Counter[str]()
        # Each object is held, so that its id is not given to another.
        self._seen: dict[int, tuple[str, Any]] = {}
        self._name = ""
        # An installed solver may be edited and installed again under the same version.
        inner = root.func if isinstance(root, functools.partial) else root
        module = getattr(inner, "__module__", None)
        if _is_installed(_file_of(module)):
            self._note_sources(_package(module), installed=True)

    def finish(self) -> None:
        for _ in range(_MAX_OBJECTS):
            if not self._queue:
                return
            self._name, value = self._queue.popleft()
            self._counts[self._name] += 1
            with suppress(Exception):  # Any object may refuse to be looked at, which must not stop a calibration.
                self._visit(value)
        self._note(_THIS_PROCESS)  # What was not looked at may have changed.

    def _note(self, *facts: Any) -> None:
        self.hashes[self._name].update(ascii(facts).encode())

    def _follow(self, *values: Any) -> None:
        self._note(len(values))
        if all(type(value) in _ATOMS for value in values):
            self._note(*values)
        else:
            self._queue.extend((self._name, value) for value in values)

    def _follow_variables(self, variables: Mapping[str, Any]) -> None:
        self._note(*variables)
        self._queue.extend(variables.items())

    def _visit(self, value: Any) -> None:
        kind = type(value)
        self._note(kind.__name__)
        if kind in _ATOMS:
            self._note(value)
        elif kind in (bytes, bytearray):
            self.hashes[self._name].update(value)
        elif kind is str or isinstance(value, Path):
            self._visit_text(str(value))
        elif kind is tuple:
            self._follow(*value)
        elif kind in (set, frozenset):  # Their order differs from one process to the next.
            self._follow(*sorted(value, key=repr))
        elif kind is CodeType:
            self._note(value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames, value.co_freevars)
            self._follow(*value.co_consts)
        elif id(value) in self._seen:
            self._note(self._seen[id(value)][0])
        else:
            self._seen[id(value)] = f"{self._name} {self._counts[self._name]}", value
            self._visit_object(value)

    def _visit_text(self, text: str) -> None:
        """It may name a file or an environment variable."""
        self._note(text)
        if len(text) < _MAX_PATH:
            self._note(os.environ.get(text))
            self.texts.add(os.path.expanduser(text))

    def _visit_object(self, value: Any) -> None:
        kind = type(value)
        if kind is list:
            self._follow(*value)
        elif kind is dict:
            self._follow(*value, *value.values())
        elif kind is np.memmap and value.filename:  # It may be too large to read.
            self._follow(value.filename, value.offset, value.shape, str(value.dtype))
        elif isinstance(value, np.ndarray) and kind in (np.ndarray, np.memmap):
            self._visit_array(value)
        elif kind is FunctionType:
            self._visit_function(value)
        elif kind is MethodType:
            self._follow(value.__func__, value.__self__)
        elif kind is functools.partial:
            self._follow(value.func, value.args)
            self._follow_variables(value.keywords)
        elif isinstance(value, property):
            self._follow(value.fget, value.fset)
        elif isinstance(value, ModuleType):
            if self._is_own(value.__name__):
                self._follow_variables(_members(value))
        elif isinstance(value, type):
            self._note(value.__qualname__)
            if self._is_own(value.__module__):
                self._follow(value.__bases__, _members(value))
        elif _package(kind.__module__) != _OURS:  # A calibration is no part of its simulator.
            self._visit_instance(value)
        elif hasattr(kind, "parts"):  # A program that a function calls.
            self._follow(value.digests()[0], value.parts())

    def _visit_array(self, array: np.ndarray) -> None:
        self._note(str(array.dtype), array.shape)
        if array.dtype.hasobject:
            self._follow(*array.ravel().tolist())
        else:
            self.hashes[self._name].update(array.ravel().view(np.uint8))

    def _visit_function(self, fn: FunctionType) -> None:
        variables = {}
        for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
            with suppress(ValueError):  # The cell is empty.
                variables[name] = cell.cell_contents
        if not self._is_own(fn.__globals__.get("__name__")):
            self._note(fn.__qualname__)
            self._follow(*variables.values())
            return
        for step in _instructions(fn.__code__):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in fn.__globals__:
                variables[step.argval] = fn.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME":
                # It may not be loaded yet, so its files stand for it. A relative import is of the function's package.
                for module in (step.argval, fn.__globals__.get("__package__")):
                    self._note_sources(_package(module))
        self._follow(fn.__code__, fn.__defaults__, fn.__kwdefaults__, vars(fn))
        self._follow_variables(variables)

    def _note_sources(self, package: str, installed: bool = False) -> None:
        if package == _OURS or package in sys.stdlib_module_names:
            return
        with suppress(ImportError, ValueError, OSError):
            spec = importlib.util.find_spec(package)
            if not spec or _is_installed(spec.origin or "") != installed:
                return
            folders = spec.submodule_search_locations
            paths = [path for folder in folders or () for path in Path(folder).rglob("*.py")]
            for path in sorted(paths) if folders else [Path(spec.origin or "")]:
                self.hashes[self._name].update(path.read_bytes())

    def _visit_instance(self, value: Any) -> None:
        kind = type(value)
        self._follow(kind)
        if callable(value):  # A compiled function has nothing else to follow.
            self._is_own(getattr(value, "__module__", None))
        wraps = inspect.getattr_static(value, "__wrapped__", None) is not None
        if wraps and not self._is_own(kind.__module__):  # A cache or a compiler, around the function that counts.
            self._follow(value.__wrapped__)
            return
        try:
            reduced = copyreg.dispatch_table[kind](value) if kind in copyreg.dispatch_table else value.__reduce_ex__(4)
        except Exception:  # It cannot be pickled, as a lock or an open file.
            self._follow(dict(value) if isinstance(value, Mapping) else getattr(value, "__dict__", None))
            return
        if isinstance(reduced, str):
            self._note(reduced)
        else:  # The fourth and fifth are iterators over the items of a list and of a dict.
            self._follow(*reduced[:3], *(list(items or ()) for items in reduced[3:5]))

    def _is_own(self, module: str | None) -> bool:
        """Whether a module is the user's. If not, its library is noted, and if it is compiled, its file."""
        package = _package(module)
        if not (_is_installed(_file_of(module)) or package == _OURS or package in sys.stdlib_module_names):
            if _file_of(module).endswith(tuple(importlib.machinery.EXTENSION_SUFFIXES)):
                self.files.add(_file_of(module))
            return True
        self._note(module)
        if version := getattr(sys.modules.get(package), "__dict__", {}).get("__version__"):
            self.libraries[package] = str(version)
        return False


def _files_within(texts: set[str]) -> set[str]:
    """The files that these name, alone or within a folder that they name, as in `DATA / "rain.csv"`."""
    files = set(filter(os.path.isfile, texts))
    folders = sorted({*filter(os.path.isdir, texts), *filter(None, map(os.path.dirname, files))})
    tails = defaultdict(list)
    for text in texts:
        tail = os.path.normcase(text).strip(os.sep)
        tails[tail.partition(os.sep)[0]].append(tail)
    seen = set()
    while folders:
        if (real := os.path.realpath(folder := folders.pop())) not in seen:
            seen.add(real)
            with suppress(OSError):
                names = sorted(tails.keys() & map(os.path.normcase, os.listdir(folder)))
                paths = [os.path.normpath(os.path.join(folder, tail)) for name in names for tail in sorted(tails[name])]
                files.update(filter(os.path.isfile, paths))
                folders += filter(os.path.isdir, paths)
    return files


def _is_installed(path: str) -> bool:
    return os.path.normcase(path).startswith(_LIBRARIES)


def _package(module: Any) -> str:
    return module.partition(".")[0] if isinstance(module, str) else ""


def _file_of(module: Any) -> str:
    return str(getattr(sys.modules.get(str(module)), "__file__", ""))


def _members(owner: ModuleType | type) -> dict[str, Any]:
    """Without what Python adds, such as the file and the line where it stands."""
    members = vars(owner).items()
    return {name: value for name, value in members if not name.startswith("__") or inspect.isfunction(value)}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
