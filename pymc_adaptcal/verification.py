"""`Calibration.verify`: real runs at a result's draws, and the group that reports them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import Fit, one_thread
from pymc_adaptcal.diagnostics.verification import Probe, choose_probes, measure
from pymc_adaptcal.posterior.likelihood import surrogate_likelihood
from pymc_adaptcal.report.groups import read_result, verification_group
from pymc_adaptcal.report.schema import Result, Verification
from pymc_adaptcal.spec.identity import differences, identify
from pymc_adaptcal.spec.run import VERIFICATION, Request, Run, draw_seed
from pymc_adaptcal.spec.signature import Signature


def verified(
    idata: Any, fit: Fit, runs: int, rng: np.random.Generator, make: Callable[[Sequence[Request]], list[Run]]
) -> tuple[Any, Verification]:
    """A copy of the result with its `verification` group. `fit` is the calibration's, and `make` makes runs."""
    result = read_result(idata)
    signatures = _matched(result, fit.problem.layout.signatures)
    theta = np.hstack([own.draws for own in result.simulators.values()])
    with one_thread():
        # The result's own emulators are on trial, however many runs have come since.
        likelihood = surrogate_likelihood(result.suite, fit.observation)
        probes = choose_probes(likelihood, theta, runs, rng)
    columns = fit.problem.layout.columns
    requests = [_request(signatures[p.simulator], theta[p.draw, columns[p.simulator]], p, rng) for p in probes]
    # A check that is repeated, as after an interruption, pays only for what it lacks.
    known = {_key(run): run for run in fit.runs if run.finished and run.source == VERIFICATION}
    new = {_key(request): request for request in requests if _key(request) not in known}
    known |= {_key(run): run for run in make(list(new.values()))}
    made = [known[_key(request)] for request in requests]
    measurement, terms = measure(likelihood, theta, probes, [run.output for run in made])
    found = Verification(runs, measurement.kl, measurement.doubts, settled=measurement.settled)
    table = {
        "id": [run.id for run in made],
        "simulator": [run.simulator for run in made],
        "status": [run.status for run in made],
        "sample": [probe.draw for probe in probes],
        "call": [probe.call for probe in probes],
        "log_weight": terms,
    }
    group = xr.Dataset({name: ("check", np.array(values)) for name, values in table.items()})
    idata = idata.copy()
    idata["verification"] = verification_group(found, group.assign_attrs(scatter_ratio=measurement.scatter_ratio))
    return idata, found


def _matched(result: Result, signatures: Sequence[Signature]) -> Sequence[Signature]:
    names = [signature.name for signature in signatures]
    if list(result.simulators) != names:
        raise ValueError(f"The result is of the simulators {list(result.simulators)}, but this model has {names}.")
    for ours, own in zip(signatures, result.simulators.values(), strict=True):
        # A result keeps x only if it is numeric.
        theirs = identify(own.signature) | ({"x": identify(ours)["x"]} if own.signature.x is None else {})
        if found := differences(theirs, identify(ours)):
            raise ValueError(f"The result is of another simulator {ours.name!r}: {'; '.join(found)}.")
    return signatures


def _request(signature: Signature, theta: Array, probe: Probe, rng: np.random.Generator) -> Request:
    calls, seed = signature.calls, draw_seed(rng) if signature.stochastic else None
    own, member = theta[calls.index[probe.call]], signature.member_of(probe.call)
    return Request(signature.name, own, calls.sites[probe.call], VERIFICATION, seed=seed, member=member)


def _key(run: Run | Request) -> tuple[Any, ...]:
    return run.simulator, run.theta.tobytes(), b"" if run.site is None else run.site.tobytes(), run.seed
