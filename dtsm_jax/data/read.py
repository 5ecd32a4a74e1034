"""`read_yields`: from files as people get them to a clean panel."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from dtsm_jax.data import curves, periods
from dtsm_jax.data.conventions import Convention
from dtsm_jax.data.joining import Named, join
from dtsm_jax.data.maturities import Maturity, describe, label, to_months_list
from dtsm_jax.data.panel import FREQUENCIES, PERIOD_CODES, Doubt, YieldPanel, period_ends, require_maturities
from dtsm_jax.data.periods import Date
from dtsm_jax.data.quotes import Quotes, read_quotes
from dtsm_jax.data.request import KINDS, MATURITY_UNITS, Request, missing_marks, named_columns
from dtsm_jax.data.tables import sources
from dtsm_jax.data.units import TO_PERCENT, scale_fault, slipped_point
from dtsm_jax.support.checks import one_of
from dtsm_jax.support.errors import InputError


def read_yields(
    source: sources.Source | YieldPanel,
    maturities: Maturity | Iterable[Maturity] | None = None,
    start: Date | None = None,
    end: Date | None = None,
    frequency: str | None = None,
    *,
    aggregate: str = "last",
    units: str | None = None,
    kind: str | None = None,
    compounding: str | None = None,
    maturity_unit: str | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    columns: Mapping[str, Maturity] | str | None = None,
    missing: float | str | Iterable[float | str] | None = None,
) -> YieldPanel:
    """Return zero-coupon yields, continuously compounded and in percent, from a table in almost any form.

    The panel's `notes` say what was inferred or converted, and its `doubts` what could move a yield by more
    than 5 basis points. The arguments from `units` on overrule that.

    Args:
        source: A path, a list of paths, a folder, a DataFrame, or a panel to cut down.
        maturities: Such as [12, 24, "5y"]. A bare number is in months. By default, all in the source.
        start: The first date, such as "1990-01".
        end: The last date, such as "2007-12".
        frequency: "monthly", "quarterly" or "daily". By default monthly, unless the source is quarterly.
        aggregate: Whether a period takes its "last" row or the "mean" of its rows.
        units: "percent", "decimal" or "bp".
        kind: "zero" for zero-coupon yields, "par" for yields of coupon bonds, which are bootstrapped, or
            "discount" for discount factors.
        compounding: "continuous", "annual", "semiannual" or "quarterly". For par yields, that of the coupons.
        maturity_unit: Whether bare numbers in the header are "months", "years" or "days".
        dayfirst: Whether 01/02/1990 is the first of February.
        sheet: The one sheet of a workbook to read.
        columns: The only columns to read, with their maturities, such as {"short": "3m", "long": "10y"}. A
            name alone is the column of values, in a long table or in files of one maturity each.
        missing: More values that mean missing, such as [0, "closed"]. With it, no other zero is dropped.
    """
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst must be True or False, not {dayfirst!r}.")
    by_name, value_column = named_columns(columns)
    request = Request(
        maturities=None if maturities is None else sorted(to_months_list(maturities)),
        window=periods.window(start, end),
        units=_optional("units", units, TO_PERCENT),
        kind=_optional("kind", kind, KINDS) or ("zero" if _own_unit(source) else None),
        compounding=_optional("compounding", compounding, curves.COMPOUNDINGS),
        maturity_unit=_optional("maturity_unit", maturity_unit, MATURITY_UNITS) or _own_unit(source),
        dayfirst=dayfirst,
        sheet=sheet,
        columns=by_name,
        value_column=value_column,
        missing=missing_marks(() if missing is None and _own_unit(source) else missing),
    )
    frequency, aggregate = (
        _optional("frequency", frequency, FREQUENCIES),
        one_of("aggregate", aggregate, periods.AGGREGATES),
    )
    if not isinstance(source, YieldPanel):
        notes: list[str] = []
        listed = sources.listed(source)
        names = list(dict.fromkeys(map(sources.source_name, listed)))
        name = ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
        return _assemble(name, read_quotes(listed, request, notes), request, frequency, aggregate, notes)

    if units or kind or compounding or columns is not None or missing is not None:
        raise InputError(
            "A panel is already converted. Pass units, kind, compounding, columns and missing when you read "
            "the file."
        )
    quotes = Quotes(
        source.source or "the panel",
        source.to_frame(),
        source.frequency,
        Convention("zero", "continuous"),
        "percent",
    )
    panel = _assemble(
        source.source, [quotes], request, frequency or source.frequency, aggregate, list(source.notes)
    )
    panel.is_unfinished |= source.is_unfinished and panel.dates[-1] >= source.dates[-1]
    return panel


def _optional(name: str, value: object, choices: Collection[str]) -> str | None:
    return None if value is None else one_of(name, value, choices)


def _own_unit(source: object) -> str | None:
    """Return "months" for a frame from `YieldPanel.to_frame`."""
    if not isinstance(source, pd.DataFrame):
        return None
    is_own = (source.index.name, source.columns.name) == ("date", "maturity")
    return "months" if is_own and source.attrs.get("maturity_unit") == "months" else None


def _assemble(
    name: str, found: list[Quotes], request: Request, frequency: str | None, aggregate: str, notes: list[str]
) -> YieldPanel:
    coarsest = max((each.spacing for each in found), key=periods.SPACINGS.__getitem__)
    frequency = frequency or ("quarterly" if coarsest == "quarterly" else "monthly")
    if coarsest in PERIOD_CODES and periods.SPACINGS[coarsest] > periods.SPACINGS[frequency]:
        raise InputError(
            f"{name} has {coarsest} rows, which cannot be made {frequency}. Use frequency={coarsest!r}."
        )
    wanted = _wanted_maturities(found, request, notes)

    groups: dict[tuple[Convention, str], list[Quotes]] = {}
    for quotes in found:
        groups.setdefault((quotes.convention, quotes.spacing), []).append(quotes)
    parts, unfinished = [], {}
    for (convention, spacing), group in groups.items():
        where = group[0].name if len(group) == 1 else name
        frame = _joined(group, request, wanted, notes)
        if len(frame):
            last = _last_known_day(group, frame.index[-1], request)
            raw, (frame, period_notes) = frame, periods.to_periods(frame, spacing, frequency, aggregate)
            notes += period_notes
            quoted, used = (_used(each, convention, wanted) for each in (raw, frame))
            is_computed = all(each.is_computed for each in group)
            notes += _check_scale(quoted, quoted if aggregate == "mean" else used, where, is_computed)
            parts.append(Named(where, _to_zero_coupon(frame, convention, wanted, notes)))
            if last is not None and periods.is_unfinished(last, spacing, frequency):
                unfinished[frame.index[-1]] = last

    frame = _filled(join(parts)[0].reindex(columns=wanted)) if parts else pd.DataFrame()
    if frame.empty:
        first, last = (
            min(each.frame.index.min() for each in found),
            max(each.frame.index.max() for each in found),
        )
        raise InputError(
            f"{name} has no yields at these dates and maturities. Its rows run from {first:%Y-%m-%d} to "
            f"{last:%Y-%m-%d}. Check start, end and maturities."
        )
    if request.maturities is None and (is_empty := np.isnan(frame.to_numpy()).all(axis=0)).any():
        notes.append(f"Left out {describe(list(frame.columns[is_empty]))}, with no yields at these dates.")
        frame = frame.loc[:, ~is_empty]
    if last := unfinished.get(frame.index[-1]):
        notes.append(
            f"The last {frequency.removesuffix('ly')} is incomplete: the data end on {last:%Y-%m-%d}."
        )
    panel = YieldPanel(frame, frequency, name, is_unfinished=last is not None)
    panel.notes = tuple(dict.fromkeys([*notes, *panel.gap_notes()]))
    return panel


def _wanted_maturities(found: list[Quotes], request: Request, notes: list[str]) -> list[float]:
    """Return the maturities to keep. A par curve also gives those between its quotes."""
    quoted = sorted({months for each in found for months in each.frame.columns})
    if request.maturities is None:
        return quoted
    par = [months for each in found if each.convention.kind == "par" for months in each.frame.columns]
    between = [
        each for each in request.maturities if par and min(par) < each < max(par) and each not in quoted
    ]
    require_maturities([each for each in request.maturities if each not in between], quoted)
    if between:
        notes.append(
            Doubt(f"Interpolated {describe(between)}, which the source does not quote, on the par curve.")
        )
    return request.maturities


def _joined(group: list[Quotes], request: Request, wanted: list[float], notes: list[str]) -> pd.DataFrame:
    """Return the wanted rows and columns of tables of one convention and spacing, without empty rows."""
    parts = []
    for quotes in group:
        frame = _rows(quotes.frame, request.window.holds(quotes.frame.index.to_numpy(), quotes.spacing))
        if quotes.spacing in PERIOD_CODES:
            frame = frame.set_axis(period_ends(frame.index, quotes.spacing))
        is_needed = frame.columns.isin(wanted) | (quotes.convention.kind == "par")
        parts.append(Named(quotes.name, frame if is_needed.all() else frame.loc[:, is_needed]))
    frame, join_notes = join(parts)
    notes += join_notes
    return _filled(frame)


def _rows(frame: pd.DataFrame, is_kept: np.ndarray) -> pd.DataFrame:
    return frame if is_kept.all() else frame.loc[is_kept]


def _filled(frame: pd.DataFrame) -> pd.DataFrame:
    return _rows(frame, ~np.isnan(frame.to_numpy()).all(axis=1))


def _used(frame: pd.DataFrame, convention: Convention, wanted: list[float]) -> pd.DataFrame:
    """Return the columns that bear on the result. Bills do not enter the bootstrap of other maturities."""
    is_used = [convention.kind != "par" or months >= 6 or months in wanted for months in frame.columns]
    return frame if all(is_used) else frame.loc[:, is_used]


def _check_scale(quoted: pd.DataFrame, used: pd.DataFrame, name: str, is_computed: bool) -> list[str]:
    """Refuse a value on the wrong scale in the rows that are used. Return notes on lesser doubts."""
    anywhere = scale_fault(quoted, name)
    fault = anywhere and scale_fault(used, name)
    if spike := slipped_point(used, name, 100):
        fault = f"{spike} Correct the value, or choose dates or maturities that avoid it."
    if fault and not is_computed:
        raise InputError(fault)
    if doubt := fault or anywhere:
        first = doubt.partition(". ")[0]
        return [Doubt(f"{first}. The curve is erratic there.") if fault else f"{first}, between period ends."]
    dip = slipped_point(used, name, 0.01)
    return [Doubt(f"{dip} Check that it is not a decimal.")] if dip else []


def _last_known_day(group: list[Quotes], last_row: pd.Timestamp, request: Request) -> pd.Timestamp | None:
    """Return the day up to which the source covers its last wanted period, or None if it covers all of it."""
    dates, day = np.concatenate([each.frame.index.to_numpy() for each in group]), last_row.to_datetime64()
    spacing = group[0].spacing
    if spacing in PERIOD_CODES:
        # Among rows at period ends, a last one in mid-period is the latest quote so far.
        recent = pd.DatetimeIndex(np.unique(dates[dates <= day])[-4:])
        is_early = (period_ends(recent, spacing) - recent).days > 6
        return recent[-1] if len(recent) > 1 and is_early[-1] and not is_early[:-1].any() else last_row
    # An empty row a few days on is a holiday. It shows that nothing more will come.
    later = dates[(dates >= day) & (dates <= day + np.timedelta64(7, "D"))]
    return pd.Timestamp(min(later.max(), request.window.end)) if len(later) else None


def _to_zero_coupon(
    frame: pd.DataFrame, convention: Convention, wanted: list[float], notes: list[str]
) -> pd.DataFrame:
    if convention.compounding != "continuous":
        for row, column in np.argwhere(frame.to_numpy() <= -50)[:1]:
            raise InputError(
                f"The {label(frame.columns[column])} yield for {frame.index[row]:%Y-%m-%d} is "
                f"{frame.iat[row, column]:g}%. Correct it, or check the units."
            )
    if convention.kind == "par":
        notes.append(
            f"Bootstrapped zero-coupon yields from the par yields at {describe(list(frame.columns))}."
        )
        if (np.diff([0, *frame.columns]) > np.maximum(36, 0.7 * frame.columns.to_numpy())).any():
            notes.append(
                Doubt("The maturities are far apart, so the bootstrap is rough. Add more if you can.")
            )
        return curves.bootstrap(frame, wanted, convention.compounding)
    if convention.compounding != "continuous":
        notes.append(f"Converted {convention.compounding} compounding to continuous.")
    return pd.DataFrame(
        curves.to_continuous(frame.to_numpy(), convention.compounding), frame.index, frame.columns
    )
