"""Chain diagnostics against ArviZ and closed forms, and importance weights against known answers."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats

from dtsm_jax.inference.convergence import inefficiency, mixing, standard_error
from dtsm_jax.inference.weights import effective_number, evidence, flattening_power, pareto_k, relative
from tests.support import MOST_ERRORS, errors_off


def autoregression(rho, length=1000, chains=4):
    noise = np.random.default_rng(0).normal(size=(chains, length + 500))
    return signal.lfilter([1], [1, -rho], noise)[:, 500:]


CHAINS = {
    "independent": autoregression(0.0),
    "autocorrelated": autoregression(0.9),
    "antithetic": autoregression(-0.7),
    "barely moving": autoregression(0.999, 200),
    "odd length": autoregression(0.6, 333),
    "short": autoregression(0.3, 12),
    "skewed": np.exp(autoregression(0.8)),
    "unequal means": autoregression(0.5) + np.arange(4)[:, None],
    "unequal spreads": autoregression(0.5) * np.arange(1, 5)[:, None],
    "repeated": np.repeat(autoregression(0.3, 250), 4, axis=1),
    "rounded": np.round(autoregression(0.7)),
    "spike and slab": np.maximum(autoregression(0.8), 0.5) - 0.5,
    "slab on both sides": autoregression(0.3) * (autoregression(0.9) > np.arange(4)[:, None]) - 0.0,
    "rounded slab": np.round(autoregression(0.2) * np.arange(1, 5)[:, None] / 5),
    "nearly tied": 1e6 * (autoregression(0.5) > 0) + 1e-9 * autoregression(0.1),
    "binary": (autoregression(0.9) > 1).astype(np.int8),
    "rare binary": (autoregression(0.5) > 3).astype(np.int8),
    "boolean": autoregression(0.9) > 1,
    "counts": np.exp(autoregression(0.7)).astype(int),
}


def from_arviz(function, draws, method):
    return float(function(xr.Dataset({"x": (("chain", "draw"), draws.astype(float))}), method=method)["x"])


@pytest.mark.parametrize("draws", CHAINS.values(), ids=CHAINS)
class TestEqualToArviZ:
    def test_rank_r_hat(self, draws):
        assert mixing(draws).r_hat == pytest.approx(from_arviz(az.rhat, draws, "rank"), rel=1e-9)

    def test_bulk_effective_size(self, draws):
        assert mixing(draws).ess_bulk == pytest.approx(from_arviz(az.ess, draws, "bulk"), rel=1e-9)

    def test_standard_error_of_the_mean(self, draws):
        assert standard_error(draws) == pytest.approx(from_arviz(az.mcse, draws, "mean"), rel=1e-9)


@pytest.mark.parametrize("dtype", [float, np.int8])
def test_chains_stuck_at_different_values_have_infinite_r_hat(dtype):
    assert mixing(np.repeat([[0], [0], [0], [1]], 100, axis=1).astype(dtype)).r_hat == np.inf


def test_a_constant_has_no_monte_carlo_error():
    assert standard_error(np.full((4, 100), 0.1)) == 0


@pytest.mark.parametrize(("rho", "bandwidth"), [(0.0, 20), (-0.5, 20), (0.9, 10), (0.9, 100)])
def test_inefficiency_matches_the_windowed_sum_of_an_autoregression(rho, bandwidth):
    lags = np.arange(-bandwidth, bandwidth + 1)
    spline = 2 * np.maximum(1 - np.abs(lags) / bandwidth, 0) ** 3
    parzen = spline - np.maximum(1 - 2 * np.abs(lags) / bandwidth, 0) ** 3
    runs = 5.0 + autoregression(rho, 20_000, chains=80).reshape(40, 2, -1)
    estimates = [inefficiency(run, bandwidth) for run in runs]
    assert errors_off([estimates], parzen @ rho ** np.abs(lags)) < MOST_ERRORS


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.5, 0.9, 1.5])
def test_pareto_k_recovers_the_shape_of_an_exact_tail(shape):
    weights = stats.genpareto(shape).rvs((40, 40_000), random_state=np.random.default_rng(0))
    tail = 3 * np.sqrt(weights.shape[1])
    shrunk = (tail * shape + 10 * 0.5) / (tail + 10)  # The method's prior is worth ten draws at one half.
    assert errors_off([[pareto_k(np.log(row) - 5000) for row in weights]], shrunk) < MOST_ERRORS


def test_equal_weights_have_no_tail():
    assert pareto_k(np.zeros(1000)) == -np.inf


@pytest.mark.parametrize(
    "log_weights",
    [
        np.r_[0.0, np.full(999, -np.inf)],
        np.r_[0.0, np.full(999, -50.0)],
        np.r_[0.0, np.linspace(-740, -715, 999)],
        -(np.arange(15.0) ** 2),
    ],
    ids=["others zero", "others tied", "others underflow", "few draws"],
)
def test_pareto_k_flags_weights_that_one_draw_dominates(log_weights):
    assert pareto_k(log_weights) > 0.7


def test_evidence_and_its_error_match_a_known_integral():
    """The integrand is exp(5000 − x²/2) on x > 0, so half of the weights are zero and the rest overflow."""
    proposal, n_runs = stats.t(5, scale=1.5), 400
    points = proposal.rvs((n_runs, 2000), random_state=np.random.default_rng(0))
    log_weights = np.where(points > 0, 5000 - points**2 / 2 - proposal.logpdf(points), -np.inf)
    values, errors = np.transpose([evidence(row) for row in log_weights])
    scores = (values - 5000 - np.log(np.pi / 2) / 2) / errors
    assert errors_off(np.c_[scores, scores**2][None], [0, 1]) < MOST_ERRORS


def test_effective_number_counts_equal_weights_and_ignores_zeros():
    assert effective_number(np.r_[np.full(7, 0.3), np.zeros(5)]) == pytest.approx(7)


def test_flattening_power_is_about_the_highest_that_leaves_enough_draws():
    log_weights = 20 * np.random.default_rng(0).normal(size=1000)
    power = flattening_power(log_weights, 100)
    assert effective_number(relative(log_weights, power)) >= 100
    assert effective_number(relative(log_weights, 1.05 * power)) < 100
    assert flattening_power(log_weights / 100, 100) == 1
