"""The estimate of Adrian, Crump and Moench (2013), with the analyses of every other model."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import NoReturn

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.core import samples
from dtsm_jax.core.model import Model
from dtsm_jax.core.priors import FACTOR_NAMES
from dtsm_jax.data.maturities import label
from dtsm_jax.data.panel import Doubt, YieldPanel, format_span
from dtsm_jax.data.read import read_yields
from dtsm_jax.inference.chains import Sampler
from dtsm_jax.models.acm import grid, regressions
from dtsm_jax.models.acm.spec import NO_POSTERIOR, ACMSpec, record
from dtsm_jax.results.economics import Economics
from dtsm_jax.results.record import Record
from dtsm_jax.support.checks import valid_seed, whole_number
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.threads import one_blas_thread

EVERY_MONTH = ",".join(map(str, range(1, 121)))

_SHORTEST_CURVE = 60
_FEWEST_DATES = 36
_FEWEST_SAMPLES = 50
_WORST_FIT = 0.15


def acm(panel: object, n_factors: int = 5, *, bootstrap: int = 0, seed: int = 0) -> Economics:
    """Return the estimate that the New York Fed would make on these yields, with every analysis of rates.

    Args:
        panel: Monthly or daily zero yields, or Svensson parameters: a panel, or anything that `read_yields`
            reads. Missing maturities are filled in, and the panel's notes say so. Daily yields get daily
            results, from the estimate on the months' last days.
        n_factors: From 1 to 5.
        bootstrap: How many resampled histories to take bands from. With none, bands have no width.
        seed: The same seed gives the same bands.
    """
    given = panel if isinstance(panel, YieldPanel) else _read(panel)
    return estimated(ACM(given, n_factors), bootstrap, seed)


class ACM(Model):
    """The data of `acm`. It has no posterior."""

    spec: ACMSpec

    def __init__(self, panel: YieldPanel, n_factors: int = 5) -> None:
        self.full_panel, self.n_factors = (
            samples.as_yields(panel, "ACM"),
            whole_number("n_factors", n_factors, 1, len(FACTOR_NAMES)),
        )
        if panel.frequency == "quarterly":
            raise InputError("ACM regresses one-month returns, so it needs monthly or daily yields.")
        longest = int(min(120, panel.maturities[-1]) // 12 * 12)
        if longest < _SHORTEST_CURVE or len(panel.maturities) < max(n_factors, 3):
            raise InputError(
                f"ACM with {n_factors} factors needs at least {max(n_factors, 3)} maturities that reach five "
                f"years, but has {len(panel.maturities)} up to {label(panel.maturities[-1])}."
            )
        monthly = read_yields(panel, frequency="monthly") if panel.frequency == "daily" else panel
        curve = grid.filled(monthly, longest, max(n_factors, 3))
        frame = curve.to_frame()
        if (is_whole := frame.notna().all(axis=1)).any() and not is_whole.iloc[[0, -1]].all():
            kept = frame.loc[is_whole.idxmax() : is_whole[::-1].idxmax()]
            words = (
                f"Used {format_span(kept.index, 'monthly')}. Other dates lack enough yields up to "
                f"{label(longest)}."
            )
            curve = curve.with_frame(kept, [words])
        if not is_whole.all() or len(curve) < len(curve.periods()):
            curve = curve.complete()
        if len(curve) < _FEWEST_DATES:
            raise InputError(f"ACM needs at least {_FEWEST_DATES} months, but has {len(curve)}.")
        with one_blas_thread():
            self.spec = ACMSpec(curve, self.n_factors)
        self.panel, self.factor_names = self.spec.panel, self.spec.factor_names

    def prior(self) -> NoReturn:
        """Refuse, since there is none."""
        self.spec.refuse()

    def affine_model(self, params: Mapping[str, Array]) -> AffineModel:
        """Return the short rate, the dynamics and the shocks of one estimate."""
        return record(params)

    def samplers(self) -> dict[str, Sampler]:
        """Return the usual names, each with the reason why it cannot run."""
        return {name: each._replace(refusal=NO_POSTERIOR) for name, each in super().samplers().items()}

    def describe(self) -> str:
        """Return the model in one line."""
        return f"ACM regressions with {self.n_factors} factor{'s' * (self.n_factors > 1)}"


def estimated(model: ACM, bootstrap: int, seed: int) -> Economics:
    """Return the analyses of the estimate, on daily dates if the model's data have them."""
    daily, sample = model.full_panel if model.full_panel.frequency == "daily" else None, model.spec.sample
    with one_blas_thread():
        point = Economics(model, regressions.estimate(sample))
    _check_fit(point)
    if daily:
        daily = daily.with_frame(daily.to_frame().loc[f"{model.panel.dates[0]:%Y-%m}" :].dropna(how="all"))
        point = point.apply_to(daily)
    if not whole_number("bootstrap", bootstrap, 0):
        return point
    count, rng = (
        whole_number("bootstrap", bootstrap, _FEWEST_SAMPLES),
        np.random.default_rng(valid_seed(seed)),
    )
    with one_blas_thread():
        draws = jax.tree.map(lambda *each: np.stack(each), *regressions.bootstrap(sample, count, rng))
    return Bootstrapped(point, Record(model, draws, daily))


def _check_fit(point: Economics) -> None:
    """The regressions fit returns, and nothing makes the yields that follow from them fit too."""
    errors = np.sqrt((point.fit_errors() ** 2).mean()).loc[12:]
    if not errors.max() <= _WORST_FIT:
        words = (
            f"The ACM estimate misses the {label(errors.idxmax())} yield by {errors.max():.2f} percentage "
            "points in "
            "root mean square, and its premium is no better. Use other maturities or another n_factors."
        )
        warnings.warn(words, stacklevel=4)
        point.model.panel.notes += (Doubt(words),)


def _at_the_estimate(analysis: Callable[..., pd.DataFrame]) -> Callable[..., pd.DataFrame]:
    @functools.wraps(analysis)
    def centred(self: "Bootstrapped", *arguments: object, **options: object) -> pd.DataFrame:
        table = analysis(self, *arguments, **options)
        if not isinstance(table, pd.DataFrame):
            return table
        own, means = analysis(self.point, *arguments, **options), table.columns.get_level_values(-1) == "mean"
        table.loc[:, means] = own.loc[:, means]
        return table if means.any() else own

    return centred


class Bootstrapped(Economics):
    """Bands from resampled histories. Those have too little persistence, so `mean` stays the estimate."""

    def __init__(self, point: Economics, draws: Record) -> None:
        self.point, self.record = point, draws

    def apply_to(self, panel: YieldPanel | pd.DataFrame) -> "Bootstrapped":
        """Return the analyses on other dates."""
        return Bootstrapped(self.point.apply_to(panel), super().apply_to(panel).record)


for _name, _analysis in inspect.getmembers(Economics, inspect.isfunction):
    if not _name.startswith("_") and _name not in vars(Bootstrapped):
        setattr(Bootstrapped, _name, _at_the_estimate(_analysis))


def _read(source: object) -> YieldPanel:
    """Svensson parameters give every maturity exactly, so ask for those first. A frame keeps its days."""
    index = getattr(source, "index", None)
    frequency = (
        "daily" if isinstance(index, pd.DatetimeIndex) and not index.to_period("M").is_unique else None
    )
    with contextlib.suppress(InputError):
        return read_yields(source, EVERY_MONTH, frequency=frequency)
    return read_yields(source, frequency=frequency)
