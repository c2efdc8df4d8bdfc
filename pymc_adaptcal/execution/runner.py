"""The ways to carry out an attempt share this interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pymc_adaptcal.spec.outcome import Job, Outcome, call
from pymc_adaptcal.spec.signature import Catalogue, Signature

POLL = 0.1
"""Seconds that a wait lasts at a time. On Windows, Ctrl-C does not end a wait for a lock."""


class Interrupted(RuntimeError):
    """The attempt was stopped from outside, which says nothing about its parameters.

    If only the simulator's own process was killed, it may have earned that, by its use of memory say. Then
    `verdict` is the outcome to record if it happens every time.
    """

    def __init__(self, message: str = "The run was stopped.", verdict: Outcome | None = None) -> None:
        super().__init__(message)
        self.verdict = verdict


class Detached(Exception):
    """The attempt cannot be stopped. Its outcome will come in `future`."""

    def __init__(self, future: Future[Outcome]) -> None:
        self.future = future


class AttemptRunner:
    """Carries out attempts, from several threads at once.

    The simulator's faults come back as outcomes. An exception means that the fault lies elsewhere. After
    `Interrupted` the attempt is launched again; any other stops the loop, and the run stays pending.
    """

    def __call__(self, job: Job) -> Outcome:
        raise NotImplementedError

    def interrupt(self, job: Job) -> None:
        """Try to stop an attempt that another thread waits for. Repeated until that thread returns."""

    def reread(self, job: Job) -> Outcome | None:
        """The outcome of an attempt that has ended, read anew from what it left, if it left anything."""
        return None

    def tidy(self, job: Job, outcome: Outcome) -> None:
        """Remove what an attempt left behind, now that its outcome is saved."""

    def close(self) -> None:
        """Free what was shared between attempts."""


@dataclass
class InProcess(AttemptRunner):
    """Calls the simulator in the calling thread."""

    fn: Callable[..., Any]

    def __call__(self, job: Job) -> Outcome:
        return call(self.fn, job)


@dataclass
class Refusal(AttemptRunner):
    """Stands in for a simulator that cannot run, in case a run is needed after all."""

    error: Exception

    def __call__(self, job: Job) -> Outcome:
        raise self.error


@dataclass(frozen=True)
class RunContext:
    """Where and how a loop makes its runs. `token` tells its store from any other at that path.

    `former_stores` are the other paths that the store has had.
    """

    store: Path | None
    token: str
    timeout: float | None
    env: dict[str, str]
    local: bool
    former_stores: tuple[Path, ...] = ()


class Program(ABC):
    """A simulator that lives outside Python, and can be checked against the model before any run."""

    @abstractmethod
    def __call__(self, x: Any = None, /, **params: Any) -> Any:
        """Make one run."""

    @abstractmethod
    def bound(self, signature: Signature, level: str = "fine") -> "Program":
        """A copy that is checked against the simulator's inputs, and no longer changes."""

    @abstractmethod
    def digests(self) -> tuple[str | None, str]:
        """Of what makes another version if it changes, and of its call, as earlier releases kept it."""

    def input_names(self) -> list[str] | None:
        """The names of the values that it reads, or None if it takes whatever it is given."""
        return None

    def parts(self) -> tuple[Any, ...]:
        """What else its results may depend on, for its fingerprint."""
        return ()

    def checksums(self) -> dict[str, str]:
        """By name, those of files that may or may not matter. After a change to one, a repeated run decides."""
        return {}

    def catalogue(self, signature: Signature) -> Catalogue | None:
        """Its own names for the parameters and groups of the outputs, if it has any."""
        return None

    def archive(self, params: Any, outputs: Any) -> tuple[Any, Any]:
        """The arguments of `add_runs`, from the forms that the program's own tools keep runs in."""
        return params, outputs

    @abstractmethod
    def runner(self, setting: RunContext) -> AttemptRunner:
        """Check that it can run, and return what runs it."""
