"""Read the US term premia that the Federal Reserve publishes."""

import re

import pandas as pd

from dtsm_jax.data.series import read_series
from dtsm_jax.data.tables import sources
from dtsm_jax.support.errors import InputError

_CODES = {"ACM": r"ACMTP(\d\d)", "Kim-Wright": r"THREEFYTP(\d\d?)(?:00(?:\.B)?)?"}
"""The header of each model's zero-coupon premium, with its years. FRED shortens the Board's."""


def read_premia(source: sources.One) -> dict[tuple[str, int], pd.Series]:
    """Return the premia in one table, in percent, by model and maturity in months."""
    table = read_series(source)
    found = {
        (name, 12 * int(match[1])): table[column].dropna().groupby(level=0).last()
        for column in table
        for name, code in _CODES.items()
        if (match := re.fullmatch(code, column.upper()))
    }
    if not found:
        raise InputError(
            f"{sources.source_name(source)} holds no published term premium. It needs a column such as "
            "ACMTP10 or THREEFYTP10."
        )
    return found
