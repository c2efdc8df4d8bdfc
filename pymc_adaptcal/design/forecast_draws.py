"""A forecast at every draw of the posterior, from an emulator of its few runs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.forecast import Forecaster
from pymc_adaptcal.design.table import Domain, RunList
from pymc_adaptcal.emulator import GP, Emulator, Training
from pymc_adaptcal.emulator.gaps import roughly_filled
from pymc_adaptcal.emulator.scaling import Scale
from pymc_adaptcal.posterior.chart import Chart
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.spec.signature import Part, Signature

_CHUNK = 2000


class Forecast(NamedTuple):
    """Flat outputs (S, size) on the signature's scale, with NaN where a run would leave a gap. In units of each
    one's standard deviation, the emulator's `error` at a draw, and the `shift` that it may cause in the mean."""

    values: Array
    error: Array
    shift: Array


@dataclass(frozen=True, eq=False)
class _Charted:
    """An emulator of one run in a chart's coordinates, and of the logarithm of the outputs that are `logged`.

    `misses` (M, m) are each run's errors when it is left out, on the emulator's scale. They are zero in gaps.
    """

    chart: Chart
    emulator: Emulator
    logged: Array
    misses: Array
    loss: Array
    """Each output's sum of squared errors, with the logarithm undone."""


def forecast_draws(planner: Forecaster, runs: Sequence[Run], rng: np.random.Generator) -> Forecast:
    """Each draw gets an error of its own, and a realisation's scatter if there is any.

    An output that is always positive is emulated as its logarithm if that predicts left-out runs better.
    """
    signature = planner.signature
    table = RunList(Domain(signature, planner.draws), runs)
    inputs = planner.scaled(table.inputs)
    outputs, _ = table.recorded()
    wanted = planner.scaled(signature.calls.query(planner.draws))

    plain = _best_fit(planner, inputs, outputs, np.zeros(signature.run_size, bool))
    found = _drawn(plain, signature, wanted, rng)
    # Scatter would decide the comparison, and the mean of a logarithm is not the logarithm of the mean.
    positive = ~(outputs <= 0).any(axis=0) & ~signature.logged
    if positive.any() and not signature.stochastic:
        logs = _best_fit(planner, inputs, outputs, positive)
        if (better := positive & (logs.loss < plain.loss)).any():
            pairs = zip(_drawn(logs, signature, wanted, rng), found, strict=True)
            found = Forecast(*(np.where(better, ours, theirs) for ours, theirs in pairs))

    absent = np.zeros((len(wanted), signature.run_size), bool)
    for key, span in signature.spans.items():
        shape = signature.parts[key].shape[signature.rowwise :]
        for columns, gaps in _ends(np.isnan(outputs[:, span]), shape):
            absent[:, span.start + columns] |= _gaps(planner.chart, inputs, gaps, wanted)
    absent = absent.reshape(found.values.shape)
    # An output that no run moves, such as an initial value, would have only rounding for its spread.
    fixed = np.ptp(outputs, axis=0) == 0
    values = np.where(absent, np.nan, np.where(fixed, outputs[0], found.values))[:, signature.site_index].reshape(
        len(planner.draws), -1
    )
    # What few draws reach says little of the forecast as a whole.
    usual = (absent.mean(axis=0) < 0.5) & ~fixed
    return Forecast(values, found.error * usual, found.shift * usual)


def _best_fit(planner: Forecaster, inputs: Array, outputs: Array, logged: Array) -> _Charted:
    """A scenario like the data is simplest along the posterior's bends, and one unlike them may be simplest
    in the parameters themselves. Leave-one-out errors decide."""
    gaps = np.isnan(outputs)
    fits = []
    values = np.log(outputs, out=outputs.copy(), where=logged)
    for chart in [planner.chart, replace(planner.chart, bends={})][: 1 + bool(planner.chart.bends)]:
        emulator = _emulator(planner.signature, chart(inputs), values)
        errors = np.empty(values.shape)
        errors[emulator.ids] = emulator.leave_one_out().errors @ emulator.basis.vectors
        with np.errstate(over="ignore"):
            natural = np.where(gaps, 0.0, np.where(logged, outputs * np.expm1(-errors), errors))
            fits.append(_Charted(chart, emulator, logged, np.where(gaps, 0.0, errors), (natural**2).sum(axis=0)))
    return min(fits, key=lambda fit: np.log(fit.loss + 1e-300).sum())


def _emulator(like: Signature, points: Array, values: Array) -> Emulator:
    """Of one run of `like`, whose `values` may have gaps. It has a linear trend if the runs can fix one."""
    count, k = points.shape
    parts = {key: Part((span.stop - span.start,)) for key, span in like.spans.items() if key} or None
    signature = Signature(like.name, {"u": (k,)}, (like.run_size,), outputs=parts, stochastic=like.stochastic)
    scale = Scale(np.zeros(k, bool), np.zeros(k), np.full(k, settings.FORECAST_SPAN))
    noise = np.full(like.run_size, np.inf)
    method = GP(trend="linear" if count > k + 1 else "constant", focus=False)
    runs = Training(signature, scale, np.arange(count), Query.fine(points), values, noise, np.zeros(count))
    gaps = np.isnan(values)
    if not gaps.any():
        return method.fit(runs)[0]
    # The pilot gives only correlations, which the outputs that every run has tell best.
    whole = ~gaps.any(axis=0)
    rough = np.where(whole, values, 0.0) if whole.any() else roughly_filled(values).outputs
    outputs, variances, _ = method.fit(replace(runs, outputs=rough))[0].filled(runs.ids, values)
    return method.fit(replace(runs, outputs=outputs, gap_variances=variances))[0]


def _drawn(fit: _Charted, signature: Signature, wanted: Array, rng: np.random.Generator) -> Forecast:
    """At the `wanted` inputs, with the values as (S, calls, m)."""
    emulator = fit.emulator
    basis = fit.emulator.basis
    calls = len(signature.calls)
    count = len(wanted) // calls
    u = fit.chart(wanted)
    values = np.empty((len(u), len(basis.offset)))
    relative = np.empty(len(u))
    for start in range(0, len(u), _CHUNK):
        rows = slice(start, start + _CHUNK)
        query = Query.fine(u[rows])
        relative[rows] = emulator.variance(query) + (0.0 if emulator.run_scatter else emulator.nugget)
        components = rng.normal(emulator.mean(query), np.sqrt(np.outer(relative[rows], emulator.variances)))
        if emulator.scatter:
            noise = rng.standard_normal((len(query), 1, emulator.scatter.rank))
            components += np.vecdot(emulator.scatter.root(query), noise)
        values[rows] = rng.normal(components @ basis.vectors + basis.offset, np.sqrt(basis.leftover))
    outputs = values.reshape(count, calls, -1)

    sizes = emulator.variances @ basis.vectors**2
    some = u.reshape(count, calls, -1)[:: 1 + count // max(20, 1000 // calls)].swapaxes(0, 1)
    covs = [emulator.cross_cov(Query.fine(own), Query.fine(own)) for own in some]
    common = [max(cov.sum() - cov.trace(), 0.0) / (cov.size - len(cov)) for cov in covs]
    spread = np.where(outputs.std(axis=0) > 1e-12 * np.abs(basis.offset), outputs.std(axis=0), np.inf)
    variance = np.outer(relative.reshape(count, calls).mean(axis=0), sizes) + basis.leftover
    # So few runs can be overfitted. Leaving one out would count scatter, or the loss of a member's only run.
    if not emulator.run_scatter and not signature.rowwise:
        variance = np.maximum(variance, (fit.misses**2).mean(axis=0))
    with np.errstate(over="ignore"):
        np.exp(outputs, out=outputs, where=fit.logged)
    return Forecast(outputs, np.sqrt(variance) / spread, np.sqrt(np.outer(common, sizes)) / spread)


def _ends(gaps: Array, shape: tuple[int, ...]) -> Iterator[tuple[Array, Array]]:
    """The ends of an output of this `shape`: the columns of each, and the part of the `gaps` (M, m) that it makes.

    At one end, each run lacks what any longer one does. Otherwise each series may start and end on its own. Gaps that
    come and go are taken for accidents, and filled.
    """
    columns = np.arange(gaps.shape[1])
    if (np.diff(gaps[np.argsort(gaps.sum(axis=1))].astype(int), axis=0) >= 0).all():
        yield columns, gaps
        return
    yield columns, np.broadcast_to(gaps.all(axis=0), gaps.shape)
    lines = np.moveaxis(columns.reshape(shape), np.argmax(shape), -1).reshape(-1, max(shape))
    ends = [(line, np.logical_and.accumulate(gaps[:, line], axis=1)) for line in [*lines, *lines[:, ::-1]]]
    if sum(lacking.sum() for _, lacking in ends) > gaps.sum() / 2:
        yield from ends


def _gaps(chart: Chart, inputs: Array, gaps: Array, wanted: Array) -> Array:
    """Which outputs a run would leave out at the `wanted` inputs, given the `gaps` (M, m) at one end.

    How much a run lacks is emulated.
    """
    counts = gaps.sum(axis=1)
    if not np.ptp(counts):
        return np.broadcast_to(gaps.all(axis=0), (len(wanted), gaps.shape[1]))
    emulator = _emulator(Signature("gaps", {}, (1,)), chart(inputs), counts[:, None].astype(float))
    lacking = emulator.mean(Query.fine(chart(wanted))) @ emulator.basis.vectors + emulator.basis.offset
    step = math.gcd(*counts.tolist())  # A table loses whole rows.
    places = np.arange(gaps.shape[1])
    first_to_go = np.lexsort((places if gaps[:, 0].sum() > gaps[:, -1].sum() else -places, -gaps.sum(axis=0)))
    return (np.argsort(first_to_go) < step * np.round(lacking / step)) | gaps.all(axis=0)
