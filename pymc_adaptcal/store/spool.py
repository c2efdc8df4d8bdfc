"""Outcomes on their way into the store.

A commit waits for locks and for the disk. A plain file takes microseconds, and survives a kill during that wait.
"""

import glob
import json
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pymc_adaptcal.spec.outcome import Outcome


@dataclass(frozen=True)
class Spool:
    """Files beside the `store`, if there is one. It is only a safety net, so none of its faults is an error."""

    store: Path | None
    token: str

    def put(self, id: int, outcome: Outcome) -> None:
        if self.store:
            output = b"" if outcome.output is None else outcome.output.astype("<f8").tobytes()
            content = json.dumps([id, outcome.status, outcome.message, outcome.seconds]).encode() + b"\n" + output
            with suppress(OSError), open(f"{self._prefix}{id}", "wb") as file:
                file.write(zlib.crc32(content).to_bytes(4) + content)

    def left_over(self) -> dict[int, Outcome]:
        """The outcomes that were written whole, by run id, with flat outputs."""
        outcomes = {}
        for path in glob.glob(f"{glob.escape(self._prefix)}*") if self.store else []:
            with suppress(OSError, ValueError):
                content = Path(path).read_bytes()
                if zlib.crc32(content[4:]).to_bytes(4) == content[:4]:
                    header, output = content[4:].split(b"\n", 1)
                    id, status, message, seconds = json.loads(header)
                    outcomes[id] = Outcome(status, np.frombuffer(output, "<f8") if output else None, message, seconds)
        return outcomes

    def remove(self, id: int) -> None:
        if self.store:
            with suppress(OSError):
                Path(f"{self._prefix}{id}").unlink()

    @property
    def _prefix(self) -> str:
        return f"{self.store}-{self.token[:8]}-"
