"""A study that grows: the runs of an earlier simulator, as runs of one with more parameters, times or outputs."""

import json
import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.alignment import brief
from pymc_adaptcal.spec.codec import restore
from pymc_adaptcal.spec.identity import differences, plain
from pymc_adaptcal.spec.labels import Axis, as_floats
from pymc_adaptcal.spec.matching import overlap
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.signature import Shape, Signature, entry_labels

Identity = Mapping[str, Any]


class UnrelatedError(ValueError):
    """The earlier simulator is another one, and no smaller version of this."""


@dataclass(frozen=True, eq=False)
class Growth:
    """How `new` relates to `old`. `by_labels` says that labels picked some old run's values out of what it returned.

    Unless the old one is `described`, only its identity is known, so only its parameters may have grown.
    """

    old: Signature
    new: Signature
    old_identity: Identity
    new_identity: Identity
    by_labels: bool = False
    described: bool = True

    @classmethod
    def of(
        cls, description: str | None, old_identity: Identity, new: Signature, new_identity: Identity, by_labels: bool
    ) -> "Growth":
        """`description` is the old signature's JSON."""
        if description:
            return cls(restore(json.loads(description)), new, old_identity, new_identity, by_labels)
        old = replace(new, parameters=dict.fromkeys(old_identity["parameters"], ()), catalogue=None)
        return cls(old, new, old_identity, new_identity, described=False)

    @cached_property
    def freed(self) -> list[str]:
        """The labels of the inputs that the old runs lack."""
        had = set(input_labels(self.old))
        return [label for label in input_labels(self.new) if label not in had]

    @cached_property
    def expected(self) -> Expected:
        return Expected.of(self.new)

    def check(self) -> None:
        """Raise `UnrelatedError` unless old runs are runs of the new simulator, once `freed` have their values."""
        old = self.old
        new = self.new
        found = [f"the parameter {label!r} there, but not here" for label in self._lost]
        identity = dict(self.old_identity)
        handled = ["parameters", *["each", "outputs", "shape", "x", "labels"] * self.described]
        if identity["pointwise"] and new.pointwise:  # Each run has its own site, whatever the field sites are.
            identity["shape"] = [new.shape[0], *identity["shape"][1:]]
            handled.append("x")
            found += ["other sites (x)"] * (old.sites.shape[1] != new.sites.shape[1])
        # A program's deck must change for its model to grow. A repeated run tells whether the old runs hold.
        if self.has_grown:
            handled.append("deck")
        identity = {key: value for key, value in identity.items() if key not in handled}
        identity |= {key: self.new_identity[key] for key in handled if key in self.new_identity}
        if found := found + differences(identity, self.new_identity):
            raise UnrelatedError("; ".join(found))

    def relabelling(self) -> list[str]:
        """In words, the changes of coords that would put the old values under the wrong labels."""
        found = {}
        for key in self.new.parts.keys() & self.old.parts.keys():
            for theirs, ours in zip(self.old.axes(key), self.new.axes(key), strict=False):
                if theirs.labels and ours.labels and theirs.size == ours.size:
                    rows = _by_labels(theirs, ours)
                    places = _by_labels(theirs, theirs)
                    moved = ((rows >= 0) & (rows != places)).any()
                    if moved or ((rows < 0).any() and self._followed_labels(key)):
                        found[ours.name] = f"the coords {brief(theirs.labels)} there, {brief(ours.labels)} here"
        return sorted(found.values())

    def inputs(self, old: Array, fixed: Mapping[str, float]) -> tuple[Array, Array]:
        """The θ and the site of an old run, whose own lie end to end in `old`."""
        values = dict(fixed) | dict(zip(input_labels(self.old), old.tolist(), strict=False))
        new = np.array([values[label] for label in input_labels(self.new)])
        site = old[self.old.n_params :] if self.new.pointwise else new[self.new.n_params :]
        return new[: self.new.n_params], site

    def output(self, old: Array) -> Array:
        """An old run's output in the new shape, with NaN where it has no value."""
        return np.append(old, np.nan)[self._entries].reshape(self.new.run_shape)

    def jacobian(self, old: Array) -> Array:
        """Likewise. The derivatives by a parameter that was fixed are NaN."""
        padded = np.pad(old.reshape(-1, self.old.n_params), (0, 1), constant_values=np.nan)
        places = {label: number for number, label in enumerate(self.old.labels)}
        columns = np.array([places.get(label, -1) for label in self.new.labels])
        return padded[np.ix_(self._entries, columns)].reshape(*self.new.run_shape, -1)

    def call(self, source: str) -> str | None:
        """The call that takes the old runs from `source`, if there is one."""
        try:
            self.check()
            self.output(np.zeros(self.old.run_size))
        except UnrelatedError:
            return None
        names = []
        lacking = set(self.freed)
        for name, shape in _input_shapes(self.new).items():
            own = entry_labels({name: shape})
            freed = [label for label in own if label in lacking]
            names += [name] if freed == own else freed
        fixed = f", fixed={{{', '.join(f'{name!r}: ...' for name in names)}}}" * bool(names)
        return f"cal.add_runs({source}{fixed})"

    @property
    def _lost(self) -> list[str]:
        has = set(input_labels(self.new))
        return [label for label in input_labels(self.old) if label not in has]

    @property
    def has_grown(self) -> bool:
        shapes = [{key: part.shape[s.rowwise :] for key, part in s.parts.items()} for s in (self.old, self.new)]
        return bool(self.freed) or shapes[0] != shapes[1]

    @property
    def may_act_back(self) -> bool:
        """Whether `x` has changed before its end. A solver that starts at `x[0]`, say, then gives other values."""
        old = self.old.x
        new = self.new.x
        arrays = all(isinstance(x, np.ndarray) and x.ndim for x in (old, new))
        return arrays and not self.new.pointwise and not _starts_alike(old, new)

    @cached_property
    def _entries(self) -> Array:
        """For each entry of a run's new flat output, its place in the old one, or -1."""
        parts = []
        for key, part in self.new.parts.items():
            if key not in self.old.parts:
                parts.append(np.full(part.shape[self.new.rowwise :], -1))
                continue
            theirs = self.old.axes(key)
            ours = self.new.axes(key)
            if len(theirs) != len(ours):
                raise self._other_shape(key)
            span = self.old.spans[key]
            places = np.arange(span.start, span.stop).reshape([axis.size or 0 for axis in theirs])
            names = [axis.name for axis in theirs]
            if None not in names and set(names) == {axis.name for axis in ours}:
                order = [names.index(axis.name) for axis in ours]
                places = places.transpose(order)
                theirs = tuple(theirs[number] for number in order)
            if (rows := self._rows(key, theirs, ours)) is None:
                places = np.full(part.shape[self.new.rowwise :], -1)
            parts.append(np.pad(places, (0, 1), constant_values=-1)[np.ix_(*rows)] if rows else places)
        entries = np.concatenate([part.ravel() for part in parts])
        if (entries < 0).all():
            shared = self.new.parts.keys() & self.old.parts.keys()
            named = f"outputs {list(self.old.outputs or [])} there, {list(self.new.outputs or [])} here"
            raise UnrelatedError("other sites (x) or coords" if shared else named)
        return entries

    def _rows(self, key: str | None, theirs: Sequence[Axis], ours: Sequence[Axis]) -> list[Array] | None:
        """For each new axis, the old row of each of its entries, or -1.

        None if `x` has changed and the output does not run along it, as a total or a peak does not.
        """
        old_x = self.old.x
        new_x = self.new.x
        same_x = self.new.pointwise or not self.described or self.old_identity["x"] == self.new_identity["x"]
        if not same_x and not all(isinstance(x, np.ndarray) and x.ndim for x in (old_x, new_x)):
            raise UnrelatedError("other sites (x)")
        found = []
        holds = same_x
        for old, new in zip(theirs, ours, strict=True):
            along_x = not same_x and (old.size, new.size) == (len(old_x), len(new_x))
            if old.labels and new.labels:
                rows = _by_labels(old, new)
                if old.size == new.size and same_x and not self._followed_labels(key):
                    rows = _unless_renamed(rows, old, new)
                holds |= along_x and plain(old_x[rows[rows >= 0]]) == plain(new_x[rows >= 0])
                # A forcing that has only been extended need not have a row for each output.
                holds |= not same_x and old.size != new.size and _starts_alike(old_x, new_x)
            elif along_x:
                rows = rows_among(old_x, new_x)
                holds = True
            elif old.size == new.size:
                rows = np.arange(new.size or 0)
            else:  # The new axis may be longer or finer, and nothing says which.
                raise self._other_shape(key, ", with neither coords nor x to say how they relate")
            found.append(rows)
        return found if holds else None

    def _followed_labels(self, key: str | None) -> bool:
        return self.by_labels or self.new.parts[key].interpolate

    def _other_shape(self, key: str | None, detail: str = "") -> UnrelatedError:
        old, new = (list(s.parts[key].shape[s.rowwise :]) for s in (self.old, self.new))
        return UnrelatedError(f"output shape {old} there, {new} here{detail}")


def input_labels(signature: Signature) -> list[str]:
    """Those of one run's θ, and then of its known inputs of `each`."""
    return signature.labels + entry_labels(signature.known_shapes)


def fixed_values(fixed: Any, signatures: Sequence[Signature]) -> dict[str, float]:
    """The user's `fixed`, entry by entry. A single value serves for all of a vector."""
    if fixed is not None and not hasattr(fixed, "items"):
        raise TypeError(f"fixed must map parameter names to the values that they had, not be {fixed!r}.")
    shapes = {name: shape for s in signatures for name, shape in _input_shapes(s).items()}
    entries: dict[str, Shape] = dict.fromkeys(entry_labels(shapes), ())
    values: dict[str, float] = {}
    for name, value in () if fixed is None else fixed.items():
        if (shape := (entries | shapes).get(name)) is None:
            raise ValueError(f"fixed names {name!r}, but the parameters are {list(shapes)}.")
        try:
            numbers = np.broadcast_to(as_floats(value), shape)
        except (TypeError, ValueError):
            numbers = np.array(np.nan)
        if not np.isfinite(numbers).all():
            raise ValueError(
                f"fixed[{name!r}] must be the value that it had in the old runs, of shape {shape}, not "
                f"{reprlib.repr(value)}."
            )
        values |= dict(zip(entry_labels({name: shape}), numbers.ravel().tolist(), strict=True))
    return values


def rows_among(old: Array, new: Array) -> Array:
    """For each row of the sites `new`, the equal row of `old`, or -1. Rows that repeat may be a forcing instead."""
    if _starts_alike(old, new):
        return np.where(np.arange(len(new)) < len(old), np.arange(len(new)), -1)
    theirs, ours = (Axis(None, tuple(x if x.ndim == 1 else x.reshape(len(x), -1).tolist())) for x in (old, new))
    if len(set(theirs.labels or ())) < len(old):
        raise UnrelatedError("other sites (x)")
    return _by_labels(theirs, ours)


def at_fewer_sites(signature: Signature, x: Array) -> Signature:
    """The simulator as it would be at `x`, which must be some of its own sites."""
    s = signature
    rows = rows_among(s.x, x) if isinstance(s.x, np.ndarray) and s.x.ndim and x.ndim else np.array([-1])
    if (rows < 0).any():
        raise UnrelatedError("other sites (x)")
    parts = {}
    coords = dict(s.coords)
    for key, part in s.parts.items():
        shape = list(part.shape)
        if len(s.x) in shape[s.rowwise :]:
            shape[number := shape.index(len(s.x), s.rowwise)] = len(x)
            if part.dims and (dim := part.dims[number]) and s.coords.get(dim) is not None:
                coords[dim] = [s.coords[dim][row] for row in rows]
        parts[key] = replace(part, shape=tuple(shape))
    if not s.outputs:
        return replace(s, x=x, coords=coords, shape=parts[None].shape)
    size = sum(math.prod(part.shape[s.rowwise :]) for part in parts.values())
    outputs = {str(key): part for key, part in parts.items()}
    return replace(s, x=x, coords=coords, shape=(*s.shape[: s.rowwise], size), outputs=outputs)


def _input_shapes(signature: Signature) -> dict[str, Shape]:
    if signature.catalogue:
        return dict.fromkeys(signature.labels, ())
    return {**signature.parameters, **signature.known_shapes}


def _starts_alike(old: Array, new: Array) -> bool:
    count = min(len(old), len(new))
    return bool(plain(old[:count]) == plain(new[:count]))


def _by_labels(old: Axis, new: Axis) -> Array:
    """For each new label, the first old row that has it, or -1."""
    distinct = {item: number for number, item in enumerate(dict.fromkeys(new.labels or ()))}
    rows = np.full(len(distinct), -1)
    if found := overlap(old, new):
        used = np.flatnonzero(found.targets >= 0)[::-1]
        rows[found.targets[used]] = used
    return rows[[distinct[item] for item in new.labels or ()]]


def _unless_renamed(rows: Array, old: Axis, new: Axis) -> Array:
    """The rows of an output that was read by position, where nothing but its labels has changed."""
    if (rows < 0).all():
        return np.arange(len(rows))
    if (rows >= 0).all() and not np.array_equal(rows, _by_labels(old, old)):
        # Either the solver's order has changed too, or the old labels were wrong.
        raise UnrelatedError(f"the coords {new.name} in another order")
    return rows
