"""What makes runs belong to one simulator, so that runs of another are never mixed in."""

import ast
import functools
import hashlib
import inspect
import json
import textwrap
import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from pymc_adaptcal.spec.labels import label
from pymc_adaptcal.spec.signature import Signature

_UNORDERED = "unordered"
# Each source is read once, since its file may be edited while the old code runs.
_SOURCES: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


def identify(signature: Signature, deck: str | None = None, coarse_deck: str | None = None) -> dict[str, Any]:
    """The simulator as JSON. `deck` is the digest of an external program's deck."""
    s = signature
    identity = {
        "parameters": s.labels,
        "pointwise": bool(s.pointwise),
        "x": None if s.x is None else _UNORDERED if _holds_a_set(s.x) else digest(plain(s.x)),
        "shape": [int(n) for n in s.shape],
        "version": None if s.version is None else str(s.version),
        "deck": deck,
    }
    if s.outputs:
        identity["outputs"] = [[key, [int(n) for n in part.shape[s.rowwise :]]] for key, part in s.outputs.items()]
    if s.coarse:  # Another coarse model is no difference, since the fine runs hold.
        identity["coarse"] = {"version": s.coarse.version, "deck": coarse_deck}
    if s.members:
        identity["each"] = [[name, list(shape)] for name, shape in s.known_shapes.items()]
    # Each sequence of labels as a digest of the set, and one of the order.
    dims = [tuple(dim for dim in (part.dims or ())[s.rowwise :] if dim) for part in s.parts.values()]
    sequences: dict[str, Any] = {
        f"dims {key or ''}".strip(): names for key, names in zip(s.parts, dims, strict=True) if names[1:]
    }
    sequences |= {f"coords {dim}": s.coords[dim] for names in dims for dim in names if s.coords.get(dim) is not None}
    texts = {name: [str(label(item)) for item in items] for name, items in sequences.items()}
    return identity | ({"labels": {k: [digest(sorted(v)), digest(v)] for k, v in texts.items()}} if texts else {})


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """How two identities differ, in words."""
    names = {
        "parameters": "parameters",
        "pointwise": "pointwise",
        "each": "known inputs of `each`",
        "outputs": "outputs",
        "shape": "output shape",
        "version": "version",
    }
    if "each" in old and "each" in new:  # A run is one member, so it holds however many there are.
        old = {**old, "shape": new["shape"][:1] + old["shape"][1:]}
    found = [
        f"{name} {old.get(key)!r} there, {new.get(key)!r} here"
        for key, name in names.items()
        if old.get(key) != new.get(key)
    ]
    if old["x"] != new["x"] and _UNORDERED not in (old["x"], new["x"]):
        found.append("other sites (x)")
    for name, (content, order) in new.get("labels", {}).items():
        if (theirs := old.get("labels", {}).get(name)) and theirs[0] == content and theirs[1] != order:
            found.append(f"the {name} in another order")
    # A job that only tells results has fn=None, and so knows of no deck.
    if old["deck"] and new["deck"] and old["deck"] != new["deck"]:
        found.append("the deck or config has changed, which makes another version")
    return found


def _holds_a_set(value: Any) -> bool:
    """A set prints in another order in each process, so `plain` cannot tell it. Fingerprints can."""
    if is_dataclass(value) or isinstance(value, SimpleNamespace):
        value = getattr(value, "__dict__", ())
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    return isinstance(value, set | frozenset) or any(map(_holds_a_set, items))


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def source_digest(fn: Any) -> str:
    """A digest of a callable's own source, blind to comments and layout."""
    if isinstance(fn, functools.partial):
        return digest([source_digest(fn.func), plain(fn.args), plain(fn.keywords)])
    fn = inspect.unwrap(fn)
    defined = getattr(fn, "__func__", fn) if inspect.isroutine(fn) else type(fn)
    try:
        source = _SOURCES.get(defined) or _SOURCES.setdefault(defined, textwrap.dedent(inspect.getsource(defined)))
    except (OSError, TypeError):
        code = getattr(fn, "__code__", None)
        return digest(plain(code) if code else getattr(fn, "__name__", type(fn).__name__))
    with suppress(SyntaxError):  # A lambda comes with the fragment of the statement around it.
        source = ast.unparse(ast.parse(source))
    return digest(source)


def plain(value: Any) -> Any:
    """The content of arrays, tables and containers as JSON, the same in every process."""
    if inspect.iscode(value):
        return [value.co_code.hex(), value.co_names, [plain(item) for item in value.co_consts]]
    if isinstance(value, str | None):
        return value
    if isinstance(value, Mapping) or hasattr(value, "columns") or hasattr(value, "data_vars"):
        return sorted(([str(key), plain(value[key])] for key in value), key=lambda item: item[0])
    with suppress(TypeError, ValueError):
        if (array := np.asarray(value)).dtype.kind in "biuf":
            # Machines may compute the same x differently in the last digits, so those are left out.
            return [array.shape, digest([f"{number + 0.0:.12e}" for number in array.ravel().tolist()])]
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "__array__"):
        return plain(np.asarray(value).tolist())
    text = repr(value)
    return type(value).__name__ if " at 0x" in text else text
