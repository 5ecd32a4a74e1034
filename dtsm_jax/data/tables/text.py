"""Bytes of delimited text become a grid.

The splitting is done here, on the bytes, because titles and notes make the lines ragged. CSV libraries either
refuse that or make a Python object of every cell.
"""

import dataclasses
import io
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dtsm_jax.data.panel import Doubt
from dtsm_jax.data.tables import limits
from dtsm_jax.data.tables.dates import looks_like_date
from dtsm_jax.data.tables.encodings import as_utf8
from dtsm_jax.data.tables.grid import PADDING, Grid
from dtsm_jax.support.errors import InputError

_SEPARATORS = (b"\t", b";", b",", b"|", b" ")
_DATUM = re.compile(r"[-+(−]?\.?\d([\w./:+-]*|[\d.]*,\d+)\)? ?%?")
_DETACHED = re.compile(rb"(?<=\d) (?=(?:m|mos?|months?|y|yrs?|years?)\b)", re.IGNORECASE)
_NEWLINE, _QUOTE = b'\n"'
_PIECE, _CACHED = 2**23, 2**17


def read_text(name: str, content: bytes) -> Grid:
    """Return the cells of a text file, in whichever encoding and with whichever separator."""
    content, notes = as_utf8(name, content)
    if re.match(rb"\s*<(!doctype|html|\?xml|head|body|table)", content[:200], re.IGNORECASE):
        raise InputError(f"{name} is a web page or XML, not a table. Download the data as CSV or xlsx.")
    if re.match(rb'\s*(\[\s*)?\{\s*"', content[:200]):
        raise InputError(f"{name} is JSON, not a table. Download the data as CSV, or pass a DataFrame.")
    if b"\n" not in content[:1_000_000]:
        content = content.replace(b"\r", b"\n")
    separator = _separator(content)
    if len(content) > limits.most("rows"):
        limits.require_within("rows", _count(content, b"\n"), name)
    if separator == b" ":
        content = _single_spaced(content)
    n_separators = _count(content, separator)
    if len(content) > limits.most("cells") and n_separators > limits.most("cells") / 2:
        widest = max(line.count(separator) for line in io.BytesIO(content)) + 1
        limits.require_shape(content.count(b"\n"), widest, name)

    is_ended = content.endswith(b"\n")
    content = content if is_ended else content + b"\n"
    offsets = _offsets(content, separator, n_separators + _count(content, b"\n"))
    if b'"' in content:
        offsets = offsets[np.r_[True, ~_is_quoted(name, content, offsets[1:-1] - 1, separator), True]]
    cells = pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(content))
    breaks = np.concatenate([np.flatnonzero(piece == _NEWLINE) + start for start, piece in _pieces(content)])
    starts = np.concatenate([[0], breaks + 1])
    edges = np.searchsorted(offsets, starts)
    edges = edges[offsets[edges] == starts]  # A line break between quotes ends no cell.
    padding = "".join(filter(str.isascii, PADDING)) if content.isascii() else PADDING
    grid = Grid(name, cells, edges, padding + separator.decode(), separator != b" ", notes=notes)
    limits.require_shape(*grid.shape, name)
    return grid if is_ended else _checked_end(grid)


def _offsets(content: bytes, separator: bytes, n_ends: int) -> np.ndarray:
    """Return where each cell starts, and the bounds of an empty one at the end."""
    offsets, count = np.empty(n_ends + 2, np.int64), 1
    offsets[0], offsets[-1] = 0, len(content)
    for start, piece in _pieces(content):
        ends = np.flatnonzero((piece == separator[0]) | (piece == _NEWLINE))
        offsets[count : count + len(ends)] = ends + (start + 1)
        count += len(ends)
    return offsets


def _pieces(content: bytes) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the bytes in pieces that fit the processor's cache, each with its position."""
    codes = np.frombuffer(content, np.uint8)
    for start in range(0, len(codes), _CACHED):
        yield start, codes[start : start + _CACHED]


def _count(content: bytes, byte: bytes) -> int:
    return sum(int(np.count_nonzero(piece == byte[0])) for _, piece in _pieces(content))


def _checked_end(grid: Grid) -> Grid:
    """Return a grid whose last line has no line break, without that line if it is cut short."""
    widths = np.diff(grid.edges[-12:])
    if len(widths) < 4 or len(set(widths[:-1][-5:])) > 1 or widths[-1] > widths[-2]:
        return grid
    *above, last = grid.text(np.arange(-len(widths), 0) + grid.shape[0], range(widths[-2]))
    if not last[0][:1].isdigit() or not looks_like_date(above[-1][0]):
        return grid
    if widths[-1] < widths[-2]:
        note = f"Left out the last line of {grid.name} ({last[0][:40]!r}), which is cut short."
        return dataclasses.replace(grid, edges=grid.edges[:-1], notes=(*grid.notes, note))
    lengths = {len(row[-1].lstrip("-")) for row in above[1:]}
    if len(lengths) == 1 and len(last[-1]) < min(lengths) and last[-1][:1] in "0123456789":
        note = f"{grid.name} may be cut short: its last line ({last[0][:40]!r}) ends in {last[-1][:40]!r}."
        return dataclasses.replace(grid, notes=(*grid.notes, Doubt(note)))
    return grid


def _separator(content: bytes) -> bytes:
    """Return the separator that cuts lines from all over the file into the highest share of data."""
    starts = {content.rfind(b"\n", 0, len(content) * step // 16) + 1 for step in range(17)}
    lines = [content[start : start + 1000].partition(b"\n")[0].strip() for start in starts]

    def share(separator: bytes) -> float:
        rows = (
            [*filter(bytes.strip, line.split(separator))][:12] if separator in line else [b""]
            for line in lines
        )
        cells = [cell.decode(errors="replace").strip(PADDING) for row in rows for cell in row]
        return sum(bool(_DATUM.fullmatch(cell)) or looks_like_date(cell) for cell in cells) / max(
            len(cells), 1
        )

    for each in (b";", b","):  # A spreadsheet pads every line to the same width, blank cells and all.
        is_padded = any(line.startswith(each) or line.endswith(each) for line in lines)
        if is_padded and len({line.count(each) for line in lines if line}) == 1:
            return each
    present = [each for each in _SEPARATORS if each in b"".join(lines)]
    return present[0] if len(present) == 1 and present != [b" "] else max(_SEPARATORS, key=share)


def _single_spaced(content: bytes) -> bytes:
    """Return the text with one space between cells, and none between a number and its unit."""
    single, start = io.BytesIO(), 0
    while start < len(content):  # In pieces, to bound the memory.
        line_end = content.rfind(b"\n", start, start + _PIECE) + 1
        end = line_end if line_end and start + _PIECE < len(content) else start + _PIECE
        codes = np.frombuffer(content[start:end].replace(b"\t", b" ").replace(b"\r", b" "), np.uint8)
        is_repeat = codes == ord(" ")
        is_repeat[1:] &= codes[:-1] <= ord(" ")
        piece = codes[~is_repeat].tobytes().replace(b" \n", b"\n").rstrip(b" ").replace(b" %", b"%")
        single.write(piece if start else _DETACHED.sub(b"", piece[:100_000]) + piece[100_000:])
        start = end
    return single.getvalue()


def _is_quoted(name: str, content: bytes, ends: np.ndarray, separator: bytes) -> np.ndarray:
    """Return which of the would-be ends of cells lie between quotes."""
    limits.require_within("cells", content.count(b'"') // 2, name)
    codes = np.frombuffer(content, np.uint8)
    is_inside = np.logical_xor.accumulate(codes == _QUOTE)[ends]
    if not (is_inside & (codes[ends] == _NEWLINE)).any():
        return is_inside

    # A cell spans lines, or a quote is stray. Only quotes around a whole cell count.
    end = re.escape(separator) + rb"\r\n"
    spans = re.finditer(rb'(?<![^%b]) *"(?:[^"]|""){0,5000}+" *(?=[%b])' % (end, end), content)
    bounds = np.fromiter((bound for span in spans for bound in span.span()), int)
    return np.searchsorted(bounds, ends, side="right") % 2 == 1
