"""The yields in some sources as they are quoted: by their own dates and conventions, but in percent."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dtsm_jax.data import conventions, curves, periods, units, zeros
from dtsm_jax.data.conventions import Convention, Reading
from dtsm_jax.data.headers import OTHER_MARKET, Column, own_context, quoted, read_header, titles_of
from dtsm_jax.data.joining import Named, join
from dtsm_jax.data.labels import is_label
from dtsm_jax.data.maturities import describe
from dtsm_jax.data.panel import Doubt
from dtsm_jax.data.request import Request, plain_name
from dtsm_jax.data.tables import sources
from dtsm_jax.data.tables.layout import NoTableError, Table, find_table
from dtsm_jax.support.errors import InputError

_SVENSSON_DEFAULT = [12 * years for years in range(1, 11)]
_MOST_DEFINITIONS = 200
_REAL = Doubt(
    "These are real yields, of bonds indexed to inflation. Rates and premia from them are real too."
)


@dataclasses.dataclass
class Quotes:
    """One table's yields, or its Svensson parameters. `units` is None while they are not known."""

    name: str
    frame: pd.DataFrame
    spacing: str
    convention: Convention
    units: str | None
    is_computed: bool = False
    reading: Reading | None = None
    """None for yields that come from discount factors."""


def read_quotes(source: sources.Source, request: Request, notes: list[str]) -> list[Quotes]:
    """Return the yields in every table of the sources, in percent, and add to `notes`."""
    tables = _of_one_curve(list(_tables(source, request, notes)), request, notes)
    found = [quotes for table, columns in tables for quotes in _quotes(table, columns, request, notes)]
    is_curve = [isinstance(each.frame.columns[0], str) for each in found]
    yields = [each for each, flag in zip(found, is_curve, strict=True) if not flag]
    if any(is_curve):
        yields += _from_parameters(
            [each for each, flag in zip(found, is_curve, strict=True) if flag], yields, request, notes
        )
    _to_percent(yields, request, notes)
    readings: dict[Reading, list[pd.DataFrame]] = {}
    for quotes in yields:
        if request.missing is None and not quotes.is_computed and quotes.reading:
            _drop_placeholders(quotes, request, notes)
        if quotes.reading:
            is_wanted = request.window.holds(quotes.frame.index.to_numpy(), quotes.spacing)
            frame = quotes.frame if is_wanted.all() else quotes.frame.loc[is_wanted]
            readings.setdefault(quotes.reading, []).append(frame)
    notes += [conventions.described(reading, frames) for reading, frames in readings.items()]
    return yields


def _tables(
    source: sources.Source, request: Request, notes: list[str]
) -> Iterator[tuple[Table, list[Column]]]:
    """Yield the tables of yields. A sheet or file with none is passed over, if its source has another."""

    def is_sought(text: str) -> bool:
        return plain_name(text) in request.columns if request.columns else is_label(text)

    unseen = dict(request.columns)
    for one in sources.listed(source):
        failures, n_tables = [], 0
        for grid in sources.read_grids(one, request.sheet):
            table = None
            try:
                table = find_table(grid, is_sought, request.dayfirst, request.value_column)
                columns, header_notes = read_header(table, request)
                _require_numbers(table, columns, request)
                is_vouched = request.kind or request.columns or columns[0].publisher
                if not is_vouched and (other := conventions.other_curve(table, own_context(table, columns))):
                    raise NoTableError(
                        f"{grid.name} is titled as {other} rates, not yields. If they are yields, say "
                        "kind='zero' (--kind zero)."
                    )
            except NoTableError as error:
                failures.append((grid.name, error, table is not None))
                continue
            n_tables += 1
            notes += [*table.notes, *header_notes]
            names = {
                plain_name(each)
                for each in (*table.header.ravel(), table.name, table.name.rpartition(".")[0])
            }
            unseen = {name: months for name, months in unseen.items() if name not in names}
            yield table, columns
        if not n_tables:  # A sheet with dates is the one that the user means.
            errors = [error for _, error, is_dated in failures if is_dated] or [each[1] for each in failures]
            raise InputError(" ".join(map(str, errors[:3])) or "The source is empty.")
        if failures:
            titles = [name.removeprefix(f"{sources.source_name(one)}, ") for name, *_ in failures]
            more = f" and {len(titles) - 5} more" * (len(titles) > 5)
            notes.append(f"Found no table of yields in {'; '.join(titles[:5])}{more}.")
    if unseen:
        raise InputError(f"The source has no column {quoted(list(unseen))}. Check columns (--columns).")


def _require_numbers(table: Table, columns: list[Column], request: Request) -> None:
    """Pass over a list of series' definitions, in which a bond's date stands among their codes."""
    if len(table.dates) < _MOST_DEFINITIONS:
        numbers = table.numbers([each.place for each in columns], request.missing or ())
        if numbers.is_text.all():
            raise NoTableError(
                f"{table.name} has only text under {quoted([each.title for each in columns])}."
            )


def _of_one_curve(
    tables: list[tuple[Table, list[Column]]], request: Request, notes: list[str]
) -> list[tuple[Table, list[Column]]]:
    """Pass over real yields beside nominal ones, and discount factors that repeat another table's yields."""

    def without(flags: list[bool], holds: str) -> list[tuple[Table, list[Column]]]:
        if names := [table.name for (table, _), flag in zip(tables, flags, strict=True) if flag]:
            notes.append(f"Left out the {holds} in {'; '.join(names[:5])}{' and others' * (len(names) > 5)}.")
        return [each for each, flag in zip(tables, flags, strict=True) if not flag]

    is_real = [conventions.is_real(table, columns, table.context.lower()) for table, columns in tables]
    if not all(is_real):
        tables = without(is_real, "real yields")
    real = [table.name for table, columns in tables if conventions.is_real(table, columns, titles_of(table))]
    if real:
        mixed = Doubt(f"{real[0]} is named as real yields, but is joined to nominal ones.")
        notes.append(_REAL if len(real) == len(tables) else mixed)
    kinds = [
        conventions.reading_of(table, columns[0], own_context(table, columns), request).convention.kind
        for table, columns in tables
    ]
    zero = [each for each, kind in zip(tables, kinds, strict=True) if kind == "zero"]

    def is_repeat(table: Table, columns: list[Column]) -> bool:
        keys = {each.key for each in columns}
        return any(
            keys <= {each.key for each in theirs} and np.isin(table.dates, other.dates).all()
            for other, theirs in zero
        )

    flags = [kind != "zero" and is_repeat(*each) for each, kind in zip(tables, kinds, strict=True)]
    return without(flags, "discount factors or par yields, which repeat the zero-coupon yields,")


def _quotes(table: Table, columns: list[Column], request: Request, notes: list[str]) -> Iterator[Quotes]:
    """Yield a table's yields, by convention, and then its parameters if they are needed."""
    if any(each.publisher and each.publisher.kind == "zero" for each in columns) and not request.columns:
        others = [each for each in columns if each.publisher and each.publisher.kind != "zero"]
        if others:
            columns = [each for each in columns if each not in others]
            notes.append(f"Left out {quoted([each.title for each in others], 3)}, beside zero-coupon yields.")
    tenors = {each.key for each in columns if not isinstance(each.key, str)}
    if tenors and tenors >= set(request.maturities or ()):
        columns = [each for each in columns if each.key in tenors]

    groups: dict[tuple, list[Column]] = {}
    title = own_context(table, columns)
    if not columns[0].publisher and (market := OTHER_MARKET.search(title)):
        notes.append(f"{table.name} mentions {market[0]!r}. Its rates may not be those of government bonds.")
    for column in columns:
        named = None if column.publisher else conventions.kind_in_header(column)
        groups.setdefault((isinstance(column.key, str), column.publisher, named), []).append(column)
    spacing = periods.spacing_of(table.dates, table.has_days, table.name)
    dates = pd.DatetimeIndex(table.dates.astype("datetime64[us]"))
    for (is_curve, publisher, _), group in groups.items():
        reading = conventions.reading_of(table, group[0], title, request)
        kind = reading.convention.kind
        notes += [Doubt(publisher.remark)] if publisher and publisher.remark else []
        numbers = table.numbers([each.place for each in group], request.missing or ())
        if numbers.is_text.any():
            is_needed = [
                is_curve or kind == "par" or each.key in (request.maturities or tenors) for each in group
            ]
            _refuse_text(
                table,
                group,
                numbers.is_text & is_needed & request.window.holds(table.dates, spacing)[:, None],
            )
        if numbers.has_decimal_commas:
            notes.append("Read commas as decimal marks.")
        frame = pd.DataFrame(numbers.values, dates, [each.key for each in group], copy=False)
        if kind == "discount":
            if is_curve:
                raise InputError(
                    f"{table.name} has Svensson parameters, not discount factors. Leave out kind."
                )
            frame = conventions.from_discount_factors(frame, table.name, notes)
            yield Quotes(table.name, frame, spacing, Convention("zero", "continuous"), "percent")
            continue
        if (reading.assumed or table.value_name) and not is_curve and not request.kind:
            conventions.require_no_prices(frame, table.name)
        stated = request.units or ("percent" if numbers.has_percent_signs else None)
        if stated is None and not is_curve:
            stated = _stated_units(table, frame, publisher.units if publisher else None, notes)
        yield Quotes(table.name, frame, spacing, reading.convention, stated, reading=reading)


def _drop_placeholders(quotes: Quotes, request: Request, notes: list[str]) -> None:
    if not (quotes.frame.to_numpy() == 0).any():
        return
    frame = quotes.frame.sort_index(kind="stable").sort_index(axis=1, kind="stable")
    is_missing = zeros.placeholders(frame)
    if is_missing.any():
        quotes.frame = frame.mask(is_missing)
    is_missing &= request.window.holds(frame.index.to_numpy(), quotes.spacing)[:, None]
    if is_missing.any():
        note = (
            f"Took {is_missing.sum():,} zeros at {describe(list(frame.columns[is_missing.any(axis=0)]))} as "
            "missing, since the yields around them are far from zero. missing='NA' (--missing NA) keeps them."
        )
        notes.append(Doubt(note) if quotes.reading and quotes.reading.assumed else note)


def _refuse_text(table: Table, columns: Sequence[Column], is_text: np.ndarray) -> None:
    for row, index in np.argwhere(is_text)[:1]:
        cell = table.cells([columns[index].place])[row].as_py()
        raise InputError(
            f"In {table.name}, the column {columns[index].title!r} has the text {cell[:40]!r} for "
            f"{table.dates[row]}. Write a number there, or NA if it is missing, or say "
            f"missing={cell[:40]!r} (--missing)."
        )


def _stated_units(table: Table, frame: pd.DataFrame, usual: str | None, notes: list[str]) -> str | None:
    """Return the units in the header, if the data agree. A spreadsheet shows 4.5% and stores 0.045."""
    written = units.stated_units(table.context)
    if (stated := written or usual) is None:
        return None
    evident = units.evident_units(frame.sort_index())
    if not written and usual == "decimal" and evident:
        return None  # People often rescale such a file and keep its header.
    if {stated, evident} in ({"percent", "decimal"}, {"bp", "decimal"}) or (stated, evident) == (
        "percent",
        "bp",
    ):
        raise InputError(
            f"The header of {table.name} points to {units.IN_WORDS[stated]}, but the numbers look like "
            f"{units.IN_WORDS[str(evident)]}. Say which with units={stated!r} or {evident!r} (--units)."
        )
    reason = "as the header says" if written else "the publisher's units"
    notes.append(f"Read the numbers as {units.IN_WORDS[stated]}, {reason}.")
    return stated


def _from_parameters(
    parts: list[Quotes], yields: list[Quotes], request: Request, notes: list[str]
) -> list[Quotes]:
    """Return the curve's yields at the wanted maturities that no table quotes."""
    quoted = {months for each in yields for months in each.frame.columns}
    months = [
        each for each in request.maturities or ([] if yields else _SVENSSON_DEFAULT) if each not in quoted
    ]
    if not months:
        return []
    name = parts[0].name
    frame = curves.svensson_yields(join([Named(each.name, each.frame) for each in parts])[0], months, name)
    notes.append(f"Computed {describe(months)} yields from Svensson parameters.")
    for beside in (each for each in yields if each.name == name):
        longest = (beside.frame.notna() * beside.frame.columns).max(axis=1).groupby(level=0).max()
        frame = frame.mask(longest.reindex(frame.index).to_numpy()[:, None] < np.array(months))
        return [dataclasses.replace(beside, frame=frame, is_computed=True)]
    return [dataclasses.replace(parts[0], frame=frame, is_computed=True)]


def _to_percent(found: list[Quotes], request: Request, notes: list[str]) -> None:
    """Infer the units that nothing states. A table in doubt follows the others, if they agree."""
    for quotes in found:
        if quotes.units is None and (evident := units.evident_units(quotes.frame.sort_index())):
            quotes.units = evident
            notes.append(f"The levels and moves show that the yields are in {units.IN_WORDS[evident]}.")
    known = {each.units for each in found} - {None}
    for quotes in found:
        if quotes.units is None and len(known) != 1:
            is_small = not np.nanmax(np.abs(quotes.frame.to_numpy())) > 1
            other, example = ("decimal", "decimals") if is_small else ("bp", "basis points")
            raise InputError(
                f"The yields in {quotes.name} could be in percent or in {example}. Say which with "
                f"units='percent' or {other!r} (--units)."
            )
        unit = str(quotes.units or next(iter(known)))
        if quotes.units is None:
            notes.append(Doubt(f"Took {quotes.name} to be in {units.IN_WORDS[unit]}, like the other tables."))
        elif (
            request.units
            and quotes.reading
            and (odd := units.check_requested(quotes.frame, unit, quotes.name))
        ):
            notes.append(Doubt(odd))
        if (scale := units.TO_PERCENT[unit]) != 1:
            quotes.frame = (quotes.frame * scale).round(12)
            notes.append(f"Converted {units.IN_WORDS[unit]} to percent.")
