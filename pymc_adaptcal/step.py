"""What `Calibration.steps` yields."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from pymc_adaptcal.spec.run import Step


@dataclass(frozen=True)
class LiveStep(Step):
    """The figures of one step of the design, and the model as it then stood."""

    rebuild: Callable[[], Any] = field(kw_only=True, repr=False, compare=False)

    @cached_property
    def model(self) -> Any:
        """The PyMC model with the emulators of this step's runs, as `surrogate_model` gave it then.

        It is built when it is first asked for. Like `surrogate_model`, it raises if the runs were too few to emulate.
        """
        return self.rebuild()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # A copy or a pickle holds the figures, and not the whole calibration.
        return Step, tuple(getattr(self, figure.name) for figure in fields(Step))
