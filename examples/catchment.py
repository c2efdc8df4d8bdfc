"""A year of river flow, forecast by a rainfall-runoff model (HYMOD) that is calibrated on the three years before.

    python examples/catchment.py catchment.csv

The file has daily rain and potential evaporation (mm), and discharge (l/s), for 2012 to 2016. The data are those of
the HYMOD example in SPOTPY (Houska et al., 2015; MIT licence). The first year only fills the model's stores.
"""

import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy.signal import lfilter

import pymc_adaptcal as ac

LITRES_PER_SECOND = 1.783e6 / 86400  # From 1 mm a day on 1.783 km².


def hymod(weather, capacity, spread, quick_share, slow_rate, quick_rate):
    """The soil's stores differ in depth. What overflows drains through one slow reservoir, or three quick ones."""
    most, soil, runoff = capacity / (1 + spread), 0.0, []
    for rain, demand in zip(weather["rain_mm"].tolist(), weather["pet_mm"].tolist(), strict=True):
        depth = capacity * (1 - (1 - soil / most) ** (1 / (1 + spread)))
        wetted = most * (1 - max(1 - (depth + rain) / capacity, 0.0) ** (1 + spread))
        runoff.append(max(rain - (wetted - soil), 0.0))
        soil = wetted * max(1 - demand / most, 0.0)
    slow = lfilter([slow_rate], [1, slow_rate - 1], runoff)
    quick = lfilter([quick_rate**3], np.poly([1 - quick_rate] * 3), runoff)
    return pd.Series(LITRES_PER_SECOND * ((1 - quick_share) * slow + quick_share * quick), weather.index)


def read(path):
    return pd.read_csv(path, index_col="date", parse_dates=True)


def build(table, discrepancy=True):
    flows = table["discharge_ls"]["2013":"2015"]
    with pm.Model(coords={"date": flows.index}) as model:
        params = [
            pm.Uniform("capacity", 50, 500),
            pm.Uniform("spread", 0.1, 2),
            pm.Uniform("quick_share", 0.1, 0.9),
            pm.Uniform("slow_rate", 0.005, 0.1),
            pm.Uniform("quick_rate", 0.1, 0.9),
        ]
        y = ac.Simulator("y", partial(hymod, table), params, dims="date", transform="log")
        if discrepancy:
            ac.Discrepancy("log_flow", pm.math.log(y), x=flows.index, observed=np.log(flows))
        else:
            pm.Normal("log_flow", pm.math.log(y), pm.HalfNormal("noise", 1), observed=np.log(flows), dims="date")
    return model


def last_year(idata, table):
    """Draws of the logarithm of each day's measured flow, and the share of the real ones that their 90% band holds."""
    real = np.log(table["discharge_ls"]["2016":])
    days = {"date": real.index}
    draws = ac.forecast(idata, partial(hymod, table), 30, dims="date", coords=days, like="log_flow", random_seed=1)
    low, high = draws.quantile([0.05, 0.95], ("chain", "draw")).values
    return draws, real, ((low < real) & (real < high)).mean()


if __name__ == "__main__":
    table = read(sys.argv[1])
    sampling = {"draws": 400, "tune": 300, "chains": 2}
    idata = ac.calibrate(80, model=build(table), random_seed=1, sample_kwargs=sampling)
    print(ac.summary(idata))
    draws, real, held = last_year(idata, table)
    print(f"The 90% band holds {held:.0%} of the flows of 2016.")
    ac.plot_forecast(draws, idata, observed=real)
    plt.show()
