"""Where to run next: the assessment of the runs so far, starts, acquisition functions, policies and stopping."""

from pymc_adaptcal.design.assessment import Fit, Unready
from pymc_adaptcal.design.field import FieldFit
from pymc_adaptcal.design.planner import Planner
from pymc_adaptcal.emulator.linalg import one_thread

__all__ = ["FieldFit", "Fit", "Planner", "Unready", "one_thread"]
