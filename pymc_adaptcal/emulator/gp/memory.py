"""What one fit hands to the next."""

from dataclasses import asdict, dataclass, field, replace
from typing import Self

from pymc_adaptcal.emulator.gp.hyperparameters import Setting
from pymc_adaptcal.emulator.training import Hyperparameters


@dataclass(frozen=True, eq=False)
class Memory:
    """The `setting` was `fitted` to so many runs, and `searched` for afresh at so many. It holds within one `regime`,
    which names the kind of rows.

    `directions` is the packed R, `origin` the centre of the warps, and `excess` that of the runs which an `Updater`
    holds. The `correction` and the `shift` were fitted to so many `fine_runs`.
    """

    regime: str
    setting: Setting
    fitted: int
    searched: int = 0
    directions: str = ""
    origin: list[float] = field(default_factory=list)
    excess: list[float] = field(default_factory=list)
    correction: dict[str, float] = field(default_factory=dict)
    fine_runs: int = 0
    shift: list[list[float]] = field(default_factory=list)

    def to_json(self) -> Hyperparameters:
        values = {name: value.tolist() for name, value in self.setting.values.items()}
        return asdict(self) | {"setting": [values, self.setting.shape, self.setting.site_shape]}

    @classmethod
    def from_json(cls, saved: Hyperparameters) -> Self:
        values, shape, site_shape = saved["setting"]
        return replace(cls(**saved), setting=Setting({}, shape, site_shape).with_values(**values))
