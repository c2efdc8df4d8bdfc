"""The user's model, rebuilt with the emulator in the simulator's place."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_adaptcal.emulator import Emulator, Suite
from pymc_adaptcal.model._backend.evaluator import constant_value, substitute
from pymc_adaptcal.model.graph.form import Form
from pymc_adaptcal.model.graph.snapshot import Memo, Snapshot
from pymc_adaptcal.model.surrogate.joint import PyMCToolkit
from pymc_adaptcal.model.surrogate.marginal import MarginalShares, marginal_density, observe_marginally
from pymc_adaptcal.model.surrogate.ops import EmulatorLikelihood, EmulatorMoments, error_root, plain_likelihood
from pymc_adaptcal.posterior.gaussian import System
from pymc_adaptcal.posterior.region import Barrier


def error_name(snapshot: Snapshot) -> str:
    """The latent form's standard normal variable."""
    return f"{snapshot.signature.name}_emulator_error"


def build_surrogate(
    snapshot: Snapshot,
    emulator: Emulator,
    *,
    barrier: Barrier | None = None,
    joint: bool = False,
    outputs: bool = True,
) -> Any:
    """The surrogate posterior as a model. Without `outputs`, it leaves out the deterministics that y reaches.

    In the marginal form, the deterministic y is the emulator's mean.
    """
    form, memo = Form(snapshot), Memo()
    moments: list[Any] = []
    shape = len(emulator.basis.vectors), len(emulator.signature.sites)

    def with_error(noise: Any) -> Any:
        mean, relative, variances = moments
        error = pt.sqrt(variances)[:, None] * (noise @ error_root(emulator, relative).T)
        return snapshot.simulators[0].natural(emulator.expand(mean + error))

    def output(simulator: Any, theta: Any) -> Any:
        moments.extend(
            emulator.joint(theta, PyMCToolkit()) if joint else (*EmulatorMoments(emulator)(theta), emulator.variances)
        )
        if form.marginal:
            return snapshot.simulators[0].natural(emulator.expand(moments[0]))
        if barrier:
            pm.Potential(f"{snapshot.signature.name}_fence", barrier.log_factor(pt.diagonal(moments[1]), pt))
        return with_error(pm.Normal(error_name(snapshot), shape=shape))

    def likelihood(data: Any, design: Any) -> Any:
        if joint:
            return plain_likelihood(moments[0], error_root(emulator, moments[1]), moments[2], data, design)
        theta, known_data, known_design = (
            memo[snapshot.simulators[0].theta],
            constant_value(data),
            constant_value(design),
        )
        if known_data is None or known_design is None:
            return EmulatorLikelihood(emulator, barrier)(theta, data, design)[0]
        system = System(known_data, known_design, emulator.variances)
        return EmulatorLikelihood(emulator, barrier, system)(theta)[0]

    entries = [entry for entry in snapshot.entries if outputs or entry not in form.outputs]
    replaced = {term.entry.variable for term in form.terms}
    late = [entry for entry in entries if not replaced.isdisjoint(ancestors([entry.variable]))]
    with snapshot.new_model() as model:
        snapshot.add([entry for entry in entries if entry not in late], memo, output)
        if form.marginal:
            snapshot.place(snapshot.simulators[0], memo, output)
            given = {
                entry.variable: memo[entry.variable] for entry in snapshot.entries if entry.random and entry not in late
            }
            total = marginal_density(snapshot, form.terms, Suite([emulator]).directions(), given, likelihood)
            noise = pt.random.normal(size=shape, rng=pytensor.shared(np.random.default_rng()))
            forward = given | {
                old: _drawn(memo[old], memo.get(snapshot.named(snapshot.signature.variable(key)).variable), fresh)
                for key, old, fresh in zip(snapshot.signature.parts, snapshot.outputs, with_error(noise), strict=True)
            }
            shares = [_own_density(term, memo) for term in form.terms]
            shares[0] = MarginalShares()(total - pt.sum([own.sum() for own in shares[1:]]), shares[0])
            for term, own in zip(form.terms, shares, strict=True):
                (draw,) = substitute([term.entry.variable], forward)
                draw.name = None
                memo[term.entry.variable] = observe_marginally(term, draw, own)
        snapshot.add([entry for entry in late if entry.variable not in replaced], memo, output)
    return model


def _drawn(mean: Any, named: Any, fresh: Any) -> Any:
    """y for predictive sampling: the trace's if that is a draw given the data, and `fresh` if it is only the mean."""
    if named is None:
        return fresh
    return pt.switch(abs(named - mean).max() > 1e-4 * abs(fresh - mean).max(), named, fresh)


def _own_density(term: Any, memo: Memo) -> Any:
    """The term's log density with the emulator's mean for y."""
    kind = pm.MvNormal if term.multivariate else pm.Normal
    density = pm.logp(kind.dist(*substitute([term.mean, term.scale], memo)), term.data)
    return pt.specify_shape(density, term.data.shape[:-1] if term.multivariate else term.data.shape)
