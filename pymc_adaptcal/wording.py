"""Counts, figures and a solver's messages, as they are put into sentences."""

import math
from collections.abc import Sequence

_MAX_REASON = 200


def counted(count: int, noun: str = "run") -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[object]) -> str:
    return ", ".join(map(str, items if len(items) <= 6 else [*items[:3], "…", items[-1]]))


def rounded(value: float) -> str:
    """To two digits, and never as 0."""
    return "under 0.001" if value < 0.001 else f"{float(f'{value:.2g}'):g}"


def percent(share: float) -> str:
    """With two digits however small it is, and empty for NaN."""
    if math.isnan(share):
        return ""
    return f"{share:.0%}" if share >= 0.0995 else f"{100 * share:.2g}%"


def printable(text: str) -> str:
    """A solver's message may hold codes that a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def reason(message: str) -> str:
    """Why a run failed, in short: the start of its message's first line."""
    lines = message.strip().splitlines()
    return printable(lines[0][:_MAX_REASON]) if lines else "no reason was given"
