"""Turn other descriptions of a yield curve into continuously compounded zero-coupon yields, in percent."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dtsm_jax.support.errors import InputError

PAYMENTS_PER_YEAR = {"annual": 1, "semiannual": 2, "quarterly": 4}
COMPOUNDINGS = ("continuous", *PAYMENTS_PER_YEAR)


def to_continuous(yields: np.ndarray, compounding: str) -> np.ndarray:
    """Return the continuously compounded equivalents."""
    if compounding == "continuous":
        return yields
    scale = 100 * PAYMENTS_PER_YEAR[compounding]
    return scale * np.log1p(yields / scale)


def svensson_yields(parameters: pd.DataFrame, months: Sequence[float], name: str) -> pd.DataFrame:
    """Return the yields of Svensson's (1994) curve, whose decay times τ are in years.

    Without β₃ and τ₂, or where β₃ is zero, it is the curve of Nelson and Siegel (1987).
    """
    needed = ["beta0", "beta1", "beta2", "tau1"] + ["beta3", "tau2"] * bool(
        {"beta3", "tau2"} & set(parameters)
    )
    if absent := [each.upper() for each in needed if each not in parameters]:
        raise InputError(f"{name} has Svensson parameters, but not {', '.join(absent)}. Add them.")
    at = {each: parameters[each].to_numpy()[:, None] for each in needed}

    def shapes(tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = np.array(months) / 12 / np.where(tau > 0, tau, np.nan)
        slope = -np.expm1(-scaled) / scaled
        return slope, slope - np.exp(-scaled)

    slope, hump = shapes(at["tau1"])
    yields = at["beta0"] + at["beta1"] * slope + at["beta2"] * hump
    if "beta3" in at:
        is_absent = (at["beta3"] == 0) | (np.isnan(at["beta3"]) & np.isnan(at["tau2"]))
        yields = yields + np.where(is_absent, 0.0, at["beta3"] * shapes(at["tau2"])[1])
    return pd.DataFrame(yields, parameters.index, list(months))


def bootstrap(par: pd.DataFrame, months: Sequence[float], compounding: str) -> pd.DataFrame:
    """Return zero-coupon yields at `months`, from par yields whose columns are increasing maturities.

    Up to the first coupon a yield is simple interest. Beyond it, a cubic spline through each date's quotes
    gives a par bond for every coupon date, and their prices give the discount factors one after another.
    A quote that is missing stays missing, and nothing is extrapolated beyond a date's quotes.
    """
    quoted, wanted, values = np.array(par.columns, dtype=float), np.array(months, dtype=float), par.to_numpy()
    zero = np.full((len(par), len(wanted)), np.nan)
    is_there = ~np.isnan(values)
    starts = np.flatnonzero(np.r_[len(par) > 0, (is_there[1:] != is_there[:-1]).any(axis=1)])
    alike: dict[bytes, list[np.ndarray]] = {}
    for start, stop in itertools.pairwise([*starts, len(par)]):
        alike.setdefault(is_there[start].tobytes(), []).append(np.arange(start, stop))
    for pattern, runs in alike.items():
        has, rows = np.frombuffer(pattern, bool), np.concatenate(runs)
        if has.any():
            is_known = (
                (wanted >= quoted[has][0]) & (wanted <= quoted[has][-1]) & ~np.isin(wanted, quoted[~has])
            )
            found = _bootstrap(values[rows][:, has], quoted[has] / 12, wanted[is_known] / 12, compounding)
            zero[np.ix_(rows, is_known)] = found
            for row in rows[~np.isfinite(found).all(axis=1)]:
                raise InputError(
                    f"The par yields for {par.index[row]:%Y-%m-%d} imply a negative bond price. Check them, "
                    "or choose shorter maturities."
                )
    return pd.DataFrame(zero, par.index, list(months))


def coupon_effect(frame: pd.DataFrame, compounding: str) -> float:
    """Return roughly how far yields read as zero-coupon would move, at most, if they were par yields."""
    frame = frame.iloc[:: max(len(frame) // 100, 1)].sort_index(axis=1)
    months, values = frame.columns.to_numpy(float), frame.to_numpy()
    grid = np.arange(6, min(months[-1], 360) + 6, 6)
    rows = [
        (months[has], row[has]) for row, has in zip(values, np.isfinite(values), strict=True) if has.any()
    ]
    par = np.array([np.interp(grid, *row) for row in rows]).reshape(len(rows), len(grid))
    with np.errstate(all="ignore"):
        gaps = -1200 * np.log(_discounts(par, 2)) / grid - to_continuous(par, compounding)
    is_quoted = grid < np.array([known[-1] + 6 for known, _ in rows])[:, None]
    return float(np.abs(gaps[np.isfinite(gaps) & is_quoted]).max(initial=0))


def _discounts(par: np.ndarray, per_year: int) -> np.ndarray:
    """Return the discount factors of par yields at every coupon date."""
    discounts, annuity = np.empty_like(par), np.zeros(len(par))
    for index, coupon in enumerate(par.T / (100 * per_year)):
        discounts[:, index] = (1 - coupon * annuity) / (1 + coupon)
        annuity += discounts[:, index]
    return discounts


def _bootstrap(par: np.ndarray, quoted: np.ndarray, wanted: np.ndarray, compounding: str) -> np.ndarray:
    per_year = PAYMENTS_PER_YEAR[compounding]
    coupon_dates = np.arange(1, np.ceil(wanted.max(initial=0) * per_year) + 2) / per_year
    curve = par @ _interpolator(quoted, np.r_[wanted, coupon_dates], 1 / per_year).T
    at_wanted, coupons = curve[:, : len(wanted)], curve[:, len(wanted) :]
    discounts = _discounts(coupons, per_year)

    # Between coupon dates, the zero-coupon yield keeps an interpolated distance from the par yield.
    with np.errstate(all="ignore"):
        gaps = -100 * np.log(discounts) / coupon_dates - to_continuous(coupons, compounding)
        place = np.maximum(wanted * per_year - 1, 0)
        gap = gaps[:, place.astype(int)] * (1 - place % 1) + gaps[:, np.ceil(place).astype(int)] * (place % 1)
        bills = 100 * np.log1p(at_wanted * wanted / 100) / wanted
        return np.where(wanted <= 1 / per_year, bills, to_continuous(at_wanted, compounding) + gap)


def _interpolator(quoted: np.ndarray, wanted: np.ndarray, first_coupon: float) -> np.ndarray:
    """Return the matrix that maps quotes to par yields at `wanted`. Bills' noise stays out of the spline."""
    identity = np.eye(len(quoted))
    weights = np.column_stack([np.interp(wanted, quoted, row) for row in identity])
    first = max(int(np.searchsorted(quoted, first_coupon, side="right")) - 1, 0)
    if len(quoted) - first > 2:
        from scipy.interpolate import CubicSpline

        spline = CubicSpline(np.sqrt(quoted[first:]), identity[first:], bc_type="natural")
        is_inside = (wanted > quoted[first]) & (wanted < quoted[-1])
        weights[is_inside] = spline(np.sqrt(wanted[is_inside]))
    return weights
