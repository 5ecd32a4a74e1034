"""Which columns of a table hold yields, at which maturities, and whose series they are."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dtsm_jax.data import publishers
from dtsm_jax.data.labels import Label, from_days, other_quantity, read_label, rounded
from dtsm_jax.data.maturities import LONGEST, label
from dtsm_jax.data.panel import Doubt
from dtsm_jax.data.publishers import Publisher
from dtsm_jax.data.request import Request, plain_name
from dtsm_jax.data.tables.layout import NoTableError, Table
from dtsm_jax.support.errors import InputError

REAL = re.compile(
    r"(?<![a-z])(?:real|tips|linkers?)(?![a-z])|indexed|(?:index|inflation)[- _](?:link|prot)|물가"
)
DISCOUNT = re.compile(
    r"discount[ _-]?(?:factor|function)|(?:zero|discount)[\w -]{0,15}price|(?<![a-z])df(?![a-z])"
)
OTHER_MARKET = re.compile(
    r"swap|corporate|bank bill|libor|euribor|mortgage|deposit|commercial paper"
    r"|(?<![a-z])(?:ois|cds?|cp)(?![a-z])|회사채|통안|산금채|국민주택"
)
_FRACTION = re.compile(r"0[.,]\d")
_PAR = re.compile(r"(?<![a-z])par(?![a-z])")
_VALUE_NAMES = (r"yield|yld|ytm|rate", r"(?:obs_)?value", r"(?:px_)?last|close|price")
"""In a file of one maturity, the first of these to name a column is taken."""
_UNIT_WORDS = {"months": r"months|[(（]月|개월", "years": r"years|[(（][年년]", "days": r"days|[(（][天日일]"}


class Column(NamedTuple):
    """A series of yields, or of one Svensson parameter.

    Attributes:
        words: What the header says of this column alone, in lower case.
    """

    place: int
    title: str
    key: float | str
    publisher: Publisher | None
    words: str

    @property
    def is_real(self) -> bool:
        """Whether the bonds are indexed to inflation."""
        if self.publisher and (self.publisher.code or self.publisher.is_real):
            return self.publisher.is_real
        return bool(REAL.search(self.words))


def read_header(table: Table, request: Request) -> tuple[list[Column], list[str]]:
    """Return the columns that hold yields or Svensson parameters, and notes on how they were read."""
    rows = [[read_label(cell) for cell in row] for row in table.header]
    best = max(range(len(rows)), key=lambda index: (_worth(rows[index]), index))
    labels, titles = rows[best], [" ".join(cell.split())[:200] for cell in table.header[best]]
    words = _own_words(table, best)
    if any(each and each.is_bare and float(each.key or 0) >= 360 for each in labels):  # Days, such as 1,095.
        plain = [re.sub(r"^([1-9]\d?)[., ](\d{3})$", r"\1\2", title) for title in titles]
        labels = [read_label(title) for title in plain] if not any(map(_FRACTION.match, plain)) else labels
    if request.columns:
        return _as_requested(table, request, labels, words)
    _require_values(table, request)
    if not _worth(labels)[0] or (request.value_column and not table.value_name):
        if found := _of_one_maturity(table, request.value_column):
            return found
        if request.value_column:
            raise NoTableError(
                f"{table.name} is not a table of one maturity with the column {request.value_column!r}. Its "
                f"header is {quoted(titles, 12)}. Give each column its maturity, as in columns='long=10y'."
            )
        if not _worth(labels)[0]:
            raise _no_yields(table, table.header[-1], {})

    reasons = {
        place: each.holds if each else "" for place, each in enumerate(labels) if not (each and each.key)
    }
    columns = [
        Column(place, titles[place], each.key, each.publisher, words[place])
        for place, each in enumerate(labels)
        if each and each.key
    ]
    reasons |= _other_curves(columns)
    if not (columns := [each for each in columns if each.place not in reasons]):
        raise _no_yields(table, titles, reasons)

    notes = _left_out(table, reasons, labels, best)
    if bare := {each.place: each for each in columns if (cell := labels[each.place]) and cell.is_bare}:
        unit = request.maturity_unit or _stated_unit(table.corner[best], table.context)
        if unit is None:
            unit, note = _evident_unit(list(bare.values()), titles, table.name)
            notes.append(note)
        columns = [
            each._replace(key=_in_months(each.key, unit)) if each.place in bare else each for each in columns
        ]
        if overnight := {each.place: "a maturity of under a week" for each in columns if not each.key}:
            notes += _left_out(table, overnight, labels, best)
            if not (columns := [each for each in columns if each.key]):
                raise _no_yields(table, titles, overnight)
    for each in columns:
        if not isinstance(each.key, str) and not 0 < each.key <= LONGEST:
            raise InputError(
                f"In {table.name}, the column {each.title!r} is not a maturity of up to 100 years. If it "
                "is in days, say maturity_unit='days' (--maturity-unit days)."
            )
    return _with_publisher(table, columns), notes


def _require_values(table: Table, request: Request) -> None:
    """Refuse a long table whose values are not those asked for, or are not yields."""
    name = plain_name(table.value_name)
    if name and request.value_column not in (None, name):
        raise NoTableError(f"{table.name} has no column of numbers named {request.value_column!r}.")
    if not request.value_column and (holds := other_quantity(name)):
        raise NoTableError(
            f"The column {table.value_name!r} of {table.name} holds {holds}. Name the column of yields with "
            "columns= (--columns)."
        )


def titles_of(table: Table) -> str:
    """Return the names of the file and the sheet, and the text around the table, in lower case."""
    return f"{table.name}\n{table.context}".lower()


def own_context(table: Table, columns: Sequence[Column]) -> str:
    """Return the text around a table in lower case, without the headers of the columns that are left out."""
    context, places = table.context, [each.place for each in columns]
    if table.value_name:  # A long table's header also names the values that are not used.
        names = table.corner[0], table.value_name
        titles = [line for line in context.split("\n") if not all(name in line for name in names)]
        return "\n".join([*titles, *names]).lower()
    for row in table.header[-3:]:
        if row[places].any():
            context = context.replace(" ".join(filter(None, row)), " ".join(row[places]))
    return context.lower()


def _with_publisher(table: Table, columns: list[Column]) -> list[Column]:
    common = publishers.by_table([each.title for each in columns], titles_of(table))
    return [each._replace(publisher=each.publisher or common) for each in columns]


def _worth(labels: list[Label | None]) -> tuple[bool, bool, int, bool]:
    """Rank a row as the header: publishers' codes first, then the most distinct labels, then stated units."""
    known = [each for each in labels if each]
    count = len({(each.key, each.is_bare) for each in known if each.key})
    is_bare = all(each.is_bare for each in known)
    is_constant = is_bare and count == 1 and len(known) > 1
    return bool(known) and not is_constant, any(each.publisher for each in known), count, not is_bare


def _own_words(table: Table, best: int) -> list[str]:
    """Return each column's header, with the nearby rows that tell columns apart, such as groups' names."""
    rows = [table.header[best], np.full(table.header.shape[1], table.value_name, object)]
    for index in range(max(best - 8, 0), len(table.header)):
        row = table.header[index]
        filled = np.flatnonzero(row != "")
        is_full = len(filled) == len(row)
        is_near = 0 < best - index <= 2 and re.search(r"(?i)^\s*$|date", table.corner[index])
        if index != best and len(set(row[filled])) > 1 and (is_full or (is_near and filled[0] == 0)):
            rows.append(row[filled[np.searchsorted(filled, np.arange(len(row)), side="right") - 1]])
    return [" ".join(cells)[:1000].lower() for cells in zip(*rows, strict=True)]


def _other_curves(columns: list[Column]) -> dict[int, str]:
    """Return what the columns of another curve than the rest hold. Some column is always left."""
    reasons: dict[int, str] = {}

    def leave_out(found: dict[int, str]) -> None:
        if len(reasons | found) < len(columns):
            reasons.update(found | reasons)

    unknown = [each for each in columns if not each.publisher and not isinstance(each.key, str)]
    leave_out({each.place: holds for each in unknown if (holds := other_quantity(each.words))})
    leave_out({each.place: "real yields" for each in columns if each.is_real})
    leave_out({each.place: "rates of another market" for each in unknown if OTHER_MARKET.search(each.words)})
    for words, holds in ((DISCOUNT, "discount factors"), (_PAR, "par yields")):
        marked = {each.place: each.key for each in unknown if words.search(each.words)}
        others = {each.key for each in columns if each.place not in marked | reasons}
        if others & set(marked.values()):
            leave_out(dict.fromkeys(marked, f"{holds}, beside other yields"))
    return reasons


def _as_requested(
    table: Table, request: Request, labels: list[Label | None], words: list[str]
) -> tuple[list[Column], list[str]]:
    columns = {}
    for row in table.header:
        for place, cell in enumerate(row):
            if months := request.columns.get(plain_name(cell)):
                publisher = known.publisher if (known := labels[place]) and known.key else None
                columns[place] = Column(place, cell, months, publisher, words[place])
    file_name = plain_name(table.name)
    months = request.columns.get(file_name) or request.columns.get(file_name.rpartition(".")[0])
    if not columns and months and (sole := _value_place(table, None)) is not None:
        columns[sole] = Column(sole, table.name, months, None, "")
    if not columns:
        raise NoTableError(
            f"{table.name} has none of the columns {quoted(list(request.columns))}. Its header is "
            f"{quoted(list(table.header[-1]), 12)}."
        )
    note = ", ".join(f"{each.title!r} as {label(float(each.key))}" for each in list(columns.values())[:20])
    return _with_publisher(table, list(columns.values())), [f"Read {note}, as requested."]


def _of_one_maturity(table: Table, value_column: str | None) -> tuple[list[Column], list[str]] | None:
    """Return the one column of a table whose maturity is in its title, or its sheet's or file's name."""
    file, _, sheet = table.name.partition(", sheet ")
    for name in (sheet.strip("'"), re.sub(r"(\.[a-zA-Z]+)+$", "", file), table.context.partition("\n")[0]):
        found = read_label(name)
        if found and found.key and not found.is_bare and not isinstance(found.key, str):
            if (place := _value_place(table, value_column)) is None:
                return None
            title = table.header[-1, place]
            column = Column(place, title, found.key, found.publisher, f"{name}; {title}".lower())
            note = f"Took each maturity from the name or title of its table, and the yields from {title!r}."
            return _with_publisher(table, [column]), [note]
    return None


def _value_place(table: Table, value_column: str | None) -> int | None:
    names = [plain_name(name) for name in table.header[-1]]
    if value_column:
        return names.index(value_column) if value_column in names else None
    places = [place for place, name in enumerate(names) if name and not other_quantity(name)]
    for words in (*_VALUE_NAMES, "."):
        if found := [place for place in places if re.search(words, names[place])]:
            return found[0] if len(found) == 1 else None
    return None


def quoted(names: Sequence[str], most: int = 5) -> str:
    """Return some names for a message, each one whole."""
    shown = ", ".join(repr(name[:200]) for name in names[:most])
    return shown + f" and {len(names) - most} more" * (len(names) > most)


def _no_yields(table: Table, titles: Sequence[str], reasons: dict[int, str]) -> NoTableError:
    names = [title for title in titles if title]
    holds = " and ".join(dict.fromkeys(filter(None, reasons.values())))
    example = names[-1][:200] if names else "long"
    return NoTableError(
        f"{table.name} has no column of yields: its header is {quoted(names, 12) or 'empty'}"
        f"{f', which names {holds}' * bool(holds)}. Name the columns by maturity, like 3m or 10y, or say "
        f"which is which, as in columns={{{example!r}: '10y'}} (--columns \"{example}=10y\")."
    )


def _left_out(table: Table, reasons: dict[int, str], labels: list[Label | None], row: int) -> list[str]:
    """Name the other columns. Numbers under no header at all mean that the cells are out of line."""
    unnamed = [place for place in reasons if not table.header[row:, place].any()]
    if unnamed and (filled := np.isfinite(table.numbers(unnamed).values)).any():
        raise InputError(
            f"In {table.name}, the row for {table.dates[filled.any(axis=1).argmax()]} has a number under no "
            "header. Name that column, or look for a stray separator or an unquoted decimal comma."
        )
    groups: dict[str, list[str]] = {}
    for place, holds in reasons.items():
        cell = table.header[row, place]
        if holds or (cell and not labels[place] and not re.search(r"(?i)period|date|year$|month$", cell)):
            groups.setdefault(holds, []).append(cell)
    return [
        f"Left out {holds or 'columns that name no nominal yield'}: {quoted(names)}."
        for holds, names in groups.items()
    ]


def _in_months(number: float | str, unit: str) -> float:
    return (
        from_days(float(number))
        if unit == "days"
        else rounded(float(number) * (12 if unit == "years" else 1))
    )


def _stated_unit(corner: str, context: str) -> str | None:
    for text, before in (
        (corner, r"(?:(?<![a-z])|(?=[(（]))"),
        (context, r"(?:maturit\w+|tenors?|terms?)\b[^.\n\d]{0,20}?\b"),
    ):
        stated = [
            unit for unit, words in _UNIT_WORDS.items() if re.search(f"{before}(?:{words})", text.lower())
        ]
        if len(stated) == 1:
            return stated[0]
    return None


def _evident_unit(bare: list[Column], titles: list[str], name: str) -> tuple[str, str]:
    """Return the unit of bare maturities, and a note."""
    numbers = sorted(float(each.key) for each in bare)
    long = [number for number in numbers if number > 12]
    has_months = any(re.fullmatch(r"m_?\d+", title.lower()) for title in titles)
    could_be_days = numbers[-1] >= 28 and all(
        each in (1, 7, 14, 21) or _is_months_in_days(each) for each in numbers
    )
    is_trading_days = 252 in numbers and all(each == 1 or each % 21 == 0 for each in numbers)
    if has_months and all(each.title.lower().startswith("y") for each in bare):
        unit, could_be_days = "years", False
    elif is_trading_days:
        raise InputError(
            f"In {name}, the maturities {numbers[0]:g} to {numbers[-1]:g} look like trading days. Say what "
            "they are in months, as in columns={'252': '1y'} (--columns 252=1y)."
        )
    elif (
        could_be_days
        and numbers[-1] > 50
        and (numbers[-1] > 600 or 90 in long or any(each % 30 for each in long))
    ):
        unit = "days"
    elif numbers[-1] > 50 or (long and all(number % 3 == 0 for number in long) and {24, 36, 48} & set(long)):
        unit = "months"
    elif numbers[0] < 1:
        unit = "years"
    else:
        raise InputError(
            f"In {name}, the maturities {numbers[0]:g} to {numbers[-1]:g} could be years or months. Say "
            "which with maturity_unit='years', 'months' or 'days' (--maturity-unit)."
        )
    if could_be_days and all(each % 30 == 0 for each in long) and numbers[-1] <= LONGEST:
        other = "months" if unit == "days" else "days"
        return unit, Doubt(
            f"Read the bare maturities as {unit}. If they are {other}, say maturity_unit={other!r} "
            f"(--maturity-unit {other})."
        )
    return unit, f"Read the bare maturities as {unit}."


def _is_months_in_days(days: float) -> bool:
    return days >= 28 and (from_days(days) % 1 == 0 or days % 28 == 0)
