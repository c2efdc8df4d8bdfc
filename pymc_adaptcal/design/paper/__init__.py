"""The expected-improvement strategies of Damblin et al. (2018)."""

from pymc_adaptcal.design.paper.direct import DirectEI
from pymc_adaptcal.design.paper.ei import EI

__all__ = ["EI", "DirectEI"]
