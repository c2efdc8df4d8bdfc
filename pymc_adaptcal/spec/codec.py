"""A signature as JSON, so that stores and results describe themselves."""

from collections.abc import Mapping
from dataclasses import asdict
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from pymc_adaptcal.spec.labels import label, python_label
from pymc_adaptcal.spec.signature import Catalogue, Level, Members, Part, Signature


def describe(signature: Signature) -> dict[str, Any]:
    """All of a signature, ready for `json.dumps`. Of `x` it keeps numbers, text, arrays and containers of them."""
    s = signature
    members = signature.members
    coarse = signature.coarse
    return {
        "name": s.name,
        # Pairs, because the order matters and tools that rewrite JSON may sort keys.
        "parameters": [[name, _shape(shape)] for name, shape in s.parameters.items()],
        **_part(Part(s.shape, s.transform, s.dims, s.interpolate)),
        "x": encode(s.x),
        "pointwise": bool(s.pointwise),
        "version": s.version,
        "coords": {dim: list(map(_label, labels)) for dim, labels in s.coords.items() if labels is not None},
        "members": members
        and {
            "count": int(members.count),
            "varying": list(members.varying),
            "known": [[name, encode(np.asarray(values))] for name, values in members.known.items()],
        },
        "outputs": [[key, _part(part)] for key, part in s.outputs.items()] if s.outputs else None,
        "partial": bool(s.partial),
        "cost": encode(s.cost),
        "coarse": coarse and {"cost": encode(coarse.cost), "version": coarse.version, "jacobian": coarse.jacobian},
        "jacobian": bool(s.jacobian),
        "stochastic": encode(s.stochastic),
        "catalogue": s.catalogue and asdict(s.catalogue),
    }


def restore(description: Mapping[str, Any]) -> Signature:
    """The inverse of `describe`. What it could not keep of `x` is None."""

    def part(of: Mapping[str, Any]) -> Part:
        dims = None if of["dims"] is None else tuple(of["dims"])
        return Part(tuple(of["shape"]), of["transform"], dims, of.get("interpolate", False))

    d = description
    whole = part(description)
    members = description["members"]
    catalogue = description.get("catalogue")
    return Signature(
        parameters={name: tuple(shape) for name, shape in d["parameters"]},
        shape=whole.shape,
        transform=whole.transform,
        dims=whole.dims,
        interpolate=whole.interpolate,
        x=decode(d["x"]),
        coords={dim: tuple(map(decode, labels)) for dim, labels in d["coords"].items()},
        members=members
        and Members(members["count"], tuple(members["varying"]), {k: decode(v) for k, v in members["known"]}),
        outputs=d["outputs"] and {key: part(of) for key, of in d["outputs"]},
        coarse=d["coarse"] and Level(**d["coarse"]),
        catalogue=catalogue and Catalogue(**{key: tuple(values) for key, values in catalogue.items()}),
        **{key: d[key] for key in ("name", "pointwise", "version", "partial", "cost", "jacobian", "stochastic")},
    )


def _shape(shape: tuple[int, ...]) -> list[int]:
    return [int(n) for n in shape]


def _part(part: Part) -> dict[str, Any]:
    dims = None if part.dims is None else list(part.dims)
    return {"shape": _shape(part.shape), "transform": part.transform, "dims": dims, "interpolate": part.interpolate}


def _label(value: Any) -> Any:
    return encode(python_label(value) if getattr(value, "tzinfo", None) else label(value))


def encode(value: Any) -> Any:
    """Numbers, text, times, arrays and containers of them, ready for `json.dumps`. Anything else is None."""
    if isinstance(value, np.ndarray | np.datetime64 | np.timedelta64) and value.dtype.kind in "biufUMmO":
        flat = np.ravel(value).astype(np.int64) if value.dtype.kind in "Mm" else np.ravel(value)
        items = flat.tolist() if value.dtype.kind != "O" and value.dtype != np.longdouble else list(map(encode, flat))
        return {"dtype": value.dtype.str, "shape": list(value.shape), "values": items}
    if isinstance(value, np.floating | np.integer | np.bool_):
        return float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, datetime):
        return {"time": value.isoformat()} if value == value else None
    if isinstance(value, timedelta):
        return {"seconds": value.total_seconds()}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [encode(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[encode(key), encode(item)] for key, item in value.items()]}
    return value if isinstance(value, str | int | float) else None


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "time" in value:
        return datetime.fromisoformat(value["time"])
    if "seconds" in value:
        return timedelta(seconds=value["seconds"])
    if "tuple" in value:
        return tuple(decode(value["tuple"]))
    if "dict" in value:
        return dict(decode(value["dict"]))
    items = value["values"]
    dtype = np.dtype(value["dtype"])
    array = np.fromiter(map(decode, items), object) if dtype.kind == "O" else np.array(items, dtype)
    return array.reshape(value["shape"])[()]
