"""Step methods for `pm.sample`: PyMC's NUTS on the folded density, and Metropolis steps along given shifts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model._backend.linker import without_compiling
from pymc_adaptcal.model.sampling.fold import Fold


class FoldedDensity(Op):
    """z → log q and its gradient."""

    def __init__(self, fold: Fold) -> None:
        self.fold = fold

    def make_node(self, z: Any) -> Apply:
        return Apply(self, [z], [pt.dscalar(), z.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = map(np.asarray, self.fold(inputs[0]))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]

    L_op = pullback


class FoldedNUTS(pm.NUTS):
    """NUTS on a model whose one variable is z. It stands for the variables `vars` of the user's `model`."""

    stats_dtypes_shapes = pm.NUTS.stats_dtypes_shapes | {"hit_wall": (bool, [])}

    def __init__(self, vars: Any, *, model: Any, fold: Fold, settings: Mapping[str, Any]) -> None:
        self._fold = fold
        with pm.Model(model=None) as folded:
            z = pm.Flat("z", shape=fold.size)
            pm.Potential("q", FoldedDensity(fold)(z)[0])
        given = {"step_scale": 1.0, **settings, "model": folded, "initial_point": {"z": np.zeros(fold.size)}}
        initialize = super().__init__
        without_compiling(lambda: initialize([z], potential=QuadPotentialDiag(np.ones(fold.size)), **given))
        self.vars = vars

    def step(self, point: PointType) -> tuple[PointType, list[dict[str, Any]]]:
        fold = self._fold
        with np.errstate(all="ignore"):
            end, (stats,) = super().step({"z": fold.enter(fold.density.flatten(point), self.rng)})
            stats["hit_wall"] = stats["diverging"] and fold.at_wall
            vector, log_density = fold.leave(end["z"], self.rng)
        if stats["hit_wall"]:
            self.divergences -= not self.tune
            stats |= {"diverging": False, "divergences": self.divergences, "warning": None}
        stats["model_logp"] = log_density - fold.density.log_jacobian(vector)
        return point | fold.density.unflatten(vector), [stats]


class ShiftMetropolis(BlockedStep):
    """Adds or subtracts `tries` of the `shifts` of the density's vector, chosen at random."""

    name = "shift_metropolis"
    stats_dtypes_shapes: dict[str, Any] = {"jumps": (np.int64, [])}  # noqa: RUF012

    def __init__(self, vars: Any, *, model: Any, density: Density, shifts: Array, tries: int) -> None:
        self.vars = vars
        self.rng = np.random.default_rng()
        self._density = density
        self._shifts = shifts
        self._tries = tries

    def step(self, point: PointType) -> tuple[PointType, list[dict[str, Any]]]:
        vector = self._density.flatten(point)
        value = self._density(vector)[0]
        jumps = 0
        for index in self.rng.permutation(len(self._shifts))[: self._tries]:
            trial = vector + self.rng.choice([-1.0, 1.0]) * self._shifts[index]
            trial_value = self._density(trial)[0]
            if -self.rng.exponential() < trial_value - value < np.inf:
                vector = trial
                value = trial_value
                jumps += 1
        return point | self._density.unflatten(vector), [{"jumps": jumps}]
