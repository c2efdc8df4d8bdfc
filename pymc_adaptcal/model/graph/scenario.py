"""A simulator outside any model, declared and checked as `Simulator` would."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_adaptcal.model.graph.simulator import Simulator
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.spec.signature import Signature


def scenario_signature(
    name: str,
    fn: Any,
    source: Signature,
    known: Mapping[str, Any] | None,
    inherited: Mapping[str, Sequence[Any]],
    coords: Mapping[str, Sequence[Any]],
    declared: Mapping[str, Any],
) -> Signature:
    """That of `fn`, which takes the parameters and members of `source`. `declared` are arguments of `Simulator`.

    `coords` are the user's, and `inherited` those of the calibration.
    """
    declared, members = dict(declared), source.members
    if known is not None and not members:
        raise ValueError(f"each gives the members' known inputs, but Simulator {source.name!r} has no members.")
    if all(declared[key] is None for key in ("x", "shape", "dims", "outputs")) and not source.outputs:
        declared |= {"shape": source.shape, "dims": source.dims if source.coords else None}
    with pm.Model(model=None) as model:
        for dim, labels in {**inherited, **_along_x(declared["dims"], declared["x"], bool(members)), **coords}.items():
            if dim not in ("chain", "draw"):
                model.add_coord(dim, labels)
        shapes = enumerate(source.model_shapes.items())
        tensors = {key: pm.Flat(f"{name} input {number}", shape=shape) for number, (key, shape) in shapes}
        each = None
        if members:
            each = {key: tensors.pop(key) for key in members.varying if key in tensors}
            each = each | dict(members.known) | dict(known if known is not None else {}) or None
        Simulator(name, fn, tensors, each=each, **declared)
    return Snapshot(model).signatures[0]


def _along_x(dims: Any, x: Any, members: bool) -> dict[str, Any]:
    """A scenario's own times or places label the only axis beside the members', whatever the calibration's were."""
    axes = ([dims] if isinstance(dims, str) else list(dims or ()))[members:]
    is_vector = hasattr(x, "__array__") or (isinstance(x, list | tuple | range) and all(map(np.isscalar, x)))
    return {axes[0]: np.asarray(x)} if len(axes) == 1 and is_vector and np.ndim(x) == 1 else {}
