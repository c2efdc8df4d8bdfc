"""What differs between Windows and POSIX systems: files, locks, families of processes, and how programs start and end.

The supervisor of every run imports this, so it imports little.
"""

import errno
import os
import re
import shlex
import shutil
import signal
import stat
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import IO, TYPE_CHECKING, Any

if sys.platform == "win32":
    import msvcrt

    import pywintypes
    import win32api
    import win32file
    import win32job
    import winerror
else:
    import fcntl

if TYPE_CHECKING:
    from pathlib import Path

    import psutil

WINDOWS = sys.platform == "win32"
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
"""The errors of a file system that has no locks."""
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
"""On Windows, SIGTERM already kills at once."""
TERMINATED = (1, 15, 0xFFFFFFFF) if WINDOWS else (-signal.SIGTERM, 128 + signal.SIGTERM)
"""The exit codes of a process that was told to end. On Windows they are those of taskkill, psutil and Stop-Process."""

_OUTSIDE_SIGNALS = (1, 2, 9, 15)  # SIGHUP, SIGINT, SIGKILL and SIGTERM. A program's own faults raise others.
_OUTSIDE_STATUSES = {0xC000013A: "Ctrl-C or a closed console", 0x40010004: "a shutdown", 0xC000026B: "a log-off"}
_STATUSES = _OUTSIDE_STATUSES | {
    0xC0000005: "an access violation",
    0xC00000FD: "a stack overflow",
    0xC0000135: "a missing DLL",
    0xC0000409: "an abort",
}
_BATCH = (".bat", ".cmd")
_RUNNABLE = (".com", ".exe", *_BATCH)
_PAUSES = (0, 0.1, 0.4, 1.5)  # Seconds, for a dying process or a virus scanner to let go of a file on Windows.
_job = None  # On Windows, the job object of the family that this process leads.


def for_stdout(text: str) -> str:
    """With escapes for what cannot be printed. Windows writes redirected output in a code page, which may lack θ."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


# Files and locks


def open_exclusive(path: "Path") -> IO[str] | None:
    """Open or create a file, unless another has it open in this way. A child that inherits it keeps others out too."""
    if sys.platform == "win32":
        # A lock would end with the process that took it. A refusal to share lasts until the last handle is closed.
        access = win32file.GENERIC_READ | win32file.GENERIC_WRITE
        try:
            handle = win32file.CreateFile(str(path), access, 0, None, win32file.OPEN_ALWAYS, 0, None)
        except pywintypes.error as error:
            if error.winerror == winerror.ERROR_SHARING_VIOLATION:
                return None
            raise OSError(None, error.strerror, str(path), error.winerror) from None
        return open(msvcrt.open_osfhandle(handle.Detach(), os.O_NOINHERIT), "r+", errors="replace")
    file = path.open("a+", errors="replace")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        file.close()
        if isinstance(error, BlockingIOError):
            return None
        raise
    return file


def close_exclusive(file: IO[str], path: "Path") -> None:
    """Close and delete it. Windows deletes no open file, whereas elsewhere the next holder's must not be deleted."""
    if WINDOWS:
        file.close()
    for pause in _PAUSES[:3] if WINDOWS else (0,):
        time.sleep(pause)
        with suppress(OSError):
            path.unlink(missing_ok=True)
            break
    file.close()


def try_locking(file: IO[bytes]) -> None:
    """Take a lock of the kind that SQLite uses, on other bytes. On Windows, SQLite's own attempt must tell."""
    if sys.platform != "win32":
        fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)


def make_private_folder(path: "Path") -> None:
    """In the temporary folder, which all of a machine's users share. On Windows each has their own."""
    path.mkdir(0o777 if WINDOWS else 0o700, parents=True, exist_ok=True)


def remove_folder(path: "Path") -> None:
    """As much of it as can be removed."""
    shutil.rmtree(path, ignore_errors=True)
    for pause in _PAUSES if WINDOWS else ():
        if not path.exists():
            return
        time.sleep(pause)
        for inner in path.rglob("*"):  # Windows does not delete a read-only file.
            with suppress(OSError):
                if not inner.is_symlink():
                    inner.chmod(stat.S_IWRITE)
        shutil.rmtree(path, ignore_errors=True)


def mirror(source: "Path", target: "Path") -> None:
    """Let a file be read under a second name. On Windows a link needs a privilege."""
    if WINDOWS:
        shutil.copyfile(source, target)
    else:
        target.symlink_to(source)


# Families of processes


def start_apart(args: list[str], **options: Any) -> subprocess.Popen[bytes]:
    """Start a process that misses this one's Ctrl-C, and outlives it and its terminal."""
    if sys.platform == "win32":
        hidden = subprocess.CREATE_NO_WINDOW
        # An editor or a remote shell may end its whole job object with the script. Not all of them let a process leave.
        with suppress(PermissionError):
            return subprocess.Popen(args, creationflags=hidden | subprocess.CREATE_BREAKAWAY_FROM_JOB, **options)
        return subprocess.Popen(args, creationflags=hidden, **options)
    return subprocess.Popen(args, start_new_session=True, **options)


def lead_family() -> None:
    """Miss Ctrl-C from now on, and keep track of all descendants: in a session, or on Windows in a job object."""
    if sys.platform == "win32":
        global _job
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        # Descendants inherit this mode. Without it, a crash or a missing DLL may wait for a click in a dialog.
        win32api.SetErrorMode(msvcrt.SEM_FAILCRITICALERRORS | msvcrt.SEM_NOGPFAULTERRORBOX)
        # The handle stays open as long as this process lives, and its end takes the members along.
        _job = win32job.CreateJobObject(None, "").Detach()
        limits = win32job.QueryInformationJobObject(_job, win32job.JobObjectExtendedLimitInformation)
        flags = win32job.JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE | win32job.JOB_OBJECT_LIMIT_BREAKAWAY_OK
        limits["BasicLimitInformation"]["LimitFlags"] = flags
        win32job.SetInformationJobObject(_job, win32job.JobObjectExtendedLimitInformation, limits)
        win32job.AssignProcessToJobObject(_job, win32api.GetCurrentProcess())
    elif os.getsid(0) != os.getpid():
        os.setsid()


def members(leader: "psutil.Process") -> "list[psutil.Process]":
    """Processes that, with their descendants, make up a leader's family."""
    import psutil

    found = []
    if WINDOWS and leader.pid == os.getpid():  # Not the leader, since its console is a child of its own.
        for pid in _others_in_job():
            with suppress(psutil.Error):
                found.append(psutil.Process(pid))
        return found
    if not WINDOWS and (leader.is_running() or not psutil.pid_exists(leader.pid)):
        for pid in psutil.pids():
            with suppress(OSError, psutil.Error):
                found += [psutil.Process(pid)] if os.getsid(pid) == leader.pid else []
    return [leader, *found]


def has_left_processes(program: int) -> bool:
    """Whether a program that this leader started, and that has ended, left any in the background."""
    if WINDOWS:
        return bool(_others_in_job())
    try:
        os.killpg(program, 0)
    except OSError:
        return False
    return True


def _others_in_job() -> set[int]:
    if sys.platform == "win32":
        return set(win32job.QueryInformationJobObject(_job, win32job.JobObjectBasicProcessIdList)) - {os.getpid()}
    return set()


def watch_parent(parent: int) -> Callable[[], bool]:
    """A function that says whether the process that started this one still lives."""
    if not WINDOWS:
        return lambda: os.getppid() == parent
    import psutil

    # An orphan keeps its parent's id there, and a virtual environment puts a launcher between the two.
    try:
        return psutil.Process(parent).is_running
    except psutil.NoSuchProcess:
        return lambda: False


def watch_exit_code(child: int) -> Callable[[], int | None]:
    """A function that gives a worker's exit code where loky's error leaves it out, which is on Windows."""
    import multiprocessing

    found = [process for process in multiprocessing.active_children() if process.pid == child] if WINDOWS else []
    return lambda: found[0].exitcode if found else None


def wait_for(process: subprocess.Popen[bytes]) -> int:
    """Wait in such a way that Ctrl-C gets through."""
    while True:
        with suppress(subprocess.TimeoutExpired):
            return process.wait(0.1 if WINDOWS else None)


def start_time(process: "psutil.Process") -> str:
    """Linux counts it in ticks since the boot. As a date, it would move there whenever the clock is set."""
    if sys.platform != "linux":
        return f"{process.create_time():.0f}"
    with open(f"/proc/{process.pid}/stat", "rb") as file:
        return file.read().rpartition(b")")[2].split()[19].decode()


# Starting a program


def split(line: str) -> list[str]:
    """A line's words. On Windows a backslash belongs to a path, and escapes nothing."""
    words = shlex.shlex(line, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    words.escape = "" if WINDOWS else "\\"
    return list(words)


def environment(*layers: Mapping[str, str]) -> dict[str, str]:
    """This process's variables, overridden by each layer in turn. Windows takes `Path` for `PATH`."""
    merged = dict(os.environ)
    for layer in layers:
        merged |= {name.upper() if WINDOWS else name: value for name, value in layer.items()}
    return merged


def spellings(program: str) -> list[str]:
    """The names that a program's file may have. On Windows, `model` also stands for `model.exe` or `model.bat`."""
    if not WINDOWS or program.lower().endswith(_RUNNABLE):
        return [program]
    return [*(program + ending for ending in _RUNNABLE), program]


def is_executable(path: "str | Path") -> bool:
    return os.path.isfile(path) and (str(path).lower().endswith(_RUNNABLE) if WINDOWS else os.access(path, os.X_OK))


def on_path(program: str, env: Mapping[str, str]) -> str | None:
    """Where the `PATH` has it. On Windows, `shutil.which` would prefer a file in the script's own folder."""
    folders = os.get_exec_path(environment(env))
    paths = (os.path.join(folder, name) for folder in folders if folder for name in spellings(program))
    return next(filter(is_executable, paths), None)


def start_program(command: list[str] | str, **options: Any) -> subprocess.Popen[bytes]:
    """Start what `command_line` gave, so that `has_left_processes` can find its children."""
    return subprocess.Popen(command, process_group=None if WINDOWS else 0, **options)


def command_line(args: list[str], folder: "Path", env: Mapping[str, str]) -> list[str] | str:
    """What starts a program in a folder, with each argument as it is. Raises `ValueError` if nothing can."""
    if not WINDOWS:
        return args
    # Windows would look for the program from the caller's folder, and on the caller's PATH.
    program = os.path.normpath(folder / args[0]) if os.path.dirname(args[0]) else on_path(args[0], env) or args[0]
    is_batch = program.lower().endswith(_BATCH)
    if (is_batch or os.path.basename(program).lower() == "cmd.exe") and folder.drive.startswith("\\\\"):
        # cmd.exe would only warn, and run the program in C:\Windows.
        raise OSError("cmd.exe cannot work in a network path. Give it a drive letter, or give another `workdir`")
    if is_batch and "%" in program:
        raise OSError(f"cmd.exe would take the % in {program} for a variable. Rename it")
    return _batch_line([program, *args[1:]]) if is_batch else [program, *args[1:]]


def _batch_line(args: list[str]) -> str:
    """A batch file is run by cmd.exe, which would take `&` or `>` in an argument for its own."""

    def quoted(word: str) -> str:
        # No quoting hides these. Each `call` in the batch file would expand a % again.
        if re.search(r"[%\r\n]", word):
            raise ValueError(f"a batch file's argument cannot hold % or a line break, as {word!r} does. Use a file.")
        if re.fullmatch(r"[\w+\-.:/\\]+", word, re.ASCII):
            return word
        # A quote is doubled, so that what follows stays quoted. So are the backslashes before one, which C unescapes.
        return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'

    shell = os.path.join(os.environ["SYSTEMROOT"], "System32", "cmd.exe")
    # No start-up script, no !variables!, and only the outermost quotes are taken off.
    return f'"{shell}" /d /v:off /s /c "{" ".join(map(quoted, args))}"'


def as_typed(args: list[str]) -> str:
    return subprocess.list2cmdline(args) if WINDOWS else shlex.join(args)


# How a program ended


def describe_exit(code: int) -> str:
    """The end of a sentence that starts with "The program"."""
    if code < 0:
        name = next((number.name for number in signal.Signals if number == -code), "unnamed")
        return f"was killed by signal {-code} ({name})"
    if code > 0xFFFF:  # Windows has 32 bits, and writes the large codes in hexadecimal.
        return f"ended with exit code 0x{code:08X}" + (f" ({_STATUSES[code]})" if code in _STATUSES else "")
    return f"ended with exit code {code}"


def came_from_outside(code: int) -> bool:
    """Whether a person or a scheduler ended it. A shell, srun or docker reports its child's signal plus 128."""
    return (-code if code < 0 else code - 128) in _OUTSIDE_SIGNALS or code in _OUTSIDE_STATUSES
