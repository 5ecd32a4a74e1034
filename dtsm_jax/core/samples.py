"""Choose and check the part of a panel that a model uses."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dtsm_jax.data.maturities import Maturity, describe, label, to_months_list
from dtsm_jax.data.panel import MONTHS_PER_PERIOD, PERIOD_CODES, Doubt, YieldPanel
from dtsm_jax.data.read import read_yields
from dtsm_jax.support.errors import InputError

MOST_BY_DEFAULT = 20
FEWEST_FILTERED_DATES = 24

_USUAL_MATURITIES = (12, 24, 36, 48, 60, 84, 120)
_SHORT_END = (1, 3, 6)
_SHARE_KEPT, _SHARE_KEPT_FOR_TEN_YEARS = 0.9, 0.8
"""A default sample has this share of the dates that fewer maturities would give."""


def as_yields(panel: object, name: str) -> YieldPanel:
    """Return a panel, reading it if it is a DataFrame."""
    if type(panel) is not YieldPanel and not isinstance(panel, pd.DataFrame):
        raise InputError(f"{name} takes a panel from read_yields or a DataFrame, not {type(panel).__name__}.")
    return panel if isinstance(panel, YieldPanel) else read_yields(panel)


def with_maturities(
    panel: YieldPanel,
    maturities: Maturity | Iterable[Maturity] | None,
    n_factors: int,
    name: str,
    *,
    is_filtered: bool = False,
) -> YieldPanel:
    """Return the maturities that a monthly or quarterly model will use.

    A model that `is_filtered` takes gaps as they are, and reads the mean short rate off its shortest yield.
    """
    if panel.frequency not in MONTHS_PER_PERIOD:
        raise InputError(f"{name} needs monthly or quarterly yields. Read them with frequency='monthly'.")
    step = MONTHS_PER_PERIOD[panel.frequency]
    if maturities is None:
        chosen, notes = _default_maturities(panel, step, is_filtered)
        if not is_filtered and len(chosen) > n_factors + 1:
            chosen, dropped = _without_sparse(panel.select(chosen), n_factors)
            notes += dropped
    else:
        chosen, notes = to_months_list(maturities), []
        if odd := [months for months in chosen if months % step]:
            raise InputError(
                f"A {panel.frequency} model cannot price {describe(odd)}: use multiples of {step}m."
            )
    if len(chosen) <= n_factors:
        raise InputError(
            f"A model with {n_factors} factors needs at least {n_factors + 1} maturities, but has "
            f"{len(chosen)} ({describe(chosen) or 'none'}). Add "
            f"maturities{' or lower n_factors' * (not is_filtered)}."
        )

    if max(chosen) < 12 or (max(chosen) <= 30 and {5, 7, 10} <= set(chosen)):
        notes.append(
            Doubt(
                f"The longest maturity is only {label(max(chosen))}. For years, write '10y' in place of 10."
            )
        )
    return panel.select(chosen).noting(*notes)


def is_on_maturities(note: str) -> bool:
    """Return whether a note tells how the default maturities were chosen."""
    return note.startswith("Used the usual") or note.endswith(("(--maturities).", "model cannot price."))


def _default_maturities(panel: YieldPanel, step: int, keeps_short_end: bool) -> tuple[list[float], list[str]]:
    if len(panel.maturities) > MOST_BY_DEFAULT:
        if absent := [months for months in _USUAL_MATURITIES if months not in panel.maturities]:
            raise InputError(
                f"The data have {len(panel.maturities)} maturities, and lack {describe(absent)} of the usual "
                "1 to 5, 7 and 10 years. Say which to use, as in maturities=[12, 24, 60, 120]."
            )
        short = _short_end(panel, step) if keeps_short_end else []
        note = f"Used the usual seven of the data's {len(panel.maturities)} maturities"
        return [*short, *_USUAL_MATURITIES], [f"{note}, and {describe(short)}." if short else f"{note}."]
    odd = [months for months in panel.maturities if months % step]
    notes = [f"Left out {describe(odd)}, which a {panel.frequency} model cannot price."] if odd else []
    return [months for months in panel.maturities if months not in odd], notes


def _short_end(panel: YieldPanel, step: int) -> list[float]:
    """Return the usual maturities under a year, and the shortest, if they are there at most dates."""
    shares = panel.to_frame().notna().mean()
    short = [each for each in panel.maturities if each < 12 and not each % step and shares[each] > 0.5]
    return [each for each in short if each in _SHORT_END or each == short[0]]


def _without_sparse(panel: YieldPanel, n_factors: int) -> tuple[list[float], list[str]]:
    """Return the maturities that leave a long run of complete dates, and a note on the others."""
    is_there = panel.to_frame().notna()
    numbers = is_there.index.to_period(PERIOD_CODES[panel.frequency]).asi8

    def complete(kept: list[float]) -> np.ndarray:
        return np.flatnonzero(is_there[kept].to_numpy().all(axis=1))

    def n_dates(kept: list[float], n_gaps: int = 0) -> int:
        found = numbers[complete(kept)]
        return len(found) if len(found) and found[-1] - found[0] < len(found) + n_gaps else 0

    def has_gaps(months: float) -> bool:
        return bool((np.diff(complete([months])) > 1).any())

    # Maturities go one by one, from the sparsest. In a second order, those with gaps inside go first.
    fullest = sorted(panel.maturities, key=lambda months: (-is_there[months].sum(), months))
    fewest = max(n_factors + 1, min(5, len(fullest) - 2))
    orders = fullest, sorted(fullest, key=has_gaps)
    choices = [order[:count] for count in range(len(fullest), fewest - 1, -1) for order in orders]
    most = max(map(n_dates, choices))
    with_ten_years = [kept for kept in choices if 120 in kept]
    if (most_with := max(map(n_dates, with_ten_years), default=0)) >= _SHARE_KEPT_FOR_TEN_YEARS * most:
        choices, most = with_ten_years, most_with
    if n_dates(fullest, n_gaps=2) >= _SHARE_KEPT * most:  # A stray gap is the user's to mend.
        return panel.maturities, []

    rows = complete(next(kept for kept in choices if n_dates(kept) >= _SHARE_KEPT * most))
    is_kept = is_there.iloc[rows].all()
    sparse = [months for months in panel.maturities if not is_kept[months]]
    note = (
        f"Left out {describe(sparse)}, with which only {len(complete(fullest))} of these {len(rows)} dates "
        "would be complete. To choose otherwise, pass maturities (--maturities)."
    )
    return [months for months in panel.maturities if is_kept[months]], [Doubt(note)]


def filtered_sample(
    panel: YieldPanel, maturities: Maturity | Iterable[Maturity] | None, n_factors: int, name: str
) -> YieldPanel:
    """Return every period from the first yield to the last, with gaps as they are."""
    chosen = with_maturities(panel, maturities, n_factors, name, is_filtered=True)
    frame = chosen.every_period()
    frame = frame.loc[frame.first_valid_index() : frame.last_valid_index()]
    require_observed(frame, n_factors, FEWEST_FILTERED_DATES)
    return chosen.with_frame(frame)


def require_observed(frame: pd.DataFrame, n_factors: int, fewest: int) -> None:
    """Refuse rates with gaps that leave a filter too little to go on."""
    for months, column in frame.items():
        if column.count() < 2 or column.max() - column.min() < 1e-9:
            raise InputError(
                f"The {months if isinstance(months, str) else label(months)} rate is missing or constant at "
                "these dates. Leave it out."
            )
    is_enough = frame.count(axis=1) > n_factors
    if (count := (is_enough & is_enough.shift(fill_value=False)).sum() + 1) < fewest:
        raise InputError(
            f"The model needs at least {fewest} consecutive dates with more than {n_factors} rates, but has "
            f"about {count}. Use a longer sample."
        )


def simulated_panel(yields: np.ndarray, like: YieldPanel, name: str) -> YieldPanel:
    """Return simulated yields at a panel's maturities, from its first date on."""
    dates = pd.date_range(
        like.dates[0], periods=len(yields), freq=PERIOD_CODES[like.frequency] + "E", unit="us"
    )
    return YieldPanel(pd.DataFrame(yields, dates, like.maturities), like.frequency, f"Simulated from {name}")
