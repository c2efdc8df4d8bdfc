"""Which of a solver's labels are the model's, however they are spelled or rounded."""

import functools
import itertools
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.labels import Axis, LabelError, folded, python_label

# Two numbers or times are one label if they differ only by rounding, and by less than this share of the model's step.
_MAX_SHARE_OF_STEP = 0.01
_FLOAT32_ERROR = 1e-6
_SECONDS_OF_ROUNDING = 0.5
_MIN_DIGITS = 4  # Numbers that are all shorter, such as 0.1 and 0.2, are meant exactly.

_DAY_AND_MONTH = re.compile(r"\s*(\d{1,2})[-/.](\d{1,2})[-/.]\d{2}")
_MONTH_NAME = r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\d{2}"
_DATE = re.compile(
    rf"^\s*(\d{{4}}([-/]\d|\.\d+\.\d|Q\d|\d{{4}}(T|\s|$)))|^{_DAY_AND_MONTH.pattern}|{_MONTH_NAME}", re.I
)
_EPOCH = datetime(2000, 1, 1)


@dataclass(frozen=True, eq=False)
class Match:
    """For each given label, the number of the wanted label that it is, or -1. Of the wanted, which were `found`.

    Numbers and times also have `places` on one line: the given ones, with NaN for any other label, and the wanted.
    """

    targets: Array
    found: Array
    places: tuple[Array, Array] | None = None

    @classmethod
    def of(cls, targets: Sequence[int] | Array, count: int, places: tuple[Array, Array] | None = None) -> "Match":
        return cls(np.array(targets, int), np.isin(np.arange(count), targets), places)

    @property
    def all_known(self) -> bool:
        """Whether every given label is a wanted one."""
        return bool((self.targets >= 0).all())


def match(given: Sequence[Any], wanted: Sequence[Any]) -> Match:
    """`wanted` are distinct. Raises `LabelError` for dates that can be read in two ways."""
    as_written = _by_name(given, wanted)
    return as_written if as_written.found.all() else placed(given, wanted, as_written)


def placed(given: Sequence[Any], wanted: Sequence[Any], as_written: Match) -> Match:
    """The match as numbers or times, with their `places`. It is `as_written` if they are neither."""
    readings = _by_time(given, wanted) if _kind(given, wanted) is datetime else _by_number(given, wanted)
    if len(readings) < 2:
        return readings[0] if readings else as_written
    # Of several readings, one counts only if it alone makes the labels fit.
    fitting = [one for one in readings if one.found.all()] or [one for one in readings if one.all_known]
    if fitting and all(np.array_equal(one.targets, fitting[0].targets) for one in fitting):
        return fitting[0] if len(fitting) == 1 else replace(fitting[0], places=None)
    raise LabelError(
        "The dates can be read in two ways: day and month may be swapped, or only one side has a time zone. Give both "
        "sides as datetimes, each with its zone or neither."
    )


def places_among(labels: Sequence[Any], wanted: Sequence[Any]) -> Array:
    """Where each of the `wanted` labels first is among `labels`, or −1. Both may come from any library."""
    first = {python_label(item): place for place, item in reversed(list(enumerate(labels)))}
    targets = match([python_label(item) for item in wanted], list(first)).targets
    return np.array([*first.values(), -1])[targets]


def overlap(given: Axis, axis: Axis) -> Match | None:
    """How the labels of two axes match, if any of them do."""
    if not given.labels or not axis.labels:
        return None
    try:
        found = match(given.labels, list(dict.fromkeys(axis.labels)))
    except LabelError:
        return None
    return found if found.found.any() else None


def is_continuous(labels: Sequence[Any] | None) -> bool:
    """Whether there are values between these labels: they are numbers, times or dates. Other text names things."""
    if not labels:
        return False
    if all(isinstance(item, int | float) for item in labels):
        return bool(np.isfinite(np.array(labels, float)).all())
    return all(isinstance(item, timedelta) for item in labels) or _are_dates(labels)


def _by_name(given: Sequence[Any], wanted: Sequence[Any]) -> Match:
    """Letter case counts only where it tells labels apart, as with `k` and `K`."""
    exact = {item: number for number, item in enumerate(wanted)}
    targets = [exact.get(item, -1) for item in given]
    loose: dict[Any, int] = {}
    for number, item in enumerate(wanted):
        loose[folded(item)] = -1 if folded(item) in loose else number
    taken = set(targets)
    loose = {item: number for item, number in loose.items() if number not in taken}
    targets = [loose.get(folded(item), -1) if at < 0 else at for item, at in zip(given, targets, strict=True)]
    return Match.of(targets, len(wanted))


def _kind(*sides: Sequence[Any]) -> type:
    for kind in (datetime, timedelta):
        if any(isinstance(item, kind) for side in sides for item in side):
            return kind
    return datetime if any(map(_are_dates, sides)) else float


def _are_dates(labels: Sequence[Any]) -> bool:
    return all(isinstance(item, datetime) or (isinstance(item, str) and _DATE.search(item)) for item in labels)


def _by_number(given: Sequence[Any], wanted: Sequence[Any]) -> list[Match]:
    """Numbers or durations, which may be written as text."""
    durations = _kind(given, wanted) is timedelta
    theirs, ours = (np.array([(_seconds if durations else _number)(item) for item in side]) for side in (given, wanted))
    if durations:
        return _on_a_line(theirs, ours, np.full(len(theirs), _SECONDS_OF_ROUNDING), np.zeros(len(ours)), False)
    return _on_a_line(theirs, ours, _rounding(theirs), _rounding(ours), True)


def _by_time(given: Sequence[Any], wanted: Sequence[Any]) -> list[Match]:
    """One match for each way to read the dates."""
    readings: dict[bytes, Match] = {}
    for sides in itertools.product(_as_dates(given), _as_dates(wanted)):
        zones = {time.tzinfo is None for side in sides for time in side if time}
        # Beside a time with a zone, one without may be in UTC or on the same clock.
        for in_utc in (True, False) if len(zones) > 1 else (True,):
            theirs, ours = (np.array([_since_epoch(time, in_utc) for time in side]) for side in sides)
            slack = np.full(len(theirs), _SECONDS_OF_ROUNDING)
            for one in _on_a_line(theirs, ours, slack, np.zeros(len(ours)), False):
                readings[theirs.tobytes() + ours.tobytes()] = one
    return list(readings.values())


def _on_a_line(given: Array, wanted: Array, given_slack: Array, wanted_slack: Array, numbers: bool) -> list[Match]:
    """Each wanted place takes the nearest given one, if it is within their slack. Empty if they are not on a line."""
    rows = np.flatnonzero(np.isfinite(given))
    if not len(rows) or not np.isfinite(wanted).all() or len(np.unique(wanted)) < len(wanted):
        return []
    places, first = np.unique(given[rows], return_index=True)
    nearest = np.searchsorted((places[1:] + places[:-1]) / 2, wanted)
    distance = abs(places[nearest] - wanted)
    step = _steps(wanted)
    slack = given_slack[rows[first[nearest]]] + wanted_slack + 1e-9 * np.where(np.isfinite(step), step, 0)
    if numbers:  # Whole numbers may be names, such as those of wells 100001 and 100002.
        slack[(wanted % 1 == 0) & (places[nearest] % 1 == 0)] = 0
    close = distance <= np.minimum(slack, _MAX_SHARE_OF_STEP * step)
    target_of_place = np.full(len(places), -1)
    target_of_place[nearest[close]] = np.flatnonzero(close)
    targets = np.full(len(given), -1)
    targets[rows] = target_of_place[np.searchsorted(places, given[rows])]
    return [Match.of(targets, len(wanted), (given, wanted))]


def _steps(places: Array) -> Array:
    """The distance from each place to its nearest neighbour."""
    order = np.argsort(places)
    gaps = np.diff(places[order], prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])[np.argsort(order)]


def _rounding(numbers: Array) -> Array:
    """How far each may be from the number that was meant: by single precision, or by the digits they are written in."""
    slack = _FLOAT32_ERROR * abs(numbers)
    written = [Decimal(repr(number)).normalize().as_tuple() for number in numbers[np.isfinite(numbers)].tolist()]
    digits = max((len(number.digits) for number in written), default=0)
    if digits < _MIN_DIGITS:
        return slack
    # The last digit's unit, if they were written with a fixed number of decimals, or of significant digits.
    fixed = 10.0 ** min(int(number.exponent) for number in written)
    with np.errstate(divide="ignore"):
        significant = 10.0 ** (np.floor(np.log10(abs(numbers))) - digits + 1)
    return slack + np.fmax(fixed, significant) / 2


def _number(item: Any) -> float:
    with suppress(ValueError, OverflowError):
        # Beyond 2^53, floats cannot tell whole numbers apart.
        if isinstance(item, int | float | str) and not (isinstance(item, int) and abs(item) > 2**53):
            return float(item)
    return math.nan


def _seconds(item: Any) -> float:
    if isinstance(item, str) and math.isnan(_number(item)):  # A bare number has no unit.
        import pandas as pd

        item = pd.to_timedelta(item, errors="coerce")
    return item.total_seconds() if isinstance(item, timedelta) else math.nan


def _since_epoch(time: datetime | None, in_utc: bool) -> float:
    if time is None:
        return math.nan
    time = time.astimezone(UTC) if time.tzinfo and in_utc else time
    return (time.replace(tzinfo=None) - _EPOCH).total_seconds()


def _as_dates(labels: Sequence[Any]) -> list[list[datetime | None]]:
    """The labels with the month first and with the day first, as far as each is possible for all of them."""
    starts = [found for item in labels if isinstance(item, str) and (found := _DAY_AND_MONTH.match(item))]
    orders = [day_first for day_first in (False, True) if all(int(found[1 + day_first]) <= 12 for found in starts)]
    return [[_date(item, day_first) for item in labels] for day_first in (orders if starts else [False])]


def _date(item: Any, day_first: bool) -> datetime | None:
    if isinstance(item, datetime):
        return item
    text = str(item).strip()
    if not isinstance(item, int | str) or not _DATE.search(text):
        return None
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    return _parsed(text, day_first and bool(_DAY_AND_MONTH.match(text)))


@functools.lru_cache(2**16)
def _parsed(text: str, day_first: bool) -> datetime | None:
    import pandas as pd

    time = python_label(pd.to_datetime(text, format="mixed", dayfirst=day_first, errors="coerce"))
    return time if isinstance(time, datetime) else None
