"""When the default policy gives a run to the search for other modes."""

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.policy import Batch
from pymc_adaptcal.design.search import Search, since_descent, unexplained
from pymc_adaptcal.design.site_search import SiteSearch
from pymc_adaptcal.design.stopping import is_descending
from pymc_adaptcal.design.turn import SEARCHING, Notes, Purpose, Turn


def search(turn: Turn) -> Turn | None:
    """Look for other modes once the known ones are resolved, or if they fit poorly."""
    fit = turn.fit
    resolved = turn.batch.resolves(fit)
    share = settings.SEARCH_SHARE if resolved else _share_while_unresolved(turn)
    if not share:
        return None
    searches = [own for own in _searches(turn, suspect=not resolved) if turn.levels(own.simulator)]
    is_due = not set(turn.purposes[-share:]) <= set(SEARCHING)
    if resolved or is_due:
        for own in searches:
            if after := own.next_run():
                return after
    spare = [own for own in searches if not (fit.is_noisy(own.simulator) or own.table.signature.pointwise)]
    return min(spare, key=lambda own: own.spent).spare_run() if is_due and spare else None


def search_in_spare_places(turn: Turn) -> Turn | None:
    """Give the search what it calls for, once the known modes have all the runs under way that they can use."""
    if not turn.is_served and turn.fit_places > 0:
        return None
    return next(filter(None, (own.next_run() for own in _searches(turn) if turn.levels(own.simulator))), None)


def scout_a_blow_up(turn: Turn) -> Turn | None:
    """Gauss–Newton crawls where the output has blown up, so every other run samples the prior."""
    fit = turn.fit
    if not fit.is_searchable or fit.best_misfit <= settings.BLOWN_UP * (1.0 + fit.observation.data**2).sum():
        return None
    searches = [own for own in _searches(turn) if turn.levels(own.simulator)]
    if not searches or turn.purposes[-1] == Purpose.SCOUT:
        return None
    return min(searches, key=lambda own: own.spent).scout()


def has_searched(turn: Turn) -> bool:
    return not any(map(turn.is_under_way, SEARCHING)) and not any(own.next_run() for own in _searches(turn))


def lacking_scouts(fit: Fit) -> list[Search]:
    """The searches that have yet to scout the prior, going by the runs' sources alone, for a diagnostic."""
    turn = Turn(fit, Batch(0), Notes.of_sources(fit.runs), fit.rng(3))
    return [own for own in _searches(turn) if own.lacks_scouts] if fit.is_searchable else []


def _searches(turn: Turn, *, suspect: bool = False) -> list[Search]:
    """An output that never changes says nothing to search by."""
    fit = turn.fit
    return [
        (SiteSearch if table.signature.pointwise else Search)(turn, simulator, suspect)
        for simulator, table in enumerate(fit.tables)
        if not fit.is_flat(simulator)
    ]


def _share_while_unresolved(turn: Turn) -> int:
    """How many runs may search, for each that refines the known modes. None unless those look false."""
    fit = turn.fit
    # Without a run's own misfit, a poor fit may be only the emulators' error.
    if not fit.is_searchable or not (fit.problem.runs_have_misfits or fit.posterior.confirmed[0]):
        return 0
    if is_descending(fit):
        return 0
    if fit.prior.target.fixed_observation:
        return int(fits_poorly(fit))
    if unexplained(fit) > settings.UNEXPLAINED:
        return settings.SEARCH_SHARE
    # Unknown noise absorbs the misfit of a false mode, which then gives itself away by being slow to resolve.
    slow = since_descent(turn.purposes).count(Purpose.GAIN) > settings.SLOW * fit.problem.layout.width
    return int(slow or fits_poorly(fit))


def fits_poorly(fit: Fit) -> bool:
    n_data = len(fit.observation.data)
    return min(fit.best_misfit, fit.mode_misfit) > n_data + settings.POOR_FIT * np.sqrt(2.0 * n_data)
