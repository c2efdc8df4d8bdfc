"""Whether a file system has the locks that keep a store whole."""

from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

from pymc_adaptcal import system
from pymc_adaptcal.errors import StoreError

# With these options of Lustre, NFS and SMB, a lock is granted without asking the other machines.
_LOCAL_LOCKS = ("localflock", "nolock", "local_lock=all", "local_lock=posix", "nobrl")


def check_mount(path: Path) -> None:
    """Refuse a shared file system whose locks hold only on this machine."""
    mounts = []
    real = path.resolve()
    with suppress(OSError, psutil.Error):  # A sandbox may hide the mounts.
        mounts = [mount for mount in psutil.disk_partitions(all=True) if real.is_relative_to(mount.mountpoint)]
    # A mount hides those that came before it at the same point, as an automounter's does.
    for mount in sorted(mounts, key=lambda mount: len(mount.mountpoint))[-1:]:
        if options := [option for option in mount.opts.split(",") if option in _LOCAL_LOCKS]:
            raise StoreError(
                f"The store {path} cannot be used: {mount.mountpoint} is mounted with {options[0]}, so its locks do "
                "not hold between machines, and two of them could damage the store. Put or copy it elsewhere, such as "
                "on a local disk or in your home folder, or have this file system mounted with shared locks."
            )


def check_locks(file: IO[bytes], path: Path) -> None:
    """Without locks, SQLite would wait for minutes and then blame the disk or another program."""
    try:
        system.try_locking(file)
    except OSError as error:
        if error.errno in system.NO_LOCKS:
            raise StoreError(
                f"The store {path} cannot be used: its file system has no file locks ({error.strerror}). Put the "
                "store on one that has, such as a local disk, or have this one mounted with locks."
            ) from error
