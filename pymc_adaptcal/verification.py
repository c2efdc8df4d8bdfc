"""`Calibration.verify`: real runs at a result's draws, and the group that reports them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.design import one_thread
from pymc_adaptcal.diagnostics.verification import Check, Probe, choose_draws
from pymc_adaptcal.model._backend.compat import set_group
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.sampling.traces import flat
from pymc_adaptcal.model.surrogate.reweighting import Reweighting
from pymc_adaptcal.report.groups import at_posterior, read_result, verification_group
from pymc_adaptcal.report.reuse import check_same_data, check_same_simulators
from pymc_adaptcal.report.schema import Verification
from pymc_adaptcal.spec.run import VERIFICATION, Request, Run, draw_seed
from pymc_adaptcal.spec.signature import Signature


def verified(
    idata: Any,
    snapshot: Snapshot,
    earlier: Sequence[Run],
    runs: int,
    rng: np.random.Generator,
    make: Callable[[Sequence[Request]], list[Run]],
) -> tuple[Any, Verification]:
    """A copy of the result with its `verification` group. `earlier` are the runs so far, and `make` makes more.

    The result's own emulators are on trial, however many runs have come since.
    """
    result = read_result(idata)
    check_same_simulators(result, snapshot)
    check_same_data(result, snapshot)
    signatures = snapshot.signatures
    suite = result.suite
    simulators = [at_posterior(idata, result, own) for own in result.simulators.values()]
    draws = choose_draws(suite, len(simulators[0].draws), runs, rng)
    theta = np.hstack([own.draws[draws] for own in simulators])
    components = suite.padded([own.component_draws[draws] for own in simulators])
    posterior = {name: values[draws] for name, values in flat(result.posterior).items()}
    with one_thread():
        weights = Reweighting(snapshot, suite, result.assessment.barrier, posterior, theta, components)
        precision = np.concatenate([own.precision for own in simulators])
        check = Check(suite, theta, precision, rng, result.assessment.kl_limit)
        probes = check.choose_probes(runs, rng)
    columns = suite.layout.columns
    requests = [_request(signatures[p.simulator], theta[p.draw, columns[p.simulator]], p, rng) for p in probes]
    # A check that is repeated, as after an interruption, pays only for what it lacks.
    known = {_key(run): run for run in earlier if run.finished and run.source == VERIFICATION}
    new = {_key(request): request for request in requests if _key(request) not in known}
    known |= {_key(run): run for run in make(list(new.values()))}
    made = [known[_key(request)] for request in requests]
    with one_thread():
        measured, log_weights = check.measure(probes, [run.output for run in made], weights.log_weights, rng)
    found = Verification(
        runs,
        measured.kl,
        measured.doubts,
        settled=measured.settled,
        kl_high=measured.kl_high,
        scatter_ratio=measured.scatter_ratio,
    )
    table = {
        "id": [run.id for run in made],
        "simulator": [run.simulator for run in made],
        "status": [run.status for run in made],
        "sample": [draws[probe.draw] for probe in probes],
        "call": [probe.call for probe in probes],
        "log_weight": [log_weights[probe.draw] for probe in probes],
    }
    group = xr.Dataset({name: ("check", np.array(values)) for name, values in table.items()})
    idata = idata.copy()
    set_group(idata, "verification", verification_group(found, group))
    return idata, found


def _request(signature: Signature, theta: Array, probe: Probe, rng: np.random.Generator) -> Request:
    calls = signature.calls
    seed = draw_seed(rng) if signature.stochastic else None
    own = theta[calls.index[probe.call]]
    member = signature.member_of(probe.call)
    return Request(signature.name, own, calls.sites[probe.call], VERIFICATION, seed=seed, member=member)


def _key(run: Run | Request) -> tuple[Any, ...]:
    return run.simulator, run.theta.tobytes(), b"" if run.site is None else run.site.tobytes(), run.seed
