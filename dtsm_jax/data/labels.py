"""What one header cell means: a maturity, a Svensson parameter, or something that is no yield."""

import functools
import re
from typing import NamedTuple

from dtsm_jax.data import publishers
from dtsm_jax.data.maturities import tidy
from dtsm_jax.data.publishers import Publisher

_NUMBER = r"(\d{1,5}(?:[.,]\d+)?|(?<![^\s(])\.\d+)"
YEARS = r"y|yrs?|years?|j|jahren?|jahr|ans?|a[ñn]os?|anni|anno|jaar|år|лет|года?|年|년"
MONTHS = r"m|mos?|mths?|months?|monaten?|monat|mois|mes|meses|mesi|мес|[个個ヶケかカヵ]?月|개월"
DAYS = r"d|days?|tagen?|jours?|d[ií]as?|天|日|일"
_WEEKS = r"w|wks?|weeks?|周|週|주"
_UNIT = rf"(?:{YEARS}|{MONTHS}|{_WEEKS}|{DAYS})"
_WRITTEN = re.compile(rf"(?<!\d){_NUMBER}[\s_.-]*(?:({YEARS})|({MONTHS})|({_WEEKS})|({DAYS}))(?![a-z])")
_UNIT_FIRST = re.compile(rf"(?:(yrs?|years?)|(m|mo|months?))[\s_.]*{_NUMBER}")
_BARE = re.compile(
    rf"(?:[xyzrn]|yields?|yld|zero|spot|rate|maturity|mat|tenor|zc|ytm)?[\s_.]*?\(?{_NUMBER}\)?(?: ?\(?%\)?)?"
)
_RANGE = re.compile(
    rf"(?<![a-z\d])\d{{1,3}}(?:[.,]\d+)?(?:[\s_.-]*{_UNIT}?[\s_.]*(?:to|bis|à|and|~|〜|至)[\s_.]*"
    rf"| ?[-–/_] ?)\d+(?:[.,]\d+)?[\s_.-]*{_UNIT}(?![a-z])"
    rf"|(?:(?<![a-z])(?:over|under|above|below|up to|(?:more|less) than|über|plus de)|[<>≤≥]=?)[\s_.]*\d"
    rf"|\d[\s_.-]*{_UNIT} ?(?:\+|plus|以上|以下|이상"
    rf"|(?:and|or) (?:over|more|above|longer|less))|\d\+ ?{_UNIT}"
)
_UNDERSCORED = re.compile(rf"(?<![a-z\d])(0_\d+|\d+_(?:25|75))(?={_UNIT}(?![a-z]))")
_DOTTED = re.compile(rf"([a-z]?)(\d+)\.(\d+)(?={_UNIT}(?![a-z]))")
_PARAMETER = re.compile(r"(?:(?:beta|b|β|ß)[ _]?([0-3])|(?:tau|t|τ)[ _]?([12]?))")
_NOT_YIELDS = {
    "forward rates": r"forward|fwd|远期|(?<![a-z\d])\d+[ym]\d+y",
    "term premia": r"premi(?:um|a)|(?<![a-z])tp(?![a-z])",
    "risk-neutral yields": r"risk[- _]?neutral|(?<![a-z])rny(?![a-z])|expected|expectation",
    "inflation": r"break-?even|cpi|inflation(?![- _](?:index|link|protect))",
    "bills' rates on a discount basis": r"bank discount|discount basis",
    "other quantities": r"spread|flag|change|growth|volume|status|volatil|moving|duration|\breturns?\b",
}
_IS_NOT_YIELD = {holds: re.compile(words) for holds, words in _NOT_YIELDS.items()}
_MONTHS_IN = {"years": 12, "months": 1, "tenths": 1.2, "hundredths": 0.12}
_RANGES = "averages over a range of maturities"


class Label(NamedTuple):
    """The meaning of one header cell. A series that is known not to be a yield has no key."""

    key: float | str | None
    """A maturity in months, a bare number, or the name of a Svensson parameter."""
    is_bare: bool = False
    publisher: Publisher | None = None
    holds: str = ""
    """What a series with no key is."""


def is_label(text: str) -> bool:
    """Return whether a text could name a series of yields."""
    return read_label(text) is not None


@functools.lru_cache(maxsize=4096)
def read_label(cell: str) -> Label | None:
    """Return what a header cell means, if anything."""
    text = " ".join(cell[:1000].lower().split())
    if found := publishers.by_code(text):
        return _coded(*found)
    if name := _parameter(text):
        return Label(name)
    if match := _BARE.fullmatch(text):
        return Label(_number(match[1]), is_bare=True, holds="a maturity of zero")
    if match := _UNIT_FIRST.fullmatch(text):
        return Label(rounded(_number(match[3]) * (12 if match[1] else 1)), holds="a maturity of zero")

    text = _UNDERSCORED.sub(lambda match: match[0].replace("_", "."), text)
    if re.search(r"[a-z]\.\w", text):
        text = _DOTTED.sub(_parted, text)
    spans = [
        (_number(number), 12 if years else 1 if months else 12 / 52 if weeks else 0)
        for number, years, months, weeks, _ in dict.fromkeys(_WRITTEN.findall(text))
    ]
    if spans and _RANGE.search(text):
        return Label(None, holds=_RANGES)
    spans = [span for span in spans if span[1]] or spans  # As in "10-year, 5-day week".
    is_years_and_months = [unit for _, unit in spans] == [12, 1] and spans[1][0] < 12
    if not spans or (len(spans) > 1 and not is_years_and_months) or spans[0][0] * spans[0][1] > 20_000:
        return None
    if holds := other_quantity(text):
        return Label(None, holds=holds)
    months = sum(count * unit if unit else from_days(count) for count, unit in spans)
    return Label(rounded(months), holds="a maturity of under a week")


def other_quantity(text: str) -> str:
    """Return what a lower-case text names in place of yields, if anything."""
    return next((holds for holds, words in _IS_NOT_YIELD.items() if words.search(text)), "")


def from_days(days: float) -> float:
    """Return months, whole where the days are so in a year of 360, 364 or 365. Under a week is zero."""
    for year in (365, 360, 364):
        if days % (year if year > 360 else 30) == 0:
            return round(12 * days / year)
    months = days * 12 / 365.25
    return 0 if days < 7 else round(months) if abs(months - round(months)) < 0.1 else tidy(months)


def rounded(months: float) -> float:
    """Return whole months where a fraction of a year, such as 0.083, comes close."""
    return round(months) if months > 0.5 and abs(months - round(months)) < 0.045 else tidy(months)


def _coded(publisher: Publisher, parts: dict[str, str]) -> Label:
    if "parameter" in parts:
        return Label(_parameter(parts["parameter"]), publisher=publisher)
    if publisher.kind is None:
        return Label(None, publisher=publisher, holds=publisher.holds)
    if "number" in parts:
        return Label(dict(publisher.numbered)[parts["number"]], publisher=publisher)
    months = sum(_MONTHS_IN[unit] * float(count[:6].replace("_", ".")) for unit, count in parts.items())
    return Label(tidy(months), publisher=publisher, holds="a maturity of zero")


def _parted(match: re.Match[str]) -> str:
    """In a code whose parts are joined by points, tell a decimal, as in GOV.0.5Y, from U2.5Y or S.1.10Y."""
    letter, whole, fraction = match.groups()
    is_decimal = not letter and len(whole) < 3 and (whole == "0" or fraction in ("0", "5", "25", "50", "75"))
    return match[0] if is_decimal else f"{letter}{whole}:{fraction}"


def _parameter(text: str) -> str | None:
    match = _PARAMETER.fullmatch(text) if text != "t" else None
    return match and (f"beta{match[1]}" if match[1] else f"tau{match[2] or 1}")


def _number(text: str) -> float:
    return float(text.replace(",", "."))
