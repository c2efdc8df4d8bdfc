"""One attempt's folder, and the supervised program in it."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import psutil

from pymc_adaptcal import system
from pymc_adaptcal.execution import supervisor
from pymc_adaptcal.execution.runner import Interrupted
from pymc_adaptcal.spec.outcome import UnavailableError

_TAIL_BYTES, _TAIL_LINES = 1500, 20


@dataclass(frozen=True)
class Folder:
    """Whoever works in it holds its lock, which the system frees when they die."""

    path: Path

    def complete(self, prepare: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The program's receipt. It is launched only if an earlier launch neither has left nor will leave one.

        `prepare` fills the empty folder, and returns the supervisor's orders.
        """
        self.path.parent.mkdir(parents=True, exist_ok=True)
        lock_path = self.path.with_name(f".{self.path.name}.lock")
        lock = self._acquire(lock_path)
        try:
            return self.receipt() or self._launch(prepare, lock)
        finally:
            system.close_exclusive(lock, lock_path)

    def receipt(self) -> dict[str, Any] | None:
        """How the program ended, if it has."""
        try:
            return json.loads((self.path / supervisor.RECEIPT).read_text())
        except (FileNotFoundError, ValueError):
            return None

    def discard_receipt(self) -> None:
        """Have the next `complete` launch the program again."""
        (self.path / supervisor.RECEIPT).unlink(missing_ok=True)

    def stop(self) -> None:
        """Ask the supervisor to end the program, on whichever machine it runs."""
        with suppress(OSError):
            (self.path / supervisor.STOP).touch()

    def remove(self) -> None:
        system.remove_folder(self.path)

    def tail(self, name: str) -> str:
        try:
            with (self.path / name).open("rb") as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
                lines = file.read(_TAIL_BYTES).decode(errors="replace").strip().splitlines()
        except OSError:
            return ""
        return "\n".join(lines[-_TAIL_LINES:])

    def _acquire(self, path: Path) -> IO[str]:
        stop = self.path / supervisor.STOP
        stopped_earlier = stop.exists()
        while True:
            try:
                if lock := system.open_exclusive(path):
                    return lock
            except OSError as error:
                if error.errno not in system.NO_LOCKS:
                    raise
                raise UnavailableError(
                    f"The file system of {self.path.parent} gives no locks ({error}), which keep a run from being "
                    "launched twice. Give the Command a `workdir` on one that does."
                ) from error
            try:
                time.sleep(0.1)
            except BaseException:
                self.stop()
                raise
            if stop.exists() and not stopped_earlier:
                raise Interrupted(f"The program in {self.path} was stopped.")

    def _launch(self, prepare: Callable[[], dict[str, Any]], lock: IO[str]) -> dict[str, Any]:
        self.remove()
        self.path.mkdir()
        orders = json.dumps({"folder": str(self.path), **prepare()}).encode()
        for name in (supervisor.RECEIPT, supervisor.STOP):  # The deck may be a copy of an earlier run's folder.
            (self.path / name).unlink(missing_ok=True)
        # As its stderr, the supervisor holds the lock for as long as it lives, and can leave its last words there.
        lock.truncate(0)
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": lock}
        process = system.start_apart(supervisor.arguments(), **streams)
        leader = psutil.Process(process.pid)
        try:
            assert process.stdin
            with suppress(OSError), process.stdin:  # If it has died already, its last words will say why.
                process.stdin.write(orders)
            system.wait_for(process)
        finally:
            process.terminate()  # If it still runs, the program ends with it.
            if process.wait() != 0:
                supervisor.end_family(leader)
        if receipt := self.receipt():
            return receipt
        lock.seek(0)
        reason = lock.read().strip().rpartition("\n")[2]
        if process.returncode > 0 and reason:  # On Windows, one that was killed has a positive code too.
            raise UnavailableError(f"The program could not be run in {self.path}: {reason}. The run stays pending.")
        raise Interrupted(f"The program in {self.path} was stopped from outside.")
