"""The `adaptcal` command. Only `ask` and `report` import more than the store, and only when they are called.

`commands` has the interface, `sheets` the tables as files, `answers` what a told table means, `status` the
overview, and `study` the reading of a user's script.
"""

from pymc_adaptcal.cli.commands import main

__all__ = ["main"]
