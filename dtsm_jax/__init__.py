"""Bayesian dynamic term structure models on JAX.

Names load on first use, so that reading data or asking for help does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dtsm_jax._version import __version__ as __version__

if TYPE_CHECKING:
    from dtsm_jax import affine as affine
    from dtsm_jax import datasets as datasets
    from dtsm_jax import kernels as kernels
    from dtsm_jax import plots as plots
    from dtsm_jax.data.futures import FuturesPanel as FuturesPanel
    from dtsm_jax.data.panel import YieldPanel as YieldPanel
    from dtsm_jax.data.read import read_yields as read_yields
    from dtsm_jax.data.read_futures import forward_strip as forward_strip
    from dtsm_jax.data.read_futures import read_futures as read_futures
    from dtsm_jax.data.series import read_series as read_series
    from dtsm_jax.errors import ConvergenceWarning as ConvergenceWarning
    from dtsm_jax.errors import InputError as InputError
    from dtsm_jax.models.afns.model import AFNS as AFNS
    from dtsm_jax.models.base import MaximumLikelihood as MaximumLikelihood
    from dtsm_jax.models.futures.model import FuturesAFNS as FuturesAFNS
    from dtsm_jax.models.jsz.model import JSZ as JSZ
    from dtsm_jax.models.priors import Bernoulli as Bernoulli
    from dtsm_jax.models.priors import BetaBinomial as BetaBinomial
    from dtsm_jax.models.priors import InverseGamma as InverseGamma
    from dtsm_jax.models.priors import InverseWishart as InverseWishart
    from dtsm_jax.models.priors import StudentT as StudentT
    from dtsm_jax.results.backtest import Backtest as Backtest
    from dtsm_jax.results.comparison import Comparison as Comparison
    from dtsm_jax.results.comparison import compare as compare
    from dtsm_jax.results.densities import likelihood_surface as likelihood_surface
    from dtsm_jax.results.densities import log_posterior as log_posterior
    from dtsm_jax.results.economics import Economics as Economics
    from dtsm_jax.results.fit import Fit as Fit
    from dtsm_jax.results.fits import Fits as Fits
    from dtsm_jax.results.loading import load as load
    from dtsm_jax.results.sequential import Sequential as Sequential
    from dtsm_jax.workflows.backtesting import backtest as backtest
    from dtsm_jax.workflows.batches import fit_many as fit_many
    from dtsm_jax.workflows.calibration import Calibration as Calibration
    from dtsm_jax.workflows.calibration import calibration as calibration
    from dtsm_jax.workflows.fitting import fit as fit
    from dtsm_jax.workflows.four_steps import ModelSelection as ModelSelection
    from dtsm_jax.workflows.four_steps import select_models as select_models
    from dtsm_jax.workflows.learning import sequential as sequential
    from dtsm_jax.workflows.likelihood import maximum_likelihood as maximum_likelihood
    from dtsm_jax.workflows.likelihood import posterior_mode as posterior_mode
    from dtsm_jax.workflows.outputs import report as report
    from dtsm_jax.workflows.predictive import predictive_densities as predictive_densities
    from dtsm_jax.workflows.predictive import prior_predictive as prior_predictive
    from dtsm_jax.workflows.sensitivity import prior_sensitivity as prior_sensitivity
    from dtsm_jax.workflows.simulation import Study as Study
    from dtsm_jax.workflows.simulation import simulation_study as simulation_study

_SUBPACKAGES = ("affine", "datasets", "kernels", "plots")
_HOMES = {
    "AFNS": "models.afns.model",
    "Backtest": "results.backtest",
    "Bernoulli": "models.priors",
    "BetaBinomial": "models.priors",
    "Calibration": "workflows.calibration",
    "Comparison": "results.comparison",
    "ConvergenceWarning": "errors",
    "Economics": "results.economics",
    "Fit": "results.fit",
    "Fits": "results.fits",
    "FuturesAFNS": "models.futures.model",
    "FuturesPanel": "data.futures",
    "InputError": "errors",
    "InverseGamma": "models.priors",
    "InverseWishart": "models.priors",
    "JSZ": "models.jsz.model",
    "MaximumLikelihood": "models.base",
    "ModelSelection": "workflows.four_steps",
    "Sequential": "results.sequential",
    "StudentT": "models.priors",
    "Study": "workflows.simulation",
    "YieldPanel": "data.panel",
    "backtest": "workflows.backtesting",
    "calibration": "workflows.calibration",
    "compare": "results.comparison",
    "fit": "workflows.fitting",
    "fit_many": "workflows.batches",
    "forward_strip": "data.read_futures",
    "likelihood_surface": "results.densities",
    "load": "results.loading",
    "log_posterior": "results.densities",
    "maximum_likelihood": "workflows.likelihood",
    "posterior_mode": "workflows.likelihood",
    "predictive_densities": "workflows.predictive",
    "prior_predictive": "workflows.predictive",
    "prior_sensitivity": "workflows.sensitivity",
    "read_futures": "data.read_futures",
    "read_series": "data.series",
    "read_yields": "data.read",
    "report": "workflows.outputs",
    "select_models": "workflows.four_steps",
    "sequential": "workflows.learning",
    "simulation_study": "workflows.simulation",
}
__all__ = [*_HOMES, *_SUBPACKAGES]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
