"""What makes runs belong to one simulator, so that runs of another are never mixed in."""

import ast
import functools
import hashlib
import inspect
import json
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from typing import Any

import numpy as np

from pymc_adaptcal.spec.signature import Signature


def identify(signature: Signature, deck: str | None = None) -> dict[str, Any]:
    """The simulator as JSON. `deck` is the digest of an external program's deck."""
    return {
        "parameters": signature.labels,
        "pointwise": bool(signature.pointwise),
        "x": None if signature.x is None else digest(plain(signature.x)),
        "shape": [int(n) for n in signature.shape],
        "version": None if signature.version is None else str(signature.version),
        "deck": deck,
    }


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """How two identities differ, in words."""
    names = {
        "parameters": "parameters",
        "pointwise": "pointwise",
        "shape": "output shape",
        "version": "version",
    }
    found = [f"{name} {old[key]!r} there, {new[key]!r} here" for key, name in names.items() if old[key] != new[key]]
    if old["x"] != new["x"]:
        found.append("other sites (x)")
    # A job that only tells results has fn=None, and so knows of no deck.
    if old["deck"] and new["deck"] and old["deck"] != new["deck"]:
        found.append("the deck or config has changed, which makes another version")
    return found


@functools.cache
def release() -> str:
    try:
        return metadata.version("pymc-adaptcal")
    except metadata.PackageNotFoundError:
        return "source"


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def source_digest(fn: Any) -> str:
    """A digest of a callable's own source, blind to comments and layout."""
    if isinstance(fn, functools.partial):
        return digest([source_digest(fn.func), plain(fn.args), plain(fn.keywords)])
    fn = inspect.unwrap(fn)
    try:
        source = textwrap.dedent(inspect.getsource(fn if inspect.isroutine(fn) else type(fn)))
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
