"""The constants that steer a result. p is the number of parameters, and misfits are χ².

Read them as `settings.NAME` where they are used, so that a test or an ablation can change one. Formats, limits on size,
layouts and numerical accuracies are beside their code.
"""

from pymc_adaptcal.settings.design import *  # noqa: F403
from pymc_adaptcal.settings.diagnostics import *  # noqa: F403
from pymc_adaptcal.settings.emulator import *  # noqa: F403
from pymc_adaptcal.settings.sampling import *  # noqa: F403
