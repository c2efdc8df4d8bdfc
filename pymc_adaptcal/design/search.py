"""The search for other modes: mirror images, sweeps of one parameter, scouts that fill the prior, and restarts.

It is short where the simulator is plainly one-to-one, and long where it folds.
See docs/explanation/method.md, "The search".
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import takewhile

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.descent import descend
from pymc_adaptcal.design.mirrors import adjustment, mirror_images
from pymc_adaptcal.design.ranking import RULED_OUT
from pymc_adaptcal.design.start import in_a_gap
from pymc_adaptcal.design.stopping import started_locally
from pymc_adaptcal.design.sweeps import Line
from pymc_adaptcal.design.turn import SEARCHING, Purpose, Turn
from pymc_adaptcal.posterior.modes import topographical_minima
from pymc_adaptcal.spec.limits import MIN_RUNS
from pymc_adaptcal.spec.run import Run

_NUDGE = 1e-3
"""Of a finite difference, in the scaled θ."""


class Search:
    """Among the runs of one slice. If `suspect`, the known modes fit poorly, so a better one is likely."""

    def __init__(self, turn: Turn, simulator: int, suspect: bool) -> None:
        self.turn = turn
        self.simulator = simulator
        self.suspect = suspect
        self.slice = turn.fit.slices[simulator]
        self.table = self.slice.table
        self.scale = self.table.domain.scale
        p = self.table.signature.n_params
        self.radius = settings.RADIUS * np.sqrt(p)
        self.unit = min(p, 2 if self.slice.emulator.uses_jacobians else settings.MAX_SEARCH_WIDTH) + 1
        """The runs by which a search is measured. In many dimensions no affordable number fills the space."""
        runs = turn.runs(self.table)
        inputs = self.table.domain.query(runs)
        own = np.flatnonzero((inputs.sites == self.slice.site).all(axis=1))
        self.runs = [runs[row] for row in own]
        """With those that failed or are yet to end. `u` is their scaled θ."""
        self.u = self.scale(inputs.theta[own])

    def next_run(self) -> Turn | None:
        """With the next run that the evidence calls for, if any."""
        if after := self._adjust_mirror():
            return after
        allowed = (settings.FOLDED_MIRRORS if self.folds else settings.MIRRORS) * self.unit
        # A descent means a new main mode, whose images are yet to be tried.
        wanted = since_descent(self.purposes).count(Purpose.MIRROR) < allowed
        # The mode moves a little from step to step, and its images with it. But a narrow twin may lie near a miss.
        if wanted and (image := self._image(self.u, self.radius / 16)) is not None:
            gap = np.linalg.norm(self.u - self.scale(image), axis=1).min(initial=self.radius)
            return self.turn.plus(Purpose.MIRROR, self.simulator, image, gap, call=self.slice.call)
        if self.folds and (after := self._sweep()):
            return after
        if self.lacks_scouts:
            return self.scout()
        if after := self._stray():
            return after
        allowed = (settings.FOLDED_RESTARTS if self.folds else settings.RESTARTS) * self.unit
        left = allowed - self.purposes.count(Purpose.RESTART)
        # A wide batch begins restarts in its spare places, round after round. The stop must not wait for all of them.
        is_late = left <= -settings.RESTART_OVERRUN * self.unit
        if after := self._restart(begin=left > 0, from_scouts=self.folds, only_dips=is_late):
            return after
        # Where the simulator folds and the best fit still leaves a large pattern, a better one is likely to exist.
        if self.folds and sum(map(self.purposes.count, SEARCHING)) < settings.PATTERNED_SEARCH * self.unit:
            return self.spare_run() if unexplained(self.turn.fit) > settings.UNEXPLAINED / 3 else None
        return None

    def spare_run(self) -> Turn:
        return self._restart(begin=True, from_scouts=True) or self.scout()

    def scout(self) -> Turn:
        turn = self.turn
        call = self.slice.call
        theta, _, gap = in_a_gap(turn.batch, self.table, turn.rng, settings.SCOUT_DRAWS, settings.CROWDED, call)
        return turn.plus(Purpose.SCOUT, self.simulator, theta, gap, call=call)

    @cached_property
    def purposes(self) -> list[str | None]:
        """Of `runs`. One that this policy did not choose counts as a scout, if it lies apart from all before it."""
        purposes = [self.turn.notes.purpose(run) for run in self.runs]
        near = settings.NEAR_START * (self.u.shape[1] + 1) if started_locally(self.turn.fit) else 1
        # A first batch keeps to the prior's centre. Runs that were carried over from another study need not.
        low, high = self.scale(np.quantile(self.slice.prior.theta, [settings.OUTER_SHARE, 1 - settings.OUTER_SHARE], 0))
        outer = ((self.u < low) | (self.u > high)).any(axis=1)
        for row, purpose in enumerate(purposes):
            if purpose in (None, Purpose.WAVE) and (row >= near or (row > 0 and outer[row])):
                apart = np.linalg.norm(self.u[:row] - self.u[row], axis=1).min() > self.radius / 2
                purposes[row] = Purpose.SCOUT if apart else None
        return purposes

    @property
    def n_scouts(self) -> int:
        return self.purposes.count(Purpose.SCOUT)

    @property
    def lacks_scouts(self) -> bool:
        return self.n_scouts < (settings.FOLDED_SCOUTS if self.folds else settings.SCOUTS) * self.unit

    @property
    def spent(self) -> float:
        return sum(map(self.purposes.count, SEARCHING)) * self.table.signature.price(self.table.signature.first_level)

    def _made_for(self, purpose: Purpose) -> Array:
        """Which of the slice's good runs were."""
        ids = [
            run.id for run, own in zip(self.runs, self.purposes, strict=True) if own == purpose and isinstance(run, Run)
        ]
        return np.isin(self.table.ids[self.slice.rows], ids)

    @cached_property
    def folds(self) -> bool:
        """Whether distant θ may give the same output.

        If the change Δy from the main mode always points the way that its Jacobian J predicts, ⟨J·Δθ, Δy⟩ > 0, then
        Δy is never zero. So the evidence is the least cosine between the two, in units of the noise, over the probes.
        """
        fit = self.turn.fit
        runs = self.slice
        # Waves already fill a noisy simulator's prior, and one run's misfit says little.
        if fit.is_noisy(self.simulator):
            return False
        modes = self.scale(np.array([mode.theta[runs.columns] for mode in fit.modes]))
        if (
            self.suspect
            or np.linalg.norm(modes - modes[0], axis=1)[fit.posterior.confirmed].max(initial=0) > self.radius
        ):
            return True
        probes = self._made_for(Purpose.SCOUT) | self._made_for(Purpose.MIRROR)
        steps = self.scale(runs.theta[probes]) - modes[0]
        output, linear = self._linearized(modes[0], steps)
        actual = self._whitened[probes] - output
        predicted = np.linalg.norm(linear, axis=1)
        along = np.vecdot(linear, actual) / np.maximum(predicted, 1e-300)
        cosine = max(settings.FOLD, 1.0 - settings.FOLD_STEP * modes.shape[1])
        least = np.maximum(cosine * np.linalg.norm(actual, axis=1), settings.SHORTFALL * predicted)
        return bool((along < least).any())

    @cached_property
    def _modes(self) -> Array:
        """The confirmed ones, scaled."""
        theta = [mode.theta[self.slice.columns] for mode in self.turn.fit.confirmed_modes]
        return self.scale(np.reshape(theta, (-1, self.u.shape[1])))

    @cached_property
    def _whitened(self) -> Array:
        """The slice's outputs, in units of the noise."""
        return self.table.outputs[self.slice.rows] * np.sqrt(self.slice.observation.precision)

    def _linearized(self, u: Array, steps: Array) -> tuple[Array, Array]:
        """The emulator's whitened output at a scaled θ, and the changes J·step."""
        runs = self.slice
        near = self.scale.inverse(u + _NUDGE * np.vstack([np.zeros(len(u)), steps]))
        basis = runs.emulator.basis
        outputs = runs.emulator.mean(runs.query(near)) @ basis.vectors + basis.offset
        outputs *= np.sqrt(runs.observation.precision)
        return outputs[0], (outputs[1:] - outputs[0]) / _NUDGE

    def _sweep(self) -> Turn | None:
        """With a run in the gap where the output is likeliest to come back. A better mode is swept anew."""
        runs = self.slice
        origin, lines = self._lines
        if not lines or sum(len(line.places) for line, _ in lines) >= settings.FOLDED_SWEEPS * self.unit:
            return None
        probes = self._made_for(Purpose.SCOUT) | self._made_for(Purpose.MIRROR)
        distances = np.linalg.norm(self._whitened[probes if probes.any() else ...] - self._whitened[origin], axis=1)
        usual = max(float(np.median(distances)), 1.0)
        gaps = [(gap, axis) for axis, (line, _) in enumerate(lines) for gap in [*line.gaps(), *line.ends(usual)]]
        for gap, axis in sorted(gaps, reverse=True):
            theta = runs.theta[origin].copy()
            theta[axis] = self.scale.inverse(np.full(len(theta), gap.place))[axis]
            if self._is_promising(theta):
                parent = int(self.table.ids[runs.rows[origin]])
                return self.turn.plus(Purpose.SWEEP, self.simulator, theta, gap.reach, call=runs.call, parent=parent)
        return None

    @cached_property
    def _lines(self) -> tuple[int, list[tuple[Line, Array]]]:
        """The row that sweeps leave from, and for each parameter its line, with the rows of the runs on it, or −1."""
        runs = self.slice
        if not len(runs.rows):
            return 0, []
        rows: dict[int | None, int] = {id: row for row, id in enumerate(self.table.ids[runs.rows].tolist())}
        swept = [place for place, purpose in enumerate(self.purposes) if purpose == Purpose.SWEEP]
        parents = [rows.get(self.turn.notes.parent(self.runs[place])) for place in swept]
        origin = int(runs.costs.argmin())
        # A run that is only a little better, at this mode or at its twin, would give the same lines.
        margin = settings.NEGLIGIBLE_MODE + settings.RESTART_GAIN * runs.misfits[origin]
        if parents and parents[-1] is not None and runs.costs[parents[-1]] < runs.costs[origin] + margin:
            origin = parents[-1]
        swept = [place for place, parent in zip(swept, parents, strict=True) if parent == origin]
        own = np.array([rows.get(getattr(self.runs[place], "id", -1), -1) for place in swept], int)
        distances = np.where(own < 0, np.nan, np.linalg.norm(self._whitened[own] - self._whitened[origin], axis=1))
        centre = self.scale(runs.theta[origin])
        u = self.u[swept]
        axes = np.abs(u - centre).argmax(axis=1)
        speeds = np.linalg.norm(self._linearized(centre, np.eye(len(centre)))[1], axis=1)
        return origin, [
            (Line(centre[axis], speed, u[axes == axis, axis], distances[axes == axis]), own[axes == axis])
            for axis, speed in enumerate(speeds)
        ]

    def _stray(self) -> Turn | None:
        """With a run where the emulator cannot rule out a fit, such as further along a curved ridge."""
        turn = self.turn
        runs = self.slice
        fit = turn.fit
        if self.purposes.count(Purpose.STRAY) >= settings.STRAYS * self.unit or not fit.is_searchable:
            return None
        if not fit.confirmed_modes or not fit.stray_mass > settings.STRAY_TO_PROBE:
            return None
        posterior = fit.posterior
        theta = fit.prior.evaluate(posterior.whole.draw(posterior.size, turn.rng))[1]
        theta = theta[posterior.error(theta) > posterior.barrier.limit][:, runs.columns]
        theta = theta[self.table.feasibility(runs.query(theta)) > settings.LIKELY]
        return turn.plus(Purpose.STRAY, self.simulator, theta[0], call=runs.call) if len(theta) else None

    def _is_promising(self, theta: Array) -> bool:
        return self.table.feasibility(self.slice.query(theta[None]))[0] > settings.LIKELY and self._is_allowed(theta)

    def _is_allowed(self, theta: Array) -> bool:
        prior = self.slice.prior
        return bool(np.isfinite(prior.log_density_at(prior.locate(theta[None]), theta[None])[0]))

    def _image(self, tried: Array, apart: float) -> Array | None:
        """The mirror image of a known mode that the emulator finds least unlikely, this far `apart` from `tried`."""
        fit = self.turn.fit
        runs = self.slice
        low = runs.prior.theta.min(axis=0)
        high = runs.prior.theta.max(axis=0)
        known = {mode.theta[runs.columns].tobytes(): mode for mode in fit.confirmed_modes or fit.modes[:1]}
        images = []
        scores = []
        for mode in known.values():
            theta = mode.theta[runs.columns]
            own = mirror_images(theta, low, high)
            distances = np.linalg.norm(self.scale(own) - self.scale(theta), axis=1)
            untried = cdist(self.scale(own), tried).min(axis=1, initial=np.inf) > apart
            untried &= cdist(self.scale(own), self._modes).min(axis=1, initial=np.inf) > self.radius / 4
            likely = self.table.feasibility(runs.query(own)) > settings.LIKELY
            if len(own := own[untried & likely & (distances > self.radius / 4)]):
                images.append(own)
                scores.append(self._plausibility(own))
        for image in np.vstack([runs.theta[:0], *images])[np.argsort(-np.concatenate([[], *scores]))][: self.unit]:
            if self._is_allowed(image):
                return image
        return None

    def _adjust_mirror(self) -> Turn | None:
        """With a mirror's run moved in one further parameter, if that should bring back the main mode's output.

        Parts that change places may also change a gain, as the two rates of a dose that is absorbed and eliminated do.
        """
        runs = self.slice
        for row, miss, slopes in self._open_mirrors():
            if not (found := adjustment(miss, slopes)):
                continue
            axis, step = found
            u = self.scale(runs.theta[row])
            is_known = (np.linalg.norm(np.delete(self._modes - u, axis, 1), axis=1) < self.radius / 4).any()
            allowed = self.scale(runs.prior.theta)[:, axis]
            u[axis] = np.clip(u[axis] + step, allowed.min(), allowed.max())
            theta = runs.theta[row].copy()
            theta[axis] = self.scale.inverse(u)[axis]
            gap = np.linalg.norm(self.u - u, axis=1).min()
            if not is_known and gap > self.radius / 16 and self._is_promising(theta):
                parent = int(self.table.ids[runs.rows[row]])
                return self.turn.plus(Purpose.MIRROR, self.simulator, theta, gap, call=runs.call, parent=parent)
        return None

    def _open_mirrors(self) -> Iterator[tuple[int, Array, Array]]:
        """Each mirror that has not been adjusted: its row, its miss of the main mode's output, and its slopes.

        Those are the main mode's, for the parameters that the image left alone. After a step they are the secant's.
        """
        fit = self.turn.fit
        runs = self.slice
        mirrors = np.flatnonzero(self._made_for(Purpose.MIRROR)).tolist()
        if fit.is_noisy(self.simulator) or not mirrors:
            return
        ids = self.table.ids[runs.rows].tolist()
        images = [run for run, purpose in zip(self.runs, self.purposes, strict=True) if purpose == Purpose.MIRROR]
        adjusted = set(map(self.turn.notes.parent, images))
        parents = {run.id: self.turn.notes.parent(run) for run in images if isinstance(run, Run)}
        u = self.scale(runs.theta)
        mode = self.scale(fit.modes[0].theta[runs.columns])
        output, jacobian = self._linearized(mode, np.eye(len(mode)))
        for row in mirrors:
            if ids[row] in adjusted:
                continue
            if (parent := parents[ids[row]]) in ids:
                before = ids.index(parent)
                moved = u[row] - u[before]
                slopes = np.outer(moved / (moved @ moved), self._whitened[row] - self._whitened[before])
            else:
                slopes = jacobian * (np.abs(u[row] - mode) < self.radius / 4)[:, None]
            yield row, output - self._whitened[row], slopes

    def _plausibility(self, theta: Array) -> Array:
        """The emulator's log density for the main mode's output at each θ, with the noise added."""
        fit = self.turn.fit
        runs = self.slice
        emulator = runs.emulator
        query = runs.query(theta)
        weights = emulator.basis.vectors**2 @ runs.observation.precision
        misses = emulator.mean(query) - emulator.mean(runs.query(fit.modes[0].theta[None, runs.columns]))
        variances = 1.0 + np.outer(emulator.variance(query), emulator.variances * weights)
        return -0.5 * (weights * misses**2 / variances + np.log(variances)).sum(axis=1)

    def _restart(self, *, begin: bool, from_scouts: bool, only_dips: bool = False) -> Turn | None:
        """With a step down from a good run that lies far from every better one. New restarts only if `begin`.

        Its emulator knows the probes and its own steps alone, since other runs would lead it back to a known mode.
        With `only_dips`, only those that began in a sweep go on.
        """
        fit = self.turn.fit
        runs = self.slice
        mirrors = self._made_for(Purpose.MIRROR)
        scouts = self._made_for(Purpose.SCOUT)
        if fit.is_noisy(self.simulator) or np.sum(mirrors | scouts) < MIN_RUNS:
            return None
        ids = self.table.ids[runs.rows]
        costs = runs.costs
        origins, heads, closed = self._restarts_so_far()
        u = self.scale(runs.theta)
        # A restart that has begun goes on until it comes close to a better run.
        starts = [
            row
            for row in np.flatnonzero(np.isin(ids, heads)).tolist()
            if _is_best_within(u, costs, row, self.radius / 4)
        ]
        swept = self._made_for(Purpose.SWEEP)
        if only_dips:
            starts = [row for row in starts if origins[ids[row]] in ids[swept]]
        if swept.any():  # A dip is behind a ridge, however near it lies.
            dips = [row for line, rows in self._lines[1] for row in rows[line.dips()]]
            starts += [row for row in dips if _is_best_within(u, costs, row, settings.SWEEP_GAP)]
        if begin:
            fresh = [row for row in topographical_minima(u, costs, self.radius) if ids[row] not in heads]
            starts += [row for row in fresh if from_scouts or mirrors[row]]
        for row in map(int, starts):
            if ids[row] in closed or not costs.min() < costs[row] < RULED_OUT:
                continue
            family = np.array([origins.get(id, id) for id in ids]) == origins.get(ids[row], ids[row])
            kept = mirrors | scouts | family | (swept & (family & swept).any())
            step = descend(runs, runs.local_likelihood(kept, row, fit.hyperparameters[self.simulator]), row)
            is_known = (np.linalg.norm(self._modes - self.scale(step.theta), axis=1) < self.radius / 3).any()
            if self._is_worthwhile(step.reduction, row) and not is_known:
                parent = int(ids[row])
                return self.turn.plus(
                    Purpose.RESTART, self.simulator, step.theta, step.reduction, call=runs.call, parent=parent
                )
            notes = self.turn.notes
            self.turn = replace(self.turn, notes=replace(notes, dead_ends=[*notes.dead_ends, int(ids[row])]))
        return None

    def _restarts_so_far(self) -> tuple[dict[int, int], list[int], set[int]]:
        """By ids: the run that each step's restart began from, the steps that gained, and the closed runs."""
        costs = dict(zip(self.table.ids[self.slice.rows].tolist(), self.slice.costs, strict=True))
        origins: dict[int, int] = {}
        heads = []
        closed = set(self.turn.notes.dead_ends)
        setbacks = Counter[int]()
        for run, purpose in zip(self.runs, self.purposes, strict=True):
            parent = self.turn.notes.parent(run)
            if purpose != Purpose.RESTART or parent is None or parent not in costs:
                continue
            if not (isinstance(run, Run) and run.finished):
                closed.add(parent)
                continue
            origins[run.id] = origins.get(parent, parent)
            setbacks[parent] += 1
            if costs.get(run.id, np.inf) < costs[parent]:
                closed.add(parent)
                heads.append(run.id)
        return origins, heads, closed | {id for id, count in setbacks.items() if count >= settings.RESTART_PATIENCE}

    def _is_worthwhile(self, reduction: float, row: int) -> bool:
        runs = self.slice
        share = reduction / settings.RESTART_GAIN
        # Unknown noise is as large as the best fit is poor, which makes every reduction look small.
        hidden = not self.turn.fit.prior.target.fixed_observation and share > runs.misfits[row]
        large = reduction > settings.WORTHWHILE * self.table.signature.n_params
        return bool((hidden or large) and share > runs.costs[row] - runs.costs.min())


def _is_best_within(u: Array, costs: Array, row: int, radius: float) -> bool:
    return not (costs[np.linalg.norm(u - u[row], axis=1) < radius] < costs[row]).any()


def since_descent(purposes: list[str | None]) -> list[str | None]:
    return list(takewhile(lambda purpose: purpose != Purpose.DESCENT, reversed(purposes)))


def unexplained(fit: Fit) -> float:
    """The share of the data's variance that is left in the residuals at the main mode, if they have a pattern."""
    theta = fit.modes[0].theta[None]
    data = fit.observation.data
    misses = fit.observation.residuals(fit.suite.expand(fit.suite.mean(theta)), theta)[0]
    # A few series are often interleaved, so neighbours may be up to three apart.
    covariance = max(misses[lag:] @ misses[:-lag] for lag in (1, 2, 3))
    if covariance <= settings.PATTERN / np.sqrt(len(data)) * (misses @ misses):
        return 0.0
    return float(misses @ misses / max(len(data) * data.var(), 1e-300))
