"""Coords, and the reading of a value against them."""

import numpy as np
import pandas as pd

from pymc_adaptcal.spec.outcome import judge
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.signature import Signature

NAN = np.nan
DAYS = pd.date_range("2020-01-10", periods=5)
HOURS = pd.date_range("2020-03-01", periods=5, freq="h")
THIRDS = np.arange(1, 6) / 3
FIVE = np.arange(5.0)
WELLS = ["North", "South", "East"]


def signature(options=None, **coords):
    shape = tuple(map(len, coords.values()))
    return Signature("y", {"a": (), "k": ()}, shape, dims=tuple(coords), coords=coords, **options or {})


def read(value, coords, **options):
    coords = coords if isinstance(coords, dict) else {"time": coords}
    return judge(value, Expected.of(signature(options, **coords)))
