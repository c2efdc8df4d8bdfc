"""The search for other modes of a pointwise simulator."""

import numpy as np
from scipy.spatial.distance import cdist

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design.search import Search
from pymc_adaptcal.design.turn import Purpose, Turn
from pymc_adaptcal.spec.query import Query
from pymc_adaptcal.spec.run import Run


class SiteSearch(Search):
    """One site says too little to descend by, so this tries only mirror images.

    An image is run site after site, until one's output differs from the main mode's, or p + 1 agree with it. The
    emulator then has a mode there. Other modes are left to the stray mass.
    """

    def next_run(self) -> Turn | None:
        turn = self.turn
        fit = turn.fit
        table = self.table
        signature = table.signature
        if fit.is_noisy(self.simulator):
            return None
        mirrors = [run for run in turn.runs(table) if turn.notes.purpose(run) == Purpose.MIRROR]
        u = self.scale(table.domain.query(mirrors).theta)
        agreeing = self._agreeing_runs()
        agrees = np.array([isinstance(run, Run) and run.id in agreeing for run in mirrors], bool)
        if np.sum(~agrees) >= settings.MIRRORS * self.unit or len(mirrors) >= settings.FOLDED_MIRRORS * self.unit:
            return None
        enough = (cdist(u, u) < self.radius / 4).sum(axis=1) >= min(self.unit, len(signature.calls))
        modes = np.array([mode.theta[self.slice.columns] for mode in fit.confirmed_modes or fit.modes[:1]])
        if (image := self._image(np.vstack([u[~agrees | enough], self.scale(modes)]), self.radius / 4)) is None:
            return None
        variances = self.slice.emulator.variance(signature.calls.query(image[None]))
        errors = variances * fit.posterior.weights[fit.suite.blocks[self.simulator].calls]
        return turn.plus(Purpose.MIRROR, self.simulator, image, errors.max(), call=int(errors.argmax()))

    def _agreeing_runs(self) -> Array:
        """The ids of the runs whose output is about the main mode's at their site."""
        fit = self.turn.fit
        table = self.table
        emulator = self.slice.emulator
        theta = np.tile(fit.modes[0].theta[self.slice.columns], (len(table.ok), 1))
        at_mode = emulator.mean(Query.fine(theta, table.inputs.sites)) @ emulator.basis.vectors + emulator.basis.offset
        precision = fit.suite.blocks[self.simulator].by_row(fit.observation.precision).mean(axis=0)
        return table.ids[(table.outputs - at_mode) ** 2 @ precision < settings.SAME_OUTPUT]
