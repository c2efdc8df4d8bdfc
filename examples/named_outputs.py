"""A recharged strip of aquifer between two rivers. The solver returns heads and a flux by name. The data are made up.

python examples/named_outputs.py
"""

import numpy as np
import pymc as pm

import pymc_adaptcal as ac

WELLS = {"west": 150.0, "middle": 480.0, "east": 820.0}  # Metres from the higher river.
WIDTH, HIGH, LOW = 1000.0, 22.0, 18.0


def aquifer(conductivity, recharge):
    """Dupuit's solution, in metres and days. Nothing asks for `iterations`, so it is ignored."""
    x = np.array(list(WELLS.values()))
    squares = HIGH**2 - (HIGH**2 - LOW**2) * x / WIDTH + recharge / conductivity * x * (WIDTH - x)
    flux = conductivity * (HIGH**2 - LOW**2) / (2 * WIDTH) + recharge * WIDTH / 2
    return {"head": np.sqrt(squares), "flux": flux, "iterations": 1}


def build():
    truth, rng = aquifer(8.0, 8e-4), np.random.default_rng(0)
    with pm.Model(coords={"well": list(WELLS)}) as model:
        params = [pm.LogNormal("conductivity", np.log(5), 1.0), pm.LogNormal("recharge", np.log(5e-4), 0.7)]
        outputs = {"head": ac.Output(dims="well"), "flux": ac.Output(shape=(), transform="log")}
        y = ac.Simulator("y", aquifer, params, outputs=outputs)
        pm.Normal("heads", y["head"], 0.03, observed=truth["head"] + rng.normal(0, 0.03, 3), dims="well")
        pm.Normal("gauged", pm.math.log(y["flux"]), 0.1, observed=np.log(truth["flux"]) + rng.normal(0, 0.1))
    return model


if __name__ == "__main__":
    print(ac.summary(ac.calibrate(budget=15, random_seed=1, model=build())))
