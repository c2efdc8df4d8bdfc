"""A forecast that takes a whole field, from runs at the very fields of the calibration's own runs.

A single draw of a field does not fit the data, since the emulator's error makes up the difference. So the forecast is
regressed on the calibrated simulator's outputs and errors as well as on the cells, and the data reach it through those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.forecast import Forecaster
from pymc_adaptcal.design.forecast_draws import Forecast
from pymc_adaptcal.emulator import GP, Emulator, Training
from pymc_adaptcal.emulator.gaps import roughly_filled
from pymc_adaptcal.emulator.geometry import Geometry
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.spec.signature import Signature


class Fields(NamedTuple):
    """The forecast's θ at some fields, and there the calibrated simulator's `components` and their `errors`."""

    theta: Array
    components: Array
    errors: Array


def known_fields(
    emulator: Emulator, signature: Signature, theta: Array, components: Array, draws: Array
) -> tuple[Fields, Fields]:
    """The fields to run, the best first, and the posterior's.

    `theta` and `components` are the calibration's draws, and `draws` the forecast's θ at them. If the forecast takes
    other variables, the calibration's runs have no value for those, and draws are run in their place.
    """
    source = emulator.signature
    if any(source.parameters.get(name) != shape for name, shape in signature.parameters.items()):
        at_draws = Fields(draws, draws[:, :0], draws[:, :0])
        return Fields(*(own[np.random.default_rng(0).permutation(len(draws))] for own in at_draws)), at_draws
    cells = source.unpack(np.arange(source.n_params))
    columns = np.concatenate([np.ravel(cells[name]) for name in signature.parameters]).astype(int)
    assert emulator.typical_runs is not None
    order = np.lexsort((-emulator.ids, ~np.isin(emulator.ids, emulator.typical_runs)))[: len(emulator.typical_runs)]
    left_out = emulator.leave_one_out()
    at_runs = emulator.inputs.theta[:, columns], left_out.predicted + left_out.errors, left_out.errors
    return Fields(*(own[order] for own in at_runs)), Fields(
        draws, components, components - emulator.mean(Query.fine(theta))
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class FieldForecaster(Forecaster):
    """It makes runs at the `candidates` in their order. `prior` holds draws of the forecast's θ."""

    candidates: Fields
    posterior: Fields
    prior: Array

    @cached_property
    def plan(self) -> Query:
        made = {self._rows[run.theta.tobytes()] for run in self.within(self.earlier)}
        rows = [row for row in range(len(self.candidates.theta)) if row not in made]
        return Query.fine(self.candidates.theta[rows[: max(self.budget - len(made), 0)]])

    def within(self, runs: Sequence[Run]) -> list[Run]:
        return [run for run in runs if run.status != "cancelled" and run.theta.tobytes() in self._rows]

    def forecast(self, runs: Sequence[Run], rng: np.random.Generator) -> Forecast:
        """Each draw gets the error of one of the runs, so that skewed errors stay so."""
        good = [run for run in runs if run.status == "ok"]
        rows = [self._rows[run.theta.tobytes()] for run in good]
        outputs = self.signature.emulated(np.reshape([run.output for run in good], (len(good), -1))).clip(-1e60, 1e60)
        gaps = np.isnan(outputs)
        width = self.posterior.errors.shape[1]
        extra = {"calibrated outputs": (width,), "their errors": (width,)} if width else {}
        signature = replace(self.signature, parameters={**self.signature.parameters, **extra}, catalogue=None)
        wanted = np.hstack(self.posterior)
        some = rng.integers(len(wanted), size=len(self.prior))
        geometry = Geometry(signature, np.hstack([self.prior, wanted[some, self.prior.shape[1] :]]))

        inputs = Query.fine(np.hstack(self.candidates)[rows])
        filled = roughly_filled(outputs).outputs
        unobserved = np.full(outputs.shape[1], np.inf)
        training = Training(
            signature, geometry.scale, np.arange(len(good)), inputs, filled, unobserved, np.zeros(len(good))
        )
        emulator = GP().fit(replace(training, gap_variances=1.0 * gaps, geometry=geometry))[0]

        basis = emulator.basis
        errors = emulator.leave_one_out().errors
        values = (emulator.mean(Query.fine(wanted)) + rng.choice(errors, len(wanted))) @ basis.vectors + basis.offset
        spread = np.where(np.ptp(filled, axis=0) > 0, values.std(axis=0), np.inf)
        error = np.sqrt(np.mean((errors @ basis.vectors) ** 2, axis=0) + basis.leftover) / spread
        # The regression extrapolates as far as the data pull the calibrated simulator's errors.
        pull = np.sum(self.posterior.errors.mean(axis=0) ** 2)
        values[:, gaps.mean(axis=0) > 0.5] = np.nan
        return Forecast(values, error[None], error[None] * np.sqrt((1.0 + pull) / len(good)))

    @cached_property
    def _rows(self) -> dict[bytes, int]:
        return {theta.tobytes(): row for row, theta in enumerate(self.candidates.theta)}
