"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them."""

from dtsm_jax.plots.bounded import liftoff, shadow_rate
from dtsm_jax.plots.curves import curve_bands, impulse_responses, intervals, loadings, volatility
from dtsm_jax.plots.daily import change_on, news_responses, rate_split, rate_volatility
from dtsm_jax.plots.densities import likelihood_surface, log_posterior
from dtsm_jax.plots.expectations import expected_short_rate, surveys
from dtsm_jax.plots.learning import forecast_gains, inclusion_over_time, portfolio_weights, real_time_premium
from dtsm_jax.plots.prices_of_risk import risk_price_paths
from dtsm_jax.plots.scenarios import scenario
from dtsm_jax.plots.selection import inclusion, model_probabilities
from dtsm_jax.plots.series import comparison, decomposition, factor_paths, fit_errors, forecast, term_premium

__all__ = [
    "change_on",
    "comparison",
    "curve_bands",
    "decomposition",
    "expected_short_rate",
    "factor_paths",
    "fit_errors",
    "forecast",
    "forecast_gains",
    "impulse_responses",
    "inclusion",
    "inclusion_over_time",
    "intervals",
    "liftoff",
    "likelihood_surface",
    "loadings",
    "log_posterior",
    "model_probabilities",
    "news_responses",
    "portfolio_weights",
    "rate_split",
    "rate_volatility",
    "real_time_premium",
    "risk_price_paths",
    "scenario",
    "shadow_rate",
    "surveys",
    "term_premium",
    "volatility",
]
