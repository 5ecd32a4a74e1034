"""What the user asks of a source, and says about it."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping

from dtsm_jax.data import periods
from dtsm_jax.data.maturities import Maturity, to_months
from dtsm_jax.data.tables.grid import narrowed
from dtsm_jax.support.errors import InputError

KINDS = ("zero", "par", "discount")
MATURITY_UNITS = ("months", "years", "days")

_PAIR = re.compile(r"\s*(.+?)\s*=\s*(\.?\d[^,=]*)(?:,|$)")


@dataclasses.dataclass(frozen=True)
class Request:
    """The checked arguments of `read_yields`.

    Attributes:
        columns: The maturity of each column to read, by `plain_name`. If it is empty, the header decides.
        value_column: The column of values, in a table whose maturities are named elsewhere.
        missing: The marks of a missing value, or None if placeholders are to be inferred.
    """

    maturities: list[float] | None
    window: periods.Window
    units: str | None
    kind: str | None
    compounding: str | None
    maturity_unit: str | None
    dayfirst: bool | None
    sheet: str | None
    columns: dict[str, float]
    value_column: str | None
    missing: tuple[str, ...] | None


def plain_name(name: object) -> str:
    """Return a column's name without regard to case and spacing."""
    return " ".join(narrowed(str(name)).lower().split())


def named_columns(columns: Mapping[str, Maturity] | str | None) -> tuple[dict[str, float], str | None]:
    """Return the maturities by column, and the name of the column of values."""
    if columns is None:
        return {}, None
    if isinstance(columns, str) and columns.strip() and "=" not in columns:
        return {}, plain_name(columns)
    if isinstance(columns, str) and not _PAIR.sub("", columns).strip():
        columns = dict(_PAIR.findall(columns))
    if not isinstance(columns, Mapping) or not columns:
        raise InputError(
            "columns must give each column's maturity, as in {'short': '3m', 'long': '10y'} or "
            f"'short=3m,long=10y', not {columns!r}."
        )
    return {plain_name(name): to_months(maturity) for name, maturity in columns.items()}, None


def missing_marks(missing: float | str | Iterable[float | str] | None) -> tuple[str, ...] | None:
    """Return the marks as lower-case text. Text may list several, with commas."""
    if missing is None:
        return None
    if isinstance(missing, str):
        missing = missing.split(",")
    marks = list(missing) if isinstance(missing, Iterable) else [missing]
    if any(isinstance(mark, bool) or not (isinstance(mark, str) or _is_number(mark)) for mark in marks):
        raise InputError(f"missing must be numbers or text, such as [0, 'closed'], not {missing!r}.")
    return tuple(str(mark).strip().lower() for mark in marks)


def _is_number(mark: float) -> bool:
    try:
        return not math.isinf(mark)
    except TypeError:
        return False
