"""Runs one external program and notes how it ended, whether or not the driver is still there.

This file is started as a script, as the leader of a new session. It reads its orders as JSON on stdin.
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

RECEIPT = ".exit.json"
STOP = ".stop"
STDOUT = "stdout.txt"
STDERR = "stderr.txt"


def kill_family(leader: int) -> None:
    """Kill a session's leader, the other members and all their descendants, except for the caller."""
    import psutil

    def is_member(pid: int) -> bool:
        try:
            return pid == leader or os.getsid(pid) == leader
        except (OSError, AttributeError):  # The process is gone, or the system has no sessions.
            return False

    killed = {os.getpid()}
    while True:  # A process may start another before it dies.
        family = set()
        for pid in filter(is_member, psutil.pids()):
            with suppress(psutil.Error):
                process = psutil.Process(pid)
                family |= {process, *process.children(recursive=True)}
        family = {process for process in family if process.pid not in killed}
        if not family:
            return
        # The leader goes first, or it could report what its dying children left as the run's result.
        for process in sorted(family, key=lambda process: process.pid != leader):
            killed.add(process.pid)
            with suppress(psutil.Error):
                process.kill()


def supervise(
    folder: str, args: list[str], env: dict[str, str], timeout: float | None, parent: int | None, inputs: dict[str, int]
) -> dict | None:
    """How the program ended, or None if it was stopped from outside. It does not outlive `parent`.

    The code is None after a timeout. `inputs` are the times of the deck's files.
    """
    ended, terminated = threading.Event(), []
    signal.signal(signal.SIGTERM, lambda *_: terminated.append(True))
    start = time.monotonic()
    with open(os.path.join(folder, STDOUT), "wb") as stdout, open(os.path.join(folder, STDERR), "wb") as stderr:
        program = subprocess.Popen(
            args, cwd=folder, env=env, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, process_group=0
        )

    def await_program() -> None:
        program.wait()
        ended.set()

    threading.Thread(target=await_program, daemon=True).start()
    while not ended.wait(0.1):
        if terminated or os.path.exists(os.path.join(folder, STOP)) or parent not in (None, os.getppid()):
            kill_family(os.getpid())
            return None
        if timeout is not None and time.monotonic() - start > timeout:
            kill_family(os.getpid())
            return {"code": None, "seconds": timeout}
    seconds = time.monotonic() - start
    with suppress(OSError):  # What it left in the background could change the output under `parse`.
        os.killpg(program.pid, signal.SIGKILL)
    if program.returncode in (-signal.SIGTERM, 128 + signal.SIGTERM):
        time.sleep(0.5)  # A scheduler signals all of a job's processes, and this one may be next.
    untouched = []
    for name, written in inputs.items():
        with suppress(OSError):
            if os.stat(os.path.join(folder, name)).st_mtime_ns == written:
                untouched.append(name)
    return None if terminated else {"code": program.returncode, "seconds": seconds, "untouched": untouched}


if __name__ == "__main__":
    orders = json.load(sys.stdin)
    if receipt := supervise(**orders):
        with open(os.path.join(orders["folder"], RECEIPT), "w") as file:
            json.dump(receipt, file)
