"""Simulation-based calibration (Talts and others 2018).

Draw parameters from the prior and data from the parameters. If a sampler is right, the truth's rank among its
draws is uniform. The log-likelihood is ranked too, which catches errors that single parameters miss (Modrák
and others 2023).
"""

import contextlib
import dataclasses

import numpy as np
import pandas as pd
import scipy

from dtsm_jax.analysis.moments import largest_root
from dtsm_jax.core import risk_prices
from dtsm_jax.core.model import Model, require_model, with_constants
from dtsm_jax.core.priors import BetaBinomial, scale_root
from dtsm_jax.core.spec import Params
from dtsm_jax.estimation.fitting import checked_settings, fit_quietly
from dtsm_jax.inference.chains import Settings
from dtsm_jax.models.jsz.model import JSZ
from dtsm_jax.models.jsz.simulation import over_samples
from dtsm_jax.support.batching import take
from dtsm_jax.support.checks import whole_number
from dtsm_jax.support.errors import InputError

_RANKED_DRAWS = 49
_CANDIDATES = 1024
_LEVEL = 0.001
_MOST_TRIES = 2000
_NEAR_THE_BOUND = 0.25
_LARGEST_MOVE = 2.0


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The outcome of `calibration`.

    Attributes:
        ranks: By sample and quantity, the truth's place among the draws. It should be uniform from 0 to 1.
    """

    ranks: pd.DataFrame

    def p_values(self) -> pd.Series:
        """Return the Cramér-von Mises test of uniformity for each quantity."""
        return self.ranks.apply(lambda ranks: scipy.stats.cramervonmises(ranks, "uniform").pvalue).rename(
            "p_value"
        )

    @property
    def passed(self) -> bool:
        """Whether every quantity passes. A right sampler fails at most one time in a thousand."""
        return bool(self.p_values().min() > _LEVEL / self.ranks.shape[1])


def calibration(
    model: JSZ,
    sampler: str = "auto",
    n_samples: int = 200,
    n_dates: int = 60,
    *,
    chains: int = 4,
    draws: int = 1000,
    seed: int = 0,
    progress: bool = True,
) -> Calibration:
    """Check a sampler on data simulated from the model's prior, which must be proper.

    W, the prior variances and the first date's factors stay as they are in `model`, and so do the dates and
    horizons of any surveys. Under a lower bound, a sample is kept only if its shortest yield comes near the
    bound, its longest does not, and none moves by two points in a period. A choice that depends on the data
    alone leaves the ranks uniform.
    """
    require_model(model, JSZ)
    if model.sigma_prior is None or model.sigma_e_prior is None:
        raise InputError("Calibration draws from the prior. Give the model sigma_prior and sigma_e_prior.")
    if model.spec.macro:
        raise InputError("Calibration draws from the prior, and that of the macro equations is improper.")
    whole_number("n_samples", n_samples, 2)
    first = model.factors.iloc[0].to_numpy()

    def one_sample(rng: np.random.Generator, settings: Settings) -> pd.Series:
        truth, data = _drawn(model, n_dates, first, rng)
        fit = fit_quietly(with_constants(model, **data), sampler, settings)
        spaced = np.linspace(0, chains * draws - 1, min(_RANKED_DRAWS, chains * draws)).astype(int)
        true, *drawn = (
            _quantities(fit.model, params)
            for params in (truth, *(take(fit.record.params, index) for index in spaced))
        )
        others = pd.DataFrame(drawn)
        # Spreading ties at random makes the rank exactly uniform, even at a point mass.
        return ((others < true).sum() + rng.random(len(true)) * ((others == true).sum() + 1)) / (
            len(others) + 1
        )

    ranks = over_samples(one_sample, n_samples, checked_settings(chains, draws, None, seed, progress))
    return Calibration(pd.DataFrame(ranks).rename_axis(index="sample", columns="quantity"))


def _drawn(
    model: JSZ, n_dates: int, first: np.ndarray, rng: np.random.Generator
) -> tuple[Params, dict[str, object]]:
    """Return parameters from the prior, and data from them."""
    spec = model.spec
    for _ in range(_MOST_TRIES):
        truth, seed = _from_prior(model, rng), int(rng.integers(2**62))
        if not spec.bound:
            return truth, spec.new_data(truth, n_dates, seed, first)
        with contextlib.suppress(InputError):  # No shadow rate may give the first date's yields.
            drawn = spec.drawn(truth, n_dates, seed, first)
            above = drawn.panel.to_frame().to_numpy() - drawn.bound[:, None]
            is_near = above[:, 0].min() < _NEAR_THE_BOUND < above[:, -1].min() and above.min() > 0
            is_calm = np.abs(np.diff(above, axis=0)).max(initial=0) < _LARGEST_MOVE
            if is_near and is_calm and np.log(rng.random()) < spec.formula_errors(take(truth, None))[1][0]:
                return truth, spec.new_data(truth, n_dates, seed, first)
    raise InputError("Almost no sample from the prior comes near the lower bound. Start nearer to it.")


def _quantities(model: Model, params: Params) -> pd.Series:
    prices = risk_prices.join_draws(params["lambda0"], params["lambda1"])
    vectors = {
        "phi_q": params["phi_q"],
        "sigma": params["sigma"][np.tril_indices(len(model.factor_names))],
        "lambda": prices,
    }
    return pd.Series(
        {
            "k_inf": float(params["k_inf"]),
            "sigma_e": float(params["sigma_e"]),
            **{
                f"{name}[{place}]": value
                for name, values in vectors.items()
                for place, value in enumerate(values, 1)
            },
            "n_free": np.count_nonzero(prices),
            "log_likelihood": model.log_likelihood(params),
        }
    )


def _from_prior(model: JSZ, rng: np.random.Generator) -> Params:
    """Return the first of many draws from the uncut prior whose dynamics are stationary."""
    assert model.sigma_prior
    assert model.sigma_e_prior
    size, shape = model.n_factors, (_CANDIDATES, len(model.prior_variances))
    root, prior = scale_root(model.sigma_prior, size), model.model_prior
    covariance = scipy.stats.invwishart.rvs(model.sigma_prior.df, root @ root.T, _CANDIDATES, rng)

    chance = (
        rng.beta(prior.a, prior.b, (_CANDIDATES, 1))
        if isinstance(prior, BetaBinomial)
        else np.exp(model.spec.models.log_included)
    )
    lambda0, lambda1 = risk_prices.split(
        (rng.random(shape) < chance) * rng.normal(0, np.sqrt(model.prior_variances), shape)
    )
    candidates = {
        "k_inf": rng.standard_normal(_CANDIDATES),
        "phi_q": -np.sort(-rng.random((_CANDIDATES, size))),
        "sigma": np.linalg.cholesky(covariance.reshape(-1, size, size)),
        "sigma_e": np.sqrt(
            model.sigma_e_prior.scale / rng.standard_gamma(model.sigma_e_prior.shape, _CANDIDATES)
        ),
        "lambda0": lambda0,
        "lambda1": lambda1,
    }
    transitions = np.nan_to_num(
        model.spec.affine_models(candidates).p.transition, nan=9.0, posinf=9.0, neginf=9.0
    )
    for index in np.flatnonzero(largest_root(transitions) < 1):
        return take(candidates, index)
    raise InputError("Almost every draw from the prior is explosive. Lower g or prior_variances.")
