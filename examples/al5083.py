"""The strength of Al 5083 from flyer-plate shots (Walters et al., 2018), from 1,000 old runs and no simulator.

    python examples/al5083.py FOLDER

The folder is `examples/Al_5083/data` of LANL's SEPIA.
"""

import sys
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_adaptcal as ac

SHOTS = ["104S", "105S", "106S"]
VELOCITIES = ["V4", "V6", "V8", "V10"]


def read(folder):
    """The runs' parameters and outputs, and the measurements, in m/s."""

    def features(prefix):
        return np.stack([pd.read_csv(Path(folder, f"{prefix}{shot}.csv")).values[:, 3::2] for shot in SHOTS], axis=1)

    design = pd.read_csv(Path(folder, "Al.trial5.design.txt"), sep=r"\s+")
    return design, 1e4 * features("features_cdf"), features("features_cdf_obs")[0]


def calibration(design, outputs, measured):
    with pm.Model(coords={"shot": SHOTS, "feature": VELOCITIES}):
        params = [pm.Uniform(name, column.min(), column.max()) for name, column in design.items()]
        y = ac.Simulator("y", None, params, dims=("shot", "feature"))
        pm.Normal("z", y, np.sqrt(0.01 * measured), observed=measured, dims=("shot", "feature"))
        return ac.Calibration(random_seed=1).add_runs(design, outputs)


if __name__ == "__main__":
    design, outputs, measured = read(sys.argv[1])
    idata = calibration(design, outputs, measured).sample()
    print(az.summary(idata, var_names=list(design), round_to=5))
    print(ac.summary(idata))
