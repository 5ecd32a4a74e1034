"""Cells of text become numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MISSING = ("", "na", "nd", ".", "-", "#n/a", "n/a", "nan", "null", "none", "nc", "n.a.", "n.d.", "#n/a n/a")
_RARER = ("..", "...", "--", "–", "—", "<na>", "#na", "#nv", "#n/d", "n/d", "nat", "\\n")
_MARKS = pa.array([*_MISSING, *_RARER], pa.large_string())
_USUAL_MARKS = pa.array(["", "NA", "ND", "."], pa.large_string())
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?$"
_PLACEHOLDERS = (-99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)
_NULL, _BLANK = pa.scalar(None, pa.large_string()), pa.scalar("", pa.large_string())


class Numbers(NamedTuple):
    """The values of some cells. One that is blank, marked as missing, or text is NaN."""

    values: np.ndarray
    is_text: np.ndarray
    has_percent_signs: bool
    has_decimal_commas: bool


def to_numbers(cells: pa.Array, missing: Sequence[str] = ()) -> Numbers:
    """Return the numbers in trimmed cells. `missing` has more marks of a missing value, in lower case."""
    if missing:
        marks = pa.array(missing, pa.large_string())
        numbers = to_numbers(pc.if_else(pc.is_in(pc.utf8_lower(cells), marks), _BLANK, cells))
        numbers.values[np.isin(numbers.values, to_numbers(marks).values)] = np.nan
        return numbers
    try:
        pointed = _with_points(cells)
        values = _cast(pc.if_else(pc.is_in(cells, _USUAL_MARKS), _NULL, pointed))
        numbers = Numbers(values, np.abs(values) > 1e99, False, pointed is not cells)
    except pa.ArrowInvalid:
        numbers = _tidied(cells)
    if (numbers.values < -99).any() or numbers.is_text.any():
        numbers.values[np.isin(numbers.values, _PLACEHOLDERS) | numbers.is_text] = np.nan
    return numbers


def _with_points(cells: pa.Array) -> pa.Array:
    """Return cells with points for commas. Doing so on their bytes is much faster than cell by cell."""
    valid, offsets, content = cells.buffers()
    if content is None or cells.offset or b"," not in content[:10_000].to_pybytes():
        return cells
    pointed = pa.py_buffer(content.to_pybytes().replace(b",", b"."))
    return pa.Array.from_buffers(cells.type, len(cells), [valid, offsets, pointed])


def _cast(cells: pa.Array) -> np.ndarray:
    if len(cells) > 1000:
        cells[:1000].cast(pa.float64())  # Fail early, since each cell that fails costs an error message.
    return cells.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)


def _tidied(cells: pa.Array) -> Numbers:
    cells = pc.ascii_lower(cells)
    is_missing = pc.is_in(cells, _MARKS)
    has_percent, has_commas = pc.ends_with(cells, "%"), pc.match_substring(cells, ",")
    cells = pc.replace_substring(pc.utf8_rtrim(cells, "% \u00a0\u202f"), ",", ".")
    try:
        values = _cast(pc.if_else(is_missing, _NULL, cells))
        is_text = np.abs(values) > 1e99
    except pa.ArrowInvalid:
        for pattern, plain in ((r'^="', ""), (r"^[−–]\s*", "-"), (r"^\((.*?)%?\)$|^([\d.]+)-$", r"-\1\2")):
            cells = pc.replace_substring_regex(cells, pattern, plain)
        is_number = pc.match_substring_regex(cells, _NUMBER)
        values = _cast(pc.if_else(is_number, cells, _NULL))
        is_text = ~pc.or_(is_number, is_missing).to_numpy(zero_copy_only=False)
    is_number = ~np.isnan(values)
    signs, commas = (
        each.to_numpy(zero_copy_only=False)[is_number].any() for each in (has_percent, has_commas)
    )
    return Numbers(values, is_text, bool(signs), bool(commas))
