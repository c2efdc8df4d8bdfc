"""The user's model, rebuilt with the emulators in the simulators' place."""

from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_adaptcal.emulator import Emulator, Suite
from pymc_adaptcal.model._backend.evaluator import constant_value, substitute
from pymc_adaptcal.model.graph.form import Form
from pymc_adaptcal.model.graph.snapshot import Memo, Placed, Snapshot
from pymc_adaptcal.model.surrogate.groups import Factor, Group, Moments, groups_of
from pymc_adaptcal.model.surrogate.joint import PyMCToolkit
from pymc_adaptcal.model.surrogate.likelihood import EmulatorLikelihood, general_likelihood
from pymc_adaptcal.model.surrogate.marginal import MarginalShares, Whitened, observe_marginally
from pymc_adaptcal.model.surrogate.ops import EmulatorMoments, symbolic_moments
from pymc_adaptcal.posterior.region import Barrier


def latent_names(simulator: str) -> tuple[str, str]:
    """The latent form's standard normal variables: the emulator's error (J, n_calls), and each call's scatter."""
    return f"{simulator}_emulator_error", f"{simulator}_scatter"


def noise_of(group: Group, error: Any, scatter: Any, xp: Any) -> Any:
    """A group's share of those two, as its `Moments` take it."""
    own = error[:, group.own].ravel()
    if not group.scatter:
        return own
    return xp.concatenate([own, scatter[group.own.start * group.scatter.rank : group.own.stop * group.scatter.rank]])


def build_surrogate(
    snapshot: Snapshot,
    suite: Suite,
    *,
    barrier: Barrier | None = None,
    joint: bool = False,
    outputs: bool = True,
) -> Any:
    """The surrogate posterior as a model. In the marginal form, the deterministic y is the emulator's mean.

    Without `outputs` it serves only for its whole density. It then lacks the deterministics that y reaches, and the
    marginal form's predictions.
    """
    builder = _Builder(snapshot, suite, barrier, joint)
    form = builder.form
    memo = builder.memo
    entries = [entry for entry in snapshot.entries if outputs or entry not in form.outputs]
    replaced = {term.entry.variable for term in form.terms}
    late = [entry for entry in entries if not replaced.isdisjoint(ancestors([entry.variable]))]
    with snapshot.new_model() as model:
        snapshot.add([entry for entry in entries if entry not in late], memo, builder.fill)
        for simulator in snapshot.simulators:
            snapshot.place(simulator, memo, builder.fill)
        if form.marginal:
            given = {e.variable: memo[e.variable] for e in snapshot.entries if e.random and e not in late}
            builder.observe(given, outputs)
        elif barrier:
            pm.Potential(f"{snapshot.signatures[0].name}_fence", builder.fence())
        snapshot.add([entry for entry in late if entry.variable not in replaced], memo, builder.fill)
    return model


class _Builder:
    """Adds to the current model. Each group has `moments` and relative `variances` once its simulator is filled."""

    def __init__(self, snapshot: Snapshot, suite: Suite, barrier: Barrier | None, joint: bool) -> None:
        if list(suite.emulators) != (names := [signature.name for signature in snapshot.signatures]):
            raise ValueError(f"The model's simulators are {names}, but the emulators are of {list(suite.emulators)}.")
        self.snapshot = snapshot
        self.suite = suite
        self.barrier = barrier
        self.joint = joint
        self.form = Form(snapshot)
        self.memo = Memo()
        self.groups = groups_of(suite)
        self.moments: dict[Group, Moments] = {}
        self.variances: dict[Group, Any] = {}

    def fill(self, simulator: Placed, theta: Any) -> list[Any]:
        emulator, groups = self._own(simulator)
        whole = emulator.joint(theta, PyMCToolkit()) if self.joint else None
        for group in groups:
            (mean, relative, *scatter) = EmulatorMoments(group)(theta)
            variances = emulator.variances
            if whole:
                mean = whole[0][:, group.own]
                relative = whole[1][group.own, group.own]
                variances = whole[2]
            self.moments[group] = symbolic_moments(group, mean, relative, variances, *scatter)
            self.variances[group] = self.suite.variances_of(simulator.signature.name, relative)
        if self.form.marginal:
            return self._parts(simulator, [self.moments[group].mean for group in groups])
        return self._with_error(simulator, lambda name, shape: pm.Normal(name, shape=shape))

    def observe(self, given: Memo, outputs: bool) -> None:
        """Register the marginal form's terms, with the other random variables as `given`."""
        terms = self.form.terms
        total = Whitened(self.snapshot, self.form, self.suite, self.groups, given).density(self._likelihood)
        if outputs:
            draws = self._predictions(given)
            shares = [term.log_density(*substitute([term.mean, term.scale], self.memo)) for term in terms]
        else:  # Their graphs would take PyMC longer to read than the density's own.
            draws = [pt.zeros(term.data.shape) for term in terms]
            shares = [pt.zeros(term.data.shape[:-1] if term.multivariate else term.data.shape) for term in terms]
        shares[0] = MarginalShares()(total - pt.sum([own.sum() for own in shares[1:]]), shares[0])
        for term, draw, own in zip(terms, draws, shares, strict=True):
            draw.name = None
            self.memo[term.entry.variable] = observe_marginally(term, draw, own)

    def _predictions(self, given: Memo) -> list[Any]:
        """A draw of each of the marginal form's terms."""
        snapshot = self.snapshot
        forward = dict(given)
        for simulator in snapshot.simulators:
            names = map(simulator.signature.variable, simulator.signature.parts)
            fresh = self._with_error(simulator, lambda name, shape: pm.Normal.dist(shape=shape))
            for name, old, new in zip(names, simulator.outputs, fresh, strict=True):
                forward[old] = _drawn(self.memo[old], self.memo.get(snapshot.named(name).variable), new)
        return substitute([term.entry.variable for term in self.form.terms], forward)

    def fence(self) -> Any:
        variances = pt.concatenate([self.variances[group] for group in self.groups])
        return self.barrier.log_factor(variances, pt) if self.barrier else 0.0

    def _likelihood(self, factors: list[Factor], data: Any, design: Any) -> Any:
        if self.joint or not EmulatorLikelihood.suits(factors):
            return general_likelihood(factors, data, design, self.moments) + self.fence()
        (theta,) = substitute([self.snapshot.theta], self.memo)
        known_data = constant_value(data)
        known_design = constant_value(design)
        if known_data is None or known_design is None:
            return EmulatorLikelihood(factors, self.barrier)(theta, data, design)[0]
        return EmulatorLikelihood(factors, self.barrier, (known_data, known_design))(theta)[0]

    def _own(self, simulator: Placed) -> tuple[Emulator, list[Group]]:
        emulator = self.suite.emulators[simulator.signature.name]
        return emulator, [group for group in self.groups if group.block.emulator is emulator]

    def _with_error(self, simulator: Placed, normal: Callable[[str, tuple[int, ...]], Any]) -> list[Any]:
        emulator, groups = self._own(simulator)
        names = latent_names(simulator.signature.name)
        error = normal(names[0], (len(emulator.variances), len(emulator.signature.calls)))
        scatter = normal(names[1], (sum(group.scatter_size for group in groups),)) if emulator.scatter else None
        return self._parts(
            simulator, [self.moments[g].components(noise_of(g, error, scatter, pt), g.shape) for g in groups]
        )

    def _parts(self, simulator: Placed, components: list[Any]) -> list[Any]:
        return simulator.natural(self.suite.output_of(simulator.signature.name, pt.concatenate(components, axis=1)))


def _drawn(mean: Any, named: Any, fresh: Any) -> Any:
    """y for predictive sampling: the trace's if that is a draw given the data, and `fresh` if it is only the mean."""
    if named is None:
        return fresh
    return pt.switch(abs(named - mean).max() > 1e-4 * abs(fresh - mean).max(), named, fresh)
