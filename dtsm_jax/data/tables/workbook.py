"""Each sheet of an Excel workbook becomes a grid."""

import io
import re
import string
import zipfile
from pathlib import Path

from dtsm_jax.data.tables import limits
from dtsm_jax.data.tables.grid import Grid, from_lines, strings
from dtsm_jax.support.errors import InputError

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,7}\d{1,12})[^>]*(?<!/)>""")
_LETTERS, _DIGITS = string.ascii_uppercase.encode(), string.digits.encode()
_CHUNK = 2**22


def read_workbook(name: str, content: bytes, sheet: str | None) -> list[Grid]:
    """Return the named sheet, or every sheet that is not hidden."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    if content.startswith(b"PK"):  # The old format has no room for a very large sheet.
        _require_small_sheets(name, zipfile.ZipFile(io.BytesIO(content)))
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    if sheet is not None and sheet not in book.sheet_names:
        raise InputError(
            f"{name} has no sheet {sheet!r}. Choose from {', '.join(map(repr, book.sheet_names))}."
        )
    shown = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
    grids, n_cells = [], 0
    for title in shown if sheet is None else [sheet]:
        cells = book.get_sheet_by_name(title)
        if cells.end is not None:
            n_cells += (cells.end[0] + 1) * (cells.end[1] + 1)
            limits.require_within("cells", n_cells, name)
        lines = [strings(row) for row in cells.to_python(skip_empty_area=False)]
        grids.append(from_lines(f"{name}, sheet {title!r}" if len(book.sheet_names) > 1 else name, lines))
    return grids


def _require_small_sheets(name: str, archive: zipfile.ZipFile) -> None:
    """Find each sheet's furthest cell. A sheet is read as a full rectangle, however little is filled."""
    for member in archive.namelist():
        if member.endswith(".xml"):
            rows, columns, carried = 0, 0, b""
            with archive.open(member) as part:
                while chunk := part.read(_CHUNK):
                    if found := b" ".join(_FILLED_CELL.findall(carried + chunk)):
                        letters, digits = (set(found.translate(None, x).split()) for x in (_DIGITS, _LETTERS))
                        rows, columns = max(rows, *map(int, digits)), max(columns, *map(_number, letters))
                        limits.require_shape(rows, columns, name, "cells in a sheet")
                    carried = chunk[-200:]


def _number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def percent_cells(path: Path) -> set[float]:
    """Return the numbers that an xlsx workbook shows as percentages, in which 0.02 is shown as 2%."""
    with zipfile.ZipFile(path) as book:
        parts = {
            name: book.read(name).decode(errors="replace")
            for name in book.namelist()
            if name.endswith(".xml")
        }
    styles = parts.get("xl/styles.xml", "")
    own = (
        re.findall(r'numFmtId="(\d+)"', tag)
        for tag in re.findall(r"<numFmt [^<>]*>", styles)
        if re.search(r"(?<![;\\])%", tag)
    )
    formats, used = (
        {"9", "10", *(each for found in own for each in found)},
        styles.partition("<cellXfs")[2].partition("</cellXfs")[0],
    )
    numbers = re.findall(r'<xf [^<>]*?numFmtId="(\d+)"', used)
    sheets = "".join(text for name, text in parts.items() if name.startswith("xl/worksheets/"))
    cells = re.findall(r"<c ([^<>]*)>(?:<f[^<>]*>[^<]*</f>)?<v>([-\d.eE+]+)</v>", sheets)
    marks = tuple(f's="{place}"' for place, number in enumerate(numbers) if number in formats)
    return {float(value) for tag, value in cells if 't="s"' not in tag and any(mark in tag for mark in marks)}
