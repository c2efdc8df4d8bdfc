"""The ways to carry out an attempt share this interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymc_adaptcal.spec.outcome import Job, Outcome, call
from pymc_adaptcal.spec.signature import Signature


class Interrupted(RuntimeError):
    """The attempt was stopped from outside, so its run stays pending."""


class Runner:
    """Carries out attempts, from several threads at once.

    The simulator's faults come back as outcomes. An exception means that the fault lies elsewhere: the
    loop stops, and the run stays pending.
    """

    def __call__(self, job: Job) -> Outcome:
        raise NotImplementedError

    def interrupt(self, job: Job) -> None:
        """Try to stop an attempt that another thread waits for. Repeated until that thread returns."""

    def tidy(self, job: Job, outcome: Outcome) -> None:
        """Remove what an attempt left behind, now that its outcome is saved."""

    def close(self) -> None:
        """Free what was shared between attempts."""


@dataclass
class InProcess(Runner):
    """Calls the simulator in the calling thread."""

    fn: Callable[..., Any]

    def __call__(self, job: Job) -> Outcome:
        return call(self.fn, job)


@dataclass
class Refusal(Runner):
    """Stands in for a simulator that cannot run, in case a run is needed after all."""

    error: Exception

    def __call__(self, job: Job) -> Outcome:
        raise self.error


@dataclass(frozen=True)
class Setting:
    """Where and how a loop makes its runs. `token` tells its store from any other at that path."""

    store: Path | None
    token: str
    timeout: float | None
    env: dict[str, str]
    local: bool


class Program(ABC):
    """A simulator that lives outside Python, and can be checked against the model before any run."""

    @abstractmethod
    def __call__(self, x: Any = None, /, **params: Any) -> Any:
        """Make one run."""

    @abstractmethod
    def bound(self, signature: Signature) -> "Program":
        """A copy that is checked against the simulator's inputs, and no longer changes."""

    @abstractmethod
    def digests(self) -> tuple[str | None, str]:
        """Of what makes another version if it changes, and of what only calls for a warning."""

    @abstractmethod
    def runner(self, setting: Setting) -> Runner | None:
        """Check that it can run. Returns its own runner, or None to be called like a function."""
