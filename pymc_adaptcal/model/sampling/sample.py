"""Sampling the surrogate posterior, and completing the draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.diagnostics.codes import Doubt
from pymc_adaptcal.emulator import Suite, at_few_sites
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model.measurement.record import measurement_group
from pymc_adaptcal.model.measurement.tracing import measurements_of
from pymc_adaptcal.model.sampling.chains import Occasion, run_chains
from pymc_adaptcal.model.sampling.convergence import Convergence
from pymc_adaptcal.model.sampling.options import check_sample_options, generator
from pymc_adaptcal.model.sampling.traces import flat
from pymc_adaptcal.model.surrogate.build import build_surrogate
from pymc_adaptcal.model.surrogate.complete import complete, doubts_of_draws
from pymc_adaptcal.model.surrogate.conditional import Postprocessor, kept
from pymc_adaptcal.model.target.adapter import ModelTarget
from pymc_adaptcal.posterior.region import Barrier, Basin


@dataclass(frozen=True, eq=False)
class Sample:
    """`theta` and the output's `components` are by chain and draw. The variables `left_out` are too large to keep."""

    idata: Any
    convergence: Convergence
    basins: list[Basin]
    doubts: list[Doubt]
    theta: Array
    components: Array
    left_out: list[str]


def sample_surrogate(
    target: ModelTarget,
    suite: Suite,
    basins: Sequence[Basin],
    barrier: Barrier | None,
    options: dict[str, Any],
    occasion: Occasion | None = None,
) -> Sample:
    occasion = occasion or Occasion()
    snapshot = target.space.snapshot
    options = dict(options)
    check_sample_options(snapshot, options, trial=False)
    rng = generator(options.get("random_seed"))
    wanted = options.get("var_names")
    options["idata_kwargs"] = dict(options.get("idata_kwargs") or {})
    log_likelihood = options["idata_kwargs"].pop("log_likelihood", True)
    sampled = suite
    # The latent form samples the error of every component at every call.
    if target.space.form.marginal:
        suite = at_few_sites(suite)
        sampled = suite.for_likelihood()
    processor = Postprocessor(snapshot, suite)
    model = build_surrogate(snapshot, sampled, barrier=barrier, outputs=False)
    idata, convergence, sampled_basins, doubts = run_chains(target, model, basins, options, rng, occasion)

    occasion.bar.begin("Drawing the outputs")
    draws = kept(processor.draws(flat(compat.dataset(idata, "posterior")), rng))
    left_out = complete(idata, processor, draws, bool(log_likelihood), options["idata_kwargs"])
    posterior = compat.dataset(idata, "posterior")
    measurements = measurements_of(snapshot, [draw.values for draw in draws])
    compat.set_group(idata, "measurement", measurement_group(measurements, posterior))
    if not processor.form.marginal:
        doubts += doubts_of_draws(processor, draws, rng)
    if wanted is not None:
        compat.set_group(idata, "posterior", posterior[list(wanted)])
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    theta = np.reshape([draw.theta for draw in draws], (*shape, -1))
    components = suite.at_all_calls(np.reshape([draw.components for draw in draws], (*shape, *suite.shape)))
    return Sample(idata, convergence, sampled_basins, doubts, theta, components, left_out)
