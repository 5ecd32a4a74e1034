"""The simulation study of Bauer (2015, section 3; 2016, appendix F): is a known model recovered?"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from dtsm_jax.analysis.bands import band_table
from dtsm_jax.core import risk_prices
from dtsm_jax.core.model import require_model
from dtsm_jax.estimation.fitting import checked_settings, fit_quietly
from dtsm_jax.inference.chains import Settings, progress_bar
from dtsm_jax.models.jsz.model import JSZ
from dtsm_jax.results.economics import Economics
from dtsm_jax.support.batching import take
from dtsm_jax.support.checks import one_of, whole_number
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.threads import in_threads, one_blas_thread

Result = TypeVar("Result")

_ESTIMATORS = ("unrestricted", "auto", "gvs", "ssvs", "rjmcmc")


@dataclasses.dataclass(frozen=True)
class Study:
    """How well each estimator recovered the truth. Get one from `simulation_study`.

    Attributes:
        truth: The true risk prices by element, and the true persistence and volatilities by name.
        estimates: By estimator, sample and quantity, the posterior mean and 95% band. A risk price also has
            its `inclusion` probability and its mean `given_true_model`.
        samples: By estimator and sample, whether the `chosen` model was the true one, the `probability` of
            the true one, and whether the fit `converged`.
    """

    truth: pd.Series
    estimates: pd.DataFrame
    samples: pd.DataFrame

    def risk_prices(self) -> pd.DataFrame:
        """Return Tables 1 and A.1: averages over samples, with the elements across.

        `significant` is the share of samples whose band excludes zero.
        """
        prices = self.estimates.dropna(subset="inclusion")
        prices = prices.assign(significant=(prices["lower"] > 0) | (prices["upper"] < 0))
        means = (
            prices[["mean", "inclusion", "significant", "given_true_model"]]
            .groupby(level=[0, 2], sort=False)
            .mean()
        )
        rows = {
            (name, statistic): values.droplevel(0)
            for name, group in means.groupby(level=0, sort=False)
            for statistic, values in group.items()
        }
        table = pd.DataFrame({("truth", "value"): self.truth[prices.index.unique(2)], **rows}).T
        return table.rename_axis(index=["estimator", "statistic"], columns="element")

    def model_recovery(self) -> pd.DataFrame:
        """Return the means of `samples`. With no selection, the chosen model frees what is significant."""
        return self.samples.groupby(level="estimator", sort=False).mean()

    def dynamics(self) -> pd.DataFrame:
        """Return Table 2: persistence and volatilities, with their estimates and the bands' `coverage`."""
        found = self.estimates[self.estimates["inclusion"].isna()]
        truth = self.truth[found.index.get_level_values("quantity")].to_numpy()
        found = found.assign(truth=truth, coverage=(found["lower"] <= truth) & (truth <= found["upper"]))
        return (
            found[["truth", "mean", "coverage"]].groupby(level=["estimator", "quantity"], sort=False).mean()
        )


def simulation_study(
    model: JSZ,
    params: Mapping[str, object],
    n_samples: int = 100,
    n_dates: int = 300,
    *,
    estimators: Iterable[str] = ("unrestricted", "auto"),
    chains: int = 4,
    draws: int = 2000,
    seed: int = 0,
    progress: bool = True,
) -> Study:
    """Simulate samples from a model at known parameters, fit each, and tabulate what is recovered.

    Args:
        model: Gives the maturities, the portfolios W and the priors. The g-prior is set afresh on each
            sample.
        params: The truth. Its zero risk prices define the true restrictions.
        estimators: "unrestricted", or the name of a sampler that selects the restrictions.
    """
    require_model(model, JSZ)
    names = [
        one_of("Each estimator", name, _ESTIMATORS)
        for name in ([estimators] if isinstance(estimators, str) else estimators)
    ]
    settings = checked_settings(chains, draws, None, seed, progress)
    known = Economics(model, params)
    true_prices = _prices(known)[0]
    if not names:
        raise InputError("Name at least one estimator.")

    def one_sample(rng: np.random.Generator, settings: Settings) -> list[tuple[pd.DataFrame, pd.Series]]:
        data = model.spec.new_data(
            take(known.record.params, 0), whole_number("n_dates", n_dates, 1), int(rng.integers(2**62))
        )
        selecting = model.replace(**data, weights=model.weights, restrictions="select")
        return [_recovery(selecting, name, settings, true_prices != 0) for name in names]

    results = over_samples(one_sample, n_samples, settings)
    keyed = {
        (name, sample): each[place] for place, name in enumerate(names) for sample, each in enumerate(results)
    }
    return Study(
        pd.concat([pd.Series(true_prices, np.arange(1, len(true_prices) + 1)), _dynamics(known)["mean"]]),
        pd.concat(
            {key: table for key, (table, _) in keyed.items()}, names=["estimator", "sample", "quantity"]
        ),
        pd.DataFrame({key: row for key, (_, row) in keyed.items()}).T.rename_axis(["estimator", "sample"]),
    )


def over_samples(
    one_sample: Callable[[np.random.Generator, Settings], Result], n_samples: int, settings: Settings
) -> list[Result]:
    """Return the result of each sample, which has its own seeds.

    The first runs alone, and compiles for all.
    """

    def run(number: int) -> Result:
        rng = np.random.default_rng([settings.seed, number])
        try:
            return one_sample(rng, settings._replace(seed=int(rng.integers(2**62)), progress=False))
        except InputError as error:
            raise InputError(f"In simulated sample {number}: {error}") from None

    results = []
    with (
        one_blas_thread(),
        progress_bar("Samples", whole_number("n_samples", n_samples, 1), settings.progress) as bar,
    ):
        for result in itertools.chain([run(0)], in_threads(run, range(1, n_samples))):
            results.append(result)
            bar.update()
    return results


def _prices(economics: Economics) -> np.ndarray:
    return risk_prices.join_draws(economics.record.params["lambda0"], economics.record.params["lambda1"])


def _dynamics(economics: Economics) -> pd.DataFrame:
    rows = [
        economics.persistence().iloc[:1].set_axis(["largest eigenvalue"]),
        economics.impulse_responses([60]).iloc[1:2].set_axis(["level's response after 5y"]),
        economics.forward_volatility(60, 120).add_suffix(" volatility", axis=0),
    ]
    return pd.concat(rows)


def _recovery(
    model: JSZ, estimator: str, settings: Settings, is_free: np.ndarray
) -> tuple[pd.DataFrame, pd.Series]:
    is_selecting = estimator != "unrestricted"
    fitted = model if is_selecting else model.replace(restrictions="none")
    fit = fit_quietly(fitted, estimator if is_selecting else "auto", settings)
    prices, is_true = _prices(fit), (fit.sample.included == is_free).all(axis=-1).ravel()
    table = band_table(prices, pd.RangeIndex(1, len(is_free) + 1), 0.95)
    table["inclusion"] = fit.inclusion_probabilities()
    table["given_true_model"] = prices[is_true].mean(axis=0) if is_true.any() else np.nan
    chosen = (table["lower"] > 0) | (table["upper"] < 0)
    if is_selecting:
        chosen = risk_prices.to_mask(fit.model_probabilities()["free"].iloc[0], len(is_free))
    row = {"chosen": (chosen == is_free).all(), "probability": is_true.mean(), "converged": fit.converged}
    return pd.concat([table, _dynamics(fit)]), pd.Series(row, dtype=float)
