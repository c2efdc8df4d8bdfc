"""The `adaptcal` command. Only `ask`, `report` and `pest` import more than the store, and only when called.

`commands` has the interface, `sheets` the tables as files, `answers` what a told table means, `status` the
overview, `study` the reading of a user's script, and `pest` the files of a PEST case's result.
"""

from pymc_adaptcal.cli.commands import main

__all__ = ["main"]
