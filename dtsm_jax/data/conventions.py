"""What a table's numbers mean, on whose word, and how much it matters if that word is wrong."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dtsm_jax.data import curves
from dtsm_jax.data.headers import DISCOUNT, REAL, Column
from dtsm_jax.data.panel import Doubt
from dtsm_jax.data.request import Request
from dtsm_jax.data.tables.layout import Table
from dtsm_jax.support.errors import InputError

MATERIAL = 0.05
"""An assumption that could move a yield by more than this many percentage points is a doubt."""

_COMPOUNDING_WORDS = {
    "continuous": r"continuous",
    "semiannual": r"semi-? ?annual|bond[- ]equivalent|coupon[- ]equivalent",
    "annual": r"(?<!semi)(?<!semi[- ])annual(?:ly)?[- ]compound|compounded annually|effective annual",
}
_KIND_WORDS = {
    "zero": r"zero[- ]coupon|\bspot\b|即期",
    "par": r"\bpar\b|constant[- ]maturit|\bcmt\b",
}
_OTHER_CURVES = {
    "inflation": r"inflation (?:spot )?curve|break-?even",
    "forward": r"forward (?:curve|rate)|远期",
    "term premium": r"term[ _-]?premi",
    "spread": r"spreads\b",
}
_SAYS_YIELDS = re.compile(
    r"yield(?! curve| spread)|(?<!inflation )spot|zero(?![- ]coupon (?:forward|inflation|term|yield curve))"
)


class Convention(NamedTuple):
    """What a quoted yield means."""

    kind: str
    compounding: str


class Reading(NamedTuple):
    """A convention and its grounds. `assumed` is "kind", "compounding", "publisher" or empty."""

    convention: Convention
    reason: str
    assumed: str = ""


def other_curve(table: Table, title: str) -> str | None:
    """Return what a table holds, if its titles or its name say that it is not yields."""
    own_name = table.name.lower().rpartition(", sheet ")[2]
    for holds, words in _OTHER_CURVES.items():
        if re.search(words, title) and not _SAYS_YIELDS.search(title):
            return holds
        named = r"forward|fwd" if holds == "forward" else words
        if re.search(named, own_name) and not re.search(r"spot|zero|yield", own_name):
            return holds
    return None


def is_real(table: Table, columns: Sequence[Column], titles: str) -> bool:
    """Return whether the columns, or these lower-case titles, name bonds that are indexed to inflation."""
    titles = re.sub(r"real[- _]?(?:time|data|world)|tips (?:on|for)", "", titles)
    is_titled = REAL.search(titles) and "nominal" not in titles
    has_others = any(
        REAL.search(cell.lower()) for cell in np.delete(table.header[-1], [each.place for each in columns])
    )
    is_coded = columns[0].publisher and columns[0].publisher.code
    return all(each.is_real for each in columns) or bool(is_titled and not has_others and not is_coded)


def kind_in_header(column: Column) -> str | None:
    """Return the kind that a column's own header names."""
    if DISCOUNT.search(column.words):
        return "discount"
    return next((kind for kind, words in _KIND_WORDS.items() if re.search(words, column.words)), None)


def reading_of(table: Table, column: Column, title: str, request: Request) -> Reading:
    """Return what the user says, else what the publisher does, else what the titles say."""
    publisher = column.publisher
    if publisher:
        kind, compounding = publisher.kind, publisher.compounding
        reason = (
            f"the convention of {publisher.name}" if publisher.source else f"as assumed for {publisher.name}"
        )
        assumed = "" if publisher.source else "publisher" if kind == "par" else "compounding"
    else:
        is_discount = (
            DISCOUNT.search(f"{table.name.lower()}\n{title}".replace("df", "")) and "yield" not in title
        )
        kind = "zero" if isinstance(column.key, str) else kind_in_header(column)
        if is_discount and not kind and not table.value_name:
            kind = "discount"
        kind = kind or next((each for each, words in _KIND_WORDS.items() if re.search(words, title)), None)
        named = [each for each, words in _COMPOUNDING_WORDS.items() if re.search(words, title)]
        compounding = named[0] if len(named) == 1 else ""
        assumed = "kind" if not kind else "compounding" if not compounding else ""
        reason = "by assumption" if assumed else "as the header says"
    if request.kind not in (None, kind):
        kind, compounding = request.kind, "" if publisher else compounding
    if request.kind or request.compounding:
        assumed = "kind" if assumed == "kind" and not request.kind else ""
        reason = "the compounding as requested and the rest by assumption" if assumed else "as requested"
    if kind == "discount":
        return Reading(
            Convention(kind, "continuous"), reason if request.kind or publisher else "as the header says"
        )
    compounding = request.compounding or compounding or ("semiannual" if kind == "par" else "continuous")
    if kind == "par" and compounding == "continuous":
        raise InputError(
            "Par yields need a coupon frequency. Pass compounding='semiannual' or 'annual' (--compounding)."
        )
    return Reading(Convention(kind or "zero", compounding), reason, assumed)


def described(reading: Reading, frames: Sequence[pd.DataFrame]) -> str:
    """Return the note on a reading of yields in percent. It is a doubt if another would move them much."""
    (kind, compounding), reason, assumed = reading
    note = (
        f"Read {'par' if kind == 'par' else 'zero-coupon'} yields with {compounding} compounding, {reason}."
    )
    if assumed == "publisher":
        return Doubt(
            f"{note} That convention is not confirmed. If they are zero-coupon yields, say kind='zero' "
            "(--kind zero). For other coupons, pass compounding (--compounding)."
        )
    if not assumed:
        return note
    frame = (
        frames[0]
        if len(frames) == 1
        else pd.concat(_distinct(each) for each in frames).groupby(level=0).first()
    )
    highest = np.nanmax(np.abs(frame.to_numpy()), initial=0)
    if assumed == "compounding":
        shift = curves.to_continuous(highest, compounding) - curves.to_continuous(highest, "annual")
        other, confirming = "compound annually (compounding='annual')", f"compounding={compounding!r}"
    else:
        shift = curves.coupon_effect(frame, compounding)
        other, confirming = "are yields of coupon bonds (kind='par', --kind par)", "kind='zero'"
    if shift <= MATERIAL:
        return f"{note} If they {other}, it makes little difference."
    return Doubt(
        f"{note} If they {other}, they are off by up to about {100 * shift:.0f} basis points. Pass "
        f"{confirming} to confirm this reading."
    )


def _distinct(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[:, ~frame.columns.duplicated()]


def from_discount_factors(frame: pd.DataFrame, name: str, notes: list[str]) -> pd.DataFrame:
    """Return the continuously compounded yields of the prices of 1, or of 100."""
    values, years = frame.to_numpy(), frame.columns.to_numpy(float) / 12
    known = values[np.isfinite(values)]
    prices = values / (100 if len(known) and np.median(known) > 20 else 1)
    prices = np.where(prices == 0, np.nan, prices)
    is_wrong = (prices < 0) | (prices > 1.5)
    for row, column in np.argwhere(is_wrong)[:1]:
        fault = (
            f"In {name}, {values[row, column]:g} on {frame.index[row]:%Y-%m-%d} cannot be a discount factor."
        )
        if is_wrong.sum() > 0.02 * len(known):
            raise InputError(f"{fault} If the numbers are yields, say kind='zero' or 'par' (--kind).")
        notes.append(Doubt(f"{fault} Took all such values, {is_wrong.sum()} in all, as missing."))
        prices[is_wrong] = np.nan
    notes.append("Converted discount factors to zero-coupon yields with continuous compounding.")
    digits = next(
        (n for n in range(2, 6) if np.allclose(prices, prices.round(n), 0, 1e-12, equal_nan=True)), 16
    )
    if (error := np.nanmax(50 * 10.0**-digits / prices / years, initial=0)) > MATERIAL:
        notes.append(
            Doubt(f"The discount factors' rounding moves a yield by up to {100 * error:.0f} basis points.")
        )
    return pd.DataFrame(-100 * np.log(prices) / years, frame.index, frame.columns)


def require_no_prices(frame: pd.DataFrame, name: str) -> None:
    """Refuse unmarked numbers that start from 1, or 100, at maturity zero and fall away from it."""
    sample = _distinct(frame.iloc[:: max(len(frame) // 200, 1)]).sort_index(axis=1).iloc[:, :3].dropna()
    years, values = sample.columns.to_numpy(float) / 12, sample.to_numpy()
    if min(values.shape) < 2 or not (values > 0).all():
        return
    logs = np.log(values / (100 if values[0, 0] > 50 else 1))
    at_zero = np.quantile(
        np.abs(logs[:, 0] - years[0] * (logs[:, 1] - logs[:, 0]) / (years[1] - years[0])), 0.9
    )
    falls = np.mean(logs[:, -1] < logs[:, 0]) > 0.9 and at_zero < 0.01 + 0.02 * years[0]
    if falls or (len(years) > 2 and logs.any() and at_zero < 0.005 + 0.005 * years[0]):
        raise InputError(
            f"The numbers in {name} look like discount factors. Say kind='discount' (--kind discount) to "
            "convert them, or kind='zero' if they are yields."
        )
