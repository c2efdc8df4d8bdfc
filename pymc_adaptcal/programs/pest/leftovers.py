"""Whether a run merely repeats the last one that was made in the case's own folder.

No run finds an old output, but it does find the solver's other old results. If the solver then dies, a batch file goes
on, and a post-processor turns those into outputs that often fit well.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.programs.pest.files import located, text_of, with_e_exponents
from pymc_adaptcal.spec.identity import digest

NOTE = "adaptcal-old-outputs.txt"
_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_FEWEST = 3
"""Fewer distinct values may well recur, by chance or as a model's floor."""
_MOVED = 0.01
"""An input has moved if it differs by more than this share. Less may be rounding."""


class Leftovers:
    """The `inputs` that lie in `folder`, and the `outputs` that were read there."""

    def __init__(self, folder: Path, inputs: Iterable[str], outputs: Sequence[float]) -> None:
        self._digest = digest(list(outputs))
        self._inputs = {name: _numbers(path) for name in inputs if (path := located(folder, name)).is_file()}
        if len(set(outputs)) < _FEWEST:
            self._inputs = {}

    def note(self, folder: Path) -> None:
        """In a run's folder, if its inputs are others. The note still holds once the user has cleared the old files."""
        for name, old in self._inputs.items():
            new = _numbers(folder / name)
            if new.shape == old.shape and not np.allclose(new, old, rtol=_MOVED, atol=0):
                (folder / NOTE).write_text(self._digest)
                return


def check_fresh(folder: Path, outputs: Sequence[float]) -> None:
    if (note := folder / NOTE).is_file() and note.read_text() == digest(list(outputs)):
        raise ValueError(
            "Its outputs equal the old ones in the case's folder, though its inputs differ. So the solver has probably "
            "failed, and a later step has read its old results. Remove those from the case's folder."
        )


def _numbers(path: Path) -> Array:
    return np.array(_NUMBER.findall(with_e_exponents(text_of(path))), float)
