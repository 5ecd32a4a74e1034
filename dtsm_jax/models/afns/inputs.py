"""Check what users give the AFNS model."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from dtsm_jax.core import samples
from dtsm_jax.core.macro import macro_by_period
from dtsm_jax.core.risk_prices import FACTOR_NAMES
from dtsm_jax.core.spec import Params
from dtsm_jax.data.maturities import Maturity
from dtsm_jax.data.panel import Doubt, YieldPanel, format_date
from dtsm_jax.data.tables.sources import Source
from dtsm_jax.models.afns.design import N_LATENT, Layout
from dtsm_jax.support.checks import Labels, named_arrays
from dtsm_jax.support.errors import InputError


def choose_sample(panel: YieldPanel, maturities: Maturity | Iterable[Maturity] | None) -> YieldPanel:
    """Return every period from the first yield to the last, with gaps as they are."""
    chosen = samples.filtered_sample(panel, maturities, N_LATENT, "AFNS")
    note = "The shortest yield has gaps. For its mean δ, longer yields and their mean spreads stand in there."
    has_gaps = chosen.to_frame().dropna(how="all").iloc[:, 0].isna().any() and note not in chosen.notes
    return chosen.noting(Doubt(note)) if has_gaps else chosen


def mean_short_rate(yields: pd.DataFrame) -> float:
    """Return δ, the shortest yield's mean. It must cover all dates, as the factors' zero means do."""
    short = yields.iloc[:, 0]
    for _, longer in yields.items():
        short = short.fillna(longer + (short - longer).mean())
    return float(short.mean())


def aligned_macro(macro: Source | pd.Series | None, panel: YieldPanel) -> pd.DataFrame:
    """Return the macro series by period, provided that they have a row for each of the panel's."""
    if macro is None:
        return pd.DataFrame(index=panel.dates)
    frame, spacing = macro_by_period(macro, panel.frequency, FACTOR_NAMES[:N_LATENT]), panel.frequency
    if len(absent := panel.dates.difference(frame.index)):
        raise InputError(
            f"The macro data have no row for {len(absent)} of the yields' dates, from "
            f"{format_date(absent[0], spacing)} to {format_date(absent[-1], spacing)}. Read the yields with "
            "a start and end that they cover, or add rows of NaN to treat those dates as missing."
        )
    window = frame.loc[panel.dates]
    moves = (window / window.abs().max()).diff().dropna()
    if (
        len(moves) < samples.FEWEST_FILTERED_DATES // 2
        or np.linalg.matrix_rank(moves - moves.mean(), 1e-9) < frame.shape[1]
    ):
        raise InputError(
            "A macro series is constant, mostly missing, or collinear with the others. Leave it out."
        )
    return frame


def checked_params(params: Mapping[str, object], layout: Layout, labels: Labels) -> Params:
    """Return one draw's parameters as arrays."""
    size = layout.size
    shapes = {
        "transition": (size, size),
        "kappa": (),
        "lambda0": (N_LATENT,),
        "shock_sd": (size,),
        "shock_corr": (size, size),
        "sigma_e": (len(layout.periods),),
    }
    arrays = named_arrays(params, shapes, positive=("kappa", "shock_sd", "sigma_e"), labels=labels)
    corr = arrays["shock_corr"]
    if not np.allclose(corr, corr.T) or not np.allclose(np.diag(corr), 1) or np.linalg.eigvalsh(corr)[0] <= 0:
        raise InputError("shock_corr must be symmetric and positive definite, with ones on its diagonal.")
    if np.abs(np.linalg.eigvals(arrays["transition"])).max() >= 1:
        raise InputError("transition must have every eigenvalue inside the unit circle.")
    return arrays
