"""The emulator's error in outputs that no data observe. Neither the design nor `kl_estimate` looks at those."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import Fit
from pymc_adaptcal.design.table import Table
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.diagnostics.once import once
from pymc_adaptcal.emulator import Block, Emulator
from pymc_adaptcal.emulator.gaps import Filled
from pymc_adaptcal.emulator.training import near_misfit
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.wording import rounded

_FORECAST = "ac.forecast makes runs for such an output, and gives its draws."


class Worst(NamedTuple):
    """The `label` of the output whose error is the most `times` the sd of its draws."""

    label: str
    times: float


class Errors(NamedTuple):
    """The worst error that the draws leave out, among the `reported` outputs and among all, and that they include."""

    reported: Worst
    hidden: Worst
    included: Worst


def unobserved_doubts(fit: Fit) -> Iterator[Doubt]:
    for reported, _, _ in _errors(fit):
        if reported.times > settings.LARGE_UNOBSERVED:
            yield Doubt(
                "unobserved_error",
                _is_off(reported),
                f"{_FORECAST} Then leave it out of the Simulator's output, or at least out of what you report.",
            )


def unobserved_remarks(fit: Fit) -> Iterator[Doubt]:
    for reported, hidden, included in _errors(fit):
        if hidden.times > settings.LARGE_UNOBSERVED >= reported.times:
            cause = f"{_is_off(hidden)} Other outputs that the case does not name as forecasts may be off too."
            yield Doubt("unobserved_error", cause, f"{_FORECAST} Name those that you rely on in ++forecasts.")
        if included.times > settings.LARGE_UNOBSERVED >= hidden.times:
            yield Doubt(
                "unobserved_error",
                f"The draws of {included.label}, which no data observe, are wider than they need be: most of their "
                "variance is the emulator's error.",
                _FORECAST,
            )


def _is_off(worst: Worst) -> str:
    return (
        f"The draws of {worst.label}, which no data observe, are off by about {rounded(worst.times)} times their sd: "
        "the runs were chosen for the observed outputs. That does not bear on the parameters."
    )


@once
def _errors(fit: Fit) -> list[Errors]:
    """For each deterministic simulator."""
    if not fit.posterior.confirmed.any():
        return []
    return [
        _errors_of(fit, table, block, excess)
        for table, block, excess in zip(fit.tables, fit.suite, fit.ranking.excess, strict=True)
        if not block.emulator.run_scatter and not fit.observation.precision[block.outputs].all()
    ]


def _errors_of(fit: Fit, table: Table, block: Block, excess: Array) -> Errors:
    """The variances here are (calls, unobserved outputs)."""
    emulator = block.emulator
    signature = table.signature
    unseen = block.by_row(fit.observation.precision) == 0
    columns = np.flatnonzero(unseen.any(axis=0))
    vectors = emulator.basis.vectors[:, columns]
    means, relative = emulator.field.moments(fit.reported_theta[:, block.columns], full=False)

    # The draws vary with θ, and by the error that the emulator claims.
    deviations = (means - means.mean(axis=0)).transpose(2, 0, 1)
    spread = np.einsum("njm,jm->nm", deviations.mT @ deviations @ vectors, vectors) / len(means)
    included = np.outer(relative.mean(axis=0), emulator.variances @ vectors**2)
    level = means.mean(axis=0).T @ vectors + emulator.basis.offset[columns]
    rounding = settings.UNOBSERVED_DIGITS * np.where(signature.logged[columns], 1.0, level)
    variance = spread + included + rounding**2 + 1e-300

    sizes, left_out = _error_sizes(table, block, excess, columns)
    actual = np.outer(relative.mean(axis=0) + emulator.nugget, sizes)
    # The shared length scales may ignore a parameter that only this output feels, and then so do its error bars.
    suspicion = left_out / variance.mean(axis=0)
    if suspicion.max() > settings.SUSPECT_UNOBSERVED**2:
        worst = suspicion.argmax()
        actual[:, worst] = np.maximum(actual[:, worst], _disagreement(fit, table, block, columns[worst]))

    # What runs near the posterior do not produce has no true value to miss.
    shares = np.array([np.maximum(actual - included, 0.0), included * (actual > 0)]) / variance
    hidden, shown = np.where(unseen[:, columns], shares[:, signature.site_index], 0.0)
    # A PEST case lists all that its model writes, often thousands of values, and names the few that it is for.
    reported = hidden * np.isin(columns, signature.catalogue.forecasts) if signature.catalogue else hidden
    return Errors(*(_worst(signature, columns, own) for own in (reported, hidden, shown)))


def _error_sizes(table: Table, block: Block, excess: Array, columns: Array) -> tuple[Array, Array]:
    """For these outputs, the squared leave-one-out error near the posterior: per relative variance, and plain.

    Both are zero for an output that some of those runs lack.
    """
    emulator = block.emulator
    left_out = block.emulator.leave_one_out()
    rows = np.flatnonzero(np.isin(table.ids, emulator.ids) & (~table.inputs.coarse | table.inputs.coarse.all()))
    count = np.sum(excess[rows] <= near_misfit(table.signature.n_params))
    rows = rows[np.argsort(excess[rows], kind="stable")[: max(count, settings.UNOBSERVED_RUNS)]]
    own = (table.ids[rows, None] == emulator.ids).argmax(axis=1)
    predicted = left_out.predicted[own] @ emulator.basis.vectors[:, columns] + emulator.basis.offset[columns]
    squares = (table.outputs[np.ix_(rows, columns)] - predicted) ** 2
    complete = ~table.gaps[np.ix_(rows, columns)].any(axis=0) if table.gaps.any() else True
    return (squares / left_out.relative[own, None]).mean(axis=0) * complete, squares.mean(axis=0) * complete


def _disagreement(fit: Fit, table: Table, block: Block, column: int) -> Array:
    """At each call, the squared gap to an emulator of this output alone, less what that one's own error explains.

    It has length scales of its own, so it can follow a parameter that the observed outputs ignore.
    """
    alone = np.zeros(table.outputs.shape)
    alone[:, column] = table.outputs[:, column]
    second, _ = fit.problem.method.fit(table.training(Filled(alone, None, None), np.zeros(len(alone))))
    theta = fit.reported_theta[:, block.columns]

    def values(emulator: Emulator) -> Array:
        return emulator.basis.vectors[:, column] @ emulator.field.mean(theta) + emulator.basis.offset[column]

    own_error = second.field.moments(theta, full=False)[1] * (second.variances @ second.basis.vectors[:, column] ** 2)
    return ((values(block.emulator) - values(second)) ** 2 - own_error).mean(axis=0)


def _worst(signature: Signature, columns: Array, shares: Array) -> Worst:
    row, column = np.unravel_index(shares.argmax(), shares.shape)
    place = row * signature.run_size + columns[column]
    key, places = next(
        (k, own) for k, own in signature.split(np.arange(signature.size)).items() if (own == place).any()
    )
    index = ",".join(map(str, np.argwhere(places == place)[0]))
    if signature.catalogue and (names := signature.axes(key)[0].labels):
        index = names[place]
    return Worst(signature.variable(key) + (f"[{index}]" if index else ""), float(np.sqrt(shares[row, column])))
