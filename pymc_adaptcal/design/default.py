"""The default policy, `strategy="kl"`: the first of an ordered list of moves that applies gives the next runs.

A move returns None if it does not apply. docs/explanation/method.md, "Choosing runs", has the same list.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.design.assessment import Fit
from pymc_adaptcal.design.gain import best_candidate
from pymc_adaptcal.design.policy import Batch, Policy
from pymc_adaptcal.design.replicates import is_scatter_tested, repeat_a_rough_run, replicate_a_noisy_run
from pymc_adaptcal.design.rounds import draw_a_round
from pymc_adaptcal.design.search_moves import has_searched, scout_a_blow_up, search, search_in_spare_places
from pymc_adaptcal.design.turn import Notes, Purpose, Turn
from pymc_adaptcal.design.waves import with_wave
from pymc_adaptcal.posterior.fine_runs import nearest_calls
from pymc_adaptcal.posterior.modes import Mode
from pymc_adaptcal.spec.query import Query

Move = Callable[[Turn], Turn | None]


def descend(turn: Turn) -> Turn | None:
    """Go where the emulator predicts a better fit than the best run has shown. Each step waits for the last.

    Where the model makes several calls, `refine` gets there in fewer runs, and only the search descends.
    """
    step = None if turn.is_under_way(Purpose.DESCENT) else turn.fit.descent
    if step is None or step.reduction <= settings.DESCEND * turn.fit.problem.layout.width:
        return None
    return turn.plus(Purpose.DESCENT, 0, step.theta, step.reduction)


def surround(turn: Turn) -> Turn | None:
    """While a descent is under way to an unconfirmed mode, run a point near the line from its end to that mode.

    These runs try other step lengths, and give the slopes that the next descent needs. The gain would spread them
    over the whole surrogate posterior, which is still far too wide.
    """
    fit = turn.fit
    if not turn.is_under_way(Purpose.DESCENT) or not fit.descent or fit.posterior.confirmed[0] or turn.fit_places <= 0:
        return None
    mode = fit.modes[0].point
    draws = fit.posterior.confined.draw(settings.SCOUT_DRAWS, turn.rng)
    along = turn.rng.random((len(draws), 1))
    log_prior, theta = fit.prior.evaluate(
        mode + along * (fit.descent.point - mode) + settings.SURROUND * (draws - mode)
    )
    usable = np.isfinite(log_prior) & (fit.tables[0].feasibility(fit.slices[0].query(theta)) > settings.LIKELY)
    return turn.plus(Purpose.SURROUND, 0, theta[usable.argmax()]) if usable.any() else None


def anchor(turn: Turn) -> Turn | None:
    """Make a fine run at the best mode that has only coarse ones. Other modes wait until the main one is confirmed."""
    fit = turn.fit
    theta = np.array([mode.theta for mode in fit.modes])
    for simulator, (block, table) in enumerate(zip(fit.suite, fit.tables, strict=True)):
        if not block.emulator.inputs.coarse.any() or "fine" not in turn.levels(simulator):
            continue
        runs = Query.joined([table.inputs, turn.batch.planned(table)])
        fine = nearest_calls(fit.likelihood, block, theta, runs[~runs.coarse])
        coarse = nearest_calls(fit.likelihood, block, theta, runs[runs.coarse])
        if runs.coarse.all():  # Until there is a fine run, the correction's error hides the posterior.
            coarse[0] = max(coarse[0], 0)
        for row, mode in enumerate(fit.modes if fit.posterior.confirmed[0] else fit.modes[:1]):
            if coarse[row] < 0 or fine[row] >= 0 or mode.cost >= fit.modes[0].cost + settings.COMPETING_MODE:
                continue
            run = table.signature.calls.query(mode.theta[None, block.columns])[[coarse[row]]]
            if table.feasibility(run)[0] > settings.LIKELY:
                return turn.plus(Purpose.ANCHOR, simulator, run.theta[0], call=int(coarse[row]), level="fine")
    return None


def check_a_rival(turn: Turn) -> Turn | None:
    """Once the main mode is confirmed, give two runs in three to the best mode that is not: at it, then around it."""
    fit = turn.fit
    posterior = turn.fit.posterior
    # `refine` reaches the modes that the particles cover: always once they are confirmed, and before that if its runs
    # are drawn from the whole posterior.
    wanting = ~posterior.confirmed | (fit.own_divergences > max(fit.kl_estimate, settings.RESOLVED) / 3)
    rivals = [mode for mode, wants in zip(fit.modes, wanting, strict=True) if wants and (fit.is_searchable or mode.own)]
    if not rivals or not posterior.confirmed[0] or turn.purposes[-2:] == [Purpose.RIVAL] * 2:
        return None
    mode = min(rivals, key=lambda mode: mode.cost)
    if after := _at_mode(turn, mode):
        return after
    levels = [(simulator, turn.levels(simulator)[:1]) for simulator in range(len(fit.tables))]
    best = best_candidate(turn, mode.own or fit.likelihood, posterior.around(mode, posterior.size, turn.rng), levels)
    return turn.plus(Purpose.RIVAL, best.simulator, best.theta, best.gain, call=best.call)


def refine(turn: Turn) -> Turn | None:
    """Make the run that teaches most about the posterior for its cost. If it is noisy, make a wave of such runs."""
    fit = turn.fit
    posterior = turn.fit.posterior
    columns = [(simulator, turn.levels(simulator)) for simulator in range(len(fit.tables))]
    # A coarse run would push another out of a full emulator, which its gain does not know.
    columns = [(index, own[-1:] if fit.suite.blocks[index].emulator.is_full else own) for index, own in columns]
    if len(columns) == 1 and len(columns[0][1]) == 1 and fit.is_noisy(0):
        return with_wave(turn, 0, columns[0][1][0])
    # Where no search looks for other modes, the stray mass draws runs. With several simulators it must wait, or the
    # cheapest would map its whole prior while the others got no runs.
    whole = not fit.is_searchable and (len(fit.tables) == 1 or turn.batch.resolves(fit))
    particles = (posterior.whole if whole else posterior.confined).draw(posterior.size, turn.rng)
    best = best_candidate(turn, fit.likelihood, particles, columns)
    if best.gain < settings.NEGLIGIBLE_GAIN and "fine" not in turn.levels(best.simulator):
        return None
    if fit.is_noisy(best.simulator):
        return with_wave(turn, best.simulator, best.level)
    is_spare = best.gain * (fit.problem.layout.width + 1) < settings.SPARE_GAIN and fit.posterior.confirmed[0]
    if is_spare and turn.is_under_way(Purpose.GAIN) and not turn.is_served:
        return replace(turn, is_served=True)
    return turn.plus(Purpose.GAIN, best.simulator, best.theta, best.gain, call=best.call, level=best.level)


MOVES: list[Move] = [
    draw_a_round,
    replicate_a_noisy_run,
    repeat_a_rough_run,
    scout_a_blow_up,
    descend,
    anchor,
    surround,
    search_in_spare_places,
    check_a_rival,
    search,
    refine,
]


class DefaultPolicy(Policy):
    State = Notes
    starts_locally = True

    def propose(self, rng: np.random.Generator, state: Notes, fit: Fit, batch: Batch) -> tuple[Batch, Notes]:
        turn = Turn(fit, batch, state, rng)
        while len(turn.batch) < batch.size and any(map(turn.levels, range(len(fit.tables)))):
            if not (after := next(filter(None, (move(turn) for move in MOVES)), None)):
                break
            turn = after
        return turn.batch, turn.notes

    def has_searched(self, state: Notes, fit: Fit) -> bool:
        turn = Turn(fit, Batch(0), state, fit.rng(3))
        if not all(is_scatter_tested(turn, simulator) for simulator in range(len(fit.tables))):
            return False
        return (fit.is_searchable or super().has_searched(state, fit)) and has_searched(turn)


def _at_mode(turn: Turn, mode: Mode) -> Turn | None:
    """With the call at the mode that the emulators know least for its cost, if their error there is large."""
    fit = turn.fit
    errors = turn.batch.fantasized(fit).moments(mode.theta[None], full=False)[1][0] * fit.posterior.weights
    merits = np.zeros(len(errors))
    queries = []
    for simulator, (block, table) in enumerate(zip(fit.suite, fit.tables, strict=True)):
        queries.append(table.signature.calls.query(mode.theta[None, block.columns]))
        if levels := turn.levels(simulator):
            likely = table.feasibility(queries[-1]) > settings.LIKELY
            merits[block.calls] = likely * errors[block.calls] / table.signature.price(levels[0])
    merits[errors <= fit.posterior.tolerance / len(errors)] = 0.0
    if errors.sum() <= fit.posterior.tolerance or not merits.any():
        return None
    simulator = next(index for index, block in enumerate(fit.suite) if merits.argmax() < block.calls.stop)
    call = int(merits.argmax()) - fit.suite.blocks[simulator].calls.start
    return turn.plus(Purpose.RIVAL, simulator, queries[simulator].theta[call], errors[merits.argmax()], call=call)
