"""Text with placeholders such as `{{ k }}`, `{{ b[0] }}` and `{{ k:10.3e }}`."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# Braces around no name, such as the table {{1, 2}}, belong to the program.
PLACEHOLDER = re.compile(r'\{\{ *"\{\{" *\}\}|\{\{(?!\{)(?=[^{}\r\n]*?\b[^\W\d])([^{}\r\n]*)\}\}')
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
        name, index, spec = _field(match[1], values)
        array = np.atleast_2d(np.asarray(values[name])[index])
        rows = array.reshape(-1, array.shape[-1]).tolist()
        return newline.join(" ".join(_write(name, value, spec) for value in row) for row in rows)

    return PLACEHOLDER.sub(written, text)


def mark_used(text: str, values: Mapping[str, Any], used: Mapping[str, Any], where: str) -> None:
    """Check each placeholder against `values`, and set its entries in the boolean arrays `used`."""
    for match in PLACEHOLDER.finditer(text):
        if match[1] is not None:
            try:
                name, index, _ = _field(match[1], values)
            except ValueError as error:
                raise ValueError(f"The placeholder {match[0]} in {where} {error}") from None
            used[name][index] = True


def _field(content: str, values: Mapping[str, Any]) -> tuple[str, tuple[int, ...], str]:
    field = _FIELD.fullmatch(content)
    if not field or (name := field["name"]) not in values:
        raise ValueError(f'is unknown: the names are {list(values)}. For literal braces, write {{{{ "{{{{" }}}}.')
    array, spec = np.asarray(values[name]), field["format"] or ""
    index = tuple(map(int, field["index"].split(","))) if field["index"] else ()
    if array.dtype.kind not in "iufU" or not array.size:
        raise ValueError(f"cannot be written, since {name} is not numbers or text.")
    if len(index) > array.ndim or any(i >= n for i, n in zip(index, array.shape, strict=False)):
        raise ValueError(f"is out of range: {name} has shape {array.shape}.")
    try:
        format(array.flat[0].item(), spec if _FORMAT.fullmatch(spec) else "invalid")
    except ValueError:
        raise ValueError("has a format that does not suit its value. Give one like 12.5e or 10.4f.") from None
    return name, index, spec


def _write(name: str, value: Any, spec: str) -> str:
    text = format(value, spec)  # Without a format, the shortest text that reads back as the same float.
    if (parts := _FORMAT.fullmatch(spec)) and parts["width"] and len(text) > int(parts["width"]):
        raise UnfitValueError(f"{name} = {value!r} is too wide for the format {spec}, and would shift the line.")
    if isinstance(value, float) and not np.isfinite(value):
        raise UnfitValueError(f"{name} is {value}.")
    if isinstance(value, float) and value and not float(text):
        raise UnfitValueError(f"{name} = {value!r} would be written as zero by the format {spec}. Use an e format.")
    return text
