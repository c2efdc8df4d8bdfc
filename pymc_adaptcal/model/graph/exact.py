"""The user's model with the real simulator in its graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.spec.signature import Signature


def exact_model(model: Any = None) -> Any:
    """The model with the real simulator in it, whose posterior is the true one.

    Every evaluation runs the simulator, and there is no gradient. It is for checking a calibration on a cheap
    simulator, with `pm.sample_smc` or `pm.DEMetropolisZ`.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, that of the enclosing `with` block.

    Returns
    -------
    pymc.Model
    """
    snapshot = Snapshot(model)
    if (fn := snapshot.fn) is None:
        raise ValueError(f"Simulator {snapshot.signature.name!r} has no fn to run.")
    fn = fn.bound(snapshot.signature) if isinstance(fn, Program) else fn
    # A θ out of bounds has no density, and must not reach the simulator.
    return snapshot.rebuild(lambda theta: Exact(snapshot.signature, fn)(pt.clip(theta, snapshot.low, snapshot.high)))[0]


class Exact(Op):
    def __init__(self, signature: Signature, fn: Any) -> None:
        self.signature, self.fn = signature, fn

    def make_node(self, theta: Any) -> Apply:
        return Apply(self, [theta], [pt.tensor(dtype="float64", shape=self.signature.shape)])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        results = np.array([self._run(inputs[0], site) for site in self.signature.sites])
        outputs[0][0] = results[self.signature.site_index].reshape(self.signature.shape)

    def _run(self, theta: Array, site: Array) -> Array:
        run = new_run(self.signature, 0, theta, site)
        output = np.asarray(self.fn(**run.params) if run.x is None else self.fn(run.x, **run.params), float)
        if output.squeeze().shape != np.empty(self.signature.run_shape).squeeze().shape:
            raise ValueError(f"The simulator returned shape {output.shape}, not {self.signature.run_shape}.")
        return output
