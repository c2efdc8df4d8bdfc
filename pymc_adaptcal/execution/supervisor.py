"""Runs one external program and notes how it ended, whether or not the driver is still there.

It is a process of its own, which leads the program's family. It reads its orders as JSON on stdin.
It imports little, so that it starts at once.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from pymc_adaptcal import system

if TYPE_CHECKING:
    import psutil

RECEIPT = ".exit.json"
STOP = ".stop"
STDOUT = "stdout.txt"
STDERR = "stderr.txt"
GRACE = 5.0
"""Seconds between SIGTERM and SIGKILL, in which a program can end its remote jobs and return its licence."""


def end_family(leader: "psutil.Process") -> None:
    """End a family's leader, the other members and all their descendants, except for the caller.

    The leader must be alive or have only just died, since its id may pass to another session in time.
    """
    import psutil

    def send(number: int, family: set[psutil.Process]) -> None:
        # Parents go first. One that saw its child die would go on, and report a result or skip its clean-up.
        for process in sorted(family, key=lambda process: (process != leader, process.create_time(), process.pid)):
            with suppress(psutil.Error):
                process.send_signal(number)  # psutil refuses a pid that now belongs to another process.

    family = _family(leader, set())
    deadline = time.monotonic() + GRACE
    pause = 0.005
    send(signal.SIGTERM, family)
    while family and time.monotonic() < deadline:
        time.sleep(pause := min(2 * pause, 0.2))
        family = _family(leader, family)
    killed: set[psutil.Process] = set()
    while family:  # A process may start another before it dies.
        send(system.KILL, family)
        killed |= family
        family = _family(leader, family) - killed


def _family(leader: "psutil.Process", known: "set[psutil.Process]") -> "set[psutil.Process]":
    """Those that live of the leader's members, of the `known`, and of their descendants, except for the caller."""
    import psutil

    found = set()
    alive = set()
    for root in [*known, *system.members(leader)]:
        with suppress(psutil.Error):
            if root not in found and root.is_running():
                found |= {root, *root.children(recursive=True)}
    for process in found:
        with suppress(psutil.Error):
            if process.pid != os.getpid() and process.status() != psutil.STATUS_ZOMBIE:
                process.create_time()  # psutil caches this, so it is known after the process ends.
                alive.add(process)
    return alive


def end_own_family() -> None:
    import psutil

    end_family(psutil.Process())


def supervise(
    folder: str,
    command: list[str] | str,
    env: dict[str, str],
    timeout: float | None,
    parent: int | None,
    inputs: dict[str, int],
) -> dict | None:
    """How the program ended, or None if it was stopped from outside. It does not outlive `parent`.

    The code is None after a timeout. `inputs` are the times of the deck's files.
    """
    ended = threading.Event()
    terminated = []
    signal.signal(signal.SIGTERM, lambda *_: terminated.append(True))
    system.lead_family()
    is_wanted = system.watch_parent(parent) if parent else lambda: True
    start = time.monotonic()
    with open(os.path.join(folder, STDOUT), "wb") as stdout, open(os.path.join(folder, STDERR), "wb") as stderr:
        streams = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
        program = system.start_program(command, cwd=folder, env=env, **streams)

    def await_program() -> None:
        program.wait()
        ended.set()

    threading.Thread(target=await_program, daemon=True).start()
    while not ended.wait(0.1):
        if terminated or os.path.exists(os.path.join(folder, STOP)) or not is_wanted():
            end_own_family()
            return None
        if timeout is not None and time.monotonic() - start > timeout:
            end_own_family()
            return {"code": None, "seconds": timeout}
    seconds = time.monotonic() - start
    if system.has_left_processes(program.pid):  # They could change the output under `parse`.
        end_own_family()
    if program.returncode in system.TERMINATED:
        time.sleep(0.5)  # A scheduler signals all of a job's processes, and this one may be next.
    untouched = []
    for name, written in inputs.items():
        with suppress(OSError):
            if os.stat(os.path.join(folder, name)).st_mtime_ns == written:
                untouched.append(name)
    return None if terminated else {"code": program.returncode, "seconds": seconds, "untouched": untouched}


def arguments() -> list[str]:
    """What starts a supervisor from this very package, however the driver came by it."""
    root = os.path.dirname(os.path.dirname(system.__file__))
    code = f"import sys; sys.path.insert(0, sys.argv[1]); from {__name__} import main; main()"
    return [sys.executable, "-P", "-c", code, root]


def main() -> None:
    orders = json.load(sys.stdin)
    if receipt := supervise(**orders):
        with open(os.path.join(orders["folder"], RECEIPT), "w") as file:
            json.dump(receipt, file)
