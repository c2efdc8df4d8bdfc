"""Many cells that follow from a few free variables: the design sees a simulator that takes as many coordinates.

The coordinates are a linear regression of those variables on the cells, over draws of the prior. For a basis times
weights they are the weights, and for other fields a one-to-one function of the variables.
Runs keep the cells that they were made at.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.stats import skew

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.emulator import Suite
from pymc_adaptcal.emulator.coordinates import Coordinates
from pymc_adaptcal.emulator.geometry import Geometry, declared_parts
from pymc_adaptcal.emulator.projected import Projected, in_coordinates
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.prior import Prior
from pymc_adaptcal.posterior.target import FieldTarget, Observation, Source, Target
from pymc_adaptcal.spec import limits
from pymc_adaptcal.spec.layout import Layout
from pymc_adaptcal.spec.run import Request, Run
from pymc_adaptcal.spec.signature import Signature

_DRAWS, _HELD_OUT = 1024, 128
_MAX_AXES = 256
_ROUNDING, _DETAIL, _COARSE_DETAIL = 1e-6, 1e-4, 1e-3
"""As shares of the widest principal axis of the cells: what is rounding, and the least that is worth keeping."""
_ALIKE = 1e-3
"""If the regression leaves less of each variable's variance, the coordinates go by the variables' names."""
_FOLDED = 0.01
"""If every regression folds at more of the prior's draws, the coordinates are the cells' principal axes."""
_HIDDEN, _SKEWED, _CONSTANT = 0.05, 1.0, 1e-9
"""Principal axes may miss this share of a cell's variance, or more if it is so skewed, or varies by so little."""
_MAX_TANGENTS = 2000
_CHUNK = 256
Located = dict[str, list[float]]
"""The coordinates that the design asked for, by a hash of the cells that it got."""


@dataclass(frozen=True, eq=False)
class _ReducedSimulator:
    """One simulator in its `coordinates`. Its prior's cells lie within `reach` of the span of the `axes`."""

    signature: Signature
    coordinates: Coordinates
    axes: Array
    origin: Array
    reach: float
    is_one_to_one: bool
    """Whether the coordinates are a regression of the variables, and not the cells' principal axes."""

    def distance(self, theta: Array) -> Array:
        offsets = self.coordinates.scale(theta) - self.origin
        return np.sqrt(np.mean((offsets - offsets @ self.axes.T @ self.axes) ** 2, axis=-1))


class Reduction:
    """The `Target` of a `model` in which some simulators are `reduced`. `signatures` are as the design sees them."""

    def __init__(self, model: Target, layout: Layout, reduced: Sequence[_ReducedSimulator | None], seed: int) -> None:
        self._model = model
        self._full = layout
        self._reduced = reduced
        self._seed = seed
        self._runs: dict[tuple[int, str], tuple[Run, Run | None]] = {}
        self._marginals: dict[int, Prior] = {}
        self._names = [signature.name for signature in layout.signatures]
        self.signatures = [own.signature if own else s for s, own in zip(layout.signatures, reduced, strict=True)]

    @classmethod
    def of(cls, model: Target, field: FieldTarget, layout: Layout, seed: int) -> "Reduction | None":
        """None if no simulator gains by it."""
        sources = [field.sources(index) for index in range(len(layout.signatures))]
        wanted = [_gains(layout, s, own) for s, own in zip(layout.signatures, sources, strict=True)]
        if not any(wanted):
            return None
        points = field.draw(_DRAWS, np.random.default_rng([seed, 0, 3]))
        variables = np.array([points, [field.values(point) for point in points]])
        reduced = [
            _reduce(signature, partial(_cells, model, columns), variables, own) if wants else None
            for signature, columns, own, wants in zip(layout.signatures, layout.columns, sources, wanted, strict=True)
        ]
        return cls(model, layout, reduced, seed) if any(reduced) else None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    @cached_property
    def prior(self) -> Prior:
        return Prior(self, np.random.default_rng([self._seed, 0]))

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        chunks = np.array_split(points, 1 + len(points) // _CHUNK)
        parts = [(log_prior, self._projected(theta)) for log_prior, theta in map(self._model.evaluate, chunks)]
        return np.concatenate([part[0] for part in parts]), np.vstack([part[1] for part in parts])

    def observe(self, point: Array, output: Array, variance: Array | None = None) -> Observation:
        observation = self._model.observe(point, output, variance)
        if (direct := observation.direct_jacobian) is None:
            return observation
        theta = self.cells(point[None])
        ours = self._tangents(point) @ direct
        data = observation.data - theta[0] @ direct + self._projected(theta)[0] @ ours
        return replace(observation, data=data, direct_jacobian=ours)

    def starting_at(self, nuisance: Array) -> "Reduction":
        return Reduction(self._model.starting_at(nuisance), self._full, self._reduced, self._seed)

    def cells(self, points: Array) -> Array:
        """The model's own θ."""
        return self._model.evaluate(points)[1]

    def inward(self, runs: Sequence[Run], located: Located) -> list[Run]:
        """The runs in coordinates, but for those whose cells no values of the variables give."""
        for run in runs:
            if (run.id, run.status) not in self._runs:
                self._runs[run.id, run.status] = run, self._in_coordinates(run, located)
        return [own for run in runs if (own := self._runs[run.id, run.status][1])]

    @property
    def foreign(self) -> list[int]:
        """The ids of the good runs that were left out."""
        return [run.id for run, own in self._runs.values() if own is None and run.status == "ok"]

    def outward(self, requests: Sequence[Request], located: Located) -> tuple[list[Request], Located]:
        """The requests in cells, and `located` with them.

        The policy knows a run by its very bytes, which the way to the cells and back would round.
        """
        lifted = []
        for request in requests:
            index = self._names.index(request.simulator)
            if self._reduced[index]:
                theta = self.cells(self._locate(index, request.theta)[None])[0, self._full.columns[index]]
                located = {_key(theta): request.theta.tolist()} | located
                request = replace(request, theta=theta)
            lifted.append(request)
        return lifted, located

    def of_cells(self, suite: Suite) -> Suite:
        """The design's emulators, as functions of the model's θ."""
        emulators = []
        for block, signature, own in zip(suite, self._full.signatures, self._reduced, strict=True):
            emulator = block.emulator
            if own:
                theta = np.array([self._runs[run, "ok"][0].theta for run in emulator.ids])
                emulator = Projected(
                    replace(signature, coarse=emulator.signature.coarse), own.coordinates, emulator, theta
                )
            emulators.append(emulator)
        return Suite(emulators)

    def _projected(self, theta: Array) -> Array:
        pairs = zip(self._reduced, self._full.columns, strict=True)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.hstack([own.coordinates(theta[:, at]) if own else theta[:, at] for own, at in pairs])

    def _locate(self, index: int, coordinates: Array) -> Array:
        if index not in self._marginals:
            columns = Layout(self.signatures).columns[index]
            rng = np.random.default_rng([self._seed, 2])
            self._marginals[index] = self.prior.marginal(np.arange(columns.start, columns.stop), rng)
        return self._marginals[index].locate(coordinates[None])[0]

    def _tangents(self, point: Array, index: int | None = None) -> Array:
        """The derivatives of the model's θ in the design's, or of one simulator's cells in its coordinates."""
        steps = 1e-5 * np.diag(self.prior.spread)
        ahead = self.cells(point + steps)
        behind = self.cells(point - steps)
        ours = self._projected(ahead) - self._projected(behind)
        theirs = ahead - behind
        if index is not None:
            ours = ours[:, Layout(self.signatures).columns[index]]
            theirs = theirs[:, self._full.columns[index]]
        units = np.maximum(np.linalg.norm(ours, axis=0), 1e-300)
        return np.linalg.pinv(ours / units, 1e-6) @ theirs / units[:, None]

    def _in_coordinates(self, run: Run, located: Located) -> Run | None:
        index = self._names.index(run.simulator)
        if not (own := self._reduced[index]):
            return run
        theta = own.coordinates(run.theta)
        if (asked := located.get(_key(run.theta))) is None and own.distance(run.theta) > own.reach:
            return None
        sds = self.prior.theta[:, Layout(self.signatures).columns[index]].std(axis=0)
        if asked is not None and (np.abs(theta - asked) < 1e-6 * sds).all():
            theta = np.array(asked)
        if run.jacobian is None:
            return replace(run, theta=theta)
        return replace(run, theta=theta, jacobian=run.jacobian @ self._tangents(self._locate(index, theta), index).T)


def _cells(model: Target, columns: slice, points: Array) -> Array:
    return model.evaluate(points)[1][:, columns]


def _key(theta: Array) -> str:
    return f"{zlib.crc32(theta.tobytes()):x}"


def _gains(layout: Layout, signature: Signature, sources: Sequence[Source]) -> bool:
    """With many variables, a field's own emulator needs fewer runs, if the model's shape allows one."""
    count = sum(source.places.size for source in sources)
    if layout.has_members:
        return False
    if not limits.is_field(signature):
        return signature.n_params >= max(2 * count, count + 8)
    return count <= (limits.MAX_PARAMETERS if limits.bars_a_field(layout.signatures) else settings.FEW_VARIABLES)


def _reduce(
    signature: Signature, cells: Callable[[Array], Array], variables: Array, sources: Sequence[Source]
) -> _ReducedSimulator | None:
    """`variables` (2, S, d) are draws of the points, and the values that those stand for. `cells` gives their θ."""
    theta = cells(variables[0])
    on = partial(_on_scale, signature, cells, theta, variables, sources)
    reduced = on(_scale(signature, theta, sum(source.places.size for source in sources)))
    own = Geometry(signature, theta).scale
    varying = theta.std(axis=0) > _CONSTANT * np.abs(theta).max(axis=0)
    if not reduced or not _hides(reduced, theta, own(theta)[:, varying]):
        return reduced
    # One array holds quantities of very different sizes, such as moduli and Poisson's ratios.
    reduced = on(replace(own, width=np.where(varying, own.width, np.maximum(np.abs(own.center), 1.0))))
    return reduced if reduced and not _hides(reduced, theta, own(theta)[:, varying]) else None


def _hides(reduced: _ReducedSimulator, theta: Array, scaled: Array) -> bool:
    """Whether some of the `scaled` cells vary in a way that the coordinates do not see.

    Skewed cells are left out, such as the far tails of a bump: no plane would follow those, whatever it saw.
    """
    if reduced.is_one_to_one:
        return False
    scaled = scaled[:, np.abs(skew(scaled)) < _SKEWED]
    scaled = scaled - scaled.mean(axis=0)
    coordinates = reduced.coordinates(theta)
    seen = np.linalg.qr(coordinates - coordinates.mean(axis=0)).Q.T @ scaled
    return bool(np.any(np.sum(seen**2, axis=0) < (1.0 - _HIDDEN) * np.sum(scaled**2, axis=0)))


def _on_scale(
    signature: Signature,
    cells: Callable[[Array], Array],
    theta: Array,
    variables: Array,
    sources: Sequence[Source],
    scale: Scale,
) -> _ReducedSimulator | None:
    places = np.concatenate([source.places.ravel() for source in sources])
    count = len(places)
    points = variables[0]
    sizes, axes = _principal_axes(scale(theta[_HELD_OUT:]))
    linear = len(sizes) <= count
    axes = axes[: len(sizes) if linear else np.sum(sizes > _DETAIL)]
    scores = scale(theta) @ axes.T
    steps = 1e-4 * points.std(axis=0) * np.eye(points.shape[1])[places]
    tested = points[: 2 if linear else min(_HELD_OUT, _MAX_TANGENTS // count)]
    tangents = np.array(
        [scale(cells(point + steps)) @ axes.T - own for point, own in zip(tested, scores, strict=False)]
    )

    # Coordinates that fold would give two fields one place. Fewer axes are less exact, but fold less.
    ranks = sorted({min(round(count * 1.3**power), len(axes)) for power in range(24)}) if len(axes) >= count else []
    fits = [_regressed(scores[:, :rank], variables[..., places]) for rank in ranks]
    signs = [np.linalg.slogdet(tangents[..., : len(own[0])] @ own[0])[0].mean() for own in fits]
    unfolded = [own for own, sign in zip(fits, signs, strict=True) if abs(sign) >= 1.0 - 2.0 * _FOLDED]
    if unfolded := [own for own in unfolded if linear or own[2] <= settings.REDUCTION_UNEXPLAINED]:
        least = min(own[2] for own in unfolded)
        slopes, middle, unexplained = next(own for own in unfolded if own[2] <= 1.2 * least)
    else:
        rank = len(axes) if linear else int(np.sum(sizes > _COARSE_DETAIL))
        if rank > min(signature.n_params - 1, max(settings.FEW_VARIABLES, count)):
            return None
        slopes = np.eye(rank)
        middle = np.zeros(rank)
        unexplained = 1.0
    projection = axes[: len(slopes)].T @ slopes
    parameters = {source.name: source.places.shape for source in sources}
    if unexplained > _ALIKE:
        parameters = {f"{signature.name}_field_axis": middle.shape}
    # With the centre moved so, the coordinates have the variables' own values.
    origin = np.linalg.lstsq(projection.T, middle)[0]
    scale = replace(scale, center=scale.center - origin * scale.width)
    coordinates = Coordinates(scale, projection)
    reduced = _ReducedSimulator(in_coordinates(signature, parameters), coordinates, axes, origin, 0.0, bool(unfolded))
    return replace(reduced, reach=max(_COARSE_DETAIL, 10.0 * reduced.distance(theta[:_HELD_OUT]).max()))


def _regressed(scores: Array, goals: Array) -> tuple[Array, Array, float]:
    """The slopes and means that give each variable, as a point or as a value, and the most variance that they leave."""
    middles = goals.mean(axis=1)
    goals = goals - middles[:, None]
    slopes = np.array([np.linalg.lstsq(scores[_HELD_OUT:], own[_HELD_OUT:])[0] for own in goals])
    unexplained = (scores[:_HELD_OUT] @ slopes - goals[:, :_HELD_OUT]).var(axis=1) / goals.var(axis=1)
    # Near a bound, a value that is only approximate could fall outside it.
    better = 1 * (unexplained[1] < 0.5 * unexplained[0])
    entries = np.arange(len(better))
    return slopes[better, :, entries].T, middles[better, entries], float(unexplained[better, entries].max())


def _scale(signature: Signature, theta: Array, count: int) -> Scale:
    """Each parameter has one width. It is logged if that brings its draws closer to a span of `count` directions."""
    log = np.zeros(theta.shape[1], bool)
    center, width = np.empty((2, theta.shape[1]))
    for cells, _ in declared_parts(signature):
        options = [theta[:, cells], *([np.log(theta[:, cells])] if theta[:, cells].min() > 0 else [])]
        sizes = [_principal_axes(own[: 2 * count + 64] - own.mean(axis=0))[0] for own in options]
        chosen = int(np.argmin([np.sum(own[count:] ** 2) for own in sizes]))
        log[cells] = chosen
        center[cells] = options[chosen].mean(axis=0)
        width[cells] = np.sqrt(options[chosen].var(axis=0).mean()) or 1.0
    return Scale(log, center, width)


def _principal_axes(rows: Array) -> tuple[Array, Array]:
    """Their sizes beside the largest, and the orthonormal axes, as far as they are above rounding."""
    wide = rows.shape[1] > len(rows)
    values, vectors = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = np.flatnonzero(values > _ROUNDING**2 * values[-1])[::-1][:_MAX_AXES]
    axes = np.linalg.qr(rows.T @ vectors[:, kept]).Q if wide else vectors[:, kept]
    return np.sqrt(values[kept] / values[-1]), axes.T
