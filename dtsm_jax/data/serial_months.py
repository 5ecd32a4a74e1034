"""Find serial months among contracts that are meant to be quarterly.

Exchanges also list contracts for the months between March, June, September and December. A strip that counts
them rolls every month, and its places are not a quarter apart. On the day of a roll, each place takes over
the rate of the next, so its change closes the whole spread to that one.
"""

import numpy as np
import pandas as pd

from dtsm_jax.data.futures import third_wednesdays
from dtsm_jax.support.errors import InputError

_DAYS_FROM_WEDNESDAY = (-2, -1, 0, 1)
"""Products and vendors differ in the day on which they roll."""
_FEWEST_ROLLS = 3
_MOST_ERRORS = 4.5


def refuse_serial_months(rates: pd.DataFrame, name: str) -> None:
    """Refuse a strip whose nearest pair of neighbouring contracts rolls in months that end no quarter."""
    near = next((contract for contract in rates.columns if contract + 1 in rates.columns), None)
    if near is None:
        return
    changes = rates.diff()
    days = pd.DataFrame(
        {
            "change": changes[near],
            "spread": (rates[near + 1] - rates[near]).shift(),
            "far_change": changes.iloc[:, -1],
        }
    ).dropna()
    wednesdays = third_wednesdays(rates.index)
    for offset in _DAYS_FROM_WEDNESDAY:
        expiries = wednesdays + pd.Timedelta(days=offset)
        is_serial = days.index.isin(expiries[wednesdays.month % 3 != 0])
        if _is_roll(days[is_serial], days[~days.index.isin(expiries)]):
            raise InputError(
                f"In {name}, contract {near} takes over the rate of contract {near + 1} in months that end "
                "no quarter, so the strip counts serial months. Use only the March, June, September and "
                "December contracts, such as SRAcm1 in place of SRAc1."
            )


def _is_roll(suspects: pd.DataFrame, others: pd.DataFrame) -> bool:
    """Return whether the suspect days close most of the spread, beyond what other days lead one to expect."""
    if len(suspects) < _FEWEST_ROLLS or len(others) < len(suspects) or not suspects["spread"].any():
        return False
    controls = ["spread", "far_change"]
    usual = np.linalg.lstsq(others[controls], others["change"])[0]
    excess, noise = (days["change"] - days[controls] @ usual for days in (suspects, others))
    spread = suspects["spread"]
    share = excess @ spread / (spread @ spread)
    error = max(noise.std(), (excess - share * spread).std()) / np.linalg.norm(spread)
    return bool(share > max(0.5, _MOST_ERRORS * error))
