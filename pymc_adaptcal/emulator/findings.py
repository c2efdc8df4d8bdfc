"""What a fit found out about the simulator itself."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.signature import Signature


def fine_runs_needed(signature: Signature) -> int:
    """To trust a correction. It differs between members and sites, so up to three of them count."""
    return settings.MIN_FINE_RUNS * min(len(signature.calls), 3)


@dataclass(frozen=True)
class CoarseDropped:
    """After `pairs` runs at both levels, the coarse model `explained` too small a share of the fine one's slopes.

    `first_run` is the id of the first coarse run behind that.
    """

    pairs: int
    explained: float
    first_run: int

    def __str__(self) -> str:
        return (
            f"after {self.pairs} runs at both levels, it explained only {self.explained:.0%} of how the output varies"
        )


@dataclass(frozen=True)
class FaultyJacobian:
    """Between two runs at one `level`, the Jacobians `miss` the change in output by this share of it.

    `hint` names the likely mistake, if there is one.
    """

    level: str
    first_run: int
    second_run: int
    miss: float
    hint: str = ""

    def __str__(self) -> str:
        runs = f"{self.first_run} and {self.second_run}"
        return f"between runs {runs}, it misses the change in output by {self.miss:.0%}. {self.hint}".strip()


@dataclass(frozen=True)
class Findings:
    """Each fit hands these on to the next, which may no longer get the runs that showed them."""

    dropped: CoarseDropped | None = None
    faults: tuple[FaultyJacobian, ...] = ()
    leverage: float = 0.0
    """A fine run's share in the fit of a shift between the levels, which `leave_one_out` does not repeat."""

    def to_json(self) -> dict[str, Any]:
        return {"dropped": self.dropped and asdict(self.dropped), "faults": [asdict(fault) for fault in self.faults]}

    @classmethod
    def recalled(cls, start: Mapping[str, Any] | None) -> Self:
        """Those of the fit that left this warm start."""
        saved = (start or {}).get("findings") or {"dropped": None, "faults": []}
        dropped = saved["dropped"] and CoarseDropped(**saved["dropped"])
        return cls(dropped, tuple(FaultyJacobian(**fault) for fault in saved["faults"]))

    def drops_coarse(self, ids: Array) -> bool:
        """The finding lapses if its coarse runs are not among `ids`, as happens when that model is mended."""
        return self.dropped is not None and self.dropped.first_run in ids
