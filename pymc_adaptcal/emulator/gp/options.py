"""The user's choices for the emulator."""

import math
from dataclasses import dataclass
from numbers import Real

from pymc_adaptcal.emulator.gp.kernels import KERNELS


@dataclass(frozen=True, kw_only=True)
class GP:
    """Options for the Gaussian-process emulator. The defaults need no tuning and ignore units.

    Parameters
    ----------
    kernel : {"auto", "matern52", "matern32", "squared_exponential"}
        The correlation function. "auto" picks by evidence, for θ and for the sites apart.
    trend : {"constant", "linear"}
        The mean function, in θ and the sites.
    nugget : "auto" or float
        The variance of the solver's own noise, as a share of the process variance. "auto" learns it.
    focus : bool
        Fit for accuracy near the data: runs that miss them by far steer the emulator, but are not
        interpolated. A pointwise run has no misfit of its own, so there it changes nothing.
    plain : bool
        Plain maximum likelihood on the prior's scale: no prior on the length scales, no learned warp
        or rotation of θ, and no allowance for error in the trend.
    """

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

    @classmethod
    def paper(cls) -> "GP":
        """The emulator of Damblin et al. (2018): constant mean, Matérn 5/2, plain maximum likelihood."""
        return cls(kernel="matern52", nugget=0.0, focus=False, plain=True)
