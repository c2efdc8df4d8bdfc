"""From the graph of an observed variable to its `Measurement`."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import MvNormalRV

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import Evaluator, constant_value, substitute
from pymc_adaptcal.model.discrepancy.term import DiscrepancyRV
from pymc_adaptcal.model.graph.form import op_name
from pymc_adaptcal.model.graph.snapshot import Entry, Snapshot
from pymc_adaptcal.model.measurement.formula import ELEMENTWISE, FAMILIES, Step, evaluate
from pymc_adaptcal.model.measurement.record import Leaf, Measurement

_MAX_NUMBERS = 10_000_000
"""The most that one leaf may hold."""

# Each op passes on one of its inputs unchanged, or picks and repeats that input's entries.
_PASSING = {
    "Identity": 0,
    "ViewOp": 0,
    "Cast": 0,
    "SpecifyShape": 0,
    "Assert": 0,
    "CheckAndRaise": 0,
    "CheckParameterValue": 0,
    "Second": 1,
}
_PICKING = {"DimShuffle", "Reshape", "Alloc", "Repeat", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_ALIASES = {"ScalarMaximum": "Maximum", "ScalarMinimum": "Minimum", "t": "studentt"}


class UntraceableError(Exception):
    """The variable is of a form that a `Measurement` cannot hold. The message says why."""


def measurements_of(snapshot: Snapshot, draws: Sequence[Sequence[Array]]) -> list[Measurement]:
    """Those of all observed variables. `draws` hold the values of the free variables."""
    found = []
    for entry in snapshot.of_kind("observed"):
        tracer = _Tracer(snapshot, entry, draws)
        try:
            found.append(tracer.measurement())
        except UntraceableError as error:
            found.append(tracer.refused(str(error)))
        except Exception as error:  # No oddity in a graph may cost the user a posterior that is already sampled.
            logging.getLogger("pymc_adaptcal").debug("Could not trace %s", entry.name, exc_info=True)
            found.append(tracer.refused(f"its graph could not be read ({type(error).__name__})"))
    return found


class _Tracer:
    def __init__(self, snapshot: Snapshot, entry: Entry, draws: Sequence[Sequence[Array]]) -> None:
        self._entry = entry
        self._draws = draws
        self._free = [one.variable for one in snapshot.of_kind("free")]
        self._parts = {
            output: (placed.signature.name, key)
            for placed in snapshot.simulators
            for key, output in zip(placed.signature.parts, placed.outputs, strict=True)
        }
        self._given = {one.variable: one.data for one in snapshot.of_kind("observed")}
        self._given |= {output: pt.ones(output.type.shape) for output in self._parts}
        # PyMC renames a variable that has missing values.
        names = {one.name for one in snapshot.of_kind("deterministic")}
        self._name = whole if (whole := entry.name.removesuffix("_observed")) in names else entry.name
        op = entry.variable.owner.op
        self._family = _ALIASES.get(name := str(getattr(op, "name", None) or op), name)
        self._steps: list[Step] = []
        self._known: dict[Any, int] = {}
        self._leaves: dict[str, Leaf] = {}
        self._outputs: dict[str, tuple[str, str | None]] = {}
        self._index: Array | None = None
        self._places: list[Array] = []
        self._columns: dict[str, list[int]] = {}

    def refused(self, reason: str) -> Measurement:
        reached = self._reached(self._entry.variable.owner.inputs)
        outputs = {f"y{n}": part for n, (output, part) in enumerate(self._parts.items()) if output in reached}
        return Measurement(self._name, self._family, reason, outputs=outputs)

    def measurement(self) -> Measurement:
        node = self._entry.variable.owner
        if self._family not in FAMILIES and not isinstance(node.op, DiscrepancyRV | MvNormalRV):
            raise UntraceableError(
                f"its distribution ({self._family}) is none of ac.Discrepancy, pm.gp.Marginal and {', '.join(FAMILIES)}"
            )
        data = np.asarray(constant_value(self._entry.data), float)
        parameters = node.op.dist_params(node)
        more = dict[str, Any]()
        if isinstance(node.op, DiscrepancyRV):
            points = node.op.points
            lengths = np.arange(points.places.size).reshape(points.places.shape).T.tolist()
            steps = [self._broadcast(value, data.shape) for value in parameters[:3]]
            steps += [self._entries(parameters[3], np.array(rows)) for rows in lengths]
            more = {"places": points.places, "series": points.series, "kind": node.op.kind}
        elif isinstance(node.op, MvNormalRV):
            covariance = self._covariance(parameters[1], data)
            steps = [self._broadcast(parameters[0], data.shape), *covariance]
            more = {"places": np.column_stack(self._places), "series": np.zeros(len(data), int)}
        else:
            steps = [self._broadcast(value, data.shape) for value in parameters]
        if self._index is None:
            raise UntraceableError("it does not depend on a simulator")
        found = Measurement(self._name, self._family, "", self._steps, steps, self._outputs, self._leaves)
        return replace(found, index=self._index, data=data.ravel(), columns=self._columns, **more)

    def _broadcast(self, variable: Variable, shape: tuple[int, ...]) -> int:
        return self._entries(variable, np.broadcast_to(self._numbered(variable), shape).ravel())

    def _entries(self, variable: Variable, rows: Array) -> int:
        """The step that gives each datum its entry of the variable: the one that `rows` names in its flat form."""
        key = variable, rows.tobytes()
        if key not in self._known:
            self._known[key] = self._traced(variable, rows)
        return self._known[key]

    def _traced(self, variable: Any, rows: Array) -> int:
        if variable in self._parts:
            if self._index is not None and not np.array_equal(self._index, rows):
                raise UntraceableError("each of its values depends on several entries of the simulator's output")
            self._index = rows
            self._outputs[name := f"y{len(self._outputs)}"] = self._parts[variable]
            return self._step("leaf", [], name)
        reached = self._reached([variable])
        if reached and variable not in reached:
            node = variable.owner
            name = _name_of(variable)
            if (source := _passed(variable)) is not None or name in ELEMENTWISE:
                shape = self._first(variable).shape
                inputs = node.inputs if source is None else [source]
                steps = [self._entries(v, np.broadcast_to(self._numbered(v), shape).ravel()[rows]) for v in inputs]
                return self._step(name, steps) if source is None else steps[0]
            if name in _PICKING and not self._reached(node.inputs[1:]):
                numbers = pt.as_tensor(self._numbered(node.inputs[0]).astype(float))
                (picked,) = node.op.make_node(numbers, *node.inputs[1:]).outputs
                return self._entries(node.inputs[0], self._first(picked).astype(int).ravel()[rows])
            if not reached.isdisjoint(self._parts):
                raise UntraceableError(f"it depends on the output through {name}, and not entry by entry")
        return self._by_datum(variable, rows)

    def _by_datum(self, variable: Variable, rows: Array) -> int:
        used, codes = np.unique(rows, return_inverse=True)
        values = self._all(variable.ravel()[used])
        # Entries that agree in a few draws are the same, since those are continuous; the check makes sure.
        _, first, same = np.unique(values[:4], axis=1, return_index=True, return_inverse=True)
        if np.array_equal(values[:, first[same.ravel()]], values):
            values = values[:, first]
            codes = same.ravel()[codes]
        return self._leaf(Leaf(values, codes) if values.shape[1] > 1 else Leaf(values[:, 0]))

    def _covariance(self, cov: Variable, data: Array) -> list[int]:
        """The steps for the noise's variance and for the kernel of a `pm.gp.Marginal`."""
        size = data.size
        terms = list(_summands(cov))
        kernels = [term for term in terms if self._has_places(term, size)]
        if data.ndim != 1 or not kernels:
            raise UntraceableError("its covariance is not that of a pm.gp.Marginal, so it is known only at the data")
        self._family = "gp"
        if not self._reached([cov]).isdisjoint(self._parts):
            raise UntraceableError("its covariance depends on the simulator's output")
        noise = [self._leaf(Leaf(np.zeros(1)))]
        smooth = [self._kernel(term, size) for term in kernels]
        for term in (term for term in terms if term not in kernels):
            first = np.broadcast_to(self._first(term), (size, size))
            if not np.ptp(first):
                smooth.append(self._leaf(Leaf(self._all(term.ravel()[0]))))
            elif np.array_equal(first, np.diag(first.diagonal())):
                noise.append(self._by_datum(pt.diagonal(term), np.arange(size)))
            else:
                raise UntraceableError("a part of its covariance is known only at the data")
        steps = [self._step("Add", noise), self._step("Add", smooth)]
        self._check_kernel(steps[1], self._first(cov))
        return steps

    def _kernel(self, variable: Any, size: int) -> int:
        if variable in self._known:
            return self._known[variable]
        name = _name_of(variable)
        if not self._has_places(variable, size):
            step = self._leaf(Leaf(self._all(variable)))
        elif self._is_places(variable, size):
            self._columns[leaf := f"x{len(self._columns)}"] = [self._column(c) for c in self._first(variable).T]
            step = self._step("leaf", [], leaf)
        elif (source := _passed(variable)) is not None:
            step = self._kernel(source, size)
        elif name in ELEMENTWISE or name == "Dot":
            step = self._step(name, [self._kernel(v, size) for v in variable.owner.inputs])
        elif name in ("Sum", "DimShuffle", "Reshape"):
            op = variable.owner.op
            shape = [-1 if n == size else n for n in self._first(variable).shape]
            option = op.axis if name == "Sum" else list(op.new_order) if name == "DimShuffle" else shape
            step = self._step(name, [self._kernel(variable.owner.inputs[0], size)], option)
        else:
            raise UntraceableError(f"its covariance function uses {name}, which cannot be carried to new points")
        self._known[variable] = step
        return step

    def _check_kernel(self, step: int, cov: Array) -> None:
        """The formula must hold for other points than the data's, such as all but the first."""
        places = np.column_stack(self._places)[1:]
        leaves = {name: leaf.values[0] for name, leaf in self._leaves.items()}
        leaves |= {name: places[:, columns] for name, columns in self._columns.items()}
        try:
            errors = evaluate(self._steps, [step], leaves)[0] - cov[1:, 1:]
        except ValueError:
            errors = cov
        if not np.abs(errors - np.diag(errors.diagonal())).max() <= 1e-6 * np.abs(cov).max():
            raise UntraceableError("a part of its covariance is known only at the data")

    def _column(self, values: Array) -> int:
        for number, column in enumerate(self._places):
            if np.array_equal(column, values):
                return number
        self._places.append(values.astype(float))
        return len(self._places) - 1

    def _is_places(self, variable: Any, size: int) -> bool:
        """Whether it is a table of constants with a row for each datum, as the X of a covariance function is."""
        source = variable.owner.inputs[0] if "Subtensor" in _name_of(variable) else variable
        if source.owner is not None or source.type.ndim != 2 or getattr(variable.type, "ndim", 0) != 2:
            return False
        return bool(source.type.shape[0] == size != source.type.shape[1])

    def _has_places(self, variable: Variable, size: int) -> bool:
        return any(hasattr(v.type, "ndim") and self._is_places(v, size) for v in self._ancestors([variable]))

    def _step(self, operation: str, arguments: list[int], option: Any = None) -> int:
        self._steps.append([operation, arguments, option])
        return len(self._steps) - 1

    def _leaf(self, leaf: Leaf) -> int:
        self._leaves[name := f"v{len(self._leaves)}"] = leaf
        return self._step("leaf", [], name)

    def _ancestors(self, variables: Sequence[Variable]) -> set[Variable]:
        """Those whose values matter, and not only their shapes, as far as the model's variables and outputs."""
        found: set[Variable] = set()
        stack = list(variables)
        stops = {*self._free, *self._given}
        while stack:
            if (variable := stack.pop()) not in found:
                found.add(variable)
                if variable.owner and variable not in stops and _name_of(variable) not in ("Shape", "Shape_i"):
                    stack += variable.owner.inputs[_name_of(variable) == "Second" :]
        return found

    def _reached(self, variables: Sequence[Variable]) -> set[Variable]:
        """The free variables and the outputs that they depend on."""
        return self._ancestors(variables).intersection([*self._free, *self._parts])

    def _function(self, variable: Variable) -> Evaluator:
        inputs = [free.type() for free in self._free]
        return Evaluator(inputs, substitute([variable], self._given | dict(zip(self._free, inputs, strict=True))))

    def _first(self, variable: Variable) -> Array:
        """Its value at the first draw, with ones for the outputs."""
        return self._function(variable)(*self._draws[0])[0]

    def _numbered(self, variable: Any) -> Array:
        shape = self._first(variable).shape if None in variable.type.shape else variable.type.shape
        return np.arange(math.prod(shape)).reshape(shape)

    def _all(self, variable: Variable) -> Array:
        """Its values at all draws, or at one if it is constant."""
        function = self._function(variable)
        draws = self._draws if self._reached([variable]) else self._draws[:1]
        if function(*draws[0])[0].size * len(draws) > _MAX_NUMBERS:
            raise UntraceableError("its parameters are too large to keep for every draw")
        return np.array([function(*values)[0] for values in draws], float)


def _name_of(variable: Any) -> str:
    name = op_name(variable.owner) if variable.owner else ""
    return _ALIASES.get(name, name)


def _passed(variable: Any) -> Variable | None:
    """The input whose values the variable has, if there is one."""
    name = _name_of(variable)
    rounds = name == "Cast" and not variable.dtype.startswith("float")
    return variable.owner.inputs[_PASSING[name]] if name in _PASSING and not rounds else None


def _summands(variable: Any) -> Iterator[Variable]:
    if (source := _passed(variable)) is not None:
        yield from _summands(source)
    elif _name_of(variable) == "Add":
        for term in variable.owner.inputs:
            yield from _summands(term)
    else:
        yield variable
