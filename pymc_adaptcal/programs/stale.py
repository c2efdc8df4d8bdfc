"""Whether `parse` took its numbers from an old output that lay in the deck.

A file that a run leaves alone may be an old output, or a constant that `parse` needs, such as a scale. So `parse` is
shown copies of the folder with parts altered. Values that follow the deck's files and none of the run's are stale.
"""

import os
import re
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pymc_adaptcal import system
from pymc_adaptcal.arrays import Array

Change = Callable[[bytes], bytes]
_NUMBER = re.compile(rb"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


def _digits(old: bytes, new: bytes) -> Change:
    """Other numbers amid the same words, so that a check for "converged" still passes. Binary data is dropped."""
    table = bytes.maketrans(old, new)
    return lambda content: b"" if b"\0" in content else content.translate(table)


def _removed(content: bytes) -> bytes:
    return b""


_NONZERO_DIGITS, _ALL_DIGITS = _digits(b"123456789", b"234567891"), _digits(b"0123456789", b"1234567890")


def is_stale(
    folder: Path,
    inherited: Mapping[str, int],
    inputs: Collection[str],
    output: Array,
    read: Callable[[Path], Array | None],
    split: Callable[[Array], Mapping[Any, Array]],
) -> bool:
    """`inherited` says how many bytes of each file came with the deck. `inputs` are the filled templates.

    `read` parses a folder, and `split` cuts an output into its named parts.
    """
    if not inherited:
        return False
    output = output.ravel()
    paths = [Path(parent, file) for parent, _, files in os.walk(folder) for file in files]
    names = [path.relative_to(folder).as_posix() for path in paths]
    written = [name for name in names if name not in inputs and (folder / name).is_file()]
    written = [name for name in written if (folder / name).stat().st_size > inherited.get(name, 0)]

    def halves(name: str) -> tuple[bytes, bytes]:
        content = (folder / name).read_bytes()
        cut = inherited.get(name, 0)
        return content[:cut], content[cut:]

    def moved(deck: Change | None = None, run: Change | None = None) -> Array | None:
        """Which values change when the deck's bytes or the run's do. None if `parse` then fails."""
        with tempfile.TemporaryDirectory(prefix="adaptcal-") as view:
            for name in names:
                (path := Path(view, name)).parent.mkdir(parents=True, exist_ok=True)
                changes = {change for change, files in [(deck, inherited), (run, written)] if name in files}
                if not any(changes):
                    system.mirror(folder / name, path)
                elif changes != {_removed}:
                    old, new = halves(name)
                    if content := (deck or bytes)(old) + (run or bytes)(new):
                        path.write_bytes(content)
            other = read(Path(view))
        if other is None or (other := other.ravel()).shape != output.shape:
            return None
        return (other != output) & ~(np.isnan(other) & np.isnan(output))

    if (needs_deck := moved(deck=_removed)) is not None and not needs_deck.any():
        return False
    trials = [moved(run=change) for change in (_removed, _NONZERO_DIGITS, _ALL_DIGITS)]
    if not (answers := [trial for trial in trials if trial is not None]):
        # `parse` fails on altered copies of the run's files, so look for the output's values in the files.
        old, new = zip(*map(halves, {*inherited, *written}), strict=True)
        given = abs(output[~np.isnan(output)])
        return bool((np.isin(given, _numbers(old)) & ~np.isin(given, _numbers(new))).all() and given.any())
    if (suspect := ~np.any(answers, axis=0)).all():
        return True
    from_deck = moved(deck=_NONZERO_DIGITS)
    suspect &= False if from_deck is None else from_deck
    # One constant among the values may be an initial state, or a limit of detection.
    return len(np.unique(output[suspect])) > 1 or any(part.all() for part in split(suspect).values())


def _numbers(contents: Collection[bytes]) -> list[float]:
    return [float(text) for content in contents if b"\0" not in content for text in _NUMBER.findall(content)]
