"""The user's choices for the emulator."""

import math
from dataclasses import dataclass
from numbers import Real

from pymc_adaptcal.emulator.gp.kernels import KERNELS


@dataclass(frozen=True, kw_only=True)
class Options:
    """The fields of `GP`, which documents them."""

    kernel: str = "auto"
    trend: str = "constant"
    nugget: str | float = "auto"
    focus: bool = True
    plain: bool = False

    def __post_init__(self) -> None:
        if self.kernel not in ("auto", *KERNELS):
            raise ValueError(f"kernel must be one of {['auto', *KERNELS]}, not {self.kernel!r}.")
        if self.trend not in ("constant", "linear"):
            raise ValueError(f"trend must be 'constant' or 'linear', not {self.trend!r}.")
        if self.nugget != "auto" and not (isinstance(self.nugget, Real) and 0 <= float(self.nugget) < math.inf):
            raise ValueError(f"nugget must be 'auto' or a number of at least 0, not {self.nugget!r}.")
        for name in ("focus", "plain"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")
