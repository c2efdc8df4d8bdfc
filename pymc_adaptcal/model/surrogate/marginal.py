"""The marginal form: the Gaussian terms' joint density, with the emulator's error integrated out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.random.op import RandomVariable

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend.evaluator import constant_value, substitute
from pymc_adaptcal.model.graph.form import Term
from pymc_adaptcal.model.graph.snapshot import Memo, Snapshot


def linear_map(snapshot: Snapshot, term: Term, rows: Any, memo: Memo) -> tuple[Any, Any, Any]:
    """b, A·rows for flat outputs (k, n), and the term's scale, with the other variables as in `memo`."""
    flat = pt.tensor(dtype="float64", shape=(snapshot.layout.size,))
    (mean,) = substitute([term.mean], memo | snapshot.filled(flat))
    offset, scale = substitute([term.mean, term.scale], memo | snapshot.filled(pt.zeros(snapshot.layout.size)))
    return offset, vectorize_graph(mean, {flat: rows}) - offset, scale


def whitened_system(snapshot: Snapshot, term: Term, directions: Array, memo: Memo) -> tuple[Any, Any, Any]:
    """`data` and `design` for `EmulatorLikelihood`, and the rest of the term's log density.

    Where the design is constant up to a scalar, it is factorised once, so a long output costs nothing later.
    """
    offset, moved, scale = linear_map(snapshot, term, pt.as_tensor(directions), memo)
    factor, pattern = (1.0, scale) if term.multivariate else _split_scalar(scale)
    design = term.whiten(moved[1:], pattern).T
    data = term.whiten((term.data - offset - moved[0])[None], pattern)[0]
    data, rest = (
        _folded(data),
        -_folded(term.log_scale(pattern)) - term.data.size * pt.log(pt.cast(factor, "float64")),
    )
    if (known := constant_value(design)) is not None and len(known) >= known.shape[1]:
        axes, known = np.linalg.qr(known)
        known[np.abs(known) < 1e-15 * np.linalg.norm(known, axis=0)] = 0.0  # A diagonal design is faster.
        inside = _folded(data @ axes)
        data, rest = inside, rest - 0.5 * _folded(((data - axes @ inside) ** 2).sum()) / factor**2
    return data / factor, (design if known is None else pt.as_tensor(known)) / factor, rest


def marginal_density(
    snapshot: Snapshot,
    terms: Sequence[Term],
    directions: Array,
    memo: Memo,
    likelihood: Callable[[Any, Any], Any],
) -> Any:
    """The joint log density of the terms. `likelihood` takes their stacked data and design."""
    data, designs, rests = zip(*(whitened_system(snapshot, term, directions, memo) for term in terms), strict=True)
    rest = pt.sum(rests)
    # An invalid scale has no logarithm.
    return pt.switch(
        pt.isnan(rest),
        -np.inf,
        rest + likelihood(_folded(pt.concatenate(data)), _folded(pt.concatenate(designs))),
    )


def _folded(variable: Any) -> Any:
    value = constant_value(variable)
    return variable if value is None else pt.as_tensor(value)


def _split_scalar(scale: Variable) -> tuple[Any, Any]:
    """`scale` as one random number times the rest."""
    if constant_value(scale) is not None:
        return 1.0, scale
    if all(scale.type.broadcastable):
        return scale.squeeze(), pt.ones(())
    if type(getattr(scale.owner.op, "scalar_op", None)).__name__ != "Mul":
        return 1.0, scale
    factors, patterns = zip(*map(_split_scalar, scale.owner.inputs), strict=True)
    return pt.mul(*factors), pt.mul(*patterns)


class MarginalShares(Op):
    """Each observation's own log density, all shifted alike so that they sum to `total`.

    A sampler needs only that sum, so it never computes the shares.
    """

    __props__ = ()

    def make_node(self, total: Any, own: Any) -> Apply:
        return Apply(self, [total, own], [own.type()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        total, own = inputs
        own = own if np.isfinite(own).all() else np.zeros_like(own)
        outputs[0][0] = np.asarray(own + (total - own.sum()) / own.size)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0].mean(), DisconnectedType()()]

    L_op = pullback


@node_rewriter([Sum])
def _sum_of_shares(fgraph: Any, node: Apply) -> Any:
    source = node.inputs[0].owner
    return [source.inputs[0]] if source and isinstance(source.op, MarginalShares) and not node.outputs[0].ndim else None


optdb.register("adaptcal_shares", in2out(_sum_of_shares), "fast_run", "fast_compile", "jax", position=0.04)


class MarginalRV(RandomVariable):
    """An observed variable of the marginal form: `draw` when sampled, and `shares` as its log density."""

    name, dtype = "marginal", "float64"
    _print_name = ("Marginal", "\\operatorname{Marginal}")

    @classmethod
    def rng_fn(cls, rng: Any, draw: Array, shares: Array, size: Any) -> Array:
        return np.array(draw)


@_logprob.register(MarginalRV)
def _marginal_logp(op: Any, values: Any, rng: Any, size: Any, draw: Any, shares: Any, **kwargs: Any) -> Any:
    return shares


def observe_marginally(term: Term, draw: Variable, shares: Any) -> Variable:
    """Register the term's variable in the current model."""
    signature = "(n),()->(n)" if term.multivariate else "(),()->()"
    variable = MarginalRV(signature=signature)(draw, shares)
    return pm.modelcontext(None).register_rv(variable, term.entry.name, observed=term.entry.data, dims=term.entry.dims)
