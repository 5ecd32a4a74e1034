"""How large an input may be. Each limit is checked before the memory for it is taken."""

from dtsm_jax.support.errors import InputError

_MOST = {
    "bytes": 256_000_000,
    "unpacked bytes": 256_000_000,
    "rows": 2_000_000,
    "columns": 20_000,
    "cells": 40_000_000,
    "cells in a sheet": 10_000_000,
    "files": 2_000,
}


def most(what: str) -> int:
    """Return one limit."""
    return _MOST[what]


def require_within(what: str, count: int, name: str) -> None:
    """Refuse an input that is past a limit."""
    if count > _MOST[what]:
        raise InputError(
            f"{name} has more than the limit of {_MOST[what]:,} {what}. Keep only the dates and maturities "
            "that you need."
        )


def require_shape(rows: int, columns: int, name: str, cells: str = "cells") -> None:
    """Refuse a table that is too long, too wide, or too large as a whole."""
    for what, count in (("rows", rows), ("columns", columns), (cells, rows * columns)):
        require_within(what, count, name)
