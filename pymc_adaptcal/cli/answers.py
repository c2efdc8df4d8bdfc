"""What the rows of a told table say of their runs."""

import math
import re
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.cli.sheets import RECALCULATE, Row, Sheet, TableError, from_text
from pymc_adaptcal.spec.outcome import Outcome, told
from pymc_adaptcal.spec.reading import Expected
from pymc_adaptcal.spec.run import Run
from pymc_adaptcal.spec.signature import LEVELS, Signature
from pymc_adaptcal.store.book import as_bytes
from pymc_adaptcal.store.store import AnswerError, Store
from pymc_adaptcal.store.table import input_columns, jacobian_columns, output_columns
from pymc_adaptcal.wording import counted

_EMPTY = ("", "NA")  # R writes NA for a missing value.
# Fortran writes its exponents with a D or a Q, and leaves the letter out of one with three digits.
_NUMBER = re.compile(
    r"[+-]?((\d+(\.\d*)?|\.\d+)([edq][+-]?\d{1,4})?|\d*\.\d+[+-][1-9]\d\d|nan|inf|infinity)", re.ASCII | re.IGNORECASE
)
# A spreadsheet saves six digits or more of an output that it was given in full, but Excel three if it had an exponent.
_RESAVED = 1e-5
_THREE_DIGITS = re.compile(r"-?\d[.,]\d\dE[+-]\d+")
_BRIEF = reprlib.Repr()
_BRIEF.maxlist, _BRIEF.maxstring = 12, 60


@dataclass
class Told:
    """The runs that a table has `ended`, those that had its answer `already`, and those that it left `blank`.

    Of those that it ended, the `rounded` ones have an input or output with only the three digits that Excel keeps.
    """

    ended: list[Run] = field(default_factory=list)
    already: list[Run] = field(default_factory=list)
    blank: list[Run] = field(default_factory=list)
    without_jacobian: list[Run] = field(default_factory=list)
    rounded: list[Run] = field(default_factory=list)


def tell_table(store: Store, table: Sheet, decimal: str = ".", check_inputs: bool = True) -> Told:
    """Record every row, or raise `TableError` and record none."""
    signatures = store.signatures
    reader = _AnswerReader(table, signatures, decimal)
    rows = [row for row in table.rows if row.cells != table.header.cells]  # `cat` repeats the header.
    if not rows:
        raise TableError("The table has a header, but no rows.")
    keys = []
    for row in rows:
        with _at(row):
            keys.append(reader.key(row))
    with _among(rows):
        runs = store.find_many(keys)

    found = Told()
    answers = dict[tuple[str, int], tuple[Row, Run, Outcome]]()
    for row, run in zip(rows, runs, strict=True):
        with _at(row):
            reader.check_length(row, run)
            outcome = reader.outcome(row, run)
            if check_inputs:
                reader.check_inputs(row, run)
            if outcome is None:
                found.blank += [run] * (run.status == "pending")
            elif reader.repeats(row, run, outcome):
                found.already.append(run)
            else:
                first, _, earlier = answers.setdefault((run.simulator, run.id), (row, run, outcome))
                if _content(earlier) != _content(outcome):
                    raise ValueError(f"Run {run.id} has another answer in {first.place}.")
    with _among([row for row, _, _ in answers.values()]):
        found.ended = store.tell_many((run, outcome, None) for _, run, outcome in answers.values()) if answers else []
    found.rounded = [run for row, run, _ in answers.values() if reader.is_rounded(row, run)]
    good = [run for run in found.ended if run.status == "ok" and signatures[run.simulator].has_jacobian(run.level)]
    found.without_jacobian = [run for run in good if run.jacobian is None]
    return found


class _AnswerReader:
    def __init__(self, table: Sheet, signatures: Mapping[str, Signature], decimal: str) -> None:
        self._table = table
        self._signatures = signatures
        self._decimal = decimal
        self._expected = {(s.name, level): Expected.of(s, level) for s in signatures.values() for level in LEVELS}
        self._outputs = {name: output_columns(s) for name, s in signatures.items()}
        taken = [column for columns in self._outputs.values() for column in columns]
        self._inputs = {name: input_columns(s, taken) for name, s in signatures.items()}
        self._places: dict[str, list[int]] = {}
        for place, name in enumerate(table.header.cells):
            self._places.setdefault(from_text(name), []).append(place)
        self._width = max(place for place, name in enumerate(table.header.cells, 1) if name)
        self._jacobians = {name: jacobian_columns(s) for name, s in signatures.items()}
        if "id" not in self._places:
            options = "--sheet" if table.ragged else "--separator or --encoding"
            advice = f"If it stands further down, give --skip. If it was misread, give {options}."
            if "id" in map(str.lower, self._places):
                advice = "Names are case-sensitive, as `k` and `K` may both be parameters."
            raise TableError(
                f"The header, in {table.header.place}, has no column 'id'; it has {_BRIEF.repr(table.header.cells)}. "
                + advice
            )

    def key(self, row: Row) -> tuple[int, str | None]:
        """The run's id, and its simulator if the row names one."""
        # With a cell too many, any of the others may be in the wrong column.
        long = len(row.cells) > len(self._table.header.cells) or any(map(_NUMBER.fullmatch, row.cells[self._width :]))
        if long and not self._table.ragged:
            raise self._miscounted(row, "Look for a stray separator, or a cell that holds one and has no quotes.")
        # Not "1.000", which may be a thousand.
        if not (id := re.fullmatch(r"(\d{1,18})([.,]0{1,2})?", text := self._cell(row, "id"), re.ASCII)):
            raise ValueError(f"The id {_BRIEF.repr(text)} is not a run's number." if text else "It has no id.")
        return int(id[1]), from_text(self._cell(row, "simulator")) or None

    def check_length(self, row: Row, run: Run) -> None:
        """Excel may drop a row's last cells if they are empty. But a cell that is lost before them moves the rest."""
        count = len(row.cells)
        if self._table.ragged or count >= self._width:
            return
        names = [from_text(name) for name in self._table.header.cells[: self._width]]
        answer = {*self._outputs[run.simulator], *self._jacobians[run.simulator]}
        others = {name for columns in (*self._outputs.values(), *self._jacobians.values()) for name in columns} - answer
        dropped = {name for name in names[count:] if name not in others}
        numeric = answer.union(self._inputs[run.simulator], self._numeric_columns, ["seconds"])
        unanswered = answer.isdisjoint(names[:count])
        ends_in_a_gap = names[count - 1] in answer and not row.cells[-1]
        if row.cut or not (unanswered or (dropped.isdisjoint(numeric) and not ends_in_a_gap)):
            raise self._miscounted(row, "Keep the separators of empty cells, and check that the file is complete.")

    def outcome(self, row: Row, run: Run) -> Outcome | None:
        """None if the row has no outputs."""
        signature = self._signatures[run.simulator]
        expected = self._expected[run.simulator, run.level]
        names = self._outputs[run.simulator]
        self._require(names, f"the outputs of {run.simulator!r}")
        empty = [name for name in names if self._cell(row, name) in _EMPTY]
        if len(empty) == len(names):
            return None
        if empty and not signature.partial:
            raise ValueError(
                f"{empty[0]!r} is empty. If the run failed, write nan there. If runs may leave values out, give the "
                "Simulator partial=True."
            )
        parts = expected.split(self._numbers(row, names).reshape(signature.run_shape))
        value = parts if expected.named else parts[None]
        outcome = told((value, self._jacobian(row, signature)) if expected.parameters else value, expected)
        with suppress(ValueError):  # A user's own column called seconds need not hold numbers.
            if 0 <= (seconds := self._number(row, "seconds")) < math.inf:
                return replace(outcome, seconds=seconds)
        return outcome

    def check_inputs(self, row: Row, run: Run) -> None:
        """Outputs under the wrong id, as after sorting one column alone, would be learned without a sign."""
        advice = "Check that the ids belong to their rows and to this store. If they do, give --ignore-inputs."
        signature = self._signatures[run.simulator]
        if signature.coarse and (level := self._cell(row, "level")) and level.lower() != run.level:
            raise ValueError(f"The level is {_BRIEF.repr(level)}, but run {run.id} is {run.level!r}. {advice}")
        inputs = [*zip(self._inputs[run.simulator], run.inputs.tolist(), strict=True)]
        for name, value in [*inputs, ("seed", run.seed), ("member", run.member)]:
            if value is not None and not math.isnan(given := self._number(row, name)):
                slack = 0 if isinstance(value, int) else self._rounding(row, name)
                if abs(given - value) > slack:
                    raise ValueError(
                        f"{name!r} is {self._cell(row, name)}, but run {run.id} has {value!r}, which differs by more "
                        f"than rounding. {advice}"
                    )

    def repeats(self, row: Row, run: Run, outcome: Outcome) -> bool:
        """Whether the run has this answer already, but for the digits that a spreadsheet drops."""
        if run.output is None or outcome.output is None:
            return run.finished and run.output is outcome.output
        names = self._outputs[run.simulator]
        ours = run.output.ravel()
        theirs = outcome.output.ravel()
        if outcome.jacobian is not None:
            if run.jacobian is None:
                return False
            names = [*names, *self._jacobians[run.simulator]]
            ours = np.append(ours, run.jacobian)
            theirs = np.append(theirs, outcome.jacobian)
        slack = np.array([self._rounding(row, name) for name in names])
        by_excel = [bool(_THREE_DIGITS.fullmatch(self._cell(row, name))) for name in names]
        close = abs(ours - theirs) <= np.where(by_excel, slack, np.minimum(slack, _RESAVED * abs(ours)))
        return bool((close | (np.isnan(ours) & np.isnan(theirs))).all())

    def is_rounded(self, row: Row, run: Run) -> bool:
        names = [*self._inputs[run.simulator], *self._outputs[run.simulator], *self._jacobians[run.simulator]]
        cells = [row.cells[place] for name in names for place in self._places.get(name, []) if place < len(row.cells)]
        return any(map(_THREE_DIGITS.fullmatch, cells))

    @cached_property
    def _numeric_columns(self) -> set[str]:
        return {
            from_text(name)
            for row in self._table.rows
            for name, cell in zip(self._table.header.cells, row.cells, strict=False)
            if _NUMBER.fullmatch(cell.replace(self._decimal, "."))
        }

    def _miscounted(self, row: Row, advice: str) -> ValueError:
        return ValueError(f"It has {counted(len(row.cells), 'cell')}, but the header names {self._width}. {advice}")

    def _jacobian(self, row: Row, signature: Signature) -> Array | dict[str | None, Array] | None:
        names = self._jacobians[signature.name]
        if not any(name in self._places for name in names):
            return None
        self._require(names, f"the Jacobian of {signature.name!r}")
        flat = self._numbers(row, names).reshape(signature.run_size, signature.n_params)
        slots = self._expected[signature.name, "fine"].slots
        parts = {key: flat[span].reshape(*slots[key].shape or (), -1) for key, span in signature.spans.items()}
        return parts if signature.outputs else parts[None]

    def _require(self, names: Sequence[str], what: str) -> None:
        if lacking := [name for name in names if name not in self._places]:
            advice = " In CSV, a name with a comma needs quotes." * ("," in lacking[0])
            if re.sub(r"[^\w.]", ".", lacking[0]) in self._places:
                advice = " R has renamed them: give read.csv and data.frame check.names=FALSE."
            raise TableError(
                f"The header, in {self._table.header.place}, lacks {len(lacking)} of the {len(names)} columns for "
                f"{what}: {_BRIEF.repr(lacking)}. It has {_BRIEF.repr(self._table.header.cells)}.{advice}"
            )

    def _cell(self, row: Row, name: str) -> str:
        places = self._places.get(name, [])
        if len(places) > 1:
            raise TableError(f"The header, in {self._table.header.place}, has {len(places)} columns {name!r}.")
        return row.cells[places[0]] if places and places[0] < len(row.cells) else ""

    def _numbers(self, row: Row, names: Sequence[str]) -> Array:
        return np.array([self._number(row, name) for name in names])

    def _number(self, row: Row, name: str) -> float:
        return float(self._digits(row, name))

    def _digits(self, row: Row, name: str) -> str:
        """A cell's number as Python writes it."""
        if (text := self._cell(row, name)) in _EMPTY:
            return "nan"
        other = "," if self._decimal == "." else "."
        if other not in text and _NUMBER.fullmatch(digits := text.replace(self._decimal, ".")):
            return re.sub(r"[dq]|(?<=\d)(?=[+-])", "e", digits.lower())
        advice = "Write plain digits, with no unit or grouping."
        if text.startswith("="):
            advice = f"A formula has a value only once it has been computed. {RECALCULATE}"
        elif set(text) == {"*"}:
            advice = "Fortran writes that for a number which is too wide for its format."
        elif not text.isascii():
            advice = f"It holds {next(letter for letter in text if not letter.isascii())!a}, which is not ASCII."
        elif _NUMBER.fullmatch(text.replace(other, ".")):
            advice = f"If {other!r} is the decimal mark, give --decimal '{other}'. Thousands may not be grouped."
        raise ValueError(f"{name!r} is {_BRIEF.repr(text)}, which is not a number. {advice}")

    def _rounding(self, row: Row, name: str) -> float:
        """How far from a cell's number the one may be that it was rounded from."""
        number = Decimal(self._digits(row, name))
        if not math.isfinite(size := abs(float(number))):
            return 0.0
        written, significant = (float(f"5e{int(n.as_tuple().exponent) - 1}") for n in (number, number.normalize()))
        # Final zeros may be padding, as in 12300. The last term is for float32.
        return max(written, min(significant, 0.005 * size)) + 2e-7 * size


def _content(outcome: Outcome) -> tuple[bytes | None, ...]:
    return as_bytes(outcome.output), as_bytes(outcome.jacobian)


@contextmanager
def _at(row: Row) -> Iterator[None]:
    try:
        yield
    except TableError:
        raise
    except ValueError as error:
        raise TableError(f"{row.place.capitalize()}: {error}") from None


@contextmanager
def _among(rows: Sequence[Row]) -> Iterator[None]:
    try:
        yield
    except AnswerError as error:
        raise TableError(f"{rows[error.index].place.capitalize()}: {error}") from None
