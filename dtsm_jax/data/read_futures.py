"""Read a strip of futures, or build a stand-in for one."""

import itertools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dtsm_jax.data import periods, units
from dtsm_jax.data.futures import LAST_CONTRACT, LONGEST_GAP, FuturesPanel, contract_numbers, match_label
from dtsm_jax.data.joining import Named, join
from dtsm_jax.data.periods import Date
from dtsm_jax.data.read import read_yields
from dtsm_jax.data.serial_months import refuse_serial_months
from dtsm_jax.data.tables import sources
from dtsm_jax.data.tables.layout import Table, find_table
from dtsm_jax.support.checks import one_of, whole_number
from dtsm_jax.support.errors import InputError

_PRODUCTS = {"ed": "Eurodollar", "er": "Euribor"} | dict.fromkeys(("sfr", "sofr", "sr3", "sra"), "SOFR")
_CLOSING = re.compile(r"settle|last|close", re.IGNORECASE)
_ANY_MONTH = re.compile(r"c\d")
_HIGHEST_RATE = 30


def read_futures(
    source: sources.Source,
    contracts: int | Iterable[int] | None = None,
    start: Date | None = None,
    end: Date | None = None,
    *,
    kind: str | None = None,
    units: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
) -> FuturesPanel:
    """Return daily futures rates from a table of rates or prices, in any form that `read_yields` takes.

    Args:
        source: Columns name places in the strip, like ED1, SFR1, SRAcm1 or 1, and count only quarterly
            contracts. Any rate may be missing.
        contracts: Which to keep. By default all.
        kind: "eurodollar" or "sofr". By default the labels say, and bare numbers mean "eurodollar".
        units: "price" (100 less the rate), "percent", "decimal" or "bp". By default they are inferred.
    """
    wanted, chosen = periods.window(start, end), None if contracts is None else contract_numbers(contracts)
    tables = [
        find_table(grid, lambda text: match_label(text) is not None, dayfirst)
        for one in sources.listed(source)
        for grid in sources.read_grids(one, sheet)
    ]
    name, notes = ", ".join(dict.fromkeys(table.name for table in tables[:3])), list[str]()
    labels = [_labels(table, notes) for table in tables]
    products = {_PRODUCTS[match[1]] for each in labels for match in each.values() if match[1] in _PRODUCTS}
    if len(products) > 1:
        raise InputError(f"{name} mixes {' and '.join(sorted(products))} contracts. Read one kind at a time.")
    if isinstance(source, pd.DataFrame) and "kind" in source.attrs:  # It came from a panel.
        kind = kind or source.attrs["kind"]
    if kind is None and not products:
        notes.append(
            "Took contract 1 to be for the quarter after the next expiry. For SOFR, say kind='sofr'."
        )

    frame, join_notes = join([_quotes(*each, wanted, chosen) for each in zip(tables, labels, strict=True)])
    frame = _trading_days(
        frame.rename(columns=lambda key: int(key.split()[1])).sort_index(axis=1), name, notes
    )
    rates = _in_percent(frame, units, " ".join(table.context for table in tables), name, notes)
    _refuse_wild_values(rates)
    if n_missing := int(rates.isna().to_numpy().sum()):
        notes.append(f"{n_missing:,} rates are missing. Nothing is filled in.")
    kind = kind or ("sofr" if "SOFR" in products else "eurodollar")
    if kind != "forward":
        refuse_serial_months(rates, name)
    panel = FuturesPanel(rates, kind, name, dict.fromkeys([*notes, *join_notes]))
    return panel if chosen is None else panel.select(chosen)


def forward_strip(
    source: sources.Source,
    start: Date | None = None,
    end: Date | None = None,
    n_contracts: int = 16,
    **options: Any,
) -> FuturesPanel:
    """Return a stand-in for futures: daily three-month forward rates from a table of Svensson parameters.

    Rate i runs from 3i − 1.5 to 3i + 1.5 months, as a contract does in mid-quarter. `options` go to
    `read_yields`.
    """
    months = 1.5 + 3 * np.arange(whole_number("n_contracts", n_contracts, 1, LAST_CONTRACT) + 1)
    curve = read_yields(source, months, start, end, "daily", **options)
    forwards = pd.DataFrame(
        np.diff(curve.to_frame().to_numpy() * months) / 3, curve.dates, range(1, len(months))
    )
    note = "These are forward rates from a smooth curve: a stand-in for futures, with no rolls."
    return FuturesPanel(forwards, "forward", f"A stand-in from {curve.source}", [note])


def _labels(table: Table, notes: list[str]) -> dict[int, re.Match]:
    """Return the label of each column to read. Of several under one contract, that is the closing quote."""
    row = max(table.header[::-1], key=lambda cells: sum(match_label(cell) is not None for cell in cells))
    spread: list[str] = list(itertools.accumulate(row, lambda before, cell: cell or before))
    fields = [bool(_CLOSING.search(" ".join(column))) for column in table.header[-2:].T]
    labels = {
        place: match
        for place, cell in enumerate(spread)
        if (match := match_label(cell))
        and (fields[place] if any(fields) and spread.count(cell) > 1 else row[place])
        # Federal funds futures are monthly, and do not belong in the strip.
        if match[1] != "ff" and int(match[2]) <= LAST_CONTRACT
    }
    if not labels:
        raise InputError(
            f"{table.name} has no column of futures. Name them by their place, like ED1, SFR1 or 1."
        )
    if len(labels) > 2 and all(not match[1] and int(match[2]) % 3 == 0 for match in labels.values()):
        raise InputError(
            f"The columns of {table.name} look like maturities. For yields, use read_yields. For futures, "
            "name them like ED3."
        )
    names = [" ".join(filter(None, column)) for column in table.header[-2:].T]
    if others := [repr(name[:40]) for place, name in enumerate(names) if name and place not in labels]:
        notes.append(f"Left out these columns: {', '.join(others[:8])}{' and more' * (len(others) > 8)}.")
    if any(match[1] in _PRODUCTS and _ANY_MONTH.search(match[0]) for match in labels.values()):
        notes.append(
            "Took the contracts to be quarterly, though labels like SRAc1 may count serial months too. If "
            "they do, use the quarterly series, like SRAcm1."
        )
    notes += table.notes
    return labels


def _quotes(
    table: Table, labels: dict[int, re.Match], wanted: periods.Window, chosen: list[int] | None
) -> Named:
    """Return a table's quotes under names like "contract 4". If it has none of those chosen, return all."""
    labels = {place: match for place, match in labels.items() if int(match[2]) in (chosen or ())} or labels
    numbers, is_wanted = table.numbers(list(labels)), wanted.holds(table.dates, "daily")
    for row, column in np.argwhere(numbers.is_text & is_wanted[:, None]):
        raise InputError(
            f"In {table.name}, {list(labels.values())[column][0].upper()} has text for {table.dates[row]}. "
            "Write a number or NA."
        )
    dates = pd.DatetimeIndex(table.dates.astype("datetime64[us]"))
    frame = pd.DataFrame(numbers.values, dates, [f"contract {match[2]}" for match in labels.values()])
    return Named(table.name, frame[is_wanted])


def _trading_days(frame: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    """Return the weekdays that have a quote. The model takes one step for each."""
    frame = frame.dropna(how="all").dropna(how="all", axis=1)
    if (is_weekend := frame.index.day_of_week > 4).any():
        notes.append(f"Left out {is_weekend.sum():,} Saturdays and Sundays.")
    frame = frame[~is_weekend]
    if len(frame) < 2 or periods.spacing_of(frame.index.to_numpy(), True, name) != "daily":
        raise InputError(f"{name} has no daily futures rates at these dates. Check the file, start and end.")
    if len(after := frame.index[1:][np.diff(frame.index) > LONGEST_GAP]):
        notes.append(
            f"There is a gap of over a week before {after[0]:%Y-%m-%d}, and {len(after) - 1} more. The "
            "model takes the weekdays in each to be trading days with missing rates."
        )
    return frame


def _in_percent(
    frame: pd.DataFrame, given: str | None, titles: str, name: str, notes: list[str]
) -> pd.DataFrame:
    chosen = given
    if chosen is None:
        # Basis points can have the level of prices, but they move a hundred times as far.
        is_price = (
            70 < np.nanmedian(frame) < 102
            and not frame.diff().abs().quantile(0.5, interpolation="lower").min() > 0.3
        )
        stated = units.stated_units(titles)
        chosen = "price" if is_price and stated != "bp" else stated or units.evident_units(frame)
        if chosen is None:
            raise InputError(
                f"The units of {name} are unclear. Say units='price', 'percent', 'decimal' or 'bp'."
            )
        notes.append(
            f"The {'titles say' if chosen == stated else 'levels show'} that these are "
            f"{units.IN_WORDS.get(chosen, 'prices, so each rate is 100 less the price')}."
        )
    is_price = one_of("units", chosen, ("price", *units.TO_PERCENT)) == "price"
    rates = (100 - frame if is_price else frame * units.TO_PERCENT[chosen]).round(12)
    for contract, level in rates.median().loc[lambda levels: levels.abs() > _HIGHEST_RATE].items():
        raise InputError(
            f"Read with units={chosen!r}, contract {contract} is typically at a rate of {level:.0f}%. Check "
            "the units, which must be the same for all contracts."
        )
    return rates


def _refuse_wild_values(rates: pd.DataFrame) -> None:
    """Find a price among rates, a zero that stands for a blank, and a contract in other units."""
    for contract, column in rates.items():
        seen = column.dropna()
        moves = seen.diff().abs()
        for date in seen.index[(moves > 5) | ((moves > 0.3) & (seen * seen.shift() == 0))]:
            raise InputError(
                f"Contract {contract} jumps to a rate of {seen[date]:g}% on {date:%Y-%m-%d}. Check that "
                "value and the one before. A missing value must be blank or NA, not zero."
            )
    highest = rates.abs().max()
    for contract in highest.index[(50 * highest < highest.median()) & (highest.median() > 1)]:
        raise InputError(
            f"Contract {contract} never exceeds {highest[contract]:g}%. Put all in the same units."
        )
