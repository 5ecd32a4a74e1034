"""Maturities as users write them, and as messages show them. A bare number is in months."""

import math
import re
from collections.abc import Iterable, Sequence
from numbers import Real

from dtsm_jax.support.errors import InputError

Maturity = float | str

_WRITTEN = re.compile(r"(\d+(?:\.\d*)?|\.\d+)[\s-]*(m|mo|mos|months?|y|yr|yrs|years?)?")
LONGEST = 1200


def to_months(maturity: object, allow_zero: bool = False) -> float:
    """Return a maturity such as 120, "18m" or "10y" in months, as an int where it is whole."""
    months = math.nan
    if isinstance(maturity, Real) and not isinstance(maturity, bool):
        months = float(maturity)
    elif isinstance(maturity, str) and (match := _WRITTEN.fullmatch(maturity.strip().lower())):
        months = float(match[1]) * (12 if (match[2] or "m").startswith("y") else 1)
    if not (0 < months <= LONGEST or (allow_zero and months == 0)):
        raise InputError(
            f"{maturity!r} is not a maturity of up to {LONGEST // 12} years. "
            "Write months as a number, such as 120, or add a unit, such as '10y' or '3m'."
        )
    return tidy(months)


def tidy(months: float) -> float:
    """Return months without rounding noise, as an int where they are whole."""
    return round(months) if abs(months - round(months)) < 1e-6 else round(float(months), 6)


def to_months_list(maturities: Maturity | Iterable[Maturity]) -> list[float]:
    """Return one or several maturities in months, in the order given. Text may be comma-separated."""
    if isinstance(maturities, str):
        maturities = maturities.split(",")
    months = [to_months(each) for each in (maturities if isinstance(maturities, Iterable) else [maturities])]
    if not months:
        raise InputError("The list of maturities is empty. Name at least one.")
    if repeated := sorted({each for each in months if months.count(each) > 1}):
        raise InputError(f"Maturity {describe(repeated)} is listed twice. List each maturity once.")
    return months


def is_several(maturities: Maturity | Iterable[Maturity]) -> bool:
    """Return whether this is a list of maturities, even of one, and not a single maturity."""
    return "," in maturities if isinstance(maturities, str) else isinstance(maturities, Iterable)


def label(months: float) -> str:
    """Return '10y' for 120 and '18m' for 18."""
    return f"{months / 12:g}y" if months % 12 == 0 and months else f"{months:g}m"


def describe(maturities: Sequence[float]) -> str:
    """Return a list of maturities for a message, shortened if it is long."""
    labels = [label(each) for each in maturities]
    if len(labels) > 20:
        return f"{', '.join(labels[:3])}, ..., {labels[-1]} ({len(labels)} in all)"
    return ", ".join(labels)
