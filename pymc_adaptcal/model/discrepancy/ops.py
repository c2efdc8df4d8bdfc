"""The Kalman filter as PyTensor ops with analytic gradients. For JAX, a scan takes their place."""

import warnings
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import grad
from pytensor.graph.basic import Apply

from pymc_adaptcal.emulator.routines import Runner
from pymc_adaptcal.model._backend.formula_op import FormulaOp
from pymc_adaptcal.model.discrepancy import kalman

# No gradient runs these ops, which draw random values.
warnings.filterwarnings("ignore", message="Numba will use object mode to run (Discrepancy|PowerLaw)")


class KalmanOp(FormulaOp):
    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        variables = [pt.as_tensor(value).astype("float64") for value in inputs]
        shapes = self.shapes(*(variable.type.shape for variable in variables))
        return Apply(self, variables, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def infer_shape(self, *arguments: Any) -> Any:
        return self.shapes(*arguments[-1])

    def shapes(self, *inputs: Any) -> list[Any]:
        raise NotImplementedError


class KalmanGains(KalmanOp):
    """steps, nugget → filter."""

    def shapes(self, *inputs: Any) -> list[Any]:
        return [(3, inputs[0][0])]

    def formula(self, run: Runner, *inputs: Any) -> Any:
        return [run(kalman.gains, *inputs)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return KalmanGainsPullback()(*inputs, outputs[0], cotangents[0])

    L_op = pullback

    def plain(self, *inputs: Any) -> list[Any]:
        def advance(move: Any, nugget: Any, explained: Any) -> list[Any]:
            variance = nugget + 1.0 - explained[0, 0]
            gain = (move[:, 0] - move @ explained[:, 0]) / variance
            return [move @ explained @ move.T + variance * pt.outer(gain, gain), pt.concatenate([gain, variance[None]])]

        sequences = [_transitions(inputs[0]), inputs[1]]
        return [pytensor.scan(advance, sequences, [pt.zeros((2, 2)), None], return_updates=False)[1].T]


class KalmanGainsPullback(KalmanOp):
    """steps, nugget, filter, its gradient → the gradients for the first two."""

    def shapes(self, *inputs: Any) -> list[Any]:
        return list(inputs[:2])

    def formula(self, run: Runner, *inputs: Any) -> Any:
        return run(kalman.gains_pullback, inputs[0], *inputs[2:])

    def plain(self, *inputs: Any) -> list[Any]:
        return grad(None, list(inputs[:2]), known_grads={KalmanGains().plain(*inputs[:2])[0]: inputs[3]})


class KalmanPredictions(KalmanOp):
    """steps, filter, rows → states."""

    def shapes(self, *inputs: Any) -> list[Any]:
        return [(*inputs[2], 2)]

    def formula(self, run: Runner, *inputs: Any) -> Any:
        return [run(kalman.predictions, *inputs)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return KalmanPredictionsPullback()(*inputs, outputs[0], cotangents[0])

    L_op = pullback

    def plain(self, *inputs: Any) -> list[Any]:
        def advance(move: Any, gain: Any, data: Any, states: Any) -> list[Any]:
            return [states @ move.T + (data - states[:, 0])[:, None] * gain, states.copy()]

        steps, filter_, rows = inputs
        start = pt.zeros((rows.type.shape[0] or rows.shape[0], 2))
        sequences = [_transitions(steps), filter_[:2].T, rows.T]
        return [pytensor.scan(advance, sequences, [start, None], return_updates=False)[1].transpose(1, 0, 2)]


class KalmanPredictionsPullback(KalmanOp):
    """steps, filter, rows, states, their gradient → the gradients for the first three."""

    def shapes(self, *inputs: Any) -> list[Any]:
        return list(inputs[:3])

    def formula(self, run: Runner, *inputs: Any) -> Any:
        return run(kalman.predictions_pullback, *inputs)

    def plain(self, *inputs: Any) -> list[Any]:
        return grad(None, list(inputs[:3]), known_grads={KalmanPredictions().plain(*inputs[:3])[0]: inputs[4]})


def _transitions(steps: Any) -> Any:
    """A, as (N, 2, 2)."""
    steps = steps[:, None, None]
    return pt.exp(-steps) * (np.eye(2) + steps * np.array([[1.0, 1.0], [-1.0, -1.0]]))
