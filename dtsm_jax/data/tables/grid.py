"""Cells of text in rows and columns: what every kind of file becomes before it is understood."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dtsm_jax.data.tables import limits

PADDING = " \t\r\n\"'\u00a0\u202f\u200b\ufeff"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F) if chr(code - 0xFEE0) not in "\"',;|"}
_FULL_WIDTH[0x3000] = ord(" ")

Places: TypeAlias = np.ndarray | Sequence[int | np.integer]


@dataclasses.dataclass(frozen=True)
class Grid:
    """Ragged lines of cells, held in one Arrow array whose last cell is empty.

    Attributes:
        name: The file, and the sheet if it is one of several.
        edges: Line i holds cells edges[i] to edges[i + 1].
        padding: Characters to strip from the ends of each cell.
        is_aligned: False if blank cells leave no trace, as between spaces.
        is_transposed: Whether the lines are the columns.
    """

    name: str
    cells: pa.Array
    edges: np.ndarray
    padding: str = PADDING
    is_aligned: bool = True
    is_transposed: bool = False
    notes: tuple[str, ...] = ()

    @functools.cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        lines, longest = len(self.edges) - 1, int(np.diff(self.edges).max(initial=0))
        return (longest, lines) if self.is_transposed else (lines, longest)

    def transposed(self) -> "Grid":
        """Return the grid with rows and columns swapped."""
        return dataclasses.replace(self, is_transposed=not self.is_transposed)

    def at(self, rows: int | Places, columns: int | Places) -> pa.Array:
        """Return the cells at two broadcast arrays of indices, flattened. A negative index is empty."""
        line, place = map(np.asarray, (columns, rows) if self.is_transposed else (rows, columns))
        index = np.atleast_1d(self.edges[line] + place)
        index[(index >= self.edges[line + 1]) | ((line | place) < 0)] = len(self.cells) - 1
        trim = pc.ascii_trim if self.padding.isascii() else pc.utf8_trim
        return trim(self.cells.take(index.ravel()), self.padding)

    def text(self, rows: Places, columns: Places) -> np.ndarray:
        """Return a block as an array of Python strings."""
        block = self.at(np.asarray(rows, dtype=int)[:, None], np.asarray(columns, dtype=int))
        return block.to_numpy(zero_copy_only=False).reshape(len(rows), len(columns))


def from_lines(name: str, lines: Sequence[pa.Array], is_transposed: bool = False) -> Grid:
    """Return a grid from one array of text for each line."""
    edges = np.cumsum([0, *map(len, lines)])
    return Grid(name, pa.concat_arrays([*lines, strings([""])]), edges, is_transposed=is_transposed)


def strings(values: Sequence[object]) -> pa.Array:
    """Return Python values as text. Floats keep every digit."""
    return pa.array([_written(value) for value in values], pa.large_string())


def from_frame(name: str, frame: pd.DataFrame) -> Grid:
    """Return a frame as it would look in a file, with its index and its column labels."""
    limits.require_shape(len(frame), len(frame.columns), name)
    depth = frame.columns.nlevels
    labels = [label if depth > 1 else (label,) for label in frame.columns]
    columns = [frame.iloc[:, index] for index in range(frame.shape[1])]
    if not isinstance(frame.index, pd.RangeIndex):
        columns = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)] + columns
        corners = [(*frame.columns.names[:-1], each or frame.columns.name) for each in frame.index.names]
        labels = corners + labels
    lines = [
        pa.concat_arrays([strings(top), _column_text(each)])
        for top, each in zip(labels, columns, strict=True)
    ]
    return from_lines(name, lines, is_transposed=True)


def _column_text(column: pd.Series | pd.Index) -> pa.Array:
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "fiuM":
        return strings(column.tolist())
    values = column.to_numpy()
    values = values.astype("datetime64[D]") if values.dtype.kind == "M" else values
    values = values.astype(float) if values.dtype == np.float16 else values
    return pa.array(values, from_pandas=True).cast(pa.large_string()).fill_null("")


def narrowed(text: str) -> str:
    """Return text with ASCII for the full-width forms of East Asian scripts, except for separators."""
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def _written(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else str(value).removesuffix(".0")
    return (
        ""
        if value is None or value is pd.NA or value is pd.NaT
        else narrowed(str(value).encode(errors="replace").decode())
    )
