"""The marginal form: the Gaussian terms' joint density, with the emulator's error integrated out."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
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
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.model._backend.evaluator import constant_value, substitute
from pymc_adaptcal.model.graph.form import Form, op_name
from pymc_adaptcal.model.graph.snapshot import Memo, Snapshot
from pymc_adaptcal.model.graph.terms import Independent, Term
from pymc_adaptcal.model.surrogate.groups import Factor, Group, factors_of
from pymc_adaptcal.model.surrogate.reduction import RowsByCall


class Whitened:
    """The terms as `data` ~ N(`design`·components, I), with the other variables as in `memo`.

    `rest` is the remainder of their log density, `scales` are the terms' own, and `factors` split the data into
    independent parts. If `reduced`, a design that is constant up to a scalar is factorised once, so that a long
    output costs nothing later.
    """

    def __init__(
        self, snapshot: Snapshot, form: Form, suite: Suite, groups: list[Group], memo: Memo, *, reduced: bool = True
    ) -> None:
        owners = None if suite.owners is None else form.owners(suite.owners)
        directions = pt.as_tensor(suite.directions() if owners is None else suite.patterns())
        flat = pt.tensor(dtype="float64", shape=(snapshot.layout.size,))
        parts = []
        self.scales = []
        for term, own in zip(form.terms, owners or [np.zeros(t.data.size, int) for t in form.terms], strict=True):
            (mean,) = substitute([term.mean], memo | snapshot.filled(flat))
            offset, scale = substitute([term.mean, term.scale], memo | snapshot.filled(pt.zeros(flat.type.shape)))
            moved = vectorize_graph(mean, {flat: directions})
            factor, pattern = _split_scalar(scale) if isinstance(term, Independent) else (1.0, scale)
            data = _folded(term.whiten((term.data - moved[0])[None], pattern)[0])
            design = term.whiten(moved[1:] - offset, pattern).T
            rest = -_folded(term.log_scale(pattern)) - term.data.size * pt.log(pt.cast(factor, "float64"))
            known = constant_value(design)
            rows = RowsByCall(own)
            strands = np.zeros(len(own), int)
            if reduced and known is not None:
                sds = np.sqrt(suite.variances.T) if owners and len(owners) == 1 else None
                data, known, outside, own, strands = rows.reduced_once(data, known, sds)
                rest -= 0.5 * _folded(outside) / factor**2
            elif reduced and owners and suite.shape[1] > 1:
                data, design, own = rows.reduced_each_time(data, design, suite.shape[0])
                strands = np.zeros(len(own), int)
            design = design if known is None else pt.as_tensor(known)
            parts.append((_folded(data) / factor, design / factor, rest, own, strands))
            self.scales.append(scale)
        datas, designs, rests, kept, all_strands = zip(*parts, strict=True)
        self.data = _folded(pt.concatenate(datas))
        self.design = _folded(pt.concatenate(designs))
        self.rest = pt.sum(rests)
        calls = np.concatenate(kept)
        self.factors = factors_of(suite, groups, len(calls), calls if owners else None, np.concatenate(all_strands))

    def density(self, likelihood: Callable[[list[Factor], Any, Any], Any]) -> Any:
        """The terms' joint log density, given that of the factors that hold data."""
        value = likelihood([factor for factor in self.factors if factor.size], self.data, self.design)
        # An invalid scale has no logarithm.
        return pt.switch(pt.isnan(self.rest), -np.inf, self.rest + value)


def _folded(variable: Any) -> Any:
    value = constant_value(variable)
    return variable if value is None else pt.as_tensor(value)


def _split_scalar(scale: Variable) -> tuple[Any, Any]:
    """`scale` as one random number times the rest."""
    if constant_value(scale) is not None:
        return 1.0, scale
    if all(scale.type.broadcastable):
        return scale.squeeze(), pt.ones(())
    if not scale.owner or op_name(scale.owner) != "Mul":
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

    name = "marginal"
    dtype = "float64"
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
    rng = pytensor.shared(np.random.default_rng())
    _, variable = MarginalRV(signature=signature).make_node(rng, None, draw, shares).outputs
    return pm.modelcontext(None).register_rv(variable, term.entry.name, observed=term.entry.data, dims=term.entry.dims)
