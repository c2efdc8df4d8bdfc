"""What stands in for a simulator: the interface, output bases, linear algebra, and the emulators themselves.

Other packages know an emulator only as `Emulator`, and the kind to fit only as `Method`.
"""

from pymc_adaptcal.emulator.base import KINDS, Emulator
from pymc_adaptcal.emulator.findings import Findings, fine_runs_needed
from pymc_adaptcal.emulator.gp.method import GP
from pymc_adaptcal.emulator.gp.released import READERS
from pymc_adaptcal.emulator.interpolation import at_few_sites
from pymc_adaptcal.emulator.projected import Projected
from pymc_adaptcal.emulator.suite import Block, Suite
from pymc_adaptcal.emulator.training import Hyperparameters, Method, Training

KINDS.update(READERS)

__all__ = [
    "GP",
    "KINDS",
    "Block",
    "Emulator",
    "Findings",
    "Hyperparameters",
    "Method",
    "Projected",
    "Suite",
    "Training",
    "at_few_sites",
    "fine_runs_needed",
]
