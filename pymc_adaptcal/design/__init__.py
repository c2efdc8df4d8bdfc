"""Where to run next: starts, acquisition functions, policies and stopping."""

from pymc_adaptcal.design.planner import Planner, one_thread
from pymc_adaptcal.design.state import State as Fit

__all__ = ["Fit", "Planner", "one_thread"]
