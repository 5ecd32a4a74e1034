"""Pages about what has no chains to check: one estimate, or several models side by side."""

import itertools

import numpy as np
import pandas as pd

from dtsm_jax.data.maturities import label
from dtsm_jax.datasets.premia import Published
from dtsm_jax.plots import curves, series
from dtsm_jax.plots.report import beside_published, figures, page
from dtsm_jax.results import summary
from dtsm_jax.results.comparison import Comparison
from dtsm_jax.results.document import Block, Bullets, Heading, Paragraph, Table
from dtsm_jax.results.economics import Economics
from dtsm_jax.results.posterior import Posterior


def estimate_blocks(estimate: Economics, prob: float) -> list[Block]:
    """Return the model, its data and its latest premium."""
    model = estimate.model
    latest = summary.latest_premium(estimate, summary.headline_maturity(model), prob)
    return [Paragraph(f"{model.describe()}. {latest}"), *summary.data(model)]


def estimate_report(estimate: Economics, prob: float, published: Published) -> str:
    """Return the page of one estimate."""
    maturity, (answer, *data) = summary.headline_maturity(estimate.model), estimate_blocks(estimate, prob)
    blocks: list[Block] = [
        answer,
        *(Paragraph(doubt, is_warning=True) for doubt in estimate.model.panel.doubts),
        figures(lambda ax: series.decomposition(estimate, maturity, prob, ax=ax)),
        *beside_published(estimate, published, maturity, prob),
        Heading("Data", level=2),
        *data,
        figures(
            lambda ax: curves.volatility(estimate, maturity, prob, ax=ax),
            lambda ax: curves.loadings(estimate, prob=prob, ax=ax),
        ),
    ]
    return page(f"The {label(maturity)} term premium", blocks)


def comparison_report(comparison: Comparison, prob: float) -> str:
    """Return the page of several models' premia."""
    fits = comparison.fits
    maturity = min(summary.headline_maturity(each.model) for each in fits.values())
    premia = {name: fit.term_premium(maturity, prob) for name, fit in fits.items()}
    latest = pd.DataFrame({name: table.iloc[-1] for name, table in premia.items()}).T.rename_axis("model")
    latest.loc[latest["lower"] == latest["upper"], ["lower", "upper"]] = np.nan
    latest = latest.map(lambda value: "" if np.isnan(value) else f"{value:z.2f}")
    latest.insert(0, "date", [f"{table.index[-1]:%Y-%m-%d}" for table in premia.values()])
    gaps = {
        pair: (premia[pair[0]]["mean"] - premia[pair[1]]["mean"]).dropna()
        for pair in itertools.combinations(fits, 2)
    }
    doubtful = [name for name, fit in fits.items() if isinstance(fit, Posterior) and not fit.converged]
    blocks: list[Block] = [
        *(Paragraph(f"The fit of {name} has not converged.", is_warning=True) for name in doubtful),
        Table(latest, dict.fromkeys(latest, ">s")),
        figures(lambda ax: series.comparison(comparison, maturity, prob, ax=ax)),
        Bullets(
            [
                f"{a} and {b} differ by {np.sqrt((gap**2).mean()):.2f} in root mean square."
                for (a, b), gap in gaps.items()
                if len(gap)
            ]
        ),
        Heading("The models", level=2),
        Bullets(
            [f"{name}: {fit.model.describe()}; {fit.model.panel.describe()}." for name, fit in fits.items()]
        ),
    ]
    return page(f"The {label(maturity)} term premium, by model", blocks)
