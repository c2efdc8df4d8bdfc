"""Guards for the latent form. Its runs are chosen for a smooth stand-in, which knows nothing of hard limits on y."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.doubts import Doubt
from pymc_adaptcal.emulator import Emulator
from pymc_adaptcal.model.surrogate.replay import Draw, Replay
from pymc_adaptcal.model.target.observer import Observer
from pymc_adaptcal.posterior.region import Basin

_SMOOTH = (
    "Runs are chosen by the likelihood's slope in y, so replace a hard limit on y by a steep smooth penalty, and "
    'use transform="log" for an output that must be positive. add_runs keeps the runs so far.'
)
_LEAST_ALLOWED = 0.05
_JUMP, _MOST_JUMPING = 2.0, 0.2
"""The emulator's error may change the log likelihood by this many nats, at this share of the draws."""


def within_walls(observer: Observer, emulator: Emulator, basin: Basin, nuisance: Array) -> tuple[Basin, Array]:
    """The basin with only the mass that the likelihood allows, and the particles that hold it."""
    outputs = (emulator.expand(mean) for mean in emulator.field.moments(basin.theta, full=False)[0])
    allowed = np.array([observer.allows(p, nuisance, output) for p, output in zip(basin.points, outputs, strict=True)])
    with np.errstate(divide="ignore"):
        return replace(basin, log_mass=basin.log_mass + np.log(allowed.mean())), basin.points[allowed]


def doubts_of_share(share: float) -> Iterator[Doubt]:
    """`share` is how much of the basins' mass the likelihood allows."""
    if not share:
        raise ValueError(f"The likelihood is zero wherever the runs fit the data best. {_SMOOTH}")
    if share < _LEAST_ALLOWED:
        cause = f"The likelihood is zero on {1 - share:.1%} of the region that the runs were chosen for."
        yield Doubt("walls", cause, _SMOOTH)


def doubts_of_draws(replay: Replay, draws: Sequence[Draw], rng: np.random.Generator) -> Iterator[Doubt]:
    """The emulator's error at the draws, measured by the likelihood itself."""
    densities, jumps = replay.densities(replay.form.likelihood), []
    for draw in draws[:: max(1, len(draws) // 200)]:
        other = replay.perturbed(draw.mean, draw.root, rng.standard_normal(draw.mean.size))
        ours, theirs = (
            sum(map(np.sum, densities(*draw.values, replay.emulator.expand(c)))) for c in (draw.components, other)
        )
        jumps.append(not abs(ours - theirs) < _JUMP)
    if (share := np.mean(jumps)) > _MOST_JUMPING:
        yield Doubt(
            "latent_error",
            f"At {share:.0%} of the draws, the emulator's error changes the log likelihood by over {_JUMP:g}.",
            "Raise the budget. If the likelihood has a hard limit on y, make that a steep smooth penalty.",
        )
