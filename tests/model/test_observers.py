"""What advice on the likelihood rests on."""

import numpy as np
import pymc as pm
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.target.observers import _is_direct

DATA = np.arange(1, 4)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    ("observe", "direct"),
    [
        (lambda y: pm.Normal("z", y, 0.1, observed=DATA), True),
        (lambda y: pm.Normal("z", y, 0.1, observed=np.array([1.0, np.nan, 2.0])), True),
        (lambda y: pm.StudentT("z", nu=4, mu=y, sigma=0.1, observed=DATA), True),
        (lambda y: pm.LogNormal("z", pm.math.log(y), 0.1, observed=DATA), True),
        (lambda y: pm.Poisson("z", y, observed=DATA), True),
        (lambda y: pm.Poisson("z", 1000 * y, observed=DATA), False),
        (lambda y: pm.Binomial("z", 20, y, observed=DATA), False),
        (lambda y: pm.Normal("z", y - 273.15, 0.1, observed=DATA), False),
        (lambda y: pm.Normal("z", y[:2], 0.1, observed=DATA[:2]), False),
    ],
)
def test_whether_the_data_are_centred_on_the_output_itself(observe, direct):
    with pm.Model() as model:
        observe(ac.Simulator("y", None, [pm.Normal("k")], shape=3))
    snapshot = Snapshot(model)
    assert _is_direct(snapshot.of_kind("observed")[0], snapshot.outputs, False) == direct
