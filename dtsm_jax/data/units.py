"""Tell percent from decimals and basis points, and find values that are on the wrong scale."""

import re

import numpy as np
import pandas as pd

from dtsm_jax.data.maturities import label
from dtsm_jax.support.errors import InputError

TO_PERCENT = {"percent": 1.0, "decimal": 100.0, "bp": 0.01}
IN_WORDS = {"percent": "percent", "decimal": "decimals", "bp": "basis points"}

_STATED = {
    "percent": r"per ?cent|%|prozent|\bpct\b",
    "decimal": r"\b(?:in|as) decimal|[(\[]decimals?[)\]]|decimal form|unit\W+decimal",
    "bp": r"basis ?point|basispunkt|\bbps?\b",
}


def stated_units(text: str) -> str | None:
    """Return the units that titles and headers name, if they name just one."""
    named = [units for units, words in _STATED.items() if re.search(words, text.lower())]
    return named[0] if len(named) == 1 else None


def evident_units(frame: pd.DataFrame) -> str | None:
    """Return the units that the levels and the monthly moves leave no doubt about, if any do."""
    values = frame.to_numpy()[:: max(len(frame) // 2000, 1)]
    values = values[np.isfinite(values)]
    if not len(values):
        return "percent"
    level = np.quantile(np.abs(values), 0.9, method="lower")
    if level > 150:
        return "bp"
    if level > 0.6:  # Near the zero bound, basis points have the levels of percent but far larger moves.
        usual = max(0.8, level / 12)
        if len(frame) > 20 or level > 15:
            is_wild = _monthly_move(frame, 0.8) > usual
        else:  # A few moves may be large by chance, or through one mistyped value.
            is_wild = len(frame) > 2 and _monthly_move(frame, 0.5) > 4 * usual
        return "percent" if level <= 40 and not is_wild else None
    move = _monthly_move(frame)
    if move > 0.025 or np.quantile(values, 0.1) < -0.03:
        return "percent"
    # As percent, the yields would move by less than 0.6 basis points a month. At the zero bound, they can do
    # that in two-digit quotes, or for a few months.
    is_coarse = np.allclose(values, values.round(2), rtol=0, atol=1e-9)
    is_brief = frame.index[-1] - frame.index[0] < pd.Timedelta(days=180)
    return "decimal" if 0 < move < 0.006 and not is_coarse and not is_brief else None


def check_requested(frame: pd.DataFrame, units: str, name: str) -> str | None:
    """Refuse units that give absurd yields. Return a sentence if the numbers point to others."""
    sizes = np.abs(frame.to_numpy()[:: max(len(frame) // 2000, 1)])
    if not len(sizes := sizes[sizes > 0]):
        return None
    level = np.median(sizes) * TO_PERCENT[units]
    said = f"Read as {IN_WORDS[units]}, the yields in {name} are about {level:.3g}%."
    if level > 100:
        other = "percent" if units == "decimal" else "bp"
        raise InputError(f"{said} If they are in {IN_WORDS[other]}, say units={other!r} (--units {other}).")
    evident = evident_units(frame.sort_index())
    is_odd = evident not in (None, units) and (level > 20 or level < 0.2)
    return f"{said} They look like {IN_WORDS[str(evident)]}: check units (--units)." if is_odd else None


def _monthly_move(frame: pd.DataFrame, cap: float = 0.98) -> float:
    """Return the mean absolute change, capped at a quantile and scaled to one month like a random walk's."""
    dates, values = frame.index.to_numpy(), frame.to_numpy()
    rows = np.arange(1, len(dates), max(len(dates) // 2000, 1))
    days = (dates[rows] - dates[rows - 1]) / np.timedelta64(1, "D")
    moves = np.abs(values[rows] - values[rows - 1]) * np.sqrt(30 / np.maximum(days, 1.4))[:, None]
    moves = moves[np.isfinite(moves)]
    return float(np.minimum(moves, np.quantile(moves, cap)).mean()) if len(moves) > 2 else np.nan


def scale_fault(frame: pd.DataFrame, name: str) -> str | None:
    """Return a message if a yield, or a whole column, is about 100 times its neighbours or a 100th."""
    dates, levels = frame.index.to_numpy(), {}
    for months, column in zip(frame.columns, frame.to_numpy().T, strict=True):
        rows = np.flatnonzero(~np.isnan(column))
        size = np.abs(column[rows])
        low, high = np.minimum(size[:-1], size[1:]), np.maximum(size[:-1], size[1:])
        for pair in np.flatnonzero(((high > 30 * low) & (high > 2)) | ((high > 8 * low) & (high > 20))):
            if dates[rows[pair + 1]] - dates[rows[pair]] > np.timedelta64(100, "D") and high[pair] < 20:
                continue
            usual = np.median(size[max(pair - 3, 0) : pair + 5])
            odd, other = sorted(rows[pair : pair + 2], key=lambda row: -abs(abs(column[row]) - usual))
            return (
                f"In {name}, the {label(months)} yield is {column[odd]:g}% on {frame.index[odd]:%Y-%m-%d} "
                f"but {column[other]:g}% on {frame.index[other]:%Y-%m-%d}. Correct the value, or choose "
                "dates or maturities that avoid it."
            )
        if len(size):
            levels[months] = size.max()

    for shorter, longer in zip(levels, list(levels)[1:], strict=False):
        small, large = sorted((shorter, longer), key=levels.__getitem__)
        if levels[large] > 50 * levels[small] and (levels[large] > 40 or _moves_less(frame, small, large)):
            return (
                f"In {name}, the {label(large)} yield reaches {levels[large]:g}% and the {label(small)} "
                f"yield only {levels[small]:g}%. Put all columns in the same units."
            )
    return None


def slipped_point(frame: pd.DataFrame, name: str, factor: float) -> str | None:
    """Return a sentence if a yield is about `factor` times those at both of the two nearest dates.

    This finds what `scale_fault` lets pass because all the yields are low.
    """
    if len(frame) < 3:
        return None
    values, rows = frame.to_numpy(), np.arange(len(frame))
    before, after = values[np.r_[2, rows[:-1]]], values[np.r_[rows[1:], -3]]
    with np.errstate(all="ignore"):
        is_odd = np.abs(values - before) > 0.2
        for neighbour in (before, after):
            ratio = values / neighbour / factor
            is_odd &= (ratio > 0.5) & (ratio < 2)
    for row, column in np.argwhere(is_odd)[:1]:
        return (
            f"In {name}, the {label(frame.columns[column])} yield is {values[row, column]:g}% on "
            f"{frame.index[row]:%Y-%m-%d}, beside {before[row, column]:g}% and {after[row, column]:g}%."
        )
    return None


def _moves_less(frame: pd.DataFrame, small: float, large: float) -> bool:
    """Return whether one column's moves are as small, beside the other's, as decimals' beside percent."""
    return 0 < 50 * _monthly_move(frame[[small]]) < _monthly_move(frame[[large]])
