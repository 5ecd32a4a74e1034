"""Cells of text become dates."""

import contextlib
import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dtsm_jax.support.errors import InputError

_MONTH_NAMES = (
    "jan|ene|jän",
    "feb|f[eé]v",
    "mar|mär|mrz",
    "apr|avr|abr",
    "may|mai",
    "jun|juin",
    "jul|juil",
    "aug|ao[uû]|ago",
    "sep",
    "oct|okt",
    "nov",
    "dec|dez|déc|dic",
)
_NAME = f"(?P<name>{'|'.join(_MONTH_NAMES)})[a-zéûä]*"
_YEAR, _ANY_YEAR = r"(?P<year>[12]\d{3})", r"'?(?P<year>[12]\d{3}|\d\d)"
_MONTH, _DAY, _GAP = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"[-/., ]*"
_ERAS = {"m|明治": 1867, "t|大正": 1911, "s|昭和": 1925, "h|平成": 1988, "r|令和": 2018, "民國|民国": 1911}
"""The year before the first of each Japanese era, and of Taiwan's calendar."""
_AFTER_YEAR = rf"[-/. 年년] ?{_MONTH}[-/. 月월] ?{_DAY}[日일.]?"
_FORMS = (
    rf"{_YEAR}{_AFTER_YEAR}",
    rf"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?{_ANY_YEAR}",
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)?(?:\.0)?",
    rf"{_YEAR}(?:[-/: ]|[- ]?m){_MONTH}",
    rf"{_YEAR}\.(?P<fraction>\d\d?)",
    rf"{_MONTH}[-/]{_YEAR}",
    r"(?P<month>\d\d)\.(?P<year>(?:19|20)\d\d)",
    rf"{_YEAR}[-:/ ]?q(?P<quarter>\d)",
    rf"q(?P<quarter>\d)[-:/ ]?{_ANY_YEAR}",
    rf"(?P<quarter>\d)q[-/ ]?{_ANY_YEAR}",
    rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
    rf"{_NAME}{_GAP}{_ANY_YEAR}",
    rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_ANY_YEAR}",
    rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
    rf"{_YEAR}[年년] ?{_MONTH}[月월]",
    rf"(?P<era>{'|'.join(_ERAS)})\.? ?(?P<year>\d{{1,3}}|元){_AFTER_YEAR}",
    r"(?P<serial>[1-7]\d{4})(?:[.,]\d+)?",
)
_AROUND = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +|=\")?{}(?:,?[t ]+\d\d?:\d\d[-+:.\dzapmutc ]*)?$"
_ANY_FORM = re.compile(_AROUND.format("(?:" + re.sub(r"\?P<\w+>", "?:", "|".join(_FORMS)) + ")"))
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_SMALL_NUMBER = re.compile(r"-?\d[.,]\d*")
_PARTS = ("year", "month", "day", "quarter", "first", "second", "serial", "era")


class Dates(NamedTuple):
    """The date in each cell. A month or a quarter is dated in its last month's first day."""

    values: np.ndarray
    """NaT where a cell has no date's form."""
    has_days: bool
    notes: list[str]


def looks_like_date(cell: str) -> bool:
    """Return whether a cell has the form of a date, be it a possible one or not."""
    return len(cell) > 3 and not _SMALL_NUMBER.fullmatch(cell) and _ANY_FORM.match(cell.lower()) is not None


def to_dates(cells: pa.Array, dayfirst: bool | None, name: str) -> Dates:
    """Return the dates in trimmed cells. An impossible one, such as 30 February, is an error."""
    values = np.full(len(cells), "NaT", "datetime64[D]")
    if len(cells) and _ISO.fullmatch(cells[len(cells) // 2].as_py()):
        with contextlib.suppress(pa.ArrowInvalid):  # One odd cell sends them all the slower way.
            is_long = pc.binary_length(cells).to_numpy() == len("1990-01-31")
            days = cells.filter(is_long).cast(pa.date32()).view(pa.int32()).to_numpy()
            values.view(np.int64)[is_long] = days
    is_iso = (values >= np.datetime64("1000-01-01")) & (values < np.datetime64("3000-01-01"))
    values[~is_iso], others = np.datetime64("NaT", "D"), np.flatnonzero(~is_iso)
    if len(others) < 100:
        others = others[[looks_like_date(cell) for cell in cells.take(others).to_pylist()]]
    if not len(others):
        return Dates(values, True, [])

    parts, notes = _parts(pc.utf8_lower(cells.take(others))), []
    if (has_era := parts["era"] >= 0).any():
        parts["year"] = np.where(has_era, parts["era"] + parts["year"], parts["year"])
        notes.append("Converted the years of eras to the Western calendar.")
    if (is_short := (parts["year"] >= 0) & (parts["year"] < 100)).any():
        latest = datetime.date.today().year
        parts["year"] = np.where(is_short, latest - (latest - parts["year"]) % 100, parts["year"])
        notes.append(f"Read two-digit years as {latest - 99} to {latest}.")
    if (is_numeric := parts["first"] >= 0).any():
        first, second, year = (parts[part][is_numeric] for part in ("first", "second", "year"))
        if dayfirst is None:
            dayfirst = _is_day_first(first, second, year, cells.take(others[is_numeric]), name)
            notes.append(f"Read dates with the {'day' if dayfirst else 'month'} first.")
        parts["day"][is_numeric], parts["month"][is_numeric] = (
            (first, second) if dayfirst else (second, first)
        )

    month = np.where(parts["quarter"] >= 0, 3 * parts["quarter"], parts["month"])
    found = _assembled(parts["year"], month, np.where(parts["day"] < 0, 1, parts["day"]))
    for index in others[np.isnat(found) & (parts["year"] >= 0)]:
        raise InputError(f"{name} has the impossible date {cells[index].as_py()!r}. Correct it.")
    if (is_serial := parts["serial"] >= 0).any():
        found[is_serial] = np.datetime64("1899-12-30") + parts["serial"][is_serial].astype("timedelta64[D]")
        notes.append("Read dates as Excel serial numbers, counted from 1900.")
    values[others] = found
    return Dates(values, bool(is_iso.any() or is_serial.any() or (parts["day"] >= 0).any()), notes)


def _parts(cells: pa.Array) -> dict[str, np.ndarray]:
    """Return the numbers in each cell, with −1 for those that its form lacks."""
    parts = {part: np.full(len(cells), -1) for part in _PARTS}
    left = np.arange(len(cells))
    for form in _FORMS:
        pattern, rest = _AROUND.format(form), cells.take(left)
        is_match = pc.match_substring_regex(rest, pattern).to_numpy(zero_copy_only=False)
        if is_match.any():
            groups = pc.extract_regex(rest.filter(is_match), pattern)
            for field, texts in zip(groups.type, groups.flatten(), strict=True):
                distinct = texts.dictionary_encode()
                numbers = np.array([_number(field.name, text) for text in distinct.dictionary.to_pylist()])
                parts.get(field.name, parts["month"])[left[is_match]] = numbers[distinct.indices.to_numpy()]
            left = left[~is_match]
        if not len(left):
            break
    return parts


def _number(part: str, text: str) -> int:
    if part == "name":
        return next(month for month, names in enumerate(_MONTH_NAMES, 1) if re.fullmatch(names, text))
    if part == "era":
        return next(year for names, year in _ERAS.items() if re.fullmatch(names, text))
    if text == "元":
        return 1
    return int(text.ljust(2, "0") if part == "fraction" else text or -1)  # A spreadsheet's 1990.1 is October.


def _assembled(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    is_possible = (year >= 0) & (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(is_possible, dates, np.datetime64("NaT", "D"))


def _is_day_first(
    first: np.ndarray, second: np.ndarray, year: np.ndarray, cells: pa.Array, name: str
) -> bool:
    if first.max() > 12 and second.max() > 12:
        raise InputError(
            f"{name} has dates with the day first, such as {cells[first.argmax()].as_py()!r}, and with the "
            f"month first, such as {cells[second.argmax()].as_py()!r}. Write them one way."
        )
    if max(first.max(), second.max()) > 12 or (first == second).all():
        return bool(first.max() > 12)

    # Over several years, the wrong reading of 01/02, 01/03, ... crowds each year's rows into January.
    gaps = [
        pd.Series(np.unique(_assembled(year, month, day))).diff().max()
        for month, day in ((second, first), (first, second))
    ]
    if min(gaps) < pd.Timedelta(days=100) and max(gaps) > pd.Timedelta(days=300):
        return bool(gaps[0] < gaps[1])
    raise InputError(
        f"In {name}, {cells[int((first != second).argmax())].as_py()!r} could have the day or the month "
        "first. Say which with dayfirst=True or False (--dayfirst or --no-dayfirst)."
    )
