"""The user's model with the real simulator in its graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.execution.runner import Program
from pymc_adaptcal.model.graph.snapshot import Placed, Snapshot
from pymc_adaptcal.spec.reading import Expected, ShapeError, read_output
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.spec.signature import Signature


def exact_model(model: Any = None) -> Any:
    """The model with the real simulator in it, whose posterior is the true one.

    Every evaluation runs the simulator, and there is no gradient. It is for checking a calibration on a cheap
    simulator, with `pm.sample_smc` or `pm.DEMetropolisZ`. Values that a `partial` run leaves out are NaN.
    A stochastic simulator has no exact density, and is refused.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, that of the enclosing `with` block.

    Returns
    -------
    pymc.Model
    """
    snapshot = Snapshot(model)

    def filling(simulator: Placed, theta: Any) -> list[Any]:
        signature = simulator.signature
        fn = simulator.declaration.functions["fine"]
        if fn is None:
            raise ValueError(f"Simulator {signature.name!r} has no fn to run.")
        if signature.stochastic:
            raise ValueError(
                f"Simulator {signature.name!r} is stochastic, so a run gives no exact density. To check a "
                "calibration, use pm.Simulator with pm.sample_smc."
            )
        op = ExactSimulator(signature, fn.bound(signature) if isinstance(fn, Program) else fn)
        # A θ out of bounds has no density, and must not reach the simulator.
        return list(signature.split(op(pt.clip(theta, *simulator.bounds))).values())

    return snapshot.rebuild(filling)[0]


class ExactSimulator(Op):
    def __init__(self, signature: Signature, fn: Any) -> None:
        self.signature = signature
        self.fn = fn
        self._expected = Expected.of(signature)

    def make_node(self, theta: Any) -> Apply:
        return Apply(self, [theta], [pt.tensor(dtype="float64", shape=(self.signature.size,))])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        query = self.signature.calls.query(inputs[0][None])
        results = np.array([self._run(*call).ravel() for call in zip(query.theta, query.sites, strict=True)])
        outputs[0][0] = results[self.signature.site_index].ravel()

    def _run(self, theta: Array, site: Array) -> Array:
        signature = self.signature
        run = new_run(self.signature, 0, theta, site)
        value = self.fn(**run.params) if run.x is None else self.fn(run.x, **run.params)
        value = value[0] if signature.jacobian and isinstance(value, tuple | list) else value
        try:
            return read_output(value, self._expected).values
        except ShapeError as error:
            if error.labels:
                raise
            # Unlike in a calibration, axes of length one are let pass.
            if signature.outputs or np.squeeze(value).shape != np.empty(signature.run_shape).squeeze().shape:
                raise
            return np.asarray(value, float)
