"""Bayesian dynamic term structure models on JAX.

Names load on first use, so that reading data or asking for help does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING

from dtsm_jax.support.version import __version__ as __version__

if TYPE_CHECKING:
    from dtsm_jax import affine as affine
    from dtsm_jax import datasets as datasets
    from dtsm_jax import kernels as kernels
    from dtsm_jax import plots as plots
    from dtsm_jax.batch.batches import fit_many as fit_many
    from dtsm_jax.batch.fits import Fits as Fits
    from dtsm_jax.core.model import Model as Model
    from dtsm_jax.core.priors import Bernoulli as Bernoulli
    from dtsm_jax.core.priors import BetaBinomial as BetaBinomial
    from dtsm_jax.core.priors import InverseGamma as InverseGamma
    from dtsm_jax.core.priors import InverseWishart as InverseWishart
    from dtsm_jax.core.priors import StudentT as StudentT
    from dtsm_jax.core.spec import MaximumLikelihood as MaximumLikelihood
    from dtsm_jax.data.futures import FuturesPanel as FuturesPanel
    from dtsm_jax.data.panel import YieldPanel as YieldPanel
    from dtsm_jax.data.read import read_yields as read_yields
    from dtsm_jax.data.read_futures import forward_strip as forward_strip
    from dtsm_jax.data.read_futures import read_futures as read_futures
    from dtsm_jax.data.series import read_series as read_series
    from dtsm_jax.data.surveys import read_surveys as read_surveys
    from dtsm_jax.estimation.fitting import fit as fit
    from dtsm_jax.estimation.learning import sequential as sequential
    from dtsm_jax.estimation.likelihood import maximum_likelihood as maximum_likelihood
    from dtsm_jax.estimation.numpyro_runs import from_numpyro as from_numpyro
    from dtsm_jax.models.acm.model import acm as acm
    from dtsm_jax.models.afns.model import AFNS as AFNS
    from dtsm_jax.models.afns.predictive import posterior_mode as posterior_mode
    from dtsm_jax.models.afns.predictive import predictive_densities as predictive_densities
    from dtsm_jax.models.afns.predictive import prior_predictive as prior_predictive
    from dtsm_jax.models.futures.four_steps import ModelSelection as ModelSelection
    from dtsm_jax.models.futures.four_steps import select_models as select_models
    from dtsm_jax.models.futures.model import FuturesAFNS as FuturesAFNS
    from dtsm_jax.models.jsz.calibration import Calibration as Calibration
    from dtsm_jax.models.jsz.calibration import calibration as calibration
    from dtsm_jax.models.jsz.model import JSZ as JSZ
    from dtsm_jax.models.jsz.simulation import Study as Study
    from dtsm_jax.models.jsz.simulation import simulation_study as simulation_study
    from dtsm_jax.plots.outputs import report as report
    from dtsm_jax.results.backtest import Backtest as Backtest
    from dtsm_jax.results.comparison import Comparison as Comparison
    from dtsm_jax.results.comparison import compare as compare
    from dtsm_jax.results.densities import likelihood_surface as likelihood_surface
    from dtsm_jax.results.densities import log_posterior as log_posterior
    from dtsm_jax.results.economics import Economics as Economics
    from dtsm_jax.results.fit import Fit as Fit
    from dtsm_jax.results.loading import load as load
    from dtsm_jax.results.sequential import Sequential as Sequential
    from dtsm_jax.studies.backtesting import backtest as backtest
    from dtsm_jax.studies.sensitivity import prior_sensitivity as prior_sensitivity
    from dtsm_jax.support.errors import ConvergenceWarning as ConvergenceWarning
    from dtsm_jax.support.errors import InputError as InputError

_SUBPACKAGES = ("affine", "datasets", "kernels", "plots")
_HOMES = {
    "AFNS": "models.afns.model",
    "Backtest": "results.backtest",
    "Bernoulli": "core.priors",
    "BetaBinomial": "core.priors",
    "Calibration": "models.jsz.calibration",
    "Comparison": "results.comparison",
    "ConvergenceWarning": "support.errors",
    "Economics": "results.economics",
    "Fit": "results.fit",
    "Fits": "batch.fits",
    "FuturesAFNS": "models.futures.model",
    "FuturesPanel": "data.futures",
    "InputError": "support.errors",
    "InverseGamma": "core.priors",
    "InverseWishart": "core.priors",
    "JSZ": "models.jsz.model",
    "MaximumLikelihood": "core.spec",
    "Model": "core.model",
    "ModelSelection": "models.futures.four_steps",
    "Sequential": "results.sequential",
    "StudentT": "core.priors",
    "Study": "models.jsz.simulation",
    "YieldPanel": "data.panel",
    "acm": "models.acm.model",
    "backtest": "studies.backtesting",
    "calibration": "models.jsz.calibration",
    "compare": "results.comparison",
    "fit": "estimation.fitting",
    "fit_many": "batch.batches",
    "forward_strip": "data.read_futures",
    "from_numpyro": "estimation.numpyro_runs",
    "likelihood_surface": "results.densities",
    "load": "results.loading",
    "log_posterior": "results.densities",
    "maximum_likelihood": "estimation.likelihood",
    "posterior_mode": "models.afns.predictive",
    "predictive_densities": "models.afns.predictive",
    "prior_predictive": "models.afns.predictive",
    "prior_sensitivity": "studies.sensitivity",
    "read_futures": "data.read_futures",
    "read_series": "data.series",
    "read_surveys": "data.surveys",
    "read_yields": "data.read",
    "report": "plots.outputs",
    "select_models": "models.futures.four_steps",
    "sequential": "estimation.learning",
    "simulation_study": "models.jsz.simulation",
}
__all__ = [*_HOMES, *_SUBPACKAGES]


def __getattr__(name: str) -> object:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
