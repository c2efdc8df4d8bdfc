"""What other packages may know of an emulator with two levels."""

from pymc_adaptcal.emulator.findings import MIN_FINE_RUNS
from pymc_adaptcal.emulator.levels.emulator import LevelEmulator
from pymc_adaptcal.emulator.levels.method import why_dropped

__all__ = ["MIN_FINE_RUNS", "LevelEmulator", "why_dropped"]
