"""The default sampler: a library's NUTS on the folded density, with frames that short pilot chains have fitted."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model._backend.linker import without_compiling
from pymc_adaptcal.model.sampling.bar import SamplingBar
from pymc_adaptcal.model.sampling.chain import Chain, Plan, run_chain
from pymc_adaptcal.model.sampling.fold import Fold
from pymc_adaptcal.model.sampling.interrupts import Interrupts
from pymc_adaptcal.model.sampling.options import SamplerOptions, limits_depth
from pymc_adaptcal.model.sampling.steps import FoldedNUTS, ShiftMetropolis
from pymc_adaptcal.model.sampling.traces import flat, inference_data, statistic, thinned
from pymc_adaptcal.model.sampling.warmup import Pilot, relearned, run_pilots


@dataclass(eq=False)
class FoldedSampler:
    """NUTS moves the entries `moving` of the density's vector, after the `metropolis` steps."""

    density: Density
    moving: Array
    pilot: Pilot
    options: SamplerOptions
    bar: SamplingBar
    interrupts: Interrupts
    rng: np.random.Generator
    metropolis: Sequence[ShiftMetropolis] = ()

    @property
    def fold(self) -> Fold:
        return Fold(self.density, self.pilot.frames, self.moving)

    def warm_up(self, plan: Plan) -> None:
        """Run longer and longer pilots, until trajectories are short or the pilots cost too much beside the `plan`."""
        depth = min(plan.settings.get("max_treedepth", settings.PILOT_DEPTH), settings.PILOT_DEPTH)
        spent = 0
        for finished, draws in enumerate(settings.PILOT_DRAWS if len(self.moving) else ()):
            own = Plan(settings.PILOT_TUNING, draws, {"max_treedepth": depth})
            if spent and spent + own.transitions > settings.PILOT_SHARE * self.options.chains * plan.transitions:
                break
            # The first pilot, in crude frames, overstates the cost.
            self._compile_for(plan, 0.25 if finished == 1 else 1.0)
            self.bar.begin("Pilot chains", own.transitions * len(self.pilot.frames))
            self.pilot = run_pilots(self.density, self.pilot, self.moving, own, self.rng, self.bar.tick)
            spent += own.transitions
            short = self.pilot.steps <= settings.FEW_STEPS * len(self.moving) ** 0.25
            if short and (self.options.hurried or self.pilot.slowness < settings.SLOW_MIXING):
                break

    def sample(self, plan: Plan) -> Any:
        self._compile_for(plan)
        # Chains start in different frames, so that r_hat shows if they stay there.
        trails = self.pilot.starts
        starts = [trails[i % len(trails)] for i in range(self.options.chains)]
        starts = [trail[i // len(trails) % len(trail)] for i, trail in enumerate(starts)]
        return self._by_nutpie(plan, starts) if self.options.sampler == "nutpie" else self._by_pymc(plan, starts)

    def learn(self, idata: Any) -> None:
        """Fit the frames to chains that did not converge, and go on from their ends."""
        if not len(self.moving):
            return
        posterior = compat.dataset(idata, "posterior")
        vectors = self.density.vectors(flat(posterior))
        frames = relearned(self.fold, vectors, self.rng)
        ends = vectors.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)[:, -1]
        self.pilot = Pilot(frames, [ends], float(statistic(idata, "n_steps").mean()))

    def _compile_for(self, plan: Plan, trust: float = 1.0) -> None:
        """The choice rests on a count and not on a clock, so that a seed gives the same draws every time."""
        gradients = self.pilot.steps * len(self.pilot.frames) * self.options.chains * plan.transitions
        # Slow mixing costs further attempts, or else only the trajectories that are `lengthened`.
        gradients *= self.pilot.slowness if self.options.repeats else math.sqrt(self.pilot.slowness)
        if trust * gradients > settings.COMPILE_GRADIENTS and self.density.worth_compiling:
            self.bar.begin("Compiling")
            self.density.compile()

    def _by_nutpie(self, plan: Plan, starts: Sequence[Array]) -> Any:
        options = self.options
        if initvals := options.others.get("initvals"):
            each = [initvals] * len(starts) if isinstance(initvals, Mapping) else initvals
            starts = [self.density.starting_at(own or {}) for own in each]
        plan = lengthened(plan, self.pilot)
        chains: list[Chain] = []
        began = time.perf_counter()
        self.bar.begin("Sampling", len(starts) * plan.transitions)
        self.interrupts.defer()
        for start in starts:
            seed = int(self.rng.integers(2**30))
            chains.append(run_chain(self.fold, start, plan, seed, self.bar.tick, lambda: self.interrupts.pressed))
            if self.interrupts.pressed:
                break
        attrs = {"sampling_time": time.perf_counter() - began, "tuning_steps": plan.tune}
        return inference_data(self.density, chains, plan, options.others.get("idata_kwargs", {}), **attrs)

    def _by_pymc(self, plan: Plan, starts: Sequence[Array]) -> Any:
        density = self.density
        given = self.options.arguments(plan, self.rng)
        given["initvals"] = given.get("initvals") or [density.values(start) for start in starts]
        own = {"model": density.model, "fold": self.fold if len(self.moving) else None, "settings": plan.settings}

        def sample() -> Any:
            nuts = [FoldedNUTS(density.continuous, **own)] if len(self.moving) else []
            return compat.sample(model=density.model, step=[*self.metropolis, *nuts], **given)

        with self.bar.hidden():
            return thinned(sample() if self.options.compiling else without_compiling(sample), plan.thinning)


def lengthened(plan: Plan, pilot: Pilot) -> Plan:
    """With trajectories of one greater length, if the pilot mixed slowly because its quick directions turned early.

    A least length alone would bias the draws: nutpie then checks a trajectory's later parts for turns, but not its
    first, which is not reversible.
    """
    most = plan.settings.get("max_treedepth", plan.settings.get("maxdepth", settings.PILOT_DEPTH))
    if pilot.slowness <= settings.SLOW_MIXING or "mindepth" in plan.settings:
        return plan
    if not limits_depth(plan.settings) and pilot.steps > 2 ** (most - 1):  # NUTS itself may go further than the pilots.
        return plan
    # The slow directions mix as the square of the length.
    depth = min(math.ceil(math.log2(1.0 + pilot.steps * math.sqrt(pilot.slowness))), most)
    others = {name: value for name, value in plan.settings.items() if name != "maxdepth"}
    return plan._replace(
        settings={"target_accept": settings.SLOW_ACCEPT, **others, "mindepth": depth, "max_treedepth": depth}
    )
