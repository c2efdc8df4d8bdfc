"""Outcomes on their way into the store.

A commit waits for locks and for the disk. A plain file takes microseconds, and survives a kill during that wait.
"""

import glob
import json
import zlib
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pymc_adaptcal.spec.outcome import Outcome


@dataclass(frozen=True)
class Spool:
    """Files beside a store, whose `names` are its path, if it has one, and those that it had before.

    It is only a safety net, so none of its faults is an error.
    """

    names: tuple[Path, ...]
    token: str

    def put(self, id: int, outcome: Outcome) -> None:
        if self.names:
            arrays = outcome.held if outcome.output is None else outcome.output, outcome.jacobian
            output, jacobian = (b"" if array is None else array.astype("<f8").tobytes() for array in arrays)
            header = [id, outcome.status, outcome.message, outcome.seconds, len(output), outcome.reordered]
            header += [outcome.returned] if outcome.returned else []
            content = json.dumps(header).encode() + b"\n" + output + jacobian
            with suppress(OSError), open(f"{self._prefixes[0]}{id}", "wb") as file:
                file.write(zlib.crc32(content).to_bytes(4) + content)

    def left_over(self) -> dict[int, Outcome]:
        """The outcomes that were written whole, by run id, with flat outputs."""
        outcomes = {}
        for path in (path for prefix in self._prefixes for path in glob.glob(f"{glob.escape(prefix)}*")):
            with suppress(OSError, ValueError):
                content = Path(path).read_bytes()
                if zlib.crc32(content[4:]).to_bytes(4) == content[:4]:
                    header, data = content[4:].split(b"\n", 1)
                    id, status, message, seconds, *more = json.loads(header)
                    size, reordered, *returned = more or (len(data), False)  # Format 1 has neither.
                    output, jacobian = (np.frombuffer(b, "<f8") if b else None for b in (data[:size], data[size:]))
                    outcome = Outcome(status, output, message, seconds, jacobian=jacobian, reordered=reordered)
                    if status != "ok":
                        outcome = replace(outcome, output=None, held=output, returned=next(iter(returned), None))
                    outcomes[id] = outcome
        return outcomes

    def remove(self, id: int) -> None:
        for prefix in self._prefixes:
            with suppress(OSError):
                Path(f"{prefix}{id}").unlink()

    @property
    def _prefixes(self) -> list[str]:
        return [f"{name}-{self.token[:8]}-" for name in self.names]
