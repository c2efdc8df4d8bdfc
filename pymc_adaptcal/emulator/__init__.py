"""What stands in for a simulator: the interface, output bases, linear algebra, and the emulators themselves."""

from pymc_adaptcal.emulator.gp.emulator import Emulator
from pymc_adaptcal.emulator.gp.options import GP

__all__ = ["GP", "Emulator"]
