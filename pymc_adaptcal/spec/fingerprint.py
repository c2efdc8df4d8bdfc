"""What a simulator's results depend on, as far as it can be seen: its code, and the values that it carries.

An unchanged script must give the same fingerprint. So it leaves out what the code never reads, what the code
writes to, such as counters and caches, and what differs from one start to the next.
"""

import dataclasses
import datetime
import dis
import enum
import functools
import inspect
import itertools
import math
import os
import sys
import sysconfig
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from pymc_adaptcal.spec.identity import digest, has_source, source_digest

Fingerprint = dict[str, dict[str, Any]]
"""For each value, by its path from the simulator, one or more ways to describe it, the best first."""

_MAX_ENTRIES, _MAX_PARTS, _MAX_DEPTH, _MAX_NUMBERS = 2000, 200, 12, 1_000_000
_MUTATORS = frozenset(
    "append appendleft add extend update setdefault pop popleft popitem clear insert remove discard put fill".split()  # noqa: SIM905
)
_READS_ALL = frozenset({"vars", "getattr", "__dict__", "asdict", "astuple"})
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_DAY = 86400


def fingerprint(fn: Any, x: Any = None) -> Fingerprint:
    """The fingerprint of a callable, which may be None, and of its `x`."""
    walk, names = _Walk(getattr(getattr(fn, "func", fn), "__module__", None)), None
    # The code that one pass finds says which attributes matter in the next.
    while names != (names := (len(walk.read), len(walk.written))):
        walk.entries, walk.omitted = {}, False
        if fn is not None:
            walk.visit("", fn, ())
        if x is not None and not (isinstance(x, np.ndarray) and x.dtype.kind in "biuf"):  # The identity has that.
            walk.visit("x", x, ())
    if fn is not None:
        inner = getattr(fn, "func", fn)
        walk.entries.setdefault("", {})["called"] = str(getattr(inner, "__name__", type(inner).__name__))
    # Format 1 has only this digest, which takes in all of a partial's arguments, and sets in any order.
    if fn is not None and not (isinstance(fn, functools.partial) and walk.omitted) and not walk.unordered:
        walk.entries[""]["format 1"] = source_digest(fn)
    return walk.entries


def changes(old: Fingerprint, new: Fingerprint, volatile: Collection[str] = ()) -> list[str]:
    """The paths at which two fingerprints differ. What only one of them has proves nothing."""

    def differ(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> bool:
        ways = [way for way in ours if way in theirs and way != "format 1"]
        if not ways:
            return theirs.keys() == {"format 1"} and ours.get("format 1", theirs["format 1"]) != theirs["format 1"]
        if ways[0] != "numbers":
            return ours[ways[0]] != theirs[ways[0]]
        (shape, *a), (other, *b) = ours["numbers"], theirs["numbers"]
        # Machines may compute the same numbers differently in the last digits.
        return shape != other or not np.allclose(a, b, rtol=0, atol=1e-11 * a[0])

    return [path for path, entry in steady(new, volatile).items() if path in old and differ(entry, old[path])]


def steady(entries: Fingerprint, volatile: Collection[str]) -> Fingerprint:
    """Without the `volatile` paths, and what lies under them."""
    under = tuple(path + mark for path in volatile for mark in ".[")
    return {path: entry for path, entry in entries.items() if path not in volatile and not path.startswith(under)}


def name_in(entries: Fingerprint) -> str | None:
    """What the function or its class is called."""
    return entries.get("", {}).get("called")


class _Walk:
    def __init__(self, home: str | None) -> None:
        self.entries: Fingerprint = {}
        self.read: set[str] = set()
        self.written: set[str] = set()
        self.omitted = self.unordered = False
        self._package = (home or "").partition(".")[0]
        self._scanned: set[CodeType] = set()

    def visit(self, path: str, value: Any, above: tuple[int, ...]) -> None:
        if id(value) in above or len(above) > _MAX_DEPTH or len(self.entries) >= _MAX_ENTRIES:
            return
        children: list[tuple[str, Any]] = []
        with suppress(Exception):  # Any object may refuse to be looked at, which must not stop a calibration.
            if _is_fleeting(value):
                self.omitted = True
            elif entry := _plain_entry(value):
                self.entries[path] = entry
                self.omitted |= isinstance(value, set | frozenset)
            else:
                children = list(itertools.islice(self._open(path, value), _MAX_PARTS))
        for name, child in children:
            if name.strip(".[]'") in self.written:
                self.omitted = True
            else:
                self.visit(f"{path}{name}".lstrip("."), child, (*above, id(value)))

    def _open(self, path: str, value: Any) -> Iterator[tuple[str, Any]]:
        """Describe something that has parts, and give those."""
        self.entries[path] = entry = {"type": type(value).__name__}
        if isinstance(value, functools.partial):
            entry["type"] = f"partial of {len(value.args)} and {sorted(value.keywords)}"
            yield ".func", value.func
            with suppress(TypeError, ValueError):
                yield from _named(inspect.signature(value.func).bind_partial(*value.args).arguments)
            yield from _named(value.keywords)
        elif isinstance(value, MethodType):
            yield from ((".self", value.__self__), (f".{value.__name__}", value.__func__))
        elif isinstance(value, FunctionType):
            yield from self._open_function(path, value)
        elif isinstance(value, Mapping):
            keys = [key for key in value if isinstance(key, str | int)]
            entry["type"] = digest(sorted(repr(key) for key in keys if key not in self.written))
            yield from ((f"[{key!r}]", value[key]) for key in keys)
        elif isinstance(value, list | tuple):
            entry["type"] = f"{len(value)} items"
            yield from ((f"[{i}]", item) for i, item in enumerate(value))
        elif hasattr(value, "data_vars") or hasattr(value, "columns"):
            yield from ((f"[{key!r}]", value[key]) for key in value)
        elif hasattr(value, "tocoo"):
            matrix = value.tocoo()
            yield from _named({"row": matrix.row, "col": matrix.col, "data": matrix.data})
        elif hasattr(type(value), "__array__") and math.prod(getattr(value, "shape", ())) > _MAX_NUMBERS:
            entry["type"] = str(value.shape)  # It may be on disk, and too large to load.
        elif hasattr(type(value), "__array__"):
            array = np.asarray(value)
            yield "", array.tolist() if array.dtype == object else array
        elif isinstance(value, ModuleType | type) or inspect.isroutine(value) or isinstance(value, np.ufunc):
            entry["type"] = value.__name__
            yield from [(".__wrapped__", value.__wrapped__)] if hasattr(value, "__wrapped__") else []
        else:
            yield from self._open_instance(value)

    def _open_function(self, path: str, fn: FunctionType) -> Iterator[tuple[str, Any]]:
        if self._is_own(fn):
            self._scan(fn)
            self.entries[path] = entry = {}
            # A lambda's source is the whole line around it.
            if fn.__code__.co_name != "<lambda>" and fn is inspect.unwrap(fn) and has_source(fn):
                entry["source"] = source_digest(fn)
            if not path and "source" not in entry:
                self.unordered = any(isinstance(c, frozenset) for code in _nested(fn.__code__) for c in code.co_consts)
            entry[sys.implementation.cache_tag] = digest(_bytecode(fn.__code__))
            entry["type"] = "function"
            for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
                with suppress(ValueError):  # The cell is empty.
                    yield f".{name}", cell.cell_contents
            positional = fn.__code__.co_varnames[: fn.__code__.co_argcount]
            yield from _named(dict(zip(positional[::-1], (fn.__defaults__ or ())[::-1], strict=False)))
            yield from _named(fn.__kwdefaults__ or {})
        else:
            self.entries[path] = {"name": fn.__name__, "type": "function"}
            yield from [(".__wrapped__", fn.__wrapped__)] if hasattr(fn, "__wrapped__") else []

    def _open_instance(self, value: Any) -> Iterator[tuple[str, Any]]:
        if (wrapped := inspect.getattr_static(value, "__wrapped__", None)) is not None:
            yield ".__wrapped__", wrapped
        if not (self._is_own(type(value)) or isinstance(value, SimpleNamespace)):
            return  # A library's object may hold anything, such as caches and handles.
        names = self.read | {"__call__"}
        # With no code that reads it, as when `fn` is None, all of a plain record counts.
        if self.read & _READS_ALL or (not self.read and not callable(value)):
            fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            names = names.union(fields or [name for name in getattr(value, "__dict__", ()) if name[0] != "_"])
        for name in sorted(names):
            of_class = inspect.getattr_static(type(value), name, None) if name in dir(type(value)) else None
            if isinstance(of_class, functools.cached_property):
                yield f".{name}", of_class.func
            elif isinstance(of_class, property):
                yield f".{name}", of_class.fget
            elif inspect.ismemberdescriptor(of_class) and hasattr(value, name):  # A slot.
                yield f".{name}", getattr(value, name)
            elif name in getattr(value, "__dict__", ()):
                yield f".{name}", value.__dict__[name]
            elif of_class is not None and (name == "__call__" or not name.startswith("__")):
                yield f".{name}", getattr(of_class, "__func__", of_class)

    def _is_own(self, thing: Any) -> bool:
        """Whether a function or class is the user's, and not from an installed library."""
        code, module = getattr(thing, "__code__", None), getattr(thing, "__module__", None) or ""
        file = code.co_filename if code else getattr(sys.modules.get(module), "__file__", None) or ""
        package = module.partition(".")[0]
        return package not in sys.stdlib_module_names and (package == self._package or not file.startswith(_LIBRARIES))

    def _scan(self, fn: FunctionType) -> None:
        """Note the names that a function, and the user's functions that it calls, read and write."""
        if fn.__code__ in self._scanned:
            return
        self._scanned.add(fn.__code__)
        for code in _nested(fn.__code__):
            self.read.update(code.co_names)
            self.written.update(_written(code, fn.__code__.co_freevars))
            for name in code.co_names:
                found = fn.__globals__.get(name)
                for other in map(vars(found).get, code.co_names) if isinstance(found, ModuleType) else [found]:
                    if isinstance(other, FunctionType) and self._is_own(other):
                        self._scan(other)


def _named(values: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return [(f".{name}", value) for name, value in values.items()]


def _plain_entry(value: Any) -> dict[str, Any] | None:
    """The description of a value that has no parts worth naming. Text is digested, as it may be a secret."""
    if isinstance(value, set | frozenset):
        return {"type": digest(sorted(repr(item) for item in value if isinstance(item, str | int | float | tuple)))}
    if isinstance(value, str | bytes | enum.Enum | range | slice | datetime.date | datetime.timedelta | None):
        return {"type": digest(repr(value))}
    if isinstance(value, os.PathLike):
        return {"type": digest(repr(os.fspath(value)))}
    numbers = (int, float, complex, np.generic)
    if isinstance(value, (*numbers, np.ndarray)) or (
        isinstance(value, list | tuple) and len(value) > 20 and all(isinstance(item, numbers) for item in value)
    ):
        array = np.asarray(value)
        if array.size > _MAX_NUMBERS:
            array = array.flat[:: array.size // _MAX_NUMBERS + 1]
        if array.dtype.kind in "USMm" or (array.dtype.kind in "biu" and array.size < 100):
            whole = array.dtype.kind in "biu"
            return {"exact": digest(array.astype(str).tolist()), **(_numbers(array) if whole else {"type": "text"})}
        if array.dtype.kind in "biufc":
            return _numbers(np.stack([array.real, array.imag]) if array.dtype.kind == "c" else array)
        return None if isinstance(value, np.ndarray | list | tuple) else {"type": digest(repr(value))}
    return None


def _numbers(array: Any) -> dict[str, Any]:
    """The shape, the largest size, and a sum with fixed weights."""
    flat = np.ravel(array).astype(float)
    finite, weights = np.isfinite(flat), np.sin(np.arange(1, flat.size + 1))
    flat = np.where(finite, flat, 0)
    scale = float(abs(flat).max(initial=0))
    total = float(weights @ (flat / (scale or 1))) / np.sqrt(flat.size or 1) * scale
    return {"numbers": [[*array.shape, int(finite.sum())], scale, total], "type": "numbers"}


def _is_fleeting(value: Any) -> bool:
    """Whether it says where or when the script runs: a scratch folder, a start time or the process id."""
    if isinstance(value, str | os.PathLike):
        return os.path.isabs(value)
    if isinstance(value, datetime.date):
        return abs(value.toordinal() - datetime.date.today().toordinal()) <= 1
    if isinstance(value, float) and value != round(value, 5):
        return any(0 <= clock() - value < min(_DAY, clock() / 10) for clock in (time.time, time.perf_counter))
    return isinstance(value, int | float) and (abs(time.time() - value) < _DAY or value == os.getpid() > 300)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _bytecode(code: CodeType) -> list[Any]:
    return [
        [inner.co_code.hex(), inner.co_names, [_plain_entry(c) or type(c).__name__ for c in _flat(inner.co_consts)]]
        for inner in _nested(code)
    ]


def _flat(constants: tuple[Any, ...]) -> list[Any]:
    """Numbers go as text, to be compared exactly."""
    items = [item for c in constants for item in (_flat(c) if isinstance(c, tuple) else [c])]
    return [repr(item) if isinstance(item, int | float | complex) else item for item in items]


def _written(code: CodeType, closure: Collection[str]) -> Iterator[str]:
    """The attributes and closed-over names that the code assigns to, or whose content it changes."""
    loads: list[dis.Instruction] = []
    for instruction in dis.get_instructions(code):
        name, op, span = instruction.argval, instruction.opname, instruction.positions
        if op in ("STORE_ATTR", "DELETE_ATTR") or (op == "STORE_DEREF" and name in closure):
            yield name
        if span is None or span.col_offset is None:
            continue
        mutates = op in ("LOAD_ATTR", "LOAD_METHOD") and name in _MUTATORS
        if mutates or op in ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR"):
            # In `self.cache[key]`, the container is the last name that starts where the whole does.
            starts = [load for load in loads if load.positions and load.positions[::2] == span[::2]]
            names = [n for load in starts for n in (load.argval if isinstance(load.argval, tuple) else [load.argval])]
            # `settings["calls"] += 1` changes that entry alone.
            keys = [load.argval for load in loads if load.opname == "LOAD_CONST" and _is_index(load, span)]
            if not mutates and keys and isinstance(keys[0], str):
                yield keys[0]
            else:
                yield from names[-1:] if starts and "FAST" not in starts[-1].opname else names
        elif op.startswith("LOAD_"):
            loads.append(instruction)


def _is_index(instruction: dis.Instruction, span: dis.Positions) -> bool:
    inner = instruction.positions
    return bool(inner and inner.lineno == span.end_lineno and (inner.end_col_offset or 0) + 1 == span.end_col_offset)
