"""A clean table, and stores to tell it to."""

import numpy as np

from pymc_adaptcal.spec.run import Request
from pymc_adaptcal.store.owner import ASKER
from pymc_adaptcal.store.store import Store
from tests.store.fakes import loop_of

HEADER = "id,y[0],y[1],y[2]"
CLEAN = f"{HEADER}\n0,1.5,-2,3e-07\n1,1234.5,0,7\n"
OUTPUTS = [[1.5, -2, 3e-7], [1234.5, 0, 7], None]


def outputs(path):
    return [None if run.output is None else run.output.tolist() for run in Store(path).runs]


def pending(path, signature, theta, site=()):
    simulators = loop_of((signature, None), store=path).simulators
    request = Request(signature.name, np.array(theta), np.array(site), "test")
    simulators.commit(simulators.ledger.read(), [request], {}, 0, ASKER)
    return path
