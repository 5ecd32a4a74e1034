"""R-hat, effective sample size and inefficiency factors of one quantity, from draws by chain.

R-hat and the bulk effective size are those of Vehtari and others (2021), and tests hold them equal to
ArviZ's. Every fit checks all of its parameters, and ArviZ would take longer over that than the sampler
takes. These share one ranking, and skip it for indicators.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.special import ndtri

_FEW_LAGS = 12
"""Up to here, sums of products are quicker than a Fourier transform."""


class Mixing(NamedTuple):
    """How well the chains of one quantity mix."""

    r_hat: float
    ess_bulk: float


def mixing(draws: np.ndarray) -> Mixing:
    """Return the rank-normalised split R-hat and the bulk effective size of a quantity that varies."""
    halves = _split(draws)
    if draws.dtype.kind != "f" and np.ptp(halves) <= 1:  # Ranking or folding two values only rescales them.
        return Mixing(_r_hat(halves), _effective_size(halves))
    values = halves.ravel()
    if np.count_nonzero(is_other := values != 0) < len(values) / 2:
        return _mixing_around_zero(halves, np.flatnonzero(is_other))
    order, ordered = _sorted(values)
    bulk = _normal_scores(ordered, order, _score_table(len(values))).reshape(halves.shape)
    merge, distances = _sorted(
        np.abs(ordered - (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2)
    )
    tails = _normal_scores(distances, order[merge], _score_table(len(values))).reshape(halves.shape)
    return Mixing(max(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk))


def _mixing_around_zero(halves: np.ndarray, others: np.ndarray) -> Mixing:
    """Return the same for draws that are mostly zero, as a risk price may be. Only the others are sorted."""
    table, n_zeros = _score_table(halves.size), halves.size - len(others)

    def scores(values: np.ndarray) -> np.ndarray:
        below = np.count_nonzero(values < 0)
        found = np.full(halves.size, table[2 * below + n_zeros - 1])
        if len(values):
            order, ordered = _sorted(values)
            found[others] = _normal_scores(
                ordered, order, np.delete(table, np.s_[2 * below : 2 * (below + n_zeros)])
            )
        return found.reshape(halves.shape)

    bulk, tails = scores(values := halves.ravel()[others]), scores(np.abs(values))
    return Mixing(max(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk))


def standard_error(draws: np.ndarray) -> float:
    """Return the Monte Carlo standard error of the mean."""
    if draws.min() == draws.max():
        return 0.0
    return float(draws.std(ddof=1) / np.sqrt(_effective_size(_split(draws))))


def inefficiency(draws: np.ndarray, bandwidth: int) -> float:
    """Return 1 + 2 Σ K(lag / bandwidth) ρ(lag) with Parzen's kernel K, as Chib and Ergashev (2009) do."""
    covariance = _autocovariance(draws - draws.mean(), bandwidth + 1)
    lags = np.arange(1, len(covariance)) / bandwidth
    kernel = np.where(lags <= 0.5, 1 - 6 * lags**2 + 6 * lags**3, 2 * (1 - lags) ** 3)
    return float(1 + 2 * kernel @ covariance[1:] / covariance[0])


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]], dtype=float)


def _sorted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the order of the values, and them in that order.

    NumPy sorts integers several times quicker than it finds an order. So each value is rounded to one, whose
    last bits hold its place.
    """
    n_bits, lowest = len(values).bit_length(), values.min()
    keys = ((values - lowest) * (2.0 ** (62 - n_bits) / (values.max() - lowest or 1))).astype(np.int64)
    keys <<= n_bits
    keys |= np.arange(len(values))
    keys.sort()
    ordered = values[order := keys & (2**n_bits - 1)]
    if (ordered[1:] < ordered[:-1]).any():
        order = order[np.argsort(ordered, kind="stable")]
        return order, values[order]
    return order, ordered


@functools.lru_cache(maxsize=2)
def _score_table(count: int) -> np.ndarray:
    """Return the normal scores of the ranks 1, 1.5, 2, ..., count."""
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _normal_scores(ordered: np.ndarray, order: np.ndarray, table: np.ndarray) -> np.ndarray:
    edges = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1], True])
    scores = np.empty(len(ordered))
    scores[order] = np.repeat(table[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores


def _r_hat(halves: np.ndarray) -> float:
    length = halves.shape[1]
    means = halves.mean(axis=1)
    within, between = (
        (np.einsum("cd,cd->", halves, halves) / len(halves) - length * np.mean(means**2)) / (length - 1),
        means.var(ddof=1),
    )
    if within < 1e-12:
        return np.inf if between > 1e-20 else 1.0
    return float(np.sqrt((length - 1) / length + between / within))


def _autocovariance(centred: np.ndarray, n_lags: int) -> np.ndarray:
    """Return the autocovariance at the first lags, from zero, averaged over chains."""
    length = centred.shape[1]
    if n_lags <= min(_FEW_LAGS, length):  # einsum keeps off BLAS's threads, which would spin against ours.
        sums = [np.einsum("cd,cd->", centred[:, lag:], centred[:, : length - lag]) for lag in range(n_lags)]
        return np.array(sums) / centred.size
    padded = fft.next_fast_len(length + min(n_lags, length), real=True)
    spectrum = fft.rfft(centred, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    return fft.irfft(power, padded)[: min(n_lags, length)] / length


def _effective_size(halves: np.ndarray, n_lags: int = _FEW_LAGS) -> float:
    """Sum the autocorrelations over Geyer's initial monotone sequence."""
    length, means = halves.shape[1], halves.mean(axis=1)
    covariance = _autocovariance(halves - means[:, None], n_lags)
    total = covariance[0] + means.var(ddof=1)
    if total < 1e-20:
        return float(halves.size)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / total
    correlation[0] = 1
    pairs = correlation[: max((length - 1) // 2, 1) * 2].reshape(-1, 2).sum(axis=1)
    if n_lags < length and (pairs > 0).all():
        return _effective_size(halves, 16 * n_lags)
    last = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + max(correlation[2 * last], 0)
    return float(halves.size / max(time, 1 / np.log10(halves.size)))
