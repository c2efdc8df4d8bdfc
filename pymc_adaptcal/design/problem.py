"""What stays the same from one step of a design to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.reduction import Reduction
from pymc_adaptcal.design.table import Domain
from pymc_adaptcal.emulator import Method, Suite
from pymc_adaptcal.posterior.field import FieldPrior
from pymc_adaptcal.posterior.prior import Prior
from pymc_adaptcal.posterior.realisation import observe_realisation
from pymc_adaptcal.posterior.target import Observation, Target
from pymc_adaptcal.spec.layout import Layout
from pymc_adaptcal.spec.limits import MAX_PARAMETERS, bars_a_field, is_field
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True, eq=False)
class Problem:
    """`caches` save time, and never change an answer. An observation climbs from `nuisance`, if that is given.

    With a `reduction`, θ holds a few coordinates in the place of a field's cells.
    """

    prior: Prior
    layout: Layout
    domains: list[Domain]
    method: Method
    seed: int
    caches: dict[Any, Any] = field(default_factory=dict)
    nuisance: Array | None = None
    reduction: Reduction | None = None

    @classmethod
    def of(cls, target: Target, signatures: Sequence[Signature], method: Method, seed: int) -> "Problem":
        rng = np.random.default_rng([seed, 0])
        layout = Layout(signatures)
        fields = getattr(target, "field", None)
        if reduction := fields and Reduction.of(target, fields, layout, seed):
            signatures = reduction.signatures
            layout = Layout(signatures)
        if any(map(is_field, signatures)):
            assert fields
            _check_field(signatures, fields.in_likelihood)
            prior: Prior = FieldPrior(target, fields, rng)
        else:
            prior = reduction.prior if reduction else Prior(target, rng)
        domains = [Domain(s, prior.theta[:, columns]) for s, columns in zip(signatures, layout.columns, strict=True)]
        prior = prior.as_copula(rng) if layout.has_members else prior
        return cls(prior, layout, domains, method, seed, reduction=reduction)

    @property
    def is_field(self) -> bool:
        """Whether θ has too many entries, even after any reduction, for its joint posterior."""
        return isinstance(self.prior, FieldPrior)

    def of_cells(self, suite: Suite) -> Suite:
        """The emulators as functions of the model's own θ."""
        return self.reduction.of_cells(suite) if self.reduction else suite

    @cached_property
    def fingerprint(self) -> str:
        """What was learned under another prior, seed, emulator or coarse model would mislead."""
        draws = np.hstack([self.prior.points[:8], self.prior.theta[:8]])
        extras = "".join(f"{s.jacobian} {s.coarse} " for s in self.layout.signatures if s.jacobian or s.coarse)
        return sha256(f"{extras}{self.method} {[f'{value:.3g}' for value in draws.ravel()]}".encode()).hexdigest()[:16]

    @property
    def runs_have_points(self) -> bool:
        """Whether a run has all of the model's θ, and so a point and a prior density."""
        return len(self.domains) == 1 and not self.layout.has_members

    @property
    def runs_have_misfits(self) -> bool:
        """Whether a run also tells, without an emulator, how well its θ fits the data. A coarse one is corrected."""
        signature = self.domains[0].signature
        return self.layout.single_call and not signature.stochastic

    @property
    def radius(self) -> float:
        """Runs that lie further apart, on the prior's scale, may be in different basins."""
        return settings.RADIUS * np.sqrt(self.layout.width)

    @cached_property
    def median(self) -> Array:
        """The valid θ nearest to the prior's median."""
        return self.prior.quantiles(np.full((1, self.layout.width), 0.5))[0]

    def marginal(self, columns: Array) -> Prior:
        """The prior of some entries of θ."""
        if (key := ("marginal", columns.tobytes())) not in self.caches:
            self.caches[key] = self.prior.marginal(columns, np.random.default_rng([self.seed, 2]))
        return self.caches[key]

    @property
    def _target(self) -> Target:
        return self.prior.target if self.nuisance is None else self.prior.target.starting_at(self.nuisance)

    def observe_run(self, theta: Array, output: Array) -> Observation:
        known = self.caches.setdefault("observations", {})
        key = b"" if self.prior.target.fixed_observation else theta.tobytes() + output.tobytes()
        key += b"" if self.nuisance is None else self.nuisance.tobytes()
        if key not in known:
            if len(known) > 3:
                known.clear()
            known[key] = self._target.observe(self.prior.locate(theta[None])[0], output)
        return known[key]

    def observe_emulators(self, point: Array, suite: Suite) -> Observation:
        return observe_realisation(self._target, point, self.prior.evaluate(point[None])[1], suite)


def _check_field(signatures: Sequence[Signature], in_likelihood: bool) -> None:
    name = next(signature.name for signature in signatures if is_field(signature))
    what = f"Simulator {name!r} takes over {MAX_PARAMETERS} values that do not follow from a few variables"
    if barred := bars_a_field(signatures):
        raise ValueError(
            f"{what}, which does not work with {barred}. Let one deterministic function return all the outputs that "
            "are observed or wanted, or build the field from fewer weights."
        )
    if in_likelihood:
        raise ValueError(
            f"{what}, and its variables also enter the likelihood of its output directly. Let fn return what the "
            "likelihood needs of them, as a further output."
        )
