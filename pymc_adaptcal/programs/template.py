"""Text with placeholders such as `{{ k }}`, `{{ b[0] }}` and `{{ k:10.3e }}`."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# Braces around no name, such as the table {{1, 2}}, belong to the program. The letters of 1.d0 or 2f are no name.
PLACEHOLDER = re.compile(r'\{\{ *"\{\{" *\}\}|\{\{(?!\{)(?=[^{}\r\n]*?(?<![\w.])[^\W\d])([^{}\r\n]*)\}\}')
_FIELD = re.compile(r"\s*(?P<name>.+?)\s*(?:\[(?P<index>\s*\d+\s*(?:,\s*\d+\s*)*)\])?\s*(?::\s*(?P<format>\S+))?\s*")
_FORMAT = re.compile(r"(?:[<>^])?[+-]?#?(?P<width>\d*)(?:\.\d+)?[eEfFgGds]?")


class UnfitValueError(ValueError):
    """A value cannot be written faithfully in its field."""


def fill(text: str, values: Mapping[str, Any]) -> str:
    """An array is written with spaces between its numbers, and a line for each row."""
    newline = "\r\n" if "\r\n" in text else "\n"

    def written(match: re.Match[str]) -> str:
        if match[1] is None:
            return "{{"
        return newline.join(" ".join(row) for row in _rows(match[1], values))

    return PLACEHOLDER.sub(written, text)


def fill_argument(argument: str, values: Mapping[str, Any]) -> list[str]:
    """An argument that is only a placeholder becomes one argument for each entry, whatever its text holds."""
    if not (match := PLACEHOLDER.fullmatch(argument)) or match[1] is None:
        return [fill(argument, values)]
    rows = _rows(match[1], values)
    is_text = _array(values[_field(match[1], values)[0]]).dtype.kind == "U"
    return [entry if is_text else entry.strip() for row in rows for entry in row]


def names_in(text: str) -> list[str]:
    fields = (_FIELD.fullmatch(match[1]) for match in PLACEHOLDER.finditer(text) if match[1] is not None)
    return [field["name"] for field in fields if field]


def mark_used(text: str, values: Mapping[str, Any], used: Mapping[str, Any], where: str) -> None:
    """Check each placeholder against `values`, and set its entries in the boolean arrays `used`."""
    for match in PLACEHOLDER.finditer(text):
        if match[1] is not None:
            try:
                name, index, _ = _field(match[1], values)
            except ValueError as error:
                raise ValueError(f"The placeholder {match[0]} in {where} {error}") from None
            used[name][index] = True


def _rows(content: str, values: Mapping[str, Any]) -> list[list[str]]:
    try:
        name, index, spec = _field(content, values)
    except ValueError as error:  # The template was checked, but with other values than this run's.
        raise UnfitValueError(f"{{{{{content}}}}} {error}") from None
    array = np.atleast_2d(_array(values[name])[index])
    return [[_write(name, value, spec) for value in row] for row in array.reshape(-1, array.shape[-1]).tolist()]


def _array(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind in "OT" and all(isinstance(item, str) for item in array.flat):  # pandas holds text as objects.
        return np.array(array.tolist(), str)
    return array.astype(int) if array.dtype.kind == "b" else array


def _field(content: str, values: Mapping[str, Any]) -> tuple[str, tuple[int, ...], str]:
    field = _FIELD.fullmatch(content)
    if not field or (name := field["name"]) not in values:
        raise ValueError(f'is unknown: the names are {list(values)}. For literal braces, write {{{{ "{{{{" }}}}.')
    array = _array(values[name])
    spec = field["format"] or ""
    index = tuple(map(int, field["index"].split(","))) if field["index"] else ()
    if array.dtype.kind not in "iufU" or not array.size:
        raise ValueError(f"cannot be written, since {name} is not numbers or text.")
    if len(index) > array.ndim or any(i >= n for i, n in zip(index, array.shape, strict=False)):
        raise ValueError(f"is out of range: {name} has shape {array.shape}.")
    entries = np.ravel(array[index]).tolist()
    try:
        for value in entries if spec.endswith("d") else entries[:1]:
            _format(value, spec if _FORMAT.fullmatch(spec) else "invalid")
    except ValueError:
        advice = "d is for whole numbers. To round, give 5.0f" if spec.endswith("d") else "give one like 12.5e or 10.4f"
        raise ValueError(f"has a format that does not suit its value: {advice}.") from None
    return name, index, spec


def _format(value: Any, spec: str) -> str:
    """Without a `spec`, the shortest text that reads back as the same float."""
    whole = spec.endswith("d") and isinstance(value, float) and value.is_integer()
    return format(int(value) if whole else value, spec)


def _write(name: str, value: Any, spec: str) -> str:
    text = _format(value, spec)
    if (parts := _FORMAT.fullmatch(spec)) and parts["width"] and len(text) > int(parts["width"]):
        raise UnfitValueError(f"{name} = {value!r} is too wide for the format {spec}, and would shift the line.")
    if isinstance(value, float) and not np.isfinite(value):
        raise UnfitValueError(f"{name} is {value}.")
    if isinstance(value, float) and value and not float(text):
        raise UnfitValueError(f"{name} = {value!r} would be written as zero by the format {spec}. Use an e format.")
    return text
